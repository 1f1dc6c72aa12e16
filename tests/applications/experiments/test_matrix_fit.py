"""`calibrate` on machines whose transfer matrix is wrong, or that no model describes."""

from dataclasses import replace

import machines
import numpy as np
import pytest
from machines import cumulants, data_sheet, laboratory, with_errors, with_noise
from scipy.stats import ortho_group

import pennylane_gbs as gbs

both_detectors = pytest.mark.parametrize("detector", ["pnr", "threshold"])
SHOTS = 10**7


def learnt(data, r, transfer, detector="threshold", **options):
    return gbs.calibrate(
        data, r, transfer, detector=detector, matrix=True, progress=False, **options
    )


def misfits(state, exact, detector):
    """The χ² per entry between a model and the truth, for the pairs and the triples."""
    pairs = zip(cumulants(state, detector), exact, machines.errors_of(exact, SHOTS), strict=True)
    return np.array([np.mean(((a - b) / error) ** 2) for a, b, error in pairs])[1:]


@both_detectors
def test_errors_of_five_per_cent_are_learnt(detector, tmp_path):
    r, transfer = data_sheet(48, 16, 1.2, 0.5)
    true = with_errors(transfer, 0.05)
    exact = cumulants(laboratory(1.02 * r, true, 0.05), detector)
    data = with_noise(exact, SHOTS)
    unseen = np.arange(len(data.triples)) % 8 == 0
    given = replace(data, triples=np.where(unseen, np.nan, data.triples))
    result = learnt(given, r, transfer, detector)
    assert result.held_out < 1.3 < 2 < result.held_out_before and result.adequate
    z = (cumulants(result.state, detector)[2] - data.triples) / machines.errors_of(exact, SHOTS)[2]
    assert np.mean(z[unseen] ** 2) < 1.2
    again = laboratory(result.squeezing, result.transfer, result.thermalisation)
    assert again.covariance() == pytest.approx(result.state.covariance(), abs=1e-12)
    errors = np.abs(np.abs(result.transfer) - np.abs(true))
    assert np.mean(errors < 2 * result.stderr["transfer"]) > 0.95
    assert errors.mean() < 0.6 * np.abs(np.abs(transfer) - np.abs(true)).mean()
    gbs.save(result, tmp_path / "result")
    assert repr(gbs.load(tmp_path / "result")) == repr(result) and "Held-out" in repr(result)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@both_detectors
@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_right_matrix_is_kept(detector, is_sampled):
    r, transfer = data_sheet(10, 4, 0.8, 0.5)
    state = laboratory(1.05 * r, transfer, 0.03)
    data = with_noise(cumulants(state, detector), SHOTS)
    if is_sampled:
        data = gbs.backends.Simulator(progress=False).sample(
            state, 10**5, detector=detector, seed=0
        )
    plain, result = (
        gbs.calibrate(data, r, transfer, detector=detector),
        learnt(data, r, transfer, detector),
    )
    assert plain.held_out is None and plain.held_out_before is None
    assert result.state == plain.state and result.held_out == result.held_out_before
    assert "so it was kept" in repr(result)


def test_real_shots_and_a_progress_bar(capsys):
    r, transfer = data_sheet(12, 4, 1.0, 0.6)
    state = laboratory(r, with_errors(transfer, 0.1), 0.02)
    shots = gbs.backends.Simulator(progress=False).sample(
        state, 10**6, detector="threshold", seed=0
    )
    result = gbs.calibrate(shots, r, transfer, detector="threshold", matrix=True)
    assert "Fitting: 100%" in capsys.readouterr().err
    assert gbs.validate(shots, result.state, detector="threshold", order=3).consistent
    assert (misfits(result.state, cumulants(state, "threshold"), "threshold") < 12).all()


@both_detectors
def test_dark_counts_phases_and_unused_ports(detector):
    r, transfer = data_sheet(20, 6, 1.0, 0.5)
    r[2], transfer[7] = 0, 0
    true = with_errors(transfer, 0.05) * np.exp(0.2j * np.arange(6))
    data = with_noise(cumulants(laboratory(r, true, 0.03), detector, dark=0.01), SHOTS)
    result = learnt(data, r, transfer, detector, dark_counts=True, phases=True)
    assert result.adequate and result.held_out < 1.3 and not result.transfer[7].any()
    assert result.dark_counts == pytest.approx(np.full(20, 0.01), abs=0.004)
    assert result.squeezing[2] == 0


