"""The weighted least squares behind `calibrate`, and its standard errors."""

from typing import Any

import numpy as np
from scipy.optimize import lsq_linear

from ..checks import as_rates
from ..files.statistics import Statistics
from ..gaussian.light import Light
from ..types import Array
from .laboratory import Laboratory
from .scatter import expected_moments, quadratic_variances

MOST_SQUEEZING = 5.0
_NULL = 1e-9
"""Directions with less information than this, relative to their parameters', have none."""


class MomentFit:
    """Gauss-Newton steps within bounds, with weights that follow the model."""

    def __init__(
        self,
        data: Statistics,
        squeezing: Array,
        transfer: Array,
        detector: str,
        dark_counts: Any,
        phases: bool,
    ) -> None:
        self.detector, self.shots, (outputs, inputs) = detector, data.shots, transfer.shape
        pairs = (
            np.full((outputs, outputs), np.nan) if data.covariances is None else data.covariances
        )
        # The variance of a click says no more than its mean.
        wanted = np.triu(~np.isnan(pairs), detector == "threshold")
        first, second = np.nonzero(np.column_stack([wanted, ~np.isnan(data.means)]))
        self.lab = Laboratory(
            squeezing, transfer, detector, first, np.where(second < outputs, second, -1)
        )
        self.target = self.lab.picked(data.means, pairs)

        fit_dark = isinstance(dark_counts, bool | np.bool_) and bool(dark_counts)
        dark = as_rates(0 if fit_dark else dark_counts, outputs)
        lit, rows = squeezing != 0, np.linalg.norm(transfer, axis=1)
        turned = phases & lit & (np.cumsum(lit) > 1)
        # A real matrix is a stationary point of the phases, so they start just off 0.
        offsets = turned * np.random.default_rng(0).normal(0, 1e-3, inputs)
        sizes, ceiling = [inputs, outputs, 1, outputs, inputs], np.maximum(abs(squeezing), 1e-9)
        self.vector = np.hstack([np.zeros(inputs + outputs + 1), dark, offsets])
        self.free = np.hstack([lit, rows > 0, True, [fit_dark] * outputs, turned])
        self.lower = np.repeat([-15, -15, 0, 0, -np.inf], sizes)
        self.upper = np.repeat([0, 0, 1, 1e5, np.inf], sizes)
        self.upper[: inputs + outputs] = np.log(
            np.hstack([MOST_SQUEEZING / ceiling, 1 / rows.clip(1e-9, 1)])
        )
        self.damping = 1e-6

    def chi_square(self, vector: Array) -> float:
        return np.square(self.scales * (self.lab.moments(vector) - self.target)).sum()

    def step(self) -> bool:
        """Whether the fit has converged."""
        lab, vector, free = self.lab, self.vector, self.free
        dark = lab.settings(vector).dark_counts
        moments = expected_moments(lab.state(vector), self.detector, dark, self.shots)
        self.scales = (lab.picked(*moments[2:]) + 0.1 / self.shots**2) ** -0.5
        self.jacobian = self.scales[:, None] * lab.jacobian(vector, free)
        residuals = self.scales * (self.target - lab.picked(*moments[:2]))
        norms = np.linalg.norm(self.jacobian, axis=0)
        self.norms = np.maximum(norms, 1e-7 * norms.max() + 1e-300)
        self.jacobian /= self.norms
        self.information, pull = self.jacobian.T @ self.jacobian, residuals @ self.jacobian

        before = residuals @ residuals
        bounds = [(x - vector)[free].clip(-1, 1) * self.norms for x in (self.lower, self.upper)]
        while self.damping < 1e6:
            factor = np.linalg.cholesky(self.information + self.damping * np.eye(len(pull)))
            move = lsq_linear(factor.T, np.linalg.solve(factor, pull), bounds, "bvls").x
            trial = vector.copy()
            trial[free] += move / self.norms
            trial = trial.clip(self.lower, self.upper)
            lab.settings(trial).log_amplitudes[:] -= np.log(
                np.linalg.norm(lab.transfer(trial), 2).clip(1)
            )
            gain = before - self.chi_square(trial)
            if gain >= 0:
                self.vector, self.damping = trial, max(self.damping / 30, 1e-10)
                return gain < 0.02 * max(before / len(residuals), 1)
            self.damping *= 10
        return True

    def errors(self, state: Light) -> tuple[Array, float, int]:
        """Standard errors, the correlation of squeezing with efficiency, and degrees of freedom.

        To first order, each estimate is the mean over shots of a quadratic form in their counts.
        """
        lab, (values, vectors) = self.lab, np.linalg.eigh(self.information)
        known = values > _NULL
        inverse = (vectors[:, known] / values[known]) @ vectors[:, known].T / self.norms[:, None]

        def form(row: Array) -> tuple[Array, Array]:
            table = np.zeros((lab.outputs, lab.outputs + 1))
            table[lab.first, lab.second] = self.scales * (self.jacobian @ row)
            return table[:, -1], (table[:, :-1] + table[:, :-1].T) / 2

        draws = int(np.clip(2e7 / (lab.outputs * len(inverse)), 1000, 20_000))
        dark = lab.settings(self.vector).dark_counts
        variances = quadratic_variances(state, self.detector, dark, map(form, inverse), draws)
        lost = (vectors[:, ~known] ** 2).sum(axis=1) > 1e-6
        errors = np.zeros(len(self.vector))
        errors[self.free] = np.where(lost, np.inf, np.sqrt(variances / self.shots))

        places = lab.settings(np.arange(len(errors)))
        scales = np.array([np.isin(np.flatnonzero(self.free), own) for own in places[:2]], float)
        (first, both), (_, second) = scales @ (inverse / self.norms) @ scales.T
        return errors, both / np.sqrt(first * second + 1e-300), len(self.target) - known.sum()
