"""Sampled gradients where a score is blind: no light, no loss, no dark counts and no mixing."""

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from optics import qnode
from scipy.linalg import expm
from scipy.stats import unitary_group
from systems import FRAMEWORKS, assert_unbiased, derivative, trainable

import pennylane_gbs as gbs
from pennylane_gbs.sampling import chain_rule

WIRES = range(3)
EDGE = np.array([[0, 0.7], [0.7, 0]])
U, V = unitary_group.rvs(3, size=2, random_state=0)
SQUEEZERS = [("Squeezing", ([0.6, 0.4, 0], 0.3), WIRES)]
MIXED = [*SQUEEZERS, ("Interferometer", (U,), WIRES)]
GRAPH, SIGNED = systems.system("positive").base, systems.system("complex").base
UNEVEN = np.diag([1, 0.3, 0]) + 0.3j * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])


def pure_covariance(x):
    cov, mean = optics.moments([*MIXED, ("Displacement", (0.3, 1), [1])], 3)
    noise = np.diag([1, 0, 2, 0.5, 0, 0.2])
    return [
        ("WAW", ([1, 0.8, 1.1], gbs.GaussianState.from_covariance(cov + x * noise, mean)), WIRES)
    ]


# Each circuit is at its boundary for x = 0, and inside for x > 0.
FILTERS = {
    "a weight": lambda x: [("WAW", (x * np.eye(3)[0] + [0, 0.9, 1], GRAPH), WIRES)],
    "two weights": lambda x: [("WAW", (x * np.array([1, 2, -1]) + [0, 0, 1], SIGNED), WIRES)],
    "a weight before loss": lambda x: [
        *MIXED,
        ("WAW", (x * np.ones(1),), [1]),
        ("Loss", (0.7,), WIRES),
    ],
    "a weight after loss": lambda x: [
        *MIXED,
        ("Loss", (0.7,), WIRES),
        ("WAW", (x * np.ones(1),), [1]),
    ],
    "no loss": lambda x: [*MIXED, ("Loss", (1 - x * np.array([1, 0.5, 2]),), WIRES)],
    "all loss": lambda x: [*MIXED, ("Loss", (x,), [0, 1])],
    "no loss before weights": lambda x: [
        ("WAW", ([1, 1, 1], GRAPH), WIRES),
        ("Loss", (1 - x,), WIRES),
        ("WAW", (x * np.array([1, 0, 0.5]) + [0, 0.7, 1],), WIRES),
    ],
    "dark counts": lambda x: [*MIXED, ("DarkCounts", (x * np.array([1, 2, 0.5]),), WIRES)],
}
SOURCES = {
    "a unitary": lambda x: [*SQUEEZERS, ("Interferometer", (U @ (np.eye(3) - x * UNEVEN),), WIRES)],
    "a unitary before loss": lambda x: [
        *SQUEEZERS,
        ("Displacement", (0.4, 1), [1]),
        ("Interferometer", ((1 - x) * U,), WIRES),
        ("WAW", ([0.7, 1.1, 1],), WIRES),
        ("Loss", ([0.8, 0.6, 1],), WIRES),
    ],
    "a unitary after loss": lambda x: [
        *SQUEEZERS,
        ("Loss", (0.7,), [0]),
        ("Interferometer", ((1 - x) * U,), WIRES),
    ],
    "a loss between gates": lambda x: [
        *MIXED,
        ("Loss", (1 - x,), [0, 2]),
        ("Squeezing", (0.2, 1), [0]),
        ("Interferometer", (V,), WIRES),
    ],
    "a graph, then the identity": lambda x: [
        ("WAW", ([1, 1, 1], GRAPH), WIRES),
        ("Interferometer", ((1 - x) * np.eye(3),), WIRES),
    ],
    "a cold bath": lambda x: [
        ("Displacement", (0.8, 0), [0]),
        ("ThermalLoss", (0.5, x), WIRES),
        ("Beamsplitter", (0.4, 0), [0, 1]),
    ],
    "a pure covariance": pure_covariance,
}
CIRCUITS = FILTERS | SOURCES


def clicks():
    return gbs.means(), qml.expval(gbs.Clicks(0) @ gbs.Clicks(1) + gbs.Clicks(1) @ gbs.Clicks(2))


def check(gates, measure=clicks, start=0.0, shots=10_000, options=None, sampling=None, **device):
    """Compare with differences of exact values, which other tests compare with The Walrus."""

    def joined(node):
        return lambda x: qml.math.hstack([qml.math.ravel(value) for value in node(x)])

    exact, step = joined(qnode(gates, measure, wires=3, **device)), 1e-4
    truth = (4 * exact(start + step) - exact(start + 2 * step) - 3 * exact(start)) / (2 * step)
    found = []
    for seed in range(12):
        node = qnode(
            gates, measure, shots, options, seed=seed, wires=3, **device | (sampling or {})
        )
        found.append(qml.jacobian(joined(node))(trainable(start)))
    assert_unbiased(found, truth)


