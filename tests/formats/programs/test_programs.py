import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group
from systems import NAMES, WEIGHTS, system

import pennylane_gbs as gbs

sf = gbs.sf
ops = sf.ops
from_program = gbs.GaussianState.from_program
SCRIPT = (
    "name edge\nversion 1.0\n# naïve comment\nS2gate(0.5, 0.0) | [0, 1]\nMeasureFock() | [0, 1]\n"
)


def build(modes, *commands):
    program = sf.Program(modes)
    for op, wires in commands:
        program.append(op, wires)
    return program


def run(program):
    return sf.Engine("gaussian").run(program, compile_options={"warn_connected": False}).state


def assert_same(state, theirs, atol=1e-9):
    assert np.allclose(state.covariance(), theirs.cov(), atol=atol, rtol=0)
    assert np.allclose(state.mean(), theirs.means(), atol=atol, rtol=0)


def test_the_import_leaves_no_patch_behind():
    code = """
import sys, warnings, scipy.integrate, pennylane_gbs as gbs
def look():
    hooks = warnings.formatwarning, sys.excepthook
    return hasattr(scipy.integrate, "simps"), "pkg_resources" in sys.modules, hooks
before = look()
sys.modules["setuptools"] = None
assert gbs.sf.apps.data.TaceAs().modes == 24 and look() == before
"""
    assert (
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stderr == b""
    )


def test_any_gaussian_program():
    gates = [
        (ops.GraphEmbed(1 - np.eye(3), mean_photon_per_mode=0.3), [0, 1, 2]),
        (ops.LossChannel(0.7), [0]),
        (ops.Interferometer(unitary_group.rvs(3, random_state=0)), [2, 0, 1]),
        (ops.Dgate(0.3, 1.0), [1]),
        (ops.S2gate(0.2, 0.4).H, [1, 2]),
        (ops.LossChannel(0.5), [1]),
    ]
    program = build(3, *gates, (ops.MeasureFock(), [0, 1, 2]))
    state = from_program(program)
    assert_same(state, run(build(3, *gates)))
    assert not program.locked and len(program.circuit) == 7
    assert systems.draw(state, 5, WEIGHTS).shape == (5, 3)


def test_a_graph_embedding_comes_back_as_the_graph():
    graph = nx.to_numpy_array(nx.wheel_graph(6))
    state = from_program(build(6, (ops.GraphEmbed(graph, mean_photon_per_mode=0.5), range(6))))
    assert np.abs(state.matrix) == pytest.approx(gbs.rescale(graph, mean_photons=3), abs=1e-6)


def test_covariances_that_strawberry_fields_decomposes_wrongly():
    assert from_program(
        build(1, (ops.Gaussian(np.diag([4, 0.25])), [0]))
    ).covariance() == pytest.approx(np.diag([4, 0.25]))


def test_another_hbar(monkeypatch):
    program = build(1, (ops.Sgate(0.3), [0]), (ops.Dgate(0.5), [0]))
    expected = from_program(program)
    monkeypatch.setattr(sf, "hbar", 1)
    for state in (from_program(program), from_program(expected.to_program())):
        assert state.covariance() == pytest.approx(expected.covariance())
        assert state.mean() == pytest.approx(expected.mean())


@pytest.mark.parametrize("loss", [1, [0.5, 1, 0.2]])
@pytest.mark.parametrize("name", NAMES)
def test_exports_give_back_the_state(name, loss):
    state = (
        gbs.GaussianState.from_covariance(system(name).cov, system(name).mean)
        .weighted(WEIGHTS)
        .lossy(loss)
    )
    assert_same(state, run(state.to_program()))
    assert_same(state, run(sf.io.loads(state.to_blackbird())))
    assert from_program(state.to_blackbird(detector="threshold")).covariance() == pytest.approx(
        state.covariance()
    )


@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from([0, 1e-9, 0.6, 0.6, 0.95]), min_size=1, max_size=5),
    st.booleans(),
)
def test_degenerate_states_export(seed, values, mixed):
    unitary = unitary_group.rvs(len(values), random_state=seed) if len(values) > 1 else np.eye(1)
    state = gbs.GaussianState.from_matrix(unitary @ np.diag(values) @ unitary.T)
    state = state.lossy(0.5).weighted(np.ones(len(values))) if mixed else state
    assert_same(state, run(state.to_program()), atol=1e-8)


@pytest.mark.parametrize("matrix", [0.5 * np.eye(3), np.zeros((2, 2)), 1e-9 * (1 - np.eye(2))])
def test_matrices_that_graph_embed_mishandles(matrix):
    state = gbs.GaussianState.from_matrix(matrix)
    assert_same(state, run(state.to_program()), atol=1e-12)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")],
)
def test_blackbird_files(tmp_path, encoding, newline):
    (path := tmp_path / "edge.xbb").write_bytes(
        SCRIPT.replace("\n", newline).strip().encode(encoding)
    )
    assert from_program(path).matrix == pytest.approx(np.tanh(0.5) * (1 - np.eye(2)))
    assert from_program(str(path)) == from_program(SCRIPT)


def test_parameters_must_be_bound():
    program = sf.Program(1)
    program.append(ops.Sgate(2 * program.params("strength")), [0])
    with pytest.raises(ValueError, match="unbound parameters: strength"):
        from_program(program)
    program.bind_params({"strength": 0.2})
    assert from_program(program).mean_photons == pytest.approx(np.sinh(0.4) ** 2)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        (build(1, (ops.Kgate(0.1), [0])), "Kgate on modes \\[0\\], which is not Gaussian"),
        (build(1, (ops.Fock(1), [0])), "Fock"),
        (build(1, (ops.MeasureFock(), [0]), (ops.Sgate(1), [0])), "Sgate after a measurement"),
        (build(2, (ops.MeasureFock(select=[1]), [0])), "select"),
        (build(2, (ops.GraphEmbed(np.eye(2)), [0, 1])), "identity"),
        (SCRIPT.replace("0.5", "{r}"), "unbound parameters: r"),
        (SCRIPT.replace("|", "?"), "not a valid Blackbird program.*line 4"),
        (3, "sf.Program"),
    ],
    ids=range(8),
)
def test_refusals_name_the_cause(program, words):
    with pytest.raises(ValueError, match=words):
        from_program(program)


def test_a_name_cannot_carry_code():
    with pytest.raises(ValueError, match="identifier"):
        from_program(SCRIPT).to_blackbird(name='x\ninclude "other.xbb"')


def test_a_time_multiplexed_program_is_a_reference_through_its_samples():
    program = sf.TDMProgram(N=2)
    with program.context([0.0, 0.8, 0.6, 0.9], [0.0, 0.3, 1.0, 0.2]) as (p, q):
        ops.Sgate(0.4) | q[1]
        ops.BSgate(p[0]) | (q[1], q[0])
        ops.Rgate(p[1]) | q[1]
        ops.MeasureFock() | q[0]
    state = from_program(program)
    assert state.modes == 4 and not program.is_unrolled
    assert_same(state, sf.Engine("gaussian").run(program, shots=None, space_unroll=True).state)

    result = sf.Result({"output": [systems.draw(state, 60_000).reshape(-1, 1, 4)]})
    weights, photons = (
        np.array([1, 0.5, 1.2, 0.7]),
        lambda: systems.qml.expval(gbs.Photons(range(4))),
    )
    recorded = systems.node(state, photons, shots=100, backend=gbs.backends.Recorded(result))
    assert recorded(weights) == pytest.approx(systems.node(state, photons)(weights), rel=0.05)
