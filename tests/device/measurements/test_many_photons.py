"""Exact results with many photons, many wires or very little light, beside closed forms."""

import networkx as nx
import numpy as np
import pennylane as qml
import precise
import pytest
import systems
from mpmath import mp
from optics import qnode
from scipy.special import eval_genlaguerre, gammaln
from scipy.stats import binom, nbinom, poisson

import pennylane_gbs as gbs
from pennylane_gbs.exact.accuracy import Tolerance
from pennylane_gbs.exact.fock import digits, entries, table
from pennylane_gbs.exact.fock.box import Box


def result(gates, measure, **device):
    return qnode(lambda: gates, measure, **device)()


def herald(outcome, wires):
    return "Postselect", (outcome,), wires


def total(photons, wires):
    return "Postselect", (None,), wires, {"total": photons}


def displaced_fock(amplitude, photons, cutoff):
    n = np.arange(cutoff)
    low, high = np.minimum(n, photons), np.maximum(n, photons)
    logs = (gammaln(low + 1) - gammaln(high + 1) - amplitude**2) / 2 + (high - low) * np.log(
        amplitude
    )
    signs = (-1.0) ** np.maximum(photons - n, 0)
    return signs * np.exp(logs) * eval_genlaguerre(low, high - low, amplitude**2)


TWINS = ("TwoModeSqueezing", (1.5, 0), [0, 1])


def test_a_displaced_fock_state():
    gates = [TWINS, ("Displacement", (5, 0), [1]), herald([40], [0])]
    found = result(gates, lambda: qml.probs([1]), cutoff=140)
    assert found == pytest.approx(displaced_fock(5, 40, 140) ** 2, abs=1e-12)


def test_a_mixture_of_displaced_fock_states():
    gates = [TWINS, ("Loss", (0.9,), [1]), ("Displacement", (5, 0), [1]), herald([20], [0])]
    kets = np.array([displaced_fock(5, k, 130) for k in range(21)])
    found = result(gates, lambda: qml.density_matrix([1]), cutoff=130)
    assert found == pytest.approx(kets.T * binom.pmf(range(21), 20, 0.9) @ kets, abs=1e-12)


def test_a_laser_and_a_lamp_on_a_splitter():
    gates = [
        ("Displacement", (7, 0), [0]),
        ("ThermalLoss", (0, 99), [1]),
        ("Beamsplitter", (np.pi / 4, 0), [0, 1]),
    ]
    found = result([*gates, herald([60, 60], [0, 1])], gbs.success_probability)
    with mp.workdps(precise.DIGITS):
        form = precise.form_of(gates, 2, [0, 1])
        truth = precise.coefficient(
            lambda z: precise.entries(precise.traced(form, z), [(60, 60)]), 60
        )
    assert found == pytest.approx(float(truth[0].real), rel=1e-10) == pytest.approx(2.644245e-5)
    probs = result(gates, qml.probs, cutoff=71)
    assert (
        probs[60 * 71 + 60] == pytest.approx(found, rel=1e-10)
        and probs.min() >= 0
        and probs.sum() < 1
    )


@pytest.mark.parametrize(("amplitude", "cutoff"), [(12, 200), (30, 1100), (200, 45_000)])
@pytest.mark.parametrize("transmission", [1, 0.9])
def test_poisson_counts(amplitude, cutoff, transmission):
    gates = [("Displacement", (amplitude, 1), [0]), ("Loss", (transmission,), [0])]
    expected = poisson.pmf(range(cutoff), transmission * amplitude**2)
    assert result(gates, qml.probs, cutoff=cutoff) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize(("amplitude", "cutoff"), [(30, 1100), (42, 2048)])
def test_a_bright_coherent_state(amplitude, cutoff):
    ket = poisson.pmf(range(cutoff), amplitude**2) ** 0.5
    found = result(
        [("Displacement", (amplitude, 0), [0])], lambda: qml.density_matrix([0]), cutoff=cutoff
    )
    assert np.abs(found - np.outer(ket, ket)).max() < 1e-12


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("wires", [41, 100])
@pytest.mark.parametrize("rate", [0, 0.01])
def test_the_vacuum_on_many_wires(detector, wires, rate):
    dark = [("DarkCounts", (rate,), range(1, wires))] * bool(rate)
    gates = [
        ("Squeezing", (0.1, 0), range(wires)),
        *dark,
        herald([0] * (wires - 1), range(1, wires)),
    ]

    def measure():
        return gbs.success_probability(), qml.density_matrix([0]), qml.probs([0])

    success, rho, probs = result(gates, measure, detector=detector, cutoff=4)
    assert success == pytest.approx((np.cosh(0.1) * np.exp(rate)) ** (1 - wires), rel=1e-12)
    assert [rho[0, 0], probs[0]] == pytest.approx([1 / np.cosh(0.1)] * 2, abs=1e-12)