class Counting(gbs.backends.Backend):
    def sample(self, state, shots, *, detector, seed):
        return gbs.backends.Simulator().sample(state, shots, detector=detector, seed=seed)


class Clicking(Counting):
    detectors = ("threshold",)


@pytest.mark.parametrize(
    ("gates", "wires", "point", "truth"),
    [
        (lambda x: [("WAW", (x * np.eye(2)[0] + [0, 1], EDGE), [0, 1])], [0], 0.0, 0.49),
        (lambda x: [("WAW", (x * np.eye(2)[0] + [0, 1], EDGE), [0, 1])], [0], 1e-9, 0.49),
        *(
            (
                lambda x: [("TwoModeSqueezing", (0.8, 0), [0, 1]), ("Loss", (x,), [0])],
                [0],
                point,
                np.sinh(0.8) ** 2,
            )
            for point in (1.0, 1 - 1e-6, 0.0)
        ),
        (
            lambda t: [
                ("Squeezing", ([0.8, 0.5], 0), [0, 1]),
                ("Interferometer", (t * unitary_group.rvs(2, random_state=1),), [0, 1]),
            ],
            [0, 1],
            1.0,
            2 * (np.sinh([0.8, 0.5]) ** 2).sum(),
        ),
    ],
)
def test_closed_forms(gates, wires, point, truth):
    node = qnode(gates, lambda: qml.expval(gbs.Photons(wires)), 10_000)
    assert_unbiased([qml.grad(node)(trainable(point)) for _ in range(10)], truth)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_at_each_boundary(name, detector):
    check(CIRCUITS[name], detector=detector)


@pytest.mark.parametrize("name", CIRCUITS)
def test_near_each_boundary(name):
    check(CIRCUITS[name], start=1e-5)


@pytest.mark.parametrize("name", ["a weight before loss", "no loss", "a unitary before loss"])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_with_heterodyned_loss_and_first_arrivals(name, detector, monkeypatch):
    monkeypatch.setattr(chain_rule, "_THINNING_SECONDS", 0)
    monkeypatch.setattr("pennylane_gbs.sampling.choice._COUNTS_MARGIN", 0)
    monkeypatch.setattr("pennylane_gbs.exact.clicks.torontonian.seconds", lambda _: np.inf)
    backend = gbs.backends.Simulator(max_table_modes=0)
    check(CIRCUITS[name], detector=detector, backend=backend)


@pytest.mark.parametrize("name", ["two weights", "no loss", "all loss", "dark counts", "a unitary"])
def test_on_a_machine(name):
    check(CIRCUITS[name], sampling={"backend": Counting()}, detector="threshold")


@pytest.mark.parametrize("name", ["a weight before loss", "a unitary"])
def test_on_a_machine_that_only_clicks(name):
    check(CIRCUITS[name], sampling={"backend": Clicking()}, detector="threshold")


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", FILTERS)
def test_with_reused_shots(name, detector):
    check(CIRCUITS[name], sampling={"reuse_samples": True}, detector=detector)


@pytest.mark.parametrize("name", ["a weight", "no loss", "dark counts", "a unitary"])
def test_other_statistics_behind_real_detectors(name):
    def gates(x):
        detectors = [("Multiplexed", (2,), [0, 1]), ("Postselect", ([0],), [2])]
        return CIRCUITS[name](x) + detectors

    def measure():
        statistics = qml.probs(0), qml.var(gbs.Photons([0, 1])), gbs.covariances([0, 1])
        return *statistics, gbs.success_probability()

    check(gates, measure, shots=20_000, cutoff=3)


@pytest.mark.parametrize("name", ["no loss before weights", "a unitary"])
def test_without_the_baseline(name):
    check(CIRCUITS[name], shots=20_000, options={"gradient_kwargs": {"baseline": False}})


@pytest.mark.parametrize("name", ["a weight", "no loss", "a unitary"])
def test_streamed_shots(name, monkeypatch):
    monkeypatch.setattr("pennylane_gbs.device.streamed.STREAMING_ENTRIES", 100_000)
    check(CIRCUITS[name], shots=40_000)


@pytest.mark.parametrize("framework", FRAMEWORKS[1:])
def test_frameworks_and_batches_give_the_same_estimate(framework):
    def gates(x):
        return [
            *SQUEEZERS,
            ("Loss", (x[..., 0],), [0]),
            MIXED[1],
            ("WAW", (x[..., 1:4],), WIRES),
            ("Loss", (x[..., 4],), [2]),
        ]

    points = np.array([[1, 0, 1, 1, 1], [0.5, 1, 1, 0.5, 0.5], [0.5, 1, 0, 1, 1.0]])
    node, batched = (qnode(gates, lambda: qml.expval(gbs.Photons(WIRES)), 300) for _ in range(2))
    expected = [qml.grad(node)(trainable(point)) for point in points]
    found = derivative(framework, lambda x: batched(x).sum(), points)
    assert found == pytest.approx(np.array(expected))


