"""Third-order correlations: from shots, from a model, and in a validation."""

import machines
import networkx as nx
import numpy as np
import optics
import pennylane as qml
import photons
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstat, multinomial
from systems import differences, trainable

import pennylane_gbs as gbs
from pennylane_gbs.exact.moments.cumulants import cumulants_from_moments, third_cumulant_variance
from pennylane_gbs.exact.moments.photons import outcome_covariance
from pennylane_gbs.exact.moments.triples import expected_triples, undisplaced_triples
from pennylane_gbs.gaussian.forms import Moments
from pennylane_gbs.gaussian.light import Light
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.optics.detectors.banks import as_detector

both_detectors = pytest.mark.parametrize("detector", ["pnr", "threshold"])
STATE = machines.laboratory(*machines.data_sheet(8, 6, 1.0, 0.6))


def shots_of(state, shots, detector, seed=0):
    return gbs.backends.Simulator(progress=False).sample(state, shots, detector=detector, seed=seed)


def k_statistic(y):
    y, shots = y - y.mean(axis=0), len(y)
    return shots * y.prod(axis=1).sum() / (shots - 1) / (shots - 2)


@given(
    shots=st.sampled_from([3, 50, 9000]),
    modes=st.integers(3, 6),
    mean=st.sampled_from([0.01, 0.7, 3, 1e4]),
)
def test_triples_of_shots_are_their_k_statistics(shots, modes, mean):
    rng = np.random.default_rng(shots)
    rows = rng.poisson(mean * rng.exponential(size=(shots, 1)), (shots, modes))
    wanted = [k_statistic(rows[:, own]) for own in machines.sets_of(modes, 3).T]
    found = gbs.Statistics.from_samples(rows, order=3).triples
    assert found == pytest.approx(wanted, rel=1e-9, abs=1e-12 * (1 + mean**3))
    same = gbs.Statistics.from_samples(rows[:, [0, 0, 0]], 3).triples
    assert same == pytest.approx([kstat(rows[:, 0] - rows[:, 0].mean(), 3)], rel=1e-7, abs=1e-9)


@both_detectors
def test_the_model_and_its_errors_match_the_table_of_all_outcomes(detector):
    gates, dark, shots = optics.everything(optics.POINT), np.array([0.1, 0, 0.3]), 10**9
    table = optics.counts(*optics.moments(gates, 3), 24, 48)
    for rate in dark:
        response = photons.response([24], 1, rate, None if detector == "pnr" else 1)
        table = np.tensordot(table, response, (0, 1))
    p, y = table.ravel(), np.indices(table.shape).reshape(3, -1)
    y = y - (means := y @ p)[:, None]
    pairs, third = (y * p) @ y.T, y.prod(axis=0) @ p
    influence = y.prod(axis=0) - pairs[[1, 0, 0], [2, 2, 1]] @ y - third
    error = np.sqrt(influence**2 @ p / shots)

    data = gbs.Statistics(shots, means, triples=[third + 2 * error])
    report = gbs.validate(data, optics.state_of(gates, 3), detector=detector, dark_counts=dark)
    assert report.model.triples == pytest.approx([third], abs=1e-10)
    assert report.triples == pytest.approx([2], rel=1e-4)


def test_the_variance_is_exact_for_few_shots():
    outcomes, p = np.array([[0, 0, 1], [1, 2, 0], [3, 1, 1]]), [0.5, 0.3, 0.2]
    tallies = [(a, b, 5 - a - b) for a in range(6) for b in range(6 - a)]
    estimates = np.array([k_statistic(np.repeat(outcomes, n, axis=0)) for n in tallies])
    chances = multinomial.pmf(tallies, 5, p)
    powers = outcomes[:, :, None] ** np.arange(3)
    table = cumulants_from_moments(
        np.einsum("o,oa,ob,oc->abc", p, *powers.swapaxes(0, 1))[..., None]
    )
    assert table[1, 1, 1] == pytest.approx(chances @ estimates)
    wanted = chances @ (estimates - chances @ estimates) ** 2
    assert third_cumulant_variance(table, 5) == pytest.approx(wanted)


@both_detectors
def test_the_most_modes_in_bright_light(detector):
    state = machines.laboratory(*machines.data_sheet(300, 100, 2.5, 0.7), 0.03)
    triples = np.sort(np.random.default_rng(0).random((9000, 300)).argsort()[:, :3]).T
    setting = light_of(state), as_detector(detector), np.full(300, 0.02)
    wanted = machines.cumulants(state, detector, triples, 0.02)[2]
    found, _ = expected_triples(*setting, triples, 1000)
    np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-13)


