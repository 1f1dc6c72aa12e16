"""Parameter shifts, finite differences and SPSA."""

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from optics import POINT, everything, qnode
from pennylane.exceptions import DeviceError
from systems import FRAMEWORKS, assert_unbiased, derivative, differences, trainable

import pennylane_gbs as gbs

SHIFT = {"diff_method": "parameter-shift"}
STATEMENTS = [
    *(f"{name}(%s, 0.3) | 0" for name in ("Sgate", "Dgate", "Squeezed")),
    *(f"{name}(0.3, %s) | 1" for name in ("Sgate", "Dgate")),
    *(f"{name}(%s, 0.3) | [0, 1]" for name in ("BSgate", "MZgate", "sMZgate", "S2gate")),
    *(f"{name}(0.3, %s) | [2, 1]" for name in ("BSgate", "MZgate", "sMZgate", "S2gate")),
    *(f"{name}(%s) | 2" for name in ("Rgate", "Pgate", "Xgate", "LossChannel", "Thermal")),
    *(f"{name}(%s) | [0, 2]" for name in ("CXgate", "CZgate")),
    "ThermalLossChannel(%s, 0.4) | 1",
    "ThermalLossChannel(0.4, %s) | 1",
]


def means():
    return qml.expval(gbs.Photons(0) - 2 * gbs.Photons([1, 2]))


def products():
    return qml.expval(gbs.Photons(0) @ gbs.Photons(1) + gbs.Photons(2) ** 2)


def shiftable(x):
    return [
        gate
        for gate in everything(x)
        if gate[0] not in ("WAW", "Interferometer", "GaussianTransform")
    ]


