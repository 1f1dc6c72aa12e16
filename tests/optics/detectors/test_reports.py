"""Shared and multiplexed detectors, with every measurement, against brute force."""

from functools import cache

import numpy as np
import optics
import pennylane as qml
import photons
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, chisquare, poisson

import pennylane_gbs as gbs
from pennylane_gbs.optics.detectors.banks import Bank

POINT = np.array([0.3, 0.4, 0.8, 0.05])
"""A squeezing, a displacement, the transmission and the dark counts."""

CUTOFF = 4
BINS = {
    "counters": (None, None, None),
    "banks": (3, 8, 2),
    "mixed": (4, None, 1),
    "shared counter": (None, 5, None),
    "many bins": (10**6, 300, None),
    "threshold": (1, 1, 1),
}
SELECTIONS = {
    "all": (lambda: None, lambda k: k[0] >= 0),
    "first": (lambda: gbs.Postselect([1], [0]), lambda k: k[0] == 1),
    "second": (lambda: gbs.Postselect([1], [2]), lambda k: k[1] == 1),
    "silent": (lambda: gbs.Postselect([0], [0]), lambda k: k[0] == 0),
    "total": (lambda: gbs.Postselect(total=2, wires=[0, 2]), lambda k: k[0] + k[1] == 2),
}
WIRES = [0, 2, 3]


def gates(x):
    return [
        ("Squeezing", (x[0] * np.array([1, -0.8, 0.6, 0.9]), 0.3), range(4)),
        ("Displacement", (x[1], 0.7), [1]),
        ("Mesh", (np.linspace(0.5, 1.1, 6), np.linspace(0, 2, 6)), range(4)),
    ]


def circuit(kind, selection, measure, shots=None, **device):
    detector = "threshold" if kind == "threshold" else "pnr"

    @qml.qnode(
        qml.device("gbs.waw", detector=detector, cutoff=CUTOFF, seed=1, **device), shots=shots
    )
    def node(x):
        optics.apply(gates([x[..., 0, None], x[..., 1, None]]))
        gbs.Loss(x[..., 2, None], range(4))
        gbs.DarkCounts(x[..., 3, None], range(4))
        gbs.SharedDetector([0, 1])
        for wire, bins in zip(WIRES, BINS[kind], strict=True):
            if bins and detector == "pnr":
                gbs.Multiplexed(bins, wire)
        SELECTIONS[selection][0]()
        return measure()

    return node


@cache
def table_at(kind, x):
    groups, size = [(24, 24), (24,), (24,)], 24
    responses = [
        photons.response(sizes, x[2], x[3] * len(sizes), bins)
        for sizes, bins in zip(groups, BINS[kind], strict=True)
    ]
    return photons.reports(photons.ket(gates(x), 4, [size] * 4), responses)


def cost(k):
    return np.cos(k[0]) + k[0] ** 3 * k[1]


def measurements(counts, chosen=range(14)):
    n, c = gbs.Photons if counts else gbs.Clicks, gbs.Clicks
    couplings = np.array([[0, 1, 2], [0, 0, -1], [0, 0, 0.0]])
    every = (
        gbs.means,
        gbs.covariances,
        qml.probs,
        lambda: qml.probs(wires=[3, 0]),
        lambda: qml.probs(op=n(WIRES)),
        lambda: qml.probs(op=c(WIRES)),
        lambda: qml.expval(n(0) @ n(2)),
        lambda: qml.expval(n(0) @ n(0) @ n(3) + qml.Z(0) @ n(2) + c(3) @ n(3)),
        lambda: qml.var(n(WIRES)),
        lambda: qml.var(n(0) @ n(2)),
        lambda: qml.var(gbs.Ising([1, 2, 3], couplings, WIRES)),
        lambda: qml.expval(gbs.Cost(cost, [0, 3])),
        lambda: gbs.cvar(n([0, 2]), 0.95),
        gbs.success_probability,
    )
    return [every[k]() for k in chosen]