def test_the_most_modes_from_shots():
    rows = np.random.default_rng(0).random((200, 300)) < 0.6
    found = gbs.Statistics.from_samples(rows, 3).triples
    for place, own in ((0, [0, 1, 2]), (298, [0, 2, 3]), (-2, [296, 298, 299])):
        assert found[place] == pytest.approx(k_statistic(rows[:, own]), abs=1e-13)


@both_detectors
def test_the_quick_triples_of_a_fit_and_their_gradient(detector):
    rng, kind, triples = np.random.default_rng(0), as_detector(detector), machines.sets_of(4, 3)
    seeds, point = rng.normal(size=4), rng.uniform(0.05, 0.4, (9, 4))

    def setting(x):
        return Light(Moments(qml.math.dot(x[:8], x[:8].T))), kind, x[8]

    def quick(x):
        pairs = outcome_covariance(setting(x)[0], np.arange(4), kind, x[8])
        return qml.math.sum(seeds * undisplaced_triples(*setting(x), pairs, triples))

    def general(x):
        return seeds @ expected_triples(*setting(x), triples, 10)[0]

    assert quick(point) == pytest.approx(general(point), abs=1e-13)
    assert qml.grad(quick)(trainable(point)) == pytest.approx(differences(general, point), abs=1e-9)


@both_detectors
def test_z_scores_of_real_shots_have_the_variance_one(detector):
    parts = np.split(shots_of(STATE, 400_000, detector), 100)
    reports = [gbs.validate(x, STATE, detector=detector, order=3) for x in parts]
    z = np.array([report.triples for report in reports])
    assert abs(z.mean()) < 0.08 and abs(z.std() - 1) < 0.05
    assert np.mean([report.slopes["Triples"] for report in reports]) == pytest.approx(1, abs=0.05)
    values = np.array([report.p_value for report in reports])
    assert 0.4 < values.mean() < 0.75 and np.sum(values < 0.05) <= 10 and values.min() > 0.001
    assert ("leaves the triples out" in repr(reports[0])) == (detector == "pnr")


def test_wrong_triples_of_clicks_are_rejected_and_drawn():
    data = gbs.Statistics.from_samples(shots_of(STATE, 300_000, "threshold"), order=3)
    triples = np.where(np.arange(56) % 4, 0.5 * data.triples, np.nan)
    weak = gbs.Statistics(data.shots, data.means, data.covariances, data.totals, triples)
    assert gbs.validate(data, STATE, detector="threshold").consistent
    report = gbs.validate(weak, STATE, detector="threshold")
    assert not report.consistent and report.worst == "triples"
    assert report.slopes == pytest.approx({"Covariances": 1, "Triples": 0.5}, abs=0.04)
    assert len(report.scores["Triples"]) == 42 and "Slope of data against model" in repr(report)
    axes = gbs.plot.validation(report)
    assert axes[4].texts[0].get_text() == f"Slope {report.slopes['Triples']:.3f}"
    with pytest.raises(ValueError, match="6 axes"):
        gbs.plot.validation(report, ax=axes[:4])


def test_rare_triples_stay_out_of_the_p_value(tmp_path):
    dim = gbs.GaussianState.from_matrix(gbs.rescale(nx.cycle_graph(6), mean_photons=0.01))
    report = gbs.validate(shots_of(dim, 500, "threshold"), dim, detector="threshold", order=3)
    assert report.consistent and "too rare" in repr(report)
    gbs.save(report, tmp_path / "report")
    again = gbs.load(tmp_path / "report")
    assert repr(again) == repr(report) and np.array_equal(again.data.triples, report.data.triples)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: gbs.Statistics(9, [1] * 4, triples=np.zeros((4, 4, 4))), r"\(4,\).*combinations"),
        (lambda: gbs.Statistics(9, [1] * 3, triples=[np.nan]), "only NaN"),
        (lambda: gbs.Statistics(9, [1] * 3, triples=[np.inf]), "infinite"),
        (lambda: gbs.Statistics(2, [1] * 3, triples=[0]), "shots"),
        (lambda: gbs.Statistics.from_samples([[0, 1]] * 5, 3), "at least 3 modes"),
        (lambda: gbs.Statistics.from_samples([[0, 1, 1]] * 5, 4), "order must be 2"),
        (lambda: gbs.validate(gbs.Statistics(9, [1] * 8), STATE, order=3), "without triples"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("given", [np.ma.masked_equal([1, 0, 2, 3], 0), [1, None, 2, 3]])
def test_a_masked_entry_or_none_is_not_a_measurement(given):
    data = gbs.Statistics(10, given, totals=np.ma.masked_equal([0.5, 7], 7), triples=given)
    np.testing.assert_array_equal([data.means, data.triples], [[1, np.nan, 2, 3]] * 2)
    assert np.isnan(data.totals[1])
    with pytest.raises(ValueError, match=r"squeezing must be finite, but entry \[1\] is nan"):
        gbs.calibrate(data, given, np.eye(4))