@pytest.mark.parametrize("modes", [20, 100])
def test_a_small_total_of_many_lossy_modes(modes):
    base = gbs.rescale(nx.complete_graph(modes), mean_photons=2)
    gates = [("WAW", (np.ones(modes), base), range(modes)), ("Loss", (0.9,), range(modes))]
    found = result([*gates, total(2, range(modes))], gbs.success_probability)
    pairs = np.ones(1)  # each squeezer emits a negative binomial number of pairs
    for value in np.linalg.eigvalsh(base):
        pairs = np.convolve(pairs, nbinom.pmf(range(30), 0.5, 1 - value**2))[:30]
    assert found == pytest.approx(pairs @ binom.pmf(2, 2 * np.arange(30), 0.9), rel=1e-10)


@pytest.mark.parametrize(("mean", "photons"), [(0.05, 8), (30, 80), (900, 700), (1e5, 102_000)])
@pytest.mark.parametrize("wires", [1, 30])
def test_a_rare_total_keeps_its_own_digits(mean, photons, wires):
    def gates(a):
        return [("Displacement", (a, 0), range(wires)), total(photons, range(wires))]

    node, a = qnode(gates, gbs.success_probability), (mean / wires) ** 0.5
    with mp.workdps(40):
        truth = float(mp.exp(-mean) * mp.mpf(mean) ** photons / mp.factorial(photons))
    assert node(a) == pytest.approx(truth, rel=1e-9, abs=0)
    slope = 2 * (photons - mean) / a * truth
    assert qml.grad(node)(systems.trainable(a)) == pytest.approx(slope, rel=1e-8, abs=0)


def test_many_dark_counts():
    gates = [("Displacement", (2, 0), [0]), ("DarkCounts", (800,), [0])]
    found = result([*gates, herald([0], [1])], lambda: qml.probs([0]), cutoff=900, wires=2)
    assert found == pytest.approx(poisson.pmf(range(900), 804), abs=1e-12)
    gates[1] = "DarkCounts", (25,), [0]
    silent = result([*gates, herald([0], [0])], gbs.success_probability, detector="threshold")
    assert silent == pytest.approx(np.exp(-29), rel=1e-12, abs=0)


def test_clicks_of_bright_light_beside_a_rare_one():
    def gates(r):
        lasers = ("Displacement", (30, 0), range(2, 8))
        return [("TwoModeSqueezing", (r, 0), [0, 1]), lasers, ("Loss", (0.3 + 1e5 * r,), [1])]

    def node(r):
        kept = [*gates(r), herald([1] * 7, [0, *range(2, 8)])]
        return result(kept, lambda: gbs.means([1]), detector="threshold")[0]

    assert node(1e-6) == pytest.approx(0.4, abs=1e-10)
    with pytest.warns(gbs.AccuracyWarning, match="So little light"):  # of the squeezer's share
        assert qml.grad(node)(systems.trainable(1e-6)) == pytest.approx(1e5, rel=1e-10)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("pairs", [2, 9])
def test_derivatives_with_a_rare_total_of_clicks(pairs, order):
    """One of the lossless twins fires. That it is the first has the chance below."""

    def chance(r):
        rs = qml.math.stack([r, *[1e-5] * (pairs - 1)])
        gates = [("TwoModeSqueezing", (rs[k], 0), [2 * k, 2 * k + 1]) for k in range(pairs)]
        kept = [*gates, total(2, range(2 * pairs))]
        return result(kept, lambda: qml.probs([0]), detector="threshold")[1]

    def truth(r):
        return qml.math.sinh(r) ** 2 / (qml.math.sinh(r) ** 2 + (pairs - 1) * np.sinh(1e-5) ** 2)

    for _ in range(order):
        chance, truth = qml.grad(chance), qml.grad(truth)
    assert chance(systems.trainable(2e-5)) == pytest.approx(
        truth(systems.trainable(2e-5)), rel=1e-10
    )


def test_faint_light_is_not_taken_for_rounding():
    gates = [
        ("TwoModeSqueezing", (1e-7, 0), [0, 1]),
        ("Loss", (0.5,), [1]),
        ("Squeezing", (0, 0), [1]),
    ]
    found = result([*gates, herald([1, 0], [0, 1])], gbs.success_probability)
    assert found == pytest.approx(0.5e-14, rel=1e-8, abs=0)
    logs = gbs.log_prob([[1, 0], [0, 1]], [1, 1], result(gates, qml.state))
    assert logs[0] == pytest.approx(np.log(0.5e-14), abs=1e-8) and logs[1] < -60


def test_an_outcome_that_is_rare_by_interference_is_warned_of():
    """Twin photons nearly never leave a nearly even splitter apart."""
    gates = [
        ("TwoModeSqueezing", (1.0, 0), [0, 1]),
        ("Beamsplitter", (np.pi / 4 + 1e-7, 0), [0, 1]),
    ]
    with pytest.warns(gbs.AccuracyWarning, match="last digits of the gates"):
        result([*gates, herald([1, 1], [0, 1])], lambda: gbs.means([0]))


