"""What PennyLane, torch and jax can do to a circuit gives the right result, or the true reason."""

import os
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from optics import qnode
from pennylane.exceptions import DeviceError
from systems import derivative, trainable

import pennylane_gbs as gbs


def laser(shots=None, measure=lambda: qml.expval(gbs.Photons(0)), **options):
    """The mean is (a + b)²."""

    def gates(a, b=0.0):
        return [("Displacement", (a, 0), 0), ("Displacement", (b, 0), 0)]

    return qnode(gates, measure, shots, options)


class TestJax:
    @pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
    @pytest.mark.parametrize("kind", ["plain", "compiled", "nested", "constant"])
    def test_equal_calls_in_a_loop_get_their_own_shots(self, kind, wrap):
        node = laser(1000, interface="jax-jit")
        body = {
            "plain": node,
            "compiled": jax.jit(node),
            "nested": lambda a: jax.lax.map(lambda _: node(a), jnp.arange(2)).mean(),
            "constant": lambda a: 2 / 3 * a * node(3.0) - 9,
        }[kind]

        def total(a):
            values = jax.lax.map(lambda _: body(a), jnp.arange(20))
            return values.mean(), values

        (_, values), gradient = wrap(jax.value_and_grad(total, has_aux=True))(jnp.array(3.0))
        assert len(set(values.tolist())) > 15 and gradient == pytest.approx(6, abs=0.3)

    def test_a_checkpoint_has_the_gradient_of_its_value(self):
        def found(wrap):
            node = laser(1000, interface="jax-jit")
            return jax.value_and_grad(wrap(lambda a: node(a) ** 2))(jnp.array(1.0))

        assert np.array(found(jax.checkpoint)) == pytest.approx(np.array(found(jax.jit)))

    def test_vmap_of_cond(self):
        node = laser(20_000, interface="jax-jit")
        chosen = jax.vmap(lambda a: jax.lax.cond(a > 1, node, lambda a: -a, a))
        values, gradients = jax.vjp(chosen, jnp.array([0.5, 2, 3]))
        assert np.allclose(values, [-0.5, 4, 9], atol=0.1)
        assert np.allclose(gradients(jnp.ones(3))[0], [-1, 4, 6], atol=0.3)


class TestTorch:
    @pytest.mark.parametrize("shots", [None, 50_000])
    def test_vectorised_derivatives(self, shots):
        functional, a = torch.autograd.functional, torch.tensor([0.5, 1.0])
        found = functional.jacobian(laser(shots), a, vectorize=True)
        assert np.allclose(found, np.diag([1, 2]), atol=0.06 if shots else 1e-6)
        found = functional.hessian(lambda x: laser(shots)(x).sum(), a, vectorize=True)
        assert np.allclose(found, 2 * np.eye(2), atol=0.4 if shots else 1e-6)

    @pytest.mark.parametrize("order", [1, -1])
    def test_the_widest_type_wins(self, order):
        arguments = [torch.tensor(0.5), torch.tensor(0.1, dtype=torch.float64)][::order]
        result = laser()(*arguments)
        assert result.dtype == torch.float64 and result.item() == pytest.approx(0.36, rel=1e-14)


