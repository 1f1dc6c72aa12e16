import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from systems import (
    FRAMEWORKS,
    MATRICES,
    NAMES,
    WEIGHTS,
    H,
    J,
    derivative,
    differences,
    node,
    system,
)

import pennylane_gbs as gbs

LOSS = np.array([0.5, 1.0, 0.8])
OBSERVABLES = [
    (lambda: gbs.Photons([2, 0]), lambda n: n[:, 0] + n[:, 2]),
    (lambda: gbs.Clicks(range(3)), lambda n: (n > 0).sum(axis=1)),
    (lambda: gbs.Ising(H, J, range(3)), systems.energy),
    (
        lambda: qml.Z(0) @ qml.Z(1) @ qml.Z(2) - 2 * qml.Z(1),
        lambda n: (-1.0) ** (n > 0).sum(1) - 2 + 4 * (n[:, 1] > 0),
    ),
    (
        lambda: gbs.Photons([0, 1]) @ qml.Z(1),
        lambda n: n[:, :2].sum(axis=1) * (1 - 2 * (n[:, 1] > 0)),
    ),
    (lambda: gbs.Photons(0) @ gbs.Photons([0, 2]), lambda n: n[:, 0] * (n[:, 0] + n[:, 2])),
    (
        lambda: gbs.Cost(lambda n: np.sin(n[0]), [1]) + gbs.Clicks(1),
        lambda n: np.sin(n[:, 1]) + (n[:, 1] > 0),
    ),
]


@pytest.mark.parametrize("loss", [None, LOSS])
@pytest.mark.parametrize("name", NAMES)
def test_means_and_variances(name, loss):
    table = system(name).counts(transmission=loss)
    for build, function in OBSERVABLES:
        measure = lambda build=build: (qml.expval(build()), qml.var(build()))  # noqa: E731
        mean = systems.expectation(table, function)
        variance = systems.expectation(table, lambda n: (function(n) - mean) ** 2)  # noqa: B023
        assert node(system(name).base, measure, loss=loss)(WEIGHTS) == pytest.approx(
            (mean, variance), rel=1e-5
        )


