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
from released import runs, second_runs

RECORD = json.loads((runs.FOLDER / "record.json").read_text())
SECOND = json.loads((second_runs.FOLDER / "record.json").read_text())
SIGNATURES = [
    pytest.param(name, then, id=f"{release}-{name}")
    for release, record in (("ec8b854", RECORD), ("0905fdc", SECOND))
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


@pytest.mark.parametrize(("name", "shots"), [("exact", None), ("sampled", 200)])
def test_a_checkpoint_of_the_second_release_resumes(name, shots, tmp_path):
    path = shutil.copy(second_runs.FOLDER / f"checkpoint_{name}.npz", tmp_path)
    resumed = second_runs.training(shots, 6, path)
    assert resumed.history[:3].tolist() == SECOND[name]["history"] and len(resumed.validation) == 6
    tolerance = 0.03 if shots else 1e-9
    assert np.allclose(np.hstack(resumed.params), SECOND[name]["unbroken"], atol=tolerance)


def test_a_checkpoint_of_learn_resumes(tmp_path):
    path = shutil.copy(second_runs.FOLDER / "checkpoint_learn.npz", tmp_path)
    resumed = second_runs.learning(path)
    assert resumed.history.tolist() == SECOND["learn"]
    released = gbs.load(second_runs.FOLDER / "saved" / "learn.npz")
    assert np.array_equal(resumed.validation, released.validation)
    # The state is then moved to the data's means, which that release did not do.
    assert np.allclose(resumed.state.mean(), released.state.mean(), atol=0.15)


def assert_alike(now, then):
    if isinstance(then, dict | list):
        assert len(now) == len(then)
        for key in then if isinstance(then, dict) else range(len(then)):
            assert_alike(now[key], then[key])
    else:
        assert now == (pytest.approx(then, nan_ok=True) if isinstance(then, float) else then)


@pytest.mark.parametrize("name", SECOND["things"])
def test_a_saved_file_opens_whole_and_can_be_saved_again(name, tmp_path):
    then, loaded = SECOND["things"][name], gbs.load(second_runs.FOLDER / "saved" / f"{name}.npz")
    gbs.save(loaded, tmp_path / "again")
    for thing in (loaded, gbs.load(tmp_path / "again")):
        assert_alike(second_runs.described(thing, then), then)
        assert repr(thing)


@pytest.mark.filterwarnings("ignore:No light can reach")
def test_a_saved_state_still_sets_a_chip_to_its_gates():
    loaded = gbs.load(second_runs.FOLDER / "saved" / "state_of_chip.npz")
    with LocalCloud(seed=1) as cloud:
        for state in (loaded, second_runs.state_after(second_runs.chip)):
            gbs.backends.Remote("X8", cloud.connection).sample(state, 1)
        first, second = (job.circuit.split("\n", 1)[1] for job in cloud.jobs)
    assert first == second


def is_still_in_the_manual(page):
    root = Path(__file__).parents[2]
    today = (root / page if page == "README.md" else root / "docs" / page).read_text("utf-8")
    return all(f"```python\n{code}```" in today for code in SECOND["examples"][page])


@pytest.mark.parametrize("page", SECOND["examples"])
def test_the_examples_of_the_second_release_run_unchanged(page, tmp_path, monkeypatch):
    if is_still_in_the_manual(page):
        pytest.skip("These examples run with today's manual.")
    monkeypatch.chdir(tmp_path)
    Path("example.py").write_text("\n".join(SECOND["examples"][page]), encoding="utf-8")
    assert runpy.run_path("example.py")["gbs"] is gbs
