"""Light that can be sampled in polynomial time: loop soups, classical light and marginals."""

import copy
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import networkx as nx
import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from optics import qnode
from scipy.stats import unitary_group
from systems import WEIGHTS, assert_unbiased, differences, draw, fit_p_value, node, trainable

import pennylane_gbs as gbs
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.optics.detectors.banks import as_detector
from pennylane_gbs.sampling.base import Limits, Request
from pennylane_gbs.sampling.blocks import Blocks
from pennylane_gbs.sampling.choice import choose
from pennylane_gbs.sampling.classical import ClassicalLight
from pennylane_gbs.sampling.loop_soup import LoopSoup

U = unitary_group.rvs(3, random_state=3)
ALL = range(3)
START = np.array([0.4, 0.3, 0.5, 0.6, 0.35])


def pairs(x):
    edges = [("TwoModeSqueezing", (x[k], 0), [k, (k + 1) % 3]) for k in range(2)]
    return [("Squeezing", (-x[4] / 2, 0), [0]), *edges]


def squashed(x):
    """Noise in one quadrature only."""
    return [("ThermalLoss", (0, (np.exp(1) - 1) / 2), ALL), ("Squeezing", (0.5, 0), ALL)]


KINDS = {
    "displaced soup": (LoopSoup, lambda x: [("Displacement", (x[2:5], 0), ALL), *pairs(x)]),
    "mixed soup": (LoopSoup, lambda x: [*pairs(x), ("ThermalLoss", (x[3], x[2] / 3), ALL)]),
    "turned soup": (
        LoopSoup,
        lambda x: [
            ("Displacement", (x[2:5], 0), ALL),
            *pairs(x),
            ("Loss", (x[3],), [0, 2]),
            ("Interferometer", (np.diag(np.exp([1j, 2j, -0.5j])),), ALL),
        ],
    ),
    "thermal": (
        ClassicalLight,
        lambda x: [
            ("ThermalLoss", (0.3, x[:2] * 3), [0, 1]),
            ("Displacement", (x[2], x[3]), [2]),
            ("Interferometer", (U,), ALL),
            ("Beamsplitter", (x[4], 0.2), [0, 1]),
        ],
    ),
    "squashed": (
        ClassicalLight,
        lambda x: [*squashed(x), ("Loss", (x[:3],), ALL), ("Mesh", (x[2:5], 0.7), ALL)],
    ),
    "coherent": (
        ClassicalLight,
        lambda x: [
            ("Displacement", (2 * x[:3], x[3]), ALL),
            ("Squeezing", (x[4] - START[4], 0.4), ALL),
            ("Interferometer", (U,), ALL),
        ],
    ),
    "blocks": (
        Blocks,
        lambda x: [
            ("ThermalLoss", (0.5, x[:3]), ALL),
            ("Squeezing", (x[3], 0), [0]),
            ("Displacement", (x[2], 1), ALL),
            ("Beamsplitter", (x[4] - START[4], 0), [0, 1]),
        ],
    ),
}


@cache
def light(kind):
    return optics.moments(KINDS[kind][1](START), 3)


def cost():
    return qml.expval(gbs.Photons(0) + 2 * gbs.Clicks(1) @ gbs.Clicks(2))


