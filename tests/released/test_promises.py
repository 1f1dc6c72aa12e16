"""Programs written against the first release keep working, and its files keep opening."""

import json
import shutil

import networkx as nx
import numpy as np
import pytest

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud
from released import runs

RECORD = json.loads((runs.FOLDER / "record.json").read_text())


@pytest.mark.parametrize("name", RECORD["signatures"])
def test_every_released_call_still_binds(name):
    then, now = RECORD["signatures"][name], runs.parameters(runs.resolve(name))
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


def test_a_released_journal_returns_its_shots(tmp_path):
    journal = shutil.copytree(runs.FOLDER / "journal", tmp_path / "journal")
    with LocalCloud(seed=1) as cloud:
        assert runs.requests(cloud, journal) == RECORD["shots"] and not cloud.jobs
