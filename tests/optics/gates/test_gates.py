"""What gates do to the state, and how they behave as PennyLane operators."""

import copy

import networkx as nx
import numpy as np
import optics
import pennylane as qml
import pytest
import scipy.sparse
import systems
import torch
from hypothesis import given
from hypothesis import strategies as st
from optics import POINT, everything, qnode, state_of
from pennylane.exceptions import DeviceError
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import pennylane_gbs as gbs

UNITARY = ["Squeezing", "Displacement", "Rotation", "Beamsplitter", "TwoModeSqueezing", "Mesh"]
UNITARY += ["Interferometer", "GaussianTransform"]
EDGE = np.array([[0, 0.5], [0.5, 0]])


def random_gate(name, modes, rng, lossy=False):
    size = 2 if name in ("Beamsplitter", "TwoModeSqueezing") else rng.integers(1, modes + 1)
    wires = rng.permutation(modes)[: max(size, 2 * (name in ("Mesh", "Interferometer")))].tolist()
    size = len(wires)
    shape = [(), (size,)][rng.integers(2)] if name not in UNITARY[3:] else ()
    small, angle, share = (
        rng.uniform(-0.4, 0.4, shape),
        rng.uniform(-4, 4, shape),
        rng.random(shape),
    )
    if name == "Mesh":
        count = sum((size - layer % 2) // 2 for layer in range(rng.integers(1, 5)))
        args = tuple(rng.uniform(-4, 4, (2, count)))
    elif name == "Interferometer":
        matrix = unitary_group.rvs(size, random_state=rng)
        args = ((matrix * rng.random(size))[:, : rng.integers(1, size + 1)] if lossy else matrix,)
    elif name == "GaussianTransform":
        args = (optics.random_symplectic(size, rng, 0.05),)
    else:
        args = {
            "Rotation": (angle,),
            "Beamsplitter": (10 * small, angle),
            "Loss": (share,),
            "ThermalLoss": (share, abs(small)),
            "WAW": (rng.random(size),),
        }.get(name, (small, angle))
    return name, args, wires


def assert_moments(state, cov, mean):
    assert np.allclose(state.covariance(), cov, atol=1e-10, rtol=0)
    assert np.allclose(state.mean(), mean, atol=1e-10, rtol=0)


@given(
    st.integers(0, 10**6),
    st.sampled_from([2, 3, 9]),
    st.lists(st.sampled_from([*UNITARY, "Loss", "ThermalLoss", "WAW"]), min_size=1, max_size=14),
)
@pytest.mark.filterwarnings("ignore:No light can reach")
def test_any_circuit_against_the_walrus(seed, modes, names):
    rng = np.random.default_rng(seed)
    gates = [random_gate(name, modes, rng, lossy=rng.random() < 0.5) for name in names]
    cov, mean = optics.moments(gates, modes)
    assert_moments(state_of(gates, modes), cov, mean)
    clicks, photons = qnode(
        lambda: gates, lambda: (qml.probs([1, 0]), qml.expval(gbs.Photons(1))), cutoff=2
    )()
    assert clicks[0] == pytest.approx(optics.dark(cov, mean, [0, 1]))
    assert photons == pytest.approx(optics.photons(cov, mean)[1], abs=1e-12)


@given(st.integers(0, 10**6), st.lists(st.sampled_from(UNITARY), min_size=1, max_size=8))
def test_the_adjoint_undoes_any_unitary_circuit(seed, names):
    rng = np.random.default_rng(seed)
    start, gates = everything(POINT), [random_gate(name, 9, rng) for name in names]

    @qml.qnode(qml.device("gbs.waw", wires=9))
    def there_and_back():
        optics.apply(start + gates)
        qml.adjoint(optics.apply, lazy=bool(seed % 2))(gates)
        return qml.state()

    assert_moments(there_and_back(), *optics.moments(start, 9))


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_samples_of_every_gate(detector):
    table = optics.counts(*optics.moments(everything(POINT), 3), 9)
    samples = qnode(everything, qml.sample, 100_000, detector=detector)(POINT)
    expected = table if detector == "pnr" else systems.clicks(table)
    assert systems.fit_p_value(samples, expected) > 1e-3


def test_several_bases_among_gates():
    warm = gbs.GaussianState.from_covariance(3 * np.eye(2), [1, 0]).lossy(0.5)

    @qml.qnode(qml.device("gbs.waw", wires=5))
    def circuit():
        gbs.Squeezing(0.3, 0, wires=0)
        gbs.WAW([0.25, 0.25], 4 * EDGE, wires=[3, 1])  # only the weighted state is physical
        gbs.Beamsplitter(0.4, 0.1, wires=[0, 1])
        gbs.WAW([0.8], warm, wires=2)
        return qml.state()

    same = [
        ("Squeezing", (0.3, 0), [0]),
        ("TwoModeSqueezing", (np.arctanh(0.5), 0), [3, 1]),
        ("Beamsplitter", (0.4, 0.1), [0, 1]),
        ("ThermalLoss", (0, 0.5), [2]),
        ("Displacement", (0.5**1.5, 0), [2]),
        ("WAW", ([0.8],), [2]),
    ]
    assert_moments(circuit(), *optics.moments(same, 5))


def test_a_graph_stays_a_graph_behind_loss_weights_and_phases():
    graph = gbs.rescale(nx.gnp_random_graph(100, 0.3, seed=1), mean_photons=30)

    def gates(x):
        return [
            ("WAW", (x[0], graph), range(100)),
            ("Loss", (0.8,), range(100)),
            ("Rotation", (x[1],), range(100)),
            ("WAW", (x[2],), range(100)),
        ]

    point = systems.trainable(np.full((3, 100), 0.999))
    exact, sampled = (
        qml.grad(qnode(gates, lambda: qml.expval(gbs.Clicks(range(100))), shots))(point).sum(axis=1)
        for shots in (None, 40_000)
    )
    assert sampled == pytest.approx(exact, rel=0.05) and sampled[1] == 0


def test_the_state_is_pure_if_the_gates_are_and_can_be_a_base():
    unitary, r = unitary_group.rvs(3, random_state=1), np.array([0.2, 0.5, 0.0])
    state = state_of([("Squeezing", (r, 0), range(3)), ("Interferometer", (unitary,), range(3))], 3)
    assert state.matrix == pytest.approx(-unitary @ np.diag(np.tanh(r)) @ unitary.T)
    assert "pure" in repr(state) and systems.draw(state, 5).shape == (5, 3)
    assert_moments(gbs.GaussianState.from_program(state.to_program()), state.covariance(), 0)


def test_the_state_shares_no_memory_with_the_arguments():
    matrix = EDGE.copy()
    state = state_of([("WAW", (np.ones(2), matrix), [0, 1])], None)
    matrix[:] = 0
    assert state.mean_photons == pytest.approx([1 / 3, 1 / 3])


@pytest.mark.parametrize(
    ("device", "wires", "expected"),
    [
        (None, [2, 0, 1], [2, 3, 1]),
        (None, ["b", "a", "c"], [1, 2, 3]),
        (["c", "idle", "b", "a"], ["a", "b", "c"], [3, 0, 2, 1]),
    ],
)
def test_the_order_of_modes(device, wires, expected):
    gates = [("Displacement", (np.sqrt(k + 1), 0), [wire]) for k, wire in enumerate(wires)]
    assert state_of(gates, device).mean_photons == pytest.approx(expected)
    samples = qnode(lambda: gates, qml.sample, 4000, wires=device)()
    assert samples.mean(axis=0) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    "wires", [qml.numpy.arange(2, requires_grad=False), torch.arange(2), np.arange(2)], ids=range(3)
)
def test_tensors_as_wire_labels(wires):
    def measure():
        return qml.expval(gbs.Photons(0)), qml.expval(gbs.Photons(wires[1])), qml.expval(qml.Z(0))

    for device in (None, wires):
        found = qnode(lambda: [("WAW", (np.ones(2), EDGE), wires)], measure, wires=device)()
        assert found == pytest.approx([1 / 3, 1 / 3, 0.5])
    labels = qml.numpy.arange(2, requires_grad=False)
    edge = systems.node(EDGE, lambda: (qml.probs(labels), qml.expval(qml.Z(labels[0]))), cutoff=1)
    assert edge(np.ones(2)) == (pytest.approx([0.75]), pytest.approx(0.5))


