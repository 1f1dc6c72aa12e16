"""How much work the chain rule will meet, before it starts."""

from typing import NamedTuple

import numpy as np

from ..gaussian.state import GaussianState
from ..numerics.taylor_table import MOST_PHOTONS
from ..types import Array

_MOST_PHOTONS = 4000


class Forecast(NamedTuple):
    """The mean time of a shot; the photons and the terms of the brightest of all the shots."""

    seconds: float
    photons: int
    terms: float


def forecast(state: GaussianState, shots: int) -> Forecast:
    means = np.sort(state.mean_photons)
    if means.sum() > _MOST_PHOTONS / 8:
        return Forecast(np.inf, int(means.sum()), np.inf)
    totals = total_photons(
        state.moments.excess, state.moments.mean, 1 / max(shots, 2), _MOST_PHOTONS
    )
    # A pattern n has Π(n_k + 1) sub-patterns; E log(1 + n) ≈ log(1 + ⟨n⟩ log 2) in thermal light.
    shares = np.log(2) * means[:-1] / max(means.sum(), 1e-300)
    logs = np.log1p(np.outer(np.arange(len(totals)), shares)).sum(axis=1)
    terms = np.exp(np.minimum(logs, 600))
    seconds = (
        2e-7 * state.modes
        + 4e-9 * state.modes**2
        + totals @ np.minimum(3e-8 * terms, 2e-5 * np.sqrt(terms))
    )
    brightest = terms[-1] if len(totals) < _MOST_PHOTONS else np.inf
    return Forecast(float(f"{seconds:.2g}"), len(totals) - 1, brightest)


def sufficient_limit(state: GaussianState, shots: int, seen: int) -> float:
    """The terms that hardly one such run in a thousand passes, given a shot with `seen` photons."""
    photons = max(forecast(state, 1000 * shots).photons, 1.25 * seen + 4)
    logs = state.modes * np.log1p(photons / state.modes)  # the most, when they spread evenly
    return float(np.exp(min(2 * logs if photons > MOST_PHOTONS else logs, 600)) * 2)


def total_photons(excess: Array, mean: Array | None, tail: float, most: int) -> Array:
    """The distribution of the total photon number, up to where less than `tail` is left.

    At most `most` entries are computed, from the normally ordered covariance and the mean.
    """
    values, shifts = np.linalg.eigvalsh(excess), 0.0
    if mean is not None and mean.any():
        shifts = mean @ np.linalg.eigh(excess)[1]
    ratios, drives = values / (1 + values), (shifts / (1 + values)) ** 2
    totals, loops = np.zeros(most), np.zeros(most)
    totals[0] = np.exp(-(np.log1p(values) + drives * (1 + values)).sum() / 2)
    n, left, powers = 0, 1 - totals[0], np.ones(len(values))
    while left > tail and n + 1 < most:
        n += 1
        loops[n] = powers @ (ratios + n * drives) / 2  # n times a coefficient of log Z
        totals[n] = loops[n:0:-1] @ totals[:n] / n
        left, powers = left - totals[n], powers * ratios
    return totals[: n + 1]
