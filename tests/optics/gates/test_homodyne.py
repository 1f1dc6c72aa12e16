"""`Homodyne`, against wave functions, the Fock basis and Strawberry Fields."""

from contextlib import nullcontext

import jax
import numpy as np
import optics
import pennylane as qml
import photons
import pytest
from pennylane.exceptions import DeviceError
from scipy.special import eval_hermite, gammaln
from scipy.stats import unitary_group
from systems import FRAMEWORKS, derivative, differences, trainable

import pennylane_gbs as gbs
from pennylane_gbs.backends import Approximate, Backend, Recorded, Remote, Simulator
from pennylane_gbs.testing import LocalCloud

sf = gbs.sf
LEVELS = 40
POINT = np.array([0.4, 0.7, 0.3])
"""A squeezing, the outcome and its angle."""


def before(r):
    return [
        ("Squeezing", (r, 0.3), [0, 2]),
        ("Displacement", (0.3, 1.0), [1]),
        ("Mesh", (np.array([0.6, 0.8, 0.5]), np.array([0.1, 0.9, 2.0])), range(3)),
    ]


def gates(x):
    return [*before(x[..., 0, None]), ("Homodyne", (x[..., 1, None], x[..., 2, None]), [1])]


def projected(x):
    """The ket of the wires 0 and 2: the wire 1 is projected on a wave function."""
    n, y = np.arange(LEVELS), x[1] / 2**0.5
    bra = eval_hermite(n, y) * np.exp(-(n * np.log(2) + gammaln(n + 1)) / 2 - 1j * n * x[2])
    ket = np.einsum("anb,n->ab", photons.ket(before(x[0]), 3, [LEVELS] * 3), bra)
    return ket / np.linalg.norm(ket)


def mean_photons(x):
    return np.arange(LEVELS) @ (np.abs(projected(x)) ** 2).sum(axis=1)


def first_wire():
    return qml.expval(gbs.Photons(0))


def test_the_state_is_the_projection_on_a_wave_function():
    measure = lambda: (qml.density_matrix([0, 2]), gbs.means([1]))  # noqa: E731
    rho, left = optics.qnode(gates, measure, cutoff=6)(POINT)
    ket = projected(POINT)[:6, :6].ravel()
    np.testing.assert_allclose(rho, np.outer(ket, ket.conj()), atol=1e-10)
    assert left == 0


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_herald_is_conditional_on_it(framework):
    node = optics.qnode(
        lambda x: [*gates(x), ("Postselect", ([2],), [0])],
        lambda: (qml.density_matrix([2]), gbs.success_probability()),
        cutoff=4,
    )

    def cost(x):
        rho, success = node(x)
        return qml.math.imag(rho[0, 3]) + success

    def truth(x):
        ket = projected(x)[2]
        success = np.linalg.norm(ket) ** 2
        return np.imag(ket[0] * ket[3].conj()) / success + success

    assert cost(POINT) == pytest.approx(truth(POINT), abs=1e-10)
    assert derivative(framework, cost, POINT) == pytest.approx(differences(truth, POINT), abs=1e-7)


def test_an_outcome_of_zero_can_be_trained():
    def other_half(outcome):
        pair = [("TwoModeSqueezing", (1.0, 0), [0, 1]), ("Homodyne", (outcome, 0), [0])]
        return [*pair, ("Displacement", (1, 0), [1])]

    node = optics.qnode(other_half, lambda: qml.expval(gbs.Photons(1)))
    assert qml.grad(node)(trainable(0.0)) == pytest.approx(np.tanh(2))


