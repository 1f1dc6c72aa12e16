"""A Gaussian generating function at many points at once, in doubles or in MPFR.

`M` is the matrix of `form.py`. To take the *step* `s` on some rows `h` is to set
their weight in `Z` to `s`, and to eliminate them.

With the other rows `o`,

    M' = M_oo + M_oh · s (I - s M_hh)⁻¹ · M_ho,    and `Z` gains the factor det(I - s M_hh)^(-1/2).

The corner of `M'` collects twice the exponent of `Z`. A point has one step for each block of rows.
Points that begin with the same steps share that work, so they are the leaves of a tree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from ..autodiff.stacks import block, identity, product, transposed
from ..autodiff.tracing import crop, like
from ..numerics import precision
from ..types import Array, Tensor


class Level(NamedTuple):
    """The nodes at one depth of the tree.

    Attributes:
        firsts: The first point below each node.
        parents: The node above each, by its number in the previous level.
    """

    firsts: Array
    parents: Array


def levels_of(points: Array) -> list[Level]:
    """The tree of sorted, distinct rows of integers. It has a level for each column."""
    levels = []
    begins_node = np.arange(len(points)) == 0
    for values in points.T:
        above = np.cumsum(begins_node) - 1
        begins_node[1:] |= values[1:] != values[:-1]
        firsts = np.flatnonzero(begins_node)
        levels.append(Level(firsts, above[firsts]))
    return levels


def complements(
    matrix: Tensor, widths: Sequence[int], points: Array, steps: Sequence[Array], unit: float = 1
) -> tuple[Tensor, Tensor]:
    """For each point, what is left of `M`, and the sum of the `log det`.

    Args:
        matrix: `M`.
        widths: The number of rows in each block. The blocks come first in the matrix.
        points: Shape (points, blocks), with sorted rows. Equal entries stand for equal steps.
        steps: For each block, its step at each point.
        unit: Any positive number. It changes nothing but the rounding.

    Returns:
        Shapes (points, rest, rest) and (points,), for the `rest` of the rows after the blocks.
    """
    stack, logs = matrix[None], np.zeros(1, int)
    for (firsts, parents), width, step in zip(levels_of(points), widths, steps, strict=True):
        children = np.bincount(parents)
        stack, logs = _repeated(stack, children), _repeated(logs, children)
        own, rest = slice(width), slice(width, None)
        step = unit * step[firsts, None, None]
        gap = unit * identity(width) - step * crop(stack, np.s_[:, own, own])  # unit · (I - s M_hh)
        inverse, log_det = _inverse_and_log(getval(gap))
        gain = product(step * _inverse(gap, inverse), crop(stack, np.s_[:, own, rest]))
        stack = crop(stack, np.s_[:, rest, rest]) + product(crop(stack, np.s_[:, rest, own]), gain)
        logs = logs + (_log_det(gap, inverse, log_det) - width * np.log(unit))
    return stack, logs


def _inverse_and_log(gap: Array) -> tuple[Array, Array]:
    """The inverse and `log det` of each matrix, from its first half and the Schur complement.

    The logarithm is the sum of those of the pivots. For physical light none of them crosses the
    negative axis, so the root of the determinant stays on its branch.
    """
    if gap.shape[-1] == 1:
        return 1 / gap, precision.log(gap[:, 0, 0])
    half = gap.shape[-1] // 2
    first, first_log = _inverse_and_log(gap[:, :half, :half])
    left, right = gap[:, half:, :half] @ first, first @ gap[:, :half, half:]
    second, second_log = _inverse_and_log(gap[:, half:, half:] - left @ gap[:, :half, half:])
    below = second @ left
    return block(first + right @ below, -right @ second, -below, second), first_log + second_log


@primitive
def _inverse(gap: Array, known: Array) -> Array:
    """The inverse, which is already known, as a differentiable function of `gap`."""
    return known


@primitive
def _log_det(gap: Array, inverse: Array, known: Array) -> Array:
    """The same for `log det`, whose gradient is the transposed inverse."""
    return known


@primitive
def _repeated(values: Array, times: Array) -> Array:
    return np.repeat(values, times, axis=0)


@primitive
def _summed(values: Array, times: Array) -> Array:
    """The adjoint of `_repeated`."""
    return np.add.reduceat(values, np.cumsum(times) - times, axis=0)


defvjp(
    _inverse,
    lambda ans, gap, known: lambda g: -product(product(transposed(ans), g), transposed(ans)),
)
defvjp(
    _log_det,
    lambda ans, gap, inverse, known: (
        lambda g: like(g[:, None, None] * transposed(_inverse(gap, inverse)), gap)
    ),
)
defvjp(_repeated, lambda ans, values, times: lambda g: _summed(g, times))
defvjp(_summed, lambda ans, values, times: lambda g: _repeated(g, times))
