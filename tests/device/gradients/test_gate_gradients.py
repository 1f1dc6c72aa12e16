"""Derivatives in the arguments of gates, and in a trained base."""

import jax
import numpy as np
import optics
import pennylane as qml
import pytest
import systems
import torch
from optics import POINT, everything, qnode
from scipy.stats import unitary_group
from systems import FRAMEWORKS, assert_unbiased, derivative, differences, trainable

import pennylane_gbs as gbs
from pennylane_gbs.sampling import chain_rule


def cost():
    return qml.expval(gbs.Photons(0) + 2 * gbs.Clicks(1) @ gbs.Clicks(2))


def clicks():
    return qml.expval(gbs.Clicks(0) + 2 * gbs.Clicks(1) @ gbs.Clicks(2))


def true_cost(gates):
    light = optics.moments(gates, 3)
    both = 1 - optics.dark(*light, [1]) - optics.dark(*light, [2]) + optics.dark(*light, [1, 2])
    return optics.photons(*light)[0] + 2 * both


def machine(x, loss=None):
    """Pure light, unless it is lost at the end. `x` has 10 numbers."""
    gates = [("Squeezing", (x[:3], x[9]), range(3)), ("Mesh", (x[3:6], x[6:9]), range(3))]
    return gates + ([] if loss is None else [("Loss", (loss,), range(3))])


def estimates(circuit, point, repeats=20):
    return [qml.grad(circuit)(trainable(point)) for _ in range(repeats)]


