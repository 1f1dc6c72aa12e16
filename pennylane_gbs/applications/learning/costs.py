"""Costs for learning from data. Their gradients need no shots."""

from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import entr, rel_entr

from ...autodiff.frameworks import is_live
from ...autodiff.lift import lift
from ...autodiff.tracing import derivative_order, with_value
from ...exact.likelihood import log_probabilities
from ...exact.moments.photons import click_means
from ...exact.support import refuse_clicks
from ...formats.files.samples import as_samples
from ...formats.files.targets import as_target
from ...gaussian.bases import weighted_base
from ...gaussian.light import Light
from ...gaussian.state import GaussianState, light_of, on_wires
from ...inputs.checks import as_symmetric, as_tensor, check_choice, counted
from ...inputs.labels import labels_of
from ...numerics.rows import distinct_rows
from ...optics.detectors.banks import CLICKS, COUNTER, as_detector
from ...types import Array, Tensor

_REMEDY = "Drop the largest rows, or use gbs.fit, which needs no probabilities."


def nll_cost(
    samples: Any, base: Any, *, detector: str | None = None, click_score: str = "exact"
) -> Callable[..., Tensor]:
    """The mean negative log-likelihood of `samples`, as a differentiable function of the weights.

    For counts, the gradient in `log w_k` is `⟨n_k⟩ - ⟨n_k⟩_data`. The hafnians do not depend on
    the weights and are computed once, so later calls cost O(modes³).

    The base can be trained too: make the cost from a base that is being differentiated, or call it
    as `cost(weights, base)`, as `SubgradientOptimizer` does. Each call then costs its hafnians.

    Args:
        samples: The data, shape (rows, modes). Or a target distribution: a dict from outcomes to
            probabilities, or a vector of them in the order of `qml.probs`.
        base: A symmetric matrix or a `GaussianState`.
        detector: "pnr" for counts, "threshold" for clicks. By default counts, but shots that
            plainly are clicks are refused.
        click_score: For clicks, "exact" gives the true cost and gradient, at `2^clicks` per row.
            "x-<x>" gives the paper's approximate gradient `⟨x_k⟩ - ⟨x_k⟩_data`, at any size. Its
            value is the cost of each detector on its own, summed over the detectors.

    >>> cost = gbs.nll_cost([[0, 0], [1, 1]], [[0, 0.5], [0.5, 0]])
    >>> print(cost([1.0, 1.0]).round(3))
    0.981
    """
    return _DataCost(samples, base, detector, click_score, divergence=False)


def kl_cost(
    samples: Any, base: Any, *, detector: str | None = None, click_score: str = "exact"
) -> Callable[..., Tensor]:
    r"""The Kullback-Leibler divergence from the frequencies in `samples` to the model.

    This is `nll_cost` minus the entropy of those frequencies, and takes the same arguments.

    .. math:: D = \sum_n f(n) \log \frac{f(n)}{P_w(n)}

    >>> cost = gbs.kl_cost([[0, 0], [1, 1]], [[0, 0.5], [0.5, 0]])
    >>> print(cost([1.0, 1.0]).round(3))
    0.288
    """
    return _DataCost(samples, base, detector, click_score, divergence=True)


def _kept(base: Any) -> GaussianState:
    """A state that no later change to the user's array can touch."""
    if isinstance(base, GaussianState):
        return base if light_of(base).traced else GaussianState(light_of(base).merged, base.labels)
    matrix = as_tensor(base, "base")
    state = GaussianState.from_matrix(matrix if is_live(matrix) else as_symmetric(matrix, "base"))
    return GaussianState(light_of(state), labels_of(base))


class _DataCost:
    def __init__(
        self, samples: Any, base: Any, named: str | None, click_score: str, divergence: bool
    ) -> None:
        self.exact = check_choice(click_score, ("exact", "x-<x>"), "click_score") == "exact"
        self.base, detector = _kept(base), COUNTER if named is None else as_detector(named)
        target = as_target(samples, self.base.modes, detector)
        rows, chances = target or (
            as_samples(samples, self.base.modes, detector, vertices=self.base.labels),
            None,
        )
        self.rows, inverse = distinct_rows(rows)
        self.detector, self.counts = detector, np.bincount(inverse)
        self.frequencies = np.bincount(inverse, chances) / (1 if target else len(inverse))
        self.means = self.frequencies @ self.rows
        self.offset = self.frequencies @ np.log(self.frequencies) if divergence else 0.0
        self.divergence = divergence
        self.constant: float | None = None
        self.may_be_clicks = named is None and self.rows.max() == 1 and not target

    def __repr__(self) -> str:
        name = "kl_cost" if self.divergence else "nll_cost"
        return f"<{name}: a function of {counted(self.base.modes, 'weight')}>"

    def __call__(self, weights: Any, base: Any = None) -> Tensor:
        if vertices := self.base.labels:  # the rows are in their order
            weights = as_tensor(weights, "weights", vertices)
            if isinstance(base, GaussianState):
                base = on_wires(base, vertices)
            elif base is not None:
                base = as_tensor(base, "base", vertices)
        tensors, build, modes = weighted_base(weights, self.base if base is None else base)
        if modes != self.base.modes:
            raise ValueError(
                f"base has {modes} modes, but the samples have {self.base.modes}. Give a base of "
                "the size that the cost was made with."
            )
        same_base = base is None and not light_of(self.base).traced
        return lift(lambda *x: self._value(build(*x), x[0], same_base), tensors, ())[()]

    def _value(self, state: Light, weights: Tensor, same_base: bool) -> Tensor:
        if not getval(weights)[self.means > 0].all():
            return np.inf + 0 * anp.sum(weights)
        if self.may_be_clicks:
            refuse_clicks(self.means, self.counts.sum(), state.detached)
        logs = anp.log(anp.where(getval(weights) > 0, weights, 1.0))
        if self.detector == CLICKS and not self.exact:
            return self._approximate(state, logs)
        if self.detector == CLICKS or not same_base:
            return self._direct(state)
        varying = state.log_partition - anp.dot(self.means, logs)
        if self.constant is None:
            self.constant = self._direct(state.detached) - getval(varying)
        return varying + self.constant

    def _approximate(self, state: Light, logs: Tensor) -> Tensor:
        base_is_trained = Light(state.source, state.filters[:-1]).traced
        if derivative_order(logs) > 1 or base_is_trained:
            raise ValueError(
                "click_score='x-<x>' has no second derivative, and none in the base. Use 'exact'."
            )
        rates = click_means(state.detached)
        value = (rel_entr(self.means, rates) + rel_entr(1 - self.means, 1 - rates)).sum()
        if not self.divergence:
            value += (entr(self.means) + entr(1 - self.means)).sum()
        return with_value(anp.dot(rates - self.means, logs), value)

    def _direct(self, state: Light) -> Tensor:
        logs = log_probabilities(state, self.rows, self.detector, _REMEDY)
        impossible: Array = np.isinf(getval(logs))
        if impossible.any():
            example = self.rows[impossible][0].tolist()
            raise ValueError(
                f"The model cannot produce {self.counts[impossible].sum()} of the "
                f"{self.counts.sum()} rows of samples, such as {example}, so the cost is "
                "infinite. Drop them, or use a lossy GaussianState as the base."
            )
        return self.offset - anp.dot(self.frequencies, logs)
