"""Programs written against any release keep working, and its files keep opening."""

import json
import runpy
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud
from released import runs, second_runs, third_runs

RECORD = json.loads((runs.FOLDER / "record.json").read_text())
FOLDERS = {"0905fdc": second_runs.FOLDER, "cd2be5d": third_runs.FOLDER}
LATER = {name: json.loads((folder / "record.json").read_text()) for name, folder in FOLDERS.items()}
later_releases = pytest.mark.parametrize("release", LATER)
SIGNATURES = [
    pytest.param(name, then, id=f"{release}-{name}")
    for release, record in {"ec8b854": RECORD, **LATER}.items()
    for name, then in record["signatures"].items()
]


@pytest.mark.parametrize(("name", "then"), SIGNATURES)
def test_every_released_call_still_binds(name, then):
    now = runs.parameters(runs.resolve(name))
    by_name = {entry[0]: entry for entry in now}
    for position, (argument, kind, default) in enumerate(then):
        assert by_name[argument][1] == kind
        assert default is None or by_name[argument][2] == default
        assert kind != "POSITIONAL_OR_KEYWORD" or now[position][0] == argument
    added = set(by_name) - {entry[0] for entry in then}
    assert all(by_name[argument][2] is not None for argument in added)


def test_released_attributes():
    state = gbs.GaussianState.from_matrix(runs.TRIANGLE)
    quick = {"seed": 1, "restarts": 1, "steps": 3, "shots": 50, "progress": False}
    trained = "matrix weights history share mean_photons squeezing"
    for thing, names in [
        (gbs, "sf score_grad LimitError AccuracyWarning __version__"),
        (gbs.backends, "RemoteError"),
        (gbs.backends.Remote, "job_ids device detectors"),
        (gbs.backends.Backend, "detectors recorded_shots checkpoint_memory"),
        (gbs.limits, "max_modes max_sample_entries"),
        (gbs.LimitError, "biased_samples"),
        (qml.device("gbs.waw"), "detector backend"),
        (LocalCloud, "connection jobs"),
        (state, "modes matrix mean_photons"),
        (runs.training(None, 1, None), "params history steps optimizer stopped"),
        (
            gbs.fit(gbs.backends.Simulator().sample(state, 500, seed=1), state),
            "weights stderr matrix state theta theta_stderr iterations converged silent "
            "unidentified impossible",
        ),
        (gbs.find_clique(nx.wheel_graph(5), **quick), f"{trained} nodes found raw_size success"),
        (gbs.solve_ising([1, -1], np.eye(2), **quick), f"{trained} state energy raw_energy wires"),
    ]:
        assert [name for name in names.split() if not hasattr(thing, name)] == []


@pytest.mark.parametrize(("name", "shots"), [("exact", None), ("sampled", 200)])
def test_a_released_checkpoint_resumes(name, shots, tmp_path):
    path = shutil.copy(runs.FOLDER / f"checkpoint_{name}.npz", tmp_path)
    resumed = runs.training(shots, 6, path)
    assert resumed.steps == 6 and resumed.history[:3].tolist() == RECORD[name]["history"]
    # A seed fixes the samples only within a release, and Adam's steps follow their signs.
    assert np.allclose(resumed.params, RECORD[name]["unbroken"], atol=0.03 if shots else 1e-9)


@later_releases
@pytest.mark.parametrize(("name", "shots"), [("exact", None), ("sampled", 200)])
def test_a_checkpoint_of_a_later_release_resumes(release, name, shots, tmp_path):
    path = shutil.copy(FOLDERS[release] / f"checkpoint_{name}.npz", tmp_path)
    resumed, then = second_runs.training(shots, 6, path), LATER[release][name]
    assert resumed.history[:3].tolist() == then["history"] and len(resumed.validation) == 6
    tolerance = 0.03 if shots else 1e-9
    assert np.allclose(np.hstack(resumed.params), then["unbroken"], atol=tolerance)


@later_releases
def test_a_checkpoint_of_learn_resumes(release, tmp_path):
    path = shutil.copy(FOLDERS[release] / "checkpoint_learn.npz", tmp_path)
    resumed = second_runs.learning(path)
    assert resumed.history.tolist() == LATER[release]["learn"]
    released = gbs.load(FOLDERS[release] / "saved" / "learn.npz")
    assert np.array_equal(resumed.validation, released.validation)
    # The state is then moved to the data's means, which the second release did not do.
    tolerance = 0.15 if release == "0905fdc" else 1e-4
    assert np.allclose(resumed.state.mean(), released.state.mean(), atol=tolerance)


def assert_alike(now, then):
    if isinstance(then, dict | list):
        assert len(now) == len(then)
        for key in then if isinstance(then, dict) else range(len(then)):
            assert_alike(now[key], then[key])
    else:
        assert now == (pytest.approx(then, nan_ok=True) if isinstance(then, float) else then)


def each_of(kind):
    return [(release, name) for release, record in LATER.items() for name in record[kind]]


@pytest.mark.parametrize(("release", "name"), each_of("things"))
def test_a_saved_file_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    then = LATER[release]["things"][name]
    loaded = gbs.load(FOLDERS[release] / "saved" / f"{name}.npz")
    gbs.save(loaded, tmp_path / "again")
    for thing in (loaded, gbs.load(tmp_path / "again")):
        assert_alike(second_runs.described(thing, then), then)
        assert repr(thing)


@pytest.mark.filterwarnings("ignore:No light can reach")
@later_releases
def test_a_saved_state_still_sets_a_chip_to_its_gates(release):
    loaded = gbs.load(FOLDERS[release] / "saved" / "state_of_chip.npz")
    with LocalCloud(seed=1) as cloud:
        for state in (loaded, second_runs.state_after(second_runs.chip)):
            gbs.backends.Remote("X8", cloud.connection).sample(state, 1)
        first, second = (job.circuit.split("\n", 1)[1] for job in cloud.jobs)
    assert first == second


def is_still_in_the_manual(page, examples):
    root = Path(__file__).parents[2]
    today = (root / page if page == "README.md" else root / "docs" / page).read_text("utf-8")
    return all(f"```python\n{code}```" in today for code in examples)


def changed_pages():
    """The others run with today's manual."""
    pages = each_of("examples")
    return [x for x in pages if not is_still_in_the_manual(x[1], LATER[x[0]]["examples"][x[1]])]


@pytest.mark.parametrize(("release", "page"), changed_pages())
def test_released_examples_run_unchanged(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text("\n".join(LATER[release]["examples"][page]), encoding="utf-8")
    assert runpy.run_path("example.py")["gbs"] is gbs