@pytest.mark.parametrize("shots", [None, 20_000])
def test_broadcasting(shots):
    def gates(r, per_wire, theta, angles, matrix):
        return [
            ("Squeezing", (r, 0.1), [0]),
            ("Displacement", (per_wire, 0.2), [0, 1, 2]),
            ("Beamsplitter", (theta, 0.3), [0, 1]),
            ("Mesh", (angles, 0.4), range(3)),
            ("Interferometer", (matrix,), [1, 2]),
        ]

    rng = np.random.default_rng(0)
    batch = [rng.random(2), rng.random((2, 3)), rng.random(2), rng.random((2, 3))]
    batch.append(unitary_group.rvs(2, size=2, random_state=0))
    expected = [optics.photons(*optics.moments(gates(*row), 3)) for row in zip(*batch, strict=True)]
    found = qnode(gates, lambda: qml.expval(gbs.Photons(1)), shots)(*batch)
    assert found == pytest.approx(np.array(expected)[:, 1], abs=0.03 if shots else 1e-12)
    states = qnode(gates, qml.state)(*batch)
    assert np.allclose([state.mean_photons for state in states], expected)


def test_draw_specs_copies_and_hashes():
    circuit = qnode(everything, lambda: qml.expval(gbs.Photons(0)))
    names = [name for name, *_ in everything(POINT)]
    assert all(name in qml.draw(circuit)(POINT) for name in names)
    assert systems.gate_counts(circuit, POINT) == {name: names.count(name) for name in names}
    for name, args, wires in everything(POINT):
        op = getattr(gbs, name)(*args, wires=wires)
        other = getattr(gbs, name)(args[0] * 0.999, *args[1:], wires=wires)
        rebuilt = qml.pytrees.unflatten(*qml.pytrees.flatten(op))
        assert op == copy.deepcopy(op) == rebuilt and hash(op) == hash(rebuilt) != hash(other)


