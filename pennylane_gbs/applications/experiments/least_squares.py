"""The weighted least squares behind `calibrate`, and its standard errors.

If no settings explain the data, the misfit is a fault of the model, and does not average away as
noise does. A little of it can then be bought off with absurd settings. So a prior holds them near
their nominal values, and its weight grows with the misfit beyond chance.
"""

from typing import Any

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ...formats.files.statistics import Statistics
from ...gaussian.light import Light
from ...inputs.checks import as_rates
from ...optics.detectors.banks import CLICKS
from ...optics.detectors.base import Detector
from ...types import Array
from .calibration_model import CalibrationModel, Settings
from .scatter import expected_moments, quadratic_variances
from .significance import chance_bound, within_chance

MOST_SQUEEZING = 5.0

SMALLEST_VARIANCE = 0.1
"""Added to the variance of each statistic, in units of `1 / shots²`, so no weight is infinite."""

_NULL = 1e-9
"""Below this relative information, a direction in parameter space counts as undetermined."""

_UNSEEN = 0.5
"""A direction also counts as undetermined if it leaves a parameter this uncertain."""

_INVOLVED = 0.01
"""A setting takes part in such a direction if its component there is larger than this."""

_SPREADS = Settings(
    log_squeezing=0.1, log_amplitudes=0.125, thermalisation=0.5, dark_counts=0.2, phases=1.0
)
"""How far a setting may plausibly be off. That of the dark counts is relative to the light."""

_PRICE = 0.2
"""Moving all settings of one kind by their spread costs this share of the misfit."""

_OUTLIER = 3
"""A setting so many spreads from the others of its kind is a fault, and the prior lets it go."""

_DIMMEST = np.log(0.3)
"""To judge what the data show, no source or output is dimmer. Near 0, its log would be unseen."""

_MOST_DARK_COUNTS, _TINY = 1e5, 1e-9
"""The upper bound on the mean dark counts; and a setting or a distance that counts as 0."""

_FIRST_PHASES, _PROBED_PHASES = 1e-3, 0.3
"""A real matrix hides the phases. So they are scattered this far at the start, and in `_probe`."""

_GAIN_STIFFNESS = 30
"""The penalty on a singular value above 1, relative to that on a held direction."""

_SETTLED = 0.02
"""The fit ends when a round lowers χ² by less than this, times the χ² per entry if that is more."""

_DRAWS, _DRAWS_WORK = (1000, 20_000), 2e7
"""The least and most draws for the standard errors; and the work that sets their number between."""


