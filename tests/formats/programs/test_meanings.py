"""Each operation of Strawberry Fields, against closed forms. Its engine is never the judge."""

import inspect

import numpy as np
import optics
import pennylane as qml
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from thewalrus import symplectic

import pennylane_gbs as gbs
from pennylane_gbs.formats.programs.meanings import MEANINGS, MEASUREMENTS, NOT_GAUSSIAN

sf = gbs.sf
ops = sf.ops
from_program = gbs.GaussianState.from_program
U = unitary_group.rvs(3, random_state=4)
S = optics.random_symplectic(2, 1)
EVEN = ("Beamsplitter", (np.pi / 4, np.pi / 2), [0, 1])


def reset(wires):
    return ("Loss", (0.0,), wires)


def linear(*rows):
    return [("GaussianTransform", (np.array(rows),), range(len(rows) // 2))]


def cases(a, b):
    """An operation on the first modes, and the same in gates of `optics`, for hbar = 2."""
    return [
        (ops.Dgate(a, b), [("Displacement", (a, b), [0])]),
        (ops.Xgate(a), [("Displacement", (a / 2, 0), [0])]),
        (ops.Zgate(a), [("Displacement", (a / 2, np.pi / 2), [0])]),
        (ops.Sgate(a, b), [("Squeezing", (a, b), [0])]),
        (ops.Rgate(a), [("Rotation", (a,), [0])]),
        (ops.Fouriergate(), linear([0, -1], [1, 0])),
        (ops.Pgate(a), linear([1, 0], [a, 1])),
        (ops.BSgate(a, b), [("Beamsplitter", (a, b), [0, 1])]),
        (ops.S2gate(a, b), [("TwoModeSqueezing", (a, b), [0, 1])]),
        (ops.MZgate(a, b), [("Rotation", (b,), [0]), EVEN, ("Rotation", (a,), [0]), EVEN]),
        (ops.sMZgate(a, b), [EVEN, ("Rotation", (np.array([a, b]) - np.pi / 2,), [0, 1]), EVEN]),
        (ops.CXgate(a), linear([1, 0, 0, 0], [a, 1, 0, 0], [0, 0, 1, -a], [0, 0, 0, 1])),
        (ops.CZgate(a), linear([1, 0, 0, 0], [0, 1, 0, 0], [0, a, 1, 0], [a, 0, 0, 1])),
        (ops.Ggate(S, np.array([a, 0, 0, b])), [*linear(*S), *shifts(a / 2, 0.5j * b)]),
        (ops.Interferometer(U, mesh="triangular"), [("Interferometer", (U,), range(3))]),
        (ops.GaussianTransform(S), linear(*S)),
        (ops.PassiveChannel(U * a), [("Interferometer", (U * a,), range(3))]),
        (ops.LossChannel(a**2), [("Loss", (a**2,), [0])]),
        (ops.ThermalLossChannel(a**2, abs(b)), [("ThermalLoss", (a**2, abs(b)), [0])]),
        (ops.Vacuum(), [reset([0])]),
        (ops.Fock(0), [reset([0])]),
        (ops.Coherent(a, b), [reset([0]), ("Displacement", (a, b), [0])]),
        (ops.Squeezed(a, b), [reset([0]), ("Squeezing", (a, b), [0])]),
        (ops.Thermal(a**2), [("ThermalLoss", (0, a**2), [0])]),
        (
            ops.DisplacedSqueezed(a, b, a / 2, -b),
            [reset([0]), ("Squeezing", (a / 2, -b), [0]), ("Displacement", (a, b), [0])],
        ),
        (
            ops.Gaussian(2 * S @ S.T, np.array([0, a, b, 0])),
            [("ThermalLoss", (0, 0.5), [0, 1]), *linear(*S), *shifts(0.5j * b, a / 2)],
        ),
    ]


def shifts(*amplitudes):
    return [("Displacement", (np.abs(amplitudes), np.angle(amplitudes)), range(len(amplitudes)))]


def build(modes, *commands):
    program = sf.Program(modes)
    for op, wires in commands:
        program.append(op, list(wires))
    return program


def assert_state(state, gates, modes, kept=None):
    cov, mean = optics.moments(gates, modes)
    mean, cov = symplectic.reduced_state(mean, cov, list(kept or range(modes)))
    assert np.allclose(state.covariance(), cov, atol=1e-9) and np.allclose(state.mean(), mean)


@pytest.fixture(autouse=True, scope="module")
def no_engine():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sf.engine.BaseEngine, "__init__", None)
        yield


def test_every_operation_and_option_is_honoured_or_refused():
    kinds = [x for x in vars(ops).values() if inspect.isclass(x) and issubclass(x, ops.Operation)]
    abstract = {base for kind in kinds for base in kind.__bases__}
    concrete = {kind.__name__: kind for kind in kinds if kind not in abstract}
    structural = {"All", "_Delete", "_New_modes"}  # `All` never reaches a circuit
    assert set(concrete) - {*MEANINGS, *MEASUREMENTS, *NOT_GAUSSIAN} == structural
    tested = {type(op).__name__ for op, _ in cases(0.1, 0.2)}
    assert set(concrete) & set(MEANINGS) - tested == {"MSgate", "GraphEmbed", "BipartiteGraphEmbed"}
    for name in set(concrete) & {*MEANINGS, *MEASUREMENTS}:
        function = MEASUREMENTS.get(name) or MEANINGS[name].gates
        theirs, ours = inspect.signature(concrete[name]).parameters, inspect.signature(function)
        options = [
            (p.name, p.default) for p in ours.parameters.values() if p.kind != p.POSITIONAL_ONLY
        ]
        assert [pair for pair in options if pair[0] != "on"] == [
            (n, p.default) for n, p in theirs.items()
        ]


@given(st.integers(0, 10**6), st.lists(st.integers(0, 25), min_size=1, max_size=10))
def test_random_programs_in_every_language(seed, choices):
    rng, commands, gates = np.random.default_rng(seed), [], []
    for choice in [3, 0, 14, *choices]:
        op, same = cases(*rng.uniform(-0.8, 0.8, 2))[choice]
        order = rng.permutation(3).tolist()
        commands.append((op, order[: op.ns]))
        gates += [(name, args, [order[k] for k in wires]) for name, args, wires in same]
    program = build(3, *commands)
    assert_state(from_program(program), gates, 3)
    if not any(
        isinstance(op, ops.Gaussian | ops.Ggate) for op, _ in commands
    ):  # it cannot save them
        blackbird, xir = sf.io.to_blackbird(program), sf.io.to_xir(program)
        for source in (blackbird, blackbird.serialize(), xir, xir.serialize()):
            assert_state(from_program(source), gates, 3)


@pytest.mark.parametrize("choice", range(26))
def test_each_operation_on_bright_modes_and_its_inverse(choice):
    start = [ops.Sgate(0.4), ops.Dgate(0.3, 1), ops.Interferometer(U)]
    lit = [
        ("Squeezing", (0.4, 0), [0]),
        ("Displacement", (0.3, 1), [0]),
        ("Interferometer", (U,), range(3)),
    ]
    op, same = cases(0.6, -0.7)[choice]
    commands = [(each, range(each.ns)) for each in (*start, op)]
    assert_state(from_program(build(3, *commands)), lit + same, 3)
    if isinstance(op, ops.Gate):
        assert_state(from_program(build(3, *commands, (op.H, range(op.ns)))), lit, 3)


@pytest.mark.parametrize("hbar", [0.5, 2, 3])
def test_quadratures_follow_hbar(hbar, monkeypatch):
    monkeypatch.setattr(sf, "hbar", hbar)
    cov = hbar * np.diag([2, 0.5])
    program = build(
        1, (ops.Gaussian(cov, [0.1, 0.2]), [0]), (ops.Xgate(0.3), [0]), (ops.Zgate(1), [0])
    )
    state = from_program(program)
    assert state.covariance(hbar) == pytest.approx(cov) and state.mean(hbar) == pytest.approx(
        [0.4, 1.2]
    )


@pytest.mark.parametrize("r", [0.5, -0.5])
def test_measured_squeezing(r):
    state = from_program(build(1, (ops.MSgate(r, 0.6, 1.0, 0.8), [0])))
    squeezed = np.exp(-1) + (1 - np.exp(-1)) * np.exp(-2)
    stretched = np.e + (np.e - 1) * 0.2 / 0.8
    turn = symplectic.rotation(0.3 + (r < 0) * np.pi / 2)
    assert state.covariance() == pytest.approx(turn @ np.diag([squeezed, stretched]) @ turn.T)


@pytest.mark.parametrize("traceless", [False, True])
@pytest.mark.parametrize(
    "matrix", [np.ones((3, 3)), U @ np.diag([1, 1, 0.3]) @ U.T, np.diag([1.0, 1, -3])], ids=range(3)
)
def test_graph_embeddings(matrix, traceless):
    wanted = matrix - traceless * np.trace(matrix) * np.eye(3) / 3
    state = from_program(build(3, (ops.GraphEmbed(matrix, 0.4, traceless), range(3))))
    assert state.matrix == pytest.approx(gbs.rescale(wanted, mean_photons=1.2), abs=1e-6)


@pytest.mark.parametrize("edges", [np.eye(2), U[:2, :2]], ids=range(2))
def test_bipartite_embeddings(edges):
    whole = np.block([[0 * edges, edges], [edges.T, 0 * edges]])
    for op in (
        ops.BipartiteGraphEmbed(edges, 0.3, edges=True),
        ops.BipartiteGraphEmbed(whole, 0.3),
    ):
        state = from_program(build(4, (op, range(4))))
        assert state.matrix == pytest.approx(gbs.rescale(whole, mean_photons=1.2))
    with pytest.raises(ValueError, match="already hold light"):
        from_program(build(4, (ops.Sgate(1), [0]), (op, range(4))))


def test_compiled_programs():
    commands = [(ops.Sgate(0.7), [0]), (ops.BSgate(0.4, 0.1), [0, 1]), (ops.BSgate(0.9), [1, 2])]
    expected = from_program(build(3, *commands)).covariance()
    for compiler in ("gaussian_unitary", "gaussian", "fock"):
        compiled = build(3, *commands).compile(compiler=compiler)
        assert from_program(compiled).covariance() == pytest.approx(expected)


def test_new_and_deleted_modes():
    program = sf.Program(2)
    with program.context as q:
        ops.S2gate(0.5) | q
        (third,) = ops.New(1)
        ops.BSgate(0.3) | (q[1], third)
        ops.LossChannel(0.5) | q[0]
        ops.Del | q[0]
        ops.LossChannel(0.9) | third
    gates = [
        ("TwoModeSqueezing", (0.5, 0), [0, 1]),
        ("Beamsplitter", (0.3, 0), [1, 2]),
        ("Loss", (0.9,), [2]),
    ]
    assert_state(from_program(program), gates, 3, [1, 2])
    assert_state(
        optics.qnode(lambda: [], lambda: (gbs.from_sf(program)(), qml.state())[1])(),
        gates,
        3,
        [1, 2],
    )


def test_parameter_expressions():
    program = sf.Program(1)
    a, b = program.params("first", "second")
    program.append(ops.Dgate(sf.math.asinh(a) ** 2 / 3 - sf.math.Abs(b), sf.math.atan2(a, b)), [0])
    b.default = -0.1
    program.bind_params({"first": 0.9})
    amplitude = np.arcsinh(0.9) ** 2 / 3 - 0.1, np.arctan2(0.9, -0.1)
    assert_state(from_program(program), [("Displacement", amplitude, [0])], 1)


def test_a_covariance_in_single_precision():
    cov = systems.system("complex").cov
    state = gbs.GaussianState.from_covariance(cov.astype(np.float32))
    assert np.allclose(state.matrix, systems.system("complex").base, atol=1e-6)


@pytest.mark.parametrize(
    ("op", "words"),
    [
        (ops.MSgate(0.1, avg=False), "MSgate.*avg=False"),
        (ops.MeasureFock(dark_counts=0.1), "dark_counts"),
        (ops.MeasureHeterodyne(select=0.0), "MeasureHeterodyne.*select"),
        (ops.Interferometer(np.array([[0.5]])), "not unitary.*PassiveChannel"),
        (ops.PassiveChannel(np.array([[1.5]])), "amplifies"),
        (ops.GaussianTransform(np.diag([2, 0.5]), vacuum=True), "vacuum=True"),
        (ops.Dgate(0.1j), "Dgate.*must be real"),
        (ops.Sgate(np.array([0.1, 0.2])), "Sgate.*not a number"),
        (ops.Catstate(1), "Catstate.*not Gaussian"),
        (type("Sgate", (ops.Sgate,), {})(1), "not an operation of Strawberry Fields"),
    ],
    ids=range(10),
)
def test_options_are_refused_by_name(op, words):
    with pytest.raises(ValueError, match=words):
        from_program(build(1, (ops.Sgate(0.2), [0]), (op, [0])))


def test_feed_forward_is_refused():
    program = sf.Program(2)
    with program.context as q:
        ops.MeasureX | q[0]
        ops.Xgate(q[0].par) | q[1]
    with pytest.raises(ValueError, match="Xgate.*feed-forward"):
        from_program(program)


class TestTimeMultiplexing:
    @staticmethod
    def program(rails, arrays, body, **options):
        program = sf.TDMProgram(N=rails)
        with program.context(*arrays, **options) as (p, q):
            body(p, q)
        return program

    @staticmethod
    def loop(p, q):
        ops.Sgate(0.4) | q[2]
        ops.BSgate(2 * p[0], 0.2).H | (q[2], q[1])
        ops.Fouriergate() | q[1]
        ops.MZgate(p[1], 0.1) | (q[1], q[0])
        ops.LossChannel(0.9) | q[0]
        ops.MeasureFock() | q[0]

    ARRAYS = ([0.1, 0.4, 0.3, 0.5], [1.0, 0.2, 2.0, 0.7])

    def unrolled(self, arrays):
        """Slot `k` holds pulse `t + k` in bin `t`."""
        gates = []
        for t, (theta, phi) in enumerate(zip(*arrays, strict=True)):
            even = (*EVEN[:2], [t + 1, t])
            gates += [
                ("Squeezing", (0.4, 0), [t + 2]),
                ("Beamsplitter", (-2 * theta, 0.2), [t + 2, t + 1]),
            ]
            gates += [
                ("Rotation", (np.pi / 2 + 0.1,), [t + 1]),
                even,
                ("Rotation", (phi,), [t + 1]),
                even,
            ]
            gates.append(("Loss", (0.9,), [t]))
        return gates

    def test_a_loop_however_it_was_handled_before(self):
        program = self.program(3, self.ARRAYS, self.loop)
        assert_state(from_program(program), self.unrolled(self.ARRAYS), 6, range(4))
        plain = self.program(2, self.ARRAYS, self.delay)
        expected = from_program(plain)
        for source in (sf.io.to_blackbird(plain), sf.io.to_xir(plain)):
            assert from_program(source) == from_program(source.serialize()) == expected
        for handle in (plain.space_unroll, plain.roll, lambda: plain.unroll(shots=3)):
            handle()
            assert from_program(plain) == expected

    @staticmethod
    def delay(p, q):
        ops.Sgate(0.4) | q[1]
        ops.BSgate(p[0], p[1]) | (q[1], q[0])
        ops.MeasureFock() | q[0]

    def test_an_inverse_gate(self):
        def body(p, q):
            ops.Sgate(0.5) | q[0]
            ops.Sgate(0.5).H | q[0]
            ops.MeasureFock() | q[0]

        assert from_program(self.program(1, [[0, 0]], body)).mean_photons == pytest.approx([0, 0])

    def test_two_rails_come_rail_by_rail(self):
        def body(p, q):
            ops.S2gate(p[0]) | (q[0], q[1])
            ops.MeasureFock() | q[1]
            ops.MeasureFock() | q[0]

        state = from_program(self.program([1, 1], [[0.1, 0.2, 0.4]], body))
        assert state.matrix == pytest.approx(
            np.kron([[0, 1], [1, 0]], np.diag(np.tanh([0.1, 0.2, 0.4])))
        )

    @pytest.mark.parametrize(
        ("shift", "expected"), [(0, [1, 2, 3]), (1, [0, 0, 1]), (2, [0, 1, 1])]
    )
    def test_shifts_and_light_that_comes_round_again(self, shift, expected):
        def body(p, q):
            ops.Dgate(p[0]) | q[2]
            if shift == 0:
                ops.Dgate(p[1]) | q[0]
            ops.MeasureFock() | q[0]

        state = from_program(self.program(3, [[1, 1, 1], [1, 2, 3]], body, shift=shift))
        assert state.mean_photons == pytest.approx(np.square(expected))

    def test_a_pulse_that_meets_the_gates_again(self):
        def body(p, q):
            ops.Dgate(1) | q[1]
            ops.BSgate(p[0]) | (q[1], q[0])
            ops.MeasureFock() | q[0]

        gates = []
        for t, theta in enumerate([0.3, 0.7, 1.1]):
            gates += [("Displacement", (1, 0), [3]), ("Beamsplitter", (theta, 0), [3, t])]
        assert_state(
            from_program(self.program(2, [[0.3, 0.7, 1.1]], body, shift=0)), gates, 4, range(3)
        )

    def test_cropping(self):
        program = self.program(2, ([0, 0.4, 0.3], [0, 0, 0]), self.delay)
        whole = from_program(program).mean_photons
        program.run_options["crop"] = True
        assert whole[0] == 0 and from_program(program).mean_photons == pytest.approx(whole[1:])

    def test_options_are_refused_as_in_a_plain_program(self):
        program = self.program(1, [[0]], lambda p, q: ops.MeasureFock(select=1) | q[0])
        with pytest.raises(ValueError, match="select"):
            from_program(program)
        with pytest.raises(ValueError, match="shift"):
            from_program(self.program(2, self.ARRAYS, self.delay, shift="left"))

    @pytest.mark.parametrize("framework", systems.FRAMEWORKS)
    def test_its_arrays_train(self, framework):
        template = gbs.from_sf(self.program(3, self.ARRAYS, self.loop))

        @qml.qnode(qml.device("gbs.waw"))
        def circuit(x):
            template(p0=x[0], p1=x[1])
            return qml.expval(gbs.Photons(3))

        point = np.array(self.ARRAYS) + 0.1
        truth = systems.differences(
            lambda x: optics.photons(*optics.moments(self.unrolled(x), 6))[3], point
        )
        assert systems.derivative(framework, circuit, point) == pytest.approx(truth, abs=1e-8)