def test_many_lossy_wires_at_once_and_gates_after_them():
    modes, rng = 200, np.random.default_rng(0)
    light = [
        ("Squeezing", (rng.uniform(0, 2, modes), 0.2), range(modes)),
        ("Displacement", (3.0, 0.5), range(5)),
        ("Interferometer", (unitary_group.rvs(modes, random_state=1),), range(modes)),
        ("Loss", (0.8,), range(0, modes, 7)),
    ]
    wires = rng.permutation(modes)[:120]
    outcomes, angles = rng.normal(0, 3, 120), rng.uniform(-4, 4, 120)
    later = [("Homodyne", (outcomes, angles), wires), ("Squeezing", (0.5, 0), wires[:1])]
    state = optics.state_of(light + later, modes)

    cov, mean = optics.moments(light, modes)
    eye = np.eye(2 * modes)
    u = np.cos(angles) * eye[:, wires] + np.sin(angles) * eye[:, wires + modes]
    gain = cov @ u @ np.linalg.inv(u.T @ cov @ u)
    cov, mean = cov - gain @ u.T @ cov, mean + gain @ (outcomes - u.T @ mean)
    rows = np.r_[wires, wires + modes]
    cov[rows], cov[:, rows], mean[rows] = eye[rows], eye[:, rows], 0
    cov[rows[[0, 120]], rows[[0, 120]]] = np.exp([-1, 1])
    np.testing.assert_allclose(state.covariance(), cov, atol=1e-10)
    np.testing.assert_allclose(state.mean(), mean, atol=1e-10)


@pytest.mark.parametrize("shots", [None, 200])
def test_a_batch_equals_the_loop(shots):
    points = POINT * np.array([[1, 1, 1], [0.5, 0, 0], [1, -2, 3]])
    looped = optics.qnode(gates, first_wire, shots)
    wanted = [looped(x) for x in points]
    assert optics.qnode(gates, first_wire, shots)(points) == pytest.approx(wanted, abs=1e-12)
    compiled = jax.jit(jax.vmap(optics.qnode(gates, first_wire)))
    assert compiled(points) == pytest.approx([mean_photons(x) for x in points], abs=1e-10)


class Counter(Backend):
    def sample(self, state, shots, *, detector, seed):
        return Simulator().sample(state, shots, detector=detector, seed=seed)


@pytest.mark.parametrize(
    ("backend", "method"),
    [(None, "best"), (None, "finite-diff"), (Counter(), "best"), (Approximate(), "best")],
)
def test_sampled_gradients_are_unbiased(backend, method):
    def displaced(x):
        return [*gates(x), ("Displacement", (1.5, 1.0), [0])]

    exact = optics.qnode(displaced, first_wire)
    node = optics.qnode(displaced, first_wire, 200_000, {"diff_method": method}, backend=backend)
    wanted = differences(exact, POINT)
    assert node(POINT) == pytest.approx(exact(POINT), abs=0.015)
    assert np.abs(wanted).min() > 0.1
    tolerance = 0.08 if method == "finite-diff" else 0.03
    assert qml.grad(node)(trainable(POINT)) == pytest.approx(wanted, abs=tolerance)


def test_a_server_gets_the_conditional_state_and_a_chip_refuses():
    pair = [("TwoModeSqueezing", (1.0, 0), [0, 4]), ("Rotation", (0.0,), range(8))]
    with LocalCloud(seed=1) as cloud:
        server, chip = (Remote(name, cloud.connection) for name in ("simulon_gaussian", "X8"))
        found = optics.qnode(gates, first_wire, 50_000, backend=server)(POINT)
        assert found == pytest.approx(mean_photons(POINT), abs=0.01)
        node = optics.qnode(
            lambda: [*pair, ("Homodyne", (0, 0), [4])], first_wire, 10, backend=chip
        )
        with pytest.raises(DeviceError, match="Homodyne"):
            node()
        text = "name p\nversion 1.0\nMeasureHomodyne(0, select=0.1) | 0\nMeasureFock() | 1"
        with pytest.raises(ValueError, match="MeasureHomodyne"):
            server.run(text, shots=10)
        assert not chip.job_ids and len(server.job_ids) == 1


@pytest.mark.parametrize(
    ("options", "device"),
    [({"diff_method": "parameter-shift"}, {}), ({}, {"backend": Recorded([[2, 0, 1]])})],
)
def test_what_cannot_work_is_refused_by_name(options, device):
    node = optics.qnode(gates, first_wire, 10, options, **device)
    with pytest.raises(DeviceError, match="Homodyne"):
        qml.grad(node)(trainable(POINT))


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="Homodyne.*no adjoint"):
        optics.qnode(
            lambda: before(0.4), lambda: (qml.adjoint(gbs.Homodyne(0, 0, 0)), qml.state())[1]
        )()
    for outcome in (np.nan, 1j, [1, 2, 3]):
        with pytest.raises(ValueError, match="outcome"):
            optics.state_of([("Homodyne", (outcome, 0), [0, 1])], 2)