class TestWithoutShots:
    @pytest.mark.parametrize("framework", FRAMEWORKS)
    def test_every_argument_to_second_order(self, framework):
        circuit = qnode(everything, cost)
        truth = differences(lambda x: true_cost(everything(x)), POINT)
        assert derivative(framework, circuit, POINT) == pytest.approx(truth, abs=1e-8)

        lines = np.random.default_rng(0).normal(size=(2, len(POINT)))

        def along(t):
            start, directions = (qml.math.convert_like(x, t) for x in (POINT, lines))
            return circuit(start + t[0] * directions[0] + t[1] * directions[1])

        hessian = differences(lambda t: qml.grad(along)(trainable(t)), np.zeros(2))
        assert derivative(framework, along, np.zeros(2), order=2) == pytest.approx(
            hessian, rel=1e-6
        )

    @pytest.mark.parametrize(
        "measure",
        [
            lambda: qml.probs([2, 0]),
            lambda: qml.probs(range(3)),
            lambda: qml.var(gbs.Ising(systems.H, systems.J, range(3))),
            lambda: qml.expval(gbs.Cost(lambda n: np.cos(n[0] - 2 * n[1]), [0, 1])),
        ],
    )
    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("pure", [True, False])
    def test_every_exact_result(self, measure, detector, pure):
        def gates(x):
            return [*machine(x), ("Displacement", x[10:12], [1])] if pure else everything(x)

        line = np.random.default_rng(1).normal(size=len(POINT))
        circuit = qnode(lambda t: gates(POINT / 2 + t * line), measure, detector=detector, cutoff=2)
        assert qml.jacobian(circuit)(trainable(0.0)) == pytest.approx(
            differences(circuit, 0.0), abs=1e-7
        )

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("r", [[0, 0, 0], [0.4, 0.4, 0.4], [0.4, 0, 0]])
    def test_where_people_start(self, r, detector):
        """The identity mesh, full transmission, no displacement, and a cold bath."""

        def gates(x):
            middle = [("Loss", (x[10],), range(3)), ("ThermalLoss", (x[11], x[12]), [0])]
            last = [("Displacement", (x[13], 0), [2]), ("Loss", (x[14],), range(3))]
            return machine(x)[:1] + middle + machine(x)[1:] + last

        def measure():
            return qml.probs(range(3)), qml.expval(gbs.Clicks(0) @ gbs.Clicks(1))

        node = qnode(gates, measure, detector=detector, cutoff=2)
        mix = np.random.default_rng(0).normal(size=8)

        def circuit(x):
            probs, both = node(x)
            return qml.math.dot(probs, mix) + both

        start = np.array([*r, *np.zeros(7), 1, 1, 0, 0, 1.0])
        inward = np.diag(np.where(start == 1, -1e-5, 1e-5))

        def one_sided(f):
            steps = [4 * f(start + h) - f(start + 2 * h) - 3 * f(start) for h in inward]
            return np.array([step / (2 * h.sum()) for step, h in zip(steps, inward, strict=True)])

        gradient = lambda x: qml.grad(circuit)(trainable(x))  # noqa: E731
        assert gradient(start) == pytest.approx(one_sided(circuit), abs=1e-7)
        assert derivative("autograd", circuit, start, 2) == pytest.approx(
            one_sided(gradient), abs=1e-6
        )

    def test_a_unitary_matrix_has_its_derivative_toward_loss(self):
        unitary = unitary_group.rvs(3, random_state=0)

        def gates(t):
            return [*machine(POINT), ("Interferometer", (t * unitary,), range(3))]

        found = qml.grad(qnode(gates, cost))(trainable(1.0))
        assert found == pytest.approx(differences(lambda t: true_cost(gates(t)), 1.0))

    @pytest.mark.parametrize("framework", FRAMEWORKS[:3])
    def test_a_mesh_is_its_beamsplitters_one_by_one(self, framework):
        pairs, x = optics.mesh_pairs(7, 21), np.random.default_rng(0).random(42)
        start = [
            ("Squeezing", (np.linspace(0, 0.6, 7), 0), range(7)),
            ("Displacement", (1, 1), [3]),
        ]

        def single(x):
            return start + [("Beamsplitter", (x[k], x[21 + k]), p) for k, p in enumerate(pairs)]

        def whole(x):
            return [*start, ("Mesh", (x[:21], x[21:]), range(7))]

        truth = differences(lambda x: optics.photons(*optics.moments(whole(x), 7))[2], x)
        for gates in (single, whole):
            circuit = qnode(gates, lambda: qml.expval(gbs.Photons(2)))
            assert derivative(framework, circuit, x) == pytest.approx(truth, abs=1e-8)

    def test_the_adjoint_is_differentiable(self):
        @qml.qnode(qml.device("gbs.waw"))
        def circuit(x):
            gbs.Displacement(0.5, 0, wires=range(3))
            qml.adjoint(optics.apply)([*machine(x), ("Displacement", x[10:12], [1])])
            return cost()

        assert qml.grad(circuit)(trainable(POINT)) == pytest.approx(differences(circuit, POINT))

    @pytest.mark.parametrize("framework", FRAMEWORKS[:3])
    def test_the_state_keeps_its_derivative(self, framework):
        circuit = qnode(everything, qml.state)
        truth = differences(lambda x: optics.photons(*optics.moments(everything(x), 3)), POINT)
        found = derivative(framework, lambda x: circuit(x).mean_photons, POINT)
        assert found == pytest.approx(truth, abs=1e-8)

    @pytest.mark.parametrize("name", ["Loss", "WAW"])
    def test_an_infinite_derivative_is_refused(self, name):
        circuit = qnode(lambda x: [*machine(POINT), (name, (x,), [0]), machine(POINT)[1]], cost)
        with pytest.raises(ValueError, match="square root"):
            qml.grad(circuit)(trainable([0.0]))


