"""The recurrence of `table.py` in doubles."""

import math

import numpy as np

from ...numerics.compiled import inlined, unsigned, vectorised
from ...types import Array
from .box import scaled, strides_of

_UNIT_BITS = 400
_UNIT = 2.0**_UNIT_BITS
"""Bright light leaves the range of doubles, so each entry has its own power of this unit."""

_LOWEST_EXPONENT = -2000
"""Times this power of 2, any entry underflows to 0. Half of it is still within range."""


def in_doubles(matrix: Array, loops: Array, log_vacuum: Array, shape: Array, start: float) -> Array:
    """The flattened table of each member of a batch, times `start`: shape (members, size).

    Args:
        matrix: `A`, shape (members, axes, axes).
        loops: `b`, shape (members, axes).
        log_vacuum: `c`, shape (members,).
        shape: The number of levels on each axis, shape (axes,).
    """
    tables = np.zeros((len(matrix), math.prod(shape.tolist())), complex)
    tables[:, 0] = start
    _fill_all(matrix, loops, log_vacuum, shape, tables)
    return tables


@vectorised
def _fill_all(matrix: Array, loops: Array, log_vacuum: Array, shape: Array, tables: Array) -> None:
    """Fill each row of `tables` from its first entry. The arrays are those of `in_doubles`."""
    for member, table in enumerate(tables):
        powers = np.zeros(len(table), np.int32)
        _fill(matrix[member], loops[member], shape, table, powers)
        _normalise(table, powers, log_vacuum[member])


@vectorised
def _fill(matrix: Array, loops: Array, shape: Array, table: Array, powers: Array) -> None:
    """Run the recurrence from `table[0]`. An entry stands for `table · _UNIT^powers`.

    A row is all levels of the last axis, at the levels `index` of the others. Its entries share
    their terms, which are listed once: group `g` holds those that lower the last axis by `g`.
    At the level `l` of that axis, the three groups have the further factors 1, √l and √(l (l - 1)).

    Args:
        matrix: `A`, shape (axes, axes).
        loops: `b`, shape (axes,).
        shape: The number of levels on each axis, shape (axes,).
        table: The flattened table, shape (size,).
        powers: The power of `_UNIT` of each entry, shape (size,). It starts as zeros.
    """
    last, strides = len(shape) - 1, strides_of(shape)
    roots = np.sqrt(np.arange(shape.max() + 1))
    index = np.zeros(last, np.int64)
    sizes = np.zeros(3, np.int64)
    most_terms = len(shape) * (len(shape) + 1) // 2 + 1
    offsets = np.zeros((3, most_terms), np.uint64)
    factors = np.zeros(offsets.shape, np.complex128)
    # The factor on an entry that is 0, 1, 2, or at least 3 units down.
    shrinks = np.array([1.0, 1 / _UNIT, 1 / _UNIT**2, 0.0])
    step = 1 if loops.any() else 2  # without loops, the entries of odd degree are 0
    has_powers = False
    photons = 0  # the sum of `index`
    for row in range(0, len(table), shape[last]):
        _list_terms(matrix, loops, index, strides, roots, offsets, factors, sizes)
        first_level = photons % step if row else step  # the very first entry is given
        for level in range(first_level, shape[last], step):
            at = unsigned(row + level)
            groups = min(level, 2) + 1
            power = _largest_power(powers, at, offsets, sizes, groups) if has_powers else 0
            total, root = 0j, 1.0
            for group in range(groups):
                part = 0j
                for term in range(sizes[group]):
                    source = at - offsets[group, term]
                    entry = table[source]
                    if has_powers:
                        entry = scaled(entry, shrinks[min(power - powers[source], 3)])
                    part += factors[group, term] * entry
                total += scaled(part, root)
                root *= roots[level - group]
            total = scaled(total, 1 / (photons + level))
            if abs(total.real) + abs(total.imag) > _UNIT:
                total = scaled(total, 1 / _UNIT)
                power += 1
                has_powers = True
            table[at] = total
            if has_powers:
                powers[at] = power
        for axis in range(last - 1, -1, -1):  # the next row
            index[axis] += 1
            photons += 1
            if index[axis] < shape[axis]:
                break
            photons -= index[axis]
            index[axis] = 0


@inlined
def _list_terms(
    matrix: Array,
    loops: Array,
    index: Array,
    strides: Array,
    roots: Array,
    offsets: Array,
    factors: Array,
    sizes: Array,
) -> None:
    """List the terms of one row that are not 0, in the three groups of `_fill`.

    Args:
        index: The row's levels on all axes but the last, shape (axes - 1,).
        strides: How far apart the levels of each axis lie, shape (axes,).
        roots: `√n` for each level `n`.
        offsets: Receives how far back in the table each term reads, shape (3, most terms).
        factors: Receives each term's factor without the roots of the last axis, in the same shape.
        sizes: Receives the number of terms in each group, shape (3,).
    """
    last = len(index)

    def add(group: int, offset: int, factor: complex) -> None:
        if factor != 0:
            offsets[group, sizes[group]] = offset + group
            factors[group, sizes[group]] = factor
            sizes[group] += 1

    sizes[0] = sizes[1] = sizes[2] = 0
    add(1, 0, loops[last])
    add(2, 0, matrix[last, last])
    for i in range(last):
        if index[i]:
            root = roots[index[i]]
            add(0, strides[i], scaled(loops[i], root))
            add(1, strides[i], scaled(matrix[i, last], 2 * root))
            add(0, 2 * strides[i], scaled(matrix[i, i], root * roots[index[i] - 1]))
            for j in range(i + 1, last):
                add(0, strides[i] + strides[j], scaled(matrix[i, j], 2 * root * roots[index[j]]))


@inlined
def _largest_power(powers: Array, at: int, offsets: Array, sizes: Array, groups: int) -> int:
    """The largest power among the entries that entry `at` reads, in the first `groups` groups."""
    largest = 0
    for group in range(groups):
        for term in range(sizes[group]):
            largest = max(largest, powers[at - offsets[group, term]])
    return largest


@vectorised
def _normalise(table: Array, powers: Array, log_vacuum: float) -> None:
    """Multiply each entry of `table` by `exp(log_vacuum) · _UNIT^powers`.

    That factor may itself be out of range, so it is applied in two halves. Only what is truly tiny
    then underflows.
    """
    bits = math.floor(log_vacuum / math.log(2))
    mantissa = math.exp(log_vacuum - bits * math.log(2))
    power = -1  # the one that the halves were last computed for
    first_half = second_half = 0.0
    for at in range(len(table)):
        if powers[at] != power:
            power = powers[at]
            exponent = max(bits + _UNIT_BITS * power, _LOWEST_EXPONENT)
            first_half = math.ldexp(mantissa, exponent // 2)
            second_half = math.ldexp(1.0, exponent - exponent // 2)
        table[at] = scaled(table[at], first_half)
        table[at] = scaled(table[at], second_half)
