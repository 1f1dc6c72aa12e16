"""Heralded states of published size, against brute force and closed forms."""

from functools import reduce

import numpy as np
import optics
import pennylane as qml
import photons
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom
from systems import derivative

import pennylane_gbs as gbs


def chain(r, wires, alpha=0.0):
    count = len(wires)
    angles = np.linspace(0.6, 1.0, count * (count - 1) // 2)
    return [
        ("Squeezing", (r * (-1.0) ** np.arange(count), 0.0), wires),
        *([("Displacement", (alpha, 0.4), wires[-1:])] if alpha else []),
        ("Mesh", (angles, angles - 0.5), wires),
    ]


def herald(gates_of, transmission, detectors, cutoff, dark=0.0):
    """Each detector is (wires, bins, report). The wire after theirs is kept."""
    out = max(wire for wires, *_ in detectors for wire in wires) + 1

    @qml.qnode(qml.device("gbs.waw", cutoff=cutoff))
    def node(r):
        optics.apply(gates_of(r))
        gbs.Loss(transmission, range(out + 1))
        for wires, bins, report in detectors:
            if dark:
                gbs.DarkCounts(dark, wires[0])
            if len(wires) > 1:
                gbs.SharedDetector(wires)
            if bins:
                gbs.Multiplexed(bins, wires[0])
            gbs.Postselect([report], wires[0])
        return qml.density_matrix([out]), gbs.success_probability()

    return node


def brute_force(gates, shape, transmission, detectors, cutoff, dark=0.0):
    chances = [
        photons.response([shape[k] for k in wires], transmission, dark, bins)[report]
        for wires, bins, report in detectors
    ]
    amplitudes = photons.ket(gates, len(shape), shape)
    return photons.heralded(amplitudes, reduce(np.multiply.outer, chances), transmission, cutoff)


def check(gates_of, r, shape, *setting):
    """The state, its probability, and the gradient of a mixture of all entries."""
    node, mix = herald(gates_of, *setting), np.random.default_rng(0).normal(size=(setting[2],) * 2)
    (rho, success), (wanted, chance) = node(r), brute_force(gates_of(r), shape, *setting)
    np.testing.assert_allclose(rho, wanted, rtol=0, atol=1e-10)
    assert success == pytest.approx(chance, rel=1e-9, abs=0)

    def cost(rho, success):
        return qml.math.sum(qml.math.real(rho * (1 + 0.5j)) * mix) + qml.math.log(success)

    step = 1e-5 * r
    above, below = (cost(*brute_force(gates_of(x), shape, *setting)) for x in (r + step, r - step))
    found = qml.grad(lambda r: cost(*node(r)))(qml.numpy.array(r))
    assert found == pytest.approx((above - below) / (2 * step), rel=1e-7, abs=1e-7)


def test_three_heralds_of_seven_photons_behind_loss():
    detectors = [([k], None, 7) for k in range(3)]
    check(lambda r: chain(r, range(4)), 1.5, [27, 27, 27, 150], 0.9, detectors, 40)


@pytest.mark.parametrize("as_totals", [False, True])
def test_totals_on_spectral_pairs(as_totals):
    """The colours are independent, so the state is a sum over how they share each total."""

    @qml.qnode(qml.device("gbs.waw", cutoff=80))
    def node():
        optics.apply(chain(1.3, [0, 1, 2]) + chain(0.5, [3, 4, 5]))
        gbs.Loss(0.9, range(6))
        for wires, total in (([0, 3], 5), ([1, 4], 7)):
            if not as_totals:
                gbs.SharedDetector(wires)
            gbs.Postselect(total=total, wires=wires if as_totals else wires[0])
        return qml.density_matrix([2]), gbs.success_probability()

    thinning = photons.response([30], 0.9)
    second = photons.ket(chain(0.5, range(3)), 3, [30, 30, 70])
    others = photons.reports(second, [thinning, thinning, np.ones((1, 70))])[5::-1, 7::-1, 0]
    first = photons.ket(chain(1.3, range(3)), 3, [30, 30, 170])
    wanted, chance = photons.heralded(first, thinning[:6].T @ others @ thinning[:8], 0.9, 80)
    rho, success = node()
    np.testing.assert_allclose(rho, wanted, rtol=0, atol=1e-10)
    assert success == pytest.approx(chance, rel=1e-9)


@pytest.mark.parametrize("r", [0.1, 0.5, 1.2])
def test_four_clicks_of_ten_on_two_arms(r):
    detectors = [([0], 10, 4), ([1], 10, 4)]
    check(lambda r: chain(r, range(3)), r, [55, 55, 190], 0.9, detectors, 30)


@pytest.mark.parametrize(
    "detectors",
    [
        [([0, 1], None, 3), ([2], 1, 1)],
        [([0], None, 2), ([1, 2], 4, 3)],
        [([0], 1, 1), ([1], 3, 0), ([2], 2, 2)],
        [([0, 1, 2], 1000, 4)],
    ],
)
@pytest.mark.parametrize(("r", "dark"), [(0.4, 0.1), (0.03, 0.0)])
def test_mixed_detectors_with_displacement_and_dark_counts(detectors, r, dark):
    check(lambda r: chain(r, range(4), 1.5 * 0.03), r, [30, 30, 30, 40], 0.8, detectors, 12, dark)


@pytest.mark.parametrize(
    ("r", "clicks", "bins"),
    [(0.5, 1, 16), (0.5, 8, 10), (0.2, 8, 10), (1e-3, 2, 64), (2.0, 16, 16), (1.0, 30, 1024)],
)
def test_a_bank_on_one_arm_of_a_pair(r, clicks, bins):
    node = herald(
        lambda r: [("TwoModeSqueezing", (r, 0.0), [0, 1])], 1.0, [([0], bins, clicks)], 60
    )
    thermal = np.tanh(r) ** (2 * np.arange(450)) / np.cosh(r) ** 2
    chances = thermal * photons.occupancy(bins, 450)[clicks]
    total = chances.sum() + np.tanh(r) ** 900 * (clicks == bins)
    rho, success = node(r)
    np.testing.assert_allclose(rho, np.diag(chances[:60]) / total, rtol=0, atol=1e-10)
    assert success == pytest.approx(total, rel=1e-9, abs=0)


def test_two_kept_wires():
    """A pair's second half is split, so that its photons are binomial between the two wires."""

    @qml.qnode(qml.device("gbs.waw", cutoff=9))
    def node():
        gbs.TwoModeSqueezing(0.6, 0, [0, 1])
        gbs.Beamsplitter(0.5, 0, [1, 2])
        gbs.Multiplexed(5, 0)
        gbs.Postselect([3], 0)
        return qml.density_matrix([2, 1])

    chances = np.tanh(0.6) ** (2 * np.arange(80)) * photons.occupancy(5, 80)[3]
    second, first = np.indices((9, 9)).reshape(2, -1)
    total = first + second
    roots = np.sqrt(binom.pmf(second, total, np.sin(0.5) ** 2) * chances[total] / chances.sum())
    np.testing.assert_allclose(
        node(), np.outer(roots, roots) * (total[:, None] == total), atol=1e-10
    )


def test_a_displaced_squeezed_state_of_many_photons():
    """Its Fock recurrence is unstable in doubles. An independent click must not change it."""

    @qml.qnode(qml.device("gbs.waw", cutoff=400))
    def node(is_heralded):
        gbs.Squeezing(1.2, 1.0, 0)
        gbs.Displacement([15, 1], 0.3, [0, 1])
        gbs.Loss(0.99, 0)
        if is_heralded:
            gbs.Multiplexed(2, 1)
            gbs.Postselect([1], 1)
        return qml.density_matrix([0])

    np.testing.assert_allclose(node(True), node(False), rtol=0, atol=1e-10)


def test_second_derivatives_of_a_heralded_state():
    node = herald(lambda r: chain(r, range(3), 0.3), 0.9, [([0], 6, 4), ([1], None, 2)], 8, 0.01)
    gradient = qml.grad(lambda r: qml.math.real(node(r)[0][1, 3]))
    above, below = (gradient(qml.numpy.array(0.5 + step)) for step in (1e-5, -1e-5))
    assert qml.grad(gradient)(qml.numpy.array(0.5)) == pytest.approx(
        (above - below) / 2e-5, rel=1e-6
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    r=st.sampled_from([0.05, 0.3, 0.7]),
    alpha=st.sampled_from([0.0, 0.1, 1.0]),
    transmission=st.sampled_from([1.0, 0.999, 0.5]),
    dark=st.sampled_from([0.0, 1e-6, 0.3]),
    bins=st.tuples(*[st.sampled_from([None, 1, 3, 12])] * 2),
    reports=st.tuples(st.integers(0, 3), st.integers(1, 6)),
)
def test_any_two_detectors(r, alpha, transmission, dark, bins, reports):
    detectors = [([k], bins[k], min(reports[k], bins[k] or 99)) for k in range(2)]
    setting = transmission, detectors, 25, dark
    wanted, chance = brute_force(chain(r, range(3), alpha), [70, 70, 90], *setting)
    rho, success = herald(lambda r: chain(r, range(3), alpha), *setting)(r)
    np.testing.assert_allclose(rho, wanted, rtol=0, atol=1e-10)
    assert success == pytest.approx(chance, rel=1e-9, abs=0)


@pytest.mark.parametrize(("herald", "clicks"), [(1, 1), (2, 2), (8, 1), (8, 3)])
@pytest.mark.parametrize("bins", [8, 16, 300])
@pytest.mark.parametrize("r", [0.02, 0.1])
def test_heralded_moments_of_a_bank_keep_their_digits(herald, clicks, bins, r):
    """They are small differences of success probabilities, times the bins or their square."""
    gates = [("TwoModeSqueezing", (r, 0), [0, 1]), ("Multiplexed", ([herald, bins],), [0, 1])]
    gates.append(("Postselect", ([clicks],), [0]))
    found = optics.qnode(lambda: gates, lambda: (gbs.means([1]), qml.var(gbs.Photons(1))))()
    pairs = np.tanh(r) ** (2 * np.arange(30)) * photons.occupancy(herald, 30)[clicks]
    chances = photons.occupancy(bins, 30) @ pairs / pairs.sum()
    mean = chances @ (k := np.arange(len(chances)))
    assert np.hstack(found) == pytest.approx([mean, chances @ (k - mean) ** 2], abs=1e-10, rel=0)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_gradient_behind_a_tiny_transmission_is_exact_or_says_how_far_off(framework):
    @qml.qnode(qml.device("gbs.waw"))
    def mean(eta):
        gbs.TwoModeSqueezing(0.5, 0, [0, 1])
        gbs.Loss(eta[0], 0)
        gbs.Postselect([1], 0)
        return qml.expval(gbs.Photons(1))

    def error(eta):  # the mean is (1 + z) / (1 - z), with z = (1 - η) tanh² r
        squared = np.tanh(0.5) ** 2
        wanted = -2 * squared / (1 - (1 - eta) * squared) ** 2
        return abs(derivative(framework, mean, np.array([eta]))[0] - wanted)

    assert error(1e-4) < 1e-10 and mean([1e-9]) == pytest.approx(np.cosh(1))
    with pytest.warns(gbs.AccuracyWarning, match="only good to about 2e-06"):
        assert error(1e-9) < 2e-6
