"""`solve_ising`: the variational Ising solver."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from ..checks import (
    as_array,
    as_count,
    as_generator,
    as_positive,
    check_choice,
    check_length,
    check_square,
)
from ..plugin.observables import Ising
from ..types import Array
from . import methods
from .machine import Machine, Trained
from .polish import Polisher


@dataclass(frozen=True, repr=False, eq=False)
class IsingResult(Trained):
    """The outcome of `solve_ising`, with the fields of the trained state.

    Attributes:
        state: The best bit string found. For a Hamiltonian, `Z = 1 - 2x`.
        energy: Its energy.
        raw_energy: The lowest energy among the shots of the search, before any polish.
        wires: The wire of each bit.
    """

    state: Array
    energy: float
    raw_energy: float
    wires: list

    def __repr__(self) -> str:
        return (
            f"<IsingResult: energy {self.energy:.6g} (raw samples {self.raw_energy:.6g}) on "
            f"{len(self.state)} spins, in {self.share:.0%} of shots at {self.squeezing:.1f} dB>"
        )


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
        h: Fields, shape (spins,); or a `gbs.Ising`, or a Hamiltonian of `Z` and `Z @ Z` terms.
        J: Couplings, shape (spins, spins), summed over all `i` and `j`. None with a Hamiltonian.
        seed: Fixes the run. A `device` that is passed in samples by its own seed.
        device: The `gbs.waw` device to sample on. By default, the simulator.
        base: Another matrix to weight, such as the one that a chip with fixed settings prepares.
        method: "elite" moves toward the best shots, with restarts. "paper" is the protocol of
            Banchi, Quesada and Arrazola.
        polish: Whether to improve each step's best shot by classical local search.
        shots: Shots a step.
        steps: The most steps in one run.
        restarts: The number of runs of "elite". By default 12 to 200, by the size.
        max_photons: The budget for the mean photon number. More concentrates the state further.
        mean_clicks: The mean that "paper" keeps. By default, half the spins.
        progress: Whether a search that takes over two seconds shows its progress.
    """
    h, J, offset, wires = _as_ising(h, J)
    check_choice(method, ("elite", "paper"), "method")
    if method != "paper" and mean_clicks is not None:
        raise ValueError("mean_clicks belongs to method='paper'. Drop it, or choose that method.")
    steps, rng = as_count(steps, "steps"), as_generator(seed)
    restarts = (
        methods.default_restarts(len(h), polish)
        if restarts is None
        else as_count(restarts, "restarts")
    )
    machine = Machine(
        np.ones(J.shape), base, device, rng.integers(2**63), shots, max_photons, progress
    )
    record = _Energies(h, J, offset, Polisher(h, J, rng) if polish else None)
    with machine.bar:
        if method == "paper":
            mean = len(h) / 2 if mean_clicks is None else as_positive(mean_clicks, "mean_clicks")
            clicks = methods.follow_paper(machine, record, record.of, mean, steps)
        else:
            methods.search(machine, record, restarts, steps)
            clicks = methods.concentrate(machine, record, record.best, steps)
    trained = machine.report(record.history, clicks, record.best)
    return IsingResult(*trained, record.best.astype(int), record.lowest, record.raw, wires)


class _Energies:
    """The objective of a general Ising model."""

    solved = False

    def __init__(self, h: Array, J: Array, offset: float, polisher: Polisher | None) -> None:
        self.h, self.J, self.offset, self.polisher = h, J, offset, polisher
        self.best, self.lowest, self.raw = np.zeros(len(h), dtype=bool), np.inf, np.inf
        self.history: list[float] = []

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
    if isinstance(h, qml.operation.Operator):
        if J is not None:
            raise ValueError("J must be left out when h is a Hamiltonian.")
        if isinstance(h, Ising):
            return *_as_ising(*h.data)[:3], list(h.wires)
        return _from_hamiltonian(h)
    if J is None:
        raise ValueError("J is missing. Give (h, J), or one PennyLane Hamiltonian.")
    h, J = as_array(h, "h", real=True), as_array(J, "J", real=True)
    check_length(h.shape, check_square(J.shape, "J"), "h", "a spin")
    return h, J, 0.0, list(range(len(h)))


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
