"""Triples of modes: their order, their limit, and their cumulants in a table of shots."""

import math

import numpy as np

from ...errors import LimitError
from ...types import Array

MOST_MODES = 300

_BLOCK = 4096
"""Shots that are multiplied at a time."""

_WHOLE_SINGLES = 2**24
"""Single precision holds all whole numbers up to this."""


def triple_count(modes: int) -> int:
    if modes < 3:
        raise ValueError(f"Triples need at least 3 modes, but there are {modes}. Leave them out.")
    if modes > MOST_MODES:
        raise LimitError(
            f"{modes} modes have {math.comb(modes, 3):,} triples, past the limit of {MOST_MODES} "
            "modes. Take the triples of some of the modes, or leave them out."
        )
    return math.comb(modes, 3)


def all_triples(modes: int) -> Array:
    """Each `i < j < k` in the order of `itertools.combinations`, shape (3, triples)."""
    j, k = np.triu_indices(modes, 1)
    parts = [np.stack(np.broadcast_arrays(i, j[j > i], k[j > i])) for i in range(modes - 2)]
    return np.hstack(parts, dtype=np.int16, casting="unsafe")


def sample_triples(rows: Array, means: Array, covariances: Array) -> Array:
    """The unbiased estimate `N Σ y_i y_j y_k / ((N - 1)(N - 2))`, for the deviations `y`.

    The sums are taken around the nearest whole numbers to the means. They are then exact, and the
    many shots in which the first mode has just that number add nothing.
    """
    (shots, modes), centres = rows.shape, np.rint(means)
    sums = [np.zeros((modes - 1 - i,) * 2) for i in range(modes - 2)]
    for start in range(0, shots, _BLOCK):
        block = rows[start : start + _BLOCK] - centres
        if np.abs(block).max() ** 3 * _BLOCK <= _WHOLE_SINGLES:
            block = block.astype(np.float32)
        for i, total in enumerate(sums):
            used = block[block[:, i] != 0, i:]
            total += (used[:, 1:] * used[:, :1]).T @ used[:, 1:]
    moments = np.concatenate([x[np.triu_indices(len(x), 1)] for x in sums]) / shots

    (i, j, k), shifts = all_triples(modes), means - centres
    pairs = covariances * (shots - 1) / shots
    moments -= shifts[i] * shifts[j] * shifts[k]
    moments -= shifts[i] * pairs[j, k] + shifts[j] * pairs[i, k] + shifts[k] * pairs[i, j]
    return moments * (shots / (shots - 1) * shots / (shots - 2))