@pytest.mark.skipif(not hasattr(qml, "Squeezing"), reason="this PennyLane has no such gates")
@pytest.mark.parametrize("mesh", ["rectangular", "triangular"])
@pytest.mark.parametrize("beamsplitter", ["pennylane", "clements"])
def test_pennylanes_own_gates_agree_with_its_own_device(mesh, beamsplitter):
    def circuit(x, measure):
        qml.CoherentState(x[0], x[1], wires=0)
        qml.DisplacedSqueezedState(x[2], x[3], x[4], x[5], wires=1)
        qml.SqueezedState(x[6], x[7], wires=2)
        qml.ThermalState(x[8], wires=3)
        qml.SqueezingEmbedding(x[:4] / 3, wires=range(4))
        qml.DisplacementEmbedding(x[4:8], wires=range(4), method="phase")
        qml.Squeezing(x[9], x[10], wires=0)
        qml.Displacement(x[11], x[12], wires=1)
        qml.Rotation(x[13], wires=2)
        qml.Beamsplitter(x[14], x[15], wires=[0, 2])
        qml.TwoModeSqueezing(x[16], x[17], wires=[3, 1])
        qml.QuadraticPhase(x[18], wires=0)
        qml.ControlledAddition(x[19], wires=[1, 0])
        qml.ControlledPhase(x[20], wires=[2, 3])
        qml.Interferometer(x[:6], x[6:12], x[12:16], range(4), mesh, beamsplitter)
        return measure()

    theirs, ours = (
        qml.QNode(circuit, qml.device(n, wires=4)) for n in ("default.gaussian", "gbs.waw")
    )
    for k in range(4):
        measure = lambda k=k: qml.expval(qml.NumberOperator(k))  # noqa: E731
        assert ours(POINT, measure) == pytest.approx(theirs(POINT, measure))
    gradient = qml.grad(lambda x: ours(x, measure))(systems.trainable(POINT))
    assert gradient == pytest.approx(
        systems.differences(lambda x: ours(x, measure), POINT), abs=1e-6
    )


