"""Shots that were taken at unit weights, made to stand for other weights."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.tracing import with_value
from ..errors import warn
from ..gaussian.likelihood import log_probabilities
from ..gaussian.state import GaussianState
from ..sampling.base import Draw
from ..types import Array, Table, Tensor
from .scores import log_filters, log_observed, log_power

_COLLAPSE = 0.02


def at_unit_weights(state: GaussianState) -> GaussianState:
    """The state with its losses alone, in plain numbers."""
    plain = state.detached
    return GaussianState(plain.source, tuple(each for each in plain.filters if each.is_loss))


def reweighted(state: GaussianState, draw: Draw) -> Tensor:
    """The share of each shot. Normalised by their own sum, those of counts need no model."""
    emitted, weights = draw.counted, getval(state.tilt.weights)
    if draw.resolved:
        logs = with_value(
            log_filters(state, draw._replace(fields=None)), log_power(emitted, weights)
        )
    else:
        logs = -log_observed(at_unit_weights(state), draw.detected, "threshold")
        logs = logs + log_probabilities(state, draw.detected, "threshold", "")
    logs = anp.where(emitted[:, weights == 0].any(axis=1), -np.inf, logs)
    top = getval(logs).max()
    if np.isinf(top):
        raise ValueError(
            "Every reference shot has a photon in a mode of weight 0, so none is left to "
            "reweight. Use positive weights, or more shots."
        )
    ratios = anp.exp(logs - top)
    ratios = ratios / anp.sum(ratios)
    if 1 / np.square(getval(ratios)).sum() < max(_COLLAPSE * len(ratios), min(10, len(ratios) / 4)):
        warn(
            f"The effective sample size has collapsed: a few of the {len(ratios)} reference shots "
            "carry almost all the weight, so results and gradients are unreliable. Keep the "
            "weights nearer to 1, take more shots, or make the trained state the new base."
        )
    elif draw.resolved and _is_heavy_tailed(getval(logs), emitted, weights):
        warn(
            "The weights above 1 favour shots that are brighter than the reference shots, so "
            "results and gradients can be far off, even with many more shots. Keep the weights "
            "at most 1, from a brighter base, or use fresh samples."
        )
    return ratios


def _is_heavy_tailed(logs: Array, emitted: Table, weights: Array) -> bool:
    """Whether the ratios seem to have no variance, which their effective size cannot show.

    That is a tail index above 1/2, by Hill's estimate. Weights below 1 can mimic such a tail but
    not cause it, so it has to show in the factors above 1 as well.
    """
    if weights.max() <= 1:
        return False

    def index(values: Array) -> float:
        values = np.sort(values[np.isfinite(values)])
        size = int(min(len(values) / 5, 3 * np.sqrt(len(values))))
        return np.mean(values[-size:]) - values[-size - 1] if size else 0

    return index(logs) > 0.5 and index(log_power(emitted, np.maximum(weights, 1))) > 0.5
