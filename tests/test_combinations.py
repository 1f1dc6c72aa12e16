"""Where features meet: gates, post-selections, measurements, detectors, gradient methods, backends
and frameworks.
"""

import autograd.numpy as anp
import jax
import numpy as np
import optics
import pennylane as qml
import photons
import pytest
import systems
from hypothesis import Phase, given, settings
from hypothesis import seed as seeded
from hypothesis import strategies as st
from pennylane.exceptions import DeviceError
from scipy.stats import poisson
from systems import FRAMEWORKS, derivative, differences, trainable
from thewalrus import quantum

import pennylane_gbs as gbs
from pennylane_gbs.backends import Approximate, Backend, Recorded, Remote, Simulator
from pennylane_gbs.optics.gates.base import GaussianGate, Layer
from pennylane_gbs.optics.gates.channels import Channel, scalings
from pennylane_gbs.testing import LocalCloud

BOTH, CUTOFFS, SHOTS = [0, 1], (36, 60, 120), 4000
REPEATS, MOST_REPEATS = 8, 1000
SOURCE = [("Squeezing", ([0.45, 0.2], 0.3), BOTH), ("Beamsplitter", (0.6, 0.2), BOTH)]
UNITARY = np.array([[0.6, 0.8j], [0.8j, 0.6]])
GATES = {
    "Squeezing": lambda t: ((t / 2, 0.4), [1]),
    "Displacement": lambda t: ((t, 0.7), [0]),
    "Rotation": lambda t: ((2 * t,), [0]),
    "Beamsplitter": lambda t: ((t, 0.5), [1, 0]),
    "TwoModeSqueezing": lambda t: ((t / 2, 1.0), BOTH),
    "Mesh": lambda t: ((t * like(np.ones(1), t), 0.3), BOTH),
    "Interferometer": lambda t: (((0.3 + t) * like(UNITARY, t),), BOTH),
    "Loss": lambda t: ((0.2 + t,), BOTH),
    "ThermalLoss": lambda t: ((0.7, t), [1]),
    "WAW": lambda t: ((like(np.array([0.3, 0.5]), t) + t,), BOTH),
}
IDENTITIES = [
    ("Rotation", (0.0,), [0]),
    ("Loss", (1.0,), BOTH),
    ("Beamsplitter", (0.0, 0.3), BOTH),
    ("Squeezing", (0.0, 0.0), BOTH),
    ("WAW", (np.ones(2),), BOTH),
    ("Interferometer", (np.eye(2),), BOTH),
]


def like(array, tensor):
    return qml.math.convert_like(array, tensor)


def cost(n):
    return np.cos(n[..., 0] - 2.0 * n[..., 1])


def lowest_half(p, values):
    order = np.argsort(values)
    return 2 * np.diff(np.minimum(np.cumsum([0, *p[order]]), 0.5)) @ values[order]


# Each has its measurement, the entry of its result to look at, and its value for outcomes `n`.
MEASUREMENTS = {
    "photons": (lambda: qml.expval(gbs.Photons(1)), (), lambda p, n: p @ n[:, 1]),
    "product": (
        lambda: qml.expval(gbs.Photons(0) @ gbs.Photons(1)),
        (),
        lambda p, n: p @ n.prod(axis=1),
    ),
    "clicks": (
        lambda: qml.expval(gbs.Clicks(0) @ qml.Z(1)),
        (),
        lambda p, n: p @ ((n[:, 0] > 0) * (1 - 2 * (n[:, 1] > 0))),
    ),
    "cost": (lambda: qml.expval(gbs.Cost(cost, BOTH, True)), (), lambda p, n: p @ cost(n)),
    "var": (
        lambda: qml.var(gbs.Clicks(0)),
        (),
        lambda p, n: p @ (n[:, 0] > 0) * (p @ (n[:, 0] == 0)),
    ),
    "probs": (lambda: qml.probs([1, 0]), 1, lambda p, n: p @ (n == [1, 0]).all(axis=1)),
    "totals": (lambda: qml.probs(op=gbs.Clicks(BOTH)), 2, lambda p, n: p @ n.all(axis=1)),
    "means": (lambda: gbs.means([1]), 0, lambda p, n: p @ n[:, 1]),
    "covariances": (gbs.covariances, (0, 1), lambda p, n: p @ n.prod(axis=1) - np.prod(p @ n)),
    "variance of one": (
        lambda: gbs.covariances([0]),
        (0, 0),
        lambda p, n: p @ n[:, 0] ** 2 - (p @ n[:, 0]) ** 2,
    ),
    "cvar": (
        lambda: gbs.cvar(-1 * gbs.Clicks(BOTH), 0.5),
        (),
        lambda p, n: lowest_half(p, -1.0 * (n > 0).sum(axis=1)),
    ),
}


