"""The recurrence of `table.py` for many small tables at once.

The tables are the last axis of every array. So the indices of a term are found once for all of
them, and the arithmetic runs on the processor's vectors. There is no guard against underflow.
"""

import numpy as np

from ...numerics.compiled import vectorised_in_place
from ...types import Array
from .box import strides_of

SMALLEST_LOG = -600.0
"""The log of the least vacuum entry that this can start from."""


def many_tables(matrix: Array, loops: Array, vacuum: Array, shape: Array) -> Array:
    """The flattened table of each member of a batch, shape (members, size).

    Args:
        matrix: `A`, shape (members, axes, axes).
        loops: `b`, shape (members, axes).
        vacuum: The first entry of each table, shape (members,).
        shape: The number of levels on each axis, shape (axes,).
    """
    tables = np.zeros((int(shape.prod()), len(vacuum)), complex)
    tables[0] = vacuum
    form = (np.ascontiguousarray(np.moveaxis(x, 0, -1), complex) for x in (matrix, loops))
    _fill(*form, loops.any(), shape, strides_of(shape), np.zeros(len(shape), np.int64), tables)
    return tables.T


@vectorised_in_place
def _fill(
    matrix: Array,
    loops: Array,
    has_loops: bool,
    shape: Array,
    strides: Array,
    index: Array,
    tables: Array,
) -> None:
    """Run the recurrence from the first row of `tables`.

    Args:
        matrix: `A`, shape (axes, axes, members).
        loops: `b`, shape (axes, members).
        has_loops: Whether any `b` is not 0.
        shape, strides: The number of levels on each axis, and how far apart they lie.
        index: Room for the photon numbers `n` of an entry, shape (axes,). It starts as zeros.
        tables: Shape (size, members). All rows but the first start as zeros.
    """
    axes, degree = len(shape), 0
    for at in range(1, len(tables)):
        for axis in range(axes - 1, -1, -1):  # the next entry
            index[axis] += 1
            degree += 1
            if index[axis] < shape[axis]:
                break
            degree -= index[axis]
            index[axis] = 0
        if degree % 2 and not has_loops:  # the entry is 0
            continue
        for i in range(axes):
            if index[i] == 0:
                continue
            root = np.sqrt(index[i]) / degree
            below = at - strides[i]
            if has_loops:
                _add(tables[at], root, loops[i], tables[below])
            for j in range(i, axes):
                level = index[j] - 1 if j == i else index[j]
                if level > 0:
                    factor = root * np.sqrt(level) * (1.0 if j == i else 2.0)
                    _add(tables[at], factor, matrix[i, j], tables[below - strides[j]])


@vectorised_in_place
def _add(total: Array, factor: float, left: Array, right: Array) -> None:
    """`total += factor · left · right`, for complex arrays of shape (members,)."""
    for k in range(len(total)):
        term = left[k] * right[k]
        total[k] += complex(factor * term.real, factor * term.imag)
