"""The model that `calibrate` corrects: squeezers, a transfer matrix and detectors, as a circuit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from ..device.device import WAWDevice
from ..gates.lossy import ThermalLoss
from ..gates.matrices import Interferometer
from ..gates.unitary import Squeezing
from ..gaussian.light import Light
from ..gaussian.state import light_of
from ..measurements.moments import covariances, means
from ..ops.detectors import DarkCounts
from ..types import Array

_STEP = 1e-6


class Settings(NamedTuple):
    """Corrections to the nominal model. Logarithms straighten the valley of the first two."""

    log_squeezing: Array
    log_amplitudes: Array
    thermalisation: Array
    dark_counts: Array
    phases: Array


class Laboratory:
    """Predicts the moments `(first, second)`: a covariance, or a mean where `second` is -1."""

    def __init__(
        self, squeezing: Array, transfer: Array, detector: str, first: Array, second: Array
    ) -> None:
        self.nominal_squeezing, self.nominal_transfer = squeezing, transfer
        self.outputs, self.inputs = transfer.shape
        self.first, self.second = first, second
        self._edges = np.cumsum([self.inputs, self.outputs, 1, self.outputs])
        self._device = WAWDevice(detector=detector)

    def settings(self, vector: Array) -> Settings:
        return Settings(*np.split(vector, self._edges))

    def squeezing(self, vector: Array) -> Array:
        return self.nominal_squeezing * np.exp(self.settings(vector).log_squeezing)

    def transfer(self, vector: Array) -> Array:
        _, logs, _, _, phases = self.settings(vector)
        turns = np.exp(1j * phases) if phases.any() else 1
        return np.exp(logs)[:, None] * self.nominal_transfer * turns

    def _gates(self, vector: Array) -> None:
        """Thermalisation shrinks `⟨aa⟩` and keeps `⟨a†a⟩`, which makes a squeezed thermal state."""
        r, epsilon = self.squeezing(vector), self.settings(vector).thermalisation
        thermal_photons = np.expm1(np.log1p(np.sinh(2 * r) ** 2 * epsilon * (2 - epsilon)) / 2) / 2
        ThermalLoss(0, thermal_photons, range(self.inputs))
        Squeezing(np.arctanh((1 - epsilon) * np.tanh(2 * r)) / 2, 0, range(self.inputs))
        unseen = max(self.inputs - self.outputs, 0)
        transfer = np.pad(self.transfer(vector), ((0, unseen), (0, 0)))
        Interferometer(transfer, range(len(transfer)))

    def state(self, vector: Array) -> Light:
        def circuit() -> Any:
            self._gates(vector)
            return qml.state()

        return light_of(qml.QNode(circuit, self._device)()).marginal(np.arange(self.outputs))

    def moments(self, vector: Array) -> Array:
        def circuit() -> Any:
            self._gates(vector)
            DarkCounts(self.settings(vector).dark_counts, range(self.outputs))
            return means(range(self.outputs)), covariances(range(self.outputs))

        return self.picked(*qml.QNode(circuit, self._device, diff_method=None)())

    def picked(self, by_mode: Array, by_pair: Array) -> Array:
        return np.column_stack([by_pair, by_mode])[self.first, self.second]

    def jacobian(self, vector: Array, free: Array) -> Array:
        """By differences, in the direction in which each parameter has room."""
        centre, table = self.moments(vector), np.zeros((len(self.first), len(vector)), order="F")
        places = self.settings(np.arange(len(vector)))
        steps = np.full(len(vector), _STEP)
        steps[places.log_amplitudes] *= -1
        steps[places.thermalisation] *= np.sign(0.5 - vector[places.thermalisation] + 1e-3)

        def derivative(moved: Array) -> Array:
            shifted = vector.copy()
            shifted[moved] += steps[moved]
            return (self.moments(shifted) - centre) / steps[moved[0]]

        for k in np.concatenate([places.log_squeezing, places.thermalisation, places.phases]):
            if free[k]:
                table[:, k] = derivative(np.array([k]))
        # A moment depends on two detectors at most, so half of all detectors can move at once.
        other = np.where(self.second < 0, self.first, self.second)
        for own in (places.log_amplitudes, places.dark_counts):
            for half in self._halves() if free[own].any() else ():
                rows = np.flatnonzero(
                    (half[self.first] != half[other]) | (half[other] & (self.first == other))
                )
                moved = np.where(half[self.first], self.first, other)[rows]
                table[rows, own[moved]] = derivative(own[half])[rows]
        return table[:, free]

    def _halves(self) -> Iterator[Array]:
        """Sets of outputs, among which one holds any output without any other."""
        for bit in range(self.outputs.bit_length()):
            ones = (np.arange(self.outputs) >> bit) % 2 == 1
            yield from (half for half in (ones, ~ones) if half.any())
