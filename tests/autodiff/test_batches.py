"""A batch equals the loop over its members, in values and in gradients.

With shots, member k gets the shots of the k-th call on an equally seeded device, so those agree to
rounding too. The batch sizes include the modes and twice the modes, where axes can be confused.
"""

import re
import tracemalloc
from functools import cache, partial
from threading import get_ident

import jax
import networkx as nx
import numpy as np
import optics
import pennylane as qml
import pytest
import torch
from batches import (
    CLICKS,
    COMPLEX,
    GRAPH,
    GRAPHS,
    MEMBERS,
    ON_GRAPH,
    PATH,
    SHOT_COUNTS,
    SHOTS,
    SIGNED,
    SIZES,
    THETA,
    WEIGHTS,
    WIRES,
    Each,
    R,
    W,
    assert_close,
    assert_equals,
    each,
    each_of,
    evaluate,
    leaves,
    loop_of,
    machine,
    measured,
    moments,
    projection,
    qnode,
    taken,
    unitary,
)
from systems import H, J, derivative, random_matrix

import pennylane_gbs as gbs
from pennylane_gbs.autodiff import batches
from pennylane_gbs.backends import Approximate, Backend, Recorded, Remote, Simulator
from pennylane_gbs.device.measurements.base import Average
from pennylane_gbs.optics.gates.base import GaussianGate, Layer
from pennylane_gbs.optics.gates.channels import Channel, scalings
from pennylane_gbs.sampling import schedule
from pennylane_gbs.testing import LocalCloud

DETECTORS = ["pnr", "threshold"]


@pytest.fixture(autouse=True)
def no_failure_is_hidden(monkeypatch, request):
    """A batch that fails is halved until the member shows. That must not make up for a fault."""
    if not re.search("error|invalid|boundary|fails", request.node.name):
        monkeypatch.setattr(batches, "halves", lambda size: pytest.fail("The batch failed."))


def jitted(framework):
    return {"interface": "jax-jit"} if framework == "jit" else {}


def mapped(circuit, args, shots=None):
    axes = [0 if isinstance(x, Each) else None for x in args]
    return jax.vmap(qnode(circuit, shots, jitted("jit")), axes)


def check(circuit, args, sizes=SIZES, framework="autograd", tolerance=1e-9, **setting):
    """Compare a batch of each size with as many steps of the loop, which autograd runs."""
    loop = loop_of(qnode(circuit, **setting), args, max(sizes))
    for size in sizes:
        batch = evaluate(qnode(circuit, **setting), args, np.arange(size), framework)
        assert_equals(batch, loop[:size], args, tolerance)


# Gates.


class Noise(Layer):
    @staticmethod
    def channel(photons):
        return Channel(transform=scalings(np.ones(len(photons))), noise=scalings(photons))


class Kick(GaussianGate):
    ndim_params = (0,)

    @staticmethod
    def channel(size, *, modes):
        return Channel(np.eye(2 * modes)[None], shift=size * np.arange(2.0 * modes)[None] / 4)


def on(wires, gate, **options):
    return partial(gate, wires=wires, **options)


def program(*lines):
    """A Blackbird program, as a function of its parameters in alphabetical order."""
    text = "\n".join(["name batch", "version 1.0", *lines])
    names = sorted(set(re.findall(r"{(\w+)}", text)))
    template = cache(lambda: gbs.from_sf(text))
    return lambda *values: template()(**dict(zip(names, values, strict=True)))


def pennylanes(name, wires, **options):
    def gate(*args):
        if not hasattr(qml, name):
            pytest.skip("This PennyLane has no continuous-variable gates.")
        getattr(qml, name)(*args, wires=wires, **options)

    return gate


@cache
def delay_line():
    loop = gbs.sf.TDMProgram(N=2)
    with loop.context([0.5, 0.4, 0.3], [0.3, 0.6, 0.9]) as (p, q):
        gbs.sf.ops.Sgate(p[0]) | q[1]
        gbs.sf.ops.BSgate(p[1]) | (q[1], q[0])
        gbs.sf.ops.MeasureFock() | q[0]
    return gbs.from_sf(loop)


def numbers(count):
    return [each(high=0.7 + k / 50) for k in range(count)]


