"""Means, covariances, totals, MMD, CVaR and dark counts, against sums over all outcomes."""

from itertools import product

import numpy as np
import optics
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pennylane.exceptions import DeviceError
from scipy.signal import convolve
from scipy.stats import poisson
from systems import FRAMEWORKS, assert_unbiased, derivative, differences

import pennylane_gbs as gbs
from pennylane_gbs.exact.clicks import phase_space
from pennylane_gbs.gaussian.state import light_of

ALL, POINT, CUTOFF = range(3), np.array([0.45, 0.3, 0.5, 0.8, 0.2]), 22
DATA = (np.random.default_rng(0).random((40, 3)) < [0.7, 0.2, 0.5]).astype(int)
H, J = np.array([0.3, -0.5, 0.8]), np.array([[0, 1.1, -0.7], [0, 0, 0.45], [0, 0, 0]])
WIDTHS = np.array([0.6, 1.5])


def light(x):
    return [
        ("Squeezing", (x[0], 0.4), [0, 2]),
        ("Displacement", (x[1], 1.0), [1]),
        ("Mesh", (x[2] * qml.math.convert_like(np.ones(3), x), 0.3), ALL),
        ("Loss", (x[3],), ALL),
    ]


def noisy(x):
    return [*light(x), ("DarkCounts", (x[4],), [0, 1])]


def law(x, detector):
    table = optics.counts(*optics.moments(light(x), 3), CUTOFF, 24)
    dark = poisson.pmf(np.arange(CUTOFF), x[4])
    table = convolve(table, np.outer(dark, dark)[..., None])[:CUTOFF, :CUTOFF]
    rows = np.indices(table.shape).reshape(3, -1).T
    if detector == "pnr":
        return rows, table.ravel()
    return np.array(list(product((0, 1), repeat=3))), np.bincount(
        (rows > 0) @ [4, 2, 1], table.ravel()
    )


def kernel(a, b):
    return np.exp(-((a[:, None] != b).sum(-1)[..., None]) / (2 * WIDTHS**2)).mean(-1)


def full_mmd(rows, p):
    within = (kernel(DATA, DATA).sum() - 40) / (40 * 39)
    return p @ kernel(rows, rows) @ p - 2 * p @ kernel(rows, DATA).mean(1) + within


def lowest(values, p, alpha):
    order = np.argsort(values)
    return values[order] @ np.diff(np.minimum(np.cumsum(p[order]), alpha), prepend=0) / alpha


def energy(rows):
    return -((rows > 0) @ H) - np.einsum("ij,jk,ik->i", rows > 0, J, rows > 0)


CASES = {
    "means": (lambda: gbs.means([2, 0]), lambda n, p: p @ n[:, [2, 0]]),
    "covariances": (
        lambda: gbs.covariances([1, 2, 0]),
        lambda n, p: np.cov(n[:, [1, 2, 0]].T, aweights=p.clip(0), bias=True),
    ),
    "clicks": (
        lambda: qml.probs(op=gbs.Clicks([0, 2])),
        lambda n, p: np.bincount((n[:, [0, 2]] > 0).sum(1), p),
    ),
    "photons": (lambda: qml.probs(op=gbs.Photons(ALL)), lambda n, p: np.bincount(n.sum(1), p)[:5]),
    "patterns": (
        lambda: qml.probs([1, 0]),
        lambda n, p: [p[(n[:, 1] == a) & (n[:, 0] == b)].sum() for a in range(5) for b in range(5)],
    ),
    "product": (
        lambda: qml.var(gbs.Photons([0, 1]) @ gbs.Clicks([1])),
        lambda n, p: np.cov(n[:, :2].sum(1) * (n[:, 1] > 0), aweights=p.clip(0), bias=True),
    ),
    "cvar": (lambda: gbs.cvar(gbs.Ising(H, J, ALL), 0.3), lambda n, p: lowest(energy(n), p, 0.3)),
    "count cvar": (
        lambda: gbs.cvar(-1 * gbs.Photons([0]), 0.15),
        lambda n, p: lowest(-n[:, 0], p, 0.15),
    ),
}
PAIRS = [(name, "pnr") for name in CASES]
PAIRS += [(name, "threshold") for name in ("means", "covariances", "clicks", "cvar")]


