"""The sidebar, the front page, the gallery's thumbnails and the notebooks' download links."""

import base64
import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from docutils import nodes
from reference import DOCS, GENERATED, NAMES
from sphinx.addnodes import download_reference
from sphinx.application import Sphinx

NOTEBOOKS = sorted(DOCS.parent.glob("demos/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
CONTENTS = {
    "Start": "install concepts gallery",
    "Tasks": "training solvers circuits programs postselection detectors bright "
    "learning calibration backends",
    "Reference": "device gradients limits files api formulas performance migration "
    "../CHANGELOG architecture",
}


def write_thumbnails() -> None:
    """Each is the first picture of its notebook."""
    for path in NOTEBOOKS:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        data = [output.get("data", {}) for cell in cells for output in cell.get("outputs", [])]
        picture = next(each["image/png"] for each in data if "image/png" in each)
        (GENERATED / f"{path.stem}.png").write_bytes(base64.b64decode(picture))


def toctree(pages: Iterable[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, *pages, "```", ""])


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "README":
        for caption, names in CONTENTS.items():
            source[0] += toctree([f"docs/{name}" for name in names.split()], caption)
    elif page == "docs/api":
        source[0] += toctree(f"generated/{name}" for name in NAMES)
    elif page == "docs/gallery":
        card = r"- [![](generated/\2.png)](../demos/\2.ipynb) \1"
        source[0] = re.sub(r"- (\[.*?\]\(../demos/(\w+)\.ipynb\))", card, source[0])
        source[0] += toctree(f"../demos/{path.stem}" for path in NOTEBOOKS)


def add_download(app: Sphinx, doctree: nodes.document) -> None:
    page = app.env.docname
    if page.startswith("demos/"):
        text = nodes.inline("", "Download this notebook")
        link = download_reference("", "", text, reftarget=f"/{page}.ipynb", refdoc=page)
        next(doctree.findall(nodes.section)).insert(1, nodes.paragraph("", "", link))


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.setup_extension("reference")
    write_thumbnails()
    app.connect("source-read", add_contents)
    app.connect("doctree-read", add_download, priority=400)  # before Sphinx collects downloads
    app.connect("build-finished", add_index)
