import gzip
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import draw, energy

import pennylane_gbs as gbs


def is_clique(graph, nodes):
    return all(graph.has_edge(*pair) for pair in itertools.combinations(nodes, 2))


def largest(graph):
    return max(map(len, nx.find_cliques(graph)))


def test_raw_samples_reach_a_maximum_clique_and_stay_on_it():
    graph = nx.relabel_nodes(nx.gnp_random_graph(24, 0.5, seed=1), lambda k: f"v{k}")
    result = gbs.find_clique(graph, seed=0, polish=False)
    assert is_clique(graph, result.nodes) and result.found
    assert len(result.nodes) == result.raw_size == largest(graph)
    shots = draw(result.matrix, 2000, detector="threshold")
    assert (shots == [v in result.nodes for v in graph]).all(axis=1).mean() > 0.6
    assert result.success[-1] > 0.95 and result.history[-1] < result.history[0]


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0, 1), st.booleans())
def test_any_small_graph(seed, vertices, density, polish):
    graph = nx.gnp_random_graph(vertices, density, seed=seed)
    result = gbs.find_clique(graph, seed=seed, polish=polish, restarts=4, shots=300)
    assert is_clique(graph, result.nodes) and len(result.nodes) == largest(graph)
    assert np.linalg.norm(result.matrix, 2) < 1


@pytest.mark.parametrize("method", ["elite", "paper"])
def test_asked_sizes(method):
    graph = nx.barabasi_albert_graph(10, 3, seed=1, initial_graph=nx.complete_graph(5))
    for size, expected in [(1, 1), (3, 3), (5, 5), (7, 5), (None, 5)]:
        result = gbs.find_clique(graph, size, seed=0, method=method, steps=25)
        assert is_clique(graph, result.nodes) and len(result.nodes) == expected
        assert result.found == (size != 7) == ("none of the asked size" not in repr(result))


def test_the_papers_method_trains():
    graph = nx.barabasi_albert_graph(10, 3, seed=2, initial_graph=nx.complete_graph(5))
    result = gbs.find_clique(graph, 5, seed=0, method="paper", polish=False)
    assert len(result.history) == 100 and result.success[0] < 0.2 and result.success[-1] > 0.8


def test_solvers_sample_on_the_given_device_within_the_budget():
    dev = qml.device("gbs.waw", wires=list("abcdef"), seed=1)
    frame = pd.DataFrame(nx.to_numpy_array(nx.wheel_graph(5)), index=list("vwxyz"))
    with qml.Tracker(dev) as tracker:
        result = gbs.find_clique(frame, 3, device=dev, max_photons=10, shots=200)
    assert tracker.totals["shots"] == 200 * len(result.history) and "v" in result.nodes
    assert result.mean_photons == pytest.approx(10)
    assert np.tanh(result.squeezing * np.log(10) / 20) == pytest.approx(
        np.linalg.norm(result.matrix, 2)
    )


def test_a_seed_fixes_the_run():
    graph = nx.gnp_random_graph(12, 0.5, seed=0)
    a, b, c = (gbs.find_clique(graph, seed=seed, restarts=2) for seed in (1, 1, 2))
    assert np.array_equal(a.history, b.history) and not np.array_equal(a.history, c.history)


@pytest.mark.parametrize("seed", range(4))
def test_spin_glasses(seed):
    rng = np.random.default_rng(seed)
    h, J = rng.normal(size=12), rng.normal(size=(12, 12))
    every = np.array(list(itertools.product([0, 1], repeat=12)))
    result = gbs.solve_ising(h, J, seed=seed, polish=bool(seed % 2))
    assert np.array_equal(result.state, every[energy(every, h, J).argmin()])
    assert (
        result.energy == pytest.approx(energy(every, h, J).min())
        and result.raw_energy >= result.energy - 1e-9
    )
    assert (draw(result.matrix, 1000, detector="threshold") == result.state).all(
        axis=1
    ).mean() > 0.5


@pytest.mark.parametrize("state", [[0, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 0], [1, 1, 1, 1]])
def test_every_bit_string_can_be_the_answer(state):
    result = gbs.solve_ising(
        gbs.Ising(2 * np.array(state) - 1, np.zeros((4, 4)), range(4)), seed=0, polish=False
    )
    assert result.state.tolist() == state and result.share > 0.7


