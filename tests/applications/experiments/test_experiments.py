"""Laws of totals, validation and calibration, on simulated laboratories."""

import numpy as np
import optics
import pennylane as qml
import pytest
from machines import laboratory
from scipy.stats import kstest, nbinom, poisson, unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.exact import counting


def measure(state, what, detector="pnr", dark=0.0, shots=None, seed=0):
    wires = range(state.modes)
    gates = [("WAW", (np.ones(state.modes), state), wires), ("DarkCounts", (dark,), wires)]
    return optics.qnode(lambda: gates, what, shots, detector=detector, seed=seed)()


def exact_statistics(state, *args):
    return gbs.Statistics(10**8, *measure(state, lambda: (gbs.means(), gbs.covariances()), *args))


R, T = np.array([0.7, -0.6, 0.8, 0.65]), 0.75 * unitary_group.rvs(5, random_state=1)[:, :4]
STATE = laboratory(R, T, 0.05)


def test_joint_photon_totals_match_the_table_of_all_counts():
    gates = optics.everything(optics.POINT)
    table, state = optics.counts(*optics.moments(gates, 3), 32), optics.state_of(gates, 3)
    n = np.indices(table.shape)
    expected = np.zeros((64, 32))
    np.add.at(expected, (n[0] + n[2], n[1]), table)
    found = gbs.count_distribution(state, [[2, 0], [1]])
    assert np.allclose(found.probs[:12, :12], expected[:12, :12], atol=1e-9)
    assert not found.stderr.any()
    three = gbs.count_distribution(state, [[0], [1], [2]]).probs
    assert np.allclose(three[:9, :9, :9], table[:9, :9, :9], atol=1e-9)


def test_bright_totals_have_no_cutoff():
    state = laboratory(np.full(200, 2.0), unitary_group.rvs(200, random_state=0))
    probs = gbs.count_distribution(state, dark_counts=0.01).probs
    pairs = np.zeros(len(probs))
    pairs[::2] = nbinom.pmf(np.arange(len(pairs[::2])), 100, np.cosh(2) ** -2)
    assert np.allclose(
        probs, np.convolve(pairs, poisson.pmf(range(60), 2))[: len(probs)], atol=1e-12
    )


def test_estimated_click_totals_have_honest_errors(monkeypatch):
    state = laboratory(np.full(6, 0.9), 0.7 * unitary_group.rvs(10, random_state=0)[:, :6])
    options = {"groups": [range(4), range(4, 10)], "detector": "threshold", "dark_counts": 0.02}
    exact = gbs.count_distribution(state, **options).probs
    totals = measure(state, lambda: qml.probs(op=gbs.Clicks(range(4))), "threshold", 0.02)
    assert np.allclose(exact.sum(axis=1), totals)
    monkeypatch.setattr(counting, "TABLE_LIMIT", 0)
    runs = [gbs.count_distribution(state, seed=seed, rtol=0.02, **options) for seed in range(120)]
    z = np.array([(run.probs - exact) / run.stderr for run in runs])
    assert abs(z.mean()) < 0.2
    assert 0.85 < z.std() < 1.15


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_z_scores_of_the_true_model_are_standard_normal(detector):
    state = gbs.GaussianState.from_covariance(STATE.covariance(), np.linspace(-0.6, 0.6, 10))
    shots = measure(state, qml.sample, detector, 0.05, 600_000)
    runs = [
        gbs.validate(x, state, detector=detector, dark_counts=0.05) for x in np.split(shots, 150)
    ]
    assert sum(not run.consistent for run in runs) <= 1
    for z in ([r.means for r in runs], [r.covariances for r in runs], [r.totals[:5] for r in runs]):
        assert np.abs(np.std(z, axis=0) - 1).max() < 0.22
        assert abs(np.std(z) - 1) < 0.07
    assert kstest([run.covariances[0, 1] for run in runs], "norm").pvalue > 1e-3


@pytest.mark.parametrize("coherence", [0, np.tanh(np.abs(R))], ids=["thermal", "squashed"])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_classical_impostors_are_rejected(coherence, detector):
    shots = measure(laboratory(R, T, 0, coherence), qml.sample, detector, shots=20_000)
    result = gbs.validate(shots, STATE, detector=detector)
    assert "reject" in str(result)
    assert result.distance > 0.05


