"""The score of photon counts, with the lost photons where those were counted.

With the weights `d` of a detected photon and `l` of a lost one (`gaussian.filters.Tilt`),

    log P = Σ_k (detected_k log d_k + lost_k log l_k) + log P_source(detected + lost) - log Z,

up to a constant. Only the second term needs a hafnian, and only if the source is trained.
"""

import numpy as np
from autograd.tracer import isbox

from ....autodiff.batches import each_member
from ....gaussian.light import Light
from ....optics.detectors.banks import CLICKS, COUNTER
from ....sampling.records import CountRecord
from ....types import Tensor
from ..estimator import log_power, log_weighted
from .base import Scoring, broadcasts, log_likelihood
from .clicks import QUICK_CLICKS, clicks_take_under, log_observed, of_outcomes
from .hafnians import log_mixed_hafnians

_BUNCHED = 3
"""With more emitted photons a click than this, hafnians are long, and clicks always preferred."""


@log_likelihood.register
@broadcasts
def of_counts(record: CountRecord, scoring: Scoring) -> Tensor:
    if scoring.light.trains_source:
        return each_member(_with_source, record, scoring)
    return scoring.normalised(log_filters(record, scoring.light))


def _with_source(record: CountRecord, scoring: Scoring) -> Tensor:
    """The score from the hafnian of each shot, or from the probability of its clicks."""
    light, record = scoring.light, record.dense()
    if prefers_clicks(record, scoring):
        return of_outcomes(record, scoring)
    if scoring.order == 1:
        in_source = log_mixed_hafnians(light, record.photons, 0.0, scoring.max_terms)
        return scoring.normalised(log_filters(record, light) + in_source)
    lossless = Light(light.source).weighted(light.tilt.weights)
    return log_observed(lossless, record.photons, COUNTER) + log_thinning(record, light)


def prefers_clicks(record: CountRecord, scoring: Scoring) -> bool:
    """Whether the probability of the clicks is more affordable than the hafnians."""
    if scoring.order > 1:
        return scoring.detector == CLICKS
    clicks = (record.detected > 0).sum() / record.shots
    bunched = scoring.light.emitted.mean_photons.sum() > _BUNCHED * clicks
    return clicks_take_under(np.inf if bunched else QUICK_CLICKS, record, scoring)


def log_filters(record: CountRecord, light: Light) -> Tensor:
    """The part that depends on the weights and the loss."""
    last_trained = max((k for k, each in enumerate(light.filters) if isbox(each.values)), default=0)
    if not any(each.is_loss for each in light.filters[: last_trained + 1]):
        # All trained weights precede the loss, so lost and detected photons have the same score.
        return log_weighted(record.photons, light)
    return log_detected_and_lost(record, light)


def log_detected_and_lost(record: CountRecord, light: Light) -> Tensor:
    """`Σ_k (detected_k log d_k + lost_k log l_k)`, for each shot."""
    logs = log_power(record.detected, light.tilt.detected)
    if isbox(light.tilt.lost) and record.lost is not None:
        return logs + log_power(record.lost, light.tilt.lost)
    return logs


def log_thinning(record: CountRecord, light: Light) -> Tensor:
    """`log P` of the detected photons, given those that were emitted."""
    return log_filters(record, light) - log_weighted(record.photons, light)