LAYER = each(3, second=0), each(3, high=3)
PAIR = each(second=0), each(high=3)
UNITARIES, SYMPLECTIC = each_of(unitary), each_of(partial(optics.random_symplectic, 2))
COVARIANCES = each_of(lambda k: (2 + k) * np.eye(4) + random_matrix(4, "signed", 0.5, k))
GATES = {
    "Squeezing": (on(WIRES, gbs.Squeezing), *LAYER),
    "Displacement": (on([2, 0, 1], gbs.Displacement), *LAYER),
    "Rotation": (on(WIRES, gbs.Rotation), each(3, second=0)),
    "a column on one wire": (on([1], gbs.Displacement), each(1), each(1, high=3)),
    "Beamsplitter": (on([2, 0], gbs.Beamsplitter), *PAIR),
    "TwoModeSqueezing": (on([1, 2], gbs.TwoModeSqueezing), *PAIR),
    "Mesh": (on([1, 2, 0], gbs.Mesh), *LAYER),
    "deep Mesh with one phase": (lambda theta: gbs.Mesh(theta, 0.3, WIRES), each(6)),
    "unitary": (on(WIRES, gbs.Interferometer), UNITARIES),
    "real rotation": (
        on([2, 1], gbs.Interferometer),
        each_of(lambda k: [[np.cos(k), -np.sin(k)], [np.sin(k), np.cos(k)]]),
    ),
    "lossy, and one unitary": (
        on(WIRES, gbs.Interferometer),
        Each(UNITARIES.values * each(1, 3, high=0.9, second=1).values),
    ),
    "rounded, and one exact": (
        on(WIRES, gbs.Interferometer),
        each_of(lambda k: unitary(k).round(15 if k == 1 else 6)),
    ),
    "fewer inputs": (on(WIRES, gbs.Interferometer), Each(0.9 * UNITARIES.values[..., :2])),
    "GaussianTransform": (on([2, 0], gbs.GaussianTransform), SYMPLECTIC),
    "GaussianTransform of all": (
        on(WIRES, gbs.GaussianTransform),
        each_of(lambda k: optics.random_symplectic(3, k).round(15 if k == 1 else 8)),
    ),
    "Loss": (on(WIRES, gbs.Loss), each(3, second=1)),
    "ThermalLoss": (on(WIRES, gbs.ThermalLoss), each(3, second=1), each(3, high=0.5)),
    "WAW": (on(WIRES, gbs.WAW), each(3, high=1.1, second=1)),
    "WAW on two wires": (on([2, 1], gbs.WAW), each(2, high=1.1)),
    "own Layer": (on(WIRES, Noise), each(3, second=0)),
    "own wide gate": (on([2, 0], Kick), each()),
    "adjoint Squeezing": (on(WIRES, qml.adjoint(gbs.Squeezing)), *LAYER),
    "adjoint Displacement": (on(WIRES, qml.adjoint(gbs.Displacement)), *LAYER),
    "adjoint Beamsplitter": (on([0, 2], qml.adjoint(gbs.Beamsplitter)), *PAIR),
    "adjoint Mesh": (on(WIRES, qml.adjoint(gbs.Mesh)), *LAYER),
    "adjoint unitary": (on(WIRES, qml.adjoint(gbs.Interferometer)), UNITARIES),
    "adjoint GaussianTransform": (on([0, 1], qml.adjoint(gbs.GaussianTransform)), SYMPLECTIC),
    "adjoint program": (
        qml.adjoint(program("Sgate({a}) | 0", "Sgate({b}) | 1", "BSgate({a}, {b}) | [1, 2]")),
        *PAIR,
    ),
    "formulas": (
        program("Sgate({a} * sin({b})) | 0", "Sgate(0.2) | 1", "BSgate({a} ** 2, -{b}) | [0, 2]"),
        *PAIR,
    ),
}

ARRAY = "float array {0}[{1}, {2}] =\n    {{{0}}}\n"
OTHER_GATES = {
    "qml.Squeezing": (pennylanes("Squeezing", 1), *PAIR),
    "qml.Displacement": (pennylanes("Displacement", 1), *PAIR),
    "qml.Rotation": (pennylanes("Rotation", 1), each()),
    "qml.Beamsplitter": (pennylanes("Beamsplitter", [2, 1]), *PAIR),
    "qml.TwoModeSqueezing": (pennylanes("TwoModeSqueezing", [2, 1]), *PAIR),
    "qml.QuadraticPhase": (pennylanes("QuadraticPhase", 1), each()),
    "qml.ControlledAddition": (pennylanes("ControlledAddition", [2, 1]), each()),
    "qml.ControlledPhase": (pennylanes("ControlledPhase", [2, 1]), each()),
    "qml.InterferometerUnitary": (pennylanes("InterferometerUnitary", WIRES), UNITARIES),
    "qml.CoherentState": (pennylanes("CoherentState", 1), *PAIR),
    "qml.SqueezedState": (pennylanes("SqueezedState", 1), *PAIR),
    "qml.DisplacedSqueezedState": (pennylanes("DisplacedSqueezedState", 1), *numbers(4)),
    "qml.ThermalState": (pennylanes("ThermalState", 1), each(second=0)),
    "qml.GaussianState": (pennylanes("GaussianState", [2, 0]), COVARIANCES, each(4)),
    "MZgate": (program("MZgate({a}, {b}) | [2, 0]", "sMZgate({b}, {a}) | [0, 1]"), *PAIR),
    "shears": (program("Pgate({a}) | 0", "CXgate({b}) | [0, 1]", "CZgate({a}) | [2, 1]"), *PAIR),
    "shifts": (program("Xgate({a}) | 0", "Zgate({b}) | 2", "Fouriergate() | 1"), *PAIR),
    "MSgate": (
        program("MSgate({a}, {b}, {c}, {d}) | 2"),
        each(second=-0.4),
        *numbers(4)[1:],
    ),
    "preparations": (program("Vacuum() | 0", "Thermal({a}) | 1", "Coherent({b}) | 0"), *PAIR),
    "channels": (
        program("LossChannel({a}) | 0", "ThermalLossChannel({a}, {b}) | 2"),
        each(second=1),
        each(high=0.5),
    ),
    "entries of an array": (
        program(ARRAY.format("x", 1, 3), "Sgate(x[0], x[2]) | 0", "BSgate(x[1]) | [0, 2]"),
        each(1, 3),
    ),
    "an array of numbers": (
        program("float array T =\n    {a}, 0.1\n    0.2, {b}\n", "PassiveChannel(T) | [2, 0]"),
        *numbers(2),
    ),
    "PassiveChannel": (
        program(ARRAY.format("T", 3, 3), "PassiveChannel(T) | [0, 1, 2]"),
        each(3, 3, low=-0.3, high=0.3),
    ),
    "Interferometer": (
        program("complex array U[3, 3] =\n    {U}\n", "Interferometer(U) | [0, 1, 2]"),
        UNITARIES,
    ),
    "Ggate": (
        program(ARRAY.format("S", 4, 4), ARRAY.format("d", 1, 4), "Ggate(S, d) | [2, 0]"),
        SYMPLECTIC,
        each(4),
    ),
    "Gaussian": (
        program(ARRAY.format("V", 4, 4), ARRAY.format("r", 1, 4), "Gaussian(V, r) | [2, 0]"),
        COVARIANCES,
        each(4),
    ),
}


def between(gate):
    """The gate, between others that are shared and trained."""

    def circuit(r, theta, *args):
        gbs.Squeezing(r, [0.1, 0.5, 0.9], WIRES)
        gbs.Displacement(0.3, 0.4, 1)
        gate(*args)
        gbs.Mesh(theta, 0.5, WIRES)
        return moments()

    return circuit


