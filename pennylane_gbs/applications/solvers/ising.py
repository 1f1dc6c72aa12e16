"""`solve_ising`: the variational Ising solver."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from ...device.ops.observables import Ising
from ...inputs.checks import (
    as_array,
    as_count,
    as_generator,
    as_positive,
    as_tensor,
    as_vector,
    check_choice,
    check_length,
    check_square,
)
from ...inputs.labels import labels_of, positions_beside
from ...inputs.sizes import check_modes
from ...types import Array
from . import methods
from .polish import Polisher
from .weighted_base import Trained, WeightedBase

_OF_SPINS = (
    "h is a tuple of dicts, or J is a dict. Those are dimod's fields and couplings, whose spins "
    "are +/-1 and whose signs differ from those of arrays here. Pass the one "
    "model dimod.BQM.from_ising(h, J)."
)


@dataclass(frozen=True, repr=False, eq=False)
class IsingResult(Trained):
    """The outcome of `solve_ising`, which also has the fields of `Trained`.

    Attributes:
        state: The best bit string found. For a Hamiltonian, `Z = 1 - 2x`. For a dimod model of
            spins, it holds ±1.
        energy: Its energy.
        raw_energy: The lowest energy among the shots of the search, before any polish.
        wires: The wire or label of each bit.
    """

    state: Array
    energy: float
    raw_energy: float
    wires: list

    @property
    def sample(self) -> dict:
        """`state` as a dict from labels to values, as in dimod."""
        return dict(zip(self.wires, self.state.tolist(), strict=True))

    def __repr__(self) -> str:
        answer = f"energy {self.energy:.6g} on {len(self.state)} spins"
        return self._describe(answer, f"energy {self.raw_energy:.6g}")


def solve_ising(
    h: Any,
    J: Any = None,
    *,
    seed: Any = None,
    device: Any = None,
    base: Any = None,
    method: str = "elite",
    polish: bool = True,
    shots: int = 1000,
    steps: int = 100,
    restarts: int | None = None,
    max_photons: float = 200,
    mean_clicks: float | None = None,
    progress: bool = True,
) -> IsingResult:
    """Search for the ground state of `H(x) = -h·x - xᵀJx`, and train a state to emit it.

    By default the base is the matrix of all ones, under which every bit string can occur. This is a
    heuristic: nothing proves that the answer is the ground state.

    Args:
        h: Fields, shape (spins,); or a whole problem: a `gbs.Ising`, a Hamiltonian of `Z` and
            `Z @ Z` terms, a dimod `BinaryQuadraticModel`, or a QUBO as a dict from pairs of labels
            to coefficients. A whole problem keeps its own signs, and is minimised.
        J: Couplings, shape (spins, spins), summed over all `i` and `j`. None with a whole problem.
        seed: Fixes the run. A `device` that is passed in samples by its own seed.
        device: The `gbs.waw` device to sample on. By default, the simulator.
        base: Another matrix to weight, such as the one that a chip with fixed settings prepares.
        method: "elite" moves toward the best shots, with restarts. "paper" is the protocol of
            Banchi, Quesada and Arrazola.
        polish: Whether to improve each step's best shot by classical local search.
        shots: The number of shots in each step.
        steps: The most steps in one run.
        restarts: The number of runs of "elite" on all modes. By default 12 to 50, depending on the
            size, and up to 200 without the polish.
        max_photons: The largest mean photon number. With more, the trained state gives the answer
            more often, but needs more squeezing.
        mean_clicks: The mean number of clicks that "paper" keeps. By default, half the spins.
        progress: Whether a search that takes over two seconds shows its progress.

    >>> result = gbs.solve_ising({("a", "a"): -1, ("b", "b"): -2, ("a", "b"): 4}, seed=0)
    >>> result.sample, result.energy
    ({'a': 0, 'b': 1}, -2.0)
    """
    spins = getattr(getattr(h, "vartype", None), "name", "") == "SPIN"
    h, J, offset, wires = _as_ising(h, J)
    check_choice(method, ("elite", "paper"), "method")
    if method != "paper" and mean_clicks is not None:
        raise ValueError("mean_clicks belongs to method='paper'. Drop it, or choose that method.")
    steps, rng = as_count(steps, "steps"), as_generator(seed)
    restarts = methods.as_restarts(restarts, len(h), polish)
    sampler = WeightedBase(
        np.ones(J.shape), wires, base, device, rng.integers(2**63), shots, max_photons, progress
    )
    record = _Energies(h, J, offset, Polisher(h, J, rng) if polish else None)
    with sampler.bar:
        if method == "paper":
            mean = len(h) / 2 if mean_clicks is None else as_positive(mean_clicks, "mean_clicks")
            clicks = methods.follow_paper(sampler, record, record.of, mean, steps)
        else:
            methods.search(sampler, record, restarts, steps)
            clicks = methods.concentrate(sampler, record, record.best, steps)
    trained = sampler.report(record.history, clicks, record.best)
    state = 2 * record.best - 1 if spins else record.best.astype(int)
    return IsingResult(
        **trained, state=state, energy=record.lowest, raw_energy=record.raw, wires=wires
    )


class _Energies:
    """The objective of a general Ising model."""

    solved = False

    def __init__(self, h: Array, J: Array, offset: float, polisher: Polisher | None) -> None:
        self.h, self.J, self.offset, self.polisher = h, J, offset, polisher
        self.best, self.lowest, self.raw = np.zeros(len(h), dtype=bool), np.inf, np.inf
        self.history: list[float] = []

    def start(self, run: int) -> Array:
        return np.zeros(len(self.h))

    def of(self, clicks: Array) -> Array:
        x = clicks.astype(float)
        return self.offset - x @ self.h - np.einsum("ij,ij->i", x @ self.J, x)

    @property
    def clicks_wanted(self) -> int:
        return int(self.best.sum()) if self.history else len(self.h) // 2

    def observe(self, clicks: Array, searching: bool) -> tuple[Array, Array]:
        energies = self.of(clicks)
        self.history.append(energies.mean())
        if searching:
            state = clicks[energies.argmin()]
            state = self.polisher(state) if self.polisher else state
            self.raw, energy = min(self.raw, float(energies.min())), float(self.of(state[None])[0])
            if energy < self.lowest:
                self.best, self.lowest = state, energy
        return clicks, clicks[np.argsort(energies)[: 1 + int(methods.ELITE * len(clicks))]]


def _as_ising(h: Any, J: Any) -> tuple[Array, Array, float, list]:
    """(h, J, constant, wires)"""
    if any(isinstance(part, Mapping) for part in (J, *(h if isinstance(h, tuple) else ()))):
        raise ValueError(_OF_SPINS)
    if J is not None and (isinstance(h, qml.operation.Operator | Mapping) or hasattr(h, "to_qubo")):
        raise ValueError("J must be left out when h is a Hamiltonian, a model or a QUBO dict.")
    if hasattr(h, "to_qubo"):
        qubo, offset = h.to_qubo()
        return _from_qubo(qubo, offset, list(h.variables))
    if isinstance(h, Mapping):
        return _from_qubo(h, 0.0, [])
    if isinstance(h, qml.operation.Operator):
        if isinstance(h, Ising):
            return *_as_ising(*h.data)[:3], list(h.wires)
        return _from_hamiltonian(h)
    if J is None and not (isinstance(h, list | tuple) or hasattr(h, "shape")):
        raise ValueError(
            f"h is a {type(h).__name__}, which solve_ising does not take. Give arrays (h, J), a "
            "Hamiltonian, a QUBO dict or a dimod BinaryQuadraticModel. dimod's cqm_to_bqm and "
            "make_quadratic convert models with constraints or higher terms."
        )
    if J is None:
        raise ValueError(
            "J is missing. Give (h, J), or one Hamiltonian, dimod model or QUBO dict. To minimise "
            "x^T Q x for a matrix Q, give zeros as h, and J=-Q."
        )
    if labels := labels_of(J):
        positions_beside(labels_of(h), "The fields h", labels)
    labels, h = labels or labels_of(h), as_vector(as_tensor(h, "h", labels), "h")
    J = as_array(J, "J", real=True)
    check_length(h.shape, check_square(J.shape, "J"), "h", "spin")
    return h, J, 0.0, list(labels or range(len(h)))


def _from_qubo(qubo: Mapping, offset: float, labels: list) -> tuple[Array, Array, float, list]:
    if not (qubo or labels) or not all(isinstance(key, tuple) and len(key) == 2 for key in qubo):
        raise ValueError(
            "h must map pairs of labels to coefficients, as in {('a', 'a'): -1, ('a', 'b'): 2}, "
            "and have at least one variable."
        )
    labels = list(dict.fromkeys([*labels, *(label for pair in qubo for label in pair)]))
    check_modes(len(labels), "h")
    places, matrix = {label: k for k, label in enumerate(labels)}, np.zeros((len(labels),) * 2)
    for (u, v), value in zip(qubo, as_array(list(qubo.values()), "h", real=True), strict=True):
        matrix[places[u], places[v]] -= value
    return matrix.diagonal().copy(), matrix - np.diag(matrix.diagonal()), float(offset), labels


def _from_hamiltonian(hamiltonian: Any) -> tuple[Array, Array, float, list]:
    wires, terms = list(hamiltonian.wires), hamiltonian.pauli_rep
    with contextlib.suppress(TypeError):  # labels of mixed types keep the Hamiltonian's order
        wires = sorted(wires)
    if terms is None or not wires or any(len(w) > 2 or set(w.values()) - {"Z"} for w in terms):
        raise ValueError(
            "h must be a sum of Z, Z @ Z and identity terms on at least one wire. For other costs, "
            "train a QNode with gbs.Cost and gbs.train."
        )
    h, J, offset = np.zeros(len(wires)), np.zeros((len(wires),) * 2), 0.0
    for word, coefficient in terms.items():
        value = float(as_array(coefficient, "A coefficient", real=True))
        spins = [wires.index(wire) for wire in word]
        offset += value
        h[spins] += 2 * value
        if len(spins) == 2:
            J[tuple(spins)] -= 4 * value
    return h, J, offset, wires
