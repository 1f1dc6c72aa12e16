"""The recurrence of `table.py` in as many digits as it needs.

It runs on the Taylor coefficients `t_n = ψ_n / √n!`, for which no square root appears:

    |n| t_n = Σ_i b_i t_(n-i) + Σ_ij A_ij t_(n-i-j).

Only the coefficients are long, while `A` and `b` are doubles. So the time is linear in the digits,
and compiled code is many times quicker than MPFR's numbers as Python objects.

A long complex number is an `exponent` and two rows of signed digits, for the real and the imaginary
part. A row stands for `Σ_k digit_k · BASE^(exponent - k)`.
"""

import math
from typing import NamedTuple

import numpy as np

from ...types import Array
from ..compiled import inlined, vectorised
from .box import strides_of

_BITS = 27
_BASE = 2**_BITS
"""Digits are at most half of this in size, so that 64 bits hold the sum of 2000 products."""

_FACTOR_DIGITS = 3
"""Enough for a double, wherever its leading bit lies."""

_CARRIES = 2
"""Leading digits of a sum, which only its carries can fill."""

_NOTHING = -(2**30)
"""The exponent of zero."""


class _Terms(NamedTuple):
    """Each term lowers the axis `first`, and `second` unless that is -1."""

    first: Array
    second: Array
    digits: Array
    exponents: Array


def digits_for(bits: float) -> int:
    """The leading digits of a number and of a factor may each hold a single bit."""
    return math.ceil(bits / _BITS) + 2


def kept_entries(shape: Array) -> int:
    """How many long numbers are in memory at once. No term reads further back."""
    return min(2 * math.prod(shape[1:].tolist()) + 1, math.prod(shape.tolist()))


