"""The interface of a score: the log-likelihood of each shot of a record."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any

from ....autodiff.batches import Arrays, Index, Shape, each_member
from ....autodiff.tracing import derivative_order
from ....gaussian.light import Light
from ....optics.detectors.base import Detector
from ....sampling.records import Record
from ....types import Tensor
from ..estimator import normalised


@dataclass(frozen=True)
class Scoring:
    """The model under which shots are scored.

    Attributes:
        light: The light that was sampled, as a function of what is being differentiated.
        light_at: The same at any `params`, which are those of the circuit.
        dark_logs: The log-likelihood of each shot's dark counts, or None if those are not trained.
        max_terms: The most sub-patterns in the hafnian of one shot.
        needs_norm: Whether `log Z` has to be taken off. A baseline cancels its first derivative.
        threads: How many a costly score may use.
    """

    light: Light
    light_at: Callable[[Sequence[Tensor]], Light]
    params: Arrays
    dark_logs: Tensor | None
    detector: Detector
    max_terms: float
    needs_norm: bool = True
    threads: int = 1

    @property
    def batch(self) -> Shape:
        return self.light.batch

    def of(self, members: Index) -> "Scoring":
        """The dark counts are left out, since no score of the light reads them."""
        light, params = self.light.of(members), self.params.of(members)
        return replace(self, light=light, params=params, dark_logs=None)

    @property
    def order(self) -> int:
        """How many times the light is being differentiated."""
        return derivative_order(*self.light.traced)

    @property
    def is_first_in_source(self) -> bool:
        """Whether just a first derivative in the source is wanted, which has faster methods."""
        return self.light.trains_source and self.order == 1

    def normalised(self, logs: Tensor) -> Tensor:
        """`logs - log Z`, unless a baseline makes that needless."""
        return normalised(logs, self.light) if self.needs_norm else logs


Score = Callable[[Any, Scoring], Tensor]
"""From a record to the log-likelihood of each of its shots."""


@singledispatch
def log_likelihood(record: Record, scoring: Scoring) -> Tensor:
    """`log P` of all that is known about each shot, up to constants.

    Each class of record registers its own. One that does not gets that of its parent class.
    """
    raise NotImplementedError(f"{type(record).__name__} has no score.")


_BROADCASTING: set[Score] = set()


def broadcasts(score: Score) -> Score:
    """Marks a score that takes the record of a batch. Any other is given each member in turn."""
    _BROADCASTING.add(score)
    return score


def score_for(record: type[Record]) -> Score:
    """The score that reads this class of record, for one circuit or a batch."""
    score = log_likelihood.dispatch(record)
    return score if score in _BROADCASTING else partial(each_member, score)
