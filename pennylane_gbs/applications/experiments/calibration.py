"""`calibrate`: correct the nominal model of a machine from its correlations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import warn
from ...exact.support import refuse_clicks
from ...formats.files.statistics import Statistics, as_statistics
from ...gaussian.state import GaussianState, light_of
from ...inputs.checks import as_count, as_generator, as_tensor, counted, unwrapped
from ...inputs.labels import labels_of
from ...optics.detectors.banks import COUNTER, as_detector
from ...types import Array
from .calibration_model import CalibrationModel, Settings
from .data_sheet import as_nominal
from .least_squares import MomentFit
from .matrix_fit import MatrixFit, Trial
from .significance import within_chance

_NAMES = "squeezing", "efficiency", "thermalisation", "dark counts", "phases"

_FEWEST_TRIPLES = 3
"""One to hold out, and two to fit."""

_MUCH_WORSE = 2
"""A misfit of the means that grows by this factor is worth a note."""


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The outcome of `calibrate`.

    Attributes:
        state: The light at the detectors, ready to be the base of `WAW`.
        squeezing: The signed squeezing of each input.
        transfer: The transfer matrix, with the fitted efficiencies, phases and entries.
        thermalisation: The fraction `ε` by which `⟨aa⟩` of each source falls short of pure
            squeezing.
        dark_counts: The mean dark counts of each detector.
        efficiency: The efficiency of each output, relative to the nominal one.
        phases: The phase that was added to each input.
        stderr: A dict of the standard errors of those six fields; for `transfer`, of the
            magnitudes. They are 0 for what was not fitted, and infinite for what the data cannot
            determine. With `matrix` they are those of the fit without it, which counts the errors
            of the matrix as noise; that of `transfer` also has the typical correction of an entry.
        chi_square: The goodness of fit, per degree of freedom. It is near 1 for a good model, and
            NaN if the data cannot test the model. With `matrix` it is per entry, and is at least
            `held_out`.
        adequate: Whether the model was tested, and shot noise explains the misfit. If there is
            more, the standard errors have been multiplied by the square root of its χ².
        notes: What the data cannot tell apart, and what went wrong.
        held_out: With `matrix`, the χ² per entry of triples that the fit did not see. Else None.
        held_out_before: The same for the model without `matrix`. It is never lower.
    """

    state: GaussianState
    squeezing: Array
    transfer: Array
    thermalisation: float
    dark_counts: Array
    efficiency: Array
    phases: Array
    stderr: dict[str, Any]
    chi_square: float
    adequate: bool
    notes: list[str]
    held_out: float | None = None
    held_out_before: float | None = None

    def __repr__(self) -> str:
        unit = "degree of freedom" if self.held_out is None else "entry"
        head = (
            f"<Calibration: {len(self.squeezing)} inputs, {self.state.modes} outputs, "
            f"thermalisation {self.thermalisation:.3f} +/- {self.stderr['thermalisation']:.1g}, "
            f"chi^2 {self.chi_square:.3g} per {unit}>"
        )
        lines = [head]
        if self.held_out is not None:
            lines.append(
                f"Held-out triples: chi^2 {self.held_out:.3g} per entry, and "
                f"{self.held_out_before:.3g} without the fit of the matrix."
            )
        return "\n".join([*lines, *self.notes])


