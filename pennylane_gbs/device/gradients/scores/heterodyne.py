"""The score of the chain rule's shots, whose lost and thermal light was heterodyned."""

from collections.abc import Callable
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ....gaussian.light import Light
from ....sampling.chain_rule import Heterodyned, Purified
from ....types import Array, Tensor
from .base import Scoring, log_likelihood
from .clicks import of_outcomes
from .counts import log_detected_and_lost, of_counts, prefers_clicks
from .hafnians import log_mixed_hafnians, log_purified_hafnians


@log_likelihood.register
def of_heterodyned(record: Heterodyned, scoring: Scoring) -> Tensor:
    return _score(record, scoring, log_mixed_hafnians)


@log_likelihood.register
def of_purified(record: Purified, scoring: Scoring) -> Tensor:
    return _score(record, scoring, partial(log_purified_hafnians, record.noise))


def _score(record: Heterodyned, scoring: Scoring, log_source: Callable[..., Tensor]) -> Tensor:
    light = scoring.light
    heterodyned = record.fields.any(axis=0)
    if not heterodyned.any() and not scoring.is_first_in_source:
        return of_counts(record, scoring)
    if light.trains_source and (scoring.order > 1 or prefers_clicks(record, scoring)):
        return of_outcomes(record, scoring)

    logs = log_detected_and_lost(record, light) + log_lost(record.fields, light)
    if light.trains_source:
        leaked = 0.0
        if heterodyned.any() and light.transmission is not None:
            leaked = record.fields * np.sqrt(1 - light.transmission)
        logs = logs + log_source(light, record.photons, leaked, scoring.max_terms)
    return scoring.normalised(logs)


def log_lost(fields: Array, light: Light) -> Tensor:
    """The part of `log P` that depends on the weight `l` of a lost photon.

    If `l` changes by the factor `s`, then `n` lost photons gain the weight `s^n`. For a heterodyne
    outcome `α` that reads `exp((1 - 1/s) |α|²) / s`, so the score in `log l` is `|α|² - 1`.
    """
    if not isbox(light.tilt.lost):
        return 0.0
    lost = anp.where((getval(light.tilt.lost) > 0) & fields.any(axis=0), light.tilt.lost, 1.0)
    return -anp.dot(np.abs(fields) ** 2, getval(lost) / lost) - anp.sum(anp.log(lost))