def in_digits(
    matrix: Array, loops: Array, log_vacuum: float, shape: Array, length: int, table: Array
) -> None:
    """Fill the flattened table, computed with this many digits and then rounded to doubles."""
    terms = _terms_of(matrix, loops)
    ring = np.zeros((kept_entries(shape), 2, length), np.int32)
    exponents = np.full(len(ring), _NOTHING, np.int64)
    ring[0, 0, 0], exponents[0] = 1, 0
    table[:] = 0
    table[0] = math.exp(log_vacuum)
    scales = _scales(shape.max(), log_vacuum)
    step = max(2**24 // (length * len(terms.first) + 1), 1)  # Python sees Ctrl-C between calls
    for start in range(1, len(table), step):
        _fill(terms, shape, ring, exponents, *scales, table, start, min(start + step, len(table)))


def _terms_of(matrix: Array, loops: Array) -> _Terms:
    rows, columns = np.triu_indices(len(loops))
    first = np.concatenate([np.arange(len(loops)), rows])
    second = np.concatenate([np.full(len(loops), -1), columns])
    factors = np.concatenate([loops, matrix[rows, columns] * np.where(rows == columns, 1, 2)])
    first, second, factors = (x[factors != 0] for x in (first, second, factors))
    exponents = np.frexp(np.abs(factors))[1].astype(np.int64) // _BITS
    rest = np.ldexp(np.column_stack([factors.real, factors.imag]), -_BITS * exponents[:, None])
    digits = np.zeros((len(factors), 2, _FACTOR_DIGITS), np.int64)
    for k in range(_FACTOR_DIGITS):
        digits[:, :, k] = np.rint(rest)
        rest = (rest - digits[:, :, k]) * _BASE
    return _Terms(first, second, digits, exponents)


def _scales(levels: int, log_vacuum: float) -> tuple[Array, Array]:
    """The mantissa and the power of 2 of each `√n!`, and in the last place of the vacuum entry."""
    mantissas, powers = np.ones(levels + 1), np.zeros(levels + 1, np.int64)
    for n in range(1, levels):
        mantissas[n], grown = math.frexp(mantissas[n - 1] * math.sqrt(n))
        powers[n] = powers[n - 1] + grown
    powers[-1] = math.floor(log_vacuum / math.log(2))
    mantissas[-1] = math.exp(log_vacuum - powers[-1] * math.log(2))
    return mantissas, powers


@vectorised
def _fill(
    terms: _Terms,
    shape: Array,
    ring: Array,
    exponents: Array,
    mantissas: Array,
    powers: Array,
    table: Array,
    start: int,
    stop: int,
) -> None:
    """The entries from `start` up to `stop`. Entry `at` is kept in `ring[at % len(ring)]`."""
    strides, length = strides_of(shape), ring.shape[2]
    index, sources = start // strides % shape, np.zeros(len(terms.first), np.int64)
    total = np.zeros((2, length + _CARRIES + 1), np.int64)
    for at in range(start, stop):
        place, top = at % len(ring), _NOTHING
        for term, (i, j) in enumerate(zip(terms.first, terms.second)):  # noqa: B905
            sources[term] = -1
            if index[i] > (i == j) and (j < 0 or index[j] > 0):
                source = place - strides[i] - (0 if j < 0 else strides[j])
                source += len(ring) * (source < 0)
                if exponents[source] != _NOTHING:
                    sources[term] = source
                    top = max(top, exponents[source] + terms.exponents[term])
        total[:] = 0
        for term, source in enumerate(sources):
            if source >= 0:
                shift = _CARRIES + top - exponents[source] - terms.exponents[term]
                _add_product(total, shift, terms.digits, term, ring, source)
        leading = _divide(total, index.sum())
        exponents[place] = _NOTHING
        if leading < total.shape[1]:
            exponents[place] = top + _CARRIES - leading
            for k in range(length):
                inside = leading + k < total.shape[1]
                ring[place, 0, k] = total[0, leading + k] if inside else 0
                ring[place, 1, k] = total[1, leading + k] if inside else 0
            mantissa, power = mantissas[-1], powers[-1] + _BITS * exponents[place]
            for level in index:
                mantissa, power = mantissa * mantissas[level], power + powers[level]
            real, imag = _rounded(ring, place, 0), _rounded(ring, place, 1)
            table[at] = complex(
                math.ldexp(real * mantissa, power), math.ldexp(imag * mantissa, power)
            )
        for axis in range(len(shape) - 1, -1, -1):  # the next entry
            index[axis] += 1
            if index[axis] < shape[axis]:
                break
            index[axis] = 0


@inlined
def _add_product(
    total: Array, shift: int, factors: Array, term: int, ring: Array, source: int
) -> None:
    """Add a factor times a long number, `shift` digits down. Carries wait for `_divide`."""
    a0, a1, a2 = factors[term, 0, 0], factors[term, 0, 1], factors[term, 0, 2]
    b0, b1, b2 = factors[term, 1, 0], factors[term, 1, 1], factors[term, 1, 2]
    x1 = x2 = y1 = y2 = 0  # the number's last two digits, in its real and its imaginary part
    for k in range(np.uint64(max(min(ring.shape[2], total.shape[1] - shift), 0))):
        x0, y0, at = ring[source, 0, k], ring[source, 1, k], np.uint64(shift) + k
        total[0, at] += a0 * x0 + a1 * x1 + a2 * x2 - b0 * y0 - b1 * y1 - b2 * y2
        total[1, at] += a0 * y0 + a1 * y1 + a2 * y2 + b0 * x0 + b1 * x1 + b2 * x2
        x1, x2, y1, y2 = x0, x1, y0, y1


@inlined
def _divide(total: Array, divisor: int) -> int:
    """Carry, divide by a small integer, and return the place of the first digit that is not 0."""
    length, inverse = total.shape[1], 1 / divisor
    for part in range(2):
        for k in range(length - 1, 0, -1):
            carry = (total[part, k] + _BASE // 2) >> _BITS
            total[part, k] -= carry << _BITS
            total[part, k - 1] += carry
    real = imag = 0  # the remainders
    for k in range(length):
        real, imag = real * _BASE + total[0, k], imag * _BASE + total[1, k]
        total[0, k], total[1, k] = np.rint(real * inverse), np.rint(imag * inverse)
        real, imag = real - total[0, k] * divisor, imag - total[1, k] * divisor
    leading = 0
    while leading < length and total[0, leading] == 0 and total[1, leading] == 0:
        leading += 1
    return leading


@inlined
def _rounded(ring: Array, place: int, part: int) -> float:
    """The leading digits of a row, as a double."""
    value = 0.0
    for k in range(_FACTOR_DIGITS, -1, -1):
        value = ring[place, part, k] + value / _BASE
    return value