def test_entries_that_were_not_measured_stay_out():
    full = gbs.Statistics.from_samples(measure(STATE, qml.sample, shots=5000))
    upper = np.where(np.triu(np.ones((5, 5)), 1), full.covariances, np.nan)
    result = gbs.validate(
        gbs.Statistics(5000, full.means, upper, [np.nan, *full.totals[1:4]]), STATE
    )
    assert [len(z) for z in result.scores.values()] == [5, 10, 3]
    assert result.consistent
    assert result.distance < 0.02
    assert len(gbs.plot.validation(result)) == 4
    assert np.allclose(gbs.fit(exact_statistics(STATE.weighted([0.8] * 5)), STATE).weights, 0.8)


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_calibration_recovers_an_exact_laboratory(detector):
    rng = np.random.default_rng(0)
    nominal = 0.7 * unitary_group.rvs(12, random_state=1)[:, :4]
    true = rng.uniform(0.8, 1.1, (12, 1)) * nominal * np.exp(1j * np.array([0, 0.1, -0.2, 0.1]))
    state, dark = laboratory(R, true, 0.05), rng.uniform(0, 0.02, 12)
    data = exact_statistics(state, detector, dark)
    result = gbs.calibrate(
        data, 0.8 * np.sign(R), nominal, detector=detector, dark_counts=True, phases=True
    )
    assert np.allclose(result.squeezing, R, atol=2e-3)
    assert np.allclose(result.transfer, true, atol=2e-3)
    assert np.allclose(result.dark_counts, dark, atol=1e-3)
    assert result.thermalisation == pytest.approx(0.05, abs=2e-3)
    assert np.allclose(result.state.covariance(), state.covariance(), atol=2e-3)
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain"):
        assert not gbs.calibrate(data, R, nominal, detector=detector).adequate


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_standard_errors_cover_the_truth(detector):
    state, z = laboratory(R, T, 0.15), []
    for shots in np.split(measure(state, qml.sample, detector, shots=2_000_000), 25):
        result = gbs.calibrate(shots, 1.05 * R, 0.97 * T, detector=detector)
        errors = result.stderr
        z.append(
            np.hstack(
                [
                    (result.squeezing - R) / errors["squeezing"],
                    (abs(result.transfer) - abs(T))[:, 0] / errors["transfer"][:, 0],
                    (result.thermalisation - 0.15) / errors["thermalisation"],
                ]
            )
        )
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3


def test_means_alone_cannot_determine_everything(tmp_path):
    with pytest.warns(gbs.AccuracyWarning, match="cannot determine"):
        result = gbs.calibrate(gbs.Statistics(10**6, STATE.mean_photons), 1.1 * R, T)
    assert np.isinf(result.stderr["thermalisation"])
    assert np.allclose(result.state.mean_photons, STATE.mean_photons, atol=1e-3)
    gbs.save(result, tmp_path / "calibration")
    assert gbs.load(tmp_path / "calibration").notes == result.notes


def test_more_inputs_than_outputs_stay_physical():
    r, transfer = np.array([0.5, 0.7, 0.6, 0.4, 0.8, 0.3]), unitary_group.rvs(6, random_state=0)[:5]
    result = gbs.calibrate(exact_statistics(laboratory(r, transfer, 0.02)), 0.9 * r, transfer)
    assert np.linalg.norm(result.transfer, 2) <= 1 + 1e-12
    assert np.allclose(result.squeezing, r, atol=2e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: gbs.calibrate(data, R, T.T), "transposed"),
        (lambda data: gbs.calibrate(data, R, 2 * T), "amplifies"),
        (lambda data: gbs.calibrate(data, 8.686 * R, T), "decibels"),
        (lambda data: gbs.validate(data, np.zeros((2, 2))), "5 modes"),
        (lambda data: gbs.Statistics(10, data.means, totals=[4, 6]), "Divide"),
        (lambda data: gbs.Statistics(10, data.means, np.eye(2)), "shape"),
        (lambda data: gbs.count_distribution(STATE, [[0, 1], [1]]), "repeats"),
        (lambda data: gbs.validate(data, STATE, dark_counts=True), "is True"),
        (lambda data: gbs.Statistics(10, data.means, np.triu(data.covariances)), "with NaN"),
        (lambda data: gbs.count_distribution(STATE, [0, 1]), "lists of modes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(exact_statistics(STATE))


def test_a_calibration_that_has_not_converged_is_refused():
    data = gbs.backends.Simulator().sample(STATE, 20_000, seed=0)
    with pytest.raises(ValueError, match="not converged in 1 round. Raise max_iterations"):
        gbs.calibrate(data, 1.2 * R, T, max_iterations=1)
