"""How much work the chain rule will meet, before it starts.

A pattern `n` has `Π (n_k + 1)` sub-patterns, which are called its terms. The brightest mode is
counted last, and adds none. The table takes a time in proportion to the terms, and the sieve to
their square root.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import LimitError
from ..exact.moments.photons import click_means
from ..exact.totals import rough_head
from ..gaussian.light import Light
from ..numerics.hafnians.taylor_table import MOST_PHOTONS
from ..optics.detectors.base import Detector
from ..types import Array, Tensor

_LONGEST_HEAD = 4000
"""The distribution of the total photon number is followed up to this many photons."""

_BRIGHTEST_MEAN = _LONGEST_HEAD / 8
"""Above this mean photon number, that distribution is not computed."""

_LARGEST_LOG, _LARGEST_LOG2 = 600, 800
"""Caps on the natural and the binary logarithm of the terms, which keep those finite."""

_TABLE_SECONDS, _SIEVE_SECONDS = 3e-8, 2e-5
"""The time for each term in the table, and for each root of their number in the sieve."""

_MODE_SECONDS, _PAIR_SECONDS = 2e-7, 4e-9
"""The fixed time of a shot, for each mode and for each pair of modes."""


class Forecast(NamedTuple):
    """The mean time of a shot; the photons and the terms of the brightest of all the shots."""

    seconds: float
    photons: int
    terms: float


def forecast(light: Light, shots: int) -> Forecast:
    """The work of counting photons. Each total is shared among the modes as their means are."""
    means = np.sort(light.mean_photons)
    if means.sum() > _BRIGHTEST_MEAN:
        return Forecast(np.inf, int(means.sum()), np.inf)
    totals = _head(light, tail=1 / max(shots, 2))
    # In thermal light, E log(1 + n) ≈ log(1 + ⟨n⟩ log 2).
    fractions = np.log(2) * means[:-1] / max(means.sum(), 1e-300)
    logs = np.log1p(np.outer(np.arange(len(totals)), fractions)).sum(axis=1)
    terms = np.exp(np.minimum(logs, _LARGEST_LOG))
    brightest = terms[-1] if len(totals) < _LONGEST_HEAD else np.inf
    return Forecast(_seconds(light.modes, totals, terms), len(totals) - 1, brightest)


def click_forecast(light: Light, shots: int) -> Forecast:
    """The same for first arrivals, with clicks in place of photons."""
    means, chances = light.mean_photons, click_means(light.detached)
    totals = _head(light, tail=1 / max(shots, 2)) if means.sum() < _BRIGHTEST_MEAN else np.zeros(1)
    if totals.any() and chances.any():
        # As in thermal light, the odds of a click grow in proportion to the photons.
        brightness = np.arange(len(totals)) / means.sum()
        odds = np.outer(brightness, chances / np.maximum(1 - chances, 1e-12))
        clicks = (odds / (1 + odds)).sum(axis=1)
    else:
        # Take every shot to lie two Poisson deviations above the mean.
        totals = np.ones(1)
        clicks = np.array([chances.sum() + 2 * chances.sum() ** 0.5])
    terms = 2 ** np.minimum(clicks, min(light.modes - 1, _LARGEST_LOG2))
    return Forecast(_seconds(light.modes, totals, terms), int(clicks[-1]), terms[-1])


def least_seconds(light: Light, detector: Detector) -> float:
    """The time of a shot of the mean brightness. Brighter ones make the mean time far longer."""
    logs = np.log1p(np.log(2) * np.sort(light.mean_photons)[:-1])
    if not detector.counts_photons:
        # A click at most doubles the terms. Half of that log keeps the estimate on the low side.
        logs = np.minimum(logs, np.log(2)) / 2
    return _seconds(light.modes, np.ones(1), np.exp([min(logs.sum(), _LARGEST_LOG)]))


def sieve_seconds(terms: Tensor) -> Tensor:
    return _SIEVE_SECONDS * np.sqrt(terms)


def _seconds(modes: int, chances: Array, terms: Array) -> float:
    """The mean time of a shot, to two digits, if it has each of `terms` with these chances."""
    by_table = _TABLE_SECONDS * terms
    each = np.minimum(by_table, sieve_seconds(terms))
    overhead = _MODE_SECONDS * modes + _PAIR_SECONDS * modes**2
    return float(f"{overhead + chances @ each:.2g}")


def _head(light: Light, tail: float) -> Array:
    """The distribution of the total photon number, up to where less than `tail` is left."""
    with suppress(LimitError):
        return rough_head(light.moments, tail, _LONGEST_HEAD)
    return np.zeros(_LONGEST_HEAD)


def with_margin(seen: int) -> float:
    """The photons or clicks to allow for, once a shot with this many has been seen."""
    return 1.25 * seen + 4


def sufficient_limit(light: Light, shots: int, seen: int) -> float:
    """The terms that hardly one such run in a thousand passes, given a shot with `seen` photons."""
    photons = max(forecast(light, 1000 * shots).photons, with_margin(seen))
    logs = light.modes * np.log1p(photons / light.modes)  # the most, when they spread evenly
    if photons > MOST_PHOTONS:  # the recurrence takes over, and allows far fewer terms
        logs = 2 * logs
    return float(np.exp(min(logs, _LARGEST_LOG)) * 2)
