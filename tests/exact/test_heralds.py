"""Heralded states, against sums over a table of The Walrus, and against closed forms."""

import functools
import itertools
import math

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from optics import qnode
from scipy.stats import binom, norm, poisson
from thewalrus import quantum

import pennylane_gbs as gbs
from pennylane_gbs.exact import choice
from pennylane_gbs.exact.series import table as series

WIRES, LEVELS = range(3), 13
RESPONSE = np.array([[0.95, 0.3, 0.1, 0.0], [0.05, 0.6, 0.3, 0.2], [0.0, 0.1, 0.6, 0.8]])


def bank(bins):
    """By listing where each photon can go, one after the other."""
    chances = np.zeros((bins + 1, LEVELS))
    chances[0, 0] = 1
    for n, k in itertools.product(range(1, LEVELS), range(1, bins + 1)):
        chances[k, n] = (k * chances[k, n - 1] + (bins - k + 1) * chances[k - 1, n - 1]) / bins
    return chances


DETECTORS = {
    "counters": ([], np.eye(LEVELS)),
    "banks": ([("Multiplexed", (4,), [0, 1])], bank(4)),
    "clicks": ([("Multiplexed", (1,), [0, 1])], np.pad(bank(1), [(0, 1), (0, 0)])),
    "measured": ([("Response", (RESPONSE,), [0, 1])], np.pad(RESPONSE, [(0, 0), (0, 9)], "edge")),
}
LIGHTS = {
    "pure": ([], []),
    "lossy": ([], [("Loss", ([0.9, 0.7, 0.8],), WIRES)]),
    "displaced": ([("Displacement", (0.1, 0.4), [0, 2])], [("Loss", (0.8,), WIRES)]),
    "mixed": ([("Displacement", (0.1, 0.4), [1]), ("ThermalLoss", (0.8, 0.02), [0])], []),
}


def light_of(x, name):
    middle, last = LIGHTS[name]
    squeezers = [("Squeezing", (x[k] / 10, 0.3 * k), [k]) for k in WIRES]
    mixers = [("Beamsplitter", (x[3 + k], 0.2), [k, k + 1]) for k in range(2)]
    return squeezers + middle + mixers + last


POINT = np.array([0.9, -1.1, 0.7, 0.7, 0.5])


@functools.cache
def table_of(light):
    cov, mean = optics.moments(light_of(POINT, light), 3)
    return quantum.density_matrix(mean, cov, cutoff=LEVELS)[..., :4, :4].copy()


def by_brute_force(light, response, rate):
    """The states of the wire 2, shape (3, 2, 4, 4), for the reports of the wires 0 and 1."""
    photons = np.arange(LEVELS)
    response = response @ poisson.pmf(photons[:, None] - photons, rate)
    return np.einsum("ka,lb,aabbij->klji", response[:3], response[:2], table_of(light)).conj()


def states_of(light, detector, rate=0.0, **options):
    last = [("DarkCounts", (rate,), [0, 1])] * bool(rate) + DETECTORS[detector][0]
    return qnode(
        lambda x: light_of(x, light) + last,
        lambda: gbs.heralded_states([2], heralds=[0, 1]),
        cutoff={0: 3, 1: 2, 2: 4},
        **options,
    )


@pytest.mark.parametrize("rate", [0, 0.02])
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("light", LIGHTS)
def test_all_patterns_at_once(light, detector, rate):
    expected = by_brute_force(light, DETECTORS[detector][1], rate)
    found = states_of(light, detector, rate)(POINT)
    assert found == pytest.approx(expected.reshape(6, 4, 4), abs=1e-11)


def mixture(states):
    weights = qml.math.convert_like(np.cos(np.arange(96.0)).reshape(6, 4, 4), states)
    return qml.math.sum((qml.math.real(states) + 2 * qml.math.imag(states)) * weights)


@pytest.mark.parametrize("framework", systems.FRAMEWORKS)
@pytest.mark.parametrize(("light", "detector"), [("lossy", "banks"), ("mixed", "measured")])
def test_gradients(light, detector, framework):
    node = states_of(light, detector, 0.02)
    steps = 1e-5 * np.eye(5)
    expected = [(mixture(node(POINT + h)) - mixture(node(POINT - h))) / 2e-5 for h in steps]
    found = systems.derivative(framework, lambda x: mixture(node(x)), POINT)
    assert found == pytest.approx(expected, abs=1e-9)


