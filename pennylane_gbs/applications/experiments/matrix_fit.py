"""The fit of every entry of a transfer matrix, to means, pairs and triples.

It starts where the fit of the settings ended, and minimises

    χ² + strength · Σ |Δ_jk / spread_jk|² + the prior of the settings.

`Δ` is added to the nominal matrix, whose rows then get their old brightness back. So the precise
means pin down the efficiencies alone, and do not slow the other steps. The strength falls from
round to round, for as long as triples that are held out of the fit are predicted better.
"""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import value_and_grad
from autograd.tracer import getval
from scipy.linalg import solve_triangular
from scipy.optimize import Bounds, minimize
from tqdm import tqdm

from ...exact.moments.triples import expected_triples, undisplaced_triples
from ...formats.files.triples import all_triples
from ...numerics.matrices.nearest import nearest_passive
from ...types import Array, Tensor
from .calibration_model import CalibrationModel
from .least_squares import SMALLEST_VARIANCE, MomentFit
from .significance import chance_bound

_HELD_OUT, _FEWEST_HELD_OUT = 0.1, 50
"""The share of the triples that is held out. Of few triples it is more, but at most a third."""

_WEAKENING, _ROUNDS, _STEPS = 4.0, 12, 120
"""The factor by which the prior weakens in each round; the most rounds; and steps in a round."""

_INDEPENDENT = 2000
"""The errors of triples are correlated, so more of them do not make their χ² more certain."""

_MOST_DISTRUST = 30.0
"""The variance of a mean is multiplied by the χ² per entry of the pairs, up to this."""

_MOST_BIAS = 0.005
"""That factor is lowered if the mean total would be off by more than this share."""

_SMALL_GAIN, _CLEAR_LOSS = 0.999, 1.02
"""Factors by which the held-out χ² changes in a round."""

_NUDGE = 0.01
"""A real matrix is a saddle point for its imaginary errors, so a stalled fit is moved by this."""

_GAIN_STIFFNESS = 100.0
"""The penalty on a matrix that amplifies, relative to the mean curvature of χ² in an entry."""


class Triples(NamedTuple):
    """Some triples of modes, shape (3, count), with their cumulants and standard errors."""

    modes: Array
    measured: Array
    errors: Array


class Trial(NamedTuple):
    """A model: the settings `vector` on the matrix of `lab`, and how well it does.

    Attributes:
        changes: The real and imaginary parts of `Δ / spread`, shape (2, outputs, inputs).
        moments, fitted, held_out: The z-scores of the means and pairs, and of both sets of triples.
    """

    lab: CalibrationModel
    vector: Array
    changes: Array
    moments: Array
    fitted: Array
    held_out: Array

    @property
    def score(self) -> float:
        return float(np.mean(self.held_out**2))

    @property
    def chi_square(self) -> float:
        """Per entry: that of the means and pairs, or the score, whichever is worse."""
        return max(float(np.mean(self.moments**2)), self.score)

    @property
    def adequate(self) -> bool:
        kinds = self.moments, self.held_out
        return all(np.mean(z**2) <= chance_bound(min(len(z), _INDEPENDENT)) for z in kinds)

    def beats(self, other: "Trial") -> bool:
        """Whether its held-out χ² is lower by two standard deviations of their difference."""
        gain = np.sum(other.held_out**2 - self.held_out**2)
        return bool(gain > 4 * np.linalg.norm(other.held_out - self.held_out))


