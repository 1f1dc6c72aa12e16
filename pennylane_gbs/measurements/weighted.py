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

from ..autodiff.tracing import gather, with_value
from ..ops.expressions import Expression, Read
from ..types import Array, Tensor


@dataclass(frozen=True)
class ShotWeights:
    """The importance weights of fresh shots."""

    each: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean, computed so that the mean of a constant has no rounding error."""
        plain = getval(values).mean()
        if not (isbox(self.each) or isbox(values)):
            return plain
        return with_value(_weighted_sum(values, self.each), plain)

    def variance(self, values: Tensor) -> Tensor:
        """The plain sample variance, as in PennyLane."""
        return _variance(values, self.each)

    @property
    def ratios(self) -> Tensor:
        """Likelihood ratios. Each equals 1, and has the score of its shot as its derivative."""
        return self.each * len(self.each)

    def of_kept(self, rows: Array) -> "ShotWeights":
        """The weights of kept shots. Centring subtracts `∂ log P(success)` without bias."""
        ratios = gather(self.ratios, rows)
        return CentredWeights(1 / len(rows) + (ratios / anp.mean(ratios) - 1) / (len(rows) - 1))

    @property
    def paired(self) -> Tensor:
        """Factors whose products weigh the pairs of different shots."""
        return self.each / np.sqrt(1 - 1 / len(self.each))


class CentredWeights(ShotWeights):
    """Weights with a baseline. In a sum over pairs, it has to leave out both shots of a pair."""

    @property
    def ratios(self) -> Tensor:
        return 1 + (self.each - 1 / len(self.each)) * (len(self.each) - 1)

    @property
    def _for_pairs(self) -> Tensor:
        count = len(self.each)
        return 1 / count + (self.each - 1 / count) * (count - 1) / max(count - 2, 1)

    def variance(self, values: Tensor) -> Tensor:
        """The sample variance, with an unbiased estimate of the true variance's gradient."""
        count = len(self.each)
        variance = _variance(values, self._for_pairs)
        return with_value(variance * count / (count - 1), getval(variance))

    @property
    def paired(self) -> Tensor:
        return ShotWeights(self._for_pairs).paired


class ReusedWeights(ShotWeights):
    """The weights of shots from other parameters. They are unequal, and add up to 1."""

    def mean(self, values: Tensor) -> Tensor:
        return _weighted_sum(values, self.each)

    def of_kept(self, rows: Array) -> "ShotWeights":
        weights = gather(self.each, rows)
        return ReusedWeights(weights / anp.sum(weights))

    @property
    def paired(self) -> Tensor:
        return self.each / anp.sqrt(1 - anp.sum(self.each**2))


def _weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    """A sum without BLAS, whose threads would keep spinning while the next shots are drawn."""
    return anp.sum(weights * values)


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    deviations = values - _weighted_sum(getval(values), getval(weights))
    return _weighted_sum(deviations**2, weights) - _weighted_sum(deviations, weights) ** 2


class Shots(NamedTuple):
    """The shots that a post-selection has kept; or all.

    Attributes:
        read: Gives the outcomes of some columns.
        params: The circuit's parameters.
        success: The fraction of the shots that these are.
    """

    read: Read
    weights: ShotWeights
    params: Sequence[Tensor]
    success: Tensor = 1.0

    def values(self, expression: Expression) -> Tensor:
        return expression.values(self.read, self.params)
