"""All that the package prints is ASCII, since a Windows pipe encodes little else."""

import ast
import io
import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from examples import EXAMPLE, NOTEBOOKS, PAGES, ROOT
from nbformat import read

import pennylane_gbs as gbs

PACKAGE = Path(gbs.__file__).parent
ONLY_READ = "\ufeff\ufffd\xa0"
"""Characters that the readers of files look for, and never print."""


def in_source(is_faulty):
    """The places of the faulty nodes, in all code but docstrings and the labels of plots."""
    places = []
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "plot.py"}):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        bare = [node.value for node in nodes if isinstance(node, ast.Expr)]
        docstrings = {node for node in bare if isinstance(node, ast.Constant)}
        faulty = [node for node in nodes if node not in docstrings and is_faulty(node)]
        places += [f"{path.relative_to(PACKAGE)}:{node.lineno}" for node in faulty]
    return places


def test_strings_in_the_source_are_ascii():
    def is_faulty(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text and not node.value.strip(ONLY_READ).isascii()

    assert in_source(is_faulty) == []


def test_progress_bars_are_ascii():
    def is_faulty(node):
        is_bar = isinstance(node, ast.Call) and ast.unparse(node.func) == "tqdm"
        return is_bar and "ascii=True" not in ast.unparse(node)

    assert in_source(is_faulty) == []


def test_the_manual_and_the_notebooks_show_ascii():
    shown = [
        example["shown"] or ""
        for page in PAGES
        for example in EXAMPLE.finditer(page.read_text(encoding="utf-8"))
    ]
    for path in NOTEBOOKS:
        for cell in read(path, as_version=4).cells:
            for output in cell.get("outputs", []):
                shown += [output.get("text", ""), output.get("data", {}).get("text/plain", "")]
    assert [text for text in shown if not text.isascii()] == []


def printed(thing, encoding):
    with io.TextIOWrapper(io.BytesIO(), encoding) as console:
        print(thing, file=console, flush=True)
        return console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/released/3a06e85/saved/*.npz")), ids=lambda path: path.stem
)
def test_each_kind_of_result_prints(path, encoding):
    assert printed(gbs.load(path), encoding).isascii()


def énergie(outcome):
    return outcome.sum()


def with_free_parameter(name):
    program = gbs.sf.Program(1)
    program.append(gbs.sf.ops.Sgate(program.params(name)), [0])
    return gbs.from_sf(program)({name: 0.5}, wires=["α"])


LABELLED = {
    "gate": lambda: gbs.Squeezing(0.5, 0, wires=["α", "β"]),
    "adjoint": lambda: qml.adjoint(gbs.Beamsplitter(0.5, 0, wires=["α", "β"])),
    "weights": lambda: gbs.WAW([1, 1], nx.Graph([("α", "β")]), wires=["α", "β"]),
    "observable": lambda: qml.expval(gbs.Photons("α") - gbs.Clicks("β")),
    "cost": lambda: gbs.Cost(énergie, wires="α"),
    "selection": lambda: gbs.Postselect([1], wires="α"),
    "program": lambda: with_free_parameter("θ"),
    "cvar": lambda: gbs.cvar(gbs.Ising(np.ones(1), np.ones((1, 1)), "α"), 0.5),
    "means": lambda: gbs.means(["α"]),
}


@pytest.mark.parametrize("name", LABELLED)
def test_labels_of_any_alphabet_are_escaped(name):
    assert r"\u03b1" in printed(LABELLED[name](), "ascii")


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (gbs.read_samples, "1,0\n1,\N{MINUS SIGN}1\n"),
        (gbs.read_dimacs, "p edge 2 1\ne 1 \N{MINUS SIGN}2\n"),
        (gbs.from_sf, "Sgate(\N{MINUS SIGN}1) | [0];"),
    ],
)
def test_errors_escape_what_they_quote_from_a_file(reader, content, tmp_path):
    (path := tmp_path / "file").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match="u2212") as caught:
        reader(path)
    assert printed(caught.value, "ascii")


def test_the_readme_example_prints_into_a_windows_pipe():
    example = EXAMPLE.search((ROOT / "README.md").read_text(encoding="utf-8"))
    run = subprocess.run(
        [sys.executable, "-c", example["code"]],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        text=True,
    )
    assert run.stdout.startswith("<TrainResult: 50 steps, cost"), run.stderr
