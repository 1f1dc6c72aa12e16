"""Paid shots are found by their state, and not only by the digits of their program."""

import numpy as np
import pytest

import pennylane_gbs as gbs
from pennylane_gbs.formats.files import archive
from pennylane_gbs.testing import LocalCloud

A = np.array([[0.1, 0.4], [0.4, 0.2]])
OLD_FIELDS = ("name", "id", "samples", "host")


def shots(cloud, folder, *scales, count=30):
    backend = gbs.backends.Remote(
        "simulon_gaussian", cloud.connection, journal=folder, shots_per_job=20
    )
    return [backend.sample(gbs.GaussianState.from_matrix(A * x), count).tolist() for x in scales]


def forget_programs(folder):
    for path in folder.iterdir():
        archive.save(path, "journal entry", 2, archive.load(path, "journal entry", 2, OLD_FIELDS))


def test_another_last_digit_finds_the_shots_that_the_server_has_forgotten(tmp_path):
    with LocalCloud(seed=1) as cloud:
        paid = shots(cloud, tmp_path, 1, 1, 0.5)
        cloud._service.jobs.clear()  # noqa: SLF001
        assert shots(cloud, tmp_path, 1 + 1e-13, 1, 0.5 + 1e-13) == paid and not cloud.jobs
        shots(cloud, tmp_path, 1 + 1e-7)
        shots(cloud, tmp_path, 1 + 1e-13, count=31)
        assert len(cloud.jobs) == 4


@pytest.mark.parametrize("first", [1, 1 + 2e-13], ids=["by its name", "from the server"])
def test_an_older_entry_gains_its_program(first, tmp_path):
    with LocalCloud(seed=1) as cloud:
        paid = shots(cloud, tmp_path, 1)
        forget_programs(tmp_path)
        assert shots(cloud, tmp_path, first) == paid
    with LocalCloud(seed=2) as cloud:
        assert shots(cloud, tmp_path, 1 + 1e-13) == paid and not cloud.jobs


def test_older_entries_of_the_same_size_are_reported_before_paying(tmp_path):
    with LocalCloud(seed=1) as cloud:
        (paid,) = shots(cloud, tmp_path, 1, count=20)
    forget_programs(tmp_path)
    (path,) = tmp_path.iterdir()
    with LocalCloud(seed=2) as cloud:
        with pytest.raises(gbs.AccuracyWarning, match=f"read_samples.*{path.name}"):
            shots(cloud, tmp_path, 1 + 1e-13, count=20)
        assert not cloud.jobs
        shots(cloud, tmp_path, 1 + 1e-13, count=10)
    assert gbs.read_samples(path).tolist() == paid


@pytest.mark.parametrize("damage", ["", "[\n", None])
def test_a_large_journal_needs_no_more_than_its_index(damage, tmp_path, monkeypatch):
    monkeypatch.setattr("pennylane_gbs.backends.remote.lookup._FEWEST_INDEXED", 2)
    scales = np.linspace(0.5, 1, 8)
    with LocalCloud(seed=1) as cloud:
        paid = shots(cloud, tmp_path, *scales, count=5)
        index = tmp_path / ".index"
        index.unlink() if damage is None else index.write_text(index.read_text() + damage)
        opened, load = [], archive.load
        monkeypatch.setattr(archive, "load", lambda *args: opened.append(0) or load(*args))
        assert shots(cloud, tmp_path, scales[3] + 1e-13, count=5) == paid[3:4]
    assert (len(opened) < 5) == (damage == "")
