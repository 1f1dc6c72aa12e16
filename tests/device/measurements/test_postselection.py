"""Post-selection and density matrices, beside a simulation in Fock space."""

from functools import cache, reduce

import jax
import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
import systems
from optics import qnode
from scipy.sparse.linalg import expm_multiply
from scipy.special import comb, factorial
from scipy.stats import poisson

import pennylane_gbs as gbs

LEVELS, CUTOFF, LOSS, DARK = 22, 5, 0.8, 0.05


def optics(x=(0.35, 0.7), lossy=False):
    gates = [
        ("Squeezing", (x[0], 0.4), 0),
        ("Squeezing", (-0.3, 0), 1),
        ("Displacement", (0.4, 1.0), 2),
        ("Beamsplitter", (x[1], 0.3), [0, 1]),
        ("Beamsplitter", (0.9, -0.5), [1, 2]),
        ("Rotation", (0.6,), 2),
    ]
    return gates + [("Loss", (LOSS,), range(3)), ("DarkCounts", (DARK,), [0, 1])] * lossy


@cache
def ket():
    single, eye = scipy.sparse.diags(np.sqrt(np.arange(1, LEVELS)), 1), scipy.sparse.eye(LEVELS)
    a, b, c = (
        reduce(scipy.sparse.kron, [single if j == k else eye for j in range(3)]) for k in range(3)
    )
    halves = [
        0.35 * np.exp(-0.4j) * a @ a / 2,
        -0.3 * b @ b / 2,
        0.4 * np.exp(1j) * c.T,
        0.7 * np.exp(0.3j) * a @ b.T,
        0.9 * np.exp(-0.5j) * b @ c.T,
        0.3j * c.T @ c,
    ]
    vector = np.eye(1, LEVELS**3)[0] + 0j
    for half in halves:
        vector = expm_multiply((half - half.conj().T).tocsc(), vector)
    return vector.reshape((LEVELS,) * 3)


def response(detector, lossy, dark=True):
    """P(report | photons)"""
    n = np.arange(LEVELS)
    table = np.eye(LEVELS)
    if lossy:
        table = comb(n, n[:, None]) * LOSS ** n[:, None] * (1 - LOSS) ** (n - n[:, None])
        table = poisson.pmf(n[:, None] - n, DARK * dark) @ table
    return table if detector == "pnr" else np.array([table[0], 1 - table[0]])


def select(kind, detector):
    first = 2 if detector == "pnr" else 1
    if kind == "outcome":
        return [gbs.Postselect, [first, 1], [0, 1]], lambda a, b, c: (a == first) & (b == 1)
    if kind == "one wire":
        return [gbs.Postselect, [1], [1]], lambda a, b, c: b == 1
    wires = [0, 1] if kind == "total" else [0, 1, 2]
    return [
        lambda: gbs.Postselect(total=first, wires=wires)
    ], lambda a, b, c: a + b + c * len(wires[2:]) == first


def circuit(kind, detector, lossy, measure, shots=None, options=None, **device):
    (function, *args), _ = select(kind, detector)

    def measured():
        function(*args)
        return measure()

    gates = lambda x=(0.35, 0.7): optics(x, lossy)  # noqa: E731
    return qnode(gates, measured, shots, options, detector=detector, cutoff=CUTOFF, **device)


every_setting = pytest.mark.parametrize(
    ("detector", "lossy"),
    [("pnr", False), ("pnr", True), ("threshold", False), ("threshold", True)],
)


@every_setting
@pytest.mark.parametrize("kind", ["outcome", "one wire", "total", "total of all"])
def test_exact_statistics(kind, detector, lossy):
    responses = [response(detector, lossy, dark=k < 2) for k in range(3)]
    table = np.einsum("ai,bj,ck,ijk->abc", *responses, np.abs(ket()) ** 2, optimize=True)
    rows = np.indices(table.shape).reshape(3, -1)
    table = table * select(kind, detector)[1](*rows).reshape(table.shape)
    success, table = table.sum(), table / table.sum()
    chances, report = table.ravel(), gbs.Photons if detector == "pnr" else gbs.Clicks

    def measure():
        return (
            gbs.success_probability(),
            qml.probs([2, 0]),
            gbs.means(),
            gbs.covariances(),
            qml.expval(report(2) @ report(0) @ gbs.Clicks(1)),
            qml.expval(gbs.Cost(lambda n: np.sqrt(n.sum(axis=-1)), [1, 2])),
            qml.probs(op=gbs.Clicks([0, 2])),
            qml.probs(op=report([1, 2])),
        )

    expected = (
        success,
        table.sum(axis=1).T[:CUTOFF, :CUTOFF].ravel(),
        rows @ chances,
        np.cov(rows, aweights=chances, ddof=0),
        rows[2] * rows[0] * (rows[1] > 0) @ chances,
        np.sqrt(rows[1] + rows[2]) @ chances,
        np.bincount((rows[[0, 2]] > 0).sum(axis=0), chances),
        np.bincount(rows[1] + rows[2], chances)[:CUTOFF],
    )
    for found, value in zip(circuit(kind, detector, lossy, measure)(), expected, strict=True):
        assert found == pytest.approx(value, abs=2e-6)


