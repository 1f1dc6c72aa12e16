"""Run an autograd function, and all its derivatives, in as many bits as it needs."""

import math
from collections.abc import Sequence

import autograd.numpy as anp
import gmpy2
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive

from ..autodiff.frameworks import is_complex
from ..autodiff.tracing import Function, pullback, unjoin
from ..errors import LimitError, warn
from ..types import Array, Tensor

DOUBLE_BITS = 53

_SPARE_BITS = 20
"""A margin, since the bits that a computation loses are only estimated."""

_BEYOND_ANY_LIMIT = 2**20
"""A number of bits that no caller accepts."""

PROMISED = 1e-10
"""The error that an exact result may have."""

_USELESS = 1e-3
"""From this relative error on, a result is refused."""


def bits_for(error: float) -> int:
    """The precision in which a computation is good to a double's last bit.

    `error` is its relative error in doubles. If that is not finite, no precision within the limits
    is enough.
    """
    if not math.isfinite(error):
        return _BEYOND_ANY_LIMIT
    lost = DOUBLE_BITS + math.log2(max(error, 2**-DOUBLE_BITS))
    return DOUBLE_BITS + math.ceil(lost) + _SPARE_BITS


def warn_or_refuse(error: float, cause: str, remedy: str, promised: float = PROMISED) -> None:
    """Tell of a relative error that more digits cannot mend, if it is above the promised one."""
    if not error < _USELESS:
        raise LimitError(f"{cause}, and rounding would spoil the result. {remedy}")
    if error > promised:
        warn(f"{cause}, so the result is only good to about {error:.0e}. {remedy}")


@primitive
def exp(x: Array) -> Array:
    """The exponential, of doubles or of multiple-precision numbers."""
    return np.frompyfunc(gmpy2.exp, 1, 1)(x) if x.dtype == object else np.exp(x)


@primitive
def log(x: Array) -> Array:
    """The logarithm, of doubles or of multiple-precision numbers."""
    return np.frompyfunc(gmpy2.log, 1, 1)(x) if x.dtype == object else np.log(x)


@primitive
def rsqrt(x: Array) -> Array:
    """One over the square root, of doubles or of multiple-precision numbers."""
    return np.frompyfunc(gmpy2.rec_sqrt, 1, 1)(x) if x.dtype == object else x**-0.5


defvjp(rsqrt, lambda ans, x: lambda g: g * ans / (-2 * x))
defvjp(exp, lambda ans, x: lambda g: g * ans)
defvjp(log, lambda ans, x: lambda g: g / x)


@primitive
def precisely(function: Function, bits: int, *args: Array) -> Array:
    """`function(*args)` in MPFR numbers of this many bits, rounded to doubles at the end.

    Complex numbers may appear, if the function is holomorphic in them.
    """
    with gmpy2.context(precision=bits), np.errstate(over="ignore"):  # converting can set that flag
        kinds = (gmpy2.mpc if is_complex(x) else gmpy2.mpfr for x in args)
        pairs = zip(kinds, args, strict=True)
        result = np.asarray(function(*(np.frompyfunc(kind, 1, 1)(x) for kind, x in pairs)))
    has_complex = any(isinstance(x, gmpy2.mpc | complex) for x in result.flat)
    return result.astype(complex if has_complex else float)


def _precisely_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Function:
    function, bits, *values = args
    live = [argnum - 2 for argnum in argnums]  # the places of the traced ones among `values`

    def vjp(cotangent: Tensor) -> list[Tensor]:
        joined = precisely(pullback(function, live), bits, *values, cotangent)
        parts = zip(unjoin(joined, [anp.shape(values[k]) for k in live]), live, strict=True)
        return [part + 0j if is_complex(values[k]) else anp.real(part) for part, k in parts]

    return vjp


defvjp_argnums(precisely, _precisely_vjp)
