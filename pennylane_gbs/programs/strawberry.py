"""Import Strawberry Fields beside today's SciPy and setuptools.

Strawberry Fields 0.23 is archived, and asks at import for two names that are gone:
`scipy.integrate.simps` and `pkg_resources.resource_filename`. Both are lent to it for the length
of the import and then taken back.
"""

import importlib
import sys
import threading
import warnings
from pathlib import Path
from types import ModuleType

_lock = threading.Lock()


def _resource_filename(package: str, name: str) -> str:
    return str(Path(str(sys.modules[package].__file__)).parent / name)


def strawberryfields() -> ModuleType:
    """The `strawberryfields` module, with `apps` loaded."""
    with _lock:
        if "strawberryfields.apps" not in sys.modules:
            _import_with_shims()
    return sys.modules["strawberryfields"]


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