class TestWithShots:
    @pytest.mark.parametrize("heterodyned", [False, True])
    @pytest.mark.parametrize("kind", ["pure", "lossy", "everything"])
    def test_the_gradient_is_unbiased(self, kind, heterodyned, monkeypatch):
        monkeypatch.setattr(chain_rule, "_THINNING_SECONDS", 0 if heterodyned else 1)
        gates = {"pure": machine, "lossy": lambda x: machine(x, x[10:13])}.get(kind, everything)
        found = estimates(qnode(gates, cost, 10_000), POINT)
        assert_unbiased(found, differences(lambda x: true_cost(gates(x)), POINT))

    @pytest.mark.parametrize("table_modes", [0, 22])
    @pytest.mark.parametrize("click_seconds", [0, np.inf])
    def test_clicks(self, table_modes, click_seconds, monkeypatch):
        monkeypatch.setattr(
            "pennylane_gbs.exact.clicks.torontonian.seconds", lambda _: click_seconds
        )
        backend = gbs.backends.Simulator(max_table_modes=table_modes)
        circuit = qnode(everything, clicks, 10_000, detector="threshold", backend=backend)
        assert_unbiased(estimates(circuit, POINT), differences(qnode(everything, clicks), POINT))

    def test_without_the_baseline(self):
        circuit = qnode(everything, cost, 10_000, {"gradient_kwargs": {"baseline": False}})
        assert_unbiased(estimates(circuit, POINT), differences(qnode(everything, cost), POINT))

    @pytest.mark.parametrize("heterodyned", [False, True])
    def test_independent_modes_at_the_identity_mesh(self, heterodyned, monkeypatch):
        """Each mode has its own sampler, and the derivative joins them."""
        monkeypatch.setattr(chain_rule, "_THINNING_SECONDS", 0 if heterodyned else 1)

        def gates(x):
            return [
                ("Squeezing", (x[:3], 0), range(3)),
                ("Displacement", (x[3:6], 0), range(3)),
                ("ThermalLoss", (0.7, 0.3), [0]),
                ("Mesh", (x[6:9], 0.3), range(3)),
                ("Loss", (0.8,), range(3)),
            ]

        start = np.array([0.3, 0, 0.6, 0.5, 0.7, 0, 0, 0, 0])
        truth = differences(lambda x: true_cost(gates(x)), start)
        assert_unbiased(estimates(qnode(gates, cost, 10_000), start), truth)

    def test_many_bright_modes_at_the_identity_mesh(self):
        def gates(x):
            return [("Squeezing", (x[0], 0), range(60)), ("Mesh", (x[1:], 0), range(60))]

        circuit = qnode(gates, lambda: qml.expval(gbs.Photons(range(60))), 4000)
        gradient = qml.grad(circuit)(trainable(np.eye(31)[0]))
        assert gradient[0] == pytest.approx(60 * np.sinh(2), rel=0.1)

    def test_sixteen_lossy_modes_at_six_photons(self):
        angles = np.random.default_rng(0).uniform(0, 3, (2, 120))

        def gates(x):
            return [
                ("Squeezing", (x[0], 0), range(16)),
                ("Mesh", angles + x[1], range(16)),
                ("Loss", (0.8,), range(16)),
            ]

        def measure():
            return qml.expval(gbs.Photons(range(8)) @ gbs.Clicks(range(12, 16)))

        point = np.array([np.arcsinh((6 / 16) ** 0.5), 0])
        found = estimates(qnode(gates, measure, 4000), point)
        assert_unbiased(found, differences(qnode(gates, measure), point))

    @pytest.mark.parametrize("framework", FRAMEWORKS[1:])
    def test_frameworks_give_the_same_estimate(self, framework):
        expected = qml.grad(qnode(everything, cost, 500))(trainable(POINT))
        assert derivative(framework, qnode(everything, cost, 500), POINT) == pytest.approx(expected)

    def test_streamed_shots(self, monkeypatch):
        monkeypatch.setattr("pennylane_gbs.device.streamed.STREAMING_ENTRIES", 10_000)
        found = estimates(qnode(everything, cost, 12_000), POINT, 12)
        assert_unbiased(found, differences(qnode(everything, cost), POINT))

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    def test_second_derivatives(self, detector):
        def gates(x):
            first = [("Squeezing", (x[0], 0), range(2)), ("Displacement", (x[2], 0), [1])]
            return [*first, ("Beamsplitter", (x[1], 0.7), [0, 1]), ("Loss", (0.8,), range(2))]

        def make(shots):
            measure = lambda: qml.expval(gbs.Clicks(0) @ gbs.Clicks(1))  # noqa: E731
            return qnode(gates, measure, shots, detector=detector)

        point, circuit = np.array([0.4, 0.5, 0.6]), make(40_000)
        found = [derivative("autograd", circuit, point, order=2) for _ in range(10)]
        assert_unbiased(found, differences(lambda x: differences(make(None), x, 1e-4), point, 1e-4))
        for framework in FRAMEWORKS[1:]:
            assert derivative(framework, make(40_000), point, order=2) == pytest.approx(found[0])

    @pytest.mark.parametrize("name", ["Squeezing", "Displacement", "Beamsplitter"])
    @pytest.mark.filterwarnings("ignore:No light can reach")
    def test_second_derivatives_that_no_shot_can_see(self, name):
        wires = [0, 1] if name == "Beamsplitter" else [1]
        circuit = qnode(lambda x: [("Squeezing", (0.5, 0), [0]), (name, (x, 0), wires)], cost, 10)
        with pytest.raises(ValueError, match="never occur"):
            derivative("autograd", circuit, 0.0, order=2)
        assert np.isfinite(derivative("autograd", circuit, 0.3, order=2))