def table_of(gates):
    """The probabilities of the counts, up to a cutoff at which they have died out."""
    cov, mean = optics.moments(gates, 2)
    for cutoff in CUTOFFS:
        table = optics.counts(cov, mean, cutoff, cutoff)
        if table[-2:].sum() + table[:, -2:].sum() < 1e-10:
            return table
    raise AssertionError("The light is too bright for the oracle.")


def oracle(gates, measurement, detector, bins):
    table = table_of(gates)
    table = photons.occupancy(bins, len(table)) @ table
    table = table if detector == "pnr" else systems.clicks(table)
    return MEASUREMENTS[measurement][2](table.ravel(), systems.patterns(table))


class Counter(Backend):
    def sample(self, state, shots, *, detector, seed):
        bare = gbs.GaussianState.from_covariance(state.covariance(), state.mean())
        return Simulator().sample(bare, shots, detector=detector, seed=seed)


class Clicker(Counter):
    detectors = ("threshold",)


def spelled(gates, spelling):
    """Apply the gates in one of several ways, which all make the same light."""
    if spelling == "base":
        gbs.WAW(np.ones(2), optics.state_of(gates[:2], 2), wires=BOTH)
    elif spelling == "program":
        gbs.from_sf("Sgate(0.45, 0.3) | [0]; Sgate(0.2, 0.3) | [1]; BSgate(0.6, 0.2) | [0, 1];")()
    for name, args, wires in gates[2 * (spelling in ("base", "program")) :]:
        gate = getattr(gbs, name)
        if spelling == "subclass":
            type("Own", (gate,), {})(*args, wires=wires)
        elif spelling == "adjoint" and gate.unitary:
            qml.adjoint(
                gate(
                    -np.asarray(args[0]) if isinstance(args[0], list) else -args[0],
                    *args[1:],
                    wires=wires,
                )
            )
        elif spelling == "halves" and gate.is_filter:
            for _ in range(2):
                gate(qml.math.sqrt(args[0]), wires=wires)
        else:
            gate(*args, wires=wires)


def recorded(table, detector, seed):
    rows = np.random.default_rng(seed).choice(table.size, SHOTS, p=table.ravel() / table.sum())
    counts = systems.patterns(table)[rows]
    return Recorded(counts if detector == "pnr" else counts > 0, detector=detector)


def assert_unbiased(estimate, wanted, precision, bias=0):
    """Average `estimate(seed)` until its standard error is under `precision`, and compare.

    So noise cannot excuse an error of over four times that. `precision=None` means no noise.
    """
    if precision is None:
        assert estimate(0) == pytest.approx(wanted, abs=2e-5)
        return
    found, precision = [], precision * max(1, abs(wanted))
    while len(found) < REPEATS or np.std(found) / len(found) ** 0.5 > precision:
        assert len(found) < MOST_REPEATS, "The estimate is too noisy."
        found.append(estimate(len(found)))
    noise = min(7 * np.std(found) / len(found) ** 0.5, 4 * precision)
    assert np.mean(found) == pytest.approx(wanted, abs=noise + bias + 2e-5)


def assert_right(circuit, truth, framework, measurement, precision, step=1e-5):
    """Check the value and the gradient at 0.4. The first seed goes through `framework`."""

    def gradient(seed):
        return derivative("autograd" if seed else framework, circuit(seed), point)[0]

    point, bias = np.array([0.4]), 0.02 * (measurement == "cvar")
    assert_unbiased(gradient, differences(truth, 0.4, step), precision, bias)
    assert_unbiased(lambda seed: circuit(seed)(point), truth(0.4), precision and 0.01, bias)


