"""`gbs.cvar`: the conditional value at risk, in the form of Rockafellar and Uryasev."""

from typing import Any

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.tracer import getval

from ...exact.model import Model
from ...inputs.checks import as_positive
from ...types import Tensor
from .base import MeasurementRequest
from .expectation import OfObservable
from .weighted import Shots


def cvar(observable: Any, alpha: float) -> MeasurementRequest:
    r"""Measure the mean of the lowest fraction `alpha` of an observable's outcomes.

    .. math:: \mathrm{CVaR}_\alpha = \max_t \left( t - E[(t - H)_+] / \alpha \right)

    Training this conditional value at risk rewards a few very good shots, which is what a search
    needs (Barkoutsos et al., 2020). Without shots it sums over all outcomes, and so needs few
    wires. With shots, the value and the gradient have a bias of the order `1 / (alpha · shots)`.

    Args:
        observable: Anything that `qml.expval` takes on this device.
        alpha: The fraction, above 0 and at most 1. At 1, the result is the mean.

    Returns:
        A measurement, whose result is a number.

    >>> @qml.qnode(qml.device("gbs.waw", detector="threshold"))
    ... def lowest(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     return gbs.cvar(-1 * gbs.Clicks([0, 1]), alpha=0.5)
    >>> print(lowest(0.5).round(3))  # both click in 21% of shots
    -0.854
    """
    if not isinstance(observable, qml.operation.Operator):
        raise ValueError(
            f"observable must be an observable such as gbs.Ising, but got {observable!r}. Wrap a "
            "function of the outcome in gbs.Cost."
        )
    alpha = as_positive(alpha, "alpha")
    if alpha > 1:
        raise ValueError(
            f"alpha must be at most 1, but got {alpha!r}. Give 0.1 for the best tenth."
        )
    return LowestMean.request(observable, alpha=alpha)


class LowestMean(OfObservable):
    name = "gbs.cvar"

    def exact(self, model: Model) -> Tensor:
        return self.enumerated(model, "it has no closed form")

    def estimate(self, shots: Shots) -> Tensor:
        return self.of_outcomes(shots.values(self.expression), shots.weights.each)[0]

    def of_outcomes(self, values: Tensor, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """`t - E[(t - H)₊] / α` at its maximum, where `t` is the `α`-quantile of the values `H`."""
        alpha = self.process.options["alpha"]
        terms = probabilities * values
        if alpha == 1:
            return anp.sum(terms), terms
        numbers, chances = getval(values), getval(probabilities)
        order = np.argsort(numbers, kind="stable")
        rank = np.searchsorted(np.cumsum(chances[order]), alpha)
        last = order[min(rank, len(order) - 1)]  # the outcome at the quantile
        tied = chances * (numbers == numbers[last])  # these share the place of the quantile
        quantile = anp.sum(values * tied) / tied.sum() if tied.any() else values[last]
        below = probabilities * (numbers < numbers[last])
        return quantile + anp.sum(below * (values - quantile)) / alpha, terms
