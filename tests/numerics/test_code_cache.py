"""Cached compiled code follows every edit, and a broken cache costs only time."""

import errno
import importlib
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from pennylane_gbs.numerics.code_cache import fingerprint
from pennylane_gbs.sampling import click_table

HEAD = "from pennylane_gbs.numerics.compiled import compiled\n"
FILES = {
    "__init__": "",
    "constants": "OFFSET = 100",
    "inner": f"{HEAD}@compiled\ndef twice(x):\n    return 2 * x",
    "middle": f"{HEAD}from . import inner\n@compiled\ndef via(x):\n    return inner.twice(x)",
    "outer": f"{HEAD}from .constants import OFFSET\nfrom .middle import via\n"
    "@compiled\ndef result(x):\n    return via(x) + OFFSET",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "edited").mkdir()
    for name, text in FILES.items():
        (tmp_path / "edited" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return tmp_path / "edited"


def run():
    """The result of a fresh import, and whether it came from the cache."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "edited"]:
        del sys.modules[name]
    function = importlib.import_module("edited.outer").result
    return function(1), bool(function.stats.cache_hits)


def edit(folder, name, old, new):
    (folder / f"{name}.py").write_text(FILES[name].replace(old, new))


def test_an_edit_in_another_file_reaches_the_caller(folder):
    assert [run(), run()] == [(102, False), (102, True)]
    edit(folder, "inner", "2 * x", "30 * x")
    assert run() == (130, False)
    edit(folder, "constants", "100", "5000")
    assert [run(), run()] == [(5030, False), (5030, True)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("content", [b"", b"damaged"])
def test_a_damaged_file_is_replaced(folder, pattern, content):
    run()
    for path in folder.rglob(pattern):
        path.write_bytes(content)
    assert [run(), run()] == [(102, False), (102, True)]


def test_a_full_disk_leaves_no_entry_that_points_to_old_code(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run()
    edit(folder, "outer", "+ OFFSET", "-  OFFSET")
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [run(), run()] == [(-98, False), (-98, False)]


def test_every_compiled_function_has_a_fingerprint_that_another_process_shares():
    script = (
        "import gc, numba, pennylane_gbs\n"
        "from pennylane_gbs.numerics.code_cache import fingerprint\n"
        "kind = numba.core.dispatcher.Dispatcher\n"
        "found = [x.py_func for x in gc.get_objects() if issubclass(type(x), kind)]\n"
        "print(*sorted(fingerprint(x) for x in found if 'pennylane_gbs' in x.__module__))"
    )
    theirs = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert len(set(theirs)) > 50 and fingerprint(click_table._table.py_func) in theirs  # noqa: SLF001


@pytest.mark.parametrize("name", ["FunctionCache", "Cache._index_key"])
def test_a_change_in_numbas_cache_costs_only_the_cache(name, folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "pennylane_gbs.numerics.code_cache")
    monkeypatch.delattr(f"numba.core.caching.{name}")
    assert [run(), run()] == [(102, False)] * 2