def only(position, args):
    """The arguments, of which all but one are shared."""
    return [x if k == position else x.values[0] for k, x in enumerate(args)]


@pytest.mark.parametrize("name", GATES | OTHER_GATES)
def test_a_gate_with_all_its_arguments_batched(name):
    gate, *args = (GATES | OTHER_GATES)[name]
    check(between(gate), [R, THETA, *args], SIZES if name in GATES else (1, 3))


@pytest.mark.parametrize(
    ("name", "position"),
    [
        (name, position)
        for name, (_, *args) in (GATES | OTHER_GATES).items()
        for position in range(len(args))
        if len(args) > 1
    ],
)
def test_a_gate_with_one_argument_batched(name, position):
    gate, *args = (GATES | OTHER_GATES)[name]
    check(between(gate), [R, THETA, *only(position, args)], [3])


@pytest.mark.parametrize("name", GATES)
def test_a_shared_gate_on_batched_light(name):
    gate, *args = GATES[name]
    check(between(gate), [each(3), THETA, *only(None, args)], [3])


def test_a_vector_on_one_wire_is_a_batch():
    check(between(on([1], gbs.Squeezing)), [R, THETA, *PAIR], SIZES[1:])


@pytest.mark.parametrize("wires", [[2, 0], WIRES])
def test_a_column_is_one_value_on_all_wires(wires):
    check(between(on(wires, gbs.Squeezing)), [R, THETA, each(1), R[wires]])


def test_batched_and_shared_gates_of_one_kind_side_by_side():
    def gates(r, shared, theta):
        gbs.Squeezing(r, shared, [0])
        gbs.Squeezing(shared, 0.2, [1, 2])
        for wires, angle in (([0, 1], theta), ([2, 3], shared), ([1, 2], shared), ([0, 3], theta)):
            gbs.Beamsplitter(angle, 0.3, wires)

    check(measured(gates), [each(1), 0.4, each()], (1, 2, 4))


@pytest.mark.parametrize(
    ("name", "count"),
    [("Interferometer", 3), ("SqueezingEmbedding", 1), ("DisplacementEmbedding", 1)],
)
def test_pennylanes_templates_under_vmap(name, count):
    """They refuse a broadcast themselves."""
    circuit, args = (
        between(pennylanes(name, WIRES)),
        [R, THETA, *[each(3), R, each(3, high=3)][:count]],
    )
    loop = loop_of(qnode(circuit), args, 3)
    assert_equals(evaluate(mapped(circuit, args), args, np.arange(3), "jit"), loop, args)


def test_an_array_of_a_program_without_its_axis_of_length_one():
    check(between(OTHER_GATES["entries of an array"][0]), [R, THETA, each(3)], SIZES[1:])


def test_a_program_with_an_embedding():
    embed = program(
        "float array A =\n    0, 1\n    1, 0.5\n", "GraphEmbed(A, {n}) | [0, 1]", "Dgate({x}) | 2"
    )
    check(measured(embed), [each(trained=False), 0.4], (1, 3))


# Lights whose members differ in kind.


def weighted(weights, base):
    gbs.WAW(weights, base, WIRES)


def lossy_graph(weights, transmission):
    gbs.WAW(weights, GRAPH, WIRES)
    gbs.Loss(transmission, WIRES)


def displaced(a, r):
    gbs.Displacement(a, 0.3, WIRES)
    machine(r, THETA)


def lossy_machine(r, transmission):
    machine(r, THETA)
    gbs.Loss(transmission, WIRES)


def filtered(r, transmission, weights):
    lossy_machine(r, transmission)
    gbs.WAW(weights, wires=WIRES)


def dark(rate, r):
    machine(r, THETA)
    gbs.DarkCounts(rate, WIRES)


def classical(photons, a):
    gbs.ThermalLoss(0.5, photons, WIRES)
    gbs.Displacement(a, 0.3, WIRES)
    gbs.Mesh(THETA, 0.5, WIRES)


def mixed_base(weights, cov, mean):
    gbs.WAW(weights, gbs.GaussianState.from_covariance(cov, mean), WIRES)


def lossy_base(weights, matrix):
    gbs.WAW(weights, gbs.GaussianState.from_matrix(matrix).lossy(0.7), WIRES)


def two_bases(weights, matrix, r):
    gbs.WAW(weights, matrix, [2, 0])
    gbs.Squeezing(r, 0, [1])
    gbs.Beamsplitter(0.7, 0.2, [0, 1])


COV = 2 * np.eye(6) + random_matrix(6, "signed", 0.9)
DIM_AND_BRIGHT = Each(np.outer([1, 1e-3, 2, 0.1, 1.5, 0.7], R))
LIGHTS = {
    "weights": (weighted, WEIGHTS, GRAPH),
    "weights of a complex matrix": (weighted, WEIGHTS, COMPLEX),
    "graphs": (weighted, W, GRAPHS),
    "weights and graphs": (weighted, WEIGHTS, GRAPHS),
    "complex matrices, and a real one": (
        weighted,
        W,
        each_of(lambda k: random_matrix(3, "positive" if k == 1 else "complex", 0.55, k)),
    ),
    "a mask": (lambda w, matrix: gbs.WAW(w, matrix, WIRES, mask=PATH), WEIGHTS, GRAPHS),
    "a lossy graph": (lossy_graph, WEIGHTS, np.array([0.6, 0.7, 0.8])),
    "one lossless graph": (lossy_graph, W, each(3, second=1, trained=False)),
    "a mixed base": (mixed_base, WEIGHTS, COV, np.linspace(-0.5, 0.8, 6)),
    "a lossy base": (lossy_base, WEIGHTS, SIGNED),
    "a base among gates": (two_bases, each(2), Each(GRAPHS.values[:, :2, :2]), 0.4),
    "one unsqueezed wire": (machine, each(3, second=[0.5, 0, 0.4]), THETA),
    "one unmixed": (machine, R, each(3, second=0)),
    "dim and bright": (machine, DIM_AND_BRIGHT, THETA),
    "one undisplaced": (displaced, each(3, second=0), R),
    "one unsqueezed": (displaced, R, each(3, second=0)),
    "one lossless": (lossy_machine, R, each(3, second=1, trained=False)),
    "loss and weights": (filtered, R, each(3), WEIGHTS),
    "classical": (classical, each(3), R),
    "dark counts": (dark, each(3, low=0.1, high=0.3), R),
    "one without dark counts": (dark, each(3, second=0, trained=False), R),
    "pulses": (lambda r, angles: delay_line()(p0=r, p1=angles), each(3), THETA),
}
AT_BOUNDARIES = {
    "one vacuum": (machine, each(3, second=0), THETA),
    "one weight of 0": (weighted, each(3, high=1.1, second=[0.9, 0, 0.8]), SIGNED),
    "all weights 0": (filtered, R, each(3), each(3, high=1.1, second=0)),
    "transmissions of 0 and 1": (lossy_machine, R, each(3, second=[1, 0, 1])),
    "a trained lossless graph": (lossy_graph, W, each(3, second=1)),
    "a rate of 0": (dark, each(3, second=0), R),
}


