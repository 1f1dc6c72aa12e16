"""Run an autograd function, and all its derivatives, in as many bits as it needs."""

import autograd.numpy as anp
import gmpy2
import numpy as np
from autograd.extend import defvjp, defvjp_argnum, primitive

from ...autodiff.tracing import Function, pullback
from ...types import Array, Tensor

_to_mpfr = np.frompyfunc(gmpy2.mpfr, 1, 1)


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
    """`function(*args)` in MPFR numbers of this many bits, rounded to doubles at the end."""
    with gmpy2.context(precision=bits):
        return np.asarray(function(*(_to_mpfr(x) for x in args)), dtype=float)


def _precisely_vjp(argnum: int, ans: Array, args: tuple, kwargs: dict) -> Function:
    function, bits, *values = args

    def vjp(cotangent: Tensor) -> Tensor:
        joined = precisely(pullback(function, [argnum - 2]), bits, *values, cotangent)
        return anp.reshape(joined, anp.shape(args[argnum]))

    return vjp


defvjp_argnum(precisely, _precisely_vjp)
