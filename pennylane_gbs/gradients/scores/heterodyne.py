"""The score of the chain rule's shots, whose lost and thermal light was heterodyned."""

from collections.abc import Callable
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...gaussian.light import Light
from ...sampling.chain_rule import Arrived, Heterodyned, Purified
from ...types import Array, Tensor
from .base import Scoring, log_likelihood
from .clicks import clicks_take_under, of_outcomes
from .counts import log_detected_and_lost, of_counts, prefers_clicks
from .hafnians import log_mixed_hafnians, log_purified_hafnians


@log_likelihood.register
def of_heterodyned(record: Heterodyned, scoring: Scoring) -> Tensor:
    return _score(record, scoring, log_mixed_hafnians)


@log_likelihood.register
def of_purified(record: Purified, scoring: Scoring) -> Tensor:
    return _score(record, scoring, partial(log_purified_hafnians, record.noise))


def _score(record: Heterodyned, scoring: Scoring, log_source: Callable[..., Tensor]) -> Tensor:
    light, heterodyned = scoring.light, record.fields.any(axis=0)
    if not heterodyned.any() and not scoring.is_first_in_source:
        return of_counts(record, scoring)
    if light.trains_source and (scoring.order > 1 or prefers_clicks(record, scoring)):
        return of_outcomes(record, scoring)

    logs, leaked = log_detected_and_lost(record, light) + _log_lost(record.fields, light), 0.0
    if light.trains_source:
        if heterodyned.any() and light.transmission is not None:
            leaked = record.fields * np.sqrt(1 - light.transmission)
        logs = logs + log_source(light, record.photons, leaked, scoring.max_terms)
    return scoring.normalised(logs)


@log_likelihood.register
def of_arrived(record: Arrived, scoring: Scoring) -> Tensor:
    """The intensity behind a click stands in for its count, and `u` is heterodyned light."""
    light = scoring.light
    if light.trains_source and (scoring.order > 1 or clicks_take_under(5e-5, record, scoring)):
        return of_outcomes(record, scoring)
    weights = anp.where(getval(light.tilt.detected) > 0, light.tilt.detected, 1.0)
    logs, leaked = -anp.dot(record.intensities, getval(weights) / weights), record.points
    if record.fields is not None and light.transmission is not None:
        logs = logs + _log_lost(record.fields, light)
        leaked = leaked * np.sqrt(light.transmission) + record.fields * np.sqrt(
            1 - light.transmission
        )
    if light.trains_source:
        noise = record.noise
        log_source = log_mixed_hafnians if noise is None else partial(log_purified_hafnians, noise)
        logs = logs + log_source(light, record.detected, leaked, scoring.max_terms)
    return scoring.normalised(logs)


def _log_lost(fields: Array, light: Light) -> Tensor:
    """In heterodyne outcomes, the weight `s^n` of lost photons reads `exp((1 - 1/s) |α|²) / s`."""
    if not isbox(light.tilt.lost):
        return 0.0
    lost = anp.where((getval(light.tilt.lost) > 0) & fields.any(axis=0), light.tilt.lost, 1.0)
    return -anp.dot(np.abs(fields) ** 2, getval(lost) / lost) - anp.sum(anp.log(lost))