@pytest.mark.parametrize("r", [3, 8.5])
def test_a_quadrature_that_rounding_hides_is_refused(r):
    """Both beams share a very narrow quadrature, which is measured on one."""
    light = [("Squeezing", (r, 1.0), [0, 1]), ("Beamsplitter", (0.5, 0), [0, 1])]
    light += [("Homodyne", (np.exp(-r), 0.5), [0]), ("Squeezing", (-r, 1.0), [1])]
    with pytest.raises(gbs.LimitError, match="Homodyne") if r > 3 else nullcontext():
        assert optics.state_of(light, 2).mean_photons == pytest.approx([0, 0], abs=1e-10)


class TestPrograms:
    @pytest.mark.parametrize("hbar", [2, 0.7])
    def test_select_means_what_it_does_in_strawberry_fields(self, hbar, monkeypatch):
        monkeypatch.setattr(sf, "hbar", hbar)
        program = sf.Program(2)
        with program.context as q:
            sf.ops.S2gate(0.8, 0.3) | q
            sf.ops.Dgate(0.4, 1) | q[0]
            sf.ops.MeasureHomodyne(0.6, select=0.9) | q[0]
            sf.ops.BSgate(0.3, 0.2) | q
        state = gbs.GaussianState.from_program(program)
        wanted = sf.Engine("gaussian").run(program).state  # it measures with finite squeezing
        assert state.covariance() == pytest.approx(wanted.cov() * 2 / hbar, abs=1e-5)
        assert state.mean() == pytest.approx(wanted.means() * (2 / hbar) ** 0.5, abs=1e-3)

    def test_the_outcome_and_the_angle_are_free_parameters(self):
        template = gbs.from_sf(
            "name p\nversion 1.0\nS2gate(0.8) | [0, 1]\nMeasureHomodyne({phi}, select={y}) | 1"
        )

        def own(x):
            return [("TwoModeSqueezing", (0.8, 0), [0, 1]), ("Homodyne", (x[0], x[1]), [1])]

        @qml.qnode(qml.device("gbs.waw"))
        def node(x):
            template(y=x[0], phi=x[1])
            gbs.Displacement(1, 0, 0)
            return first_wire()

        wanted = optics.qnode(lambda x: [*own(x), ("Displacement", (1, 0), [0])], first_wire)
        x = trainable([0.5, 0.3])
        assert qml.grad(node)(x) == pytest.approx(qml.grad(wanted)(x), abs=1e-12)

    @pytest.mark.parametrize(("name", "phi"), [("MeasureX", 0), ("MeasureP", np.pi / 2)])
    def test_the_short_names(self, name, phi):
        text = f"name p\nversion 1.0\nS2gate(0.8) | [0, 1]\n{name}(select=0.4) | 1"
        gates = [("TwoModeSqueezing", (0.8, 0), [0, 1]), ("Homodyne", (0.4, phi), [1])]
        state, wanted = gbs.GaussianState.from_program(text), optics.state_of(gates, 2)
        assert state.mean() == pytest.approx(wanted.mean(), abs=1e-12)
        assert state.covariance() == pytest.approx(wanted.covariance(), abs=1e-12)

    def test_a_pulse_of_a_time_multiplexed_program(self):
        program = sf.TDMProgram(N=[1, 1])
        with program.context([0.2, 0.9]) as (p, q):
            sf.ops.S2gate(0.8) | (q[0], q[1])
            sf.ops.MeasureHomodyne(p[0], select=0.5) | q[0]
            sf.ops.MeasureFock() | q[1]
        pairs = [("TwoModeSqueezing", (0.8, 0), wires) for wires in ([0, 2], [1, 3])]
        wanted = optics.state_of([*pairs, ("Homodyne", (0.5, [0.2, 0.9]), [0, 1])], 4)
        state = gbs.GaussianState.from_program(program)
        assert state.covariance() == pytest.approx(wanted.covariance(), abs=1e-12)
        assert state.mean() == pytest.approx(wanted.mean(), abs=1e-12)
