"""The score of independent groups of modes is the sum of their scores.

A parameter that links two groups adds nothing to first order, unless both are displaced. Such
groups are therefore sampled as one.
"""

from dataclasses import replace

import numpy as np

from ....autodiff.tracing import gather
from ....gaussian.filters import Filter
from ....gaussian.light import Light
from ....sampling.grouped import GroupedRecord
from ....types import Array, Tensor
from .base import Scoring, log_likelihood
from .clicks import of_outcomes


@log_likelihood.register
def of_grouped(record: GroupedRecord, scoring: Scoring) -> Tensor:
    if scoring.light.trains_source and scoring.order > 1:
        return of_outcomes(record, scoring)
    return sum(log_likelihood(own, _of_group(scoring, modes)) for modes, own in record.groups)


def _of_group(scoring: Scoring, modes: Array) -> Scoring:
    """The scoring of the light on these modes alone."""

    def restricted(light: Light) -> Light:
        source = light.source.bargmann
        parts = [_cut(part, modes) for part in source.parts]
        filters = (Filter(gather(values, modes), is_loss) for values, is_loss in light.filters)
        return Light(source.with_parts(parts), tuple(filters))

    return replace(
        scoring,
        light=restricted(scoring.light),
        light_at=lambda params: restricted(scoring.light_at(params)),
    )


def _cut(part: Tensor | None, modes: Array) -> Tensor | None:
    if part is None:
        return None
    return part[np.ix_(*[modes] * part.ndim)]
