import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from systems import WEIGHTS, differences, draw, system

import pennylane_gbs as gbs
from pennylane_gbs.exact.support import can_occur
from pennylane_gbs.gaussian.bases import fixed_light
from pennylane_gbs.optics.detectors.banks import as_detector

GRAPH = nx.to_numpy_array(nx.gnp_random_graph(8, 0.7, seed=3))
TRUTH = np.linspace(0.5, 1, 8)
TRUTH = gbs.project_weights(TRUTH, GRAPH, mean_photons=3)


@pytest.mark.parametrize("name", ["positive", "complex", "displaced", "mixed"])
def test_counts_get_the_maximum_likelihood(name):
    data = draw(system(name).base, 3000, WEIGHTS)
    result = gbs.fit(data, system(name).base)

    def likelihood(weights):
        return gbs.log_prob(data, weights, system(name).base).sum()

    assert (
        result.converged
        and np.abs(differences(likelihood, result.weights) * result.stderr).max() < 5e-3
    )
    assert result.state.mean_photons == pytest.approx(data.mean(axis=0), rel=1e-3)


@pytest.mark.parametrize("with_features", [False, True])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_standard_errors_cover(detector, with_features):
    features = np.stack([np.ones(8), np.linspace(0, 1, 8)], axis=1) if with_features else None
    truth = gbs.exp_weights([1.6, 0.5], features) if with_features else TRUTH
    data = draw(GRAPH, 200 * 2000, truth, detector=detector).reshape(200, 2000, 8)
    results = [gbs.fit(rows, GRAPH, detector=detector, features=features) for rows in data]
    scores = np.array([(result.weights - truth) / result.stderr for result in results])
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.025)
    assert scores.std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("scale", [1e-4, 1, 300])
def test_the_scale_of_the_base_does_not_matter(scale):
    data = draw(GRAPH, 1000, TRUTH)
    result = gbs.fit(data, scale * GRAPH)
    assert result.iterations <= 15 and result.matrix == pytest.approx(
        gbs.fit(data, GRAPH).matrix, rel=1e-3
    )


def test_features_that_must_first_make_the_base_physical():
    features = np.linspace(1, 2, 8)[:, None]
    result = gbs.fit(draw(GRAPH, 4000, gbs.exp_weights([1.4], features)), GRAPH, features=features)
    assert abs(result.theta[0] - 1.4) < 4 * result.theta_stderr[0] < 0.05
    with pytest.raises(ValueError, match="No theta"):
        gbs.fit(draw(GRAPH, 100, TRUTH), GRAPH, features=np.eye(8)[:, :1])


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_silent_modes(detector):
    truth = TRUTH * (np.arange(8) != 2)
    with pytest.warns(gbs.AccuracyWarning, match="modes 2 never fire"):
        result = gbs.fit(draw(GRAPH, 5000, truth, detector=detector), GRAPH, detector=detector)
    assert result.silent == [2] and result.weights[2] == 0 and not result.unidentified
    assert np.all(np.abs(result.weights - truth) < 4 * result.stderr) and result.stderr.max() < 0.05


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_unidentified_weights(detector):
    graph = nx.disjoint_union_all([nx.cycle_graph(4), nx.complete_graph(3), nx.path_graph(2)])
    base = gbs.rescale(graph, mean_photons=3)
    with pytest.warns(gbs.AccuracyWarning, match="cannot be identified"):
        result = gbs.fit(draw(base, 30_000, detector=detector), base, detector=detector)
    assert result.converged and result.unidentified == [0, 1, 2, 3, 7, 8]
    assert result.matrix == pytest.approx(base, abs=0.02) and np.isfinite(result.stderr[4:7]).all()


@given(st.integers(0, 10**6), st.floats(0.5, 8))
def test_detectors_that_always_click_together(seed, photons):
    graph = nx.disjoint_union(nx.path_graph(2), nx.complete_graph(3))
    base = gbs.rescale(graph, mean_photons=photons)
    data = draw(base, 5000, detector="threshold", seed=seed)
    with pytest.warns(gbs.AccuracyWarning, match="modes 0, 1 cannot be identified"):
        result = gbs.fit(data, base, detector="threshold")
    assert result.converged is True and result.iterations <= 15
    assert result.matrix[0, 1] ** 2 == pytest.approx(data[:, 0].mean(), abs=1e-4)