@pytest.mark.parametrize("kind", KINDS)
def test_recognised_from_the_numbers_and_exact(kind):
    from_gates = optics.state_of(KINDS[kind][1](START), 3)
    base, loss = gbs.GaussianState.from_covariance(*light(kind)), [0.6, 1, 0.9]
    for state in (from_gates, base, base.lossy(0.7).weighted(WEIGHTS)):
        assert isinstance(
            choose(light_of(state), Request(1000, as_detector("pnr")), Limits())[0], KINDS[kind][0]
        )
    table = optics.counts(*light(kind), 24, 48)
    assert fit_p_value(gbs.backends.Simulator().sample(from_gates, 200_000, seed=1), table) > 1e-3
    weighted = systems.System(None, table, None, None).counts(WEIGHTS, loss)
    assert fit_p_value(draw(base, 200_000, WEIGHTS, loss=loss), weighted) > 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_the_weight_gradient_threads_and_seeds(kind):
    base = gbs.GaussianState.from_covariance(*light(kind))
    found = [
        qml.grad(node(base, cost, shots=5000, loss=0.8, seed=k))(trainable(WEIGHTS))
        for k in range(20)
    ]
    assert_unbiased(found, differences(node(base, cost, loss=0.8), WEIGHTS))
    with ThreadPoolExecutor(2) as pool:
        backends = [
            gbs.backends.Simulator(**x)
            for x in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
        first, *others = (draw(base, 150_000, backend=copy.deepcopy(x)) for x in backends)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("seconds", [0, 3e-7])
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_in_the_gates(kind, seconds, monkeypatch):
    """With no hafnians at all, and with those of the dimmest shots."""
    monkeypatch.setattr("pennylane_gbs.device.gradients.scores.walks.HAFNIAN_SECONDS", seconds)

    def gates(x):
        return [*KINDS[kind][1](x), ("WAW", (1.2 - x[:3],), ALL), ("Loss", (0.5 + x[3] / 2,), ALL)]

    options = {"gradient_kwargs": {"baseline": bool(seconds)}}
    circuit = qnode(gates, cost, 10_000, options)
    found = [qml.grad(circuit)(trainable(START)) for _ in range(20)]
    assert_unbiased(found, differences(qnode(gates, cost), START))


def half_of(modes):
    return lambda: qml.expval(
        gbs.Clicks(range(modes // 2)) - 0.5 * gbs.Photons(range(modes // 2, modes))
    )


@pytest.mark.parametrize(("modes", "photons"), [(16, 3), (30, 6), (100, 20)])
def test_a_dense_matrix_at_any_size(modes, photons):
    base = gbs.rescale(systems.random_matrix(modes, "positive", 1) + 0.01, mean_photons=photons)
    half = np.arange(modes) < modes // 2
    blocks = np.array([np.outer(half, half), np.outer(~half, ~half), half[:, None] != half])

    def gates(x):
        return [
            ("WAW", (np.ones(modes), base * (1 + qml.math.tensordot(x, blocks, 1))), range(modes))
        ]

    circuit = qnode(gates, half_of(modes), 20_000 if modes < 100 else 10_000)
    found = [qml.grad(circuit)(trainable(np.zeros(3))) for _ in range(12)]
    assert_unbiased(found, qml.grad(qnode(gates, half_of(modes)))(trainable(np.zeros(3))))


def test_zero_entries_get_their_derivative_or_an_error():
    def circuit(modes, shots, **mask):
        @qml.qnode(qml.device("gbs.waw", seed=1), shots=shots)
        def run(matrix):
            gbs.WAW(np.ones(modes), matrix, range(modes), **mask)
            return half_of(modes)()

        return qml.grad(run)

    small = trainable(gbs.rescale(nx.path_graph(4), mean_photons=1))
    sampled, exact = circuit(4, 20_000), circuit(4, None)(small)
    assert_unbiased([sampled(small) for _ in range(20)], exact)
    assert abs(exact[0, 3]) > 0.02

    large = trainable(gbs.rescale(nx.gnp_random_graph(100, 0.3, seed=1), mean_photons=20))
    with pytest.raises(gbs.LimitError, match="exactly 0.*mask=A != 0"):
        circuit(100, 1000)(large)
    found, exact = (circuit(100, shots, mask=large != 0)(large) for shots in (50_000, None))
    assert not found[large == 0].any() and not exact[large == 0].any()
    assert found[:50, :50].sum() == pytest.approx(exact[:50, :50].sum(), rel=0.1)


@pytest.mark.parametrize("kind", ["lossy", "displaced", "thermal", "squashed"])
def test_a_hundred_bright_modes(kind):
    graph = gbs.rescale(nx.gnp_random_graph(100, 0.3, seed=1), mean_photons=30)
    cov, mean = systems.quadratures(graph, np.full(100, 0.01))
    if kind == "lossy":
        cov, mean = 0.8 * cov + 0.2 * np.eye(200), 0 * mean
    elif kind != "displaced":
        unitary = unitary_group.rvs(100, random_state=1)
        passive = np.block([[unitary.real, -unitary.imag], [unitary.imag, unitary.real]])
        noise = np.outer([2, 2 * (kind == "thermal")], np.arange(100) < 50).ravel()
        cov, mean = np.eye(200) + passive * noise @ passive.T, 0 * mean
    samples = draw(gbs.GaussianState.from_covariance(cov, mean), 20_000)
    scores = (samples.mean(axis=0) - optics.photons(cov, mean)) / samples.std(axis=0) * 20_000**0.5
    both_dark = (samples[:, :2] == 0).all(axis=1).mean()
    assert np.abs(scores).max() < 4.5 and both_dark == pytest.approx(
        optics.dark(cov, mean, [0, 1]), abs=0.015
    )


class TestMarginals:
    @staticmethod
    def gates(x):
        unitary = unitary_group.rvs(60, random_state=1)
        return [
            ("Squeezing", (x[0], 0), range(60)),
            ("Interferometer", (unitary,), range(60)),
            ("WAW", (x[1:],), [7]),
        ]

    POINT = np.array([0.9, 0.9])

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.filterwarnings("ignore:No light can reach")
    def test_a_few_wires_of_a_bright_state(self, detector):
        circuit = qnode(
            self.gates, lambda: qml.sample(wires=[7, "idle", 3]), 50_000, detector=detector
        )
        exact = qnode(self.gates, lambda: qml.probs([7, "idle", 3]), detector=detector, cutoff=14)(
            self.POINT
        )
        assert (
            fit_p_value(
                circuit(self.POINT), exact.reshape((2 if detector == "threshold" else 14,) * 3)
            )
            > 1e-3
        )
        with pytest.raises(gbs.LimitError):
            qnode(self.gates, qml.sample, 100)(self.POINT)

    def test_their_gradient(self):
        def measure():
            return qml.expval(gbs.Clicks(7) @ gbs.Photons(3))

        circuit = qnode(self.gates, measure, 10_000)
        found = [qml.grad(circuit)(trainable(self.POINT)) for _ in range(12)]
        assert_unbiased(found, differences(qnode(self.gates, measure), self.POINT))
        again = systems.derivative("jit", qnode(self.gates, measure, 10_000), self.POINT)
        assert again == pytest.approx(found[0])