@pytest.mark.filterwarnings("ignore:Output seems independent")  # as it is of a last rotation
@seeded(0)  # or each edit would draw other cases, whose times differ widely
@settings(max_examples=150, phases=[Phase.generate])
@given(st.data())
def test_any_combination_is_right_or_refused_for_a_stated_reason(data):
    def draw(*options):
        return data.draw(st.sampled_from(options))

    names = data.draw(st.lists(st.sampled_from(list(GATES)), min_size=1, max_size=3))
    measurement, spelling = (
        draw(*MEASUREMENTS),
        draw("plain", "subclass", "adjoint", "halves", "base", "program"),
    )
    detector = "pnr" if measurement in ("photons", "product") else draw("pnr", "threshold")
    bins = draw(None, None, 3) if detector == "pnr" else None
    method = draw("best", "finite-diff", "spsa", "parameter-shift")
    backend = draw("exact", "simulator", "approximate", "machine", "reused", "recorded")
    framework, identity = draw(*FRAMEWORKS), draw(None, *IDENTITIES)
    reweights = backend in ("reused", "recorded")
    place = data.draw(st.integers(2, 2 + len(names) + (not reweights)))

    def gates(t, weights=None):
        """Shots that are reused can train only weights at the end."""
        own = [(name, *GATES[name](0.4 if reweights else t)) for name in names]
        if backend == "recorded":
            own = [gate for gate in own if gate[0] != "WAW"]
        last = [("WAW", (GATES["WAW"](t)[0][0] if weights is None else weights,), BOTH)]
        return SOURCE + own + last * reweights

    unweighted = table_of(gates(0.4, np.ones(2))) if backend == "recorded" else None

    def circuit(seed):
        options = {"reuse_samples": backend == "reused"}
        if backend == "approximate":
            options["backend"] = Approximate()
        if backend == "machine":
            options["backend"] = Counter() if detector == "pnr" else Clicker()
        if backend == "recorded":
            options["backend"] = recorded(unweighted, detector, seed)
        device = qml.device("gbs.waw", detector=detector, cutoff=2, seed=seed, **options)
        many = {"num_directions": 4} if method == "spsa" else {}
        measure, entry, _ = MEASUREMENTS[measurement]

        @qml.qnode(
            device,
            shots=None if backend == "exact" else SHOTS,
            diff_method=method,
            gradient_kwargs=many,
        )
        def node(t):
            own = gates(t)
            if identity:
                own.insert(min(place, len(own) - reweights), identity)
            spelled(own, spelling)
            if bins:
                gbs.Multiplexed(bins, 0)
            return measure()

        return lambda x: node(x[0])[entry]

    def truth(t):
        return oracle(gates(t), measurement, detector, bins)

    precision = 0.05 if method == "spsa" else None if backend == "exact" else 0.02
    step = 0.1 if backend != "exact" and method in ("finite-diff", "spsa") else 1e-5
    try:
        assert_right(circuit, truth, framework, measurement, precision, step)
    except (DeviceError, jax.errors.JaxRuntimeError) as error:
        assert method == "parameter-shift" and "default diff_method" in str(error)
        weighted = "WAW" in names or reweights or (identity and identity[0] == "WAW")
        polynomial = measurement in ("photons", "product", "means") and detector == "pnr"
        assert weighted or "Interferometer" in names or not polynomial or bins


# Each has its operator, and says which outcomes of the two wires it keeps.
SELECTIONS = {
    "none": (lambda: None, lambda n: n[:, 0] >= 0),
    "herald": (lambda: gbs.Postselect([1], [0]), lambda n: n[:, 0] == 1),
    "vacuum": (lambda: qml.measure(0, postselect=0), lambda n: n[:, 0] == 0),
    "total": (lambda: gbs.Postselect(total=2, wires=BOTH), lambda n: n.sum(axis=1) == 2),
}
LEVELS, RATE = 14, 0.1


def response(detector, rate, levels):
    """The chance of each report, given the photons."""
    table = poisson.pmf(np.subtract.outer(range(levels), range(levels)), rate)
    return table if detector == "pnr" else np.array([table[0], 1 - table[0]])


