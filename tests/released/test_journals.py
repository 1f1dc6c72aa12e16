"""The shots in a journal of any release are not paid for again.

The entries of the first two hold no program, and are found by a hash of its text, so that text
must never change. The entries of 3a06e85 hold the very texts that those releases hashed. The last
digits of a computed gate depend on the processor, so texts are compared apart from those.
"""

import hashlib
import re
import shutil
import warnings

import pytest

import pennylane_gbs as gbs
from pennylane_gbs.formats.files import archive
from pennylane_gbs.testing import LocalCloud
from released import runs

# The requests whose gates are given, not computed from a state. Their digits are the same anywhere.
GIVEN_GATES = [2, 3, 7, 8]
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?|-?\d+e[-+]\d+)")

pytestmark = pytest.mark.filterwarnings("ignore:No light can reach")
releases = pytest.mark.parametrize("release", runs.RECORDS)


def programs(journal):
    """The programs of the first requests, by the hash in their file's name."""
    return {
        path.name.split("-")[0]: archive.load(path, "journal entry", 2, ("program",))["program"]
        for path in journal.glob("*-0-0*.npz")
    }


def is_written_alike(text, other):
    ours, theirs = DECIMAL.split(text), DECIMAL.split(other)
    if ours[::2] != theirs[::2] or any(repr(float(x)) != x for x in ours[1::2]):
        return False
    return list(map(float, ours[1::2])) == pytest.approx(list(map(float, theirs[1::2])), abs=1e-12)


def test_programs_are_written_and_named_as_ever(tmp_path):
    with LocalCloud(seed=1) as cloud:
        runs.requests(cloud, tmp_path)
    now, then = programs(tmp_path), programs(runs.FOLDER / "3a06e85" / "journal")
    assert len(now) == len(then) > 0
    for name, text in [*now.items(), *then.items()]:
        assert name == hashlib.sha256(f"{text}20 100000".encode()).hexdigest()[:24]
    for text in then.values():
        assert any(is_written_alike(ours, text) for ours in now.values()), text


@pytest.mark.parametrize("version", [1, 2])
def test_entries_without_a_program_serve_every_request(version, tmp_path):
    with LocalCloud(seed=1) as cloud:
        paid = runs.requests(cloud, tmp_path)
    for path in list(tmp_path.iterdir()):
        entry = archive.load(path, "journal entry", 2, ("name", "id", "samples"))
        path.unlink()
        name = path.name if version == 2 else re.sub("@[0-9a-f]+", "", path.name)
        archive.save(tmp_path / name, "journal entry", version, entry)
    with LocalCloud(seed=2) as cloud:
        assert runs.requests(cloud, tmp_path) == paid and not cloud.jobs


@releases
def test_a_stored_journal_opens_whole(release):
    entries = (runs.FOLDER / release / "journal").iterdir()
    shots = [str(gbs.read_samples(path).tolist()) for path in entries]
    paid = runs.RECORDS[release]["shots"]
    assert sorted(shots) == sorted(set(map(str, paid)))  # a job may serve twice


@releases
def test_a_stored_journal_serves_its_requests_or_warns_before_paying(release, tmp_path):
    journal = shutil.copytree(runs.FOLDER / release / "journal", tmp_path / "journal")
    requests = runs.first_requests if release == "ec8b854" else runs.requests
    with LocalCloud(seed=1) as cloud, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "New shots are about to be paid for")
        shots, paid = requests(cloud, journal), runs.RECORDS[release]["shots"]
        warned = any(warning.category is gbs.AccuracyWarning for warning in caught)
        assert warned == bool(cloud.jobs)
        new = [job.samples.result().tolist() for job in cloud.jobs]
    # In dim light, new shots can equal the stored ones by chance.
    assert all(now == then or now in new for now, then in zip(shots, paid, strict=True))
    assert all(rows in shots for rows in new)
    assert all(shots[k] == paid[k] for k in GIVEN_GATES if k < len(paid))
    assert release != "3a06e85" or not new
