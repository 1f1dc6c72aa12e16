"""Import Strawberry Fields beside today's SciPy and setuptools, and The Walrus with it.

Strawberry Fields 0.23 is archived, and asks at import for two names that are gone:
`scipy.integrate.simps` and `pkg_resources.resource_filename`. Both are lent to it for the length
of the import and then taken back.
"""

import importlib
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_lock = threading.Lock()


def _resource_filename(package: str, name: str) -> str:
    return str(Path(str(sys.modules[package].__file__)).parent / name)


def strawberryfields() -> ModuleType:
    """The `strawberryfields` module, with `apps` loaded."""
    with _lock:
        if "strawberryfields.apps" not in sys.modules:
            with needing_numba_cache():
                _import_with_shims()
    return sys.modules["strawberryfields"]


@contextmanager
def needing_numba_cache() -> Iterator[None]:
    """Around an import of Strawberry Fields or The Walrus, which fails if Numba cannot cache."""
    try:
        yield
    except RuntimeError as error:
        if "cannot cache function" not in str(error):
            raise
        raise RuntimeError(
            "This needs Strawberry Fields or The Walrus, which cannot be imported: Numba finds no "
            "writable folder for their compiled code. Set the environment variable "
            "NUMBA_CACHE_DIR to a folder that you can write to, and start Python again."
        ) from error


def _import_with_shims() -> None:
    import scipy.integrate

    resources = ModuleType("pkg_resources")
    vars(resources)["resource_filename"] = _resource_filename
    shims = [
        (vars(scipy.integrate), "simps", scipy.integrate.simpson),
        (sys.modules, "pkg_resources", resources),
    ]
    lent = [(table, name, shim) for table, name, shim in shims if name not in table]
    hooks = sys.excepthook, warnings.formatwarning  # it replaces both for the whole process
    try:
        for table, name, shim in lent:
            table[name] = shim
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # deprecations and stray escapes in archived code
            importlib.import_module("strawberryfields.apps")
    finally:
        sys.excepthook, warnings.formatwarning = hooks
        for table, name, _ in lent:
            table.pop(name, None)