@pytest.mark.parametrize("method", ["elite", "paper"])
def test_hamiltonians(method):
    hamiltonian = (
        1.5 * qml.Z("b") @ qml.Z("a")
        - 0.7 * qml.Z("c") @ qml.Z("a")
        + 0.3 * qml.Z("c")
        + 2 * qml.I("a")
    )
    energies = qml.matrix(hamiltonian, wire_order=list("abc")).diagonal().real
    result = gbs.solve_ising(hamiltonian, seed=0, method=method, steps=20)
    assert result.wires == list("abc") and result.state @ [4, 2, 1] == energies.argmin()
    assert result.energy == pytest.approx(energies.min())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gbs.solve_ising(qml.X(0)), "sum of Z"),
        (lambda: gbs.solve_ising([1, 2]), "J is missing"),
        (lambda: gbs.solve_ising([1, 2], np.eye(3)), "h must have length 3"),
        (lambda: gbs.find_clique(nx.path_graph(3), 4), "3 vertices"),
        (lambda: gbs.find_clique(nx.DiGraph([(0, 1)])), "not symmetric"),
        (lambda: gbs.find_clique(nx.path_graph(3), method="best"), "method must be"),
        (lambda: gbs.find_clique(nx.path_graph(3), device=qml.device("default.qubit")), "gbs.waw"),
    ],
)
def test_bad_problems(call, words):
    with pytest.raises(ValueError, match=words):
        call()


class TestDimacs:
    TEXT = "c a triangle, a tail and a loner: café\np edge 5 4\nn 1 7\ne 1 2\ne 2 3\ne 3 1\ne 3 4\n"

    @pytest.fixture
    def read(self, tmp_path):
        def write_and_read(content):
            path = tmp_path / "graph.clq"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
            return gbs.read_dimacs(path)

        return write_and_read

    @pytest.mark.parametrize(
        "content",
        [
            TEXT,
            TEXT.replace("\n", "\r\n") + "\r\n\x1a",
            TEXT.replace("\n", "\r").replace(" ", " \t").upper(),
            TEXT.replace("p edge 5 4", "p col 5 8") + "e 2 1\ne 3 2\ne 1 3 2.5\n e 4 3 # again",
            *(map(TEXT.encode, ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])),
            gzip.compress(TEXT.encode(), mtime=0),
        ],
        ids=range(10),
    )
    def test_files_as_people_have_them(self, read, content):
        graph = read(content)
        assert list(graph) == [1, 2, 3, 4, 5] and sorted(graph.edges) == [
            (1, 2),
            (1, 3),
            (2, 3),
            (3, 4),
        ]

    @pytest.mark.parametrize(
        ("content", "words"),
        [
            ("", "no line 'p edge"),
            ("e 1 2\n", "line 1.*before"),
            ("p edge 3 1\n\ne 0 1\n", "line 3.*vertex 0 is out of range"),
            ("p edge 3 1\ne 1\n", "line 2.*two vertex numbers"),
            ("p edge 3 1\ne 1 2.5\n", "line 2.*not a whole number"),
            ("p edge 3 1\n1 2\n", "line 2.*expected"),
            ("p edge 3 1\np edge 3 1\n", "line 2.*second"),
            ("p cnf 3 1\n", "line 1"),
            ("p edge 99999999999 1\n", "limit"),
            (gzip.compress(TEXT.encode(), mtime=0)[:-12], "damaged"),
        ],
        ids=range(10),
    )
    def test_errors_name_the_line(self, read, content, words):
        with pytest.raises(ValueError, match=words):
            read(content)

    def test_missing_edges_are_refused_and_loops_are_kept(self, read):
        with pytest.raises(ValueError, match="announces 4 edges but lists 3"):
            read(self.TEXT[:-6])
        assert read(self.TEXT + "e 5 5\n").has_edge(5, 5)
        edges = "e 1 2\ne 1 3\ne 1 4\ne 2 3\n"
        with pytest.raises(ValueError, match="announces 6 edges but lists 4"):
            read("p edge 4 6\n" + edges)
        assert read("p edge 4 8\n" + edges).size() == 4  # each is counted from both ends
