"""Newton's method for the weights at which a model has the data's mean on every mode.

For counts that is maximum likelihood, and convex in `log w`. For clicks it is the fixed point of
the paper's click gradient, and with fewer features than modes the generalised least-squares
solution. Either way one step needs only first and second moments, and costs O(modes³).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ...exact.moments.photons import (
    click_means,
    outcome_covariance,
    photon_covariance,
    photon_means,
    product_moments,
)
from ...gaussian.light import Light
from ...optics.detectors.banks import CLICKS
from ...optics.detectors.base import Detector
from ...types import Array

_RIDGE = 1e-11


class Solution(NamedTuple):
    """`information` is that of one row, in `theta`."""

    theta: Array
    information: Array
    iterations: int
    converged: bool


class Problem:
    """Match `means` with `w = exp(-features @ theta)`; None stands for the identity."""

    def __init__(
        self, base: Light, means: Array, detector: Detector, features: Array | None
    ) -> None:
        self.base, self.means, self.features = base, means, features
        self.counting = detector.counts_photons

    def logs(self, theta: Array) -> Array:
        return -(theta if self.features is None else self.features @ theta)

    def _in_theta(self, derivative: Array) -> Array:
        """From a last axis over `log w` to one over `theta`."""
        return -(derivative if self.features is None else derivative @ self.features)

    def _state(self, theta: Array) -> Light | None:
        """The weighted state, or None where it is not physical."""
        if np.abs(self.logs(theta)).max() > 300:
            return None
        state = self.base.weighted(np.exp(self.logs(theta)))
        try:
            state.check()
        except ValueError:
            return None
        return state

    def start(self) -> Array:
        """Equal weights, as far as features allow, at which the state is well within physical."""
        modes = self.base.modes

        def log_radius(logs: Array) -> tuple[float, Array]:
            """The log of the largest eigenvalue of the weighted matrix `K`, convex in `log w`."""
            sectors = self.base.emitted.bargmann.generating.scaled(
                np.exp(np.clip(logs, -300, 300) / 2)
            ).sectors
            pairs = [np.linalg.eigh(sector.matrix) for sector in sectors]
            values, vectors = max(pairs, key=lambda pair: pair[0][-1])
            gradient = (vectors[:, -1] ** 2).reshape(-1, modes).sum(axis=0)
            return np.log(max(values[-1], 1e-100)), gradient

        total = max(self.means.sum(), 1e-6)
        radius = np.log(min(total / (1 + total), 0.8)) / 2
        even = np.full(modes, min(radius - log_radius(np.zeros(modes))[0], self._ceiling()))
        if self.features is None:
            return -even
        theta = np.linalg.lstsq(self.features, -even)[0]

        def excess(theta: Array) -> tuple[float, Array]:
            value, gradient = log_radius(self.logs(theta))
            over = max(value - radius, 0)
            return over**2, 2 * over * self._in_theta(gradient)

        if self._state(theta) is None:
            theta = minimize(excess, theta, jac=True, method="L-BFGS-B").x
        if self._state(theta) is None:
            raise ValueError(
                "No theta makes the base physical with these features. Add a constant feature, or "
                "scale the base down with gbs.rescale."
            )
        return theta

    def _ceiling(self) -> float:
        """The equal log weight at which displacement alone would give the data's total."""
        loops = self.base.emitted.bargmann.loops
        if loops is None:
            return np.inf
        return np.log(max(self.means.sum(), 1e-6) / np.vdot(loops, loops).real)

    def _local(self, state: Light) -> tuple[Array, Array, Array | None]:
        """The gradient and the information in `theta`; for clicks also a whitening matrix."""
        if self.counting:
            gradient = self._in_theta(photon_means(state) - self.means)
            return gradient, self._in_theta(self._in_theta(photon_covariance(state)).T), None
        modes, lit = self.base.modes, click_means(state)
        pairs = np.indices((modes, modes)).reshape(2, 1, -1)
        unlit_photons = product_moments(state, *pairs).reshape(modes, modes)
        whiten = _whitening(outcome_covariance(state, np.arange(modes), CLICKS))
        jacobian = whiten @ self._in_theta(np.outer(1 - lit, photon_means(state)) - unlit_photons)
        return whiten @ (lit - self.means) @ jacobian, jacobian.T @ jacobian, whiten

    def _merit(self, state: Light, whiten: Array | None) -> float:
        if whiten is None:
            return state.log_partition - self.means @ np.log(state.tilt.weights)
        residuals = whiten @ (click_means(state) - self.means)
        return residuals @ residuals / 2

    def solve(self, rows: int, most: int) -> Solution:
        """Take up to `most` steps, until one is below a thousandth of a standard error."""
        theta, iterations = self.start(), 0
        state = self._state(theta)
        assert state is not None
        while True:
            gradient, information, whiten = self._local(state)
            step = -solve_ridged(information, gradient)
            decrement = -gradient @ step
            converged = bool(rows * decrement < 1e-6)
            if converged or iterations == most:
                return Solution(theta, information, iterations, converged)
            merit, length = self._merit(state, whiten), min(1, 5 / np.abs(self.logs(step)).max())
            slack = 1e-13 * (1 + abs(merit))
            for _ in range(50):
                trial = self._state(theta + length * step)
                if trial and self._merit(trial, whiten) <= merit - length * decrement / 3 + slack:
                    break
                length *= 0.6
            else:
                return Solution(theta, information, iterations, False)
            theta, state, iterations = theta + length * step, trial, iterations + 1


def _whitening(covariance: Array) -> Array:
    """`R` such that `RᵀR` is the inverse of `covariance`, with its eigenvalues kept from 0.

    The two ends of a lone edge always click together, so the inverse itself has entries of
    `1 / _RIDGE`, whose rounding would drown the information. Applied as `R`, they cancel first.
    """
    values, vectors = scaled_eigh(covariance)
    return (vectors / np.sqrt(np.maximum(values, _RIDGE))).T


def scaled_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues at a unit diagonal, and `V` such that `V diag(1 / values) Vᵀ` is the inverse."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return values, vectors / scale[:, None]


def solve_ridged(matrix: Array, right: Array) -> Array:
    """Solve a positive semidefinite system; its null space gets next to nothing."""
    diagonal = matrix.diagonal()
    return np.linalg.solve(matrix + np.diag(np.where(diagonal > 0, _RIDGE * diagonal, 1.0)), right)
