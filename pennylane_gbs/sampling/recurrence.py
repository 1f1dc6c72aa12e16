"""The chain rule's conditionals, the stable way, for the bright shots that need it.

With `N` the total photon number, the amplitudes of `exp(a†·Ba†/2 + y·a†)|0⟩` obey
`N ψ = (y·a† + a†·Ba†) ψ`. This is the usual recurrence averaged over all its pivots. Its operator
is bounded as the state itself is, so rounding errors do not outgrow the amplitudes.
"""

import math

import numpy as np

from .._core.compiled import vectorised
from .._core.types import Array
from .conditional import TAIL

_ENTRIES_A_CALL = 2**22  # Python sees Ctrl-C between calls


def most_terms(limit: float) -> float:
    """The sub-patterns that take about as long here as `limit` of them take in `sieve`."""
    return 4 * math.sqrt(limit)


def count(pairs: Array, shot: tuple, limit: float) -> bool:
    """Fill in the counts of one shot. False if that is past the limit."""
    fields, drives, uniforms, result = shot
    loops = drives.copy()
    result[:] = 0
    for k in range(len(result)):
        loops[:k] -= pairs[k, :k] * fields[k]
        modes = np.append(np.flatnonzero(result), k)
        part = pairs[np.ix_(modes, modes)].astype(complex)
        weights = _conditional(part, loops[modes], result[modes[:-1]].astype(np.int64), limit)
        if weights is None:
            return False
        cumulative = np.cumsum(weights)
        result[k] = np.searchsorted(cumulative, uniforms[k] * cumulative[-1], side="right")
    return True


def _conditional(pairs: Array, loops: Array, counts: Array, limit: float) -> Array | None:
    """The unnormalised distribution of the last mode, given `counts` on the others."""
    size = math.prod((counts + 1).tolist())
    if size > most_terms(limit):
        return None
    ratio = abs(pairs[-1, -1])
    peak = counts.sum() + abs(loops[-1]) ** 2 / (1 + ratio) ** 2
    layers, amplitudes = np.zeros((3, size), dtype=complex), np.zeros(0, dtype=complex)
    layers[0, 0] = np.exp(-min(np.vdot(loops, loops).real / 2, 650))
    while len(amplitudes) * size < 1000 * math.sqrt(limit) and len(amplitudes) < 10**6:
        more = np.empty(max(1, min(_ENTRIES_A_CALL // size, 16 + len(amplitudes) // 4)), complex)
        _advance(pairs, loops, counts, layers, len(amplitudes), more)
        amplitudes = np.append(amplitudes, more)
        top = np.abs(amplitudes).max()
        if not top < 1e300:
            return None
        if len(amplitudes) > peak + 3 and top > 1e-280:
            weights = np.abs(amplitudes / top) ** 2
            if weights[-3:].max() < TAIL * (1 - ratio):
                return weights
    return None


@vectorised
def _advance(
    pairs: Array, loops: Array, counts: Array, layers: Array, first: int, corners: Array
) -> None:
    """Compute further levels of the last mode, keeping three, and record their last entries."""
    axes, size = len(counts), layers.shape[1]
    strides, index = np.ones(axes + 1, np.int64), np.zeros(axes + 1, np.int64)
    for axis in range(axes):
        strides[axis + 1] = strides[axis] * (counts[axis] + 1)
    roots = np.zeros(axes + 1)
    for level in range(first, first + len(corners)):
        now, last, before = layers[level % 3], layers[(level + 2) % 3], layers[(level + 1) % 3]
        root, total = math.sqrt(level), level
        twice = pairs[axes, axes] * math.sqrt(level * (level - 1))
        for entry in range(size):
            value = loops[axes] * root * last[entry] + twice * before[entry]
            for i in range(axes):
                if index[i] > 0:
                    at = entry - strides[i]
                    inner = pairs[i, axes] * root * last[at]
                    for j in range(i):
                        if index[j] > 0:
                            inner += pairs[i, j] * roots[j] * now[at - strides[j]]
                    inner = 2 * inner + loops[i] * now[at]
                    if index[i] > 1:
                        inner += pairs[i, i] * math.sqrt(index[i] - 1) * now[at - strides[i]]
                    value += roots[i] * inner
            if total > 0:
                now[entry] = value * (1 / total)
            axis = 0
            while axis < axes and index[axis] == counts[axis]:
                total, index[axis], roots[axis] = total - index[axis], 0, 0.0
                axis += 1
            total, index[axis] = total + 1, index[axis] + 1
            roots[axis] = math.sqrt(index[axis])
        corners[level - first] = now[size - 1]
