"""The chain rule's conditionals, the quick way.

Given the counts `n` so far and the later heterodyne outcomes, mode k is in the pure state
`P(z) · exp(B_kk z²/2 + y_k z)`, where `P(z)` is the coefficient of `x^n` in
`exp(x·Bx/2 + (y + B_k z)·x)`. The Taylor coefficients of `exp(x·Bx/2)` depend on no outcome and
are real if `B` is. So one table of them grows with the shot, and each mode only contracts it.

The contraction can cancel in bright shots. That is caught at no cost: `P` at the discarded
heterodyne outcome must equal the amplitude that the previous mode chose.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import vectorised
from ..numerics.taylor_table import MOST_PHOTONS, extend
from ..types import Array

TAIL = 1e-17
"""A conditional is followed until the rest of it weighs less than this, and so rounds to zero."""

TOLERANCE = 1e-8
"""The largest relative error in an amplitude, before the shot goes to `recurrence`."""

TABLE_ENTRIES = 2**17
"""Beyond this many sub-patterns, `sieve` is quicker."""

_MOST_LEVELS = 4096
_ROOTS = np.sqrt(np.arange(_MOST_LEVELS))


@vectorised
def _contract_axis(
    target: Array, source: Array, size: int, degree: int, count: int, y: complex, slope: complex
) -> None:
    """Sum the slowest axis against `(y + slope·z)^j / j!`, j = count … 0, by Horner's rule.

    Both arrays hold polynomials in z, as one block of entries a power.
    """
    rest = size // (count + 1)
    for i in range((degree + count + 1) * rest):
        target[i] = 0
    for level in range(count + 1):
        if level > 0:
            a, b = y / (count + 1 - level), slope / (count + 1 - level)
            step = np.uint64(rest)
            for power in range(degree + level - 1, -1, -1):
                for i in range(np.uint64(power * rest), np.uint64((power + 1) * rest)):
                    target[i + step] += b * target[i]
                    target[i] *= a
        for power in range(degree + 1):
            to, at = np.uint64(power * rest), np.uint64(power * size + level * rest)
            for i in range(np.uint64(rest)):
                target[to + i] += source[at + i]


@vectorised
def choose(
    polynomial: Array, degree: int, y: complex, squeeze: complex, uniform: float, work: tuple
) -> tuple[int, complex]:
    """Draw a count from `polynomial(z) · exp(squeeze·z²/2 + y·z)`, with its Taylor coefficient.

    The count is -1 if rounding, or the length of the tail, stands in the way.
    """
    roots, gaussian, amplitudes, cumulative = work
    ratio, scale = abs(squeeze), 0.0
    for power in range(degree + 1):
        scale = max(scale, abs(polynomial[power].real) + abs(polynomial[power].imag))
    peak = degree + (y.real**2 + y.imag**2) / (1 + ratio) ** 2
    total = bound = 0.0
    level = faint = 0
    gaussian[0], gaussian[1] = 1, y
    while faint < 3:
        if level + 1 == _MOST_LEVELS or not (scale > 1e-250 and total < 1e290):
            return -1, 0j
        if level > 1:
            term = y * gaussian[level - 1] + squeeze * roots[level - 1] * gaussian[level - 2]
            gaussian[level] = term * (1 / roots[level])
        amplitude, sizes, raising = 0j, 0.0, 1 / scale
        for power in range(min(degree, level) + 1):
            term = polynomial[power] * raising * gaussian[level - power]
            amplitude += term
            sizes += term.real**2 + term.imag**2
            raising *= roots[level - power]
        total += amplitude.real**2 + amplitude.imag**2
        bound += sizes
        amplitudes[level], cumulative[level] = amplitude, total
        faint = faint + 1 if level > peak and sizes < TAIL * (1 - ratio) * total else 0
        level += 1
    if not bound * (1e-14 / TOLERANCE) ** 2 < total:
        return -1, 0j
    level = 0
    while cumulative[level] <= uniform * total:
        level += 1
        scale /= roots[level]
    return level, amplitudes[level] * scale


class Workspace(NamedTuple):
    """Buffers for the compiled loops, which compile sooner if they allocate nothing."""

    table: Array
    couplings: Array
    front: Array
    back: Array
    lit: Array
    counts: Array
    loops: Array
    levels: tuple[Array, Array, Array, Array]

    @classmethod
    def of(cls, pairs: Array, limit: float) -> "Workspace":
        size, modes = int(max(min(limit, TABLE_ENTRIES), 1)), len(pairs)
        front, back = np.empty((2, size), complex)
        lit, counts = np.empty((2, modes), np.int64)
        gaussian, amplitudes = np.empty((2, _MOST_LEVELS), complex)
        table, couplings = np.empty(size, pairs.dtype), np.empty(modes, pairs.dtype)
        levels = (_ROOTS, gaussian, amplitudes, np.empty(_MOST_LEVELS))
        return cls(table, couplings, front, back, lit, counts, np.empty(modes, complex), levels)


@vectorised
def agrees(polynomial: Array, degree: int, field: complex, previous: complex) -> bool:
    """Whether the polynomial, at the discarded outcome, gives the amplitude that was chosen."""
    value = 0j
    for power in range(degree, -1, -1):
        value = value * field + polynomial[power]
    return abs(value - previous) <= TOLERANCE * abs(previous)


@vectorised
def count(
    pairs: Array,
    fields: Array,
    drives: Array,
    uniforms: Array,
    result: Array,
    first: int,
    work: Workspace,
) -> tuple[int, int, complex]:
    """Fill `result` from the shot `first` on, and return the first shot that was not finished.

    If that shot outgrew the table, also return its next mode and the last amplitude. If rounding
    got in the way, the mode is 0.
    """
    shots, modes = result.shape
    table, couplings, front, back, lit, counts, loops, levels = work
    table[0] = 1
    for shot in range(first, shots):
        axes = photons = first - first  # not literals, for which helpers would compile twice
        size, previous = axes + 1, 1 + 0j
        for k in range(modes):
            front[0], rest, degree = 1, size, first - first
            for axis in range(axes - 1, -1, -1):
                slope = pairs[k, lit[axis]] + 0j
                loops[axis] -= slope * fields[shot, k]
                if axis == axes - 1:
                    for i in range(size):
                        front[i] = table[i]
                _contract_axis(back, front, rest, degree, counts[axis], loops[axis], slope)
                front, back = back, front
                rest, degree = rest // (counts[axis] + 1), degree + counts[axis]
            if not agrees(front, photons, fields[shot, k], previous):
                return shot, 0, 0j

            squeeze = pairs[k, k] + 0j
            n, previous = choose(
                front, photons, drives[shot, k], squeeze, uniforms[shot, k], levels
            )
            if n < 0:
                return shot, 0, 0j
            result[shot, k] = n
            if n == 0 or k == modes - 1:
                continue
            if photons + n > MOST_PHOTONS:
                return shot, 0, 0j
            if size * (n + 1) > len(table):
                return shot, k + 1, previous
            lit[axes], counts[axes], loops[axes] = k, n, drives[shot, k]
            for axis in range(axes + 1):
                couplings[axis] = pairs[k, lit[axis]]
            extend(table, size, couplings, 0 * couplings[0], counts, axes)
            axes, photons, size = axes + 1, photons + n, size * (n + 1)
    return shots, 0, 0j
