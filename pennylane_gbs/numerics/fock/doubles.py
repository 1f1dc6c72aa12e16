"""The recurrence of `table.py` in doubles."""

import math

import numpy as np

from ...types import Array
from ..compiled import inlined, vectorised
from .box import scaled, strides_of

_UNIT_BITS = 400
_UNIT = 2.0**_UNIT_BITS
"""Bright light leaves the range of doubles, so each entry has its own power of this unit."""


def in_doubles(matrix: Array, loops: Array, log_vacuum: Array, shape: Array, start: float) -> Array:
    """The flattened table of each member, times `start`. All arrays have a row for each."""
    tables = np.zeros((len(matrix), math.prod(shape.tolist())), complex)
    tables[:, 0] = start
    _fill_all(matrix, loops, log_vacuum, shape, tables)
    return tables


@vectorised
def _fill_all(matrix: Array, loops: Array, log_vacuum: Array, shape: Array, tables: Array) -> None:
    for member, table in enumerate(tables):
        powers = np.zeros(len(table), np.int32)
        _fill(matrix[member], loops[member], shape, table, powers)
        _normalise(table, powers, log_vacuum[member])


@vectorised
def _fill(matrix: Array, loops: Array, shape: Array, table: Array, powers: Array) -> None:
    """Run the recurrence from `table[0]`. An entry stands for `table · _UNIT^powers`.

    A row is all levels of the last axis, at the levels `index` of the others. Its entries share
    their terms, which are listed once: group `g` holds those that lower the last axis by `g`.
    """
    last, strides = len(shape) - 1, strides_of(shape)
    roots = np.sqrt(np.arange(shape.max() + 1))
    index, sizes = np.zeros(last, np.int64), np.zeros(3, np.int64)
    offsets = np.zeros((3, len(shape) * (len(shape) + 1) // 2 + 1), np.uint64)
    factors = np.zeros(offsets.shape, np.complex128)
    shrinks = np.array([1.0, 1 / _UNIT, 1 / _UNIT**2, 0.0])
    step = 1 if loops.any() else 2  # without loops, the entries of odd degree are 0
    has_powers, photons = False, 0
    for row in range(0, len(table), shape[last]):
        _list_terms(matrix, loops, index, strides, roots, offsets, factors, sizes)
        for level in range(photons % step if row else step, shape[last], step):
            at, groups = np.uint64(row + level), min(level, 2) + 1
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
                total, power, has_powers = scaled(total, 1 / _UNIT), power + 1, True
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
    """The terms of a row: how far back each reads, and its factor without the last axis' roots."""
    last = len(index)

    def add(group: int, offset: int, factor: complex) -> None:
        if factor != 0:
            offsets[group, sizes[group]], factors[group, sizes[group]] = offset + group, factor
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
    largest = 0
    for group in range(groups):
        for term in range(sizes[group]):
            largest = max(largest, powers[at - offsets[group, term]])
    return largest


@vectorised
def _normalise(table: Array, powers: Array, log_vacuum: float) -> None:
    """Multiply by the vacuum entry and by the units. Only what is truly tiny then underflows."""
    bits = math.floor(log_vacuum / math.log(2))
    mantissa = math.exp(log_vacuum - bits * math.log(2))
    power, first_half, second_half = -1, 0.0, 0.0
    for at in range(len(table)):
        if powers[at] != power:
            power = powers[at]
            exponent = max(bits + _UNIT_BITS * power, -2000)
            first_half = math.ldexp(mantissa, exponent // 2)
            second_half = math.ldexp(1.0, exponent - exponent // 2)
        table[at] = scaled(table[at], first_half)
        table[at] = scaled(table[at], second_half)
