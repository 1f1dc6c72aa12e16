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

from ...numerics.compiled import inlined, unsigned, vectorised
from ...types import Array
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

_PRODUCTS_A_CALL = 2**24
"""Terms times digits in one compiled call. Python sees a Ctrl-C only between calls."""


class _Terms(NamedTuple):
    """The terms of the recurrence whose factor, `b_i`, `A_ii` or `2 A_ij`, is not 0.

    Attributes:
        first: The axis `i` that each term lowers, shape (terms,).
        second: The axis `j ≥ i` that it lowers too, or -1 for a term of `b`.
        digits: The factors as long numbers, shape (terms, 2, _FACTOR_DIGITS).
        exponents: Their exponents, shape (terms,).
    """

    first: Array
    second: Array
    digits: Array
    exponents: Array


def digits_for(bits: float) -> int:
    """The digits that give this precision.

    Two are spare, since the leading digits of a number and of a factor may each hold a single bit.
    """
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
    ring[0, 0, 0], exponents[0] = 1, 0  # t_0 = 1
    table[:] = 0
    table[0] = math.exp(log_vacuum)
    scales = _scales(shape.max(), log_vacuum)
    step = max(_PRODUCTS_A_CALL // (length * len(terms.first) + 1), 1)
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
    """Each `√n!` and then the vacuum entry, as mantissas and powers of 2."""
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
    """Run the recurrence for the entries from `start` up to `stop`.

    Args:
        shape: The number of levels on each axis, shape (axes,).
        ring: The digits of the latest `t_n`, shape (kept entries, 2, digits). Entry `at` of the
            table is kept in `ring[at % len(ring)]`.
        exponents: Their exponents, shape (kept entries,).
        mantissas, powers: From `_scales`. They turn `t_n` into `ψ_n`.
        table: The flattened table, which receives each `ψ_n` as a double.
    """
    strides, length = strides_of(shape), ring.shape[2]
    index = start // strides % shape  # the photon numbers n
    sources = np.zeros(len(terms.first), np.int64)
    total = np.zeros((2, length + _CARRIES + 1), np.int64)
    for at in range(start, stop):
        # Find the place in the ring that each term reads, or -1, and the terms' largest exponent.
        place = at % len(ring)
        top = _NOTHING
        for term, (i, j) in enumerate(zip(terms.first, terms.second)):  # noqa: B905
            sources[term] = -1
            lowered_by = 2 if i == j else 1
            if index[i] >= lowered_by and (j < 0 or index[j] > 0):
                source = place - strides[i] - (0 if j < 0 else strides[j])
                if source < 0:
                    source += len(ring)
                if exponents[source] != _NOTHING:
                    sources[term] = source
                    top = max(top, exponents[source] + terms.exponents[term])

        # Add up the terms, aligned at that exponent, and divide by |n|.
        total[:] = 0
        for term, source in enumerate(sources):
            if source >= 0:
                shift = _CARRIES + top - exponents[source] - terms.exponents[term]
                _add_product(total, shift, terms.digits, term, ring, source)
        leading = _divide(total, index.sum())

        # Keep t_n without its leading zeros, and round ψ_n = exp(c) √n! t_n into the table.
        exponents[place] = _NOTHING
        if leading < total.shape[1]:
            exponents[place] = top + _CARRIES - leading
            for k in range(length):
                inside = leading + k < total.shape[1]
                ring[place, 0, k] = total[0, leading + k] if inside else 0
                ring[place, 1, k] = total[1, leading + k] if inside else 0
            mantissa = mantissas[-1]
            power = powers[-1] + _BITS * exponents[place]
            for level in index:
                mantissa *= mantissas[level]
                power += powers[level]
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
    """Add `factors[term] · ring[source]` to `total`, `shift` digits down, without carrying.

    The product is `(a + ib)(x + iy)`, and each product of two rows is a convolution of digits.

    Args:
        total: The digits of the sum, shape (2, digits of a sum).
        factors: `_Terms.digits`.
        ring: As in `_fill`.
    """
    a0, a1, a2 = factors[term, 0, 0], factors[term, 0, 1], factors[term, 0, 2]
    b0, b1, b2 = factors[term, 1, 0], factors[term, 1, 1], factors[term, 1, 2]
    x1 = x2 = y1 = y2 = 0  # the digits k - 1 and k - 2
    overlap = max(min(ring.shape[2], total.shape[1] - shift), 0)
    for k in range(unsigned(overlap)):
        x0, y0 = ring[source, 0, k], ring[source, 1, k]
        at = unsigned(shift) + k
        total[0, at] += a0 * x0 + a1 * x1 + a2 * x2 - b0 * y0 - b1 * y1 - b2 * y2
        total[1, at] += a0 * y0 + a1 * y1 + a2 * y2 + b0 * x0 + b1 * x1 + b2 * x2
        x1, x2, y1, y2 = x0, x1, y0, y1


@inlined
def _divide(total: Array, divisor: int) -> int:
    """Carry the digits of `total`, shape (2, digits), and divide it by a small integer in place.

    Returns the place of the first digit that is not 0, or the number of digits if all are.
    """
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
    """`Σ_k digit_k · BASE^(-k)` over the leading digits of `ring[place, part]`, as a double."""
    value = 0.0
    for k in range(_FACTOR_DIGITS, -1, -1):
        value = ring[place, part, k] + value / _BASE
    return value
