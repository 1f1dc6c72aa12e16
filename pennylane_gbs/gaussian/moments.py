"""Moments of photon counts and clicks, in closed form and differentiable."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad
from autograd.tracer import getval

from ..autodiff.lift import lift
from ..autodiff.tracing import gather, scatter, submatrix
from ..numerics.kernel import Sector, eliminate
from ..types import Array, Tensor
from .bases import weighted_base
from .state import GaussianState


def _bunching(state: GaussianState) -> Tensor:
    """The covariance of the counts beyond shot noise, divided by the weights of both modes."""
    total = sum(
        matrix * (matrix / 2 if loops is None else matrix / 2 + anp.outer(loops, loops))
        for matrix, loops in state.moment_kernel.sectors
    )
    width, modes = state.moment_kernel.width, state.modes
    return anp.sum(anp.reshape(total, (width, modes, width, modes)), axis=(0, 2))


def photon_means(state: GaussianState) -> Tensor:
    """`⟨n_k⟩` at the detectors."""
    return state.tilt.detected * state.rates


def photon_covariance(state: GaussianState) -> Tensor:
    """`Cov(n_j, n_k)` at the detectors."""
    return anp.diag(photon_means(state)) + anp.outer(
        state.tilt.detected, state.tilt.detected
    ) * _bunching(state)


def log_generating(
    state: GaussianState, modes: Array, factors: Tensor, noise: Tensor = None
) -> Tensor:
    """`log E[Π_a factors[a] ^ n[modes[a]]]` for each column of `modes`, repeats allowed.

    Here and below, `noise` is the mean number of dark counts on each mode, or None.
    """
    steps, total = [], 0.0
    for a in range(len(modes)):
        step = factors[a] - 1
        for b in range(a):
            repeated = modes[a] == modes[b]
            step = step * (1 + repeated * (factors[b] - 1)) if repeated.any() else step
        steps += [gather(state.tilt.detected, modes[a]) * step] * state.moment_kernel.width
        if noise is not None:
            total = total + gather(noise, modes[a]) * step

    rows = state.moment_kernel.rows(modes)
    for matrix, loops in state.moment_kernel.sectors:
        entries = gather(anp.ravel(matrix), rows[:, None] * len(matrix) + rows)
        sector = Sector(entries, None if loops is None else gather(loops, rows))
        for step in steps:
            sector, shift, exponent = eliminate(sector, step)
            total = total + exponent - anp.log1p(shift) / 2
    return total


def click_means(state: GaussianState, noise: Tensor = None) -> Tensor:
    """The probability that each detector clicks."""
    return -anp.expm1(log_generating(state, np.arange(state.modes)[None], [0.0], noise))


def outcome_means(state: GaussianState, detector: str, noise: Tensor = None) -> Tensor:
    """The mean of what each detector reports."""
    if detector == "threshold":
        return click_means(state, noise)
    return photon_means(state) if noise is None else photon_means(state) + noise


def outcome_covariance(
    state: GaussianState, modes: Array, detector: str, noise: Tensor = None
) -> Tensor:
    """The covariance of what the detectors on these modes report."""
    if detector == "pnr":
        matrix = photon_covariance(state)
        return submatrix(matrix if noise is None else matrix + anp.diag(noise), modes)
    size, (first, second) = len(modes), np.triu_indices(len(modes), 1)
    alone = log_generating(state, modes[None], [0.0], noise)
    apart = gather(alone, first) + gather(alone, second)
    together = log_generating(state, modes[np.stack([first, second])], [0.0, 0.0], noise)
    larger = anp.where(getval(together) > getval(apart), together, apart)  # against overflow
    pairs = anp.exp(larger) * (anp.expm1(together - larger) - anp.expm1(apart - larger))
    upper = anp.reshape(scatter(pairs, first * size + second, size**2), (size, size))
    return upper + anp.transpose(upper) - anp.diag(anp.exp(alone) * anp.expm1(alone))


def product_moments(
    state: GaussianState, dark: Array, counted: Array, noise: Tensor = None
) -> Tensor:
    """`E[Π_a [n[dark[a]] = 0] · Π_b n[counted[b]]]` for each column, less its value in vacuum.

    Leaving out the vacuum's share keeps the digits of weak light.
    """
    if len(counted) == 0:
        return anp.expm1(log_generating(state, dark, [0.0] * len(dark), noise))
    if len(dark) == 0 and len(counted) <= 2:
        means = outcome_means(state, "pnr", noise)
        if len(counted) == 1:
            return gather(means, counted[0])
        second = outcome_covariance(state, np.arange(state.modes), "pnr", noise)
        second = second + anp.outer(means, means)
        return gather(anp.ravel(second), counted[0] * state.modes + counted[1])

    def generating(*factors: Tensor) -> Tensor:
        modes = np.concatenate([dark, counted])
        return anp.exp(log_generating(state, modes, [0.0] * len(dark) + list(factors), noise))

    derivative = generating
    for position in range(len(counted)):
        derivative = elementwise_grad(derivative, position)
    return derivative(*np.ones(counted.shape))


def fisher(weights: Any, base: Any) -> Tensor:
    r"""The Fisher matrix of the photon counts with respect to the weights.

    .. math:: F_{jk} = \mathrm{Cov}(n_j, n_k) / w_j w_k

    A quarter of it is the Fubini-Study metric of a pure state;
    `gbs.metric_tensor` carries that back to a QNode's own arguments.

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
        state, weights = build(*values), values[0]
        if not getval(weights).all():
            raise ValueError(
                f"weights[{getval(weights).argmin()}] is 0, where the Fisher matrix is "
                "infinite. Use positive weights, such as exp(-theta)."
            )
        own = GaussianState(state.source, state.filters[:-1]).tilt.detected  # of the base alone
        return anp.diag(own * state.rates / weights) + anp.outer(own, own) * _bunching(state)

    return lift(information, tensors, (modes, modes))
