"""Weighted cliques, densest subgraphs, QUBOs and the files that they come in."""

import gzip
import itertools

import dimod
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_gbs as gbs

QUICK = {"restarts": 8, "shots": 300, "progress": False}


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0, 1), st.booleans())
def test_the_heaviest_clique_of_any_small_graph(seed, vertices, density, polish):
    graph = nx.gnp_random_graph(vertices, density, seed=seed)
    weights = np.random.default_rng(seed).integers(0, 9, vertices).tolist()
    nx.set_node_attributes(graph, dict(enumerate(weights)), "mass")
    result = gbs.find_clique(graph, weight="mass", seed=seed, polish=polish, **QUICK)
    assert all(graph.has_edge(*pair) for pair in itertools.combinations(result.nodes, 2))
    assert result.weight == sum(weights[k] for k in result.nodes)
    assert result.weight == nx.max_weight_clique(graph, "mass")[1] >= result.raw_weight


def test_raw_samples_find_a_heaviest_clique_that_is_not_the_largest():
    graph = nx.from_numpy_array(gbs.sf.apps.data.TaceAs().adj)
    weights = (np.random.default_rng(3).random(24) ** 4 * 2**60).astype(int) + 1
    nx.set_node_attributes(graph, dict(enumerate(weights.tolist())), "weight")
    result = gbs.find_clique(graph, weight=weights, seed=0, polish=False)
    assert result.raw_weight == nx.max_weight_clique(graph)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "mass"}, "0 has none"),
        ({"weight": [1, -1, 1]}, "1 has -1"),
        ({"weight": [1, 1, np.nan]}, "2 has nan"),
        ({"weight": [1, 1]}, "length 3"),
        ({"weight": [1, 1, 1], "size": 2}, "cannot be combined"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        gbs.find_clique(nx.path_graph(3), **options)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0, 1), st.booleans())
def test_the_densest_subgraph_of_any_small_graph(seed, size, density, polish):
    graph = nx.relabel_nodes(nx.gnp_random_graph(9, density, seed=seed), str)
    result = gbs.densest_subgraph(graph, size, seed=seed, polish=polish, **QUICK)
    best = max(graph.subgraph(x).size() for x in itertools.combinations(graph, size))
    assert len(result.nodes) == size
    assert result.edges == graph.subgraph(result.nodes).size() == best


@pytest.mark.parametrize("kind", ["SPIN", "BINARY"])
def test_dimod_models_answer_in_their_own_terms(kind):
    model = dimod.generators.gnp_random_bqm(["b", 3, ("a", 1), "z", 0], 0.8, kind, random_state=1)
    model.scale(-1, ignored_variables=["b", 3, 0])
    model.add_variable("idle")
    result = gbs.solve_ising(model, seed=0, **QUICK)
    assert set(result.sample.values()) <= set(model.vartype.value)
    assert result.energy == pytest.approx(model.energy(result.sample))
    assert result.energy == pytest.approx(dimod.ExactSolver().sample(model).first.energy)
    qubo, offset = model.to_qubo()
    assert gbs.solve_ising(qubo, seed=0, **QUICK).energy + offset == pytest.approx(result.energy)


def test_dimacs_weights(tmp_path):
    (path := tmp_path / "a.clq").write_text(f"n 3 2.5\np edge 3 1\nn 1 {2**70}\ne 1 2\n")
    assert dict(gbs.read_dimacs(path).nodes(data="weight")) == {1: 2**70, 2: None, 3: 2.5}
    path.write_text("p edge 3 2\ne 1 2 0.5\ne 2 3\n")
    assert list(gbs.read_dimacs(path).edges(data="weight")) == [(1, 2, 0.5), (2, 3, None)]
    for lines, words in [("n 1 4\nn 1 5", "line 3"), ("n 2 nan", "line 2"), ("n 4 1", "vertex 4")]:
        path.write_text(f"p edge 3 0\n{lines}\n")
        with pytest.raises(ValueError, match=words):
            gbs.read_dimacs(path)


def test_binary_dimacs(tmp_path):
    graph = nx.relabel_nodes(nx.gnp_random_graph(19, 0.5, seed=0), lambda k: k + 1)
    text, rows = f"c drawn\np edge 19 {graph.size()}\n", [bytearray(i // 8 + 1) for i in range(19)]
    for low, high in map(sorted, graph.edges):
        rows[high - 1][(low - 1) // 8] |= 128 >> (low - 1) % 8
    content, path = f"{len(text)}\n{text}".encode() + b"".join(rows), tmp_path / "a.clq.b"
    for data in (content, gzip.compress(content)):
        path.write_bytes(data)
        assert nx.utils.graphs_equal(gbs.read_dimacs(path), graph)
    path.write_bytes(content[:-1])
    with pytest.raises(ValueError, match="cut short"):
        gbs.read_dimacs(path)