def selected(gates, selection, measurement, detector, rate, bins):
    """A measurement under a selection, with dark counts and perhaps a bank on the first wire."""
    table = table_of(gates)
    first, second = response(detector, rate, len(table)), response(detector, 0, len(table))
    first = photons.occupancy(bins, len(first)) @ first
    table = first @ table @ second.T
    outcomes = systems.patterns(table)
    chances = table.ravel() * SELECTIONS[selection][1](outcomes)
    if measurement == "success":
        return chances.sum()
    if measurement in MEASUREMENTS:
        return MEASUREMENTS[measurement][2](chances / chances.sum(), outcomes)
    cov, mean = optics.moments(gates, 2)
    heralds = SELECTIONS[selection][1](np.arange(len(first))[:, None]) @ first
    entries = quantum.density_matrix(mean, cov, cutoff=LEVELS)[:, :, 2, 0].diagonal()
    return np.imag(heralds[:LEVELS] @ entries) / chances.sum()


@pytest.mark.filterwarnings("ignore:Output seems independent")  # as it is of a last rotation
@seeded(0)
@settings(max_examples=60, phases=[Phase.generate])
@given(st.data())
def test_any_combination_with_a_post_selection_or_a_density_matrix(data):
    def draw(*options):
        return data.draw(st.sampled_from(options))

    names = data.draw(st.lists(st.sampled_from(list(GATES)), min_size=1, max_size=2))
    measurement = draw(*MEASUREMENTS, "success", *["density"] * 5)
    is_density, rate = measurement == "density", draw(0, RATE)
    selection = (
        draw("none", "herald", "vacuum") if is_density else draw("herald", "vacuum", "total")
    )
    detector = "pnr" if measurement in ("photons", "product") else draw("pnr", "threshold")
    backend = "exact" if is_density else draw("exact", "simulator", "approximate", "machine")
    framework, bins = draw(*FRAMEWORKS), draw(None, 3) if detector == "pnr" else None

    def gates(t):
        return SOURCE + [(name, *GATES[name](t)) for name in names]

    def circuit(seed):
        others = {"approximate": Approximate(), "machine": Counter()}
        options = {"detector": detector, "seed": seed, "backend": others.get(backend)}
        device = qml.device("gbs.waw", cutoff=3 if is_density else 2, **options)
        measure, entry = {
            **MEASUREMENTS,
            "success": (gbs.success_probability, ()),
            "density": (lambda: qml.density_matrix([1]), (2, 0)),
        }[measurement][:2]

        @qml.qnode(device, shots=None if backend == "exact" else 8 * SHOTS)
        def node(t):
            optics.apply(gates(t) + [("DarkCounts", (rate,), [0])] * bool(rate))
            if bins:
                gbs.Multiplexed(bins, 0)
            SELECTIONS[selection][0]()
            return measure()

        return lambda x: (qml.math.imag if is_density else qml.math.real)(node(x[0])[entry])

    def truth(t):
        return selected(gates(t), selection, measurement, detector, rate, bins)

    assert_right(circuit, truth, framework, measurement, None if backend == "exact" else 0.02)


@pytest.mark.parametrize("shots", [None, 2000])
@pytest.mark.parametrize("method", ["finite-diff", "spsa"])
def test_a_mask_holds_for_every_method(method, shots):
    path = 0.3 * np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])

    def gradient(shots, **options):
        @qml.qnode(qml.device("gbs.waw", seed=1), shots=shots, **options)
        def circuit(matrix):
            gbs.WAW(np.ones(3), matrix, range(3), mask=path != 0)
            return qml.expval(gbs.Photons(0) @ gbs.Photons(2))

        return qml.grad(circuit)(trainable(path))

    many = {"num_directions": 20 if shots else 400} if method == "spsa" else {}
    found = gradient(shots, diff_method=method, gradient_kwargs=many)
    assert not found[path == 0].any() and found[path != 0].all()
    assert shots or found == pytest.approx(gradient(None), rel=0.2)


class Noise(Layer):
    @staticmethod
    def channel(photons):
        return Channel(scalings(np.ones(len(photons))), noise=scalings(photons))


