import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure
from systems import draw

import pennylane_gbs as gbs


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_history(ax):
    assert gbs.plot.history([3, 2, 1], ax=ax, label="run") is ax
    assert ax.lines[0].get_ydata().tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    "solve",
    [
        lambda graph, **options: gbs.find_clique(graph, **options),
        lambda graph, **options: gbs.densest_subgraph(graph, 5, **options),
        lambda graph, **options: gbs.solve_ising(np.ones(12), -nx.to_numpy_array(graph), **options),
    ],
)
def test_the_history_of_a_solver_labels_its_restarts_and_its_last_run(solve, ax, tmp_path):
    gbs.save(solve(nx.gnp_random_graph(12, 0.5, 1), seed=1, restarts=4), tmp_path / "result")
    result = gbs.load(tmp_path / "result")
    starts = result.run_starts
    assert starts[0] == 0 and len(starts) >= 4 and (np.diff(starts) > 0).all()
    assert starts[-1] < result.search_steps < len(result.history)

    curve, restarts = gbs.plot.history(result, ax=ax).lines
    assert np.array_equal(curve.get_ydata(), result.history)
    assert np.array_equal(restarts.get_xdata(), starts[1:])
    assert ax.patches[0].get_x() == result.search_steps - 0.5
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == ["Restart", "Training toward the answer"]


def test_the_papers_method_has_one_run_and_nothing_to_mark(ax):
    result = gbs.find_clique(nx.wheel_graph(5), 3, method="paper", steps=5, seed=1)
    assert result.run_starts == (0,) and result.search_steps == 5
    assert gbs.plot.history(result, ax=ax).get_legend() is None


def test_graph_marks_the_clique_and_keeps_labels_as_text(ax):
    graph = nx.Graph([("a", "b"), ("b", r"$\broken{$"), (r"$\broken{$", "a"), ("a", "d")])
    assert gbs.plot.graph(graph, gbs.find_clique(graph, seed=0, restarts=1), ax=ax) is ax
    _, inside, vertices = ax.collections
    assert len(inside.get_segments()) == 3 and vertices.get_sizes().argmin() == 3
    assert [text.get_text() for text in ax.texts] == list(graph)
    with pytest.raises(ValueError, match="does not have"):
        gbs.plot.graph(graph, nodes=["z"], ax=ax)


def test_weights_show_errors_and_what_is_unidentified(ax):
    base = gbs.rescale(nx.disjoint_union(nx.complete_graph(3), nx.path_graph(2)), mean_photons=3)
    with pytest.warns(gbs.AccuracyWarning):
        result = gbs.fit(draw(base, 2000), base)
    assert gbs.plot.weights(result, truth=np.ones(5), ax=ax) is ax
    lengths = [np.ptp(bar[:, 1]) for bar in ax.collections[0].get_segments()]
    assert lengths == pytest.approx(2 * result.stderr[:3])
    assert "Not identified" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_density_matrix_that_its_cutoff_has_cut_is_refused():
    with pytest.raises(ValueError, match="trace 0.8.*Raise the cutoff"):
        gbs.plot.wigner(np.diag([0.5, 0.3]))