@pytest.mark.parametrize(("name", "detector"), PAIRS)
def test_values_and_gradients_match_the_sum_over_outcomes(name, detector):
    measure, truth = CASES[name]
    exact = optics.qnode(noisy, measure, detector=detector, cutoff=5)
    assert np.allclose(exact(POINT), truth(*law(POINT, detector)), atol=1e-6)
    slopes = derivative("autograd", exact, POINT)
    assert np.allclose(slopes, differences(exact, POINT), atol=1e-7)

    mix = np.random.default_rng(1).normal(size=np.shape(exact(POINT)))
    node = optics.qnode(noisy, measure, 1000, detector=detector, cutoff=5)
    grad = qml.grad(lambda x: qml.math.sum(mix * node(x)))
    runs = [np.append(grad(qml.numpy.array(POINT)), grad.forward) for _ in range(30)]
    assert_unbiased(
        runs, np.append(np.tensordot(mix, slopes, mix.ndim), np.sum(mix * exact(POINT)))
    )


@pytest.mark.parametrize("name", ["photons", "covariances"])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_second_derivatives(name, framework):
    node = optics.qnode(noisy, CASES[name][0], cutoff=5)

    def cost(x):
        return qml.math.sum(node(x) ** 2)

    expected = differences(lambda x: derivative("autograd", cost, x), POINT)
    assert np.allclose(derivative(framework, cost, POINT, 2), expected, atol=1e-6)


@pytest.mark.parametrize(("shots", "longest"), [(None, 14), (None, 1), (300, 14)])
def test_mmd_is_unbiased(shots, longest, monkeypatch):
    monkeypatch.setattr("pennylane_gbs.device.measurements.mmd.LONGEST", longest)
    terms = 200 if longest == 1 else 500
    monkeypatch.setattr(phase_space, "_DRAWS_A_STRING", 200)
    node = optics.qnode(
        noisy, lambda: gbs.mmd(DATA, WIDTHS, terms=terms), shots, detector="threshold"
    )
    point = POINT + np.array([0, 0, 0, 0, 0.3])

    def truth(x):
        return full_mmd(*law(x, "threshold"))

    grad = qml.grad(node)
    runs = [
        np.append(grad(qml.numpy.array(point)), grad.forward)
        for _ in range(20 if shots is None else 60)
    ]
    assert_unbiased(runs, np.append(differences(truth, point), truth(point)))


@pytest.mark.parametrize("kind", ["mmd", "covariances"])
def test_pairs_of_three_shots_are_unbiased_exactly(kind):
    """The expectation runs over all outcomes of three shots of one detector."""
    data, r = np.array([[0], [1], [1]]), qml.numpy.array(0.8)

    def truth(r):
        p = 1 - 1 / np.cosh(r)
        apart = 1 - np.exp(-0.5)
        return p * (1 - p) if kind == "covariances" else apart * (2 * p**2 - 8 * p / 3 + 2 / 3)

    class Fixed(gbs.backends.Backend):
        detectors = ("threshold",)

        def sample(self, state, shots, **_):
            return np.array(clicks)[:, None]

    measure = gbs.covariances if kind == "covariances" else lambda: gbs.mmd(data, 1)
    total = np.zeros(2)
    for clicks in product((0, 1), repeat=3):
        gates = lambda r: [("Squeezing", (r, 0), [0])]  # noqa: E731
        node = optics.qnode(gates, measure, 3, backend=Fixed(), detector="threshold")
        grad = qml.grad(lambda r, node=node: qml.math.sum(node(r)))
        chance = np.prod(np.abs(np.array(clicks) - 1 / np.cosh(0.8)))
        total += chance * np.array([grad(r), grad.forward])
    assert np.allclose(total, [differences(truth, 0.8), truth(0.8)])


def test_compiled_strings_agree_with_their_own_hessian_route():
    def fixed(x):
        return optics.qnode(noisy, lambda: gbs.mmd(DATA, 0.5, terms=30), seed=4)(x)

    assert np.allclose(derivative("torch", fixed, POINT), differences(fixed, POINT), atol=1e-8)
    expected = differences(lambda x: derivative("autograd", fixed, x), POINT)
    assert np.allclose(derivative("autograd", fixed, POINT, 2), expected, atol=1e-7)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 9), st.integers(0, 100))
