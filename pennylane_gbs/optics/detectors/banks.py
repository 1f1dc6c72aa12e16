"""Banks of click detectors, from a single one to the photon counter.

Light is spread evenly over `N` bins, and the report `k` is how many of them click. Given `n`
photons, `j` chosen bins hold them all with the chance `(j/N)ⁿ`. Inclusion and exclusion then write
everything about the report in terms of such powers `zⁿ` (Sperling, Vogel and Agarwal, 2012):

    P(k | n) = C(N, k) Σ_j (-1)^(k-j) C(k, j) (j/N)ⁿ.

That is the detector's generating function. The mean of `zⁿ` has a closed form for Gaussian light.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...inputs.checks import check_choice
from ...numerics.compiled import compiled
from ...numerics.stream import seed_state, uniform
from ...types import Array, Table
from .base import Detector


@dataclass(frozen=True)
class Bank(Detector):
    """A number `bins` of click detectors, which share the light evenly."""

    bins: int

    @property
    def most(self) -> float:
        return self.bins

    def response(self, highest: int, photons: int) -> Array:
        return _occupancies(float(self.bins), highest, photons)

    def report(self, photons: Table, seed: int = 0) -> Table:
        reports = np.array(photons, order="C")
        _fire(reports.reshape(-1), self.bins, np.uint64(seed))
        return reports

    def generating(self, reports: Array) -> Array:
        """For each report `k`, the factor of each `(j/N)ⁿ` in `P(k | n)`, as Python's integers."""
        factors = np.zeros((len(reports), reports.max() + 1), object)
        for row, k in zip(factors, reports.tolist(), strict=True):
            ways = math.comb(self.bins, k)
            row[: k + 1] = [(-1) ** (k - j) * ways * math.comb(k, j) for j in range(k + 1)]
        return factors

    def log_cancellation(self, reports: Array) -> Array:
        """For each report, `log₂` of the sum of the moduli of those factors, `2^k C(N, k)`."""
        steps = np.arange(reports.max())
        ratios = np.maximum(float(self.bins) - steps, 1) / (steps + 1)
        return np.append(0, np.cumsum(np.log2(2 * ratios)))[reports]

    def power(self, degree: int) -> list[tuple[float, float]]:
        """The pairs `(c, z)` for which `Σ c zⁿ` is the mean of `k^degree`, given `n` photons."""
        return _power(self.bins, degree)


@dataclass(frozen=True)
class NamedBank(Bank):
    """A kind of detector that a device or a backend can have on all its modes.

    Attributes:
        name: What users pass as `detector=`.
        measurement: The operation of Strawberry Fields.
    """

    name = measurement = ""
    is_random = False


@dataclass(frozen=True)
class ClickDetector(NamedBank):
    """It tells only whether there were any photons."""

    bins: int = 1
    name, measurement = "threshold", "MeasureThreshold"

    def report(self, photons: Table, seed: int = 0) -> Table:
        return (photons > 0).astype(photons.dtype)


@dataclass(frozen=True)
class Counter(NamedBank):
    """It counts photons. As a bank, it has so many bins that no double can tell the difference."""

    bins: int = 2**110
    name, measurement = "pnr", "MeasureFock"
    counts_photons = True

    @property
    def most(self) -> float:
        return math.inf

    def report(self, photons: Table, seed: int = 0) -> Table:
        return photons


COUNTER, CLICKS = Counter(), ClickDetector()

BY_NAME = {detector.name: detector for detector in (COUNTER, CLICKS)}
BY_MEASUREMENT = {detector.measurement: detector for detector in BY_NAME.values()}


def as_detector(name: object) -> NamedBank:
    """The detector that a user names."""
    return BY_NAME[check_choice(name, BY_NAME, "detector")]


@lru_cache(256)
def _power(bins: int, degree: int) -> list[tuple[float, float]]:
    """Newton's series of `k^degree` in the number of silent bins, `s = N - k`.

    `C(s, j)` counts the sets of `j` silent bins, and so has the mean `C(N, j) (1 - j/N)ⁿ`.
    """
    pairs = []
    for j in range(min(degree, bins) + 1):
        signed = ((-1) ** (j - s) * math.comb(j, s) * (bins - s) ** degree for s in range(j + 1))
        pairs.append((float(math.comb(bins, j) * sum(signed)), 1 - j / bins))
    return pairs


@compiled
def _occupancies(bins: float, highest: int, photons: int) -> Array:
    """The chance that `n` photons fire `k` of `N` bins, shape (highest + 1, photons + 1).

    The last photon hits a bin that has fired, or a new one. In this recurrence nothing cancels:

        P(k | n) = P(k | n - 1) · k / N + P(k - 1 | n - 1) · (1 - (k - 1) / N).
    """
    chances = np.zeros((highest + 1, photons + 1))
    chances[0, 0] = 1
    for k in range(1, highest + 1):
        old, new = k / bins, max(1 - (k - 1) / bins, 0.0)
        for n in range(k, photons + 1):
            chances[k, n] = chances[k, n - 1] * old + chances[k - 1, n - 1] * new
    return chances


@compiled
def _fire(counts: Array, bins: int, seed: int) -> None:
    """Overwrite each photon number in `counts`, shape (entries,), with how many bins it fires.

    Each photon goes to a random bin, which is a new one with the chance `1 - fired / bins`.
    """
    state = np.empty(4, np.uint64)
    seed_state(state, seed, 0)
    for entry, photons in enumerate(counts):
        if photons > 1:
            fired = 1
            for _ in range(photons - 1):
                if fired == bins:
                    break
                is_new_bin = uniform(state) * bins >= fired
                fired += is_new_bin  # a branch on a random number would be mispredicted
            counts[entry] = fired