def expected(kind, selection, x):
    table = table_at(kind, tuple(x))
    k = np.indices(table.shape).reshape(3, -1)
    chances = table.ravel() * SELECTIONS[selection][1](k)
    success, chances, c = chances.sum(), chances / chances.sum(), 1 * (k > 0)
    levels = 2 if kind == "threshold" else CUTOFF

    def histogram(rows, levels):
        shown = (np.array(rows) < levels).all(axis=0)
        index = np.ravel_multi_index(np.array(rows)[:, shown], [levels] * len(rows))
        return np.bincount(index, chances[shown], levels ** len(rows))

    def variance(values):
        return chances @ (values - chances @ values) ** 2

    total = k[0] + k[1]
    lowest = max(t - chances @ np.maximum(t - total, 0) / 0.95 for t in range(20))
    return [
        k @ chances,
        np.cov(k, aweights=chances, bias=True),
        histogram(k, levels),
        histogram(k[[2, 0]], levels),
        histogram([k.sum(axis=0)], 4),
        histogram([c.sum(axis=0)], 4),
        chances @ (k[0] * k[1]),
        chances @ (k[0] ** 2 * k[2] + (1 - 2 * c[0]) * k[1] + k[2]),
        variance(k.sum(axis=0)),
        variance(k[0] * k[1]),
        variance([1, 2, 3] @ c + c[0] * c[1] + 2 * c[0] * c[2] - c[1] * c[2]),
        chances @ cost(k[[0, 2]]),
        lowest,
        success,
    ]


def joined(results):
    return qml.math.concatenate([qml.math.reshape(x, (-1,)) for x in results])


def slope(function, x, direction, step=1e-3):
    differences = [
        function(x + s * direction) - function(x - s * direction) for s in (step, 2 * step)
    ]
    return (8 * differences[0] - differences[1]) / (12 * step)


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("kind", BINS)
def test_every_exact_measurement(kind, selection):
    node = circuit(kind, selection, lambda: measurements(kind != "threshold"))
    for found, wanted in zip(node(POINT), expected(kind, selection, POINT), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "selection"),
    [("banks", "all"), ("many bins", "all"), ("mixed", "total"), ("threshold", "first")]
    + [("counters", "first")],
)
def test_exact_gradients(kind, selection):
    chosen = [0, 1, 2, 4, 5, 7, 11, 13]
    node = circuit(kind, selection, lambda: measurements(kind != "threshold", chosen))

    def truth(x):
        return joined([expected(kind, selection, x)[k] for k in chosen])

    mix, direction = (
        np.random.default_rng(0).normal(size=len(truth(POINT))),
        np.array([1, 2, -1, 0.5]),
    )
    found = qml.grad(lambda x: joined(node(x)) @ mix)(qml.numpy.array(POINT))
    assert found @ direction == pytest.approx(
        slope(truth, POINT, direction / 4) @ mix * 4, abs=1e-8
    )


@pytest.mark.parametrize(("kind", "selection"), [("mixed", "all"), ("banks", "first")])
def test_second_derivatives(kind, selection):
    node = circuit(kind, selection, lambda: (gbs.covariances([0, 2]), qml.probs([2])))
    gradient = qml.grad(lambda x: joined(node(x)) @ np.arange(8.0))
    x, direction = qml.numpy.array(POINT), np.array([0.2, 0.5, -0.2, 0.1])
    found = qml.grad(lambda x: gradient(x) @ direction)(x)
    np.testing.assert_allclose(found, slope(gradient, x, direction), atol=1e-8)


@pytest.mark.parametrize("shots", [None, 300])
@pytest.mark.parametrize(("kind", "selection"), [("mixed", "all"), ("counters", "second")])
def test_a_batch_equals_the_loop(kind, selection, shots):
    points = POINT * np.array([[1, 1, 1, 1], [1.3, 0.5, 0.9, 2], [1, 2, 1.1, 1]])
    batch, single = (
        circuit(kind, selection, lambda: measurements(True, range(8)), shots) for _ in "ab"
    )
    for found, *wanted in zip(batch(points), *map(single, points), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-11)


