"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
        # It goes on uncached if no folder is writable, or if Numba's private cache has changed.
        with suppress(Exception):
            from .code_cache import CodeCache

            dispatcher._cache = CodeCache(function, options)  # noqa: SLF001
        return dispatcher

    return decorate


compiled = _compiler()
"""Compile with strict IEEE arithmetic."""

inlined = _compiler(forceinline=True)
"""Compile strictly, into the caller: for small helpers whose call would cost more than they do."""

unallocating = _compiler(_nrt=False, forceinline=True)
"""Compile strictly, for code that creates no array. Numba then counts no references to arrays."""

_REORDERING = {"contract", "reassoc", "nsz"}

vectorised = _compiler(fastmath=_REORDERING)
"""Compile with freedom to reorder sums. NaN and infinity keep their meaning."""

vectorised_in_place = _compiler(fastmath=_REORDERING, _nrt=False)
"""The same for code that creates no array. Numba then counts no references to its views."""


def instructions_for(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """For a function that writes machine instructions. `plain` does the same in Python.

    That one runs where Numba is switched off, by `NUMBA_DISABLE_JIT=1`.
    """
    return lambda writer: plain if numba.config.DISABLE_JIT else intrinsic(writer)


def interruptible(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a compiled function that returns several arrays, and that only Python calls.

    While Numba hands such a result over, it turns a Ctrl-C into a `SystemError`.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        try:
            return function(*args)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise cause or error from None

    return call


# Two conversions that only serve the compiler. Neither changes a value.

unsigned = np.uint64
"""For indices. Numba checks a signed one for being negative, which stops a loop from vectorising.

Keep both sides of a sum unsigned, as in `i + unsigned(1)`: a mixed sum is signed again.
"""

variable = np.int64
"""For a whole number that is passed to another compiled function, as in `helper(variable(0))`.

Numba would compile that function anew for each literal, which makes the first call slow.
"""
