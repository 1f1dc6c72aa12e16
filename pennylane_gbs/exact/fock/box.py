"""Entries of a Fock table, with derivatives of any order.

The derivative of an entry `ψ_n` in `A` or `b` is a neighbouring entry (Miatto and Quesada,
arXiv:2004.11002), so one table serves them all:

    ∂ψ_n/∂b_i = √n_i ψ_(n-i),    ∂ψ_n/∂A_ij = √n_i √(n-i)_j ψ_(n-i-j) / 2.

The notation is that of `table.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import isbox

from ...autodiff.stacks import inner
from ...autodiff.tracing import like
from ...numerics.compiled import inlined, interruptible, vectorised
from ...types import Array, Tensor


class Box(NamedTuple):
    """Some entries of a table.

    Attributes:
        shape: The number of levels on each axis.
        places: Where the entries lie in the flattened table. None stands for all.
        weights: How much their errors count. Each holds for an equal share of the entries.
    """

    shape: Array
    places: Array | None = None
    weights: Array = np.ones(1)

    def of(self, table: Array) -> Array:
        return table if self.places is None else table.take(self.places, axis=-1)

    @classmethod
    def around(cls, rows: Array) -> "Box":
        """The smallest box that holds these rows of photon numbers."""
        shape = rows.max(axis=0).astype(np.int64) + 1
        places = np.zeros(len(rows), np.int64)
        for levels, size in zip(rows.T, shape, strict=True):
            places = places * size + levels
        return cls(shape, places)

    @property
    def size(self) -> int:
        return math.prod(self.shape.tolist())

    @property
    def steps(self) -> int:
        """The terms of the recurrence in the whole table."""
        axes = len(self.shape)
        return self.size * axes * (axes + 3) // 2

    def lowered(self, axis: int) -> tuple["Box", Array]:
        """The entries with one photon fewer on this axis, and the factors `√n_axis`.

        An entry with no photon there keeps its place, and has the factor 0.
        """
        stride = math.prod(self.shape[axis + 1 :].tolist())
        places = np.arange(self.size) if self.places is None else self.places
        levels = places // stride % self.shape[axis]
        places = np.where(levels > 0, places - stride, places)
        return Box(self.shape, places), np.sqrt(levels)


@primitive
def entries_of(matrix: Array, loops: Array, log_vacuum: Array, table: Array, box: Box) -> Array:
    """The box's entries, as a function of the `A`, `b` and `c` that the table was made from."""
    return box.of(table)


def _entries_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Callable:
    """The header's formulas, and `∂ψ_n/∂c = ψ_n`. A first derivative in doubles is compiled."""
    *form, table, box = args

    def by_loops(cotangent: Tensor, box: Box) -> Tensor:
        lowered = (box.lowered(axis) for axis in range(len(box.shape)))
        rows = [root * cotangent * entries_of(*form, table, x) for x, root in lowered]
        return anp.sum(anp.stack(rows, axis=-2), axis=-1)

    def by_matrix(cotangent: Tensor, box: Box) -> Tensor:
        lowered = (box.lowered(axis) for axis in range(len(box.shape)))
        return anp.stack([by_loops(cotangent * root / 2, x) for x, root in lowered], axis=-2)

    def vjp(cotangent: Tensor) -> list[Tensor]:
        if table.dtype == object or any(map(isbox, (*form, cotangent))):
            gradients = [
                by(cotangent, box) if k in argnums else None
                for k, by in enumerate((by_matrix, by_loops))
            ]
        else:
            seeds = np.ascontiguousarray(cotangent, complex).reshape(-1, ans.shape[-1])
            found = _gradients(table.reshape(len(seeds), -1), box.shape, box.places, seeds)
            gradients = [x if table.ndim > 1 else x[0] for x in found]
        return [like(gradients[k] if k < 2 else inner(cotangent, ans), args[k]) for k in argnums]

    return vjp


defvjp_argnums(entries_of, _entries_vjp)


@inlined
def strides_of(shape: Array) -> Array:
    """How far apart the levels of each axis lie in the flattened table."""
    strides = np.ones(len(shape), np.int64)
    for axis in range(len(shape) - 2, -1, -1):
        strides[axis] = strides[axis + 1] * shape[axis + 1]
    return strides


@inlined
def scaled(value: complex, factor: float) -> complex:
    """Two multiplications, where Numba's own product of these types takes four."""
    return complex(value.real * factor, value.imag * factor)


@interruptible
@vectorised
def _gradients(
    tables: Array, shape: Array, places: Array | None, cotangents: Array
) -> tuple[Array, Array]:
    """For each member of a batch, the gradients of `cotangent · table[places]` in `A` and in `b`.

    Args:
        tables: The flattened tables, shape (members, size).
        shape: The number of levels on each axis, shape (axes,).
        places: Where the entries lie in a flattened table, shape (entries,); or None for all.
        cotangents: Shape (members, entries).

    Returns:
        Arrays of the shapes (members, axes, axes) and (members, axes).
    """
    axes, strides = len(shape), strides_of(shape)
    index = np.zeros(axes, np.int64)  # the photon numbers n of an entry
    roots = np.sqrt(np.arange(shape.max() + 1))
    by_matrices = np.zeros((len(tables), axes, axes), np.complex128)
    by_loops = np.zeros((len(tables), axes), np.complex128)
    for member, table in enumerate(tables):
        cotangent, by_matrix = cotangents[member], by_matrices[member]
        row = -shape[-1]  # where the row of the latest entry begins
        for entry in range(len(cotangent)):
            at = entry if places is None else places[entry]
            if cotangent[entry] == 0:
                continue
            if not row <= at < row + shape[-1]:
                for i in range(axes):
                    index[i] = at // strides[i] % shape[i]
                row = at - index[-1]
            index[-1] = at - row
            for i in range(axes):
                if index[i]:
                    weight = scaled(cotangent[entry], roots[index[i]])
                    below = at - strides[i]
                    by_loops[member, i] += weight * table[below]
                    for j in range(i, axes):
                        level = index[j] - 1 if j == i else index[j]
                        if level:
                            lower = scaled(table[below - strides[j]], roots[level])
                            by_matrix[i, j] += weight * lower
        for i in range(axes):
            for j in range(i, axes):
                by_matrix[i, j] = by_matrix[j, i] = scaled(by_matrix[i, j], 0.5)
    return by_matrices, by_loops
