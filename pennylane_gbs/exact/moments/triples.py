"""Third-order correlations: the joint cumulants of three counts, or of three clicks."""

from itertools import combinations

import autograd.numpy as anp
import numpy as np

from ...autodiff.stacks import outer
from ...gaussian.light import Light
from ...numerics import triples as kernels
from ...optics.detectors.base import Detector
from ...types import Array, Tensor
from .cumulants import (
    cumulants_from_moments,
    factorial_cumulants,
    ordinary_from_factorial,
    third_cumulant_variance,
)
from .photons import log_generating, outcome_covariance, outcome_means

_COUNT_BLOCK, _CLICK_BLOCK = 1024, 8192
"""Sets of modes that are taken together. Their tables then stay in the processor's cache."""


def count_cumulants(light: Light, dark_counts: Array, sets: Array, degree: int) -> Array:
    """The table of `numerics/cumulants.py` for the counts of each column of `sets`."""
    moments, width = light.moments, len(sets)
    parts = np.array_split(sets, 1 + sets.shape[1] // _COUNT_BLOCK, axis=1)
    tables = [factorial_cumulants(moments.excess, moments.displacement, x, degree) for x in parts]
    table = np.concatenate(tables, axis=-1)
    for once, modes in zip(np.eye(width, dtype=int), sets, strict=True):
        table[tuple(once)] += dark_counts[modes]
    return ordinary_from_factorial(table)


def expected_triples(
    light: Light, detector: Detector, dark_counts: Array, triples: Array, shots: int
) -> tuple[Array, Array]:
    """The cumulant of each triple, and the variance of its estimate from this many shots."""
    if not detector.counts_photons:
        means = outcome_means(light, detector, dark_counts)
        pairs = outcome_covariance(light, np.arange(light.modes), detector, dark_counts)
    cumulants, variances = np.empty((2, triples.shape[1]))
    for start in range(0, len(cumulants), _CLICK_BLOCK):
        block = slice(start, start + _CLICK_BLOCK)
        sets = triples[:, block].astype(int)
        if detector.counts_photons:
            table = count_cumulants(light, dark_counts, sets, 2)
        else:
            table = _click_cumulants(light, dark_counts, sets, means, pairs)
        cumulants[block], variances[block] = table[1, 1, 1], third_cumulant_variance(table, shots)
    return cumulants, np.maximum(variances, 0)


def _click_cumulants(
    light: Light, dark_counts: Array, sets: Array, means: Array, pairs: Array
) -> Array:
    """The table for three clicks, without their means."""
    alone = log_generating(light, np.arange(light.modes)[None], [0.0], dark_counts)[sets]
    apart, together = alone.sum(axis=0), log_generating(light, sets, [0.0] * 3, dark_counts)
    larger = np.maximum(apart, together)  # against overflow
    third = np.exp(larger) * (np.expm1(apart - larger) - np.expm1(together - larger))

    central = np.zeros((3, 3, 3, sets.shape[1]))
    for a, b in combinations(range(3), 2):
        covariance, other = pairs[sets[a], sets[b]], 3 - a - b
        central[tuple(int(k != other) for k in range(3))] = covariance
        third += covariance * np.exp(alone[other])
    central[0, 0, 0], central[1, 1, 1] = 1, third
    # A click with the mean `p` and the deviation `y` has `y² = p (1 - p) + (1 - 2p) y`.
    for axis, (p, silent) in enumerate(zip(means[sets], np.exp(alone), strict=True)):
        powers = np.moveaxis(central, axis, 0)
        powers[2] = p * silent * powers[0] + (silent - p) * powers[1]
    return cumulants_from_moments(central)


def undisplaced_triples(
    light: Light, detector: Detector, dark_counts: Tensor, pairs: Tensor, triples: Array
) -> Tensor:
    """The cumulants alone, with a first derivative. `pairs` are the covariances of the reports."""
    excess = light.moments.excess
    if detector.counts_photons:
        return kernels.of_counts(kernels.as_blocks(excess), triples)
    silent = 1 - outcome_means(light, detector, dark_counts)
    roots = anp.exp(anp.tile(dark_counts, 2) / 2)  # they multiply each `P` by its `exp(-rate)`
    blocks = kernels.as_blocks((np.eye(len(excess)) + excess) * outer(roots, roots))
    return kernels.of_clicks(blocks, pairs + outer(silent, silent) / 3, silent, triples)
