"""How much the measured means and covariances of a state scatter between runs of shots."""

from collections.abc import Iterable

import numpy as np

from ...exact.clicks.phase_space import PositiveP
from ...exact.moments.photons import outcome_covariance, outcome_means
from ...exact.moments.triples import count_cumulants
from ...gaussian.light import Light
from ...optics.detectors.base import Detector
from ...types import Array


def expected_moments(
    state: Light, detector: Detector, dark_counts: Array, shots: int
) -> tuple[Array, Array, Array, Array]:
    """The means and covariances, and the variances of their estimates from this many shots."""
    means = outcome_means(state, detector, dark_counts)
    matrix = outcome_covariance(state, np.arange(state.modes), detector, dark_counts)
    variances = matrix.diagonal()
    if detector.counts_photons:
        fourth = _fourth_cumulants(state, dark_counts)
    else:
        fourth = np.outer(1 - 2 * means, 1 - 2 * means) * matrix - 2 * matrix**2
    spread = fourth / shots + (np.outer(variances, variances) + matrix**2) / (shots - 1)
    return means, matrix, np.maximum(variances, 0) / shots, np.maximum(spread, 0)


def _fourth_cumulants(state: Light, dark_counts: Array) -> Array:
    """`κ(n_j, n_j, n_k, n_k)`."""
    table = np.diag(count_cumulants(state, dark_counts, np.arange(state.modes)[None], 4)[4])
    j, k = pairs = np.array(np.triu_indices(state.modes, 1))
    table[j, k] = table[k, j] = count_cumulants(state, dark_counts, pairs, 2)[2, 2]
    return table


def quadratic_variances(
    state: Light,
    detector: Detector,
    dark_counts: Array,
    forms: Iterable[tuple[Array, Array]],
    draws: int,
) -> Array:
    """For each form `(a, B)`, the variance of `a·y + y·By` with `y = x - ⟨x⟩` in one shot.

    It is estimated in phase space, where the modes are independent, and raised by its own standard
    error. No shots are needed, so the light may be bright.
    """
    means = outcome_means(state, detector, dark_counts)
    matrix = outcome_covariance(state, np.arange(state.modes), detector, dark_counts)
    rates = PositiveP(*state.moments.parts).intensities(np.random.default_rng(0), draws)
    rates += dark_counts[:, None]
    if detector.counts_photons:
        second, third, excess = rates, rates, rates + 2 * rates**2
    else:
        rates = -np.expm1(-rates)
        second = rates * (1 - rates)
        third, excess = second * (1 - 2 * rates), second * (1 - 4 * second)
    shifts, variances = rates - means[:, None], []

    def times(real: Array, values: Array) -> Array:
        return (real @ values.view(float)).view(complex)

    for linear, quadratic in forms:
        own, pulled = quadratic.diagonal().copy(), times(quadratic, shifts)
        gradients = linear[:, None] + 2 * pulled
        centre = np.einsum("kn,kn->n", gradients - pulled, shifts) + times(own, second)
        pairs = times(2 * (quadratic**2 - np.diag(own**2)), second)
        within = np.einsum("kn,kn->n", gradients**2 + pairs, second) + times(own**2, excess)
        within += times(2 * own, gradients * third)
        values = (within + (centre - np.vdot(quadratic, matrix)) ** 2).real
        variances.append(max(values.mean(), 0) + values.std() / draws**0.5)
    return np.array(variances)
