"""The one way in which hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's cache is writable
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return decorate


compiled = _compiler()
"""Compile with strict IEEE arithmetic."""

inlined = _compiler(forceinline=True)
"""Compile strictly, into the caller: for small helpers whose call would cost more than they do."""

unallocating = _compiler(_nrt=False, forceinline=True)
"""Compile strictly, for code that creates no array. Numba then counts no references to arrays."""

vectorised = _compiler(fastmath={"contract", "reassoc", "nsz"})
"""Compile with freedom to reorder sums. NaN and infinity keep their meaning."""
