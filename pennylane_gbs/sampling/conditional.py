"""The chain rule's conditionals, the quick way.

Given the counts `n` so far and the later heterodyne outcomes, mode k is in the pure state
`P(z) · exp(B_kk z²/2 + y_k z)`, where `P(z)` is the coefficient of `x^n` in
`exp(x·Bx/2 + (y + B_k z)·x)`. The Taylor coefficients of `exp(x·Bx/2)` depend on no outcome and
are real if `B` is. So one table of them grows with the shot, and each mode only contracts it.

The contraction can cancel in bright shots. That is caught at no cost: `P` at the discarded
heterodyne outcome must equal the amplitude that the previous mode chose.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.arrival import arrive
from ..numerics.compiled import vectorised
from ..numerics.hafnians.taylor_table import MOST_PHOTONS, extend
from ..types import Array

TOLERANCE = 1e-8
"""The largest relative error in an amplitude, before the shot goes to `recurrence`."""

TABLE_ENTRIES = 2**18
"""Beyond this many sub-patterns, `sieve` is quicker."""

_PADDING = 72  # so that the rows do not compete for the same lines of the cache
_MOST_LEVELS = 4096
_ROOTS = np.sqrt(np.arange(_MOST_LEVELS + 1))
_INVERSES = 1 / np.maximum(np.arange(_MOST_LEVELS + 1), 1)
_ROUNDING = (1e-14 / TOLERANCE) ** 2


@vectorised
def _contract_single(
    target: Array, source: Array, size: int, degree: int, y: complex, coupling: complex
) -> None:
    """`_contract_axis` for one photon, in one pass."""
    rest, whole = np.uint64(size // 2), np.uint64(size)
    a, b, c, d = y.real, y.imag, coupling.real, coupling.imag
    for i in range(rest):
        u, v = source[0, i], source[1, i]
        target[0, i] = source[0, rest + i] + a * u - b * v
        target[1, i] = source[1, rest + i] + a * v + b * u
    for power in range(np.uint64(1), np.uint64(degree + 1)):
        to, at = power * rest, power * whole
        for i in range(rest):
            u, v = source[0, at + i], source[1, at + i]
            w, x = source[0, at - whole + i], source[1, at - whole + i]
            target[0, to + i] = source[0, at + rest + i] + a * u - b * v + c * w - d * x
            target[1, to + i] = source[1, at + rest + i] + a * v + b * u + c * x + d * w
    to, at = np.uint64(degree + 1) * rest, np.uint64(degree) * whole
    for i in range(rest):
        w, x = source[0, at + i], source[1, at + i]
        target[0, to + i], target[1, to + i] = c * w - d * x, c * x + d * w


@vectorised
def _contract_axis(
    target: Array, source: Array, size: int, degree: int, count: int, y: complex, coupling: complex
) -> None:
    """Sum the slowest axis against `(y + coupling·z)^j / j!`, j = count … 0.

    Both arrays hold polynomials in z, as one block of entries per power. Their two rows are the
    real and the imaginary parts, which vectorise far better apart.
    """
    rest = np.uint64(size // (count + 1))
    for i in range(np.uint64(degree + count + 1) * rest):
        target[0, i] = target[1, i] = 0
    shifted = 1 + 0j  # coupling^raised / raised!
    for raised in range(count + 1):
        factor = shifted
        for level in range(count - raised, -1, -1):
            a, b = factor.real, factor.imag
            for power in range(degree + 1):
                to = np.uint64(power + raised) * rest
                at = np.uint64(power * size) + np.uint64(level) * rest
                for i in range(rest):
                    u, v = source[0, at + i], source[1, at + i]
                    target[0, to + i] += a * u - b * v
                    target[1, to + i] += a * v + b * u
            factor *= y * _INVERSES[count - raised - level + 1]
        shifted *= coupling * _INVERSES[raised + 1]


@vectorised
def _contract(
    target: Array, source: Array, size: int, degree: int, count: int, y: complex, coupling: complex
) -> None:
    if count == 1:
        _contract_single(target, source, size, degree, y, coupling)
    else:
        _contract_axis(target, source, size, degree, count, y, coupling)


@vectorised
def _norm(polynomial: Array, degree: int, y: complex, squeeze: complex, work: Array) -> float:
    """`Σ_n |ψ_n|²`, as a Gaussian mean of `|polynomial|²` by Wick's theorem; 0 if that cancels."""
    spread = 1 / (1 - squeeze.real**2 - squeeze.imag**2)
    centre, pairing = (
        (y + squeeze * y.conjugate()).conjugate() * spread,
        squeeze.conjugate() * spread,
    )
    moments, scaled = work[0], work[1]  # the first over n!, the second times n!
    moments[0], moments[1], scaled[0], factorial = 1, centre, polynomial[0], 1.0
    for n in range(np.uint64(1), np.uint64(degree + 1)):
        after = n + np.uint64(1)
        moments[after] = (centre * moments[n] + pairing * moments[n - np.uint64(1)]) * _INVERSES[
            after
        ]
        factorial *= n
        scaled[n] = polynomial[n] * factorial
    total, bound, weight = 0.0, 0.0, 1.0
    for k in range(np.uint64(degree + 1)):
        coefficient, sizes = 0j, 0.0
        for n in range(np.uint64(degree + 1) - k):
            term = scaled[k + n] * moments[n]
            coefficient += term
            sizes += term.real**2 + term.imag**2
        total += weight * (coefficient.real**2 + coefficient.imag**2)
        bound += weight * sizes
        weight *= spread * _INVERSES[k + np.uint64(1)]
    return (
        total * math.sqrt(spread) * math.exp((y * centre).real)
        if bound * _ROUNDING < total
        else 0.0
    )