@given(st.lists(st.sampled_from(STATEMENTS), min_size=1, max_size=2), st.booleans(), st.booleans())
def test_rules_are_exact_for_gates_that_share_a_parameter(statements, squared, curved):
    mixing = "Sgate(0.2) | 1\nBSgate(0.5, 0.2) | [0, 1]\nDgate(0.3) | 2\nBSgate(0.7, 1) | [1, 2]\n"
    lines = [line % ("sin({x})" if curved and k else "{x}") for k, line in enumerate(statements)]
    template = gbs.from_sf("name t\nversion 1.0\n" + mixing + f"\n{mixing}".join([*lines, ""]))

    def circuit(x):
        template(x=x)
        return products() if squared else means()

    exact = qml.grad(qml.QNode(circuit, qml.device("gbs.waw")))(trainable(0.45))
    shifted = qml.grad(qml.QNode(circuit, qml.device("gbs.waw"), **SHIFT))(trainable(0.45))
    assert shifted == pytest.approx(exact, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("measure", [means, products])
def test_every_gate_and_its_adjoint(measure):
    def circuit(x):
        optics.apply(shiftable(x))
        qml.adjoint(optics.apply)([("Rotation", (x[1],), [0]), *shiftable(x / 2)[:3]])
        return measure()

    exact, shifted = (
        qml.QNode(circuit, qml.device("gbs.waw"), **options) for options in ({}, SHIFT)
    )
    assert qml.grad(shifted)(trainable(POINT)) == pytest.approx(
        qml.grad(exact)(trainable(POINT)), abs=1e-7
    )


def pair(x):
    return [
        ("Squeezing", (x[0], 0), [0]),
        ("Beamsplitter", (x[1], 0), [0, 1]),
        ("Loss", (x[2],), [1]),
    ]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_from_shots_under_every_framework(framework):
    def measure():
        return qml.expval(gbs.Photons(1))

    point = np.array([0.8, 0.5, 1.0])  # full transmission, which the score cannot do
    found = derivative(framework, qnode(pair, measure, 200_000, SHIFT), point)
    assert found == pytest.approx(qml.grad(qnode(pair, measure))(trainable(point)), rel=0.08)
    assert found == pytest.approx(qml.grad(qnode(pair, measure, 200_000, SHIFT))(trainable(point)))


def test_any_brightness_with_trained_coefficients():
    def circuit(x):
        gbs.TwoModeSqueezing(x[0], 0, wires=[0, 1])
        return qml.expval(qml.s_prod(x[1], gbs.Photons(0)))

    node = qml.QNode(circuit, qml.device("gbs.waw", seed=1), shots=300, **SHIFT)
    found = [qml.grad(node)(trainable([4.0, 2.0])) for _ in range(20)]
    assert_unbiased(found, np.array([2 * np.sinh(8), np.sinh(4) ** 2]))


@pytest.mark.parametrize(
    ("gates", "measure"),
    [
        (pair, lambda: qml.expval(gbs.Clicks(0))),
        (pair, lambda: qml.var(gbs.Photons(0))),
        (pair, lambda: qml.expval(gbs.Photons(0) ** 3)),
        (pair, lambda: qml.expval(gbs.Cost(sum, [0]))),
        (lambda x: [*pair(x), ("WAW", ([0.5],), [0])], means),
        (lambda x: [("WAW", (x, systems.system("positive").base), range(3))], means),
        (lambda x: [("WAW", ([1], x[0] * np.eye(1)), [0])], means),
        (lambda x: [*pair(POINT), ("Interferometer", (x[0] * np.eye(1),), [0])], means),
        (lambda x: [*pair(POINT), ("Interferometer", (1j * x[0] * np.eye(1),), [0])], means),
    ],
)
@pytest.mark.filterwarnings("ignore:No light can reach")
def test_what_has_no_rule_names_the_default_method(gates, measure):
    with pytest.raises(DeviceError, match="default diff_method"):
        qml.grad(qnode(gates, measure, 10, SHIFT))(trainable(POINT[:3]))


@pytest.mark.parametrize("method", ["parameter-shift", "finite-diff", "spsa"])
@pytest.mark.filterwarnings("ignore:No light can reach")
def test_no_silent_zeros(method):
    options = {"diff_method": method}
    with pytest.raises(ValueError, match="first derivatives only"):
        derivative("autograd", qnode(pair, means, None, options), POINT[:3], order=2)
    with pytest.raises(ValueError, match="cannot be trained from reused samples"):
        backend = gbs.backends.Recorded(np.full((9, 2), 2))
        qml.grad(qnode(pair, means, 10, options, backend=backend))(trainable(POINT[:3]))
    with pytest.raises(ValueError, match="no option 'baseline'"):
        qnode(pair, means, 10, options | {"gradient_kwargs": {"baseline": False}})(POINT)


def cost():
    return qml.expval(gbs.Clicks(0) @ gbs.Clicks(1) + gbs.Photons(2))


@pytest.mark.parametrize("method", ["finite-diff", qml.gradients.finite_diff])
def test_finite_differences_in_every_kind_of_argument(method):
    def gates(x):
        base = systems.system("complex").base * x[0]
        return [("WAW", (x[1:4], base), range(3)), *shiftable(POINT * x[4]), ("Loss", (x[5],), [0])]

    point = trainable([0.9, 0.5, 0.7, 1.0, 0.5, 1.0])
    found = qml.grad(qnode(gates, cost, None, {"diff_method": method}))(point)
    assert found == pytest.approx(qml.grad(qnode(gates, cost))(point), abs=1e-7)


def test_finite_differences_from_shots():
    circuit = systems.node(
        systems.system("positive").base, cost, shots=200_000, options={"diff_method": "finite-diff"}
    )
    exact = differences(systems.node(systems.system("positive").base, cost), systems.WEIGHTS)
    assert qml.grad(circuit)(trainable(systems.WEIGHTS)) == pytest.approx(exact, abs=0.03)
    with pytest.warns(gbs.AccuracyWarning, match="h=1e-07"):
        qml.grad(circuit.update(gradient_kwargs={"h": 1e-7}))(trainable(systems.WEIGHTS))


@pytest.mark.filterwarnings("ignore:No light can reach")
def test_spsa_is_unbiased_and_leaves_the_global_generator_alone():
    options = {"diff_method": "spsa", "gradient_kwargs": {"num_directions": 8}}
    before, circuit = np.random.get_state()[1].copy(), qnode(pair, means, None, options)
    found = [qml.grad(circuit)(trainable(POINT[:3])) for _ in range(60)]
    assert_unbiased(found, differences(qnode(pair, means), POINT[:3]))
    assert np.array_equal(np.random.get_state()[1], before)