class Leak(Layer):
    @staticmethod
    def channel(lost):
        return Channel(scalings(anp.sqrt(1 - lost)))


class TestGatesThatStateNoRules:
    @staticmethod
    def gradient(gate, value, shots, **options):
        @qml.qnode(qml.device("gbs.waw", seed=1), shots=shots, **options)
        def circuit(x):
            gbs.Displacement(1, 0, wires=0)
            gate(x, wires=BOTH)
            return qml.expval(gbs.Photons(BOTH))

        return qml.grad(circuit)(trainable(value))

    @pytest.mark.parametrize(("gate", "truth"), [(Noise, 2), (Leak, -1)])
    def test_their_gradient_holds_at_a_boundary(self, gate, truth):
        assert self.gradient(gate, 0.0, None) == pytest.approx(truth)
        for value in (0.3, 1e-4, 0.0):
            assert self.gradient(gate, value, 50_000) == pytest.approx(truth, abs=0.1)

    def test_they_have_no_shift_rule_and_no_adjoint(self):
        with pytest.raises(DeviceError, match="photons of Noise, which has no shift rule"):
            self.gradient(Noise, 0.3, None, diff_method="parameter-shift")
        with pytest.raises(ValueError, match="Noise.*no adjoint"):
            self.gradient(qml.adjoint(Noise), 0.3, None)

    def test_a_new_channel_inherits_no_rule(self):
        class Warm(gbs.Loss):
            channel = staticmethod(Noise.channel)

        assert self.gradient(Warm, 0.3, None) == pytest.approx(2)

    def test_a_wide_gate_can_displace(self):
        class Kick(GaussianGate):
            ndim_params = (0,)

            @staticmethod
            def channel(size, *, modes):
                return Channel(np.eye(2 * modes)[None], shift=size * np.ones((1, 2 * modes)))

        assert self.gradient(Kick, 0.0, None) == pytest.approx(2**0.5)

    @pytest.mark.filterwarnings("ignore:No light can reach")
    def test_measured_squeezing_with_a_perfect_detector(self):
        template = gbs.from_sf("name t\nversion 1.0\nMSgate(0.5, 0, 10, {eta}) | 0")
        found, truth = (
            self.gradient(lambda x, wires: template(eta=x), 1.0, n) for n in (20_000, None)
        )
        assert found == pytest.approx(truth, rel=0.05) and truth < -0.1

    def test_their_state_can_be_saved(self, tmp_path):
        state = qml.QNode(lambda: (Noise(0.3, wires=0), qml.state())[1], qml.device("gbs.waw"))()
        gbs.save(state, tmp_path / "state")
        assert gbs.load(tmp_path / "state") == state


def test_spsa_under_jit_draws_a_new_direction_at_each_call():
    gates = lambda r: [("Squeezing", (r, 0), BOTH)]  # noqa: E731
    node = optics.qnode(gates, lambda: qml.expval(gbs.Photons(BOTH)), None, {"diff_method": "spsa"})
    gradient = jax.jit(jax.grad(node))
    found = np.array([gradient(jax.numpy.full(2, 0.5)) for _ in range(200)])
    assert found.mean(axis=0) == pytest.approx([np.sinh(1)] * 2, rel=0.25)