@every_setting
@pytest.mark.parametrize("kind", ["outcome", "one wire", "total"])
def test_heralded_density_matrices(kind, detector, lossy):
    reports = response(detector, lossy)
    kept = select(kind, detector)[1](*np.indices((len(reports),) * 2), 0)
    rho = np.einsum("ij,ijk,ijl->kl", reports.T @ kept @ reports, ket(), ket().conj())
    if lossy:
        roots = np.sqrt(response("pnr", True, dark=False))
        kraus = [np.diag(roots.diagonal(k), k) for k in range(LEVELS)]
        rho = sum(x @ rho @ x.T for x in kraus)
    found = circuit(kind, detector, lossy, lambda: qml.density_matrix([2]))()
    assert found == pytest.approx(rho[:CUTOFF, :CUTOFF] / rho.trace(), abs=2e-6)


@pytest.mark.parametrize("wires", [[2, 0], [1, 2, 0]])
def test_density_matrices_without_a_herald(wires):
    order = [*wires, *({0, 1, 2} - set(wires))]
    vectors = (
        ket().transpose(order)[(slice(CUTOFF),) * len(wires)].reshape(CUTOFF ** len(wires), -1)
    )
    found = qnode(optics, lambda: qml.density_matrix(wires), cutoff=CUTOFF)()
    assert found == pytest.approx(vectors @ vectors.conj().T, abs=1e-6)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("pairs", [1, 2])
def test_a_rare_herald_keeps_its_digits(detector, pairs):
    """Each weak pair heralds one photon, which is then squeezed."""
    r = 10 ** (-6 / pairs)

    @qml.qnode(qml.device("gbs.waw", detector=detector, cutoff=12))
    def heralded():
        for k in range(pairs):
            gbs.TwoModeSqueezing(r, 0, [2 * k, 2 * k + 1])
            qml.measure(2 * k + 1, postselect=1)
        gbs.Squeezing(0.3, 0, 0)
        return qml.density_matrix([0]), gbs.success_probability()

    n, vector = np.arange(6), np.zeros(12)
    vector[1::2] = (-np.tanh(0.3) / 2) ** n * factorial(2 * n + 1) ** 0.5 / factorial(n)
    rho, success = heralded()
    assert success == pytest.approx(1e-12, rel=1e-5, abs=0)
    assert rho == pytest.approx(np.outer(vector, vector) / np.cosh(0.3) ** 3, abs=2e-6)


def test_high_fock_entries_stay_accurate():
    gates = [("Squeezing", (0.5, 1), 0), ("Displacement", (6, 0.3), 0), ("Loss", (0.9,), 0)]
    rho, totals = qnode(
        lambda: gates, lambda: (qml.density_matrix([0]), qml.probs(op=gbs.Photons(0))), cutoff=120
    )()
    assert rho.diagonal() == pytest.approx(totals, abs=1e-10)
    assert np.linalg.eigvalsh(rho)[0] > -1e-10


@every_setting
@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_exact_gradients(detector, lossy, framework):
    node = circuit(
        "one wire",
        detector,
        lossy,
        lambda: (qml.density_matrix([2]), gbs.covariances([0, 2]), gbs.success_probability()),
    )

    def cost(x):
        rho, pairs, success = node(x)
        return qml.math.imag(rho[0, 1]) + qml.math.real(rho[1, 3]) + pairs[0, 1] + success

    point = np.array([0.35, 0.7])
    assert systems.derivative(framework, cost, point) == pytest.approx(
        systems.differences(cost, point), abs=1e-6
    )


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("baseline", [True, False])
def test_sampled_values_and_gradients_are_unbiased(detector, baseline):
    def jacobian(shots, seed=0):
        measure = lambda: (gbs.means([2]), gbs.success_probability())  # noqa: E731
        node = circuit(
            "one wire",
            detector,
            True,
            measure,
            shots,
            {"gradient_kwargs": {"baseline": baseline}},
            seed=seed,
        )
        stacked = lambda x: qml.math.hstack(node(x))  # noqa: E731
        x = systems.trainable([0.35, 0.7])
        return np.column_stack([stacked(x), qml.jacobian(stacked)(x)])

    systems.assert_unbiased([jacobian(20_000, seed) for seed in range(16)], jacobian(None))


def fixed_total(weights, total=4, modes=17, shots=None, **device):
    base = systems.random_matrix(modes, "complex", 0.6)

    @qml.qnode(qml.device("gbs.waw", seed=0, **device), shots=shots)
    def node(weights):
        gbs.WAW(weights, base, range(modes))
        gbs.Postselect(total=total, wires=range(modes))
        return qml.expval(gbs.Cost(lambda n: n.max(axis=-1) + n[..., 0], range(modes)))

    return node(weights), qml.grad(node)(systems.trainable(weights))