class MomentFit:
    """Least squares within bounds, with weights that follow the model.

    The arrays of settings are laid out as `CalibrationModel.settings` says.

    Attributes:
        target, scales: The measured means and pairs, and the inverse of their standard errors.
        vector, nominal, lower, upper: The present settings, the nominal ones, and their bounds.
        free, fitted: The settings that may be fitted, and those of them that the data determine.
        spreads, prior: How far each setting may plausibly be off, and the precision of its prior.
        held: Orthonormal rows that span the undetermined combinations of fitted settings.
        stiffness: The weight of the penalty that keeps those at their nominal values.
    """

    def __init__(
        self,
        data: Statistics,
        squeezing: Array,
        transfer: Array,
        detector: Detector,
        dark_counts: Any,
        phases: bool,
    ) -> None:
        self.detector, self.shots = detector, data.shots
        outputs, inputs = transfer.shape
        pairs = data.covariances
        if pairs is None:
            pairs = np.full((outputs, outputs), np.nan)
        # The variance of a click says no more than its mean.
        wanted = np.triu(~np.isnan(pairs), k=int(detector == CLICKS))
        first, second = np.nonzero(np.column_stack([wanted, ~np.isnan(data.means)]))
        second[second == outputs] = -1  # the mark of a mean
        self.lab = CalibrationModel(squeezing, transfer, detector, first, second)
        self.target = self.lab.picked(data.means, pairs)

        fits_dark = isinstance(dark_counts, bool | np.bool_) and bool(dark_counts)
        dark = as_rates(0 if fits_dark else dark_counts, outputs)
        is_lit, row_norms = squeezing != 0, np.linalg.norm(transfer, axis=1)
        has_phase = phases & is_lit & (np.cumsum(is_lit) > 1)  # the first source is the reference
        self.free = np.hstack([is_lit, row_norms > 0, True, [fits_dark] * outputs, has_phase])
        self.nominal = np.hstack([np.zeros(inputs + outputs + 1), dark, np.zeros(inputs)])
        self.vector = self.nominal.copy()
        scatter = np.random.default_rng(0).normal(0, _FIRST_PHASES, inputs)
        self.lab.settings(self.vector).phases[:] = has_phase * scatter

        sizes = [inputs, outputs, 1, outputs, inputs]
        as_if_off = np.log(0.01 / data.shots**0.5)  # too dim to show in any of the shots
        self.lower = np.repeat([as_if_off, as_if_off, 0, 0, -np.inf], sizes)
        self.upper = np.repeat([0, 0, 1, _MOST_DARK_COUNTS, np.inf], sizes)
        upper = self.lab.settings(self.upper)
        upper.log_squeezing[:] = np.log(MOST_SQUEEZING / np.maximum(abs(squeezing), _TINY))
        upper.log_amplitudes[:] = np.log(1 / row_norms.clip(_TINY, 1))

        self.spreads = np.repeat(_SPREADS, sizes)
        means, _ = self.lab.reports(self.lab.state(self.nominal), dark)
        self.lab.settings(self.spreads).dark_counts[:] *= means.mean()
        free_of_kind = [max(kind.sum(), 1) for kind in self.lab.settings(self.free)]
        self._kind_sizes = np.repeat(free_of_kind, sizes)
        self.prior = np.zeros(len(self.vector))
        self._seems_pure = False
        self._last: tuple[Array, Array] | None = None
        self._reweigh()

    def chi_square(self, vector: Array) -> float:
        return np.square(self.scales * (self.lab.moments(vector) - self.target)).sum()

    def _cost(self, vector: Array) -> float:
        return self.chi_square(vector) + self.prior @ (vector - self.nominal) ** 2

    def precisions(self, vector: Array, chi_square: float, freedom: int) -> Array:
        """Those of the prior, for this misfit. One part treats it as noise, and one as a bias."""
        excess = max(chi_square - freedom * chance_bound(freedom), 0) if freedom > 0 else 0
        moved = self.lab.settings((vector - self.nominal) / self.spreads)
        apart = np.concatenate([each - np.median(each) for each in moved])
        as_noise, as_bias = 1 / max(freedom, 1), _PRICE / self._kind_sizes
        weights = (as_noise + as_bias) / (1 + (apart / _OUTLIER) ** 4)
        return excess * weights / self.spreads**2

    def _least_misfit(self) -> tuple[float, int]:
        """The χ² that no change of the settings removes, to first order; and its freedom."""
        jacobian, norms = _normalised(self._jacobian(self.vector, self.fitted))
        scores = self.scales * (self.lab.moments(self.vector) - self.target)
        to_bound = (self.lower - self.vector)[self.fitted].clip(None, 0)
        return _unexplained(scores, jacobian, to_bound * np.nan_to_num(norms, posinf=1))

    def held_by_prior(self) -> Array:
        """Orthonormal rows that span the directions in which the prior outweighs the data."""
        if not self.prior.any():
            return np.zeros((0, self.fitted.sum()))
        jacobian = self._jacobian(self.vector, self.fitted) / np.sqrt(self.prior[self.fitted])
        values, directions = np.linalg.eigh(jacobian.T @ jacobian)
        return directions[:, values < 1].T

    def _reweigh(self) -> None:
        """Each moment is weighted by its standard error in the present model."""
        lab, rates = self.lab, self.lab.settings(self.vector).dark_counts
        variances = expected_moments(lab.state(self.vector), self.detector, rates, self.shots)[2:]
        self.scales = (lab.picked(*variances) + SMALLEST_VARIANCE / self.shots**2) ** -0.5

    def _jacobian(self, vector: Array, free: Array) -> Array:
        """The Jacobian. The last one is cached, since each round begins where the last ended."""
        if self._last is None or not np.array_equal(self._last[0], vector):
            self._last = vector.copy(), self.lab.jacobian(vector, self.free)
        return self.scales[:, None] * self._last[1][:, free[self.free]]

    def _probe(self) -> Array:
        """The point at which to judge what the data show.

        A real matrix hides the phases, so they are moved off it. Squeezers that differ by noise
        alone would seem to tell squeezing from efficiency, so such differences are left out.
        """
        probe = self.vector.copy()
        own, free = self.lab.settings(probe), self.lab.settings(self.free)
        scatter = np.random.default_rng(0).normal(0, _PROBED_PHASES, free.phases.sum())
        own.phases[free.phases] += scatter
        for logs in (own.log_squeezing, own.log_amplitudes):
            logs.clip(_DIMMEST, None, out=logs)

        # Could one squeezing for all, with the other settings, give the same data?
        is_lit = free.log_squeezing
        by_source, others = np.split(self._jacobian(probe, self.free), [is_lit.sum()], axis=1)
        others, _ = _normalised(np.column_stack([by_source.sum(axis=1), others]))
        logs = own.log_squeezing[is_lit]
        misfit, _ = _unexplained(by_source @ logs, others, -np.inf)
        if within_chance(misfit / len(logs), len(logs)):
            own.log_squeezing[is_lit] = logs.mean()
        return probe

    def _hold_what_is_unseen(self) -> None:
        """Keep what the data cannot determine at its nominal value, and list it in `held`.

        The thermalisation is an exception if it only trades with the overall squeezing. Along such
        a direction, the settings then take the place that is most plausible by their spreads.
        That place can lie below no thermalisation at all, and then the exception ends.
        """
        jacobian, places = self._jacobian(self._probe(), self.free), np.flatnonzero(self.free)
        is_squeezing = places < self.lab.inputs
        is_extra = places >= self.lab.inputs + self.lab.outputs  # neither squeezing nor efficiency
        self.stiffness = np.linalg.norm(jacobian[:, ~is_extra], axis=0).max()
        # One more row, as if the overall squeezing had been measured, makes the exception.
        overall = self.stiffness * is_squeezing * (not self._seems_pure)
        unseen = _unseen_directions(np.vstack([jacobian, overall]))
        kept = ~(is_extra & (np.linalg.norm(unseen, axis=0) > _INVOLVED))
        self.fitted = self.free.copy()
        self.fitted[self.free] = kept
        self.vector = np.where(self.fitted, self.vector, self.nominal)
        self.held = _unseen_directions(jacobian[:, kept])
        variances = (self._kind_sizes * self.spreads**2)[self.fitted]
        self._springs = np.linalg.qr((self.held / variances).T)[0].T

    def step(self) -> bool:
        """Some steps of SciPy's solver, at fixed weights. Returns whether they gained nothing."""
        given = self.vector
        self._hold_what_is_unseen()
        origin = self.vector
        self.prior = self.precisions(origin, *self._least_misfit())
        before = self._cost(given)
        room = np.array([self.lower - origin, self.upper - origin])[:, self.fitted]
        room[np.abs(room) < _TINY] = 0  # the solver would stall just inside a bound
        found = least_squares(
            lambda step: self._residuals(self._moved(origin, step)),
            np.zeros(self.fitted.sum()),
            lambda step: self._residual_jacobian(self._moved(origin, step)),
            tuple(room),
            method="dogbox",
            ftol=0.01 / len(self.target),
            xtol=1e-5,
            max_nfev=20,
        )
        self.vector = self._moved(origin, found.x).clip(self.lower, self.upper)
        # Take off whatever gain the penalty has left.
        gain = np.linalg.norm(self.lab.transfer(self.vector), 2)
        self.lab.settings(self.vector).log_amplitudes[:] -= np.log(max(float(gain), 1))
        self.vector = np.maximum(self.vector, self.lower)
        improvement = before - self._cost(self.vector)
        self._reweigh()
        was_pure = self._seems_pure
        self._seems_pure |= self.lab.settings(self.vector).thermalisation.item() < _TINY
        is_settled = was_pure == self._seems_pure or not len(self.held)
        return is_settled and improvement < _SETTLED * max(before / len(self.target), 1)

    def _moved(self, origin: Array, step: Array) -> Array:
        vector = origin.copy()
        vector[self.fitted] += step
        return vector

    def _residuals(self, vector: Array) -> Array:
        """The misfit of the data; the prior; stiff penalties on held directions and on any gain."""
        gains = np.linalg.svd(self.lab.transfer(vector), compute_uv=False)
        moved = (vector - self.nominal)[self.fitted]
        amplifying = _GAIN_STIFFNESS * (gains - 1).clip(0)
        springs = self.stiffness * np.append(self._springs @ moved, amplifying)
        misfit = self.scales * (self.lab.moments(vector) - self.target)
        return np.concatenate([misfit, np.sqrt(self.prior[self.fitted]) * moved, springs])

    def _residual_jacobian(self, vector: Array) -> Array:
        left, gains, _ = np.linalg.svd(self.lab.transfer(vector), full_matrices=False)
        # A singular value s with the left vector u changes by s |u_k|² with the log of row k.
        by_gain = np.zeros((len(vector), len(gains)))
        slopes = _GAIN_STIFFNESS * np.abs(left) ** 2 * gains
        self.lab.settings(by_gain).log_amplitudes[:] = slopes * (gains > 1)
        springs = np.vstack([self._springs, by_gain[self.fitted].T])
        prior = np.diag(np.sqrt(self.prior[self.fitted]))
        return np.vstack([self._jacobian(vector, self.fitted), prior, self.stiffness * springs])

    def errors(self, state: Light) -> tuple[Array, float, int]:
        """Standard errors, the correlation of squeezing with efficiency, and degrees of freedom.

        To first order, each estimate is the mean over shots of a quadratic form in their counts.
        """
        lab = self.lab
        jacobian, norms = _normalised(self._jacobian(self.vector, self.free))
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        known = values > _NULL
        inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T / norms[:, None]

        def form(row: Array) -> tuple[Array, Array]:
            """The linear and the quadratic coefficients of the estimate of one setting."""
            table = np.zeros((lab.outputs, lab.outputs + 1))
            table[lab.first, lab.second] = self.scales * (jacobian @ row)
            return table[:, -1], (table[:, :-1] + table[:, :-1].T) / 2

        draws = int(np.clip(_DRAWS_WORK / (lab.outputs * len(inverse)), *_DRAWS))
        dark = lab.settings(self.vector).dark_counts
        variances = quadratic_variances(state, self.detector, dark, map(form, inverse), draws)
        is_unknown = (vectors[:, ~known] ** 2).sum(axis=1) > 1e-6  # it has a share in a null vector
        errors = np.zeros(len(self.vector))
        errors[self.free] = np.where(is_unknown, np.inf, np.sqrt(variances / self.shots))

        # The covariance matrix of two sums: of all log squeezings, and of all log amplitudes.
        places = lab.settings(np.arange(len(errors)))
        kinds = places.log_squeezing, places.log_amplitudes
        sums = np.array([np.isin(np.flatnonzero(self.free), kind) for kind in kinds], float)
        (first, both), (_, second) = sums @ (inverse / norms) @ sums.T
        correlation = both / np.sqrt(first * second + 1e-300)
        return errors, correlation, len(self.target) - known.sum()


