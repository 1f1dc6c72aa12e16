"""Weighted shots, from which every sampled result is estimated.

A result is `Σ_i weight_i · H(shot_i)`. For fresh shots each weight equals `1/N`, but it depends on
the parameters, and so carries the gradient (see `gradients.estimator`).
The shots are the last axis of the weights and of the values.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.batches import Arrays, Index, Shape, chosen
from ...autodiff.stacks import column, inner
from ...autodiff.tracing import gather, with_value
from ...types import Array, Table, Tensor
from ..ops.expressions import Expression


@dataclass(frozen=True)
class ShotWeights:
    """The importance weights of fresh shots."""

    each: Tensor

    @property
    def count(self) -> int:
        return self.each.shape[-1]

    def of(self, members: Index) -> Self:
        return type(self)(*chosen([self.each], [1], members))

    def mean(self, values: Tensor) -> Tensor:
        """The weighted mean, computed so that the mean of a constant has no rounding error."""
        plain = getval(values).sum(axis=-1) / self.count
        if not (isbox(self.each) or isbox(values)):
            return plain
        return with_value(inner(values, self.each), plain)

    def variance(self, values: Tensor) -> Tensor:
        """The plain sample variance, as in PennyLane."""
        return _variance(values, self.each)

    @property
    def ratios(self) -> Tensor:
        """Likelihood ratios. Each equals 1, and has the score of its shot as its derivative."""
        return self.each * self.count

    def of_kept(self, rows: Array) -> "ShotWeights":
        """The weights of kept shots. Centring subtracts `∂ log P(success)` without bias."""
        ratios = gather(self.ratios, rows)
        centred = ratios / anp.mean(ratios) - 1
        return CentredWeights(1 / len(rows) + centred / (len(rows) - 1))

    @property
    def paired(self) -> Tensor:
        """Factors `p` for a mean over pairs of different shots, so that `Σ_(i≠j) p_i p_j = 1`."""
        return self.each / np.sqrt(1 - 1 / self.count)


class CentredWeights(ShotWeights):
    """Weights with a baseline: `1/N + (r_i - 1) / (N - 1)`, for ratios `r` whose mean is 1.

    Dividing by `N - 1` leaves each shot out of its own baseline, which keeps the gradient unbiased.
    A sum over pairs has to leave out both shots of a pair, and so divides by `N - 2`.
    """

    @property
    def ratios(self) -> Tensor:
        return 1 + (self.each - 1 / self.count) * (self.count - 1)

    @property
    def _for_pairs(self) -> Tensor:
        count = self.count
        return 1 / count + (self.each - 1 / count) * (count - 1) / max(count - 2, 1)

    def variance(self, values: Tensor) -> Tensor:
        """The sample variance, with an unbiased estimate of the true variance's gradient."""
        count = self.count
        variance = _variance(values, self._for_pairs)
        return with_value(variance * count / (count - 1), getval(variance))

    @property
    def paired(self) -> Tensor:
        return ShotWeights(self._for_pairs).paired


class ReusedWeights(ShotWeights):
    """The weights of shots from other parameters. They are unequal, and add up to 1."""

    def mean(self, values: Tensor) -> Tensor:
        return inner(values, self.each)

    def of_kept(self, rows: Array) -> "ShotWeights":
        weights = gather(self.each, rows)
        return ReusedWeights(weights / anp.sum(weights))

    @property
    def paired(self) -> Tensor:
        return self.each / anp.sqrt(1 - column(inner(self.each, self.each)))


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    deviations = values - column(inner(getval(values), getval(weights)))
    variance = inner(deviations**2, weights) - inner(deviations, weights) ** 2
    return with_value(variance, np.maximum(getval(variance), 0))  # rounding can take 0 below it


class Outcomes:
    """What the detectors reported. Call it with columns of the circuit to get theirs.

    Args:
        table: One row per shot. It may be a batch.
        places: The column of the table for each column of the circuit.
    """

    def __init__(self, table: Table, places: Array) -> None:
        self.table, self.places = table, places

    def __call__(self, columns: Array) -> Table:
        places = self.places[columns]
        if places.tolist() == list(range(self.table.shape[-1])):
            return self.table
        if isinstance(self.table, np.ndarray):
            return self.table[..., places]
        self.table = self.table.tocsc()
        return self.table[:, places]

    def rows(self, chosen: slice | Array) -> "Outcomes":
        """These shots of one circuit."""
        return Outcomes(self.table[chosen], self.places)


class Shots(NamedTuple):
    """The shots that a post-selection has kept, or all shots if there is none.

    Attributes:
        read: Gives their reports in any columns.
        params: The circuit's parameters.
        success: The fraction of the shots that these are.
    """

    read: Outcomes
    weights: ShotWeights
    params: Arrays
    success: Tensor = 1.0

    @property
    def batch(self) -> Shape:
        return self.read.table.shape[:-2]

    def of(self, members: Index) -> "Shots":
        read = Outcomes(self.read.table[members], self.read.places)
        return Shots(read, self.weights.of(members), self.params.of(members), self.success)

    def values(self, expression: Expression) -> Tensor:
        return expression.values(self.read, self.params)