def overview():
    return *moments(), qml.probs([2, 0]), qml.probs(op=gbs.Clicks(WIRES))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("name", LIGHTS | AT_BOUNDARIES)
def test_exact_light(name, detector):
    prepare, *args = (LIGHTS | AT_BOUNDARIES)[name]
    sizes = (1, 3) if detector == "pnr" else (6,)
    check(measured(prepare, overview), args, sizes, detector=detector)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("name", LIGHTS)
def test_sampled_light(name, detector):
    prepare, *args = LIGHTS[name]
    sizes = (6,) if detector == "pnr" else (1, 3)
    check(measured(prepare), args, sizes, shots=SHOTS, detector=detector)


# Measurements.


class Silence(Average):
    name = "silence"

    def exact(self, model):
        return model.click_probabilities(self.columns)[0]

    def estimate(self, shots):
        return shots.weights.mean(shots.read(self.columns).sum(axis=1) == 0)


def wave(n):
    return np.cos(n[..., 0] - 3.0 * n[..., -1])


DATA = np.random.default_rng(0).integers(2, size=(20, 3))
MEASUREMENTS = {
    "Photons": lambda: qml.expval(gbs.Photons([2, 0])),
    "Photons multiplied": lambda: qml.expval(gbs.Photons(0) @ gbs.Photons(1) @ gbs.Clicks(2)),
    "Photons' variance": lambda: qml.var(gbs.Photons([0, 1]) - 0.5 * gbs.Photons(2)),
    "Photons' total": lambda: qml.probs(op=gbs.Photons([1, 2])),
    "Clicks": lambda: qml.expval(gbs.Clicks(WIRES)),
    "Ising": lambda: qml.expval(gbs.Ising(H, J, WIRES)),
    "product": lambda: qml.expval(gbs.Clicks(0) @ qml.Z(1) @ gbs.Clicks(2) + gbs.Clicks(1) ** 2),
    "Cost": lambda: qml.expval(gbs.Cost(wave, [2])),
    "vectorized Cost": lambda: qml.expval(gbs.Cost(wave, [2, 1], vectorized=True)),
    "variance": lambda: qml.var(gbs.Ising(H, J, WIRES)),
    "patterns": lambda: qml.probs([1, 2, 0]),
    "one wire": lambda: qml.probs([1]),
    "totals": lambda: qml.probs(op=gbs.Clicks([1, 2])),
    "means": lambda: gbs.means([2, 0, 1]),
    "covariances": gbs.covariances,
    "cvar": lambda: gbs.cvar(gbs.Ising(H, J, WIRES), 0.4),
    "mmd": lambda: gbs.mmd(DATA, 1.0, terms=20),
    "success": gbs.success_probability,
    "density matrix": lambda: qml.density_matrix([2]),
    "density matrix of two": lambda: qml.density_matrix([2, 1]),
    "own Average": lambda: Silence.request(wires=[2, 1]),
}
SELECTIONS = {
    "all": lambda: None,
    "herald": lambda: gbs.Postselect([1], [0]),
    "total": lambda: gbs.Postselect(total=2, wires=WIRES),
}


def offered(name, selection, detector, shots):
    if name.startswith("density"):
        return not shots and selection != "total"
    if name in ("mmd", "own Average"):
        return bool(shots) or selection == "all"
    return detector == "pnr" or not name.startswith("Photons")


def selected(selection, measure):
    def circuit(a, transmission, r):
        displaced(a, r)
        gbs.TwoModeSqueezing(0.3, 0, [0, 2])
        gbs.Loss(transmission, WIRES)
        SELECTIONS[selection]()
        return measure()

    return circuit


# The second member is pure and undisplaced, and the others are neither.
SELECTED = [each(3, high=0.4, second=0), each(3, low=0.6, high=0.9, second=1, trained=False), R]


@pytest.mark.parametrize(
    ("name", "detector"),
    [(name, x) for name in MEASUREMENTS for x in DETECTORS if offered(name, "all", x, None)],
)
def test_one_exact_measurement(name, detector):
    circuit = selected("herald" if name == "success" else "all", MEASUREMENTS[name])
    check(circuit, SELECTED, (1, 3) if detector == "pnr" else (2, 6), detector=detector)


@SHOT_COUNTS
@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("selection", SELECTIONS)
def test_all_measurements_together(selection, detector, shots):
    names = [name for name in MEASUREMENTS if offered(name, selection, detector, shots)]
    circuit = selected(selection, lambda: tuple(MEASUREMENTS[name]() for name in names))
    sizes = SIZES if shots else [2 if (selection, detector) == ("herald", "pnr") else 3]
    check(circuit, SELECTED, sizes, shots=shots, detector=detector)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("name", ["graphs", "one unsqueezed wire", "one without dark counts"])
