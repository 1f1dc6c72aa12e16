"""Arithmetic on pairs of doubles, good to about 31 digits (Dekker, 1971).

A number is stored in a complex128, whose real part is the leading double and whose imaginary part
is the correction. The pair is only a container: never multiply two of them with `*`.
"""

import math
from typing import Any

import gmpy2
from numba import types

from ...numerics.compiled import compiled, inlined, instructions_for

_REDUCED_BITS, _TAYLOR_TERMS = 8, 11
"""Below `2^-8`, eleven terms of the exponential series give all the digits of a pair."""


@instructions_for(lambda a, b, c: float(gmpy2.ieee(64).fma(a, b, c)))
def _fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """`a · b + c` with a single rounding. So `_fma(a, b, -a * b)` is the error of `a * b`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fma(*args)

    return types.float64(types.float64, types.float64, types.float64), generate


@inlined
def _pair(high: float, low: float) -> complex:
    """`high + low` as its rounded value and the remainder, for `|high| ≥ |low|`."""
    total = high + low
    return complex(total, low - (total - high))


@inlined
def add(a: complex, b: complex) -> complex:
    """`a + b`. The error of the leading sum is found exactly, by Knuth's two-sum."""
    total = a.real + b.real
    taken = total - a.real  # the part of b that went into the total
    error = (a.real - (total - taken)) + (b.real - taken)
    return _pair(total, error + (a.imag + b.imag))


@inlined
def multiply(a: complex, b: complex) -> complex:
    """`a · b`, without the product of the two corrections."""
    product = a.real * b.real
    error = _fma(a.real, b.real, -product)
    return _pair(product, _fma(a.real, b.imag, _fma(a.imag, b.real, error)))


@inlined
def reciprocal(a: complex) -> complex:
    """`1 / a`, by one Newton step from the double `y`: `y + y (1 - a y)`."""
    guess = 1 / a.real
    return _pair(guess, guess * (_fma(-a.real, guess, 1.0) - a.imag * guess))


@inlined
def sqrt(a: complex) -> complex:
    """`√a`, by one Newton step from the double `y`: `y + (a - y²) / 2y`."""
    guess = math.sqrt(a.real)
    return _pair(guess, (_fma(-guess, guess, a.real) + a.imag) / (2 * guess))


@compiled
def exp(a: complex) -> complex:
    """`exp(a)`: a Taylor series for `e = exp(a / 2^k) - 1`, then k doublings `e → e (e + 2)`."""
    halvings = max(0, math.frexp(a.real)[1] + _REDUCED_BITS)
    small = multiply(a, complex(math.ldexp(1.0, -halvings)))
    excess = 0j
    for order in range(_TAYLOR_TERMS, 0, -1):
        excess = multiply(multiply(small, reciprocal(complex(order))), add(excess, 1 + 0j))
    for _ in range(halvings):
        excess = multiply(excess, add(excess, 2 + 0j))
    return add(excess, 1 + 0j)
