"""Wires, graphs and tables whose labels do not say what their positions do."""

import copy
import pickle

import dimod
import networkx as nx
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import systems
from hypothesis import given, settings
from hypothesis import strategies as st
from optics import qnode

import pennylane_gbs as gbs

RING = gbs.rescale(nx.cycle_graph(6), mean_clicks=2)
UNSORTED = nx.Graph([(2, 0, {"weight": 0.3}), (0, 1, {"weight": 0.4})])
AS_USED = nx.to_numpy_array(UNSORTED)


@pytest.mark.parametrize(
    ("more", "measured", "unlit"),
    [
        ([], [4, 5, 6], "6"),
        ([], ["a"], "'a'"),
        ([("Loss", (0.5,), range(1, 7))], [0], "6"),
        ([("WAW", ([1, 1], None), [5, 6])], [0], "6"),
        ([("DarkCounts", (0.1,), range(1, 7))], [6], "6"),
        ([("Rotation", (0.5,), [5, 6])], [6], "6"),
        ([("Beamsplitter", (0.5, 0), [6, 7]), ("Beamsplitter", (0.5, 0), [5, 6])], [6, 7], "7"),
    ],
)
def test_a_wire_without_light_is_reported_unless_the_device_lists_it(more, measured, unlit):
    def clicks(**device):
        gates = [("WAW", (np.ones(6), RING), range(6)), *more]
        return qnode(lambda: gates, lambda: qml.expval(gbs.Clicks(measured)), **device)()

    with pytest.warns(
        gbs.AccuracyWarning, match=rf"No light can reach the wires \[{unlit}\]"
    ) as told:
        assert clicks() == pytest.approx(clicks(wires=[*range(8), "a"]))
    assert len(told) == 1


def photons(base, wires, weights=(1, 1, 1)):
    return qnode(lambda: [("WAW", (weights, base), wires)], gbs.means)()


STAR = nx.Graph([("c", "b", {"weight": 1}), ("c", "a", {"weight": 2}), ("c", "d", {"weight": 3})])
A = gbs.rescale(STAR, mean_photons=2)
SHARES = {"a": 4 / 14, "b": 1 / 14, "c": 1, "d": 9 / 14}
"""The centre has half of the photons, and the leaves share the rest as their edges' squares."""