def test_a_heralded_state(name, detector):
    def heralded():
        gbs.Postselect([1, 1], [0, 1])
        return qml.density_matrix([2]), gbs.success_probability()

    prepare, *args = LIGHTS[name]
    check(measured(prepare, heralded), args, (1, 3), detector=detector)


@pytest.mark.parametrize("selection", ["all", "herald"])
def test_a_shot_vector(selection):
    circuit = selected(selection, lambda: (MEASUREMENTS["Ising"](), *moments()))
    check(circuit, SELECTED, shots=(300, (200, 2)))


def observed(weights, h, couplings, factor):
    gbs.WAW(weights, GRAPH, WIRES)
    energy = gbs.Ising(h, couplings, [2, 0, 1])
    total = qml.s_prod(factor, gbs.Clicks([0, 1]) @ gbs.Clicks(2)) + gbs.Clicks(1)
    return qml.expval(energy), qml.var(energy), gbs.cvar(energy, 0.4), qml.expval(total)


@SHOT_COUNTS
@pytest.mark.parametrize("batched", ["h", "J", "factor", "weights", "all"])
def test_the_numbers_of_observables(batched, shots):
    args = {"weights": WEIGHTS, "h": each(3, low=-1), "J": each(3, 3, second=0), "factor": each()}
    args = [x if batched in (name, "all") else x.values[0] for name, x in args.items()]
    check(observed, args, SIZES if batched == "all" else [3], shots=shots, detector="threshold")


@pytest.mark.parametrize("name", ["graphs", "one undisplaced", "one lossless", "loss and weights"])
def test_states(name):
    prepare, *args = LIGHTS[name]
    node = qnode(measured(prepare, qml.state))
    for size in SIZES:
        states = node(*taken(args, slice(size)))
        assert len(states) == size
        for k, state in enumerate(states):
            wanted = node(*taken(args, k))
            assert repr(state) == repr(wanted)
            assert_close(state.covariance(), wanted.covariance())
            assert_close(state.mean(), wanted.mean())


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_gradients_pass_through_the_states_of_a_batch(framework):
    node, args = qnode(measured(displaced, qml.state)), [each(3, second=0), R]

    def photons(a, r):
        states = node(a, r)
        if a.ndim == 1:
            return states.mean_photons
        return qml.math.stack([state.mean_photons for state in states])

    batch = evaluate(photons, args, np.arange(3), framework)
    assert_equals(batch, loop_of(photons, args, 3), args)


# Samplers and backends.


class Lab(Backend):
    """It notes how many states each request holds."""

    def __init__(self):
        self.requests = []

    def sample(self, state, shots, *, detector, seed):
        return Simulator().sample(state, shots, detector=detector, seed=seed)

    def sample_batch(self, states, shots, detector, seeds):
        self.requests.append(len(states))
        return super().sample_batch(states, shots, detector, seeds)


class ClickLab(Lab):
    detectors = ("threshold",)


def recorded(detector):
    state = gbs.GaussianState.from_matrix(GRAPH)
    return Recorded(Simulator().sample(state, SHOTS, detector=detector, seed=0), detector=detector)


def wide(r, transmission):
    gbs.Squeezing(r, 0, range(12))
    gbs.Mesh(np.full(33, 0.7), np.arange(33), range(12))
    gbs.Loss(transmission, range(12))


