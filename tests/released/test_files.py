"""The files of every release keep opening, and its runs go on from them."""

import shutil

import numpy as np
import pytest

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud
from released import runs

RECORD = runs.RECORDS["ec8b854"]
LATER = {name: record for name, record in runs.RECORDS.items() if record is not RECORD}
FOLDERS = {name: runs.FOLDER / name for name in LATER}
later_releases = pytest.mark.parametrize("release", LATER)


@pytest.mark.parametrize(("name", "shots"), [("exact", None), ("sampled", 200)])
def test_a_released_checkpoint_resumes(name, shots, tmp_path):
    path = shutil.copy(runs.FOLDER / "ec8b854" / f"checkpoint_{name}.npz", tmp_path)
    resumed = runs.first_training(shots, 6, path)
    assert resumed.steps == 6 and resumed.history[:3].tolist() == RECORD[name]["history"]
    # A seed fixes the samples only within a release, and Adam's steps follow their signs.
    assert np.allclose(resumed.params, RECORD[name]["unbroken"], atol=0.03 if shots else 1e-9)


@later_releases
@pytest.mark.parametrize(("name", "shots"), [("exact", None), ("sampled", 200)])
def test_a_checkpoint_of_a_later_release_resumes(release, name, shots, tmp_path):
    path = shutil.copy(FOLDERS[release] / f"checkpoint_{name}.npz", tmp_path)
    resumed, then = runs.training(shots, 6, path), LATER[release][name]
    assert resumed.history[:3].tolist() == then["history"] and len(resumed.validation) == 6
    tolerance = 0.03 if shots else 1e-9
    assert np.allclose(np.hstack(resumed.params), then["unbroken"], atol=tolerance)


@later_releases
def test_a_checkpoint_of_learn_resumes(release, tmp_path):
    path = shutil.copy(FOLDERS[release] / "checkpoint_learn.npz", tmp_path)
    resumed = runs.learning(path)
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


@pytest.mark.parametrize(
    ("release", "name"), [(x, name) for x, record in LATER.items() for name in record["things"]]
)
def test_a_saved_file_opens_whole_and_can_be_saved_again(release, name, tmp_path):
    then = LATER[release]["things"][name]
    loaded = gbs.load(FOLDERS[release] / "saved" / f"{name}.npz")
    gbs.save(loaded, tmp_path / "again")
    for thing in (loaded, gbs.load(tmp_path / "again")):
        assert_alike(runs.described(thing, then), then)
        assert repr(thing)


@pytest.mark.filterwarnings("ignore:No light can reach")
@later_releases
def test_a_saved_state_still_sets_a_chip_to_its_gates(release):
    loaded = gbs.load(FOLDERS[release] / "saved" / "state_of_chip.npz")
    with LocalCloud(seed=1) as cloud:
        for state in (loaded, runs.state_after(runs.chip)):
            gbs.backends.Remote("X8", cloud.connection).sample(state, 1)
        first, second = (job.circuit.split("\n", 1)[1] for job in cloud.jobs)
    assert first == second
