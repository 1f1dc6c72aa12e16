"""The README, the manual, the demos and the notebooks all run."""

import re
import runpy
from pathlib import Path

import matplotlib
import nbformat
import pytest
from nbclient import NotebookClient

import pennylane_gbs as gbs

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    """A page's examples share their names, and print what the page shows."""
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "example.py"
    script.write_text("\n".join(examples(page)), encoding="utf-8")
    assert runpy.run_path(str(script))["gbs"] is gbs
    printed = capsys.readouterr().out
    for shown in re.findall(r"^```\n\n```text\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        assert shown in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = {*gbs.__all__, *gbs.backends.__all__, *gbs.plot.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_every_public_name_has_an_example():
    things = [getattr(m, name) for m in (gbs, gbs.backends, gbs.plot) for name in m.__all__]
    assert [x for x in things if callable(x) and ">>>" not in x.__doc__] == []


def test_the_docking_demo(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "demos" / "docking.py"))
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"([\d.]+)% of shots", printed))
    assert after > 10 * before and "found: 8 vertices" in printed
    assert (tmp_path / "docking.png").exists()


def test_the_optics_demo():
    names = runpy.run_path(str(ROOT / "demos" / "optics.py"))
    assert names["before"] < 0.65 and names["after"] > 0.9


def test_the_remote_demo():
    names = runpy.run_path(str(ROOT / "demos" / "remote.py"))
    assert len(names["backend"].job_ids) == names["STEPS"]
    assert names["local"] < -0.9 and abs(names["remote"] - names["local"]) < names["SHOTS"] ** -0.5


@pytest.mark.parametrize(
    "path", sorted((ROOT / "demos").glob("*.ipynb")), ids=lambda path: path.name
)
def test_notebooks_run_and_ship_with_their_plots(path, tmp_path):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert [output for output in outputs if output.get("name") == "stderr"] == []
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    shipped = pictures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == shipped > 0
