"""The Taylor coefficients of `exp(x·Bx/2 + γ·x)` in a box, which are loop hafnians over `n!`.

The table grows by one axis at a time, and the newest axis is the slowest.
"""

import numpy as np

from ...types import Array
from ..compiled import vectorised

MOST_PHOTONS = 120
"""Beyond this, Taylor coefficients leave the range of doubles."""


@vectorised
def _accumulate(
    target: Array, to: int, factor: complex, source: Array, at: int, length: int
) -> None:
    first, second = np.uint64(to), np.uint64(at)  # unsigned indices let the loop vectorise
    for i in range(np.uint64(length)):
        target[first + i] += factor * source[second + i]


@vectorised
def extend(
    table: Array, size: int, couplings: Array, loop: complex, counts: Array, axes: int
) -> None:
    """Add the axis `axes` to the table, which so far has `size` entries."""
    for level in range(1, counts[axes] + 1):
        start, stride = level * size, 1
        for i in range(start, start + size):
            table[i] = 0
        if loop != 0:
            _accumulate(table, start, loop / level, table, start - size, size)
        if level > 1:
            _accumulate(table, start, couplings[axes] / level, table, start - 2 * size, size)
        for axis in range(axes):
            span, factor = stride * (counts[axis] + 1), couplings[axis] / level
            if factor != 0:
                for to in range(start, start + size, span):
                    _accumulate(table, to + stride, factor, table, to - size, span - stride)
            stride = span
