"""One suite for every backend, and what is particular to those without a server."""

import networkx as nx
import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from systems import differences, node, trainable

import pennylane_gbs as gbs
from pennylane_gbs.backends import Backend, Recorded, Remote, Simulator, StrawberryFields
from pennylane_gbs.testing import LocalCloud

SMALL = 0.2 * (1 - np.eye(4)) * np.array([1, 1, 0.5, 1]) * np.array([[1], [1], [0.5], [1]])
CHIP = np.tanh(1) * np.kron([[0, 1], [1, 0]], np.outer([0.6, 0.8], [0.6, 0.8]))
WEIGHTS = np.array([0.9, 0.6, 1.0, 0.8])
NAMES = ["simulator", "strawberry fields", "simulon", "x8", "recorded", "counter", "clicker"]


class Counter(Backend):
    def sample(self, state, shots, *, detector, seed):
        return Simulator().sample(state, shots, detector=detector, seed=seed).tolist()


class Clicker(Counter):
    detectors = ("threshold",)


@pytest.fixture(params=NAMES)
def setting(request):
    """(base, shots, device options)"""
    if request.param in ("simulon", "x8"):
        with LocalCloud(seed=1) as cloud:
            chip = request.param == "x8"
            backend = Remote("X8" if chip else "simulon_gaussian", cloud.connection)
            yield CHIP if chip else SMALL, 20_000, {"backend": backend, "reuse_samples": chip}
        return
    backend = {
        "simulator": Simulator,
        "strawberry fields": lambda: StrawberryFields(tolerance=0.2),
        "recorded": lambda: Recorded(systems.draw(SMALL, 20_000)),
        "counter": Counter,
        "clicker": Clicker,
    }[request.param]()
    yield SMALL, 1200 if isinstance(backend, StrawberryFields) else 20_000, {"backend": backend}


def energy():
    return qml.expval(gbs.Ising([1, -1, 0.5, 0], 0.5 * (1 - np.eye(4)), range(4)))