def calibrate(
    data: Any,
    squeezing: Any,
    transfer: Any,
    *,
    detector: str | None = None,
    dark_counts: Any = 0,
    phases: bool = False,
    max_iterations: int = 30,
    matrix: bool = False,
    seed: Any = 0,
    progress: bool = True,
) -> Calibration:
    r"""Fit the squeezings, the efficiencies, a thermalisation and perhaps the whole matrix.

    The model is that of Drummond et al. (2022):

    .. math::
        \langle a_j a_k^\dagger \rangle - \delta_{jk} = (T \sinh^2 r \, T^\dagger)_{jk}, \qquad
        \langle a_j a_k \rangle = -(1 - \epsilon) (T \sinh r \cosh r \, T^T)_{jk}

    Means and covariances are fitted by least squares, weighted by their variances. The standard
    errors allow for the correlations between them. The totals are never used, so `validate` can
    test the result on those. What the data cannot show, for their noise or for their misfit, stays
    near its nominal value, and `.notes` lists it. A model that cannot explain the data raises an
    `AccuracyWarning`. No shots are taken.

    With `matrix`, every entry of `T` is then fitted to the triples as well. A prior draws it toward
    the nominal one. A tenth of the triples is held out, and chooses the strength of that prior. If
    they are not predicted clearly better, the result is the one without `matrix`.

    Args:
        data: Shots, in any form that `read_samples` lists; or `Statistics`.
        squeezing: The nominal, signed `r` of each input. Inputs at 0 are not fitted.
        transfer: The nominal amplitudes `T`, shape (outputs, inputs).
        detector: "pnr" for counts, "threshold" for clicks. By default counts, but shots that
            plainly are clicks are refused.
        dark_counts: True to fit them on each detector. Or their known mean: one number, or one per
            detector.
        phases: Whether to fit the phase of each input, relative to the first.
        max_iterations: The most rounds of the fit of the settings. Each recomputes the variances.
            A fit that needs more is refused.
        matrix: Whether to fit every entry of `transfer`. `Statistics` must then have triples.
        seed: Fixes which triples are held out.
        progress: Whether the fit of the matrix shows a progress bar.

    >>> from scipy.stats import unitary_group
    >>> transfer = 0.8 * unitary_group.rvs(4, random_state=0)
    >>> @qml.qnode(qml.device("gbs.waw", seed=0), shots=100_000)
    ... def machine():
    ...     gbs.Squeezing([0.5, 0.7, 0.6, 0.4], 0, wires=range(4))
    ...     gbs.Interferometer(transfer, wires=range(4))
    ...     return qml.sample()
    >>> gbs.calibrate(machine(), [0.55] * 4, transfer).squeezing.round(1)
    array([0.5, 0.7, 0.6, 0.4])
    """
    kind = COUNTER if detector is None else as_detector(unwrapped(detector))
    labels, dark_counts = labels_of(transfer), unwrapped(dark_counts)
    if labels_of(dark_counts):
        dark_counts = as_tensor(dark_counts, "dark_counts", labels)
    most, rng = as_count(max_iterations, "max_iterations"), as_generator(seed)
    if np.size(matrix) != 1:
        raise ValueError("matrix must be True or False. Give the nominal matrix as transfer.")
    data = as_statistics(data, kind, order=3 if matrix else 2, vertices=labels)
    triples = _triples_of(data) if matrix else None
    squeezing, transfer = as_nominal(squeezing, transfer, len(data.means))
    fit = MomentFit(data, squeezing, transfer, kind, dark_counts, bool(phases))
    converged = any(fit.step() for _ in range(most))
    if detector is None and data.are_bits:
        refuse_clicks(data.means, data.shots, fit.lab.state(fit.vector))
    if not converged:
        raise ValueError(
            f"The calibration has not converged in {counted(most, 'round')}. Raise max_iterations, "
            "and check the nominal squeezing and the orientation of the transfer matrix."
        )
    result = _of_settings(fit)
    if triples is not None:
        matrix_fit = MatrixFit(fit, triples, rng)
        best = matrix_fit.best(progress)
        result = _with_matrix(result, matrix_fit.start, best)
        result.notes.extend(_drawbacks(matrix_fit, best))
    if result.held_out == result.held_out_before:  # the settings are those of `fit`
        result.notes.extend(_held_by_prior(fit))
    faults = _faults(result)
    for fault in faults:
        warn(fault)
    state = GaussianState(light_of(result.state), labels)
    return replace(result, state=state, notes=faults + result.notes)


def _triples_of(data: Statistics) -> Array:
    count = 0 if data.triples is None else np.sum(~np.isnan(data.triples))
    if data.triples is None or count < _FEWEST_TRIPLES:
        raise ValueError(
            f"matrix=True needs at least {_FEWEST_TRIPLES} triples, but data has {count}. Pairs "
            "alone would fit any matrix's errors, and their own noise too. Pass the shots of 4 "
            "modes or more, or give Statistics its triples."
        )
    return data.triples


def _fields(lab: CalibrationModel, vector: Array) -> dict[str, Any]:
    """Those of a `Calibration` that describe the machine."""
    found = lab.settings(vector)
    return {
        "state": GaussianState(lab.state(vector)),
        "squeezing": lab.squeezing(vector),
        "transfer": lab.transfer(vector),
        "thermalisation": found.thermalisation.item(),
        "dark_counts": found.dark_counts,
        "efficiency": np.exp(2 * found.log_amplitudes),
        "phases": found.phases,
    }


def _of_settings(fit: MomentFit) -> Calibration:
    lab, vector, fields = fit.lab, fit.vector, _fields(fit.lab, fit.vector)
    errors, correlation, freedom = fit.errors(lab.state(vector))
    chi_square = float(fit.chi_square(vector) / freedom) if freedom else np.nan
    adequate = bool(freedom) and within_chance(chi_square, freedom)
    own = lab.settings(errors * chi_square**0.5 if freedom and not adequate else errors)
    magnitudes = np.abs(fields["transfer"])
    stderr = {
        "squeezing": np.abs(fields["squeezing"]) * own.log_squeezing,
        "transfer": magnitudes * np.where(magnitudes > 0, own.log_amplitudes[:, None], 0),
        "thermalisation": own.thermalisation.item(),
        "dark_counts": own.dark_counts,
        "efficiency": 2 * fields["efficiency"] * own.log_amplitudes,
        "phases": own.phases,
    }
    notes = _held(fit)
    if abs(correlation) > 0.9:
        notes.append(
            "More squeezing with less efficiency gives nearly the same light: their overall "
            f"scales have the correlation {correlation:.3f}. Thermalisation moves with them, and "
            "the state is known better than any of the three."
        )
    return Calibration(
        **fields, stderr=stderr, chi_square=chi_square, adequate=adequate, notes=notes
    )


