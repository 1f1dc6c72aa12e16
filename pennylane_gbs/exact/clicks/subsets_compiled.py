"""The table of `subsets` and its gradient, compiled, in double-double arithmetic.

No number here is complex. A `complex` holds the high and the low part of one real number.

The matrix comes bordered, as `[[K, b], [bᵀ, 0]]` with the two rows of each mode side by side, or
without the border if `b` is zero. Subsets are visited depth first; only one path is in memory.
Each row `r` of a mode in the subset divides `Z²` by `1 - K_rr`, and changes the later rows:

    K_ij += K_ri K_rj / (1 - K_rr).

The corner collects twice the exponent of `Z`. `stack`, of shape (levels, rows, rows), holds the
upper triangle after each such step, and `gradients` the derivative in it.
"""

import numpy as np

from ...numerics.compiled import compiled, inlined, unsigned
from ...types import Array
from .double_double import add, exp, multiply, reciprocal, sqrt


@inlined
def _descend(stack: Array, level: int, pivot: int) -> complex:
    """Eliminate one row into the next level, and return `1 / (1 - K[pivot, pivot])`."""
    size = unsigned(stack.shape[1])
    old, new, row = unsigned(level), unsigned(level + 1), unsigned(pivot)
    gain = reciprocal(add(1 + 0j, -stack[old, row, row]))
    for i in range(row + unsigned(1), size):
        coupled = stack[old, row, i].real != 0
        scaled = multiply(stack[old, row, i], gain) if coupled else 0j
        for j in range(i, size):
            entry, partner = stack[old, i, j], stack[old, row, j]
            if coupled and partner.real != 0:
                entry = add(entry, multiply(scaled, partner))
            stack[new, i, j] = entry
    return gain


@inlined
def _ascend(stack: Array, gradients: Array, level: int, pivot: int, mass: complex) -> None:
    """The adjoint of `_descend`, on upper triangles. `mass` is the cotangent of `log Z`.

    It is the sum of cotangent times `Z`, over all subsets that begin with this path.
    """
    size = stack.shape[1]
    gain = reciprocal(add(1 + 0j, -stack[level, pivot, pivot]))
    curvature = 0j
    for i in range(pivot + 1, size):
        gradient = 0j
        for j in range(pivot + 1, size):
            if stack[level, pivot, j].real != 0:
                below = gradients[level + 1, min(i, j), max(i, j)]
                gradient = add(gradient, multiply(below, stack[level, pivot, j]))
        gradient = multiply(gradient, gain)
        gradients[level, pivot, i] = add(gradients[level, pivot, i], gradient)
        curvature = add(curvature, multiply(gradient, stack[level, pivot, i]))
        for j in range(i, size):
            gradients[level, i, j] = add(gradients[level, i, j], gradients[level + 1, i, j])
    own = multiply(add(curvature, multiply(mass, 0.5 + 0j)), gain)
    gradients[level, pivot, pivot] = add(gradients[level, pivot, pivot], own)


@compiled
def _walk(bordered: Array, needed: Array, table: Array, backward: bool) -> Array:
    """Fill `table` with `Z`; or, given its cotangent, return the upper triangle of the gradient.

    `needed` and `table` have an entry for each subset. `path` lists the modes of the present one,
    and `gains` has `1 / det` after each of them.
    """
    size = len(bordered)
    modes, last = size // 2, size - 1
    stack = np.zeros((2 * modes + 1, size, size), np.complex128)
    gradients = np.zeros((2 * modes + 1 if backward else 1, size, size), np.complex128)
    gains, masses = np.ones(modes + 1, np.complex128), np.zeros(modes + 1, np.complex128)
    path = np.zeros(modes, np.int64)
    for i in range(size):
        for j in range(size):
            stack[0, i, j] = bordered[i, j]
    table[0] = 1
    is_displaced = size % 2 == 1
    depth = mode = subset = 0
    while mode < modes or depth > 0:
        if mode < modes and not needed[subset + (1 << mode)]:
            pass
        elif mode < modes:  # add this mode
            gain = multiply(gains[depth], _descend(stack, 2 * depth, 2 * mode))
            gains[depth + 1] = multiply(gain, _descend(stack, 2 * depth + 1, 2 * mode + 1))
            path[depth] = mode
            subset += 1 << mode
            depth += 1
            value = sqrt(gains[depth])
            if is_displaced:
                value = multiply(value, exp(multiply(stack[2 * depth, last, last], 0.5 + 0j)))
            if backward:
                masses[depth] = multiply(table[subset], value)
                for i in range(2 * mode + 1, size):
                    for j in range(i, size):
                        gradients[2 * depth - 1, i, j] = gradients[2 * depth, i, j] = 0
                if is_displaced:
                    gradients[2 * depth, last, last] = multiply(masses[depth], 0.5 + 0j)
            else:
                table[subset] = value
        else:  # none is left to add, so take the last one out again
            depth -= 1
            mode = path[depth]
            subset -= 1 << mode
            if backward:
                _ascend(stack, gradients, 2 * depth + 1, 2 * mode + 1, masses[depth + 1])
                _ascend(stack, gradients, 2 * depth, 2 * mode, masses[depth + 1])
                masses[depth] = add(masses[depth], masses[depth + 1])
        mode += 1
    return gradients[0]


@compiled
def _moebius(table: Array, transposed: bool) -> None:
    """`subsets.moebius` or its transpose, in place.

    Entries that no pattern needs are zero going in, and meaningless coming out.
    """
    step, size = unsigned(1), unsigned(len(table))
    while step < size:
        to, at = (unsigned(0), step) if transposed else (step, unsigned(0))
        for start in range(unsigned(0), size, step + step):
            for k in range(start, start + step):
                table[k + to] = add(table[k + to], -table[k + at])
        step += step


@compiled
def _add_subsets(needed: Array) -> None:
    """Mark all subsets of the marked ones, by leaving out one mode at a time."""
    for subset in range(len(needed) - 1, 0, -1):
        rest = subset if needed[subset] else 0
        while rest:
            lowest_bit = rest & -rest
            needed[subset - lowest_bit] = True
            rest -= lowest_bit


def _needed(bordered: Array, patterns: Array) -> Array:
    """Which entries of the table the patterns need."""
    needed = np.zeros(1 << bordered.shape[-1] // 2, dtype=bool)
    needed[patterns] = True
    _add_subsets(needed)
    return needed


def click_weights(bordered: Array, patterns: Array) -> tuple[Array, Array]:
    """For each click pattern: its probability over that of the vacuum, and `Z` on its modes.

    The matrix may be a batch, here and below.
    """
    needed, batch = _needed(bordered, patterns), bordered.shape[:-2]
    weights, largest = np.empty((2, *batch, len(patterns)))
    for member in np.ndindex(batch):
        table = np.zeros(len(needed), dtype=complex)
        _walk(bordered[member], needed, table, False)
        largest[member] = table.real[patterns]
        _moebius(table, False)
        weights[member] = table.real[patterns]
    return weights, largest


def click_weights_gradient(bordered: Array, patterns: Array, cotangent: Array) -> Array:
    """The symmetric gradient of `cotangent · click_weights(bordered, patterns)[0]`."""
    needed, upper = _needed(bordered, patterns), np.empty(bordered.shape)
    for member in np.ndindex(bordered.shape[:-2]):
        table = np.zeros(len(needed), dtype=complex)
        table[patterns] = cotangent[member]
        _moebius(table, True)
        upper[member] = _walk(bordered[member], needed, table, True).real
    return upper + np.triu(upper, 1).mT