class TestEveryBackend:
    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    def test_samples(self, setting, detector):
        base, shots, options = setting
        if detector == "pnr" and isinstance(options["backend"], Clicker):
            with pytest.raises(ValueError, match="detector='threshold'"):
                systems.draw(base, 5, **options)
            return
        samples = systems.draw(base, shots, WEIGHTS, detector=detector, **options)[
            : shots // 8 + 1000
        ]
        root = np.sqrt(WEIGHTS)
        table = systems.fock_probabilities(base * np.outer(root, root), 20)
        table = table / table.sum() if detector == "pnr" else systems.clicks(table / table.sum())
        assert samples.dtype == np.int64 and systems.fit_p_value(samples, table) > 1e-3

    @pytest.mark.parametrize("loss", [None, 0.7])
    def test_values_and_gradients(self, setting, loss):
        base, shots, options = setting
        exact = node(base, energy, loss=loss)
        circuit = node(base, energy, shots=shots, detector="threshold", loss=loss, **options)

        def estimate(circuit):
            gradient = qml.grad(circuit)
            return np.append(gradient(trainable(WEIGHTS)), gradient.forward)

        reuse = options.get("reuse_samples", False)
        twins = (
            node(base, energy, shots=shots, loss=loss, seed=seed, reuse_samples=reuse)
            for seed in range(30)
        )
        error = np.std([estimate(twin) for twin in twins], axis=0)
        truth = np.append(differences(exact, WEIGHTS), exact(WEIGHTS))
        assert np.all(np.abs(estimate(circuit) - truth) < 4 * error)

    def test_training(self, setting):
        base, shots, options = setting
        circuit, exact = (
            node(base, lambda: qml.expval(gbs.Clicks([0, 1])), detector="threshold", **more)
            for more in (options | {"shots": shots // 8}, {})
        )
        result = gbs.train(
            lambda x: circuit(gbs.exp_weights(x)),
            np.zeros(4),
            optimizer=qml.AdamOptimizer(0.2),
            steps=5,
            progress=False,
        )
        assert exact(gbs.exp_weights(result.params)) < 0.4 * exact(np.ones(4))

    @pytest.mark.filterwarnings("ignore::pennylane_gbs.AccuracyWarning")
    def test_solvers(self, setting):
        base, _, options = setting
        dev = qml.device("gbs.waw", detector="threshold", seed=1, **options)
        graph = nx.wheel_graph(4)
        graph.remove_edge(2, 3)
        budget = {"shots": 300, "steps": 2, "restarts": 1, "max_photons": 2, "polish": False}
        budget |= {"device": dev, "base": base if base is CHIP else None}
        assert gbs.find_clique(graph, **budget).raw_size == 3
        assert gbs.solve_ising([1, -1, 1, -1], np.zeros((4, 4)), **budget).raw_energy == -2


def test_strawberry_fields_is_seeded_privately():
    np.random.seed(3)
    np.random.normal()  # leaves a cached Gaussian behind
    edge = gbs.rescale([[0, 1], [1, 0]], mean_photons=10)
    backend = StrawberryFields(tolerance=1)
    a, b, c = (systems.draw(edge, 150, seed=seed, backend=backend) for seed in (1, 1, 2))
    assert (
        np.array_equal(a, b)
        and not np.array_equal(a, c)
        and a.sum(axis=1).mean() == pytest.approx(4, abs=0.8)
    )
    assert np.random.normal() == np.random.RandomState(3).normal(size=2)[1]


def test_strawberry_fields_runs_gates():
    gates = optics.everything(optics.POINT)
    circuit = optics.qnode(lambda: gates, qml.sample, 400, backend=StrawberryFields(tolerance=0.05))
    assert systems.fit_p_value(circuit(), optics.counts(*optics.moments(gates, 3), 9)) > 1e-3


def test_a_backend_is_not_ignored_or_misread_in_silence():
    with pytest.raises(qml.exceptions.DeviceError, match="no shots"):
        node(SMALL, energy, backend=Counter())(WEIGHTS)


def test_recorded_counts_need_no_model_and_clicks_use_it():
    counts = systems.draw(SMALL, 100_000)
    exact = node(SMALL, energy)(WEIGHTS / 2)
    for base, data in [
        (np.zeros((4, 4)), counts),
        (SMALL, counts > 0),
        (SMALL, np.minimum(counts, 1)),
    ]:
        circuit = node(base, energy, shots=10, detector="threshold", backend=Recorded(data))
        assert circuit(WEIGHTS / 2) == pytest.approx(exact, rel=0.04)
    assert np.array_equal(systems.draw(SMALL, 100_000, backend=Recorded(counts)), counts)


def test_a_simulator_with_its_own_sample_method_is_asked(monkeypatch):
    class Dark(Simulator):
        def sample(self, *args, **kwargs):
            return super().sample(*args, **kwargs) + 1

    def photons():
        return qml.expval(gbs.Photons(range(4)))

    exact = node(SMALL, photons, shots=None)(WEIGHTS)
    for entries in (10**7, 1):  # held in memory, and streamed
        monkeypatch.setattr("pennylane_gbs.device.streamed.STREAMING_ENTRIES", entries)
        dark = node(SMALL, photons, shots=4000, backend=Dark())(WEIGHTS)
        assert dark == pytest.approx(exact + 4, abs=0.05)
    with pytest.raises(qml.exceptions.DeviceError, match="Dark only gives samples"):
        node(SMALL, photons, shots=None, backend=Dark())(WEIGHTS)


@pytest.mark.parametrize(
    ("backend", "detector", "words"),
    [
        (Recorded(np.full((5, 3), 2)), "pnr", "3 modes"),
        (Recorded(np.eye(4, dtype=bool)), "pnr", "cannot serve"),
        (Recorded(np.eye(4, dtype=bool)), "threshold", "cannot produce 4 of the 4.*gbs.Loss"),
        (type("Short", (Backend,), {"sample": lambda *_, **__: [[0] * 4]})(), "pnr", "has 1 rows"),
        (
            type("Failing", (Backend,), {"sample": lambda *_, **__: -np.ones((5, 4))})(),
            "pnr",
            "negative",
        ),
    ],
)
def test_bad_samples_are_refused(backend, detector, words):
    with pytest.raises(ValueError, match=words):
        systems.draw(SMALL, 5, backend=backend, detector=detector)