@pytest.mark.parametrize("loss", [None, LOSS])
@pytest.mark.parametrize("wires", [[0, 1, 2], [2, 0, 1], [2, 0], [1]])
@pytest.mark.parametrize("name", NAMES)
def test_probabilities_and_their_jacobians(name, wires, loss):
    for detector, levels in (("pnr", 4), ("threshold", 2)):

        def truth(weights, detector=detector, levels=levels):
            table = np.einsum(system(name).outcomes(detector, weights, loss), [0, 1, 2], wires)
            return table[(slice(levels),) * len(wires)].ravel()

        circuit = node(
            system(name).base, lambda: qml.probs(wires), loss=loss, detector=detector, cutoff=4
        )
        assert circuit(WEIGHTS) == pytest.approx(truth(WEIGHTS), abs=1e-9)
        mix = np.cos(np.arange(levels ** len(wires)))
        gradient = derivative("autograd", lambda w: qml.math.dot(circuit(w), mix), WEIGHTS)  # noqa: B023
        assert gradient == pytest.approx(mix @ differences(truth, WEIGHTS), abs=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_against_the_walrus(name):
    from thewalrus import quantum

    cov, mean, ones = system(name).cov, system(name).mean, np.ones(3)
    covariance = quantum.photon_number_covmat(mean, cov)
    assert gbs.fisher(ones, system(name).base) == pytest.approx(covariance)
    moments = node(
        system(name).base, lambda: (qml.expval(gbs.Photons(1)), qml.var(gbs.Photons(range(3))))
    )
    assert moments(ones) == pytest.approx(
        (quantum.photon_number_mean(mean, cov, 1), covariance.sum())
    )
    dark = quantum.fidelity(*quantum.reduced_gaussian(mean, cov, [0, 2]), np.zeros(4), np.eye(4))
    assert node(system(name).base, lambda: qml.probs([0, 2]), detector="threshold")(ones)[
        0
    ] == pytest.approx(dark, rel=1e-6)


def test_missing_mass_stays_missing():
    edge = gbs.rescale([[0, 1], [1, 0]], mean_photons=10)
    probs = node(edge, lambda: qml.probs([0]), cutoff=100)(np.ones(2))
    assert probs == pytest.approx((5 / 6) ** np.arange(100) / 6, rel=1e-9)
    assert node(edge, qml.probs, cutoff=3)(np.ones(2)).sum() == pytest.approx(1 - (5 / 6) ** 3)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", ["positive", "complex", "mixed"])
def test_first_and_second_derivatives(name, framework):
    def measure():
        return systems.mean_energy(), qml.var(gbs.Photons([0, 1])), qml.probs([1])

    def cost(weights):
        energy, variance, probs = node(system(name).base, measure, loss=LOSS, cutoff=3)(weights)
        return energy + variance + probs[2]

    gradient = derivative(framework, cost, WEIGHTS)
    assert gradient == pytest.approx(differences(cost, WEIGHTS), abs=1e-8)
    hessian = differences(lambda w: derivative("autograd", cost, w), WEIGHTS)
    assert derivative(framework, cost, WEIGHTS, order=2) == pytest.approx(hessian, abs=1e-7)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("name", MATRICES)
def test_any_parametrization_of_the_matrix(name, framework):
    direction = systems.random_matrix(3, "complex" if name == "complex" else "signed", 0.3, seed=4)

    def cost(x):
        parts = [qml.math.convert_like(m, x) for m in (system(name).base, direction)]
        measure = lambda: (systems.mean_energy(), qml.probs([0, 2]))  # noqa: E731
        energy, probs = node(x[0] * parts[0] + x[1] * parts[1], measure, cutoff=3)(WEIGHTS)
        return energy + probs[4]

    point = np.array([0.9, 0.2])
    assert derivative(framework, cost, point) == pytest.approx(differences(cost, point), abs=1e-8)


def test_repeated_eigenvalues():
    circuit = node(
        0.2 * (1 - np.eye(4)), lambda: qml.expval(gbs.Ising(np.ones(4), 1 - np.eye(4), range(4)))
    )
    hessian = differences(lambda w: differences(circuit, w, 1e-4), np.ones(4), 1e-4)
    assert derivative("autograd", circuit, np.ones(4)) == pytest.approx(
        differences(circuit, np.ones(4))
    )
    assert derivative("autograd", circuit, np.ones(4), order=2) == pytest.approx(hessian, abs=1e-6)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", ["signed", "mixed"])
def test_one_sided_derivative_at_a_zero_weight(name, detector):
    def cost(weights):
        measure = lambda: (systems.mean_energy(), qml.probs([0, 1]))  # noqa: E731
        energy, probs = node(system(name).base, measure, detector=detector, cutoff=2)(weights)
        return energy + probs[3]

    point = np.array([1.0, 0.0, 0.7])
    slope = (cost(point + [0, 1e-7, 0]) - cost(point)) / 1e-7
    assert abs(slope) > 1e-3 and derivative("autograd", cost, point)[1] == pytest.approx(
        slope, rel=1e-4
    )


def test_weak_light_keeps_its_digits():
    edge = np.array([[0, 1.0], [1.0, 0]])
    energy = node(edge, lambda: qml.expval(gbs.Ising([0, 0], edge, range(2))))(np.full(2, 1e-9))
    assert energy == pytest.approx(-2e-18, rel=1e-9, abs=0)
    matrix = gbs.rescale(nx.complete_graph(6), mean_photons=3)
    probs = node(matrix, qml.probs, detector="threshold")(np.full(6, np.exp(-5)))
    assert np.log(probs[-1]) == pytest.approx(-35.1433450719, abs=1e-8)


def test_a_large_energy_agrees_with_samples():
    rng = np.random.default_rng(0)
    matrix = gbs.rescale(nx.gnp_random_graph(40, 0.2, seed=0), mean_clicks=8)
    ising = gbs.Ising(rng.normal(size=40), rng.normal(size=(40, 40)), range(40))
    measure = lambda: (qml.expval(ising), qml.var(ising))  # noqa: E731
    exact, sampled = (node(matrix, measure, shots=s)(np.ones(40)) for s in (None, 100_000))
    assert abs(exact[0] - sampled[0]) < 4 * np.sqrt(exact[1] / 100_000)
    assert exact[1] == pytest.approx(sampled[1], rel=0.05)


def test_enumeration():
    def cost(n):
        return float(n[0] * n[1] > n[2])

    for detector in ("pnr", "threshold"):
        table = system("signed").outcomes(detector, WEIGHTS / 2)
        value = node(
            system("signed").base, lambda: qml.expval(gbs.Cost(cost, range(3))), detector=detector
        )
        assert value(WEIGHTS / 2) == pytest.approx(
            systems.expectation(table, lambda n: n[:, 0] * n[:, 1] > n[:, 2])
        )
    parity = node(0.5 * np.eye(14), lambda: qml.expval(qml.prod(*map(qml.Z, range(14)))))
    assert parity(np.ones(14)) == pytest.approx((2 * 0.75**0.5 - 1) ** 14)


@pytest.mark.filterwarnings("ignore:No light can reach")
def test_idle_wires_are_dark():
    measure = lambda: (qml.probs(["idle", 0]), qml.expval(qml.Z("idle") @ qml.Z(0)))  # noqa: E731
    probs, parity = node(system("mixed").base, measure, detector="threshold", loss=LOSS)(WEIGHTS)
    marginal = system("mixed").outcomes("threshold", transmission=LOSS).sum(axis=(1, 2))
    assert probs == pytest.approx([*marginal, 0, 0]) and parity == pytest.approx(marginal @ [1, -1])


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize(
    "measure", [lambda: qml.expval(gbs.Cost(sum, range(24))), lambda: qml.probs(range(22))]
)
def test_exponential_work_is_refused(measure, detector):
    with pytest.raises(gbs.LimitError, match="(?i)set shots"):
        node(systems.random_matrix(24, "signed", 0.5), measure, detector=detector, cutoff=2)(
            np.ones(24)
        )