NO_TABLE = {"backend": partial(Simulator, max_table_modes=0), **CLICKS}
BRIGHT = (wide, Each(np.outer([1.3, 0.05, 1.4, 1.5, 1.3, 1.4], np.ones(12))), 0.3)
SAMPLERS = {
    "loop soup": (ON_GRAPH, {}),
    "loop soup, with clicks": (LIGHTS["a lossy graph"], CLICKS),
    "classical light": (LIGHTS["classical"], {}),
    "click table": (LIGHTS["weights of a complex matrix"], CLICKS),
    "chain rule": (LIGHTS["one undisplaced"], {}),
    "first arrivals": ((machine, Each(np.outer([4, 0.5, 3.5, 5, 4, 4], R)), THETA), NO_TABLE),
    "one for each member": (LIGHTS["graphs"], NO_TABLE),
    "threads": (LIGHTS["graphs"], {"backend": partial(Simulator, threads=2)}),
    "Approximate": (BRIGHT, {"backend": Approximate}),
    "reused": ((lossy_graph, WEIGHTS, each(3)), {"reuse_samples": True}),
    "reused clicks": (ON_GRAPH, {"reuse_samples": True, "backend": ClickLab, **CLICKS}),
    "reused, of other gates": (
        (lambda r, weights: filtered(r, 1, weights), each(3, trained=False), W),
        {"reuse_samples": True},
    ),
    "Recorded": (ON_GRAPH, {"backend": partial(recorded, "pnr")}),
    "Recorded clicks": (ON_GRAPH, {"backend": partial(recorded, "threshold"), **CLICKS}),
    "own Backend": (LIGHTS["one lossless"], {"backend": Lab}),
    "own Backend, with clicks": (LIGHTS["graphs"], {"backend": ClickLab, **CLICKS}),
    "dark counts": (LIGHTS["dark counts"], {}),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_gradient_of_each_sampler(name):
    (prepare, *args), setting = SAMPLERS[name]
    check(measured(prepare, gbs.means), args, (1, 3), shots=SHOTS, **setting)


@pytest.mark.parametrize("name", SAMPLERS)
def test_the_shots_of_each_sampler(name):
    """The second batch goes on where the first stopped."""
    (prepare, *args), setting = SAMPLERS[name]
    circuit = measured(prepare, lambda: (qml.sample(), qml.counts(wires=[2, 0])))
    batched, single = (qnode(circuit, SHOTS, **setting) for _ in range(2))
    for members in ([0, 1, 2], [3]):
        samples, counts = batched(*taken(args, members))
        wanted = [single(*taken(args, k)) for k in members]
        assert np.array_equal(samples, [member[0] for member in wanted])
        assert samples.dtype == wanted[0][0].dtype
        assert list(counts) == [member[1] for member in wanted]


@pytest.mark.parametrize("name", [x for x in SAMPLERS if not re.match("reused|Recorded", x)])
def test_equal_members_get_different_shots(name):
    (prepare, *args), setting = SAMPLERS[name]
    samples = qnode(measured(prepare, qml.sample), SHOTS, **setting)(*taken(args, [0, 0, 0]))
    assert len(np.unique(samples, axis=0)) == 3


@pytest.mark.parametrize("name", ["graphs", "dim and bright", "one lossless"])
def test_shots_of_only_some_wires(name):
    prepare, *args = LIGHTS[name]
    check(measured(prepare, lambda: gbs.covariances([2, 0])), args, [3], shots=SHOTS)


@pytest.mark.parametrize("shots", [1, 3, (3, 1)])
def test_as_many_shots_as_members(shots):
    circuit = measured(machine, lambda: (qml.sample(), qml.sample(gbs.Clicks(WIRES)), gbs.means()))
    batched, single = qnode(circuit, shots), qnode(circuit, shots)
    r = 2 * each(3).values[:3]
    wanted = zip(*(leaves(single(row, THETA)) for row in r), strict=True)
    for found, members in zip(leaves(batched(r, THETA)), wanted, strict=True):
        assert_close(found, np.stack(members))


def test_members_that_keep_different_numbers_of_shots_give_a_list():
    batched, single = (qnode(selected("herald", qml.sample), SHOTS) for _ in range(2))
    found = batched(*taken(SELECTED, slice(3)))
    assert len({len(table) for table in found}) > 1
    for k, table in enumerate(found):
        assert_close(table, single(*taken(SELECTED, k)))


@pytest.mark.parametrize("shots", [None, 1000])
def test_a_batch_of_large_states_takes_the_memory_of_one(shots):
    base = gbs.rescale(nx.cycle_graph(400), mean_photons=20)

    def circuit(weights):
        gbs.WAW(weights, base, range(400))
        return gbs.means()

    def peak(members):
        weights = np.random.default_rng(0).uniform(0.5, 1, (members, 400))
        tracemalloc.start()
        qnode(circuit, shots)(weights)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(1)  # loading compiled code takes memory too
    assert peak(12)[0] < 1.1 * peak(2)[0]


@SHOT_COUNTS
def test_a_batch_that_runs_in_parts(shots, monkeypatch):
    args = each(3), THETA
    whole = evaluate(qnode(measured(machine, gbs.means), shots), args, np.arange(MEMBERS))
    monkeypatch.setattr(batches.check_room, "__defaults__", (2000 if shots else 80,))
    parts = evaluate(qnode(measured(machine, gbs.means), shots), args, np.arange(MEMBERS))
    assert_close(parts[0], whole[0])
    assert_close(np.vstack(list(parts[1].values())), np.vstack(list(whole[1].values())))


def test_a_batch_draws_on_several_threads(monkeypatch):
    threads, draw = set(), schedule._draw  # noqa: SLF001
    monkeypatch.setattr(schedule, "_draw", lambda *x: threads.add(get_ident()) or draw(*x))
    circuit, r = measured(machine, qml.sample), np.tile(2 * R, (64, 1))
    alone = qnode(circuit, 500, backend=partial(Simulator, threads=1))(r, THETA)
    assert threads == {get_ident()}
    assert_close(qnode(circuit, 500, backend=partial(Simulator, threads=2))(r, THETA), alone)
    assert len(threads) > 1


def test_post_selected_counts():
    batched, single = (qnode(selected("herald", qml.counts), SHOTS) for _ in range(2))
    wanted = [single(*taken(SELECTED, k)) for k in range(3)]
    assert list(batched(*taken(SELECTED, slice(3)))) == wanted


@pytest.mark.parametrize("score", ["exact", "x-<x>", "max", "x-<n>"])
def test_click_scores(score):
    options = {"gradient_kwargs": {"click_score": score, "baseline": False}}
    check(measured(ON_GRAPH[0]), [WEIGHTS], [3], shots=SHOTS, options=options, **CLICKS)


def test_a_remote_machine():
    circuit, args = measured(lossy_graph), [WEIGHTS, each(3)]

    def run(function):
        with LocalCloud(seed=1) as cloud:
            backend = Remote("simulon_gaussian", cloud.connection)
            found = function(qnode(circuit, SHOTS, backend=lambda: backend))
            assert len(backend.job_ids) == 3
            return found

    batch = run(lambda node: evaluate(node, args, np.arange(3)))
    assert_equals(batch, run(lambda node: loop_of(node, args, 3)), args)


def test_a_backend_gets_all_members_at_once():
    node = qnode(measured(weighted), SHOTS, backend=Lab)
    evaluate(node, [WEIGHTS, GRAPH], np.arange(MEMBERS))
    assert node.device.backend.requests == [MEMBERS]


def test_a_backend_gets_all_members_of_a_vmap_at_once():
    node = qnode(measured(weighted), SHOTS, backend=Lab)
    jax.block_until_ready(jax.vmap(node, (0, None))(WEIGHTS.values, GRAPH))
    assert node.device.backend.requests == [MEMBERS]


# Frameworks.


def mixture(r, weights, matrix, h):
    gbs.WAW(weights, matrix, WIRES)
    gbs.Squeezing(r, 0.4, WIRES)
    gbs.Loss(0.8, WIRES)
    return qml.expval(gbs.Ising(h, J, WIRES)), gbs.covariances()


MIXTURE = [each(3, high=0.4, second=0), W, GRAPHS, H]


@SHOT_COUNTS
@pytest.mark.parametrize("framework", ["torch", "jax", "jit"])
def test_a_broadcast_in_each_framework(framework, shots):
    loop = loop_of(qnode(mixture, shots), MIXTURE)
    for size in SIZES if framework == "torch" else [3]:
        node = qnode(mixture, shots, jitted(framework))
        assert_equals(evaluate(node, MIXTURE, np.arange(size), framework), loop[:size], MIXTURE)


@pytest.mark.parametrize("framework", ["torch", "jit"])
def test_complex_arguments_and_results(framework):
    circuit = measured(weighted, MEASUREMENTS["density matrix"])
    args = LIGHTS["complex matrices, and a real one"][1:]
    batch = evaluate(qnode(circuit, options=jitted(framework)), args, np.arange(3), framework)
    assert_equals(batch, loop_of(qnode(circuit), args, 3), args)


def test_a_torch_layer_in_single_precision():
    def circuit(inputs, theta):
        machine(inputs, theta)
        return gbs.means()

    layer = qml.qnn.TorchLayer(qnode(circuit), {"theta": 3}, {"theta": torch.tensor(THETA).float()})
    args = [each(3, trained=False), THETA]
    results, gradients = evaluate(qnode(circuit), args, np.arange(MEMBERS))
    found = layer(torch.tensor(args[0].values, dtype=torch.float32))
    projection(found, np.arange(MEMBERS)).backward()
    assert found.dtype == torch.float32
    assert_close(found.detach(), results[0], 1e-5)
    assert_close(layer.theta.grad, gradients[1], 1e-5)


@SHOT_COUNTS
@pytest.mark.parametrize(("framework", "size"), [("jax", 3), ("jit", 1), ("jit", 6)])
def test_the_gradient_of_a_vmap(framework, size, shots):
    batch = evaluate(mapped(mixture, MIXTURE, shots), MIXTURE, np.arange(size), framework)
    assert_equals(batch, loop_of(qnode(mixture, shots), MIXTURE, size), MIXTURE)


@pytest.mark.parametrize(
    ("shots", "method"), [(None, "best"), (SHOTS, "best"), (SHOTS, "finite-diff")]
)
def test_the_vmap_of_a_gradient(shots, method):
    """Each member has its own gradient in a shared argument."""
    options, args = {"diff_method": method}, [each(3), THETA]
    node = qnode(measured(machine), shots, options | jitted("jit"))

    def total(r, theta, k):
        factors = (jax.numpy.cos(2.0 * k + place + np.arange(3 ** (place + 1))) for place in (0, 1))
        return sum(x.ravel() @ y for x, y in zip(node(r, theta), factors, strict=True))

    gradient = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (0, None, 0)))
    found = gradient(*taken(args, slice(3)), np.arange(3))
    loop = loop_of(qnode(measured(machine), shots, options), args, 3)
    for position in (0, 1):
        assert_close(found[position], [gradients[position] for _, gradients in loop])