@vectorised
def choose(
    polynomial: Array, degree: int, y: complex, squeeze: complex, uniform: float, work: Array
) -> tuple[int, complex]:
    """Draw a count from `polynomial(z) · exp(squeeze·z²/2 + y·z)`, with its Taylor coefficient.

    The norm has a closed form, so no level past the one that is drawn is computed. The count is -1
    if rounding, or the range of doubles, stands in the way.
    """
    norm = _norm(polynomial, degree, y, squeeze, work)
    if not 1e-290 < norm < 1e290:
        return -1, 0j
    gaussian, left, bound, scale = work[0], uniform * norm, 0.0, 1.0
    gaussian[0], gaussian[1] = 1, y
    for level in range(_MOST_LEVELS):
        if level > 1:
            term = y * gaussian[level - 1] + squeeze * _ROOTS[level - 1] * gaussian[level - 2]
            gaussian[level] = term * (_ROOTS[level] * _INVERSES[level])
        amplitude, raising = 0j, 1.0
        for power in range(min(degree, level) + 1):
            term = polynomial[power] * raising * gaussian[level - power]
            amplitude += term
            bound += term.real**2 + term.imag**2
            raising *= _ROOTS[level - power]
        left -= amplitude.real**2 + amplitude.imag**2
        if left < 0:
            return level if bound * _ROUNDING < norm else -1, amplitude * scale
        scale *= _ROOTS[level + 1] * _INVERSES[level + 1]
    return -1, 0j


Arrivals = tuple[np.random.Generator, Array, Array]
"""Where first arrivals come from, and the tables for their points and their intensities."""


class Workspace(NamedTuple):
    """Buffers for the compiled loops, which compile sooner if they allocate nothing."""

    table: Array
    couplings: Array
    planes: tuple[Array, ...]
    polynomial: Array
    lit: Array
    counts: Array
    loops: Array
    levels: Array

    @classmethod
    def of(cls, pairs: Array, limit: float) -> "Workspace":
        size, modes = int(max(min(limit, TABLE_ENTRIES), 1)), len(pairs)
        planes = tuple(np.empty((2, size + _PADDING * (k + 1))) for k in range(3))
        lit, counts = np.empty((2, modes), np.int64)
        table, couplings = np.empty(size, pairs.dtype), np.empty(modes, pairs.dtype)
        levels = np.empty((2, _MOST_LEVELS), complex)
        return cls(
            table,
            couplings,
            planes,
            np.empty(MOST_PHOTONS + 1, complex),
            lit,
            counts,
            np.empty(modes, complex),
            levels,
        )


