"""The site: the README, the manual, a page for each name in api.md, and the notebooks.

The Markdown holds nothing that only Sphinx can read. What the site needs is added here.
"""

import base64
import dataclasses
import inspect
import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import pennylane_gbs

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
NOTEBOOKS = sorted(DOCS.parent.glob("demos/*.ipynb"))
CONTENTS = {
    "Start": "concepts gallery",
    "Tasks": "training solvers circuits programs postselection bright learning "
    "calibration backends",
    "Reference": "device gradients limits files api formulas performance migration architecture",
}
MEMBERS = {
    "GaussianState": "from_matrix, from_covariance, from_program, weighted, lossy, modes, matrix, "
    "mean_photons, covariance, mean, to_program, to_blackbird",
    "Statistics": "from_samples",
    "Backend": "sample",
    "Remote": "job_ids, device, run",
    "LocalCloud": "connection, jobs, inject, heal",
}
NAME = re.compile(r"`(gbs|pennylane_gbs)\.([\w.]+)`")

project, release = "pennylane-gbs", pennylane_gbs.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/generated/*.rst", "demos/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar, napoleon_attr_annotations, add_module_names = True, False, False
copybutton_exclude = ".gp, .go"
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["style"], ["site.css"]
html_math_renderer = "mathml"


def write_reference() -> None:
    """A function's page also describes its result."""
    for _, name in NAME.findall((DOCS / "api.md").read_text(encoding="utf-8")):
        thing, short = resolve_name(f"pennylane_gbs.{name}"), name.rpartition(".")[2]
        kind = "class" if inspect.isclass(thing) else "function"
        text = f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: pennylane_gbs.{name}"
        text += "()\n" if short == "GaussianState" else "\n"
        if short in MEMBERS:
            text += f"   :members: {MEMBERS[short]}\n"
        result = getattr(thing, "__annotations__", {}).get("return")
        for part in result.__mro__ if dataclasses.is_dataclass(result) else ():
            if dataclasses.is_dataclass(part):
                own = [
                    key
                    for key, x in vars(part).items()
                    if key[0] != "_" and callable(getattr(x, "fget", x))
                ]
                text += f"\n.. autoclass:: {part.__module__}.{part.__name__}()\n   :no-index:\n"
                text += f"   :members: {', '.join(own)}\n" if own else ""
        (GENERATED / f"{name}.rst").write_text(text, encoding="utf-8")


def write_thumbnails() -> None:
    for path in NOTEBOOKS:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        data = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = next(each["image/png"] for each in data if "image/png" in each)
        (GENERATED / f"{path.stem}.png").write_bytes(base64.b64decode(picture))


def toctree(pages: Iterable[str], caption: str = "") -> str:
    return (
        "\n```{toctree}\n:hidden:\n"
        + f":caption: {caption}\n" * bool(caption)
        + "\n".join(pages)
        + "\n```\n"
    )


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        for caption, names in CONTENTS.items():
            source[0] += toctree([f"docs/{name}" for name in names.split()], caption)
    elif page == "docs/api":
        pages = [f"generated/{name}" for _, name in NAME.findall(source[0])]
        source[0] = NAME.sub(r"[\g<0>](generated/\2.rst)", source[0]) + toctree(pages)
    elif page == "docs/gallery":
        card = r"- [![](generated/\2.png)](../demos/\2.ipynb) \1"
        source[0] = re.sub(r"- (\[.*?\]\(../demos/(\w+)\.ipynb\))", card, source[0])
        source[0] += toctree(f"../demos/{path.stem}" for path in NOTEBOOKS)


def write_math(translator: Any, node: nodes.Element) -> None:
    """MathML needs no script from elsewhere, so the site also works offline."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    translator.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    write_reference()
    write_thumbnails()
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_index)
