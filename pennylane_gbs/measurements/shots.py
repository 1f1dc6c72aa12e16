"""Weighted shots, from which every sampled result is estimated.

A result is `Σ_i weight_i · H(shot_i)`. For fresh shots each weight equals `1/N`, but it depends on
the parameters, and so carries the gradient (see `gradients.estimator`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import with_value
from ..ops.expressions import Expression, Read
from ..types import Tensor


@dataclass(frozen=True)
class ShotWeights:
    """The importance weights of fresh shots."""

    each: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """Its value is free of the rounding of `1/N`, so that a constant comes out exactly."""
        plain = getval(values).mean()
        if not (isbox(self.each) or isbox(values)):
            return plain
        return with_value(_weighted_sum(values, self.each), plain)

    def variance(self, values: Tensor) -> Tensor:
        """The plain sample variance, as in PennyLane."""
        return _variance(values, self.each)

    @property
    def paired(self) -> Tensor:
        """Factors whose products weigh the pairs of different shots."""
        return self.each / np.sqrt(1 - 1 / len(self.each))


class CentredWeights(ShotWeights):
    """With a baseline. In a sum over pairs, that has to leave out both shots of a pair."""

    @property
    def _for_pairs(self) -> Tensor:
        count = len(self.each)
        return 1 / count + (self.each - 1 / count) * (count - 1) / max(count - 2, 1)

    def variance(self, values: Tensor) -> Tensor:
        """Its gradient is unbiased for that of the true variance."""
        count = len(self.each)
        variance = _variance(values, self._for_pairs)
        return with_value(variance * count / (count - 1), getval(variance))

    @property
    def paired(self) -> Tensor:
        return ShotWeights(self._for_pairs).paired


class ReusedWeights(ShotWeights):
    """Those of shots that were taken at other parameters. They are unequal, and add up to 1."""

    def mean(self, values: Tensor) -> Tensor:
        return _weighted_sum(values, self.each)

    @property
    def paired(self) -> Tensor:
        return self.each / anp.sqrt(1 - anp.sum(self.each**2))


def _weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """Not `dot`: BLAS would leave its threads spinning while the next shots are drawn."""
    return anp.sum(weights * values)


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    deviations = values - _weighted_sum(getval(values), getval(weights))
    return _weighted_sum(deviations**2, weights) - _weighted_sum(deviations, weights) ** 2


class Shots(NamedTuple):
    """`read(columns)` gives their outcomes, and `params` are the circuit's parameters."""

    read: Read
    weights: ShotWeights
    params: Sequence[Tensor]

    def values(self, expression: Expression) -> Tensor:
        return expression.values(self.read, self.params)