def _with_matrix(plain: Calibration, start: Trial, best: Trial) -> Calibration:
    result = replace(
        plain,
        chi_square=best.chi_square,
        adequate=best.adequate,
        held_out=best.score,
        held_out_before=start.score,
    )
    if best is start:
        note = "No fit of the transfer matrix predicts the triples clearly better, so it was kept."
        if not start.adequate:
            note += " It may still be wrong: triples need more light and more shots than pairs."
        return replace(result, notes=[*plain.notes, note])
    fields = _fields(best.lab, best.vector)
    correction = np.sqrt(np.mean(np.abs(fields["transfer"] - plain.transfer) ** 2))
    stderr = plain.stderr | {"transfer": np.hypot(plain.stderr["transfer"], correction)}
    note = (
        "The data show the light, and so the matrix only up to the phase of each output and a real "
        "rotation among squeezers of like strength. Those stay near nominal."
    )
    return replace(result, **fields, stderr=stderr, notes=[*plain.notes, note])


def _drawbacks(fit: MatrixFit, best: Trial) -> list[str]:
    """Where a model that does not fit has bought its gain at the price of something else."""
    if best.adequate:
        return []
    notes, nominal = [], fit.nominal
    if nominal.beats(best):
        notes.append(
            f"The nominal model predicts the held-out triples better, with a chi^2 of "
            f"{nominal.score:.3g} per entry. So the machine may have a fault that the model lacks, "
            "such as a noisy pump, and the fit may only mimic that."
        )
    before, after = fit.means_misfit(fit.start), fit.means_misfit(best)
    if after > _MUCH_WORSE * max(before, 1):
        notes.append(
            f"The means have given way to the pairs and triples: they are {after:.3g} standard "
            f"errors off, and {before:.3g} without the fit of the matrix."
        )
    return notes


def _held(fit: MomentFit) -> list[str]:
    """What was left at its nominal value, since the data do not show it."""
    notes, unfitted = [], _listed(fit.lab.settings(fit.free & ~fit.fitted))
    if unfitted:
        notes.append(
            f"The data cannot determine these, so they keep their nominal values: {unfitted}."
        )
    if len(fit.held):
        notes.append(
            f"The data cannot determine {counted(len(fit.held), 'combination')} of these "
            f"parameters, so they stay near their nominal values: {_involved(fit, fit.held)}."
        )
    return notes


def _held_by_prior(fit: MomentFit) -> list[str]:
    if len(hidden := fit.held_by_prior()) <= len(fit.held):
        return []
    return [
        f"The misfit hides {counted(len(hidden), 'combination')} of these parameters, so a prior "
        f"holds them near their nominal values: {_involved(fit, hidden)}."
    ]


def _involved(fit: MomentFit, directions: Array) -> str:
    """The settings that have a fair part in these orthonormal directions."""
    chosen, fair = np.zeros(len(fit.vector), dtype=bool), min(0.05, 0.3 / len(fit.vector) ** 0.5)
    chosen[fit.fitted] = np.linalg.norm(directions, axis=0) > fair
    return _listed(fit.lab.settings(chosen)) or "all parameters"


def _listed(chosen: Settings) -> str:
    def named(name: str, own: Array) -> str:
        return name if own.all() else f"{name} {np.flatnonzero(own).tolist()}"

    return ", ".join(named(*pair) for pair in zip(_NAMES, chosen, strict=True) if pair[1].any())


def _faults(result: Calibration) -> list[str]:
    errors = (result.stderr[name.replace(" ", "_")] for name in _NAMES)
    lost = [name for name, x in zip(_NAMES, errors, strict=True) if np.isinf(x).any()]
    notes = []
    if lost:
        notes.append(
            f"The data cannot determine all of: {', '.join(lost)}. Other values explain them as "
            "well, and those standard errors are infinite. Give covariances, or fit fewer "
            "parameters."
        )
    if np.isnan(result.chi_square):
        notes.append(
            "The data cannot determine whether the model is right, so nothing was tested: it has a "
            "setting for each of their entries, and would fit a wrong matrix too. Give covariances."
        )
    elif not result.adequate:
        is_lossless = np.linalg.norm(result.transfer, 2) > 1 - 1e-9
        notes.append(
            f"The model cannot explain the data: they stay {result.chi_square**0.5:.3g} standard "
            f"errors from it, on average. Try whichever of matrix=True, phases=True and "
            "dark_counts=True you have not, and check the transfer matrix"
            + (", which is at the limit of no loss." if is_lossless else " and its orientation.")
        )
    return notes