class TestTrainedStates:
    BUILDERS = {
        "covariance": lambda x, like: gbs.GaussianState.from_covariance(
            like(systems.system("mixed").cov) + x[0] * like(np.eye(6)), x[1] * like(np.ones(6))
        ),
        "mean": lambda x, like: gbs.GaussianState.from_covariance(
            systems.system("complex").cov, (x[0] - x[1] ** 2) * like(np.arange(6) / 2)
        ),
        "matrix": lambda x, like: gbs.GaussianState.from_matrix(
            like(systems.system("complex").base) * (1 + 1j * x[0]) + x[1] * like(np.eye(3)) / 2
        ),
        "lossy": lambda x, like: gbs.GaussianState.from_matrix(
            like(systems.system("signed").base) * (1 + x[0])
        ).lossy(1 - x[1]),
        "filters": lambda x, like: (
            systems.system("displaced").base.lossy(1 - x[0]).weighted(1 + x[1] * like(np.ones(3)))
        ),
    }
    START = np.array([0.3, 0.2])

    def build(self, name, x):
        return self.BUILDERS[name](x, lambda array: qml.math.convert_like(array, x))

    def circuit(self, name, shots=None):
        return qnode(
            lambda x: [("WAW", (systems.WEIGHTS, self.build(name, x)), range(3))], cost, shots
        )

    @pytest.mark.parametrize("framework", FRAMEWORKS)
    @pytest.mark.parametrize("name", BUILDERS)
    def test_as_a_base_and_as_an_argument(self, name, framework):
        def total(x):
            state = self.build(name, x)
            logs = gbs.log_prob([[1, 0, 1], [2, 2, 0]], systems.WEIGHTS, state).sum()
            read = state.covariance()[0, 4] + state.mean()[1] + state.mean_photons[2]
            return self.circuit(name)(x) + logs + read + gbs.fisher(systems.WEIGHTS, state)[0, 0]

        found = derivative(framework, total, self.START)
        assert found == pytest.approx(differences(total, self.START), rel=1e-6)

    @pytest.mark.parametrize("name", BUILDERS)
    def test_with_shots(self, name):
        found = estimates(self.circuit(name, 10_000), self.START)
        assert_unbiased(found, differences(self.circuit(name), self.START))

    @pytest.mark.filterwarnings("ignore:No light can reach")
    def test_a_covariance_that_stays_pure(self):
        def gates(r):
            state = gbs.GaussianState.from_covariance(qml.math.diag(qml.math.exp(r * [-2, 2])))
            return [("WAW", ([1.0], state), [0])]

        found = estimates(qnode(gates, cost, 5000), [0.5])
        assert_unbiased(found, np.sinh([1.0]))

    def test_traced_numbers_are_checked(self):
        bad = torch.tensor([[0.5, 0.2], [0, 0.5]], requires_grad=True)
        for call, words in [
            (lambda: gbs.GaussianState.from_matrix(bad), "not symmetric"),
            (lambda: gbs.GaussianState.from_covariance(bad @ bad.T), "uncertainty"),
            (lambda: gbs.GaussianState.from_matrix(np.eye(2) / 2).lossy(4 * bad[0]), "between"),
            (
                lambda: gbs.fit([[1, 1]], gbs.GaussianState.from_matrix(bad @ bad.T)),
                "would be lost",
            ),
        ]:
            with pytest.raises(ValueError, match=words):
                call()

    def test_single_precision(self):
        with jax.enable_x64(False):
            found = jax.jit(jax.grad(qnode(everything, cost, 40_000)))(jax.numpy.array(POINT))
        assert np.allclose(found, differences(qnode(everything, cost), POINT), atol=0.03)
