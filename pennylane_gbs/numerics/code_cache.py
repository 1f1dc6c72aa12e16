"""The disk cache of compiled code, which cannot go stale and never stops a program.

Numba copies helpers and constants into their callers, but renews a cached function only when its
own file changes. Here the key of an entry covers everything that went into it.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


class CodeCache(FunctionCache):
    def __init__(self, function: Callable, options: dict[str, Any]) -> None:
        super().__init__(function)
        self._plain_key = super()._index_key  # without it, an entry could go stale
        self.options = _described(tuple(sorted(options.items())))

    def _index_key(self, sig: Any, codegen: Any) -> tuple:
        return *self._plain_key(sig, codegen), fingerprint(self._py_func), self.options

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # such as a full disk
            self._forget()

    def _forget(self) -> None:
        """Remove the index, which may point to a file that was not written."""
        with suppress(OSError, AttributeError):
            Path(self.cache_path, f"{self._impl.filename_base}.nbi").unlink()


def fingerprint(function: Callable) -> str:
    """A hash of all that a function reaches within its package, as it was imported."""
    package = function.__module__.partition(".")[0]
    parts, pending, seen = set(), [function], {function}
    while pending:
        caller = pending.pop()
        parts.add(f"{caller.__module__}.{caller.__name__} {caller.__defaults__}")
        parts.add(_described(caller.__code__))
        for name, value in _globals_of(caller, package):
            parts.add(f"{caller.__module__}.{name} {_described(value)}")
            helper = inspect.unwrap(value)
            is_ours = inspect.isfunction(helper) and helper.__module__.startswith(package)
            if is_ours and helper not in seen:
                pending.append(helper)
                seen.add(helper)
    return hashlib.sha256(repr(sorted(parts)).encode()).hexdigest()


def _described(value: Any) -> str:
    """Text that is the same in every process, and changes with whatever Numba takes from it."""
    if isinstance(value, CodeType):
        parts = value.co_qualname, value.co_code, value.co_names, value.co_consts
        return _described(parts)
    if isinstance(value, tuple):
        return f"({', '.join(map(_described, value))})"
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype} {value.tolist()}"
    if isinstance(value, int | float | complex | str | bytes | None):
        return repr(value)
    if isinstance(value, set | frozenset):
        return _described(tuple(sorted(value)))
    options = tuple(sorted(getattr(value, "targetoptions", {}).items()))
    return _described((getattr(value, "__name__", ""), getattr(value, "_fields", ()), options))


def _globals_of(function: Callable, package: str) -> Iterator[tuple[str, Any]]:
    """What the names in a function stand for, also those after a module's dot."""
    names = {name for code in _nested(function.__code__) for name in code.co_names}
    scopes = [function.__globals__]
    while scopes:
        scope = scopes.pop()
        for name in names & scope.keys():
            if not isinstance(scope[name], ModuleType):
                yield name, scope[name]
            elif scope[name].__name__.startswith(package):
                scopes.append(vars(scope[name]))


def _nested(code: CodeType) -> Iterator[CodeType]:
    """This code, and that of the functions which are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
