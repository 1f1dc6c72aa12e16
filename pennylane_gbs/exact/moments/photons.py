"""Moments of photon counts and clicks, in closed form and differentiable."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from ...autodiff.batches import batch_of
from ...autodiff.lift import lift
from ...autodiff.stacks import diagonal_matrix, flat, outer, transposed
from ...autodiff.tracing import gather, scatter, submatrix
from ...gaussian.bases import weighted_base
from ...gaussian.light import Light
from ...numerics.generating import is_one
from ...optics.detectors.banks import CLICKS, COUNTER
from ...optics.detectors.base import Detector
from ...optics.detectors.dark_counts import log_dark
from ...types import Array, Tensor
from .few_modes import log_partitions


def _bunching(light: Light) -> Tensor:
    """The covariance of the counts beyond shot noise, divided by the weights of both modes.

    For `K` and `b` of `Light.moment_generating`, it is `Σ_ij K_ij (K_ij / 2 + b_i b_j)`, where `i`
    runs over the quadratures of one mode and `j` over those of the other.
    """
    first, *others = (
        _squares_by_mode(matrix, light.modes)
        if loops is None
        else _sums_by_mode(matrix * (matrix / 2 + outer(loops, loops)), light.modes)
        for matrix, loops in light.moment_generating.sectors
    )
    return sum(others, first)


def _by_mode(matrix: Tensor, modes: int) -> Tensor:
    """The matrix with the axes (..., quadrature, mode, quadrature, mode)."""
    width = matrix.shape[-1] // modes
    return anp.reshape(matrix, (*matrix.shape[:-2], width, modes, width, modes))


def _sums_by_mode(matrix: Tensor, modes: int) -> Tensor:
    return anp.sum(_by_mode(matrix, modes), axis=(-4, -2))


@primitive
def _squares_by_mode(matrix: Array, modes: int) -> Array:
    """`_sums_by_mode(matrix² / 2)`, without an array of the squares."""
    blocks = _by_mode(matrix, modes)
    return np.einsum("...aibj,...aibj->...ij", blocks, blocks) / 2


def _squares_vjp(ans: Array, matrix: Tensor, modes: int) -> Callable:
    return lambda g: anp.reshape(_by_mode(matrix, modes) * g[..., None, :, None, :], matrix.shape)


defvjp(_squares_by_mode, _squares_vjp)


def photon_means(light: Light) -> Tensor:
    """`⟨n_k⟩` at the detectors."""
    return light.tilt.detected * light.photons_per_weight


def photon_covariance(light: Light) -> Tensor:
    """`Cov(n_j, n_k)` at the detectors."""
    detected, bunching = light.tilt.detected, _bunching(light)
    bunching = bunching if is_one(detected) else outer(detected, detected) * bunching
    return diagonal_matrix(photon_means(light)) + bunching


def log_generating(
    light: Light, modes: Array, factors: Tensor, dark_counts: Tensor = None
) -> Tensor:
    """`log E[Π_a factors[a] ^ n[modes[a]]]` for each column of `modes`, repeats allowed.

    Here and below, `dark_counts` is their mean number on each mode, or None.
    """
    # A repeated mode needs `Π z - 1` in all, which is the sum of `(z_a - 1) Π_(b<a) z_b`.
    steps = []
    for a in range(len(modes)):
        step = factors[a] - 1
        repeats = modes[:a] == modes[a]
        for b in np.flatnonzero(repeats.any(axis=1)):
            step = step * (1 + repeats[b] * (factors[b] - 1))
        steps.append(step)
    total = log_partitions(light.moment_generating, light.tilt.detected, modes, steps)
    if dark_counts is not None:
        for own, step in zip(modes, steps, strict=True):
            total = total + log_dark(gather(dark_counts, own), step)
    return total


def click_means(light: Light, dark_counts: Tensor = None) -> Tensor:
    """The probability that each detector clicks."""
    return -anp.expm1(log_generating(light, np.arange(light.modes)[None], [0.0], dark_counts))


def outcome_means(light: Light, detector: Detector, dark_counts: Tensor = None) -> Tensor:
    """The mean of what each detector reports."""
    if detector == CLICKS:
        return click_means(light, dark_counts)
    return photon_means(light) if dark_counts is None else photon_means(light) + dark_counts


def outcome_covariance(
    light: Light, modes: Array, detector: Detector, dark_counts: Tensor = None
) -> Tensor:
    """The covariance of what the detectors on these modes report.

    For clicks it is `S_jk - S_j S_k`, and `S_j (1 - S_j)` on the diagonal. `S_j` is the chance that
    detector `j` is silent, and `S_jk` the chance that both are.
    """
    if detector.counts_photons:
        matrix = photon_covariance(light)
        matrix = matrix if dark_counts is None else matrix + diagonal_matrix(dark_counts)
        return matrix if modes.tolist() == list(range(light.modes)) else submatrix(matrix, modes)
    size = len(modes)
    first, second = np.triu_indices(size, 1)
    alone = log_generating(light, modes[None], [0.0], dark_counts)
    apart = gather(alone, first) + gather(alone, second)
    together = log_generating(light, modes[np.stack([first, second])], [0.0, 0.0], dark_counts)
    larger = anp.where(getval(together) > getval(apart), together, apart)  # against overflow
    pairs = anp.exp(larger) * (anp.expm1(together - larger) - anp.expm1(apart - larger))
    upper = anp.reshape(scatter(pairs, first * size + second, size**2), (*alone.shape, size))
    return upper + transposed(upper) - diagonal_matrix(anp.exp(alone) * anp.expm1(alone))


def product_moments(
    light: Light, silent: Array, counted: Array, dark_counts: Tensor = None
) -> Tensor:
    """`E[Π_a [n[silent[a]] = 0] · Π_b n[counted[b]]]` for each column, minus its value in vacuum.

    Leaving out the vacuum's part keeps the digits of weak light.
    """
    if len(silent) == 0 and len(counted) <= 2:
        means = outcome_means(light, COUNTER, dark_counts)
        if len(counted) == 1:
            return gather(means, counted[0])
        second = outcome_covariance(light, np.arange(light.modes), COUNTER, dark_counts)
        return gather(flat(second + outer(means, means)), counted[0] * light.modes + counted[1])
    return power_moments(light, silent, [0.0] * len(silent), list(counted[:, None]), dark_counts)


def power_moments(
    light: Light, raised: Array, bases: list[float], counted: list[Array], dark_counts: Tensor
) -> Tensor:
    """`E[Π_a bases[a]^n[raised[a]] · Π_b N_b]` for each column, minus its value in vacuum.

    `N_b` is the total of the modes `counted[b]`, which have the shape (modes, columns). Each such
    factor comes from a derivative of the generating function: `N = ∂_z z^N` at `z = 1`.
    """
    if not counted:
        return anp.expm1(log_generating(light, raised, bases, dark_counts))

    def generating(*factors: Tensor) -> Tensor:
        by_mode = [factor for factor, modes in zip(factors, counted, strict=True) for _ in modes]
        modes = np.concatenate([raised, *counted])
        return anp.exp(log_generating(light, modes, bases + by_mode, dark_counts))

    derivative = generating
    for position in range(len(counted)):
        derivative = elementwise_grad(derivative, position)
    batch = light.batch or batch_of([dark_counts], [1])
    return derivative(*np.ones((len(counted), *batch, raised.shape[1])))


def fisher(weights: Any, base: Any) -> Tensor:
    r"""The Fisher matrix of the photon counts with respect to the weights.

    .. math:: F_{jk} = \mathrm{Cov}(n_j, n_k) / w_j w_k

    A quarter of it is the Fubini-Study metric of a pure state; `gbs.metric_tensor` expresses that
    in a QNode's own arguments.

    Args:
        weights: Positive weights, shape (modes,).
        base: A symmetric matrix or a `GaussianState`.

    Returns:
        Shape (modes, modes), differentiable.

    >>> gbs.fisher([1.0, 1.0], [[0, 0.5], [0.5, 0]]).round(3)
    array([[0.444, 0.444],
           [0.444, 0.444]])
    """
    tensors, build, modes = weighted_base(weights, base)

    def information(*values: Tensor) -> Tensor:
        light, weights = build(*values), values[0]
        if not getval(weights).all():
            raise ValueError(
                f"weights[{getval(weights).argmin()}] is 0, where the Fisher matrix is "
                "infinite. Use positive weights, such as exp(-theta)."
            )
        own = Light(light.source, light.filters[:-1]).tilt.detected  # of the base alone
        shot_noise = diagonal_matrix(own * light.photons_per_weight / weights)
        return shot_noise + outer(own, own) * _bunching(light)

    return lift(information, tensors, (modes, modes))
