import itertools
import math
from fractions import Fraction

import mpmath
import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln
from systems import (
    FRAMEWORKS,
    MATRICES,
    NAMES,
    WEIGHTS,
    derivative,
    differences,
    random_matrix,
    system,
)

import pennylane_gbs as gbs

ROWS = {
    "pnr": np.array([[0, 0, 0], [1, 1, 0], [2, 0, 2], [1, 1, 0], [3, 2, 1]]),
    "threshold": np.array([[0, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]),
}
DETECTORS = list(ROWS)
kinds = st.sampled_from(MATRICES)
seeds = st.integers(0, 10**6)


def log_vacuum(matrix):
    return np.linalg.slogdet(np.eye(len(matrix)) - matrix @ matrix.conj())[1] / 2


def precise_log_clicks(matrix, weights):
    """All modes click: inclusion-exclusion over determinants, in 400 digits."""
    with mpmath.workdps(400):

        def partition(modes):
            part = mpmath.matrix(
                [[mpmath.mpc(matrix[i, j]) * weights[j] for j in modes] for i in modes]
            )
            return mpmath.re(mpmath.det(mpmath.eye(len(modes)) - part * part.conjugate())) ** -0.5

        size = len(matrix)
        total = (-1) ** size + sum(
            (-1) ** (size - k) * partition(modes)
            for k in range(1, size + 1)
            for modes in itertools.combinations(range(size), k)
        )
        return float(mpmath.log(total / partition(range(size))))


class TestLogProb:
    @pytest.mark.parametrize("detector", DETECTORS)
    @pytest.mark.parametrize("name", NAMES)
    def test_values_and_derivatives_against_brute_force(self, name, detector):
        def truth(weights):
            return np.log(system(name).outcomes(detector, weights)[tuple(ROWS[detector].T)])

        def logs(weights):
            return gbs.log_prob(ROWS[detector], weights, system(name).base, detector)

        assert logs(WEIGHTS) == pytest.approx(truth(WEIGHTS), abs=1e-7)
        assert derivative("autograd", logs, WEIGHTS) == pytest.approx(
            differences(truth, WEIGHTS), abs=1e-5
        )

    @pytest.mark.parametrize("framework", FRAMEWORKS)
    @pytest.mark.parametrize("detector", DETECTORS)
    @pytest.mark.parametrize("name", MATRICES)
    def test_two_derivatives_in_weights_and_matrix(self, name, detector, framework):
        direction = random_matrix(3, "complex" if name == "complex" else "signed", 0.3, seed=4)

        def total(x):
            base, step = (qml.math.convert_like(m, x) for m in (system(name).base, direction))
            return gbs.log_prob(ROWS[detector], x[:3], base + x[3] * step, detector).sum()

        point = np.append(WEIGHTS, 0.1)
        assert derivative(framework, total, point) == pytest.approx(
            differences(total, point), rel=1e-6
        )
        hessian = differences(lambda x: derivative("autograd", total, x), point, 1e-6)
        assert derivative(framework, total, point, order=2) == pytest.approx(
            hessian, rel=1e-5, abs=1e-6
        )

    @pytest.mark.parametrize("detector", DETECTORS)
    def test_the_gradient_reaches_zero_entries_of_the_matrix(self, detector):
        cycle, rows = 0.3 * nx.to_numpy_array(nx.cycle_graph(4)), [[1, 1, 1, 1]]
        cycle[0, 2] = cycle[2, 0] = 0.1

        def logs(matrix):
            return gbs.log_prob(rows, np.ones(4), (matrix + matrix.T) / 2, detector)[0]

        gradient = derivative("autograd", logs, cycle)
        assert abs(gradient[1, 3]) > 0.1 and gradient == pytest.approx(
            differences(logs, cycle), abs=1e-6
        )

    @pytest.mark.parametrize("name", NAMES)
    def test_against_the_walrus(self, name):
        from thewalrus import reference
        from thewalrus.quantum import Amat, Qmat

        base, cov, mean = system(name).base, system(name).cov, system(name).mean
        alpha = np.concatenate([mean[:3] + 1j * mean[3:], mean[:3] - 1j * mean[3:]]) / 2
        husimi, index = Qmat(cov), [0, 0, 1, 2, 3, 3, 4, 5]
        part = Amat(cov)[np.ix_(index, index)]
        np.fill_diagonal(part, (alpha.conj() - Amat(cov) @ alpha)[index])
        vacuum = np.exp(-alpha @ np.linalg.inv(husimi) @ alpha.conj() / 2) / np.sqrt(
            np.linalg.det(husimi)
        )
        expected = (vacuum * reference.hafnian(part, loop=True) / 2).real
        assert np.exp(gbs.log_prob([2, 1, 1], np.ones(3), base)) == pytest.approx([expected])

    def test_complete_graphs(self):
        assert np.exp(gbs.log_prob([[1] * 4], np.ones(4), 0.2 * (1 - np.eye(4)))) == pytest.approx(
            0.0108357588, abs=1e-10
        )
        matrix = gbs.rescale(nx.complete_graph(6), mean_photons=3)
        value = gbs.log_prob([[1] * 6], np.full(6, np.exp(-5)), matrix, "threshold")
        assert value == pytest.approx(-35.1433450719, abs=1e-9)
        matrix = 0.03 * (1 - np.eye(22))
        expected = 2 * np.log(np.arange(1.0, 22, 2).prod() * 0.03**11) + log_vacuum(matrix)
        assert gbs.log_prob([[1] * 22], np.ones(22), matrix) == pytest.approx(expected, abs=1e-9)

    def test_entries_of_very_different_size(self):
        matrix = np.ones((8, 8))
        matrix[0, 1] = matrix[1, 0] = 1e6
        expected = 2 * np.log(15_000_090 * 5e-7**4) + log_vacuum(5e-7 * matrix)
        assert gbs.log_prob([[1] * 8], np.ones(8), 5e-7 * matrix) == pytest.approx(
            expected, abs=1e-9
        )

    @pytest.mark.parametrize("kind", MATRICES)
    @pytest.mark.parametrize("exponents", [[3] * 5, [20] * 5, [0, 0, 0, 0, 90], [1, 40, 5, 0, 12]])
    def test_weak_light(self, kind, exponents):
        matrix, logs = random_matrix(5, kind, 0.7), -np.array(exponents, dtype=float)

        def value(x):
            return gbs.log_prob([[1] * 5], qml.math.exp(x), matrix, "threshold")[0]

        assert value(logs) == pytest.approx(precise_log_clicks(matrix, np.exp(logs)), abs=1e-9)
        assert derivative("autograd", value, logs) == pytest.approx(
            differences(value, logs), abs=1e-6
        )

    def test_second_derivatives_in_weak_light(self):
        def value(x):
            return gbs.log_prob([[1] * 3], qml.math.exp(x), system("displaced").base, "threshold")[
                0
            ]

        for point in (np.full(3, -8.0), np.array([0, -1, -70.0])):
            hessian = differences(lambda x: derivative("autograd", value, x), point)
            assert derivative("autograd", value, point, order=2) == pytest.approx(hessian, abs=1e-7)

    def test_hafnians_that_cancel_or_overflow(self):
        splitter = np.array([[1, 1], [1, -1]]) / 2
        for n in (40, 400):  # the coefficient of (xy)^n in exp(x²/4 + xy/2 - y²/4), exactly
            total = sum(
                Fraction(
                    (-1) ** k, 4**k * 2**n * math.factorial(k) ** 2 * math.factorial(n - 2 * k)
                )
                for k in range(n // 2 + 1)
            )
            log_coefficient = math.log(abs(total.numerator)) - math.log(total.denominator)
            expected = 2 * (log_coefficient + gammaln(n + 1)) + log_vacuum(splitter)
            assert gbs.log_prob([n, n], np.ones(2), splitter) == pytest.approx(expected, abs=1e-8)
        balanced = 0.2 * np.array([[0, 0, 1, 1], [0, 0, 1, -1], [1, 1, 0, 0], [1, -1, 0, 0]])
        assert gbs.log_prob([1, 1, 1, 1], np.ones(4), balanced) == -np.inf

    @pytest.mark.parametrize("detector", DETECTORS)
    def test_impossible_rows(self, detector):
        path, rows = (
            0.4 * nx.to_numpy_array(nx.path_graph(4)),
            [[1, 0, 0, 0], [1, 0, 1, 0], [0, 0, 1, 1], [1, 1, 0, 0]],
        )
        weights = np.array([1, 1, 1, 0.0])

        def logs(w):
            return gbs.log_prob(rows, w, path, detector)

        assert np.array_equal(logs(weights)[:3], [-np.inf] * 3) and np.isfinite(logs(weights)[3])
        assert np.isfinite(derivative("autograd", logs, weights)).all()

    @given(kinds, seeds, st.integers(1, 7))
    def test_click_probabilities_sum_to_one(self, kind, seed, modes):
        rows = list(itertools.product([0, 1], repeat=modes))
        logs = gbs.log_prob(
            rows, np.ones(modes), random_matrix(modes, kind, 0.8, seed), "threshold"
        )
        assert np.exp(logs).sum() == pytest.approx(1, abs=1e-12)

    @pytest.mark.parametrize("detector", DETECTORS)
    def test_batches_agree_with_single_rows_on_many_modes(self, detector):
        matrix = gbs.rescale(nx.gnp_random_graph(90, 0.2, seed=0), mean_photons=2)
        rows = systems.draw(matrix, 60, detector=detector)
        rows = rows[rows.sum(axis=1) <= 12]
        single = [gbs.log_prob(row, np.ones(90), matrix, detector)[0] for row in rows]
        assert gbs.log_prob(rows, np.ones(90), matrix, detector) == pytest.approx(single)

    @pytest.mark.parametrize("detector", DETECTORS)
    def test_exponential_work_is_refused(self, detector):
        with pytest.raises(gbs.LimitError, match="gbs.fit"):
            gbs.log_prob(np.ones((1, 60)), np.ones(60), random_matrix(60, "signed", 0.5), detector)


class TestFisher:
    @pytest.mark.parametrize("name", NAMES)
    def test_is_the_covariance_of_the_score(self, name):
        table = system(name).counts()
        covariance = np.cov(systems.patterns(table).T, aweights=table.ravel(), ddof=0)
        assert gbs.fisher(WEIGHTS, system(name).base) == pytest.approx(
            covariance / np.outer(WEIGHTS, WEIGHTS), abs=1e-6
        )

    @pytest.mark.parametrize("framework", FRAMEWORKS)
    def test_is_differentiable(self, framework):
        def matrix(w):
            return gbs.fisher(w, system("complex").base)

        assert derivative(framework, matrix, WEIGHTS) == pytest.approx(
            differences(matrix, WEIGHTS), abs=1e-7
        )

    def test_natural_gradient_descent(self):
        base = system("positive").base

        @qml.qnode(qml.device("gbs.waw", seed=1), shots=4000)
        def circuit(theta):
            gbs.WAW(qml.math.exp(-theta), base, wires=range(3))
            return qml.expval(gbs.Photons([0]))

        theta = systems.trainable(-np.log(WEIGHTS))
        metric = gbs.metric_tensor(circuit)
        assert metric(theta) == pytest.approx(
            gbs.fisher(WEIGHTS, base) * np.outer(WEIGHTS, WEIGHTS) / 4
        )
        step = qml.QNGOptimizer(0.05).step(circuit, theta, metric_tensor_fn=metric) - theta
        assert step == pytest.approx([0.2, 0, 0], abs=0.05)  # n_0 is a sufficient statistic


class TestScaling:
    @given(kinds, seeds, st.floats(1e-6, 300))
    def test_mean_photons(self, kind, seed, mean):
        values = np.linalg.svd(gbs.rescale(random_matrix(4, kind, 7, seed), mean_photons=mean))[1]
        assert (values**2 / (1 - values**2)).sum() == pytest.approx(mean, rel=1e-9)

    @given(kinds, seeds, st.floats(1e-4, 2.5))
    def test_mean_clicks(self, kind, seed, mean):
        matrix = gbs.rescale(random_matrix(4, kind, 7, seed), mean_clicks=mean)
        husimi = (systems.quadratures(matrix, np.zeros(4))[0] + np.eye(8)) / 2
        dark = [np.linalg.det(husimi[k::4, k::4]) ** -0.5 for k in range(4)]
        assert 4 - sum(dark) == pytest.approx(mean, rel=1e-7)

    @pytest.mark.parametrize(
        ("matrix", "options", "words"),
        [
            (np.zeros((2, 2)), {"mean_photons": 1}, "no scale reaches"),
            (nx.path_graph(3), {"mean_clicks": 3}, "between 0 and 3"),
            (np.diag([1, 0.6, 0]), {"mean_clicks": 1.3}, "between 0 and 1.19"),
            (np.eye(2), {"mean_photons": -1}, "positive"),
            (np.eye(2), {}, "exactly one"),
            (np.triu(np.ones((2, 2))), {"mean_photons": 1}, "not symmetric"),
        ],
    )
    def test_refusals(self, matrix, options, words):
        with pytest.raises(ValueError, match=words):
            gbs.rescale(matrix, **options)

    @given(kinds, seeds)
    def test_projection_is_the_nearest_physical_matrix(self, kind, seed):
        matrix = random_matrix(4, kind, 2, seed) + np.triu(np.ones((4, 4)))
        nearest = gbs.project(matrix)
        assert np.array_equal(nearest, nearest.T) and np.linalg.norm(nearest, 2) < 1
        assert gbs.project(nearest) == pytest.approx(nearest)
        for other in (random_matrix(4, kind, 0.999, seed + k) for k in range(20)):
            assert np.vdot(matrix - nearest, other - nearest).real <= 1e-9


class TestGaussianState:
    @pytest.mark.parametrize("name", NAMES)
    @pytest.mark.parametrize("hbar", [1, 2])
    def test_covariances_round_trip(self, name, hbar):
        cov, mean = system(name).cov, system(name).mean
        state = gbs.GaussianState.from_covariance(cov * hbar / 2, mean * (hbar / 2) ** 0.5, hbar)
        assert state.covariance() == pytest.approx(cov) and state.mean() == pytest.approx(mean)
        if name in MATRICES:
            assert state.matrix == pytest.approx(system(name).base)
        photons = systems.expectation(system(name).counts(transmission=[0.5] * 3), lambda n: n)
        assert state.weighted(WEIGHTS).lossy(0.5).mean_photons == pytest.approx(photons)

    def test_weights_after_loss_tilt_the_lossy_distribution(self):
        base = system("displaced").base.lossy([0.5, 0.7, 1])
        table = systems.System(
            None, system("displaced").counts(np.ones(3), [0.5, 0.7, 1]), None, None
        ).counts()
        assert gbs.log_prob(ROWS["pnr"], WEIGHTS, base) == pytest.approx(
            np.log(table[tuple(ROWS["pnr"].T)])
        )

    @pytest.mark.parametrize(
        ("args", "words"),
        [
            ((np.eye(2) / 2,), "uncertainty relation"),
            ((np.diag([3, -1]),), "not positive definite"),
            ((np.eye(3),), "even size"),
            (([[2, 1], [0, 2]],), "not symmetric"),
            ((np.eye(2), [1]), "mean must have length 2"),
        ],
    )
    def test_refusals(self, args, words):
        with pytest.raises(ValueError, match=words):
            gbs.GaussianState.from_covariance(*args)

    def test_weights_can_make_thermal_light_unphysical(self):
        with pytest.raises(ValueError, match="not physical"):
            systems.draw(gbs.GaussianState.from_covariance(3 * np.eye(2)), 5, np.array([2.5]))
