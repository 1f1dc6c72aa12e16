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