@pytest.mark.parametrize("selection", ["all", "total"])
@pytest.mark.parametrize("kind", ["counters", "banks", "mixed", "threshold"])
def test_shots_follow_the_exact_distribution(kind, selection):
    shots = circuit(kind, selection, qml.sample, 200_000)(POINT)
    table = table_at(kind, tuple(POINT))
    table = (table * SELECTIONS[selection][1](np.indices(table.shape))).ravel()
    wanted = table / table.sum() * len(shots)
    found = np.bincount(
        np.ravel_multi_index(shots.T, table_at(kind, tuple(POINT)).shape), None, len(table)
    )
    assert not found[wanted == 0].any()
    common = wanted > 10
    cells = [np.append(x[common], x[~common].sum() + 1) for x in (found, wanted)]
    assert chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "selection"), [("banks", "all"), ("mixed", "first"), ("threshold", "all")]
)
def test_sampled_gradients_are_unbiased(kind, selection):
    def measure():
        return qml.expval(gbs.Cost(lambda k: k[:, 0] * k[:, 1] + k[:, 2], WIRES, vectorized=True))

    x, sampled = qml.numpy.array(POINT), circuit(kind, selection, measure, 10_000)
    found = np.array([qml.grad(sampled)(x) for _ in range(20)])
    error = found.std(axis=0, ddof=1) / 20**0.5
    exact = qml.grad(circuit(kind, selection, measure))(x)
    assert (np.abs(found.mean(axis=0) - exact) < 4 * error).all()
    assert (error < 0.06 * np.abs(exact).max()).all()


@pytest.mark.parametrize("r", [0.02, 0.6, 1.5])
def test_a_bank_equals_wires_and_beamsplitters(r):
    """Two colours of a pair, each split over four wires. A bin clicks for either colour."""
    fourier = np.fft.fft(np.eye(4)) / 2

    def source():
        gbs.TwoModeSqueezing(r, 0.3, [0, 8])
        gbs.TwoModeSqueezing(r / 2, 0, [4, 9])
        gbs.Beamsplitter(0.2, 0, [0, 8])
        gbs.Loss(0.8, [0, 4])

    @qml.qnode(qml.device("gbs.waw", detector="threshold"))
    def plain():
        source()
        gbs.Interferometer(fourier, range(4))
        gbs.Interferometer(fourier, range(4, 8))
        gbs.DarkCounts(1e-4 / 4, range(4))
        return qml.probs(range(9))

    @qml.qnode(qml.device("gbs.waw", cutoff=5))
    def bank():
        source()
        gbs.DarkCounts(1e-4, 0)
        gbs.SharedDetector([0, 4])
        gbs.Multiplexed([4, 1], [0, 8])
        return qml.probs([0, 8])

    clicks = np.indices([2] * 9).reshape(9, -1)
    index = 5 * (clicks[:4] | clicks[4:8]).sum(axis=0) + clicks[8]
    np.testing.assert_allclose(bank(), np.bincount(index, plain(), 25), rtol=1e-7, atol=0)


@pytest.mark.parametrize("bins", [1, 7, 10**4, 10**12])
@pytest.mark.parametrize("photons", [1e-12, 2.0, 1e6])
def test_moments_of_thermal_light_at_any_brightness(photons, bins):
    from mpmath import mp

    @qml.qnode(qml.device("gbs.waw"))
    def node():
        gbs.ThermalLoss(0, 2 * photons, 0)
        gbs.Beamsplitter(np.pi / 4, 0, [0, 1])
        gbs.Multiplexed(bins, [0, 1])
        return gbs.means(), gbs.covariances()

    with mp.workdps(80):
        one, two = (1 / (1 + k * mp.mpf(photons) / bins) for k in (1, 2))
        cross = bins**2 * (two - one**2)
        wanted = bins * (1 - one), cross + bins * (one - two), cross
    means, covariances = node()
    np.testing.assert_allclose([means[0], *covariances[0]], np.array(wanted, float), 1e-9, 1e-27)


