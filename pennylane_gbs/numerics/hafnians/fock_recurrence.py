"""Fock amplitudes of a pure Gaussian state, stable however bright it is.

With `N` the total photon number, the amplitudes of `exp(a†·Ba†/2 + y·a†)|0⟩` obey
`N ψ = (y·a† + a†·Ba†) ψ`. This is the usual recurrence averaged over all its pivots. Its operator
is bounded as the state itself is, so rounding errors do not outgrow the amplitudes.
"""

import math

import numpy as np

from ...types import Array
from ..compiled import vectorised

ENTRIES_A_CALL = 2**22  # Python sees Ctrl-C between calls


def most_terms(limit: float) -> float:
    """The sub-patterns that take about as long here as `limit` of them take in `sieve`."""
    return 4 * math.sqrt(limit)


def most_entries(limit: float) -> float:
    """The same for all levels of the last mode together."""
    return 1000 * math.sqrt(limit)


def first_layers(size: int, loops: Array) -> Array:
    """Three levels of the last mode, with a vacuum amplitude that keeps the others in range."""
    layers = np.zeros((3, size), dtype=complex)
    layers[0, 0] = np.exp(-min(np.vdot(loops, loops).real / 2, 650))
    return layers


@vectorised
def advance(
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