def test_a_vmap_over_a_last_axis():
    node, args = qnode(mixture, options=jitted("jit")), MIXTURE

    def transposed(r, weights, matrix, h):
        return jax.vmap(node, (1, None, 2, None))(r.T, weights, matrix.transpose(1, 2, 0), h)

    batch = evaluate(transposed, args, np.arange(3), "jit")
    assert_equals(batch, loop_of(qnode(mixture), args, 3), args)


@pytest.mark.parametrize(
    ("prepare", "args"),
    [
        (lossy_base, [W, GRAPHS]),
        (machine, [each(), THETA]),
        (lambda r, phi: (machine(r, THETA), gbs.Mesh(THETA, phi, WIRES)), [R, each()]),
    ],
    ids=["a state", "one number for a layer", "one phase for a Mesh"],
)
def test_a_vmap_over_what_cannot_be_broadcast(prepare, args):
    batch = evaluate(mapped(measured(prepare), args), args, np.arange(3), "jit")
    assert_equals(batch, loop_of(qnode(measured(prepare)), args, 3), args)


@pytest.mark.parametrize("inner", ["broadcast", "vmap"])
@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
def test_two_batch_axes(shape, inner):
    """One argument varies along both axes, one along each, and one along neither."""
    rows, columns = np.unravel_index(range(MEMBERS), shape)
    args = [each(3, high=0.4), WEIGHTS.values[: shape[0]], GRAPHS.values[: shape[1]], H]
    node, single = qnode(mixture, options=jitted("jit")), qnode(mixture)
    along_row = node if inner == "broadcast" else jax.vmap(node, (0, None, 0, None))

    def grid(r, *others):
        results = jax.vmap(along_row, (0, 0, None, None))(r.reshape(*shape, 3), *others)
        assert [x.shape[:2] for x in results] == [shape] * 2
        return tuple(x.reshape(MEMBERS, *x.shape[2:]) for x in results)

    def member(k, r, weights, matrices, h):
        return single(r, weights[rows[k]], matrices[columns[k]], h)

    loop = [evaluate(partial(member, k), args, k) for k in range(MEMBERS)]
    assert_equals(evaluate(grid, args, np.arange(MEMBERS), "jit"), loop, args)


@pytest.mark.parametrize("inner", ["broadcast", "vmap"])
def test_two_batch_axes_with_shots(inner):
    """Each member lights other wires, and two that are equal still get other shots."""
    lit = np.array([[[1, 0, 0], [0, 1, 0], [1, 1, 0]], [[0, 0, 1], [1, 0, 0], [1, 1, 0]]])
    lasers = measured(lambda a: gbs.Displacement(a, 0, WIRES), qml.sample)
    node = qnode(lasers, 50, jitted("jit"))
    samples = np.asarray(jax.vmap(node if inner == "broadcast" else jax.vmap(node))(1.0 * lit))
    assert samples.shape == (2, 3, 50, 3) and np.array_equal(samples.any(axis=2), lit)
    assert len(np.unique(samples.reshape(MEMBERS, -1), axis=0)) == MEMBERS


@pytest.mark.parametrize("backend", [Simulator, Lab])
@pytest.mark.parametrize("kind", ["broadcast", "vmap"])
def test_each_call_under_jit_takes_the_next_shots(kind, backend):
    circuit = measured(ON_GRAPH[0], qml.sample)
    node, single = (qnode(circuit, 50, x, backend=backend) for x in (jitted("jit"), None))
    compiled = jax.jit(node if kind == "broadcast" else jax.vmap(node))
    for weights in WEIGHTS.values.reshape(2, 3, 3):
        assert np.array_equal(compiled(weights), [single(row) for row in weights])


