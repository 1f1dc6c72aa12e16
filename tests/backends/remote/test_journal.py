"""Each experiment and each server gets its own shots from a journal, and pays for them once."""

import pennylane as qml
import pytest
import xcc
from systems import draw, system

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud

A = system("positive").base
SCRIPT = "name job\nversion 1.0\ntarget simulon_gaussian (shots=1)\nMeasureFock() | 0"


def remote(cloud, journal):
    return gbs.backends.Remote("simulon_gaussian", cloud.connection, journal=journal, retries=1)


def shots(cloud, journal, seed=None):
    return str(draw(A, 100, backend=remote(cloud, journal), seed=seed).tolist())


def test_each_seed_has_its_own_shots(tmp_path):
    with LocalCloud(seed=1) as cloud:
        paid = [shots(cloud, tmp_path, seed) for seed in (1, 2, 3)]
        assert len(set(paid)) == 3
        shared = remote(cloud, tmp_path)
        again = [str(draw(A, 100, backend=shared, seed=seed).tolist()) for seed in (3, 1, 2)]
        assert again == [paid[2], *paid[:2]] and shots(cloud, tmp_path) == paid[0]
        assert len(cloud.jobs) == 3


def test_an_entry_without_a_seed_goes_to_the_first_that_asks(tmp_path):
    state = gbs.GaussianState.from_matrix(A)
    with LocalCloud(seed=1) as cloud:
        paid, five, six, again = (
            remote(cloud, tmp_path).sample(state, 100, seed=seed).tolist()
            for seed in (None, 5, 6, 5)
        )
        assert paid == five == again != six and len(cloud.jobs) == 2


def test_an_earlier_call_of_another_circuit_costs_no_job_twice(tmp_path):
    def run(*scales):
        dev = qml.device("gbs.waw", seed=1, backend=remote(cloud, tmp_path))

        @qml.qnode(dev, shots=50)
        def circuit(scale):
            gbs.WAW([scale] * 3, A, wires=range(3))
            return qml.sample()

        return [circuit(scale).tolist() for scale in scales]

    with LocalCloud(seed=1) as cloud:
        assert run(1) == run(0.5, 1)[1:] and len(cloud.jobs) == 2


def test_two_servers_on_one_host(tmp_path):
    with LocalCloud(seed=1) as one, LocalCloud(seed=2) as other:
        paid = shots(one, tmp_path)
        with pytest.warns(gbs.AccuracyWarning, match="about to be paid for.*port"):
            own = shots(other, tmp_path)
        assert own != paid and [shots(one, tmp_path), shots(other, tmp_path)] == [paid, own]
        assert len(one.jobs) == len(other.jobs) == 1


def test_a_server_that_changed_its_port(tmp_path):
    with (cloud := LocalCloud(seed=1)):
        paid = shots(cloud, tmp_path)
    with cloud:
        assert shots(cloud, tmp_path) == paid and len(cloud.jobs) == 1


@pytest.mark.parametrize("lists_all", [True, False])
def test_a_job_without_a_reply_behind_many_newer_ones(lists_all, tmp_path, monkeypatch):
    if not lists_all:
        listed = xcc.Job.list
        monkeypatch.setattr(xcc.Job, "list", lambda connection, limit: listed(connection, 100))
    with LocalCloud(seed=1) as cloud:
        cloud.inject("lost reply")
        cloud.inject("503", on="list", times=99)
        with pytest.raises(gbs.backends.RemoteError, match="not sent again"):
            shots(cloud, tmp_path)
        cloud.heal()
        connection = cloud.connection
        for _ in range(100):
            xcc.Job.submit(connection, "job", "simulon_gaussian", SCRIPT, "blackbird:1.0")
        if lists_all:
            shots(cloud, tmp_path)
        else:
            with pytest.raises(gbs.backends.RemoteError, match="go back that far.*delete"):
                shots(cloud, tmp_path)
        assert len(cloud.jobs) == 101

        # A job that the server declined is sent again, however long the list is.
        cloud.inject("503", on="submit", times=2)
        with pytest.raises(gbs.backends.RemoteError, match="Could not submit"):
            shots(cloud, tmp_path / "other")
        shots(cloud, tmp_path / "other")
        assert len(cloud.jobs) == 102
