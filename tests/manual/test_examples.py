"""The README, the manual, the demos and the notebooks all run, and show what really comes out."""

import re
import runpy

import nbformat
import pytest
from examples import EXAMPLE, NOTEBOOKS, PAGES, ROOT, new_kernel, run, run_notebook, summary
from PIL import Image

import pennylane_gbs as gbs

NUMBER = re.compile(r" *(-?\d+\.?\d*) *")


def agrees(shown, found):
    """The same words and whole numbers. Processors may round a last decimal the other way."""
    shown, found = NUMBER.split(shown), NUMBER.split(found)
    if shown[::2] != found[::2]:
        return False
    for one, other in zip(shown[1::2], found[1::2], strict=True):
        decimals = max(len(number.partition(".")[2]) for number in (one, other))
        if abs(float(one) - float(other)) > (1.01 * 10.0**-decimals if decimals else 0):
            return False
    return True


def test_only_a_last_decimal_may_differ():
    assert agrees("[0.5  0.25] at 3", "[0.49 0.25] at 3")
    for found in ("[0.48 0.25] at 3", "[0.5 0.25] at 4", "[0.5 0.25] of 3", "[0.5] at 3", ""):
        assert not agrees("[0.5  0.25] at 3", found)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_each_example_shows_what_comes_out(page):
    """After a change that is meant to move these numbers, run `make examples`."""
    for example, printed, figure in run(page, {"__name__": "example"}):
        assert example["shown"] or example["picture"], example["code"]
        assert agrees(example["shown"] or "", printed), printed
        assert (figure is None) == (example["picture"] is None)
        if figure is not None:
            with Image.open(page.parent / example["picture"]) as picture:
                assert agrees(picture.text["Description"], summary(figure))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = {*gbs.__all__, *gbs.backends.__all__, *gbs.plot.__all__} - {"__version__"}
    assert [name for name in names if not re.search(rf"\.{name}[`.]", page)] == []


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
    assert 0 <= len(names["backend"].job_ids) - names["STEPS"] <= 3  # a weight near 0 takes two
    assert names["local"] < -0.9 and abs(names["remote"] - names["local"]) < names["SHOTS"] ** -0.5


@pytest.fixture(scope="module")
def kernel():
    """One for all notebooks, since each new kernel spends seconds on its imports."""
    with new_kernel() as running:
        yield running


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run_and_ship_with_their_plots(path, kernel):
    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert [output for output in outputs if output.get("name") == "stderr"] == []
        return sum("image/png" in output.get("data", {}) for output in outputs)

    assert pictures(run_notebook(path, kernel)) == pictures(nbformat.read(path, as_version=4)) > 0
