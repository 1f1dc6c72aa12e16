"""A solver's access to the device: clicks of one base at any weights, through a QNode."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pennylane as qml
from autograd import make_vjp
from autograd.tracer import getval
from tqdm import tqdm

from ...device.device import WAWDevice
from ...device.ops.observables import Cost
from ...device.ops.weighting import WAW
from ...device.shots.reused import Reused
from ...gaussian.state import GaussianState
from ...inputs.checks import (
    as_count,
    as_generator,
    as_positive,
    as_symmetric,
    as_tensor,
    check_length,
)
from ...inputs.labelled import labelled
from ...inputs.labels import are_positions
from ...numerics.matrices.scaling import rescale, scale_for
from ...training.parametrizations import weighted
from ...types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Trained:
    """What every solver reports about the state that it trained.

    Attributes:
        matrix: The trained, physical `W A W`, ready to sample.
        weights: Its weights, relative to the largest.
        history: The mean energy of the shots at each step.
        share: The fraction of the last step's shots that were the answer.
        run_starts: The steps at which the search began a run from fresh weights.
        search_steps: How many steps the search took. Any later ones trained toward its answer.
    """

    matrix: Array
    weights: Array
    history: Array
    share: float
    run_starts: tuple[int, ...] = field(default=(), kw_only=True)
    search_steps: int | None = field(default=None, kw_only=True)

    @property
    def mean_photons(self) -> float:
        """The mean photon number of a shot."""
        return float(GaussianState.from_matrix(self.matrix).mean_photons.sum())

    @property
    def squeezing(self) -> float:
        """The strongest squeezing that `matrix` needs, in decibels."""
        return float(20 / np.log(10) * np.arctanh(np.linalg.norm(self.matrix, 2)))

    def _describe(self, answer: str, raw: str) -> str:
        return (
            f"<{type(self).__name__}: {answer}\n"
            f" Best shot of the search, before any classical polish: {raw}\n"
            f" Trained state: gives the answer in {self.share:.0%} of shots, "
            f"with {self.squeezing:.1f} dB of squeezing>"
        )


class WeightedBase:
    """Samples one base at any weights, and remembers the last ones for the result."""

    def __init__(
        self,
        matrix: Array,
        labels: list,
        base: Any,
        device: Any,
        seed: Any,
        shots: int,
        max_photons: float,
        progress: bool,
    ) -> None:
        rng, self.shots = as_generator(seed), as_count(shots, "shots")
        self.max_photons = as_positive(max_photons, "max_photons")
        if device is not None and not isinstance(device, WAWDevice):
            raise ValueError(f"device must be qml.device('gbs.waw', ...), but got {device!r}.")
        self.device = device or WAWDevice(detector="threshold", seed=rng)
        self.modes, self.reuses_shots = len(matrix), isinstance(self.device.supply, Reused)
        self.wires = (self.device.wires or range(self.modes))[: self.modes]
        if len(self.wires) < self.modes:
            raise ValueError(
                f"device has {len(self.wires)} wires, but the problem needs {self.modes}. Give it "
                "more, or leave wires=None."
            )
        # Physical at unit weights, so that a device that reuses samples has a reference.
        photons = min(self.max_photons, self.modes / 2)
        self.base = rescale(matrix, mean_photons=photons) if matrix.any() else matrix
        if base is not None:
            self.base = as_symmetric(as_tensor(base, "base", labels), "base")
            check_length((len(self.base),), self.modes, "base", "vertex or spin")
        self.weights, self._lit = np.ones(self.modes), np.arange(self.modes)
        self.labels = () if are_positions(tuple(labels)) else tuple(labels)
        self.steps = 0
        self.run_starts: list[int] = []
        self.search_steps: int | None = None
        self.bar = tqdm(
            desc="Solving", unit="step", delay=2, leave=False, ascii=True, disable=not progress
        )
        self._sample = qml.QNode(self._circuit, self.device, shots=self.shots)
        self._paper = qml.QNode(
            self._circuit, self.device, shots=self.shots, gradient_kwargs={"click_score": "max"}
        )

    def _circuit(self, weights: Any, *observables: Any) -> Any:
        lit = self._lit
        wires = [self.wires[k] for k in lit]
        base = self.base if len(lit) == self.modes else self.base[np.ix_(lit, lit)]
        WAW(weights[lit], base, wires=wires)
        return qml.sample(wires=wires), *map(qml.expval, observables)

    @property
    def matrix(self) -> Array:
        return weighted(self.base, self.weights)

    def report(self, history: Any, clicks: Array, answer: Array) -> dict[str, Any]:
        """The fields of `Trained`."""
        return {
            "matrix": labelled(self.matrix, self.labels, self.labels),
            "weights": labelled(self.weights / self.weights.max(), self.labels),
            "history": np.array(history),
            "share": float((clicks == answer).all(axis=1).mean()),
            "run_starts": tuple(self.run_starts),
            "search_steps": self.steps if self.search_steps is None else self.search_steps,
        }

    def begin_run(self) -> None:
        self.run_starts.append(self.steps)

    def end_search(self) -> None:
        self.search_steps = self.steps

    def _count_step(self) -> None:
        self.steps += 1
        self.bar.update()

    def aim(self, weights: Array, target: float, unit: str) -> None:
        """Scale the weights to a mean number of "photons" or "clicks", within the budget.

        Modes of weight 0 are left out of the circuit.
        """
        lit = np.flatnonzero(weights)
        matrix = weighted(self.base[np.ix_(lit, lit)], weights[lit])
        if not matrix.any():  # a base of the user's own may have no light there
            weights, matrix, lit = np.ones(self.modes), self.base, np.arange(self.modes)
        self._lit = lit
        self.weights = weights * scale_for(matrix, target, unit, self.max_photons)
        if self.reuses_shots:  # reweighting cannot make light brighter
            self.weights /= max(self.weights.max(), 1)

    def clicks(self) -> Array:
        self._count_step()
        clicks = np.zeros((self.shots, self.modes), dtype=bool)
        clicks[:, self._lit] = self._sample(self.weights)[0] > 0
        return clicks

    def clicks_and_gradient(self, energies: Any) -> tuple[Array, Array]:
        """Clicks and `E[H · v_k]`, with `v` the paper's click score for bright light."""
        if self.device.supply.detector.counts_photons:
            raise ValueError("method='paper' needs a device with detector='threshold'.")
        cost, samples = Cost(energies, self.wires, vectorized=True), []

        def energy(logs: Any) -> Any:
            clicks, value = self._paper(self.weights * qml.math.exp(logs), cost)
            samples.append(getval(clicks))
            return value

        self._count_step()
        gradient = make_vjp(energy)(np.zeros(self.modes))[0](1.0)
        return samples[0] > 0, gradient