class Pair(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(r, wires):
        return [
            gbs.Squeezing(r, 0, wires[0]),
            gbs.Squeezing(-r, 0, wires[1]),
            gbs.Beamsplitter(np.pi / 4, 0, wires),
        ]


class Nested(qml.operation.Operation):
    @staticmethod
    def compute_decomposition(r, wires):
        return [Pair(2 * r, wires), qml.adjoint(Pair(r, wires)), qml.Barrier(wires)]


class TestPennyLane:
    @pytest.mark.parametrize("kind", [Pair, Nested])
    @pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
    def test_an_operation_is_decomposed(self, kind, framework):
        @qml.qnode(qml.device("gbs.waw"))
        def circuit(r):
            kind(r, wires=[0, 1])
            return qml.expval(gbs.Photons([0, 1]))

        assert derivative(framework, circuit, 0.4) == pytest.approx(2 * np.sinh(0.8))

    @pytest.mark.parametrize(
        ("gate", "words"),
        [
            (lambda: qml.Hadamard(1), "Hadamard is not supported"),
            (
                lambda: qml.cond(qml.measure(0, postselect=1), gbs.Rotation)(1, 1),
                "depends on a count",
            ),
        ],
    )
    def test_the_true_cause_is_named(self, gate, words):
        @qml.qnode(qml.device("gbs.waw"))
        def circuit():
            gbs.TwoModeSqueezing(0.5, 0, wires=[0, 1])
            gate()
            return gbs.means([1])

        with pytest.raises(DeviceError, match=words):
            circuit()

    def test_broadcast_expand_cannot_split_an_observable(self):
        a, fields = np.array([0.5, 1, 2]), np.array([[1.0], [2], [3]])
        node = laser(measure=lambda: qml.expval(gbs.Ising(fields, [[0]], [0])))
        truth = np.expm1(-(a**2)) * fields[:, 0]
        assert node(a) == pytest.approx(truth)
        with pytest.raises(DeviceError, match="broadcast_expand"):
            qml.transforms.broadcast_expand(node)(a)
        assert qml.transforms.broadcast_expand(node)(0.5)[0] == pytest.approx(truth[0])

    def test_shot_adaptive_training(self, tmp_path):
        options = {"optimizer": qml.ShotAdaptiveOptimizer(20), "progress": False}
        gbs.train(laser(100), 1.0, steps=5, checkpoint=tmp_path / "run", **options)
        result = gbs.train(laser(100), 1.0, steps=10, checkpoint=tmp_path / "run", **options)
        assert result.params == gbs.train(laser(100), 1.0, steps=10, **options).params < 0.8


@pytest.mark.parametrize("wires", [[0], [0, 1]])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_second_derivatives_of_the_covariances_of_clicks(wires, batch):
    gates = lambda r: [("TwoModeSqueezing", (r * np.ones(batch), 0), [0, 1])]  # noqa: E731
    node = qnode(gates, lambda: gbs.covariances(wires), detector="threshold")
    assert derivative("autograd", node, 0.5, order=2) == pytest.approx(-0.7328508414)


@pytest.mark.parametrize(
    "more",
    [
        [],
        [("Loss", (1.0,), range(70))],
        [("DarkCounts", (0,), [3])],
        [("Postselect", ([0],), [70])],
    ],
)
def test_more_wires_than_numpy_has_axes(more):
    gates = lambda r: [("Squeezing", (r, 0), range(71)), *more]  # noqa: E731
    node = qnode(gates, lambda: qml.probs(range(70)), cutoff=1)
    assert node(0.1) == pytest.approx([np.cosh(0.1) ** -70])
    assert qml.jacobian(node)(trainable(0.1)) == pytest.approx(-70 * np.tanh(0.1) * node(0.1))


def test_without_the_compiler():
    code = """
import numpy as np, pennylane_gbs as gbs
from pennylane_gbs.numerics.hafnians import sieve
print(np.exp(gbs.log_prob([[1, 1]], [1, 1], [[0, 0.5], [0.5, 0]], "threshold"))[0])
print(abs(sieve.polynomial(np.ones((6, 6)) + 0j, *np.zeros((2, 6), complex), np.ones(6, int))[0]))
"""
    switched_off = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=switched_off)
    assert list(map(float, printed.split())) == pytest.approx([0.25, 15])


class TestLimitsCountTheWholeBatch:
    @pytest.mark.parametrize("measure", [qml.sample, gbs.means])
    def test_shots(self, measure, monkeypatch):
        monkeypatch.setattr(gbs.limits, "max_sample_entries", 1e6)
        node = qnode(lambda a: [("Displacement", (a, 0), range(10))], measure, 100_000)
        with qml.Tracker(node.device) as tracker, pytest.raises(gbs.LimitError, match="5,000,000"):
            qml.jacobian(node)(trainable(np.ones((50, 1))))
        assert not tracker.totals.get("shots")

    @pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap], ids=["broadcast", "vmap"])
    def test_results(self, wrap):
        gates = lambda r: [("TwoModeSqueezing", (r, 0), [0, 1])]  # noqa: E731
        node = qnode(gates, lambda: qml.density_matrix([0, 1]), cutoff=20)
        with pytest.raises(gbs.LimitError, match="batch of 20,000.*max_result_entries"):
            wrap(node)(jnp.ones(20_000))


@pytest.mark.parametrize("groups", [[range(150)], [[k] for k in range(150)]], ids=["one", "many"])
def test_homodyne_on_many_wires_takes_the_memory_of_a_gate(groups):
    def gates(x):
        pairs = [("TwoModeSqueezing", (0.5, 0), [k, k + 150]) for k in range(150)]
        return pairs + [("Homodyne", (x, x - 1), wires) for wires in groups]

    node = qnode(gates, lambda: qml.expval(gbs.Photons(range(150, 300))))
    node(1.0)
    tracemalloc.start()
    gradient = qml.grad(node)(trainable(1.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert gradient == pytest.approx(150 * np.tanh(1) ** 2 / 2) and peak < 70e6
