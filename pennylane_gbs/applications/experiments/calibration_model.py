"""The model that `calibrate` corrects: squeezers, a transfer matrix and detectors."""

import copy
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ...autodiff.stacks import block, flat
from ...autodiff.tracing import gather
from ...exact.moments.photons import outcome_covariance, outcome_means
from ...gaussian.forms import Moments
from ...gaussian.light import Light
from ...optics.detectors.base import Detector
from ...types import Array, Tensor

_STEP = 1e-6


class Settings(NamedTuple):
    """Corrections to the nominal model. The first two trade off linearly in logarithms."""

    log_squeezing: Tensor
    log_amplitudes: Tensor
    thermalisation: Tensor
    dark_counts: Tensor
    phases: Tensor


class CalibrationModel:
    """Predicts the moments `(first, second)`: a covariance, or a mean where `second` is -1.

    The settings and the matrix may be traced by autograd.
    """

    def __init__(
        self, squeezing: Array, transfer: Array, detector: Detector, first: Array, second: Array
    ) -> None:
        self.nominal_squeezing, self.nominal_transfer = squeezing, transfer
        self.outputs, self.inputs = transfer.shape
        self.first, self.second = first, second
        self._edges = np.cumsum([0, self.inputs, self.outputs, 1, self.outputs, self.inputs])
        self.detector = detector

    def with_matrix(self, transfer: Tensor) -> "CalibrationModel":
        other = copy.copy(self)
        other.nominal_transfer = transfer
        return other

    def settings(self, vector: Tensor) -> Settings:
        return Settings(*(vector[start:stop] for start, stop in pairwise(self._edges)))

    def squeezing(self, vector: Tensor) -> Tensor:
        return self.nominal_squeezing * anp.exp(self.settings(vector).log_squeezing)

    def transfer(self, vector: Tensor) -> Tensor:
        _, logs, _, _, phases = self.settings(vector)
        turns = anp.exp(1j * phases) if isbox(phases) or phases.any() else 1
        return anp.exp(logs)[:, None] * self.nominal_transfer * turns

    def state(self, vector: Tensor) -> Light:
        return Light(Moments(_excess(self.transfer(vector), *self.sources(vector))))

    def sources(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """`⟨a†a⟩` and `⟨aa⟩` of each input. Thermalisation shrinks only the second."""
        r, thermalisation = self.squeezing(vector), self.settings(vector).thermalisation
        return anp.sinh(r) ** 2, -(1 - thermalisation) * anp.sinh(2 * r) / 2

    def reports(self, light: Light, dark_counts: Tensor) -> tuple[Tensor, Tensor]:
        """All means and covariances."""
        means = outcome_means(light, self.detector, dark_counts)
        return means, outcome_covariance(light, np.arange(self.outputs), self.detector, dark_counts)

    def moments(self, vector: Array, light: Light | None = None) -> Array:
        light, rates = light or self.state(vector), self.settings(vector).dark_counts
        if self.second.max() < 0:
            return outcome_means(light, self.detector, rates)[self.first]
        return self.picked(*self.reports(light, rates))

    def picked(self, by_mode: Tensor, by_pair: Tensor) -> Tensor:
        table, width = anp.concatenate([by_pair, by_mode[:, None]], axis=1), self.outputs + 1
        return gather(flat(table), self.first * width + self.second % width)

    def jacobian(self, vector: Array, free: Array) -> Array:
        """The derivatives of the moments, by finite differences."""
        excess, transfer = self.state(vector).moments.excess, self.transfer(vector)
        centre, table = self.moments(vector), np.zeros((len(self.first), len(vector)), order="F")
        places = self.settings(np.arange(len(vector)))

        def derivative(moved: Array, source: int | None = None) -> Array:
            """If only one source moves, only its light is computed anew."""
            shifted, light = vector + _STEP * np.isin(np.arange(len(vector)), moved), None
            if source is not None:
                change = np.subtract(self.sources(shifted), self.sources(vector))[:, [source]]
                light = Light(Moments(excess + _excess(transfer[:, [source]], *change)))
            return (self.moments(shifted, light) - centre) / _STEP

        for source, k in enumerate(places.log_squeezing):
            table[:, k] = derivative(k, source) if free[k] else 0
        for k in np.concatenate([places.thermalisation, places.phases]):
            table[:, k] = derivative(k) if free[k] else 0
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
        """Subsets of the outputs, such that any two outputs are separated by one of them."""
        for bit in range(self.outputs.bit_length()):
            ones = (np.arange(self.outputs) >> bit) % 2 == 1
            yield from (half for half in (ones, ~ones) if half.any())


def _excess(transfer: Tensor, photons: Tensor, pairs: Tensor) -> Tensor:
    """The excess covariance of inputs with these `⟨a†a⟩` and `⟨aa⟩`, after a transfer matrix."""
    real, imag = anp.real(transfer), anp.imag(transfer)
    both = block(real, -imag, imag, real)
    return anp.dot(both * anp.concatenate([photons + pairs, photons - pairs]), both.T)
