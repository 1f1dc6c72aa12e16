"""Write a page for each name in api.md, from its docstring."""

import dataclasses
import inspect
import re
import shutil
from pathlib import Path
from pkgutil import resolve_name

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer

DOCS = Path(__file__).parents[1]
GENERATED = DOCS / "generated"
LISTED = re.findall(r"`(?:gbs|pennylane_gbs)\.([\w.]+)`", (DOCS / "api.md").read_text("utf-8"))
IN_THE_MANUAL = {"limits": "docs/limits", "sf": "docs/programs"}
NAMES = [name for name in LISTED if name not in IN_THE_MANUAL]
MEMBERS = {
    "GaussianState": "from_matrix, from_covariance, from_program, weighted, lossy, modes, matrix, "
    "mean_photons, covariance, mean, to_program, to_blackbird",
    "Statistics": "from_samples",
    "Backend": "sample",
    "Remote": "job_ids, device, run",
    "LocalCloud": "connection, jobs, inject, heal",
}


def page_of(name: str) -> str:
    thing, short = resolve_name(f"pennylane_gbs.{name}"), name.rpartition(".")[2]
    kind = "class" if inspect.isclass(thing) else "function"
    text = f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: pennylane_gbs.{name}"
    text += "()\n" if short == "GaussianState" else "\n"
    if short in MEMBERS:
        text += f"   :members: {MEMBERS[short]}\n"
    result = getattr(thing, "__annotations__", {}).get("return")
    if isinstance(result, type) and dataclasses.is_dataclass(result):
        text += "\nThe result\n----------\n"
        text += "".join(map(section_of, filter(dataclasses.is_dataclass, result.__mro__)))
    return text


def section_of(result: type) -> str:
    """The fields, properties and methods that this class of results adds."""
    members = [
        name
        for name, member in vars(result).items()
        if name[0] != "_" and callable(getattr(member, "fget", member))
    ]
    text = f"\n.. autoclass:: {result.__module__}.{result.__name__}()\n   :no-index:\n"
    return text + (f"   :members: {', '.join(members)}\n" if members else "")


def find_source(app: Sphinx, module: str) -> tuple[str, dict] | None:
    """`score_grad` is an object that PennyLane makes of the function `_score_grad`."""
    if module != "pennylane_gbs.device.gradients.transform":
        return None
    source = ModuleAnalyzer.for_module(module)
    source.find_tags()
    return source.code, source.tags | {"score_grad": source.tags["_score_grad"]}


def setup(app: Sphinx) -> None:
    app.connect("viewcode-find-source", find_source)
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for name in NAMES:
        (GENERATED / f"{name}.rst").write_text(page_of(name), encoding="utf-8")
