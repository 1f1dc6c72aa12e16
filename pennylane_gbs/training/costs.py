"""Costs for learning from data. Their gradients are classical: no shots are taken."""

import copy
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import entr, rel_entr

from .._core.inputs import check_choice
from .._core.lift import lift
from .._core.samples import as_samples, check_same_order, distinct_rows
from .._core.tracing import derivative_order, with_value
from .._core.types import Array, Tensor
from ..gaussian.likelihood import log_probabilities
from ..gaussian.model import Model, model_arguments
from ..gaussian.moments import click_means
from ..gaussian.state import as_state

_REMEDY = "Drop the largest rows, or use gbs.fit, which needs no probabilities."


def nll_cost(
    samples: Any, base: Any, *, detector: str = "pnr", click_score: str = "exact"
) -> Callable[[Any], Tensor]:
    """The mean negative log-likelihood of `samples`, as a differentiable function of the weights.

    For counts, the gradient in `log w_k` is `⟨n_k⟩ - ⟨n_k⟩_data`. The hafnians do not depend on
    the weights and are computed once, so later calls cost O(modes³).

    Args:
        samples: The data, shape (rows, modes).
        base: A symmetric matrix or a `GaussianState`.
        detector: "pnr" for counts, "threshold" for clicks.
        click_score: For clicks, "exact" gives the true cost and gradient, at `2^clicks` a row.
            "x-<x>" gives the paper's approximate gradient `⟨x_k⟩ - ⟨x_k⟩_data`, at any size. Its
            value is the cost of each detector on its own, summed over the detectors.
    """
    return _DataCost(samples, base, detector, click_score, divergence=False)


def kl_cost(
    samples: Any, base: Any, *, detector: str = "pnr", click_score: str = "exact"
) -> Callable[[Any], Tensor]:
    """The Kullback-Leibler divergence from the frequencies in `samples` to the model.

    This is `nll_cost` less the entropy of those frequencies, and takes the same arguments.
    """
    return _DataCost(samples, base, detector, click_score, divergence=True)


class _DataCost:
    def __init__(
        self, samples: Any, base: Any, detector: str, click_score: str, divergence: bool
    ) -> None:
        self.base, self.detector = copy.deepcopy(as_state(base)), detector
        self.exact = check_choice(click_score, ("exact", "x-<x>"), "click_score") == "exact"
        check_same_order(samples, base)
        self.rows, inverse = distinct_rows(as_samples(samples, self.base.modes, detector))
        self.counts = np.bincount(inverse)
        self.shares = self.counts / len(inverse)
        self.means = self.shares @ self.rows
        self.offset = self.shares @ np.log(self.shares) if divergence else 0.0
        self.divergence = divergence
        self.constant: float | None = None

    def __call__(self, weights: Any) -> Tensor:
        tensors, build, _ = model_arguments(weights, self.base)
        return lift(lambda values: self._value(build(values)), tensors, ())[()]

    def _value(self, model: Model) -> Tensor:
        fired, numbers = self.means > 0, getval(model.weights)
        if not numbers[fired].all():
            return np.inf + 0 * anp.sum(model.weights)
        logs = anp.log(anp.where(numbers > 0, model.weights, 1.0))
        if self.detector == "threshold" and self.exact:
            return self._direct(model)
        fixed = Model.of(numbers, self.base)
        if self.detector == "threshold":
            if derivative_order(model.weights) > 1:
                raise ValueError("click_score='x-<x>' has no second derivative. Use 'exact'.")
            rates = click_means(fixed)
            value = (rel_entr(self.means, rates) + rel_entr(1 - self.means, 1 - rates)).sum()
            if not self.divergence:
                value += (entr(self.means) + entr(1 - self.means)).sum()
            return with_value(anp.dot(rates - self.means, logs), value)
        varying = model.log_partition - anp.dot(self.means, logs)
        if self.constant is None:
            self.constant = self._direct(fixed) - getval(varying)
        return varying + self.constant

    def _direct(self, model: Model) -> Tensor:
        logs = log_probabilities(model, self.rows, self.detector, _REMEDY)
        impossible: Array = np.isinf(getval(logs))
        if impossible.any():
            example = self.rows[impossible][0].tolist()
            raise ValueError(
                f"The model cannot produce {self.counts[impossible].sum()} of the "
                f"{self.counts.sum()} rows of samples, such as {example}, so the cost is "
                "infinite. Drop them, or use a lossy GaussianState as the base."
            )
        return self.offset - anp.dot(self.shares, logs)
