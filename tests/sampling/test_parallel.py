import multiprocessing
import os
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from distributed import Client, LocalCluster
from systems import draw, node, random_matrix

import pennylane_gbs as gbs
from pennylane_gbs.backends import Simulator, simulator
from pennylane_gbs.device import streamed
from pennylane_gbs.gaussian import forms
from pennylane_gbs.sampling import schedule

GRAPH = gbs.rescale(nx.gnp_random_graph(30, 0.3, seed=1), mean_photons=10)
HARD = gbs.rescale(random_matrix(12, "complex", 1), mean_photons=4)
JOBS = [
    (GRAPH, 60_000, {"loss": 0.8}),
    (HARD, 5000, {}),
    (HARD, 200_000, {"detector": "threshold"}),
]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as running,
    ):
        yield running


def assert_same_samples(**options):
    for base, shots, more in JOBS:
        alone = draw(base, shots, backend=Simulator(threads=1), **more)
        assert np.array_equal(draw(base, shots, backend=Simulator(**options), **more), alone)


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_no_sample(threads):
    assert_same_samples(threads=threads)


def test_processes_change_no_sample():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_samples(executor=pool)


def test_a_dask_cluster_changes_no_sample(client):
    assert_same_samples(executor=client)


def test_a_worker_killed_mid_run(client, monkeypatch):
    expected, advance = draw(HARD, 60_000), schedule.Progress.advance
    victim, killed = min(client.run(os.getpid).values()), threading.Event()

    def kill_once(progress, shots):
        if progress.done > 5000 and not killed.is_set():
            killed.set()
            os.kill(victim, 9)
        advance(progress, shots)

    monkeypatch.setattr(schedule.Progress, "advance", kill_once)
    assert np.array_equal(draw(HARD, 60_000, backend=Simulator(executor=client)), expected)
    assert killed.is_set()


def test_small_jobs_start_no_threads(monkeypatch):
    monkeypatch.setattr(schedule, "ThreadPoolExecutor", None)
    assert draw(GRAPH, 1000).shape == (1000, 30)


def test_the_set_up_is_reused_while_the_state_stays(monkeypatch):
    calls, choose = [], simulator.choose
    monkeypatch.setattr(simulator, "choose", lambda *args: calls.append(None) or choose(*args))
    factorings, factor = [], forms.inverse_factor_of_gap
    monkeypatch.setattr(forms, "inverse_factor_of_gap", lambda x: factorings.append(0) or factor(x))
    circuit = node(GRAPH, qml.sample, shots=100)
    first, second, _ = circuit(np.ones(30)), circuit(np.ones(30)), circuit(np.full(30, 0.9))
    assert len(factorings) == len(calls) == 2 and not np.array_equal(first, second)


def test_memory_does_not_follow_shots_times_modes():
    base = gbs.rescale(nx.cycle_graph(200), mean_photons=4)

    def peak(shots):
        circuit = node(base, lambda: qml.expval(gbs.Photons(range(200))), shots=shots)
        tracemalloc.start()
        qml.grad(circuit)(systems.trainable(np.ones(200)))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(2_400_000)[0] < 1.2 * peak(600_000)[0] < 600_000 * 200


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_sparse_shots_give_the_dense_results(detector, monkeypatch):
    base = gbs.rescale(nx.circulant_graph(150, [1, 2]), mean_photons=4)

    def measure():
        ising, cost = gbs.Ising(systems.H, systems.J, [5, 6, 7]), gbs.Cost(max, [3, 1])
        return qml.var(gbs.Clicks(range(150))), qml.expval(ising + cost + qml.Z(9)), qml.probs([2])

    def results():
        circuit = node(base, measure, shots=20_000, detector=detector, cutoff=3, loss=0.8)
        values = np.hstack(circuit(np.ones(150)))
        return values, qml.grad(lambda w: circuit(w)[1])(systems.trainable(np.ones(150)))

    dense = results()
    monkeypatch.setattr(streamed, "STREAMING_ENTRIES", 300_000)
    sparse = results()
    assert sparse[0] == pytest.approx(dense[0]) and sparse[1] == pytest.approx(dense[1], abs=1e-3)


def test_slow_sampling_shows_progress(monkeypatch, capsys):
    draw(GRAPH, 1000)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(schedule, "_QUIET_SECONDS", 0)
    draw(GRAPH, 60_000, backend=Simulator(progress=False))
    assert capsys.readouterr().err == ""
    draw(GRAPH, 60_000)
    assert "s of one core" in capsys.readouterr().err
