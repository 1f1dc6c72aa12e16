"""The score of what the detectors reported, from the model alone and to any order."""

import numpy as np
from autograd.tracer import getval

from ....autodiff.batches import agreed, each_member, members_of
from ....exact.clicks import torontonian
from ....exact.likelihood import log_probabilities
from ....gaussian.light import Light
from ....numerics.rows import dense
from ....optics.detectors.banks import CLICKS
from ....optics.detectors.base import Detector
from ....sampling.records import ClickRecord, Record
from ....types import Array, Tensor
from .base import Scoring, log_likelihood

QUICK_CLICKS = 5e-5
"""Clicks whose probabilities take at most this long a shot are scored in place of hafnians."""

_FREE_SECONDS = 0.01
"""The time that the clicks of a record may take on top of their allowance for each shot."""


@log_likelihood.register
def of_clicks(record: ClickRecord, scoring: Scoring) -> Tensor:
    return log_observed(scoring.light, dense(record.detected), CLICKS)


def of_outcomes(record: Record, scoring: Scoring) -> Tensor:
    """The log-likelihood of the outcomes alone, whatever else the record knows."""
    if record.batch:
        return each_member(of_outcomes, record, scoring)
    return log_observed(scoring.light, dense(record.outcomes(scoring.detector)), scoring.detector)


def clicks_take_under(seconds: float, record: Record, scoring: Scoring) -> bool:
    """Whether the outcomes are clicks whose probabilities take at most this long per shot."""
    if scoring.detector.counts_photons:
        return False
    times = np.array([torontonian.seconds(dense(x.detected) > 0) for x in members_of(record)])
    return agreed(times < _FREE_SECONDS + seconds * record.shots)


def log_observed(light: Light, outcomes: Array, detector: Detector) -> Tensor:
    """`log P` of each row of `outcomes`. An outcome that the light cannot give is refused."""
    remedy = "This gradient needs the probability of every shot. Lower the mean photon number, or "
    remedy += "use shots=None." if light.trains_source else "use click_score='x-<x>'."
    logs = log_probabilities(light, outcomes, detector, remedy)
    check_possible(np.isfinite(getval(logs)))
    return logs


def check_possible(possible: Array) -> None:
    if not possible.all():
        raise ValueError(
            f"The model cannot produce {np.sum(~possible)} of the {len(possible)} shots, so it has "
            "no score for them. For recorded or measured clicks, give the machine's own loss with "
            "gbs.Loss. For gates on a machine that differs from the model, use "
            "diff_method='parameter-shift' or 'finite-diff'."
        )