@pytest.mark.skipif(not hasattr(qml, "Squeezing"), reason="this PennyLane has no such gates")
def test_pennylanes_gaussian_state_and_products_of_photon_numbers():
    light = systems.system("mixed")

    @qml.qnode(qml.device("gbs.waw"))
    def circuit():
        qml.GaussianState(light.cov, light.mean, wires=range(3))
        return qml.state(), qml.expval(qml.TensorN(wires=[0, 2]))

    state, product = circuit()
    assert_moments(state, light.cov, light.mean)
    truth = systems.expectation(light.counts(np.ones(3)), lambda n: n[:, 0] * n[:, 2])
    assert product == pytest.approx(truth)


@pytest.mark.skipif(not hasattr(qml, "Squeezing"), reason="this PennyLane has no such gates")
def test_pennylanes_unitary_has_its_documented_meaning():
    """`default.gaussian` mixes up the quadratures of this one gate, so it is no reference."""
    unitary = unitary_group.rvs(3, random_state=0)

    @qml.qnode(qml.device("gbs.waw"))
    def circuit():
        qml.Displacement(1, 0, wires=0)
        qml.InterferometerUnitary(unitary, wires=range(3))
        return qml.state()

    assert [0.5, 0.5j] @ circuit().mean().reshape(2, 3) == pytest.approx(unitary[:, 0])


def test_squeezing_that_is_undone_at_the_cost_of_all_digits():
    assert state_of([("Squeezing", (9, 0.3), [0])], 1).mean_photons == pytest.approx(
        np.sinh(9) ** 2
    )
    with pytest.raises(gbs.LimitError, match="rounding would spoil"):
        state_of([("Squeezing", (9, 0.3), [0]), ("Squeezing", (-9, 0.3), [0])], 1)


def test_rounded_matrices_are_accepted():
    unitary, matrix = unitary_group.rvs(5, random_state=1), optics.random_symplectic(5, 1)
    single = unitary.astype(np.complex64), matrix.astype(np.float32)
    for rounded in (single, (unitary.round(9), matrix.round(9))):
        gates = [
            ("GaussianTransform", rounded[1:], range(5)),
            ("Interferometer", rounded[:1], range(5)),
        ]
        state = state_of(gates, 5)
        assert "pure" in repr(state)
        assert np.allclose(state.covariance(), optics.moments(gates, 5)[0], atol=1e-4)