def _normalised(jacobian: Array) -> tuple[Array, Array]:
    """A matrix with columns of length 1, and their lengths. Negligible columns become 0."""
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-7 * norms.max(), norms, np.inf)
    return jacobian / norms, norms


def _unexplained(scores: Array, columns: Array, least: Array | float) -> tuple[float, int]:
    """The least `|scores + columns · x|²` over `x ≥ least`, for unit columns; and its freedom."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    roots, vectors = np.sqrt(values[values > _NULL]), vectors[:, values > _NULL]
    inside = scores @ columns @ vectors / roots  # in an orthonormal basis of their span
    left = 2 * lsq_linear((vectors * roots).T, -inside, (least, np.inf), method="bvls").cost
    return scores @ scores - inside @ inside + left, len(scores) - len(roots)


def _unseen_directions(jacobian: Array) -> Array:
    """Orthonormal rows that span the directions which the data cannot see."""
    values, directions = np.linalg.eigh(jacobian.T @ jacobian)
    unit, _ = _normalised(jacobian)
    nulls = np.sum(np.linalg.eigvalsh(unit.T @ unit) <= _NULL)
    is_null = np.arange(len(values)) < nulls  # the eigenvalues ascend
    uncertainty = np.abs(directions).max(axis=0) / np.sqrt(np.maximum(values, 1e-300))
    return directions[:, is_null | (uncertainty > _UNSEEN)].T
