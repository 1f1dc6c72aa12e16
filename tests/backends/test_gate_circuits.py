"""Circuits of gates on every backend."""

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from optics import POINT, everything, qnode
from scipy.stats import unitary_group
from systems import differences, trainable

import pennylane_gbs as gbs
from pennylane_gbs.backends import Backend, Recorded, Remote, Simulator
from pennylane_gbs.testing import LocalCloud


class Lab(Backend):
    def sample(self, state, shots, *, detector, seed):
        bare = gbs.GaussianState.from_covariance(state.covariance(), state.mean())
        return Simulator().sample(bare, shots, detector=detector, seed=seed)


class ClickLab(Lab):
    detectors = ("threshold",)


def clicks():
    return qml.expval(gbs.Clicks(0) + 2 * gbs.Clicks(1) @ gbs.Clicks(2))


def test_backends_that_prepare_states():
    table = optics.counts(*optics.moments(everything(POINT), 3), 9)
    with LocalCloud(seed=1) as cloud:
        for backend, shots in [
            (Lab(), 20_000),
            (Remote("simulon_gaussian", cloud.connection), 20_000),
        ]:
            samples = qnode(everything, qml.sample, shots, backend=backend)(POINT)
            assert systems.fit_p_value(samples, table) > 1e-3


@pytest.mark.parametrize(("lab", "detector"), [(Lab, "pnr"), (ClickLab, "threshold")])
def test_gate_gradients_from_the_outcomes_alone(lab, detector):
    circuit = qnode(everything, clicks, 10_000, backend=lab(), detector=detector)
    found = [qml.grad(circuit)(trainable(POINT)) for _ in range(15)]
    systems.assert_unbiased(found, differences(qnode(everything, clicks), POINT))
    again = qnode(everything, clicks, 10_000, backend=lab(), detector=detector)
    assert systems.derivative("jit", again, POINT) == pytest.approx(found[0])


def test_a_machine_that_differs_from_the_model_is_noticed():
    class Lossy(Lab):
        def sample(self, state, shots, **options):
            return super().sample(state.lossy(0.6), shots, **options)

    with pytest.raises(ValueError, match="no gradient.*parameter-shift"):
        qml.grad(qnode(everything, clicks, 5000, backend=Lossy()))(trainable(POINT))


def test_the_x8_runs_what_it_can_be_set_to():
    unitary, phases = unitary_group.rvs(4, random_state=1), np.exp(1j * np.arange(4))

    def gates(r):
        return [
            *(("TwoModeSqueezing", (r, 0), [k, k + 4]) for k in range(2)),
            ("Interferometer", (unitary,), range(4)),
            ("Interferometer", (phases[:, None] * unitary,), range(4, 8)),
            ("Rotation", (np.arange(8.0),), range(8)),
            ("Loss", (0.7,), range(8)),
        ]

    with LocalCloud(seed=1) as cloud:
        options = {"backend": Remote("X8", cloud.connection), "detector": "threshold"}
        chip = qnode(gates, lambda: qml.sample(wires=[0, 2, 5, 7]), 10_000, **options)
        table = qnode(gates, lambda: qml.probs([0, 2, 5, 7]), detector="threshold")(1.0)
        assert systems.fit_p_value(chip(1.0), table.reshape((2,) * 4)) > 1e-3
        with pytest.raises(ValueError, match="r = 0.5"):
            chip(0.5)
        assert len(cloud.jobs) == 1


class TestOldShots:
    @staticmethod
    def gates(theta, weights):
        return [
            ("Squeezing", ([0.8, 0.4, 0.1], 0), range(3)),
            ("Mesh", (theta * np.ones(3), 0.4), range(3)),
            ("Loss", (0.7,), range(3)),
            ("WAW", (weights,), range(3)),
        ]

    def recorded(self):
        return Recorded(qnode(self.gates, qml.sample, 60_000)(0.3, np.ones(3)))

    @pytest.mark.parametrize("reuse", [False, True])
    def test_weights_after_gates_train_and_the_gates_do_not(self, reuse):
        options = {"reuse_samples": True} if reuse else {"backend": self.recorded()}
        circuit, exact = qnode(self.gates, clicks, 60_000, **options), qnode(self.gates, clicks)
        weights = trainable([0.9, 0.6, 1.0])
        assert circuit(0.3, weights) == pytest.approx(exact(0.3, weights), abs=0.01)
        assert np.allclose(
            qml.grad(circuit)(0.3, weights), qml.grad(exact)(0.3, weights), atol=0.02
        )
        with pytest.raises(ValueError, match="gates cannot be trained from reused samples"):
            qml.grad(circuit)(trainable(0.3), weights)

    def test_changed_gates_are_sampled_anew(self):
        circuit, exact = (
            qnode(self.gates, clicks, 60_000, reuse_samples=True),
            qnode(self.gates, clicks),
        )
        for theta in (0.3, 1.2):
            assert circuit(theta, np.ones(3)) == pytest.approx(exact(theta, np.ones(3)), abs=0.01)

    def test_recorded_shots_refuse_changed_gates(self):
        backend = self.recorded()
        qnode(self.gates, clicks, 10, backend=backend)(0.3, np.ones(3))
        with pytest.raises(ValueError, match="gates have changed"):
            qnode(self.gates, clicks, 10, backend=backend)(0.31, np.ones(3))
        based = qnode(
            lambda state: [("WAW", (np.ones(3), state), range(3))],
            clicks,
            10,
            backend=self.recorded(),
        )
        first, second = (optics.state_of(self.gates(theta, None)[:3], 3) for theta in (0.3, 0.31))
        based(first)
        with pytest.raises(ValueError, match="gates have changed"):
            based(second)
        swapped = qnode(lambda *x: self.gates(*x)[::-1], clicks, 10, backend=self.recorded())
        with pytest.raises(ValueError, match="a gate follows these weights"):
            swapped(0.3, np.full(3, 0.5))