class TestLossOnReusedShots:
    A = np.array([[0, 0.6], [0.6, 0]])

    def node(self, first=1.0, **options):
        def gates(weights, transmission):
            source = ("WAW", (first * np.ones(2), self.A), BOTH)
            return [source, ("Loss", (transmission,), BOTH), ("WAW", (weights,), BOTH)]

        return optics.qnode(gates, lambda: qml.expval(gbs.Photons(0)), **options)

    def test_a_loss_that_weights_follow_is_the_machines(self):
        lossy = gbs.GaussianState.from_matrix(self.A).lossy(0.5)
        backend = Recorded(Simulator().sample(lossy, 200_000, seed=1))
        found, exact = self.node(shots=10, backend=backend), self.node()
        weights = trainable([0.8, 0.6])
        assert found(weights, 0.5) == pytest.approx(exact(weights, 0.5), rel=0.02)
        assert qml.grad(found)(weights, 0.5) == pytest.approx(
            qml.grad(exact)(weights, 0.5), rel=0.05
        )

    def test_after_other_weights_it_is_refused(self):
        backend = Recorded(systems.draw(self.A, 200))
        with pytest.raises(ValueError, match="stands between weights"):
            self.node(0.9, shots=10, backend=backend)(np.ones(2), 0.5)

    def test_small_differences_are_told_only_where_they_are_noise(self):
        options = {"diff_method": "finite-diff", "gradient_kwargs": {"h": 1e-6}}
        node = systems.node(
            self.A,
            lambda: qml.expval(gbs.Photons(0)),
            shots=5000,
            loss=0.5,
            options=options,
            reuse_samples=True,
        )
        assert qml.grad(node)(trainable([0.8, 0.6])).all()
        with pytest.warns(gbs.AccuracyWarning, match="h=1e-06, the noise of 5000 shots"):
            qml.grad(self.node(shots=5000, options=options, reuse_samples=True))(
                np.ones(2), trainable(0.5)
            )

    def test_the_loss_behind_recorded_clicks_cannot_be_shifted(self):
        backend = Recorded(systems.draw(self.A, 100, loss=0.5) > 0)

        def clicks(transmission):
            options = {"options": {"diff_method": "finite-diff"}, "detector": "threshold"}
            measure = lambda: qml.expval(gbs.Clicks(0))  # noqa: E731
            return systems.node(
                self.A, measure, shots=9, loss=transmission, backend=backend, **options
            )(np.ones(2))

        with pytest.raises(ValueError, match="cannot be trained from reused samples"):
            qml.grad(clicks)(trainable(0.5))


def test_the_covariance_of_one_threshold_detector():
    gates = lambda: [("Squeezing", (0.5, 0.3), [0])]  # noqa: E731
    found = optics.qnode(gates, lambda: gbs.covariances([0]), detector="threshold")()
    assert found == pytest.approx(np.array([[0.10037]]), abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "wires"), [((3, 1), BOTH), ((3, 2), BOTH), ((3, 1), [0]), ((3,), [0]), ((1,), [0])]
)
def test_broadcast_expand_changes_nothing(shape, wires):
    node = optics.qnode(
        lambda r: [("Squeezing", (r, 0), wires)], lambda: qml.expval(gbs.Photons(0))
    )
    r = np.linspace(0.2, 0.7, np.prod(shape)).reshape(shape)
    expanded = qml.transforms.broadcast_expand(node)(r)
    assert np.shape(expanded) == np.shape(node(r)) == ((3,) if len(r) == 3 else ())
    assert expanded == pytest.approx(node(r))


@pytest.mark.parametrize("method", ["parameter-shift", "finite-diff"])
def test_one_angle_on_both_halves_of_an_x8(method):
    def gates(first, second):
        halves = [("Beamsplitter", (first, 0), BOTH), ("Beamsplitter", (second, 0), [4, 5])]
        return [("TwoModeSqueezing", (1.0, 0), [0, 4]), *halves, ("Rotation", (0.0,), range(8))]

    with LocalCloud(seed=1) as cloud:
        backend, options = Remote("X8", cloud.connection), {"diff_method": method}
        node = optics.qnode(
            gates, lambda: qml.expval(gbs.Photons(0)), 100_000, options, backend=backend
        )
        found = qml.grad(lambda x: node(x, x))(trainable(0.6))
        assert found == pytest.approx(-(np.sinh(1) ** 2) * np.sin(1.2), abs=0.08)
        with pytest.raises(ValueError, match="very same variable, or use gbs.from_sf"):
            qml.grad(lambda x: node(x + 0, x + 0))(trainable(0.6))


def test_a_variable_in_too_many_gates_is_shifted_gate_by_gate():
    def gates(x):
        return [("Squeezing", (x, 0), [0]), ("Beamsplitter", (x, x), BOTH)] * 6

    def gradient(**options):
        return qml.grad(optics.qnode(gates, lambda: qml.expval(gbs.Photons(0)), None, options))

    assert gradient(diff_method="parameter-shift")(trainable(0.1)) == pytest.approx(
        gradient()(trainable(0.1))
    )