def test_the_values_are_those_of_the_shots():
    node = qnode(FILTERS["no loss before weights"], lambda: qml.expval(gbs.Photons(0)), 100)
    gradient = qml.grad(node)
    assert gradient(trainable(0.0)) > 0 and gradient.forward == 0


def test_a_clipped_weight_comes_back():
    node = qnode(lambda w: [("WAW", (w, EDGE), [0, 1])], lambda: qml.expval(gbs.Clicks(0)), 500)
    options = {"optimizer": qml.GradientDescentOptimizer(0.2), "steps": 3, "progress": False}
    assert gbs.train(lambda w: -node(w), [0.0, 1.0], **options).params[0] > 0.2


def test_directions_that_stay_unitary_gain_no_noise(monkeypatch):
    def gates(t):
        return [*SQUEEZERS, ("Interferometer", (U + t * (V - V.conj().T) @ U,), WIRES)]

    def gradient():
        return qml.grad(qnode(gates, lambda: qml.expval(gbs.Photons(0)), 20_000))(trainable(0.0))

    def photons(t):
        moved = [*SQUEEZERS, ("Interferometer", (expm(t * (V - V.conj().T)) @ U,), WIRES)]
        return optics.photons(*optics.moments(moved, 3))[0]

    found = gradient()
    assert found == pytest.approx(systems.differences(photons, 0.0), abs=0.03)
    monkeypatch.setattr("pennylane_gbs.device.gradients.boundaries.starts_to_mix", lambda *_: False)
    assert found == pytest.approx(gradient(), rel=1e-6)


def test_more_modes_than_groups(monkeypatch):
    monkeypatch.setattr("pennylane_gbs.device.companions._MOST_GROUPS", 2)
    node = qnode(SOURCES["a unitary"], lambda: qml.expval(gbs.Photons(WIRES)), 200)
    exact = qnode(SOURCES["a unitary"], lambda: qml.expval(gbs.Photons(WIRES)))
    found = [qml.grad(node)(trainable(0.0)) for _ in range(100)]
    assert_unbiased(found, qml.grad(exact)(trainable(0.0)))


@pytest.mark.parametrize("name", ["a weight", "no loss", "dark counts", "a unitary"])
def test_second_derivatives_are_refused(name):
    node = qnode(CIRCUITS[name], lambda: qml.expval(gbs.Photons(0)), 100)
    with pytest.raises(ValueError, match="only first derivatives at or near a boundary"):
        derivative("autograd", node, 0.0, order=2)


@pytest.mark.parametrize("name", ["no loss", "all loss"])
def test_a_loss_needs_counts(name):
    device = {"backend": Clicking(), "detector": "threshold"}
    node = qnode(CIRCUITS[name], lambda: qml.expval(gbs.Clicks(0)), 100, **device)
    with pytest.raises(ValueError, match="from a machine's clicks"):
        qml.grad(node)(trainable(0.0))


@pytest.mark.parametrize("name", ["Loss", "WAW"])
def test_a_faint_filter_that_a_gate_follows_is_refused(name):
    node = qnode(lambda x: [*MIXED, (name, (x,), [0]), MIXED[1]], gbs.means, 1000)
    with pytest.raises(ValueError, match="is 1e-06 and a gate follows"):
        qml.jacobian(node)(trainable([1e-6]))


def test_wires_without_a_trained_loss_or_dark_counts_are_at_no_boundary():
    def gates(x):
        return [*MIXED, ("Loss", (x,), [0]), ("DarkCounts", (x,), [1])]

    node = qnode(gates, lambda: qml.expval(gbs.Photons([0, 1]) ** 2), 50_000)
    found = [derivative("autograd", node, 0.5, order=2) for _ in range(10)]
    assert_unbiased(found, derivative("autograd", qml.set_shots(node, None), 0.5, order=2))


def test_a_marginal_and_an_exact_mmd_train_at_zero():
    def lossy(x):
        return [*MIXED, ("Loss", (x,), [0])]

    measure, backend = lambda: qml.expval(gbs.Photons(0)), gbs.backends.Approximate()
    slope = qml.grad(qnode(lossy, measure, 20_000, backend=backend))(trainable(0.0))
    assert slope == pytest.approx(qnode(lossy, measure)(1.0), rel=0.1)
    mmd = qnode(lossy, lambda: gbs.mmd(np.eye(3), bandwidth=1.0), detector="threshold")
    nearby = qnode(lossy, lambda: gbs.mmd(np.eye(3), bandwidth=1.0), detector="threshold")
    assert qml.grad(mmd)(trainable(0.0)) == pytest.approx(qml.grad(nearby)(trainable(1e-8)))