@pytest.mark.parametrize(
    ("framework", "name", "shots"),
    [
        ("autograd", "Ising", None),
        ("autograd", "one wire", None),
        ("autograd", "Ising", SHOTS),
        ("torch", "Photons' variance", None),
        ("jit", "Ising", None),
        ("vmap", "Ising", None),
    ],
)
def test_second_derivatives(framework, name, shots):
    """The first number is shared, and each of the others belongs to one member."""

    def circuit(weights, r):
        gbs.WAW(weights, GRAPH, WIRES)
        gbs.Squeezing(r, 0.4, [0]) if shots is None else gbs.Loss(r, [0])
        return MEASUREMENTS[name]()

    def weights(x):
        return x[1:, None] * qml.math.convert_like(W, x)

    single = qnode(circuit, shots)
    node = qnode(circuit, shots, jitted("jit" if framework == "vmap" else framework))
    if framework == "vmap":
        node, framework = jax.vmap(node, (0, None)), "jit"

    def batch(x):
        return projection(node(weights(x), x[0]), np.arange(3))

    def loop(x):
        return sum(projection(single(weights(x)[k], x[0]), k) for k in range(3))

    point = np.array([0.4, 0.9, 0.6, 0.8])
    assert_close(derivative(framework, batch, point, 2), derivative("autograd", loop, point, 2))


# Shifted circuits.


def shifted(r, theta, factor):
    gbs.Squeezing(r, 0.3, [0, 1])
    gbs.Beamsplitter(theta, 0.2, [1, 2])
    gbs.Beamsplitter(theta, 0.5, [0, 1])
    return gbs.means(), qml.expval(qml.s_prod(factor, gbs.Photons(0) @ gbs.Photons([0, 2])))


@SHOT_COUNTS
@pytest.mark.parametrize("batched", [0, 1, 2])
@pytest.mark.parametrize("method", ["parameter-shift", "finite-diff", "spsa"])
def test_shifted_gradients(method, batched, shots):
    args = only(batched, [each(2, second=0), each(), each(high=2)])
    check(shifted, args, [3], tolerance=1e-8, shots=shots, options={"diff_method": method})


@SHOT_COUNTS
@pytest.mark.parametrize("method", ["parameter-shift", "finite-diff"])
def test_shifts_with_one_member_at_a_boundary(method, shots):
    def gates(transmission):
        machine(R, THETA)
        gbs.Loss(transmission, [1])

    setting = {"shots": shots, "options": {"diff_method": method}}
    check(measured(gates, gbs.means), [each(1, second=1)], (1, 3), "torch", 1e-8, **setting)


@pytest.mark.parametrize("backend", [Simulator, Lab])
def test_shifts_of_a_masked_matrix(backend):
    circuit = measured(LIGHTS["a mask"][0], gbs.means)
    options = {"diff_method": "spsa", "gradient_kwargs": {"num_directions": 2}}
    check(circuit, [W, GRAPHS], [3], shots=SHOTS, options=options, backend=backend)


# Errors.


def heralded(r):
    gbs.TwoModeSqueezing(r, 0, [0, 1])
    gbs.Postselect([1], [0])


def transferred(matrix):
    machine(R, THETA)
    gbs.Interferometer(matrix, WIRES)


# Each has a circuit, a value that is valid, and one that is not.
FAULTS = {
    "negative weight": (ON_GRAPH[0], W, W * [1, -1, 1]),
    "unphysical weights": (ON_GRAPH[0], W, 5 * W),
    "NaN in a weight": (ON_GRAPH[0], W, W * [1, 1, np.nan]),
    "NaN in a gate": (lambda r: machine(r, THETA), R, R * [np.nan, 1, 1]),
    "transmission above 1": (partial(lossy_machine, R), R, R + [0, 1, 0]),
    "asymmetric matrix": (partial(weighted, W), GRAPH, np.triu(GRAPH)),
    "amplifying matrix": (transferred, unitary(0), 1.2 * unitary(0)),
    "impossible post-selection": (heralded, 0.8, 0.0),
}


@SHOT_COUNTS
@pytest.mark.parametrize("name", FAULTS)
def test_an_error_names_its_member(name, shots):
    prepare, valid, faulty = FAULTS[name]
    node = qnode(measured(prepare), shots)
    with pytest.raises(ValueError) as alone:
        node(faulty)
    assert "member" not in str(alone.value)
    for size, member in ((3, 0), (6, 4)):
        with pytest.raises(ValueError) as error:
            node(np.array([faulty if k == member else valid for k in range(size)]))
        assert error.type is alone.type and str(alone.value) in str(error.value)
        assert re.findall(r"member (\d+)", str(error.value)) == [str(member)]


@pytest.mark.parametrize("name", [name for name in FAULTS if "post-selection" not in name])
def test_a_backend_gets_nothing_if_one_member_is_invalid(name):
    prepare, valid, faulty = FAULTS[name]
    node = qnode(measured(prepare), SHOTS, backend=Lab)
    with pytest.raises(ValueError):
        node(np.array([valid, valid, faulty]))
    assert node.device.backend.requests == []


def test_a_batch_that_fails_uses_up_no_seeds():
    failed, fresh = (qnode(measured(ON_GRAPH[0], qml.sample), SHOTS) for _ in range(2))
    with pytest.raises(ValueError):
        failed(np.array([W, W, -W]))
    assert np.array_equal(failed(WEIGHTS.values), fresh(WEIGHTS.values))


def test_an_empty_vmap_is_a_clear_error():
    with pytest.raises(ValueError, match="at least one member"):
        jax.vmap(qnode(measured(machine, gbs.means)), (0, None))(np.ones((0, 3)), THETA)


def test_batch_sizes_must_agree():
    for size in (1, 2):
        with pytest.raises(ValueError, match="batch size"):
            qnode(measured(machine))(np.ones((3, 3)), np.ones((size, 3)))