@pytest.mark.parametrize("shots", [None, 10])
@pytest.mark.parametrize(
    ("gate", "words"),
    [
        (lambda: gbs.Interferometer(1.001 * np.eye(2), [0, 1]), "Interferometer.*amplifies.*1.001"),
        (lambda: gbs.Interferometer(np.ones((2, 3)), [0, 1]), "Interferometer.*transposed"),
        (lambda: gbs.Interferometer([[np.nan]], 0), "Interferometer: matrix must be finite"),
        (lambda: gbs.GaussianTransform(2 * np.eye(2), 0), "GaussianTransform.*not symplectic"),
        (lambda: gbs.GaussianTransform(np.diag([1e5, 2e-5]), 0), "not symplectic"),
        (lambda: gbs.GaussianTransform(np.eye(2), [0, 1]), r"GaussianTransform.*\(4, 4\)"),
        (lambda: gbs.Mesh(np.ones(4), np.ones(4), range(4)), "Mesh.*whole number.*Give 3 or 5"),
        (lambda: gbs.Mesh(np.ones(3), np.ones(2), range(4)), "Mesh.*one length"),
        (lambda: gbs.Mesh(0.1, 0.2, range(2)), "Mesh.*vectors"),
        (lambda: gbs.Mesh([1], [1], 0), "Mesh.*Give 0"),
        (lambda: gbs.Mesh([1], [np.inf], range(2)), "Mesh: phi must be finite"),
        (lambda: gbs.Squeezing(np.nan, 0, 0), "Squeezing: r must be finite"),
        (lambda: gbs.Squeezing(1j, 0, 0), "Squeezing: r must be real"),
        (lambda: gbs.Squeezing(None, 0, 0), "Squeezing: r is None"),
        (lambda: gbs.Squeezing([1, 2, 3], 0, [0, 1]), "Squeezing: r must be one number or"),
        (lambda: gbs.Squeezing(30, 0, 0), "photon limit"),
        (lambda: gbs.Squeezing(1000, 0, 0), "photon limit"),
        (lambda: gbs.Rotation(np.nan, 0), "Rotation: phi must be finite"),
        (lambda: gbs.Displacement(1, 0, [0, 0]), "Displacement: wires repeats 0"),
        (lambda: gbs.Beamsplitter(1, 0, [0, qml.numpy.array(0)]), "Beamsplitter: wires repeats"),
        (lambda: gbs.Beamsplitter(1, 0, range(3)), "Beamsplitter acts on 2 wires"),
        (lambda: gbs.TwoModeSqueezing(np.eye(2), 0, [0, 1]), "TwoModeSqueezing: r must be one"),
        (lambda: gbs.ThermalLoss(1.5, 0, 0), "ThermalLoss: transmission must lie"),
        (lambda: gbs.ThermalLoss(0.5, -1, 0), "ThermalLoss: mean_photons must be non-negative"),
        (lambda: gbs.Loss(np.nan, 0), "Loss: transmission must be finite"),
        (lambda: gbs.WAW([1, 1], range(2)), "WAW needs wires"),
        (lambda: gbs.WAW([50], wires=0), "not physical"),
        (lambda: gbs.WAW([1], [[0.5]], wires=0), "already holds light"),
        (lambda: qml.adjoint(gbs.Loss(0.5, 0)), "Loss.*no adjoint"),
        (lambda: qml.adjoint(gbs.WAW([0.5], wires=0)), "WAW.*no adjoint"),
        (lambda: qml.adjoint(gbs.ThermalLoss(0.5, 1, 0)), "ThermalLoss.*no adjoint"),
        (lambda: qml.adjoint(gbs.Interferometer([[0.5]], 0)), "Interferometer.*no adjoint"),
    ],
)
def test_bad_gates(gate, words, shots):
    @qml.qnode(qml.device("gbs.waw"), shots=shots)
    def circuit():
        gbs.Squeezing(0.5, 0, wires=0)
        gate()
        return qml.expval(gbs.Photons(0))

    with pytest.raises((ValueError, DeviceError), match=words):
        circuit()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gbs.rescale(scipy.sparse.eye_array(200_000), mean_photons=1), "max_modes"),
        (lambda: gbs.WAW([1], scipy.sparse.eye_array(200_000), [0]), "max_modes"),
        (lambda: gbs.find_clique(nx.empty_graph(60_000)), "max_modes"),
        (lambda: gbs.GaussianState.from_matrix(nx.empty_graph(60_000)), "max_modes"),
        (lambda: gbs.Squeezing(0.1, 0, range(10**9)), "max_modes"),
        (lambda: qml.device("gbs.waw", wires=10**9), "max_modes"),
        (lambda: systems.draw(EDGE, 10**11), "max_sample_entries"),
        (
            lambda: gbs.backends.Simulator().sample(state_of(everything(POINT), 3), 10**11),
            "entries",
        ),
    ],
)
def test_what_cannot_be_held_is_refused(call, words):
    with pytest.raises(gbs.LimitError, match=words):
        call()


def test_the_size_limits_can_be_moved(monkeypatch):
    monkeypatch.setattr(gbs.limits, "max_modes", 3)
    with pytest.raises(gbs.LimitError, match="4 modes"):
        systems.draw(block_diag(EDGE, EDGE), 1)
    monkeypatch.setattr(gbs.limits, "max_modes", 4)
    assert systems.draw(block_diag(EDGE, EDGE), 1).shape == (1, 4)
