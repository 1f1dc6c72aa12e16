"""The log-likelihood of all that is known about each shot. Its derivative is the score."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import derivative_order, times
from ..gaussian.likelihood import log_probabilities
from ..gaussian.state import GaussianState
from ..sampling.base import Draw
from ..types import Array, Table, Tensor
from .classical_score import log_classical
from .source_scores import by_clicks, check_possible, log_source


def log_likelihood(
    state: GaussianState, draw: Draw, detector: str, normalised: bool, max_terms: float
) -> Tensor:
    """Up to constants, and to the normalisation unless that is asked for."""
    if not draw.resolved:
        return log_observed(state, draw.detected, "threshold")
    if not state.trains_source:
        logs = log_filters(state, draw)
    elif derivative_order(*state.traced) > 1:
        return _to_any_order(state, draw, detector)
    elif by_clicks(state, draw, detector):
        return log_observed(state, draw.outcomes(detector), detector)
    elif draw.amplitudes is not None:
        return log_classical(state, draw) + _thinning(state, draw)
    else:
        logs = log_filters(state, draw) + log_source(state, draw, max_terms)
    return logs - state.log_partition if normalised else logs


def log_power(counts: Table, rates: Tensor) -> Tensor:
    """`Σ_k counts_k · log rates_k` for each row, leaving out rates of zero."""
    return times(counts.astype(float), anp.log(anp.where(getval(rates) > 0, rates, 1.0)))


def log_filters(state: GaussianState, draw: Draw) -> Tensor:
    """The part that depends on the weights and the loss."""
    trained = [k for k, each in enumerate(state.filters) if isbox(each.values)]
    if draw.fields is None and not any(
        f.is_loss for f in state.filters[: max(trained, default=0) + 1]
    ):
        return log_power(draw.counted, state.tilt.weights)  # lost photons have the same score
    logs, lost = log_power(draw.detected, state.tilt.detected), state.tilt.lost
    if isbox(lost) and draw.lost is not None:
        logs = logs + log_power(draw.lost, lost)
    if isbox(lost) and draw.fields is not None:
        # In heterodyne outcomes, s^n reads exp((1 - 1/s) |α|²) / s.
        lost = anp.where((getval(lost) > 0) & draw.fields.any(axis=0), lost, 1.0)
        logs = (
            logs - anp.dot(np.abs(draw.fields) ** 2, getval(lost) / lost) - anp.sum(anp.log(lost))
        )
    return logs


def log_observed(state: GaussianState, outcomes: Array, detector: str) -> Tensor:
    """`log P` of what the detectors reported, from the model alone and to any order."""
    remedy = "This gradient needs the probability of every shot. Lower the mean photon number, or "
    remedy += "use shots=None." if state.trains_source else "use click_score='x-<x>'."
    logs = log_probabilities(state, outcomes, detector, remedy)
    check_possible(np.isfinite(getval(logs)))
    return logs


def _to_any_order(state: GaussianState, draw: Draw, detector: str) -> Tensor:
    if detector == "threshold" or draw.fields is not None:
        return log_observed(state, draw.outcomes(detector), detector)
    # Where the lost photons were counted, the hafnians are those of the light before the loss.
    lossless = GaussianState(state.source).weighted(state.tilt.weights)
    return log_observed(lossless, draw.counted, "pnr") + _thinning(state, draw)


def _thinning(state: GaussianState, draw: Draw) -> Tensor:
    """`log P` of the detected photons, given those that were emitted."""
    return log_filters(state, draw) - log_power(draw.counted, state.tilt.weights)
