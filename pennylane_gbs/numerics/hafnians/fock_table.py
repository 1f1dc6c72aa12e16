"""A table of the Fock entries of a Gaussian function, with derivatives of any order.

The entry `ψ_n` is `√n!` times the coefficient of `xⁿ` in `exp(x·Ax/2 + b·x)`. Its derivative in `A`
or `b` is a neighbouring entry (Miatto and Quesada, arXiv:2004.11002), so one table serves them all.
"""

from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from ...types import Array, Tensor
from ..compiled import vectorised


def fock_entries(matrix: Tensor, loops: Tensor, rows: Array) -> Tensor:
    """`ψ_n` for each row `n`. The matrix is symmetric, and both it and the loops are complex."""
    shape = rows.max(axis=0).astype(np.int64) + 1
    table = np.zeros(shape.prod(), complex)
    _fill(np.array(getval(matrix), complex), np.array(getval(loops), complex), shape, table)
    return _picked(matrix, loops, table.reshape(shape), list(rows.T))


@primitive
def _picked(matrix: Array, loops: Array, table: Array, index: Sequence[Array]) -> Array:
    return table[tuple(index)]


def _lowered(index: Sequence[Array], axis: int) -> tuple[list[Array], Array]:
    lower = [np.maximum(x - 1, 0) if k == axis else x for k, x in enumerate(index)]
    return lower, np.sqrt(index[axis])


def _by_loops(_: Array, matrix: Tensor, loops: Tensor, table: Array, index: Sequence) -> Callable:
    def vjp(cotangent: Tensor) -> Tensor:
        lowered = (_lowered(index, axis) for axis in range(table.ndim))
        return anp.stack(
            [anp.sum(cotangent * root * _picked(matrix, loops, table, x)) for x, root in lowered]
        )

    return vjp


def _by_matrix(
    ans: Array, matrix: Tensor, loops: Tensor, table: Array, index: Sequence
) -> Callable:
    def vjp(cotangent: Tensor) -> Tensor:
        lowered = (_lowered(index, axis) for axis in range(table.ndim))
        return anp.stack(
            [_by_loops(ans, matrix, loops, table, x)(cotangent * root / 2) for x, root in lowered]
        )

    return vjp


defvjp(_picked, _by_matrix, _by_loops)


@vectorised
def _fill(matrix: Array, loops: Array, shape: Array, table: Array) -> None:
    """`√n_i ψ_n = b_i ψ_(n-i) + Σ_j A_ij √(n-i)_j ψ_(n-i-j)`, stably for the largest `n_i`."""
    axes, roots = len(shape), np.sqrt(np.arange(shape.max() + 1))
    strides, index, inverses = np.ones(axes, np.int64), np.zeros(axes, np.int64), 1 / roots
    for axis in range(axes - 2, -1, -1):
        strides[axis] = strides[axis + 1] * shape[axis + 1]
    only_even, total, table[0] = not loops.any(), 0, 1
    for flat in range(1, len(table)):
        axis = axes - 1
        while index[axis] + 1 == shape[axis]:
            total -= index[axis]
            index[axis] = 0
            axis -= 1
        index[axis] += 1
        total += 1
        if only_even and total & 1:
            continue
        pivot = 0
        for j in range(1, axes):
            if index[j] > index[pivot]:
                pivot = j
        below = flat - strides[pivot]
        value = loops[pivot] * table[below]
        for j in range(axes):
            level = index[j] - (j == pivot)
            if level:
                value += matrix[pivot, j] * (roots[level] * table[below - strides[j]])
        table[flat] = value * inverses[index[pivot]]