@pytest.mark.filterwarnings("ignore:The model cannot explain")
@pytest.mark.parametrize("gain", [1, 1.03])
def test_a_lossless_matrix_stays_physical(gain):
    r, transfer = data_sheet(12, 6, 0.6, 1)
    left, _, right = np.linalg.svd(with_errors(transfer, 0.05), full_matrices=False)
    exact = cumulants(laboratory(r, left @ right, 0.1), "pnr")
    exact = [x * gain ** (2 * order) for order, x in enumerate(exact, 1)]
    result = learnt(with_noise(exact, SHOTS), r, transfer, "pnr")
    assert np.linalg.norm(result.transfer, 2) <= 1 + 1e-12 and 0 <= result.thermalisation <= 1
    assert result.held_out < (1.5 if gain == 1 else result.held_out_before / 2)


@both_detectors
def test_a_noisy_pump_is_told_and_the_matrix_is_still_mended(detector):
    r, transfer = data_sheet(36, 12, 1.4, 0.5)
    true = with_errors(transfer, 0.05)
    exact = machines.mixture(
        [cumulants(laboratory(x * r, true, 0.05), detector) for x in (0.96, 1.04)]
    )
    data = with_noise(exact, SHOTS)
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain"):
        plain = gbs.calibrate(data, r, transfer, detector=detector)
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain"):
        result = learnt(data, r, transfer, detector)
    assert not result.adequate and result.held_out < result.held_out_before
    assert (misfits(result.state, exact, detector) < misfits(plain.state, exact, detector)).all()
    assert cumulants(result.state, detector)[0].sum() == pytest.approx(exact[0].sum(), rel=0.01)
    for each in (plain, result):
        assert np.abs(each.squeezing / r - 1).max() < 0.1 and abs(each.efficiency.mean() - 1) < 0.25


def test_a_fit_that_only_mimics_a_noisy_pump_says_so():
    r, transfer = data_sheet(24, 8, 1.6, 0.5)
    pumped = [cumulants(laboratory(x * r, transfer), "threshold") for x in (0.95, 1.05)]
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain"):
        result = learnt(with_noise(machines.mixture(pumped), SHOTS), r, transfer)
    assert "nominal model predicts the held-out triples better" in repr(result)
    assert "The means have given way" in repr(result)


@pytest.mark.filterwarnings("ignore:The model cannot explain")
@pytest.mark.parametrize("seed", range(3))
def test_triples_of_another_machine_never_make_it_worse(seed):
    r, transfer = data_sheet(7, 3, 1.0, 0.5)
    data = with_noise(cumulants(laboratory(r, with_errors(transfer, 0.1, seed)), "pnr"), SHOTS)
    shuffled = replace(data, triples=np.random.default_rng(seed).permutation(data.triples))
    result = learnt(shuffled, r, transfer, "pnr", seed=seed)
    assert result.held_out <= result.held_out_before and not result.adequate


