"""Moments of photon counts and clicks, in closed form and differentiable."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad
from autograd.tracer import getval

from .._core.lift import lift
from .._core.tracing import gather
from .._core.types import Array, Tensor
from .kernel import Sector, eliminate
from .model import Model, model_arguments


def photon_rates(model: Model) -> Tensor:
    """`⟨n_k⟩` divided by the weight of mode k."""
    total = sum(
        anp.diag(matrix) + (0 if loops is None else loops**2)
        for matrix, loops in model.light.sectors
    )
    return anp.sum(anp.reshape(total, (-1, model.modes)), axis=0) / 2


def _bunching(model: Model) -> Tensor:
    """The covariance of the counts beyond shot noise, divided by the weights of both modes."""
    total = sum(
        matrix * (matrix / 2 if loops is None else matrix / 2 + anp.outer(loops, loops))
        for matrix, loops in model.light.sectors
    )
    width, modes = model.light.width, model.modes
    return anp.sum(anp.reshape(total, (width, modes, width, modes)), axis=(0, 2))


def photon_means(model: Model) -> Tensor:
    """`⟨n_k⟩` at the detectors."""
    return model.seen * photon_rates(model)


def photon_covariance(model: Model) -> Tensor:
    """`Cov(n_j, n_k)` at the detectors."""
    return anp.diag(photon_means(model)) + anp.outer(model.seen, model.seen) * _bunching(model)


def log_generating(model: Model, modes: Array, factors: Tensor) -> Tensor:
    """`log E[Π_a factors[a] ^ n[modes[a]]]` for each column of `modes`, repeats allowed."""
    steps = []
    for a in range(len(modes)):
        step = gather(model.seen, modes[a]) * (factors[a] - 1)
        for b in range(a):
            repeated = modes[a] == modes[b]
            step = step * (1 + repeated * (factors[b] - 1)) if repeated.any() else step
        steps += [step] * model.light.width

    rows, total = model.light.rows(modes), 0.0
    for matrix, loops in model.light.sectors:
        entries = gather(anp.ravel(matrix), rows[:, None] * len(matrix) + rows)
        sector = Sector(entries, None if loops is None else gather(loops, rows))
        for step in steps:
            sector, shift, exponent = eliminate(sector, step)
            total = total + exponent - anp.log1p(shift) / 2
    return total


def click_means(model: Model) -> Tensor:
    """The probability that each detector clicks."""
    return -anp.expm1(log_generating(model, np.arange(model.modes)[None], [0.0]))


def product_moments(model: Model, dark: Array, counted: Array) -> Tensor:
    """`E[Π_a [n[dark[a]] = 0] · Π_b n[counted[b]]]` for each column, less its value in vacuum.

    Leaving out the vacuum's share keeps the digits of weak light.
    """
    if len(counted) == 0:
        return anp.expm1(log_generating(model, dark, [0.0] * len(dark)))
    if len(dark) == 0 and len(counted) <= 2:
        means = photon_means(model)
        if len(counted) == 1:
            return gather(means, counted[0])
        second = photon_covariance(model) + anp.outer(means, means)
        return gather(anp.ravel(second), counted[0] * model.modes + counted[1])

    def generating(*factors: Tensor) -> Tensor:
        modes = np.concatenate([dark, counted])
        return anp.exp(log_generating(model, modes, [0.0] * len(dark) + list(factors)))

    derivative = generating
    for position in range(len(counted)):
        derivative = elementwise_grad(derivative, position)
    return derivative(*np.ones(counted.shape))


def fisher(weights: Any, base: Any) -> Tensor:
    """The Fisher matrix of the photon counts with respect to the weights.

    `F_jk = Cov(n_j, n_k) / (w_j w_k)`. A quarter of it is the Fubini-Study metric of a pure state;
    `gbs.metric_tensor` carries that back to a QNode's own arguments.

    Args:
        weights: Positive weights, shape (modes,).
        base: A symmetric matrix or a `GaussianState`.

    Returns:
        Shape (modes, modes), differentiable.
    """
    tensors, build, modes = model_arguments(weights, base)

    def information(*values: Tensor) -> Tensor:
        model = build(*values)
        if not getval(model.weights).all():
            raise ValueError(
                f"weights[{getval(model.weights).argmin()}] is 0, where the Fisher matrix is "
                "infinite. Use positive weights, such as exp(-theta)."
            )
        return anp.diag(photon_rates(model) / model.weights) + _bunching(model)

    return lift(information, tensors, (modes, modes))