def test_a_z_string_is_the_signed_sum_of_click_probabilities(modes, seed):
    from pennylane_gbs.exact.clicks.z_strings import z_means

    matrix, rng = optics.random_symplectic(modes, seed), np.random.default_rng(seed)
    gates = [("Displacement", (rng.random(modes), 1), range(modes))]
    gates.append(("GaussianTransform", (matrix,), range(modes)))
    probs = optics.qnode(lambda: gates, qml.probs, detector="threshold")()
    signs = [(-1) ** bin(k).count("1") for k in range(2**modes)]
    parts = light_of(optics.state_of(gates, modes)).moments.parts
    assert np.allclose(z_means(*parts, np.zeros(modes), [np.arange(modes)[:, None]]), probs @ signs)


def test_mmd_draws_new_strings_at_each_call_even_under_jit():
    import jax

    node = optics.qnode(light, lambda: gbs.mmd(DATA, 1, terms=7))
    for call in (node, jax.jit(node)):
        assert len({float(call(POINT)) for _ in range(4)}) > 1
    assert np.isfinite(jax.jit(jax.grad(node))(POINT)).all()


def test_samples_and_statistics_share_their_dark_counts():
    node = optics.qnode(noisy, lambda: (qml.sample(), gbs.means(), gbs.covariances()), 500, wires=4)
    samples, means, covariances = node(POINT)
    assert np.allclose(means, samples.mean(axis=0))
    assert np.allclose(covariances, np.cov(samples.T))


@pytest.mark.parametrize(
    "options", [{"reuse_samples": True}, {"options": {"diff_method": "parameter-shift"}}]
)
def test_dark_counts_train_with_reused_shots_and_with_shifts(options):
    def gates(x):
        start = [("Squeezing", (0.5 if "reuse_samples" in options else x[0], 0), [0])]
        return [*start, ("DarkCounts", (x[1],), [0])]

    slopes = derivative("autograd", optics.qnode(gates, gbs.means, 50_000, **options), POINT[:2])
    assert slopes[0, 1] == pytest.approx(1, abs=0.06)


def test_programs_bring_their_dark_counts():
    text = "name a\nversion 1.0\nSgate(0.5) | 0\nMeasureFock(dark_counts=[0.25]) | 0"

    @qml.qnode(qml.device("gbs.waw"))
    def node():
        gbs.from_sf(text)()
        return gbs.means()

    assert np.allclose(node(), np.sinh(0.5) ** 2 + 0.25)
    with pytest.raises(ValueError, match="dark_counts"):
        gbs.GaussianState.from_program(text)


@pytest.mark.parametrize(
    ("gates", "measure", "shots", "message"),
    [
        (noisy, qml.state, None, "DarkCounts"),
        (lambda x: [*noisy(x), ("Loss", (0.5,), [1])], gbs.means, None, "put them last"),
        (lambda x: noisy(x * [1, 1, 1, 1, -1]), gbs.means, 10, "between 0"),
        (light, lambda: gbs.mmd(DATA[:, :2], 1), None, "2 columns, but 3 wires"),
        (light, lambda: gbs.mmd(DATA * 2, 1), None, "Binarise"),
        (light, lambda: gbs.mmd(2 * DATA - 1, 1), None, "Binarise"),
        (light, lambda: gbs.mmd(DATA, [1, 0]), None, "bandwidth"),
        (light, lambda: gbs.mmd(DATA, 1), 2, "at least 3"),
        (light, lambda: gbs.cvar(gbs.Clicks(0), 10), None, "alpha"),
        (light, lambda: qml.probs(op=gbs.Photons(0)), None, "cutoff"),
    ],
)
def test_refusals(gates, measure, shots, message):
    with pytest.raises((ValueError, DeviceError), match=message):
        optics.qnode(gates, measure, shots)(POINT)


def test_a_cache_tells_data_sets_apart():
    first, second = (gbs.mmd(rows, 1, ALL) for rows in (DATA, 1 - DATA))
    assert hash(first) != hash(second)
    assert hash(first) == hash(gbs.mmd(DATA.tolist(), 1, ALL))