@pytest.mark.parametrize("seed", range(4))
def test_settings_that_a_misfit_hides_stay_nominal(seed):
    r, transfer = data_sheet(24, 8, 1.5, 0.49)
    exact = cumulants(laboratory(r, with_errors(transfer, 0.05, seed), 0.05), "threshold")
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain.*matrix=True"):
        result = gbs.calibrate(gbs.Statistics(SHOTS, *exact[:2]), r, transfer, detector="threshold")
    assert result.squeezing == pytest.approx(r, rel=0.03)
    assert result.efficiency.mean() == pytest.approx(1, abs=0.03)
    assert result.thermalisation == pytest.approx(0.05, abs=0.015)
    assert any("nominal" in note and "squeezing, efficiency" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@both_detectors
@pytest.mark.parametrize("seed", range(3))
def test_equal_squeezers_stay_nominal_beside_a_thermalisation(detector, seed):
    """More squeezing with less efficiency and no thermalisation gives the very same light."""
    r, transfer = data_sheet(24, 8, 1.5, 0.49)
    data = with_noise(cumulants(laboratory(r, transfer, 0.05), detector), SHOTS, seed)
    result = gbs.calibrate(data, r, transfer, detector=detector)
    assert result.adequate and result.squeezing == pytest.approx(r, rel=0.02)
    assert result.thermalisation == pytest.approx(0.05, abs=0.01)
    assert any("cannot determine 1 combination" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@both_detectors
@pytest.mark.parametrize("factor", [0.7, 0.95])
def test_equal_squeezers_that_are_weaker_than_nominal(detector, factor):
    """At the nominal squeezing, their light would need a negative thermalisation."""
    r, transfer = data_sheet(24, 8, 1.0, 0.3)
    true = laboratory(factor * r, transfer * np.sinh(1) / np.sinh(factor))
    data = with_noise(cumulants(true, detector), SHOTS)
    result = gbs.calibrate(data, r, transfer, detector=detector)
    assert result.adequate and result.squeezing == pytest.approx(factor * r, rel=0.01)


def test_settings_that_the_data_show_move_in_spite_of_a_misfit():
    r, transfer = data_sheet(48, 8, 1.2, 0.49)
    factors, aged = np.array([1.2, 0.8, 1, 1, 1, 1, 1, 1]), np.where(np.arange(48) == 5, 0.5, 1)
    true = aged[:, None] ** 0.5 * with_errors(transfer, 0.03)
    data = gbs.Statistics(SHOTS, *cumulants(laboratory(factors * r, true, 0.05), "pnr")[:2])
    with pytest.warns(gbs.AccuracyWarning, match="cannot explain"):
        result = gbs.calibrate(data, r, transfer)
    assert result.squeezing / r == pytest.approx(factors, abs=0.03)
    assert result.efficiency[5] == pytest.approx(0.5, abs=0.05)


def test_means_alone_test_nothing():
    r, transfer = data_sheet(5, 5, 0.8, 0.5)
    data = gbs.Statistics(SHOTS, laboratory(r * [1, 1.2, 0.9, 1, 1], transfer).mean_photons)
    with pytest.warns(gbs.AccuracyWarning, match="cannot determine"):
        result = gbs.calibrate(data, r, transfer.T)
    assert not result.adequate and "nothing was tested" in repr(result)
    with pytest.raises(
        ValueError, match="needs at least 3 triples, but data has 0.*Pass the shots"
    ):
        learnt(data, r, transfer, "pnr")
    with pytest.raises(ValueError, match="matrix must be True or False"):
        gbs.calibrate(data, r, transfer, matrix=transfer)


def counts_of(r, transfer, shots, dark=0.0):
    rows = gbs.backends.Simulator(progress=False).sample(laboratory(r, transfer), shots, seed=0)
    return rows + np.random.default_rng(0).poisson(dark, rows.shape)


UNEVEN, TRANSFER = np.linspace(0.6, 1.0, 6), data_sheet(16, 6, 1, 0.49)[1]


@pytest.mark.filterwarnings("ignore:The model cannot explain")
@pytest.mark.parametrize("error", [0, 0.05])
def test_a_dead_detector(error):
    rows = counts_of(UNEVEN, with_errors(TRANSFER, error), 50_000)
    rows[:, 4] = 0
    result = gbs.calibrate(rows, UNEVEN, TRANSFER)
    assert result.efficiency[4] < 1e-3 and result.chi_square < (3 if error else 1.5)
    assert np.all(np.abs(result.squeezing - UNEVEN) < 3 * result.stderr["squeezing"])


def test_a_source_that_is_off():
    r = UNEVEN * (np.arange(6) != 2)
    data = gbs.Statistics(10**6, *cumulants(laboratory(r, TRANSFER), "pnr")[:2])
    result = gbs.calibrate(data, UNEVEN, TRANSFER)
    assert result.adequate and result.squeezing == pytest.approx(r, abs=0.01)


@pytest.mark.parametrize("rate", [0.2, 1])
def test_one_noisy_detector(rate):
    dark = rate * (np.arange(16) == 3)
    rows = counts_of(UNEVEN, TRANSFER, 100_000, dark)
    result = gbs.calibrate(rows, UNEVEN, TRANSFER, dark_counts=True)
    assert result.adequate and result.dark_counts == pytest.approx(dark, abs=0.012)


@pytest.mark.filterwarnings("ignore::pennylane_gbs.AccuracyWarning")
@pytest.mark.parametrize("shots", [3, 10])
def test_very_few_shots_give_a_physical_model(shots):
    result = gbs.calibrate(counts_of(UNEVEN, TRANSFER, shots), UNEVEN, TRANSFER, phases=True)
    assert np.linalg.norm(result.transfer, 2) < 1 + 1e-9


@pytest.mark.filterwarnings("ignore:The model cannot explain")
def test_a_real_matrix_learns_complex_errors():
    real = 0.7 * ortho_group.rvs(16, random_state=2)[:, :6]
    exact = cumulants(laboratory(UNEVEN, with_errors(real, 0.1)), "threshold")
    result = learnt(with_noise(exact, 10**8), UNEVEN, real)
    assert result.held_out < 2.5 and result.held_out_before > 50