FORMS = {
    "rescale": lambda: A,
    "graph": lambda: nx.from_pandas_adjacency(pd.DataFrame(A, list(STAR), list(STAR))),
    "frame": lambda: gbs.rescale(nx.to_pandas_adjacency(STAR)[list("dacb")], mean_photons=2),
    "frame with only a header": lambda: pd.DataFrame(A, columns=list(STAR)),
    "functions": lambda: np.where(A > 0, np.triu(A) + np.transpose(np.triu(np.copy(A))), 0),
    "project": lambda: gbs.project(A),
    "arithmetic": lambda: (0.25 * (A + A.T) * np.ones(4)).copy().round(14).astype(complex) / 0.5,
    "diagonal products": lambda: np.eye(4) @ A @ np.eye(4),
    "copies": lambda: pickle.loads(pickle.dumps(copy.deepcopy(A))),
    "state": lambda: gbs.GaussianState.from_matrix(A / 2).weighted([2] * 4).lossy(1),
    "matrix of a state": lambda: gbs.GaussianState.from_matrix(A).matrix,
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(wires=st.permutations("abcd"))
def test_a_vertex_goes_to_the_wire_of_its_name(form, wires):
    assert photons(FORMS[form](), wires, np.ones(4)) == pytest.approx([SHARES[x] for x in wires])


@pytest.mark.parametrize("wires", [list(STAR), range(4), list("wxyz")])
def test_other_wires_go_by_position(wires):
    assert photons(A, wires, np.ones(4)) == pytest.approx([SHARES[x] for x in STAR])


def test_numbers_as_labels():
    expected = photons(AS_USED, range(3))
    assert photons(UNSORTED, [2, 0, 1]) == pytest.approx(expected)
    assert photons(UNSORTED, range(3)) == pytest.approx(expected[[1, 2, 0]])
    assert photons(pd.DataFrame(AS_USED, [1, 2, 3], [1, 2, 3]), range(3)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("labels", "wires"), [([3, 1, 2], range(3)), (list("cab"), list("abd"))], ids=str
)
def test_what_is_ambiguous_is_refused(labels, wires):
    with pytest.raises(ValueError, match=r"vertices of base.*wires=list\(graph\)"):
        photons(pd.DataFrame(AS_USED, labels, labels), wires)


def test_whatever_may_move_an_entry_drops_the_labels():
    order, overwritten = [2, 1, 0, 3], A.copy()
    overwritten[:] = A[order][:, order]
    swap = np.eye(4)[order]
    for moved in (A[np.ix_(order, order)], swap @ A @ swap.T, overwritten):
        assert photons(moved, list("abcd"), np.ones(4)) == pytest.approx(list(SHARES.values()))
    assert repr(A) == repr(np.asarray(A)) and type(A.sum()) is np.float64


def test_weights_and_losses_stay_with_their_vertices():
    weights, kept = (
        {"a": 0.5, "b": 0.9, "c": 0.8, "d": 0.7},
        {"a": 0.2, "b": 0.4, "c": 0.6, "d": 0.8},
    )
    plain = gbs.rescale(nx.to_numpy_array(STAR, list("abcd")), mean_photons=2)
    expected = photons(plain, range(4), list(weights.values()))
    series = pd.Series(weights)[::-1]
    assert photons(A, list("abcd"), series) == pytest.approx(expected)
    assert photons(A, range(4), series) == pytest.approx(expected[[2, 1, 0, 3]])
    state = gbs.GaussianState.from_matrix(A).weighted(series).lossy([kept[x] for x in STAR])
    assert photons(state, list("abcd"), np.ones(4)) == pytest.approx(expected * [*kept.values()])
    in_wires = gbs.project_weights([*weights.values()], A, mean_photons=1, wires=list("abcd"))
    for projected in (in_wires, gbs.project_weights(series, A, mean_photons=1)):
        assert photons(A, list("abcd"), projected).sum() == pytest.approx(1)


def test_gates_and_observables_match_names_too():
    r = pd.Series({"b": 0.2, "a": 0.5})
    found = qnode(lambda: [("Squeezing", (r, 0), ["a", "b"])], gbs.means)()
    assert found == pytest.approx(np.sinh([0.5, 0.2]) ** 2)
    ising = gbs.Ising(pd.Series([1, 2, 3, 4], list("dcba")), STAR, list("abcd"))
    assert ising.data[0].tolist() == [4, 3, 2, 1]
    assert np.array_equal(ising.data[1], nx.to_numpy_array(STAR, list("abcd")))


def centre(base, weights=(1.0,) * 4):
    gates = [("WAW", (weights, base), list("abcd"))]
    return qnode(lambda: gates, lambda: qml.expval(gbs.Photons("c")))()


@pytest.mark.parametrize("framework", systems.FRAMEWORKS)
def test_labels_in_any_framework(framework):
    """Equal weights w scale the one singular value, whose square is 1/2."""
    state = gbs.GaussianState.from_matrix(A)
    found = systems.derivative(framework, lambda w: centre(state.weighted(w)), np.ones(4))
    assert found.sum() == pytest.approx(4)
    with pytest.raises(ValueError, match="by wire or by vertex"):
        systems.derivative(framework, lambda w: centre(A, w), np.ones(4))


@pytest.mark.parametrize("kind", [qml.GradientDescentOptimizer, gbs.SubgradientOptimizer])
def test_a_trained_matrix_keeps_its_labels(kind, tmp_path):
    def trained(start, steps, **options):
        subgradient = kind is gbs.SubgradientOptimizer
        cost = (lambda weights, base: centre(base, weights)) if subgradient else centre
        return gbs.train(cost, start, optimizer=kind(0.01), steps=steps, progress=False, **options)

    expected = trained(gbs.rescale(nx.to_numpy_array(STAR, list("abcd")), mean_photons=2), 4)
    trained(A, 2, checkpoint=tmp_path / "run")
    gbs.save(trained(A, 4, checkpoint=tmp_path / "run"), tmp_path / "result")
    found = gbs.load(tmp_path / "result")
    assert found.history == pytest.approx(expected.history)
    assert centre(found.params) == pytest.approx(centre(expected.params))


def test_a_saved_state_keeps_its_labels(tmp_path):
    labels = [(0, 1), np.int64(3), frozenset("a"), "c"]
    state = gbs.GaussianState.from_matrix(
        nx.relabel_nodes(FORMS["graph"](), dict(zip("abdc", labels, strict=True)))
    )
    gbs.save(state, tmp_path / "state")
    assert photons(gbs.load(tmp_path / "state"), labels, np.ones(4)) == pytest.approx(
        [SHARES[x] for x in "abdc"]
    )


KITE = nx.Graph([("c", "b"), ("c", "a"), ("a", "b"), ("c", "d"), ("d", "a")])
BASE, TRUTH = gbs.rescale(KITE, mean_photons=1.5), pd.Series([0.5, 0.7, 0.9, 1.1], list("abcd"))
PLAIN = gbs.rescale(nx.to_numpy_array(KITE, list("abcd")), mean_photons=1.5)
SHOTS = systems.draw(PLAIN, 2000, TRUTH.to_numpy())


@pytest.fixture(params=["csv", "savetxt", "read", "frame", "records"])
def reversed_shots(request, tmp_path):
    frame = pd.DataFrame(SHOTS, columns=list("abcd"))[list("dcba")]
    frame.assign(time=np.arange(2000) / 3).to_csv(tmp_path / "csv")
    np.savetxt(tmp_path / "savetxt", frame, "%d", header="d c b a")
    read = gbs.read_samples(tmp_path / "csv")[:2000]
    forms = {"frame": frame, "records": frame.to_records(), "read": read}
    return forms.get(request.param, tmp_path / request.param)


def test_columns_are_matched_with_vertices(reversed_shots):
    expected, result = gbs.fit(SHOTS, PLAIN), gbs.fit(reversed_shots, BASE)
    assert result.weights == pytest.approx(expected.weights[[2, 1, 0, 3]])
    assert photons(BASE, list("abcd"), result.weights) == pytest.approx(SHOTS.mean(axis=0), 1e-3)
    logs = gbs.log_prob(SHOTS, TRUTH.to_numpy(), PLAIN)
    assert gbs.log_prob(reversed_shots, TRUTH, BASE) == pytest.approx(logs)
    assert gbs.nll_cost(reversed_shots, BASE)(TRUTH) == pytest.approx(-logs.mean())


@pytest.mark.parametrize("wires", [list("abcd"), list("bdac"), range(4)], ids=str)
def test_recorded_columns_are_matched_with_wires_or_vertices(reversed_shots, wires):
    backend, gates = gbs.backends.Recorded(reversed_shots), [("WAW", (np.ones(4), BASE), wires)]
    order = ["abcd".index(x) for x in (KITE if wires == range(4) else wires)]
    found = qnode(lambda: gates, gbs.means, 10, backend=backend)()
    assert found == pytest.approx(SHOTS.mean(axis=0)[order])


def test_statistics_are_matched_with_vertices():
    frame = pd.DataFrame(SHOTS, columns=list("abcd"))
    state = gbs.GaussianState.from_matrix(BASE).weighted(TRUTH)
    expected = gbs.Statistics.from_samples(frame[list(KITE)].to_numpy(), 3)
    for data in (frame, gbs.Statistics.from_samples(frame[list("bdac")], 3)):
        report = gbs.validate(data, state, order=3)
        assert report.consistent
        assert report.data.triples == pytest.approx(expected.triples)
        assert report.data.covariances == pytest.approx(expected.covariances)


def test_mmd_matches_columns_with_wires():
    def distance(bits):
        gates = [("WAW", (np.ones(4), BASE), list("abcd"))]
        return qnode(lambda: gates, lambda: gbs.mmd(bits, 1.0), 500, seed=0)()

    frame = pd.DataFrame(SHOTS > 0, columns=list("abcd"))
    assert distance(frame[list("bdac")]) == pytest.approx(distance(SHOTS > 0))


def test_the_shots_of_a_circuit_find_their_way_back_to_the_graph():
    numbered = gbs.rescale(
        nx.relabel_nodes(KITE, dict(zip("abcd", range(4), strict=True))), mean_photons=1.5
    )
    for base, wires in ((BASE, list("abcd")), (numbered, range(4))):
        gates = [("WAW", (TRUTH.set_axis(wires), base), wires)]
        shots = qnode(lambda gates=gates: gates, qml.sample, 20_000)()
        assert gbs.fit(shots, base).weights == pytest.approx([*TRUTH[list(KITE)]], rel=0.15)
    with pytest.raises(ValueError, match="do not name the vertices"):
        gbs.fit(np.asarray(shots), numbered)


def test_a_header_of_numbers_or_in_a_legacy_code_page(tmp_path):
    expected, path = gbs.fit(SHOTS, PLAIN).weights, tmp_path / "shots"
    for names in (["Köln", "Zürich", "Genève", "Wien"], [0, 1, 2, 3]):
        pd.DataFrame(SHOTS, columns=names)[names[::-1]].to_csv(path, encoding="cp1252")
        assert gbs.fit(path, pd.DataFrame(PLAIN, names, names)).weights == pytest.approx(expected)
    pd.DataFrame(SHOTS)[[3, 2, 1, 0]].to_csv(path, index=False)
    with pytest.raises(ValueError, match="header=True"):
        gbs.fit(path, nx.from_numpy_array(PLAIN))
    shots = gbs.read_samples(path, header=True)
    assert gbs.fit(shots, nx.from_numpy_array(PLAIN)).weights == pytest.approx(expected)


def test_solvers_answer_in_the_labels():
    quick = {"seed": 0, "restarts": 1, "steps": 5, "progress": False}
    assert set(gbs.find_clique(BASE, **quick).nodes) in (set("abc"), set("acd"))
    h = pd.Series([-5, 9, -5, -5], list("abcd"))
    assert gbs.solve_ising(h, KITE, **quick).sample == {"a": 0, "b": 1, "c": 0, "d": 0}


def test_columns_are_aligned_with_rows_of_the_same_labels():
    frame = pd.DataFrame(AS_USED, range(3), list("012"))
    assert photons(frame[list("120")], range(3)) == pytest.approx(photons(AS_USED, range(3)))


def test_samples_are_compared_with_their_base():
    rows = np.array([[1, 1, 0], [0, 1, 1], [0, 0, 0]])
    expected = gbs.log_prob(rows, np.ones(3), AS_USED)
    frame = pd.DataFrame(rows, columns=[2, 0, 1])
    assert gbs.log_prob(frame, np.ones(3), UNSORTED) == pytest.approx(expected)
    with pytest.raises(ValueError, match="columns of samples"):
        gbs.log_prob(frame, np.ones(3), AS_USED)


def test_edges_may_be_complex():
    graph = nx.Graph([(0, 1, {"weight": np.complex128(0.3j)}), (1, 2, {"weight": 0.2 + 0.1j})])
    assert gbs.GaussianState.from_matrix(graph).matrix[1] == pytest.approx([0.3j, 0, 0.2 + 0.1j])
    with pytest.raises(ValueError, match="weight=None"):
        gbs.rescale(nx.Graph([(0, 1, {"weight": "heavy"})]), mean_photons=1)


def test_ising_problems_of_other_types_are_named():
    h, J = {"a": 1}, {("a", "b"): -1}
    for problem in [(h, J), ((h, J),), ((h, J, 0.0),)]:
        with pytest.raises(ValueError, match="from_ising"):
            gbs.solve_ising(*problem)
    with pytest.raises(ValueError, match="h is a ConstrainedQuadraticModel"):
        gbs.solve_ising(dimod.CQM())


def test_plain_weights_on_reordered_wires_are_refused_unless_their_order_cannot_matter():
    for weights in ([1, 1, 0.2, 1], qml.numpy.ones(4)):
        with pytest.raises(ValueError, match="by wire or by vertex"):
            gbs.WAW(weights, A, wires=sorted(STAR))
        assert gbs.WAW(weights, A, wires=list(STAR)).has_base
    assert gbs.WAW(np.ones(4), A, wires=sorted(STAR)).has_base
