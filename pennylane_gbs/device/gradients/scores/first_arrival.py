"""The score of first arrivals.

The intensity `I` behind a click stands in for its count: for the weight `d` of a detected photon,
`∂ log(Z P) / ∂ log d_k = I_k`. In the source, a click is one row of a hafnian, and the point `u` is
heterodyned light. With the outcome `α` of its lost light, a mode has leaked `√η u + √(1 - η) α`.
"""

from collections.abc import Callable
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ....sampling.first_arrival import Arrived, PurifiedArrived
from ....types import Tensor
from .base import Scoring, log_likelihood
from .clicks import QUICK_CLICKS, clicks_take_under, of_outcomes
from .hafnians import log_mixed_hafnians, log_purified_hafnians
from .heterodyne import log_lost


@log_likelihood.register
def of_arrived(record: Arrived, scoring: Scoring) -> Tensor:
    return _score(record, scoring, log_mixed_hafnians)


@log_likelihood.register
def of_purified_arrived(record: PurifiedArrived, scoring: Scoring) -> Tensor:
    return _score(record, scoring, partial(log_purified_hafnians, record.noise))


def _score(record: Arrived, scoring: Scoring, log_source: Callable[..., Tensor]) -> Tensor:
    light = scoring.light
    if light.trains_source and (
        scoring.order > 1 or clicks_take_under(QUICK_CLICKS, record, scoring)
    ):
        return of_outcomes(record, scoring)
    weights = anp.where(getval(light.tilt.detected) > 0, light.tilt.detected, 1.0)
    logs = -anp.dot(record.intensities, getval(weights) / weights)  # as in `log_lost`
    leaked = record.points
    if light.transmission is not None:
        logs = logs + log_lost(record.fields, light)
        kept, lost = np.sqrt(light.transmission), np.sqrt(1 - light.transmission)
        leaked = leaked * kept + record.fields * lost
    if light.trains_source:
        logs = logs + log_source(light, record.detected, leaked, scoring.max_terms)
    return scoring.normalised(logs)
