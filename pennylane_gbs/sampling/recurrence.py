"""The chain rule's conditionals, the stable way, for the bright shots that need it."""

import math

import numpy as np

from ..numerics.arrival import arrive_by_amplitudes
from ..numerics.hafnians.fock_recurrence import (
    ENTRIES_A_CALL,
    advance,
    first_layers,
    most_entries,
    most_terms,
)
from ..types import Array
from .conditional import Arrivals

TAIL = 1e-17
"""A conditional is followed until the rest of it weighs less than this, and so rounds to zero."""


def count(
    pairs: Array, shot: tuple, first: int, limit: float, arrivals: Arrivals | None = None
) -> bool:
    """Fill in the counts of one shot, from the mode `first` on. False if that is past the limit."""
    fields, drives, uniforms, result = shot
    later = np.triu(pairs, 1)
    for k in range(first, len(result)):
        modes = np.append(np.flatnonzero(result), k)
        loops = drives[modes] - later[modes, : k + 1] @ fields[: k + 1]
        part = pairs[np.ix_(modes, modes)].astype(complex)
        amplitudes = _conditional(part, loops, result[modes[:-1]].astype(np.int64), limit)
        if amplitudes is None:
            return False
        cumulative = np.cumsum(np.abs(amplitudes) ** 2)
        result[k] = np.searchsorted(cumulative, uniforms[k] * cumulative[-1], side="right")
        if arrivals and result[k]:
            rng, points, intensities = arrivals
            points[k], intensities[k] = arrive_by_amplitudes(rng, int(result[k]), amplitudes)
            drives += pairs[k] * points[k]
            result[k] = 1
    return True


def _conditional(pairs: Array, loops: Array, counts: Array, limit: float) -> Array | None:
    """The unnormalised Fock amplitudes of the last mode, given `counts` on the others."""
    size = math.prod((counts + 1).tolist())
    if size > most_terms(limit):
        return None
    ratio = abs(pairs[-1, -1])
    peak = counts.sum() + abs(loops[-1]) ** 2 / (1 + ratio) ** 2
    layers, amplitudes = first_layers(size, loops), np.zeros(0, dtype=complex)
    while len(amplitudes) * size < most_entries(limit) and len(amplitudes) < 10**6:
        more = np.empty(max(1, min(ENTRIES_A_CALL // size, 16 + len(amplitudes) // 4)), complex)
        advance(pairs, loops, counts, layers, len(amplitudes), more)
        amplitudes = np.append(amplitudes, more)
        top = np.abs(amplitudes).max()
        if not top < 1e300:
            return None
        if len(amplitudes) > peak + 3 and top > 1e-280:
            weights = np.abs(amplitudes / top) ** 2
            if weights[-3:].max() < TAIL * (1 - ratio):
                return amplitudes / top
    return None