@pytest.mark.parametrize("device", [{}, {"reuse_samples": True}, {"detector": "threshold"}])
def test_a_cost_at_a_fixed_total_needs_no_tail(device):
    weights = np.linspace(1, 0.8, 17)
    value, gradient = fixed_total(weights, detector=device.get("detector", "pnr"))
    found, estimate = fixed_total(weights, shots=60_000, **device)
    assert found == pytest.approx(value, abs=0.03) and estimate == pytest.approx(gradient, abs=0.02)


def test_means_at_a_large_total():
    @qml.qnode(qml.device("gbs.waw"))
    def node():
        gbs.Displacement(np.sqrt(np.arange(1, 31) / 10), 0, range(30))
        gbs.Postselect(total=50, wires=range(30))
        return gbs.means()

    assert node() == pytest.approx(50 * np.arange(1, 31) / 465)


def test_listed_and_recorded_shots():
    shots = [[1, 1], [0, 0], [1, 2], [2, 1]] * 10

    @qml.qnode(qml.device("gbs.waw", backend=gbs.backends.Recorded(shots)), shots=40)
    def node():
        gbs.WAW([1, 1], [[0.1, 0.5], [0.5, 0]], [0, 1])
        gbs.Postselect([1], [0])
        gbs.Postselect(total=3, wires=[0, 1])
        return qml.sample(), qml.counts(), gbs.success_probability()

    rows, counts, success = node()
    assert (
        rows.tolist() == [[1, 2]] * 10 and counts == {(1, 2): 10} and success == pytest.approx(0.25)
    )


def test_under_jit():
    exact = circuit("one wire", "pnr", True, lambda: gbs.means([2]))
    sampled = circuit("one wire", "pnr", True, lambda: gbs.means([2]), 50_000)
    x = jax.numpy.array([0.35, 0.7])
    assert jax.jit(sampled)(x) == pytest.approx(np.array(jax.jit(exact)(x)), abs=0.03)
    with pytest.raises(qml.exceptions.DeviceError, match="random"):
        jax.jit(circuit("one wire", "pnr", True, qml.sample, 100))(x)


def test_a_programs_select():
    def photons(measurement, **device):
        template = gbs.from_sf(f"S2gate(0.5) | [0, 1]; {measurement} | [0];")
        return qml.QNode(lambda: template() and gbs.means([1]), qml.device("gbs.waw", **device))()

    assert photons("MeasureFock(select: 3)") == pytest.approx([3])
    assert photons("MeasureThreshold(select: [1])", detector="threshold") == pytest.approx([1])
    with pytest.raises(qml.exceptions.DeviceError, match="detector='threshold'"):
        photons("MeasureThreshold(select: 1)")


def after(*more, shots=None, measure=gbs.means, **device):
    gates = [("Squeezing", (0.1, 0), [0, 1]), ("Rotation", (0.3,), 0), *more]
    return qnode(lambda: gates, measure, shots, **device)()


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ([("Postselect", ([1],), [0])], {}, "cannot occur"),
        ([("Postselect", ([1],), [0])], {"shots": 100}, "cannot occur"),
        ([("Postselect", ([2],), [0])], {"detector": "threshold"}, "cannot occur"),
        ([("Postselect", ([2],), [0]), ("Postselect", ([4],), [0])], {}, "cannot occur"),
        ([("Postselect", ([2],), [0]), ("Loss", (0.5,), [0])], {}, "Loss follows a post-selection"),
        ([("Postselect", ([4],), [0])], {"shots": 100}, r"0 of 100.*3.7e-05.*3,000,000 shots"),
        ([("Postselect", ([2],), [0])], {"measure": qml.state}, "density_matrix"),
        ([("Postselect", ([2],), [0])], {"measure": lambda: gbs.mmd([[0, 1]], 1)}, "set shots"),
        (
            [("Postselect", ([2],), [0])],
            {"measure": lambda: qml.density_matrix([0]), "cutoff": 3},
            "post-selected",
        ),
        ([("Postselect", ([1.5],), [0])], {}, "whole numbers"),
        ([], {"measure": lambda: qml.density_matrix([0])}, "needs a cutoff"),
        ([], {"measure": lambda: qml.density_matrix([0, 1]), "cutoff": 1000}, "past the limit"),
    ],
)
def test_refusals(more, options, words):
    with pytest.raises((ValueError, qml.exceptions.DeviceError), match=words):
        after(*more, **options)


def test_few_kept_shots_are_reported():
    with pytest.warns(gbs.AccuracyWarning, match="kept only . of 1,000.*0.0049"):
        assert after(("Postselect", ([2],), [0]), shots=1000, seed=2)[0] == pytest.approx(2)