def test_the_variance_of_a_bright_total():
    gates = [("Squeezing", (2, 0), range(100)), ("Displacement", (30, 0), range(100))]
    found = result(gates, lambda: qml.var(gbs.Photons(range(100))))
    assert found == pytest.approx(100 * (900 * np.exp(-4) + np.sinh(4) ** 2 / 2), rel=1e-12)
    with pytest.warns(gbs.AccuracyWarning, match="small difference of large moments"):
        result(gates, lambda: qml.var(gbs.Photons(range(100)) + gbs.Clicks(0)))


def test_a_cost_of_bright_counts():
    cost = gbs.Cost(lambda n: np.cos(n[..., 0] / 30), [0], True)
    found = result([("Displacement", (30, 0), [0])], lambda: qml.expval(cost))
    assert found == pytest.approx(np.exp(900 * np.expm1(1j / 30)).real, abs=1e-10)


def test_an_expansion_that_cancels_is_repeated_in_more_bits(monkeypatch):
    monkeypatch.setattr(entries, "ENTRY_LIMIT", 0)

    def gates(a):
        return [TWINS, ("Displacement", (a, 0), [1]), herald([40, 50], [0, 1])]

    def truth(a):
        return displaced_fock(a, 40, 51)[50] ** 2 * np.tanh(1.5) ** 80 / np.cosh(1.5) ** 2

    node = qnode(gates, gbs.success_probability)
    assert node(5.0) == pytest.approx(truth(5.0), rel=1e-10, abs=0)
    slope = systems.differences(truth, 5.0, 1e-5)
    assert qml.grad(node)(systems.trainable(5.0)) == pytest.approx(slope, rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", [[40], [9, 30], [3, 4, 5, 6]])
@pytest.mark.parametrize("size", [1e-9, 1, 30])
def test_the_three_precisions_of_the_table_agree(shape, size):
    rng, shape = np.random.default_rng(0), np.array(shape)
    matrix = systems.random_matrix(len(shape), "complex", 0.8)
    loops = size * (rng.normal(size=len(shape)) + 1j * rng.normal(size=len(shape)))
    box = Box(shape, np.arange(shape.prod()))
    doubles = table.table_of(matrix, loops, 0.0, box, Tolerance(None))
    found = np.empty_like(doubles)
    digits.in_digits(matrix, loops, 0.0, shape, 6, found)
    assert found == pytest.approx(doubles, rel=1e-11, abs=0)
    long = table.table_of(matrix.astype(object), loops.astype(object), 0.0, box, Tolerance(None))
    assert long.astype(complex) == pytest.approx(doubles, rel=1e-11, abs=0)


@pytest.mark.parametrize(("amplitude", "outcome"), [(13, pytest.warns), (30, pytest.raises)])
def test_a_table_that_is_too_large_for_more_digits_says_so(amplitude, outcome, monkeypatch):
    monkeypatch.setattr(table, "_LONG_DIGITS", 0)
    gates = [
        ("Squeezing", (2, 0), [0]),
        ("Displacement", (amplitude, 0), [0]),
        ("Loss", (0.9,), [0]),
    ]
    with outcome(gbs.LimitError if amplitude > 20 else gbs.AccuracyWarning, match="Rounding grows"):
        result(gates, lambda: qml.density_matrix([0]), cutoff=int(1.2 * amplitude**2))


def test_strong_squeezing_that_is_undone_is_warned_of():
    def photons(r):
        return result([("Squeezing", (x, 1), [0]) for x in (r, -r)], gbs.means)

    assert photons(3.4) == pytest.approx(0, abs=1e-10)
    with pytest.warns(gbs.AccuracyWarning, match="squeezed back"):
        photons(5)


@pytest.mark.parametrize(
    ("gate", "of_totals", "of_other_wire"),
    [("Loss", [0, -3 / 16, 3 / 32], [0, 0, 0]), ("WAW", [-1 / 4, 0, 1 / 4], [-1 / 4, 1 / 4, 0])],
)
def test_a_last_filter_can_be_trained_at_zero(gate, of_totals, of_other_wire):
    def slope(measure, read=lambda x: x):
        twins = ("WAW", ([1, 1], [[0, 0.5], [0.5, 0]]), [0, 1])
        node = qnode(lambda x: [twins, (gate, (x,), [0])], measure, cutoff=3)
        return qml.jacobian(lambda x: qml.math.real(read(node(x))))(systems.trainable([0.0]))[:, 0]

    assert slope(lambda: qml.probs(op=gbs.Photons([0, 1]))) == pytest.approx(of_totals)
    assert slope(lambda: qml.density_matrix([1]), qml.math.diag) == pytest.approx(of_other_wire)
    with pytest.raises(ValueError, match="not for the state of their own wires"):
        slope(lambda: qml.density_matrix([0]), qml.math.diag)


@pytest.mark.parametrize("r", [8.5, 9.5, 10])
def test_a_variance_that_cancels_is_refused(r):
    gates = [("TwoModeSqueezing", (r, 0), [0, 1])]
    with pytest.raises(gbs.LimitError, match="difference of large covariances"):
        qnode(lambda: gates, lambda: qml.var(gbs.Photons(0) - gbs.Photons(1)))()