def bright(x, bins=6, cutoff=12, measure=lambda: gbs.heralded_states([2], heralds=[0, 1])):
    def gates(x):
        mesh = ("Mesh", (x[..., 3:6], 0.3), WIRES)
        detectors = [("Multiplexed", (bins,), [0, 1])] * bool(bins)
        return [("Squeezing", (x[..., :3], 0.2), WIRES), mesh, ("Loss", (0.85,), WIRES), *detectors]

    return qnode(gates, measure, cutoff={0: 4, 1: 3, 2: cutoff})(x)


def only(monkeypatch, method):
    """Leave the chooser one method."""
    monkeypatch.setattr(choice, "_PLANNING", 0)
    monkeypatch.setattr(choice, "_LONG_PLANNING", 0)
    monkeypatch.setattr(choice, "steps_of_counts", lambda *_: np.inf)
    if method != "amplitudes":
        monkeypatch.setattr(choice.Mixture, "of", lambda *_: None)
    chooser = vars(choice)["_Choice"]
    either = vars(chooser)["_series"]

    def one(self, signed, *args):
        way = either(self, signed, *args)
        is_left = len(signed) == {"one signed": 1, "signed": 2}.get(method, 0)
        is_left = not self.wanted.kept or (is_left and method != "amplitudes")
        return way if is_left else way._replace(steps=np.inf)

    monkeypatch.setattr(chooser, "_series", one)


@pytest.mark.parametrize("method", ["amplitudes", "one signed", "signed", "in stretches"])
def test_the_methods_agree_in_bright_light_and_in_a_batch(method, monkeypatch):
    starts = qml.numpy.array(np.random.default_rng(0).uniform(0.3, 0.9, (2, 6)))

    def results():
        def cost(x):
            return qml.math.sum(qml.math.abs(bright(x)[..., 1, :] + 0.1j) ** 2)

        bend = qml.grad(lambda x: qml.grad(cost)(x).sum())(starts[0] / 3)
        return np.concatenate([np.ravel(x) for x in (bright(starts), qml.grad(cost)(starts), bend)])

    with monkeypatch.context() as patch:
        only(patch, "series")
        expected = results()
    only(monkeypatch, method)
    if method == "in stretches":
        monkeypatch.setattr(series, "_ROOM", 1)
    assert results() == pytest.approx(expected, abs=1e-10)
    assert bright(starts)[1] == pytest.approx(bright(starts[1]), abs=1e-11)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), bins=st.sampled_from([0, 1, 3, 16]))
def test_the_traces_are_the_probabilities_and_the_states_are_positive(seed, bins):
    x = np.random.default_rng(seed).uniform(-0.5, 0.5, 6)
    states, chances = bright(
        x, bins, 44, lambda: (gbs.heralded_states(2, [0, 1]), qml.probs([0, 1]))
    )
    assert np.trace(states, axis1=1, axis2=2) == pytest.approx(chances, rel=1e-8, abs=1e-14)
    assert np.linalg.eigvalsh(states).min() > -1e-12


def test_two_kept_wires_behind_a_post_selection():
    gates = [("Squeezing", (0.4, 0), range(4)), ("Mesh", (np.arange(6.0), 1), range(4))]
    gates += [("Loss", (0.9,), range(4)), ("Multiplexed", (5,), [0, 1])]
    cutoff, first = {0: 3, 1: 3, 2: 3, 3: 2}, [("Postselect", ([1],), [0])]
    every = qnode(lambda: gates, lambda: gbs.heralded_states([3, 2], [0, 1]), cutoff=cutoff)()
    states, both, success = qnode(
        lambda: gates + first,
        lambda: (
            gbs.heralded_states([3, 2], [1]),
            gbs.heralded_states([3, 2], [0, 1]),
            gbs.success_probability(),
        ),
        cutoff=cutoff,
    )()
    assert states * success == pytest.approx(every[3:6], abs=1e-12)
    assert both[3:6] == pytest.approx(states) and not both[:3].any()
    second = [("Postselect", ([2],), [1])]
    one = qnode(lambda: gates + first + second, lambda: qml.density_matrix([3, 2]), cutoff=cutoff)()
    assert one / one[0, 0] == pytest.approx(every[5] / every[5, 0, 0])


