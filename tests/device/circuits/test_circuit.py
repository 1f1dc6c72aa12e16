"""Reading a tape: its wires, and what is refused."""

import numpy as np
import pennylane as qml
import pytest
from pennylane.exceptions import DeviceError, WireError
from systems import WEIGHTS, H, J, draw, node, system

import pennylane_gbs as gbs

A = system("positive").base


def test_labels_subsets_and_idle_wires():
    @qml.qnode(qml.device("gbs.waw", wires=["idle", "c", "b", "a"], seed=1), shots=200)
    def circuit():
        gbs.WAW(WEIGHTS, A, wires=["a", "b", "c"])
        return qml.sample(), qml.sample(wires=["b"]), qml.sample(wires=["c", "a"])

    plain = draw(A, 200, WEIGHTS)
    every, one, two = circuit()
    assert np.array_equal(every, np.pad(plain, ((0, 0), (0, 1)))[:, ::-1])
    assert np.array_equal(one, plain[:, [1]]) and np.array_equal(two, plain[:, [2, 0]])
    assert draw(A, 1).shape == (1, 3)


@pytest.mark.parametrize(
    ("measure", "options", "words"),
    [
        (lambda: (qml.RX(1, 0), qml.sample())[1], {}, "RX is not supported"),
        (lambda: (gbs.WAW(WEIGHTS, A, range(3)), qml.sample())[1], {}, "one gbs.WAW"),
        (qml.sample, {"loss": 1.5}, "between 0 and 1"),
        (lambda: qml.expval(qml.X(0)), {}, "PauliX is not supported"),
        (lambda: qml.expval(1j * qml.Z(0)), {}, "complex"),
        (lambda: qml.expval(gbs.Photons(0)), {"detector": "threshold"}, "Clicks"),
        (lambda: qml.expval(gbs.Ising(H[:2], J, range(3))), {}, "h must have length 3"),
        (lambda: qml.expval(gbs.Ising(H, J[:2], range(3))), {}, "J must be"),
        (lambda: qml.expval(gbs.Ising(H, J * np.nan, range(3))), {}, "J must be finite"),
        (lambda: qml.expval(gbs.Cost(lambda n: n, [0, 1])), {}, "one real number"),
        (lambda: qml.expval(gbs.Cost(lambda n: np.nan, 0)), {}, "finite"),
        (qml.state, {}, "not supported"),
        (qml.probs, {}, "cutoff"),
        (qml.probs, {"cutoff": 1000}, "limit"),
        (qml.sample, {"shots": None}, "needs shots"),
        (qml.sample, {"detector": "homodyne"}, "detector must be one of"),
        (qml.sample, {"cutof": 3}, "Unknown option 'cutof'"),
        (qml.sample, {"cutoff": 0}, "cutoff"),
        (qml.sample, {"seed": "a"}, "seed"),
        (qml.sample, {"backend": "X8"}, "backend"),
        (qml.sample, {"wires": 2}, "does not have"),
    ],
)
def test_bad_circuits(measure, options, words):
    with pytest.raises((ValueError, DeviceError, WireError), match=words):
        node(A, measure, **{"shots": 10} | options)(WEIGHTS)
