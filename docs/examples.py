"""Run the examples of the manual, and write what they print and draw into their pages.

`make examples` does that for all pages and notebooks, and the tests check that the pages are up to
date. The examples of a page share their variables. What an example prints stands in a `text` block
after it. If a picture follows, that is the figure which the example drew.
"""

import io
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import nbformat
import numpy as np
from jupyter_client import KernelManager
from matplotlib.figure import Figure
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "demos").glob("*.ipynb"))
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?=\n!\[[^\]]*\]\((?P<picture>images/[^)]+)\))?",
    re.MULTILINE | re.DOTALL,
)


class Outcome(NamedTuple):
    example: re.Match
    printed: str
    figure: Figure | None


def run(page: Path, variables: dict[str, Any]) -> Iterator[Outcome]:
    """Run each example of a page in turn, in a temporary folder."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for example in EXAMPLE.finditer(text):
            lines_before = "\n" * text.count("\n", 0, example.start("code"))
            code = compile(lines_before + example["code"], page, "exec")
            with redirect_stdout(io.StringIO()) as output:
                exec(code, variables)
            yield Outcome(example, output.getvalue(), plt.gcf() if plt.get_fignums() else None)
            plt.close("all")


@contextmanager
def new_kernel() -> Iterator[KernelManager]:
    """A Jupyter kernel that runs in a temporary folder."""
    kernel = KernelManager(client_class="jupyter_client.AsyncKernelClient")
    with tempfile.TemporaryDirectory() as folder:
        kernel.start_kernel(cwd=folder)
        try:
            yield kernel
        finally:
            kernel.shutdown_kernel(now=True)


def run_notebook(path: Path, kernel: KernelManager) -> nbformat.NotebookNode:
    """The notebook with new outputs. It sees no variable of those that the kernel ran before."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(
        notebook, kernel, timeout=300, record_timing=False, coalesce_streams=True
    )
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    del notebook.cells[0]
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(code, 1):
        for numbered in (cell, *cell.outputs):
            if "execution_count" in numbered:
                numbered.execution_count = number
    return notebook


def summary(figure: Figure) -> str:
    """The labels and the data of a figure in brief, which do not depend on fonts or on styles."""
    parts = []
    for ax in figure.axes:
        arrays = [line.get_ydata() for line in ax.lines]
        arrays += [[bar.get_height() for bar in bars] for bars in ax.containers if _are_bars(bars)]
        arrays += [mesh.get_array() for mesh in ax.collections if mesh.get_array() is not None]
        numbers = [f"{np.min(x):.2f} {np.mean(x):.2f} {np.max(x):.2f}" for x in arrays if len(x)]
        parts.append([ax.get_title(), ax.get_xlabel(), ax.get_ylabel(), *numbers])
    return json.dumps(parts)


def _are_bars(container: Any) -> bool:
    return hasattr(container, "patches")


def update(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    pieces, end = [], 0
    for example, printed, figure in run(page, {"__name__": "example"}):
        pieces += [text[end : example.end("code")], "```\n"]
        if printed:
            pieces.append(f"\n```text\n{printed}```\n")
        end = example.end()
        if figure is not None:
            metadata = {"Description": summary(figure)}
            figure.savefig(page.parent / example["picture"], dpi=100, metadata=metadata)
    page.write_text("".join(pieces) + text[end:], encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    plt.rcParams["figure.figsize"] = (6.4, 4)
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES + NOTEBOOKS:
        if path.suffix == ".ipynb":
            with new_kernel() as fresh:
                nbformat.write(run_notebook(path, fresh), path)
        else:
            update(path)
