"""The operators of detectors: on each backend, in each framework, and where they are misused."""

import copy
from dataclasses import dataclass

import jax
import numpy as np
import optics
import pennylane as qml
import photons
import pytest
from pennylane.exceptions import DeviceError
from scipy.stats import binom
from systems import FRAMEWORKS, derivative, differences, trainable

import pennylane_gbs as gbs
from pennylane_gbs.backends import Approximate, Backend, Recorded, Remote, Simulator
from pennylane_gbs.device.ops.detectors import Detection
from pennylane_gbs.optics.detectors.base import Detector
from pennylane_gbs.testing import LocalCloud

LIGHT = [("Squeezing", ([0.7, -0.5, 0.6], 0), range(3)), ("Mesh", ([0.6, 0.8, 0.5], 0.3), range(3))]
DETECTORS = [
    ("DarkCounts", (0.05,), [0]),
    ("SharedDetector", (), [0, 2]),
    ("Multiplexed", ([3, 2],), [0, 1]),
]
WEIGHTS, SHOTS = np.array([0.9, 0.8, 0.95]), 100_000


def gates(weights):
    return [*LIGHT, ("WAW", (weights,), range(3)), *DETECTORS]


def product():
    return qml.expval(gbs.Photons(0) @ gbs.Photons(1))


def truth(weights):
    ket = photons.ket([*LIGHT, ("WAW", (weights,), range(3))], 3, [50] * 3).transpose(0, 2, 1)
    responses = [photons.response([50, 50], 1, 0.05, 3), photons.response([50], 1, 0, 2)]
    return np.arange(4) @ photons.reports(ket, responses) @ np.arange(3)


class Counter(Backend):
    def sample(self, state, shots, *, detector, seed):
        return Simulator().sample(state, shots, detector=detector, seed=seed)


class Clicker(Counter):
    detectors = ("threshold",)


@pytest.mark.parametrize("name", ["approximate", "own", "reused", "recorded", "remote"])
def test_every_backend_that_counts_photons(name):
    recorded = Simulator().sample(optics.state_of(LIGHT, 3), SHOTS, seed=2)
    with LocalCloud(seed=1) as cloud:
        options = {
            "approximate": {"backend": Approximate()},
            "own": {"backend": Counter()},
            "reused": {"reuse_samples": True},
            "recorded": {"backend": Recorded(recorded)},
            "remote": {"backend": Remote("simulon_gaussian", cloud.connection)},
        }[name]
        node = optics.qnode(gates, product, SHOTS, **options)
        assert node(WEIGHTS) == pytest.approx(truth(WEIGHTS), abs=0.008)
        found = qml.grad(node)(trainable(WEIGHTS))
        assert found == pytest.approx(differences(truth, WEIGHTS), abs=0.025)


@pytest.mark.parametrize("backend", [Clicker(), Recorded([[1, 0, 1]], detector="threshold")])
def test_a_backend_of_clicks_can_share_a_detector_but_has_no_bank(backend):
    def run(detectors, **device):
        return optics.qnode(lambda: LIGHT + detectors, gbs.means, 50, backend=backend, **device)()

    assert run(DETECTORS[1:2], detector="threshold").shape == (2,)
    with pytest.raises(DeviceError, match="Multiplexed.*pnr"):
        run(DETECTORS, detector="threshold")


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_frameworks(framework):
    found = derivative(framework, optics.qnode(gates, product), WEIGHTS)
    assert found == pytest.approx(differences(truth, WEIGHTS), abs=1e-8)


def test_compiled_shots_have_a_column_for_each_detector():
    compiled = jax.jit(optics.qnode(gates, qml.sample, 2000))
    first, second = compiled(WEIGHTS), compiled(WEIGHTS)
    assert first.shape == (2000, 2) and first.max(axis=0).tolist() == [3, 2]
    assert (first != second).any()


def test_parameter_shifts_work_for_shared_counters_only():
    def gradient(detectors, method):
        def own(x):
            return [*LIGHT, ("Beamsplitter", (x, 0), [0, 1]), *detectors]

        return qml.grad(optics.qnode(own, product, None, {"diff_method": method}))(trainable(0.4))

    shared = DETECTORS[:2]
    assert gradient(shared, "parameter-shift") == pytest.approx(gradient(shared, "best"))
    with pytest.raises(DeviceError, match="Multiplexed"):
        gradient(DETECTORS, "parameter-shift")


