"""Measure how far the approximate sampler's click rates and pair covariances are from exact.

A few trial shots show that (`numerics.moment_matching.bias`). More are taken while the verdict is
in doubt. They have a seed of their own, so the verdict is the same for every seed of the call.
"""

from dataclasses import dataclass

import numpy as np

from ..exact.moments.photons import click_means, outcome_covariance
from ..gaussian.light import Light
from ..numerics.moment_matching.bias import TERMS, changes_in_shot
from ..numerics.moment_matching.filtering import Workspace
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.base import Detector
from ..types import Array
from .moment_matching import MomentMatching

MOST_RATE_ERROR, MOST_PAIR_ERROR = 0.02, 0.1
"""The errors that are allowed: of a click rate, and of covariances relative to their norm."""

_WEAKEST_CORRELATION = 0.03
"""A mode whose correlation coefficients have a smaller norm is judged as if they had this one."""

_FEWEST_SHOTS, _SHOTS_TO_FAIL = 8, 64
"""The first trial shots; and as many as a doubtful verdict takes at least, before it fails."""

_SECONDS = (0.05, 0.5)
"""The least and the most time for more trial shots. It is estimated, never read from a clock."""

_SURE = 3.0
"""Standard errors that settle a verdict."""


@dataclass(frozen=True)
class Bias:
    """The errors of each mode.

    Attributes:
        rates: That of its click rate.
        pairs: That of its covariances with the other modes, relative to their norm; or that of all
            covariances in its group, if that is larger.
    """

    rates: Array
    pairs: Array

    @property
    def too_large(self) -> Array:
        return ~((self.rates <= MOST_RATE_ERROR) & (self.pairs <= MOST_PAIR_ERROR))  # or NaN


def measure_bias(
    sampler: MomentMatching, light: Light, detector: Detector, groups: Array, shots: int
) -> Bias:
    """The errors, with one standard error added.

    Args:
        groups: The number of each mode's independent group.
        shots: Those of the call. A doubtful verdict that passes may take as long as they do.
    """
    trial = Trial(sampler, light, detector)
    norms = _RelativeNorms(outcome_covariance(light, np.arange(light.modes), detector), groups)
    trial_seconds = 6 * sampler.seconds + 1e-4
    shots_to_pass = np.clip(shots * sampler.seconds, *_SECONDS) / trial_seconds
    shots_to_fail = max(_SECONDS[1] / trial_seconds, _SHOTS_TO_FAIL)
    more = _FEWEST_SHOTS
    while True:
        trial.run(more)
        rates, rate_noise = trial.rates.result()
        pairs, pair_noise = trial.pairs.result()
        # Both arrays have a row for the rates and one for the pairs. Noise inflates a norm, so its
        # square is taken off.
        noise = np.array([rate_noise, norms.of(pair_noise)])
        pair_errors = np.sqrt(np.maximum(norms.of(pairs) ** 2 - noise[1] ** 2, 0))
        errors = np.array([np.abs(rates), pair_errors])
        bias = Bias(*(errors + noise))

        surely_failing = groups[Bias(*(errors - _SURE * noise)).too_large]
        perhaps_failing = groups[Bias(*(errors + _SURE * noise)).too_large]
        allowed = shots_to_fail if bias.too_large.any() else shots_to_pass
        more = int(min(trial.shots, allowed - trial.shots))  # at most double them
        if set(surely_failing) == set(perhaps_failing) or more < 1:
            return bias


class _RelativeNorms:
    """For each mode, the larger of the two errors that `Bias.pairs` names."""

    def __init__(self, exact: Array, groups: Array) -> None:
        self.inverse_variances = 1 / np.maximum(exact.diagonal(), 1e-30)
        self.groups = groups
        own, together = self._squares(exact)
        self.own = np.maximum(own, _WEAKEST_CORRELATION**2)
        self.together = np.maximum(together, 1e-100)

    def of(self, errors: Array) -> Array:
        own, together = self._squares(errors)
        return np.sqrt(np.maximum(own / self.own, together / self.together))

    def _squares(self, covariances: Array) -> tuple[Array, Array]:
        """The squared norm of each mode's correlation coefficients, and of its group's pairs."""
        squares = covariances**2
        np.fill_diagonal(squares, 0)
        own = squares @ self.inverse_variances * self.inverse_variances
        return own, np.bincount(self.groups, squares.sum(axis=1))[self.groups]


class Trial:
    """Trial shots, and the mean of what they do to the click rates and the covariances."""

    def __init__(self, sampler: MomentMatching, light: Light, detector: Detector) -> None:
        self.sampler = sampler
        self.of_clicks = detector == CLICKS
        self.rng = np.random.default_rng(0)
        self.silences = 1 - click_means(light)
        self.rates, self.pairs = _Mean(), _Mean()

    @property
    def shots(self) -> int:
        return self.rates.count

    def run(self, shots: int) -> None:
        modes, covariance = self.sampler.modes, self.sampler.covariance
        x, p = 2 * np.arange(modes), 2 * np.arange(modes) + 1
        work = Workspace.of(modes)
        start = np.zeros((modes, 5))  # each mode's mean x and p, and covariances xx, xp and pp
        start[:, 2:] = np.column_stack([covariance[x, x], covariance[x, p], covariance[p, p]])
        factors = np.zeros((2, modes, TERMS, modes), np.float32)
        left, right = factors.reshape(2, -1, modes)
        for _ in range(shots):
            (centre,), (counts,), _ = self.sampler.draw_with_likelihoods(self.rng, 1, work)
            start[:, 0], start[:, 1] = centre[x], centre[p]
            offsets = self.rng.random(modes)
            silence_changes = changes_in_shot(
                start, work, counts, offsets, self.silences, self.of_clicks, *factors
            )
            self.rates.add(-silence_changes)
            half = (left.T @ right).astype(float)
            self.pairs.add(half + half.T)


class _Mean:
    """A running mean of arrays, entry by entry."""

    def __init__(self) -> None:
        self.count, self.total, self.squares = 0, np.zeros(()), np.zeros(())

    def add(self, values: Array) -> None:
        self.count += 1
        self.total = self.total + values
        self.squares = self.squares + values**2

    def result(self) -> tuple[Array, Array]:
        """The mean and its standard error."""
        mean = self.total / self.count
        variance = np.maximum(self.squares / self.count - mean**2, 0)
        return mean, np.sqrt(variance / (self.count - 1))
