"""What users of `default.qubit` take for granted works here too, or is refused by name."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
import systems
from examples import ROOT, run
from pennylane.devices import ExecutionConfig
from pennylane.exceptions import DeviceError

import pennylane_gbs as gbs

PAIR = [[0, 0.5], [0.5, 0]]


def photons():
    return qml.expval(gbs.Photons(1))


def herald():
    qml.measure(0, postselect=1)


def node(between=lambda: None, measure=photons, backend=None, **options):
    def circuit(weights=(1.0, 1.0)):
        gbs.WAW(weights, PAIR, wires=[0, 1])
        between()
        return measure()

    return qml.QNode(circuit, qml.device("gbs.waw", seed=1, backend=backend), **options)


def rewritten(rewrite):
    """A transform that gives the tapes `rewrite(tape)`, and the result of the first."""
    return qml.transform(lambda tape: (rewrite(tape), lambda results: results[0]))


def test_the_manual_needs_nothing_that_newer_jax_lacks(monkeypatch):
    def removed(_):
        raise AttributeError("jax.core.is_concrete was removed in jax 0.11")

    monkeypatch.setitem(vars(jax.core), "is_concrete", removed)
    examples = list(run(ROOT / "docs" / "gradients.md", {"__name__": "example"}))
    assert any("jax.jit" in outcome.example["code"] for outcome in examples)


class TestOptions:
    @pytest.mark.parametrize("select", [herald, lambda: gbs.Postselect(total=2, wires=[0, 1])])
    def test_filled_shots_are_refused_or_warned_of(self, select):
        with pytest.raises(DeviceError, match="'fill-shots'.*success_probability"):
            node(select, qml.sample, shots=1000, postselect_mode="fill-shots")()
        with pytest.warns(gbs.AccuracyWarning, match="'fill-shots'.*success_probability"):
            found = node(select, photons, shots=1000, postselect_mode="fill-shots")()
        assert found == node(select, photons, shots=1000)()

    def test_filled_shots_are_accepted_where_they_change_nothing(self):
        for args, shots in [((), 100), ((herald,), None), ((herald, gbs.success_probability), 100)]:
            filled = node(*args, shots=shots, postselect_mode="fill-shots")
            assert filled() == node(*args, shots=shots)()

    @pytest.mark.parametrize("method", ["deferred", "one-shot", "tree-traversal"])
    def test_each_mcm_method_discards_shots(self, method):
        chosen = node(herald, qml.sample, shots=200, mcm_method=method, postselect_mode="hw-like")
        assert np.array_equal(chosen(), node(herald, qml.sample, shots=200)())

    def test_deferred_measurements_imply_filled_shots_under_jit(self):
        circuit = node(herald, shots=200, mcm_method="deferred", interface="jax-jit")
        with pytest.warns(gbs.AccuracyWarning, match="mcm_method='deferred'"):
            jax.jit(circuit)(np.ones(2))

    def test_device_options_are_not_ignored_in_silence(self):
        tape, config = node().construct((), {}), ExecutionConfig(device_options={"cutoff": 3})
        with pytest.raises(DeviceError, match="device_options.*'cutoff'.*qml.device"):
            qml.device("gbs.waw").execute(tape, config)


class TestOperators:
    @pytest.mark.parametrize(
        "idle",
        [
            qml.Snapshot,
            lambda: qml.Snapshot("tag", qml.probs(wires=[0, 7])),
            lambda: qml.WireCut(0),
            lambda: qml.GlobalPhase(0.3),
            lambda: qml.GlobalPhase(0.3, wires=0),
            qml.adjoint(lambda: (qml.Barrier([0, 1]), qml.Snapshot(), qml.Identity(0))),
            lambda: (1 - 2 * gbs.Clicks(0) @ qml.Z(1)) ** 2,
        ],
    )
    def test_those_without_effect_are_ignored(self, idle):
        assert node(idle)() == node()()
        assert node(lambda: (herald(), idle()))() == node(herald)()

    @pytest.mark.parametrize(
        "gate",
        [
            lambda: qml.evolve(gbs.Photons(0), 1.0),
            lambda: qml.exp(gbs.Photons(0) ** 2, 1j),
            lambda: gbs.Squeezing(1, 0, wires=1) @ gbs.Clicks(0),
            lambda: qml.GlobalPhase(np.ones(3)),
            lambda: qml.Z(0),
        ],
    )
    def test_those_with_an_effect_are_refused(self, gate):
        with pytest.raises(DeviceError, match="is not supported"):
            node(gate)()

    def test_snapshots(self):
        def halve():
            qml.Snapshot()
            qml.Snapshot("before", photons())
            gbs.Loss(0.5, wires=1)

        with pytest.warns(UserWarning, match="a tape will be created for each snapshot"):
            found = qml.snapshots(node(halve))()
        assert found[0].matrix == pytest.approx(np.array(PAIR))
        assert (found["before"], found["execution_results"]) == pytest.approx((1 / 3, 1 / 6))

    @pytest.mark.parametrize("select", [herald, lambda: None])
    def test_the_refusal_of_a_quadrature_names_the_states(self, select):
        quadrature = getattr(qml, "QuadX", qml.X)  # PennyLane 0.46 has none
        with pytest.raises(DeviceError, match=r"qml\.state.*qml\.density_matrix"):
            node(select, lambda: qml.expval(quadrature(1)))()


class TestNoPartOfATapeIsDropped:
    @pytest.mark.parametrize("select", [herald, lambda: gbs.Postselect(total=2, wires=[0, 1])])
    def test_the_metric_refuses_a_post_selection(self, select):
        with pytest.raises(ValueError, match="post-selection.*AdamOptimizer"):
            gbs.metric_tensor(node(select))(qml.numpy.ones(2))

    def test_the_metric_refuses_a_batch(self):
        with pytest.raises(ValueError, match="broadcast"):
            gbs.metric_tensor(node())(qml.numpy.ones((1, 2)))

    def test_the_metric_follows_transforms(self):
        def halved(tape):
            gate = gbs.WAW(tape[0].data[0] / 2, PAIR, wires=[0, 1])
            return tape.copy(operations=[gate])

        weights = qml.numpy.ones(2)
        twice = rewritten(lambda tape: [halved(tape)] * 2)(node())
        expected = gbs.metric_tensor(node())(weights / 2) / 4
        assert gbs.metric_tensor(twice)(weights) == pytest.approx(expected)
        with pytest.raises(ValueError, match="by a transform"):
            gbs.metric_tensor(rewritten(lambda tape: [tape, halved(tape)])(node()))(weights)

    def test_eigenvalues_in_place_of_an_observable(self):
        circuit = node(measure=lambda: qml.sample(qml.Z(0)), shots=10)
        with pytest.raises(DeviceError, match="eigvals"):
            qml.transforms.diagonalize_measurements(circuit, to_eigvals=True)()

    def test_a_second_score_grad(self):
        (once,), _ = gbs.score_grad(node().construct((qml.numpy.ones(2),), {}))
        with pytest.raises(DeviceError, match="applied twice"):
            qml.device("gbs.waw").execute(gbs.score_grad(once)[0])

    def test_a_trained_parameter_without_effect(self):
        circuit = node(lambda: qml.GlobalPhase(qml.numpy.array(0.3)))
        tapes, _ = gbs.score_grad(circuit.construct((qml.numpy.ones(2),), {}))
        with pytest.raises(DeviceError, match=r"parameters \[2\].*trainable_params"):
            circuit.device.execute(tapes)


class TestQueue:
    @staticmethod
    def cost(fn):
        return lambda: qml.expval(gbs.Cost(fn, wires=[1], vectorized=True))

    @pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
    @pytest.mark.parametrize("method", ["best", "finite-diff"])
    @pytest.mark.parametrize("shots", [None, 2000])
    def test_nothing_leaks_into_an_outer_tape(self, framework, method, shots):
        def builds(counts):
            gbs.Squeezing(1, 0, wires=0)
            return counts[:, 0]

        circuit = node(herald, self.cost(builds), shots=shots, diff_method=method)
        with qml.queuing.AnnotatedQueue() as outer:
            systems.derivative(framework, circuit, np.ones(2))
            gbs.score_grad(circuit.construct((qml.numpy.ones(2),), {}))
        assert outer.queue == []

    def test_nothing_leaks_from_a_backend(self):
        class Building(gbs.backends.Simulator):
            def sample(self, *args, **options):
                gbs.Squeezing(1, 0, wires=0)
                return super().sample(*args, **options)

        circuit = node(backend=Building(), shots=2000, diff_method="finite-diff")
        with qml.queuing.AnnotatedQueue() as outer:
            qml.grad(circuit)(qml.numpy.ones(2))
        assert outer.queue == []

    def test_a_run_may_end_while_another_thread_records(self):
        running, recording = threading.Event(), threading.Event()

        def waits(counts):
            running.set()
            assert recording.wait(60), "the run keeps other threads from recording"
            return counts[:, 0]

        def halve():
            recording.set()
            first.result(60)
            gbs.Loss(0.5, wires=1)

        with ThreadPoolExecutor(1) as pool:
            first = pool.submit(node(measure=self.cost(waits), shots=10))
            assert running.wait(60)
            assert node(halve)() == pytest.approx(1 / 6)

    def test_a_run_may_start_while_another_thread_records(self):
        tape = node(shots=10).construct((), {})

        def halve():
            pool.submit(qml.device("gbs.waw").execute, tape).result(60)
            gbs.Loss(0.5, wires=1)

        with ThreadPoolExecutor(1) as pool:
            assert node(halve)() == pytest.approx(1 / 6)