@pytest.mark.parametrize(
    ("later", "measure", "words"),
    [
        ([("Rotation", (0.1,), [1])], gbs.means, "Rotation follows gbs.Multiplexed"),
        ([("Loss", (0.5,), [2])], gbs.means, "Loss follows gbs.SharedDetector"),
        ([("DarkCounts", (0.1,), [1])], gbs.means, "DarkCounts follows gbs.Multiplexed"),
        ([("Multiplexed", (2,), [1])], gbs.means, "Multiplexed follows gbs.Multiplexed"),
        ([("SharedDetector", (), [1, 0])], gbs.means, "SharedDetector follows gbs.Multiplexed"),
        ([("Multiplexed", (2,), [2])], gbs.means, "wire 2.*reports on the wire 0"),
        ([("Postselect", ([1],), [2])], gbs.means, "wire 2.*reports on the wire 0"),
        ([], lambda: gbs.means([2]), "wire 2.*reports on the wire 0"),
        ([], lambda: qml.expval(gbs.Clicks(2)), "wire 2.*reports on the wire 0"),
        ([], lambda: qml.density_matrix([1]), "Multiplexed"),
        ([], qml.state, "qml.state"),
        ([("Postselect", ([3],), [1])], gbs.means, "cannot occur|at most"),
    ],
)
def test_misuse_is_refused_by_name(later, measure, words):
    with pytest.raises((DeviceError, ValueError), match=words):
        optics.qnode(lambda: LIGHT + DETECTORS + later, measure, cutoff=3)()


@pytest.mark.parametrize("bins", [0, -1, 2.5, True, np.nan, "8", None, 10**13, [2, 3, 4]])
def test_bad_numbers_of_bins(bins):
    with pytest.raises((ValueError, TypeError), match="bins"):
        gbs.Multiplexed(bins, [0, 1])


def test_they_can_be_copied_mapped_and_drawn():
    for op in gbs.Multiplexed([2, 3], ["a", "b"]), gbs.SharedDetector(["b", "a"]):
        for other in copy.deepcopy(op), qml.pytrees.unflatten(*qml.pytrees.flatten(op)):
            assert qml.equal(op, other) and hash(op) == hash(other)
        assert qml.map_wires(op, {"a": 0}).wires.toset() == {0, "b"}
    assert hash(gbs.Multiplexed(2, 0)) != hash(gbs.Multiplexed(3, 0))
    assert repr(gbs.Multiplexed(8, [0, 1])) == "Multiplexed(8, wires=[0, 1])"
    assert "SharedDetector" in qml.draw(optics.qnode(gates, product), max_length=200)(WEIGHTS)


@dataclass(frozen=True)
class Saturating(Detector):
    most = 2

    def response(self, highest, photons):
        return 1.0 * (np.arange(highest + 1)[:, None] == np.minimum(np.arange(photons + 1), 2))


@pytest.mark.parametrize("shots", [None, SHOTS])
def test_a_new_detector_needs_only_its_response(shots):
    @qml.qnode(qml.device("gbs.waw", cutoff=4, seed=1), shots=shots)
    def node():
        gbs.TwoModeSqueezing(0.8, 0, [0, 1])
        gbs.Loss(0.6, 1)
        Detection([Saturating()] * 2, [0, 1])
        gbs.Postselect([2], 0)
        return qml.probs([1]), gbs.means([1]), qml.var(gbs.Photons(1))

    n = np.arange(2, 200)
    chances = binom.pmf([[0], [1]], n, 0.6) @ np.tanh(0.8) ** (2 * n - 4) / np.cosh(0.8) ** 2
    chances, k = np.array([*chances, 1 - chances.sum(), 0]), np.arange(4)
    wanted = [*chances, k @ chances, k**2 @ chances - (k @ chances) ** 2]
    assert np.hstack(node()) == pytest.approx(wanted, abs=0.015 if shots else 1e-10)