@pytest.mark.parametrize("shots", [None, 40_000])
def test_a_measured_response_in_every_statistic(shots):
    photons = poisson.pmf(np.arange(40), 1.44)
    chances = np.pad(RESPONSE, [(0, 0), (0, 36)], "edge") @ photons
    mean = chances @ np.arange(3)
    found = qnode(
        lambda: [("Displacement", (1.2, 0), [0, 1]), ("Response", (RESPONSE,), [0])],
        lambda: (
            qml.probs(0),
            qml.probs(op=gbs.Clicks(0)),
            gbs.means([0, 1]),
            qml.var(gbs.Photons(0)),
            qml.expval(gbs.Clicks(0) @ gbs.Clicks(1)),
            qml.expval(qml.Z(0)),
        ),
        shots,
        cutoff={0: 3},
    )()
    lit = 1 - chances[0]
    variance, both = chances @ np.arange(3) ** 2 - mean**2, lit * (1 - photons[0])
    expected = [*chances, chances[0], lit, mean, 1.44, variance, both, 1 - 2 * lit]
    assert np.hstack(found) == pytest.approx(expected, abs=0.02 if shots else 1e-10)


def test_a_herald_of_no_report_is_not_one_of_no_photon():
    photons = np.tanh(0.6) ** (2 * np.arange(60)) / np.cosh(0.6) ** 2
    joint = photons * np.pad(RESPONSE[0], (0, 56), "edge")
    gates = [("TwoModeSqueezing", (0.6, 0), [0, 1]), ("Response", (RESPONSE,), [0, 1])]
    measure = lambda: (gbs.success_probability(), qml.expval(gbs.Clicks(1)))  # noqa: E731
    success, clicks = qnode(lambda: [*gates, ("Postselect", ([0],), [0])], measure)()
    assert success == pytest.approx(joint.sum(), rel=1e-10)
    assert clicks == pytest.approx(1 - joint @ (joint / photons) / joint.sum(), abs=1e-10)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gbs.Response(RESPONSE.T, 0), "add up to 1.*transpose"),
        (lambda: gbs.Response([1, 0], 0), "shape"),
        (lambda: gbs.Response(qml.numpy.array(RESPONSE * 2 - 1 / 3), 0), "trained|least entry"),
        (lambda: gbs.heralded_states([0], [0, 1]), "both wires and heralds"),
        (lambda: qml.device("gbs.waw", cutoff={0: 0}), r"cutoff\[0\]"),
        (lambda: qml.device("gbs.waw", wires=2, cutoff={2: 3}), "does not have"),
        (lambda: bright(np.ones(6), measure=lambda: qml.probs("x")), "cutoff for the wires"),
        (lambda: states_of("pure", "banks", shots=10)(POINT), "shots=None"),
        (lambda: bright(np.ones(6), measure=gbs.homodyne_density), "needs a gbs.Homodyne"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((ValueError, qml.exceptions.DeviceError), match=words):
        call()


def test_a_cutoff_for_each_wire_with_shots():
    gates = [("Displacement", ([0.8, 1.3], 0), ["a", "b"])]
    expected = np.outer(poisson.pmf(range(4), 1.69), poisson.pmf(range(2), 0.64)).ravel()
    for shots, error in ((None, 1e-12), (20_000, 0.01)):
        node = qnode(lambda: gates, lambda: qml.probs(["b", "a"]), shots, cutoff={"a": 2, "b": 4})
        assert node() == pytest.approx(expected, abs=error)


def twice_measured(y):
    gates = [("TwoModeSqueezing", (0.5, 0), [0, 1]), ("Homodyne", (y[..., :1], 0), [0])]
    return [*gates, ("Loss", (0.8,), [1]), ("Homodyne", (y[..., 1:], 0), [1])]


@pytest.mark.parametrize("shots", [None, 10])
@pytest.mark.parametrize("framework", systems.FRAMEWORKS)
def test_the_density_of_homodyne_outcomes(framework, shots):
    link = 0.8**0.5 * np.sinh(1)
    cov = np.array([[np.cosh(1), link], [link, 0.8 * np.cosh(1) + 0.2]])
    y = np.array([[0.3, -0.4], [1.0, 2.0]])
    slopes = -np.linalg.solve(cov, y.T).T
    density = np.exp((y * slopes).sum(axis=1) / 2) / (2 * np.pi * np.linalg.det(cov) ** 0.5)
    node = qnode(twice_measured, gbs.homodyne_density, shots)
    assert node(y) == pytest.approx(density, abs=1e-13)
    assert systems.derivative(framework, node, y[0]) == pytest.approx(density[0] * slopes[0])


def test_the_rate_of_a_window():
    """One photon in the twin leaves the other wire with the density y² times the vacuum's."""
    y, weights = np.polynomial.legendre.leggauss(20)
    gates = [("TwoModeSqueezing", (0.7, 0), [0, 1]), ("Homodyne", (y[:, None], 0), [1])]
    measure = lambda: (gbs.homodyne_density(), gbs.success_probability())  # noqa: E731
    density, success = qnode(lambda: [*gates, ("Postselect", ([1],), [0])], measure)()
    inside = 2 * norm.cdf(1) - 1 - 2 * norm.pdf(1)
    assert weights @ (density * success) == pytest.approx(
        inside * np.tanh(0.7) ** 2 / np.cosh(0.7) ** 2
    )


@pytest.mark.parametrize(("r", "photons"), [(0.05, 6), (1e-3, 40)])
def test_a_rare_herald_keeps_its_digits(r, photons):
    def gates(r):
        pair = [("TwoModeSqueezing", (r, 0), [0, 1]), ("Loss", (0.9,), [1])]
        return [*pair, ("Postselect", ([photons],), [0])]

    measure = lambda: (gbs.success_probability(), qml.density_matrix([1]), gbs.means([1]))  # noqa: E731
    node = qnode(gates, measure, cutoff=photons + 1)
    success, rho, means = node(r)
    assert success == pytest.approx(np.tanh(r) ** (2 * photons) / np.cosh(r) ** 2, rel=1e-9, abs=0)
    assert rho.diagonal() == pytest.approx(binom.pmf(range(photons + 1), photons, 0.9), abs=1e-10)
    assert means == pytest.approx([0.9 * photons])


@pytest.mark.parametrize("seed", range(3))
def test_random_starts_are_never_too_rare(seed):
    def gates(x):
        squeezers = ("Squeezing", (1.4 * qml.math.tanh(x[:, :3]), 0), WIRES)
        return [
            squeezers,
            ("Mesh", (x[:, 3:6], x[:, 6:]), WIRES),
            ("Postselect", ([5, 7],), [0, 1]),
        ]

    node = qnode(gates, lambda: (qml.density_matrix([2]), gbs.success_probability()), cutoff=20)

    def cost(x):
        rho, success = node(x)
        return qml.math.sum(qml.math.real(rho[:, 2, 2]) + qml.math.log(success))

    starts = qml.numpy.array(np.random.default_rng(seed).normal(0, 0.5, (32, 9)))
    assert np.isfinite(qml.grad(cost)(starts)).all()


@pytest.mark.parametrize("bins", [1000, 1001, 10_000])
def test_the_mean_of_a_large_bank_behind_a_click(bins):
    ratio, missed = np.tanh(2.8) ** 2, 1 - 0.9 / bins
    power = lambda z: (1 - ratio) / (1 - ratio * z)  # noqa: E731
    expected = bins * (1 - (power(missed) - power(0.1 * missed)) / (1 - power(0.1)))
    gates = [("TwoModeSqueezing", (2.8, 0), [0, 1]), ("Loss", (0.9,), [0, 1])]
    gates += [("Multiplexed", ([1, bins],), [0, 1]), ("Postselect", ([1],), [0])]
    assert qnode(lambda: gates, lambda: gbs.means([1]))() == pytest.approx([expected], rel=1e-10)


def test_a_thousand_levels_on_two_lossy_wires():
    gates = [("Squeezing", ([2, 0.3], 0), [0, 1]), ("Beamsplitter", (0.5, 0), [0, 1])]
    gates.append(("Loss", (0.7,), [0, 1]))
    table = qnode(lambda: gates, qml.probs, cutoff=1000)().reshape(1000, 1000)
    assert table[:40, :40] == pytest.approx(
        optics.counts(*optics.moments(gates, 2), 40, 700), abs=1e-10
    )
    assert math.isclose(table.sum(), 1, abs_tol=1e-10)


@pytest.mark.parametrize("light", LIGHTS)
def test_moments_behind_a_herald_agree_with_its_table(light):
    gates = [*light_of(POINT * [3, 3, 3, 1, 1], light), ("DarkCounts", (0.03,), WIRES)]
    gates.append(("Postselect", ([2],), [1]))
    measure = lambda: (qml.probs([0, 2]), gbs.means([0, 2]), gbs.covariances(WIRES))  # noqa: E731
    chances, means, covariances = qnode(lambda: gates, measure, cutoff=34)()
    counts = np.indices((34, 34)).reshape(2, -1)
    assert means == pytest.approx(counts @ chances, abs=1e-9)
    expected = np.cov(counts, aweights=chances, bias=True)
    assert covariances[::2, ::2] == pytest.approx(expected, abs=1e-9) and not covariances[1].any()


def test_weights_on_the_other_wire_change_the_density():
    gates = [("TwoModeSqueezing", (0.5, 0), [0, 1]), ("WAW", ([0.25],), [0])]
    width = np.cosh(2 * np.arctanh(np.tanh(0.5) / 2)) ** 0.5
    found = qnode(lambda: [*gates, ("Homodyne", (1.0, 0), [1])], gbs.homodyne_density)()
    assert found == pytest.approx(norm.pdf(1, scale=width))


@pytest.mark.filterwarnings("ignore::pennylane_gbs.AccuracyWarning")
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
def test_derivatives_of_moments_behind_a_very_rare_herald(measure):
    """The lost photons of the herald have a negative binomial distribution."""

    def closed(r):
        lost = 0.1 * qml.math.tanh(r) ** 2
        return 81 * lost / (1 - lost) ** (1 if measure is qml.expval else 2)

    def gates(r):
        pair = [("TwoModeSqueezing", (r, 0), [0, 1]), ("Loss", (0.9,), [0])]
        return [*pair, ("Postselect", ([80],), [0])]

    node, r = qnode(gates, lambda: measure(gbs.Photons(1))), qml.numpy.array(0.1)
    assert qml.grad(node)(r) == pytest.approx(qml.grad(closed)(r), rel=1e-8)
    if measure is qml.expval:
        assert qml.grad(qml.grad(node))(r) == pytest.approx(qml.grad(qml.grad(closed))(r), rel=1e-6)


def test_bright_light_behind_four_banks():
    """Lasers fire the bins of a bank independently."""
    amplitudes = np.array([3, 4, 5, 2.5])
    gates = [("Displacement", (amplitudes, 0), range(4)), ("Multiplexed", (16,), range(4))]
    each = [binom.pmf(range(17), 16, -np.expm1(-(x**2) / 16)) for x in amplitudes]
    expected = functools.reduce(np.multiply.outer, each).ravel()
    assert qnode(lambda: gates, qml.probs, cutoff=17)() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("r", [1e-2, 1e-4, 1e-15])
def test_rare_clicks_keep_their_digits(r):
    gates = [("TwoModeSqueezing", (r, 0.3), [k, k + 6]) for k in range(6)]
    gates += [("Loss", (0.9,), range(12)), ("Postselect", ([1] * 6,), range(6))]
    measure = lambda: (gbs.success_probability(), gbs.means([6]))  # noqa: E731
    success, clicks = qnode(lambda: gates, measure, detector="threshold")()
    ratio = np.tanh(r) ** 2
    assert success == pytest.approx((0.9 * ratio / (1 - 0.1 * ratio)) ** 6, rel=1e-9, abs=0)
    assert clicks == pytest.approx([0.9], abs=r + 1e-10)


@pytest.mark.parametrize("as_a_base", [False, True])
def test_an_outcome_that_cancels_is_refused(as_a_base):
    """Hong, Ou and Mandel's."""
    gates = [("TwoModeSqueezing", (0.7, 0.3), [k, k + 1]) for k in (0, 2, 4)]
    gates.append(("Beamsplitter", (np.pi / 4, 0.3), [1, 3]))
    gates = [("WAW", (np.ones(6), optics.state_of(gates, 6)), range(6))] if as_a_base else gates
    gates.append(("Postselect", ([1] * 4,), range(4)))
    assert qnode(lambda: gates, gbs.success_probability)() < 1e-25
    with pytest.raises(ValueError, match="cannot occur"):
        qnode(lambda: gates, lambda: gbs.means([4]))()
