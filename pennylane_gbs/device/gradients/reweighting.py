"""Importance sampling: shots that were taken at unit weights give results at other weights.

Each shot counts in proportion to `P_w(n) / P_1(n)`, which for photon counts is `Π w_k^n_k` up to a
constant. The ratios are normalised by their sum, so that constant is not needed.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ...autodiff.batches import Arrays, each_member, members_of
from ...autodiff.stacks import column
from ...autodiff.tracing import with_value
from ...errors import warn
from ...exact.likelihood import log_probabilities
from ...gaussian.forms import Form
from ...gaussian.light import Light
from ...optics.detectors.banks import CLICKS
from ...sampling.records import CountRecord, Record
from ...types import Array, Table, Tensor
from ..measurements.weighted import ReusedWeights
from .estimator import log_power
from .scores.base import Scoring
from .scores.clicks import log_observed
from .scores.counts import log_filters

_COLLAPSE = 0.02
"""An effective sample size below this share of the shots draws a warning."""

_FEWEST_EFFECTIVE = 10
"""One below this number is refused, unless it is at least a quarter of the shots."""

_HEAVY_TAIL = 0.5
"""Ratios whose tail index is above this have no variance."""

_MISFIT = 0.05
"""A model describes the shots if it has their total to this fraction, apart from the noise."""

ONLY_REWEIGHTED = (
    "The matrix and the gates cannot be trained from reused samples, which belong to one setting "
    "of them; nor can weights that a gate or a Homodyne follows. Use reuse_samples=False and a "
    "backend that prepares states, or train only the last weights and the loss after them."
)


def at_unit_weights(light: Light) -> Light:
    """The light with its losses alone, in plain numbers."""
    plain = light.detached
    return Light(plain.source, tuple(each for each in plain.filters if each.is_loss))


def log_ratios(record: Record, scoring: Scoring) -> Tensor:
    """`log P` of each shot less that at unit weights, up to a constant. Counts need no model."""
    light = scoring.light
    if light.trains_source:
        raise ValueError(ONLY_REWEIGHTED)
    if not isinstance(record, CountRecord):
        return each_member(_log_click_ratios, record, light)
    values = log_power(record.photons, getval(light.tilt.weights))
    return with_value(log_filters(record, light), values)


def _log_click_ratios(record: Record, light: Light) -> Tensor:
    reference = log_observed(at_unit_weights(light), record.detected, CLICKS)
    return log_probabilities(light, record.detected, CLICKS, "") - reference


def reweighted(logs: Tensor, record: Record, light: Light, follows_model: bool) -> ReusedWeights:
    """The probability ratios, normalised to sum to 1."""
    weights = getval(light.tilt.weights)
    emitted = record.photons if isinstance(record, CountRecord) else record.detected
    if not weights.all():
        is_blocked = weights[..., None, :] == 0
        is_impossible = (emitted * is_blocked).any(axis=-1)
        logs = anp.where(is_impossible, -np.inf, logs)
    top = getval(logs).max(axis=-1, keepdims=True)
    if np.isinf(top).any():
        raise ValueError(
            "Every reference shot has a photon in a mode of weight 0, so none is left to "
            "reweight. Use positive weights, or more shots."
        )
    ratios = anp.exp(logs - top)
    ratios = ratios / column(anp.sum(ratios, axis=-1))
    arrays = Arrays([getval(ratios), getval(logs), emitted, weights], [1, 1, 2, 1])
    for k, (own_ratios, *own) in enumerate(members_of(arrays)):
        if isinstance(record, CountRecord) and own[-1].max() > 1:
            _check_variance(light.detached.of(k).source, follows_model, *own)
        _check_spread(own_ratios)
    return ReusedWeights(ratios)


def _check_spread(ratios: Array) -> None:
    """Refuse, or warn of, ratios that are so uneven that only a few shots count."""
    shots, effective = len(ratios), 1 / np.square(ratios).sum()
    cause = f"The effective sample size is only {effective:.0f} of the {shots:,} reference shots"
    remedy = "Keep the weights nearer to 1, take more shots, or use the trained state as the base."
    if effective < min(_FEWEST_EFFECTIVE, shots / 4):
        raise ValueError(f"{cause}, which is too few for a result. {remedy}")
    if effective < _COLLAPSE * shots:  # the text stays the same, so that Python shows it once
        warn(
            f"The effective sample size is under {_COLLAPSE:.0%} of the {shots:,} reference shots, "
            f"so results are as noisy as those of that few. {remedy}"
        )


def _check_variance(
    source: Form, follows_model: bool, logs: Array, emitted: Table, weights: Array
) -> None:
    """Refuse ratios of counts that have no variance. Their effective size cannot show that.

    The mean of `Π w^2n` is finite just if the light at the weights `w²` is physical. Shots that do
    not follow the model have to show it themselves.
    """
    if follows_model or _has_total(source, emitted):
        has_variance = _is_physical(source.weighted(weights**2))
    else:
        has_variance = not _is_heavy_tailed(logs, emitted, weights)
    if not has_variance:
        raise ValueError(
            "The weights above 1 favour shots that are far brighter than the reference shots, so "
            "the estimate has infinite variance, and more shots would not help. Keep the weights "
            "nearer to 1, start from a brighter base, or use fresh samples."
        )


def _is_physical(source: Form) -> bool:
    try:
        source.check()
    except ValueError:
        return False
    return True


def _has_total(source: Form, emitted: Table) -> bool:
    """Whether the shots have the mean number of photons that this light has."""
    if not _is_physical(source):
        return False
    totals, expected = emitted.sum(axis=1), source.mean_photons.sum()
    noise = 4 * totals.std() / np.sqrt(len(totals))
    return bool(abs(totals.mean() - expected) < _MISFIT * expected + noise < expected / 2)


def _is_heavy_tailed(logs: Array, emitted: Table, weights: Array) -> bool:
    """Whether the ratios have a tail index above 1/2, by Hill's estimate.

    Weights below 1 can mimic such a tail but not cause it, so it has to show in the factors above 1
    as well.
    """

    def index(values: Array) -> float:
        """Hill's estimate: the mean excess of the largest logarithms over the next one."""
        values = np.sort(values[np.isfinite(values)])
        size = int(min(len(values) / 5, 3 * np.sqrt(len(values))))
        return np.mean(values[-size:]) - values[-size - 1] if size else 0

    return (
        index(logs) > _HEAVY_TAIL
        and index(log_power(emitted, np.maximum(weights, 1))) > _HEAVY_TAIL
    )