class MatrixFit:
    """Each statistic keeps the standard error that it has in the model without `Δ`."""

    def __init__(self, fit: MomentFit, measured: Array, rng: np.random.Generator) -> None:
        self.fit, self.rng, lab = fit, rng, fit.lab
        self.most_distrust = _MOST_DISTRUST
        known = np.flatnonzero(~np.isnan(measured))
        modes = all_triples(lab.outputs)[:, known]
        dark_counts = lab.settings(fit.vector).dark_counts
        light = lab.state(fit.vector)
        _, variances = expected_triples(light, lab.detector, dark_counts, modes, fit.shots)
        errors = np.sqrt(variances + SMALLEST_VARIANCE / fit.shots**2)
        count = max(int(_HELD_OUT * len(known)), min(_FEWEST_HELD_OUT, len(known) // 3))
        is_held_out = rng.permutation(len(known)) < count
        self.fitted, self.held_out = (
            Triples(np.ascontiguousarray(modes[:, own]), measured[known][own], errors[own])
            for own in (~is_held_out, is_held_out)
        )

        # The error of a measured entry is partly proportional to it, and partly common to all.
        squares, self.photons = np.abs(lab.nominal_transfer) ** 2, lab.sources(fit.vector)[0]
        is_seen = np.outer(squares @ self.photons > 0, self.photons > 0)
        self.spreads = is_seen * np.sqrt((squares + squares[is_seen].mean()) / 2)
        self.start = self._trial(fit.vector, np.zeros((2, *squares.shape)))
        self.jacobian = fit.scales[:, None] * lab.jacobian(fit.vector, fit.free)
        self.curvature = self._mean_curvature()

    @property
    def nominal(self) -> Trial:
        """The model with which the calibration began."""
        return self._trial(self.fit.nominal, np.zeros(self.start.changes.shape))

    def means_misfit(self, trial: Trial) -> float:
        """The root mean square of the z-scores of the means."""
        return float(np.sqrt(np.mean(trial.moments[self.fit.lab.second < 0] ** 2)))

    def best(self, progress: bool) -> Trial:
        """The model of the best round, if that is clearly better than the start."""
        best = latest = self.start
        if best.adequate:
            return best
        with tqdm(total=_ROUNDS * _STEPS, desc="Fitting", ascii=True, disable=not progress) as bar:
            for number in range(_ROUNDS):
                strength = self.curvature * _WEAKENING ** (1 - number)
                earlier, latest = latest, self._round(latest, strength, bar.update)
                while self.most_distrust > 1 and (bias := self._bias(latest)) > _MOST_BIAS:
                    self.most_distrust = max(self.most_distrust * _MOST_BIAS / bias / 2, 1)
                    latest = self._round(latest, strength, lambda: None)
                best = min(best, latest, key=lambda trial: trial.score)
                bar.set_postfix(held_out=f"{best.score:.3g}", refresh=False)
                bar.update((number + 1) * _STEPS - bar.n)
                if not latest.score < _SMALL_GAIN * earlier.score:
                    if best.adequate or not latest.score < _CLEAR_LOSS * best.score:
                        break
                    nudge = self.rng.normal(0, _NUDGE, latest.changes.shape)
                    latest = latest._replace(changes=latest.changes + nudge)
            bar.update(bar.total - bar.n)
        return best if best.beats(self.start) else self.start

    def _bias(self, trial: Trial) -> float:
        """How far the sum of the measured means is off, relative to itself."""
        fit, is_mean = self.fit, self.fit.lab.second < 0
        total = max(fit.target[is_mean].sum(), 1 / fit.shots)
        return abs(np.sum((trial.moments / fit.scales)[is_mean])) / total

    def _lab(self, changes: Tensor) -> CalibrationModel:
        """The model with these changes, and each row scaled back to the photons that it had."""
        nominal = self.fit.lab.nominal_transfer
        real = nominal.real + self.spreads * changes[0]
        imag = nominal.imag + self.spreads * changes[1]
        before = np.abs(nominal) ** 2 @ self.photons
        after = anp.dot(real**2 + imag**2, self.photons)
        is_dark = before == 0
        factors = anp.sqrt((before + is_dark) / (after + is_dark))
        return self.fit.lab.with_matrix(factors[:, None] * (real + 1j * imag))

    def _scores(self, lab: CalibrationModel, vector: Tensor, *sets: Triples) -> list[Tensor]:
        """The z-scores of the means and pairs, and those of each set of triples."""
        light, dark_counts = lab.state(vector), lab.settings(vector).dark_counts
        means, pairs = lab.reports(light, dark_counts)
        scores = [self.fit.scales * (lab.picked(means, pairs) - self.fit.target)]
        for modes, measured, errors in sets:
            predicted = undisplaced_triples(light, lab.detector, dark_counts, pairs, modes)
            scores.append((predicted - measured) / errors)
        return scores

    def _trial(self, vector: Array, changes: Array) -> Trial:
        """Whatever gain the penalty has left is taken off here."""
        lab = self._lab(changes)
        if np.linalg.norm(transfer := lab.transfer(vector), 2) > 1:
            factors = lab.with_matrix(np.ones(transfer.shape)).transfer(vector)
            lab = lab.with_matrix(nearest_passive(transfer, 0) / factors)
        return Trial(lab, vector, changes, *self._scores(lab, vector, self.fitted, self.held_out))

    def _mean_curvature(self) -> float:
        """That of χ² / 2 in one entry of `changes`, from a small step in a random direction."""
        step, vector = 1e-5 * self.rng.choice([-1, 1], self.start.changes.shape), self.start.vector
        before, after = (
            np.concatenate(self._scores(self._lab(x), vector, self.fitted))
            for x in (0 * step, step)
        )
        return max(np.sum((after - before) ** 2) / np.sum(step[:, self.spreads > 0] ** 2), 1.0)

    def _round(self, start: Trial, strength: float, on_step: Callable[[], object]) -> Trial:
        """L-BFGS, in coordinates in which all directions have about the same curvature."""
        fit, is_mean = self.fit, self.fit.lab.second < 0
        # Where the pairs do not fit, the means would otherwise be trusted far beyond the model.
        pair_misfit = np.mean(start.moments[~is_mean] ** 2) if not is_mean.all() else 1
        weights = np.where(is_mean, 1 / np.clip(pair_misfit, 1, self.most_distrust), 1)
        seen = np.concatenate([start.moments[~is_mean], start.fitted])
        precisions = fit.precisions(start.vector, np.sum(seen**2), len(seen)) + fit.spreads**-2
        hessian = (self.jacobian.T * weights) @ self.jacobian + np.diag(precisions[fit.free])
        axes, bounds = _even_axes(fit, hessian, start.vector)
        unit, count = (self.curvature + strength) ** -0.5, axes.shape[1]

        def point_at(x: Tensor) -> tuple[Tensor, Tensor]:
            changes = start.changes + unit * anp.reshape(x[count:], start.changes.shape)
            return start.vector + anp.dot(axes, x[:count]), changes

        def cost(x: Tensor) -> Tensor:
            vector, changes = point_at(x)
            lab = self._lab(changes)
            moments, triples = self._scores(lab, vector, self.fitted)
            misfit = anp.dot(weights, moments**2) + anp.dot(triples, triples)
            of_settings = anp.dot(precisions, (vector - fit.nominal) ** 2)
            prior = strength * anp.sum(changes**2) + of_settings
            stiffness = _GAIN_STIFFNESS * self.curvature / np.mean(self.spreads**2)
            return (misfit + prior + stiffness * _gain(lab.transfer(vector))) / 2

        endless = np.full(start.changes.size, np.inf)
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may go far too far
            found = minimize(
                value_and_grad(cost),
                np.zeros(count + len(endless)),
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(np.append(bounds[0], -endless), np.append(bounds[1], endless)),
                callback=lambda _: on_step(),
                options={"maxiter": _STEPS, "ftol": 0.1 / len(seen), "maxcor": 20},
            )
        vector, changes = point_at(found.x)
        return self._trial(vector.clip(fit.lower, fit.upper), changes)


def _gain(transfer: Tensor) -> Tensor:
    """The squared distance to the matrices that do not amplify. The nearest may be held fixed."""
    plain = getval(transfer)
    if not np.isfinite(plain).all() or np.linalg.norm(plain, 2) <= 1:
        return 0.0
    gap = transfer - nearest_passive(plain, 0)
    return anp.sum(anp.real(gap) ** 2 + anp.imag(gap) ** 2)


def _even_axes(fit: MomentFit, hessian: Array, origin: Array) -> tuple[Array, Array]:
    """Steps of the settings that each have the curvature 1, as columns; and bounds on each.

    The thermalisation and the dark counts often lie on a bound. So each moves along one axis alone,
    on which the other settings follow it as closely as they can.
    """
    free = np.flatnonzero(fit.free)
    places = fit.lab.settings(np.arange(len(origin)))
    is_bounded = np.isin(free, np.append(places.thermalisation, places.dark_counts))
    order, first = np.argsort(is_bounded, kind="stable"), np.sum(~is_bounded)
    root = np.linalg.cholesky(hessian[np.ix_(order, order)]).T
    lengths = np.linalg.norm(root[first:, first:], axis=0)
    root[first:, first:] = np.diag(lengths)
    axes = np.zeros((len(origin), len(free)))
    axes[free[order]] = solve_triangular(root, np.eye(len(free)))
    room = np.array([fit.lower - origin, fit.upper - origin])[:, free[is_bounded]]
    bounds = np.array([[-np.inf], [np.inf]]) * np.ones(len(free))
    bounds[:, first:] = room * lengths
    return axes, bounds