def test_impossible_rows_are_counted_and_left_out():
    data = draw(GRAPH, 1000, TRUTH)
    with pytest.warns(gbs.AccuracyWarning, match="cannot produce 2 of the 1002 rows"):
        result = gbs.fit(np.vstack([data, np.eye(8)[0], np.ones(8) + np.eye(8)[0]]), GRAPH)
    assert result.impossible == [1000, 1001] and result.weights == pytest.approx(
        gbs.fit(data, GRAPH).weights
    )
    with pytest.raises(ValueError, match="nothing to fit"):
        gbs.fit(np.zeros((5, 8)), GRAPH)


@given(st.integers(0, 10**6), st.sampled_from(["pnr", "threshold"]))
def test_possible_rows_are_those_of_positive_probability(seed, detector):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.random((7, 7)) < 0.3)
    base, rows = 0.1 * (upper | upper.T), rng.integers(0, 3 if detector == "pnr" else 2, (60, 7))
    possible = can_occur(rows, fixed_light(base), as_detector(detector))
    assert np.array_equal(possible, np.isfinite(gbs.log_prob(rows, np.ones(7), base, detector)))


def test_every_form_of_data():
    data = draw(GRAPH, 400, TRUTH, detector="threshold")
    expected = gbs.fit(data, GRAPH, detector="threshold").weights
    forms = [
        data.tolist(),
        data.astype(float),
        data > 0,
        scipy.sparse.csr_matrix(data),
        pd.DataFrame(data).astype("Int64"),
    ]
    for form in forms:
        assert gbs.fit(form, GRAPH, detector="threshold").weights == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[1, 1], [2, -2]], "row 1, column 1 is negative"),
        ([[1, 1], [0.5, 1]], "row 1, column 0 is fractional"),
        ([[1, 1], [1, None]], "row 1, column 1 is missing"),
        (pd.DataFrame([[1, 1], [1, None]]).astype("Int64"), "row 1, column 1 is missing"),
        (np.ma.masked_equal([[1, 1], [1, 9]], 9), "row 1, column 1 is missing"),
        ([[1, 1], [1, 1, 0]], "row 1 has width 3"),
        (np.ones((4, 3)), "row 0 has width 3"),
        ([], "at least one row"),
    ],
)
def test_bad_data_is_refused_by_row(rows, words):
    with pytest.raises(ValueError, match=words):
        gbs.fit(rows, [[0, 1], [1, 0]])


def test_data_on_the_edge_of_the_model():
    rows = [[1, 1, 0], [1, 0, 1], [0, 0, 0]] * 50
    with pytest.warns(gbs.AccuracyWarning, match="cannot be identified"):
        assert gbs.fit(rows, nx.complete_graph(3), detector="pnr").unidentified == [0, 1, 2]


@pytest.mark.parametrize("photons", [0.01, 2])
def test_lossy_shots_need_a_lossy_base(photons):
    """In dim light the impossible rows are few, but they hold much of the light."""
    base = gbs.GaussianState.from_matrix(gbs.rescale(GRAPH, mean_photons=photons)).lossy(0.9)
    shots = gbs.backends.Simulator().sample(base, 30_000, seed=0)
    for data in (shots, gbs.Statistics.from_samples(shots)):
        with pytest.raises(ValueError, match=r"\.lossy\(transmission\)"):
            gbs.fit(data, GRAPH, detector="pnr")
    assert gbs.fit(shots, base).state.mean_photons == pytest.approx(shots.mean(axis=0), rel=1e-3)


def test_a_fit_that_has_not_converged_is_refused():
    with pytest.raises(ValueError, match="not converged after 1 iterations"):
        gbs.fit(draw(GRAPH, 1000, TRUTH), GRAPH, max_iterations=1)


def test_counts_are_not_taken_for_clicks():
    with pytest.raises(ValueError, match="row 0, column 0 is not a click"):
        gbs.fit([[2, 2]], [[0, 1], [1, 0]], detector="threshold")


@pytest.mark.parametrize(("name", "detector"), [("Mutag0", "pnr"), ("TaceAs", "threshold")])
def test_the_samples_that_strawberry_fields_ships(name, detector):
    data = getattr(gbs.sf.apps.data, name)()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gbs.AccuracyWarning)
        result = gbs.fit(data, data.adj, detector=detector)
    entries = result.matrix[data.adj > 0]  # they were drawn at equal weights, and truncated
    assert result.converged and entries.std() < 0.1 * entries.mean()