@vectorised
def agrees(polynomial: Array, degree: int, field: complex, previous: complex) -> bool:
    """Whether the polynomial, at the discarded outcome, gives the amplitude that was chosen."""
    value = 0j
    for power in range(degree, -1, -1):
        value = value * field + polynomial[power]
    error = (value - previous) * (1 / (abs(previous.real) + abs(previous.imag)))
    return error.real**2 + error.imag**2 <= TOLERANCE**2 / 2


@vectorised
def count(
    pairs: Array,
    fields: Array,
    drives: Array,
    uniforms: Array,
    result: Array,
    first: int,
    work: Workspace,
    arrivals: Arrivals | None,
) -> tuple[int, int, complex]:
    """Fill `result` from the shot `first` on, and return the first shot that was not finished.

    Also return its next mode and, if it outgrew the table, the last amplitude. If rounding got in
    the way, that is 0. With `arrivals`, the result holds clicks, and `drives` move with them.
    """
    shots, modes = result.shape
    table, couplings, (split, front, back), polynomial, lit, counts, loops, levels = work
    table[0], split[0, 0], split[1, 0] = 1, 1, 0
    for shot in range(first, shots):
        axes = photons = first - first  # not literals, for which helpers would compile twice
        size, previous = axes + 1, 1 + 0j
        for k in range(modes):
            front[0, 0], front[1, 0], rest, degree = 1, 0, size, first - first
            for axis in range(axes - 1, -1, -1):
                coupling = pairs[k, lit[axis]] + 0j
                loops[axis] -= coupling * fields[shot, k]
                if axis == axes - 1:
                    _contract(back, split, rest, degree, counts[axis], loops[axis], coupling)
                else:
                    _contract(back, front, rest, degree, counts[axis], loops[axis], coupling)
                front, back = back, front
                rest, degree = rest // (counts[axis] + 1), degree + counts[axis]
            for power in range(photons + 1):
                polynomial[power] = complex(front[0, power], front[1, power])
            if not agrees(polynomial, photons, fields[shot, k], previous):
                return shot, k, 0j

            squeeze = pairs[k, k] + 0j
            n, previous = choose(
                polynomial, photons, drives[shot, k], squeeze, uniforms[shot, k], levels
            )
            if n < 0:
                return shot, k, 0j
            if arrivals is not None and n > 0:
                rng, points, intensities = arrivals
                point, intensities[shot, k], previous = arrive(
                    rng, n, polynomial, photons, drives[shot, k], squeeze, levels
                )
                points[shot, k], n = point, 1
                for j in range(modes):
                    drives[shot, j] += pairs[k, j] * point
                for axis in range(axes):
                    loops[axis] += pairs[k, lit[axis]] * point
            result[shot, k] = n
            if n == 0 or k == modes - 1:
                continue
            if photons + n > MOST_PHOTONS:
                return shot, k + 1, 0j
            if size * (n + 1) > len(table):
                return shot, k + 1, previous
            lit[axes], counts[axes], loops[axes] = k, n, drives[shot, k]
            for axis in range(axes + 1):
                couplings[axis] = pairs[k, lit[axis]]
            extend(table, size, couplings, 0 * couplings[0], counts, axes)
            for i in range(np.uint64(size), np.uint64(size * (n + 1))):
                split[0, i], split[1, i] = table[i].real, table[i].imag
            axes, photons, size = axes + 1, photons + n, size * (n + 1)
    return shots, 0, 0j