def test_moments_of_many_wide_detectors():
    """600 wires on detectors of 1, 2 and 99 wires. The counters add up their own modes."""
    starts = [*range(100), *range(100, 402, 2), 402, 501]
    matrix = np.random.default_rng(0).normal(size=(600, 600))
    matrix = gbs.rescale(matrix + matrix.T, mean_photons=900)

    @qml.qnode(qml.device("gbs.waw"))
    def node(is_shared):
        gbs.WAW(np.ones(600), matrix, range(600))
        gbs.Loss(0.7, range(600))
        for start, stop in zip(starts, [*starts[1:], 600], strict=True) if is_shared else ():
            gbs.SharedDetector(range(start, stop))
        return gbs.means(), gbs.covariances()

    (means, covariances), (by_mode, by_pair) = node(True), node(False)
    np.testing.assert_allclose(means, np.add.reduceat(by_mode, starts), rtol=1e-10)
    wanted = np.add.reduceat(np.add.reduceat(by_pair, starts, 0), starts, 1)
    np.testing.assert_allclose(covariances, wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(("bins", "intensity"), [(16, 1e-3), (16, 40), (1024, 150), (4, 1e8)])
def test_laser_light_on_a_bank_is_binomial(bins, intensity):
    cutoff = min(bins + 1, 220)

    @qml.qnode(qml.device("gbs.waw", cutoff=cutoff))
    def node():
        gbs.Displacement(intensity**0.5, 0, 0)
        gbs.Multiplexed(bins, 0)
        return qml.probs()

    wanted = binom.pmf(range(cutoff), bins, -np.expm1(-intensity / bins))
    np.testing.assert_allclose(node(), wanted, rtol=1e-8, atol=1e-30 if bins < 99 else 1e-12)


def test_weights_count_photons_and_can_be_trained_at_zero():
    @qml.qnode(qml.device("gbs.waw", cutoff=3))
    def node(weight):
        gbs.Displacement(1.0, 0, [0, 1])
        gbs.WAW(qml.math.stack([weight, 2.0]), wires=[0, 1])
        gbs.SharedDetector([0, 1])
        return qml.probs()

    chances = poisson.pmf(range(-1, 3), 2.0)
    np.testing.assert_allclose(
        qml.jacobian(node)(qml.numpy.array(0.0)), -np.diff(chances), atol=1e-12
    )


@pytest.mark.parametrize("longest", [14, 1])
def test_mmd_of_shared_detectors(monkeypatch, longest):
    """`longest=1` sends all but the shortest strings to phase space."""
    monkeypatch.setattr("pennylane_gbs.device.measurements.mmd.LONGEST", longest)
    bits, target = np.indices([2] * 3).reshape(3, -1).T, np.arange(1, 9) / 36
    kernel = np.exp(-((bits[:, None] - bits) ** 2).sum(axis=2) / 2 / 0.6**2)

    def truth(x):
        gap = table_at("threshold", tuple(x)).ravel() - target
        return gap @ kernel @ gap

    node = circuit(
        "banks", "all", lambda: gbs.mmd(target, 0.6, terms=40_000 if longest > 1 else 3000)
    )
    direction = np.array([0.25, 0.5, -0.25, 0.125])
    assert node(POINT) == pytest.approx(truth(POINT), rel=0.02)
    found = qml.grad(node)(qml.numpy.array(POINT)) @ direction
    assert found == pytest.approx(slope(truth, POINT, direction), rel=0.03)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(bins=st.integers(1, 40), count=st.integers(0, 60), degree=st.integers(1, 3))
def test_all_descriptions_of_a_bank_agree(bins, count, degree):
    bank, reports = Bank(bins), np.arange(bins + 1)
    wanted = photons.occupancy(bins, 61)[:, count]
    np.testing.assert_allclose(bank.response(bins, 60)[:, count], wanted, rtol=1e-12)
    powers = np.array([j**count for j in range(bins + 1)], object)
    assert [x / bins**count for x in bank.generating(reports) @ powers] == wanted.tolist()
    mean = sum(c * z**count for c, z in bank.power(degree))
    assert mean == pytest.approx(wanted @ reports**degree, abs=1e-9)
    for report in (
        bank.report,
        lambda *args: gbs.optics.detectors.base.Detector.report(bank, *args),
    ):
        frequencies = np.bincount(report(np.full(4000, count), 1), None, bins + 1) / 4000
        assert (
            np.abs(frequencies - wanted) <= 5 * np.sqrt(wanted / 4000) + 1e-3 * (wanted > 0)
        ).all()
