"""Decide which independent groups of modes the approximate backend samples exactly.

A group is sampled exactly if that costs about as little as the approximation, or if the
approximation is in doubt and exact shots take about a second. All times are estimated by counting
operations, so that a seed fixes the shots.
"""

from dataclasses import dataclass

import numpy as np

from ..gaussian.light import Light
from ..numerics.matrices.phases import connected_blocks
from ..optics.detectors.banks import CLICKS, COUNTER
from ..types import Array
from .base import Limits, Purpose, Request, Sampler
from .bias import MOST_PAIR_ERROR, MOST_RATE_ERROR, Bias, measure_bias
from .choice import choose, exact_seconds, is_polynomial
from .grouped import Grouped
from .moment_matching import MomentMatching, shot_seconds

_AS_LITTLE = 3
"""Exact shots cost about as little as approximate ones up to this factor."""

_TRIAL_SECONDS = 0.003
"""What measuring the approximation's bias takes at the least, and exact shots save."""

_PATIENCE = 1.5
"""Seconds of one core that exact shots may take in place of a warning."""

_REMEDY = "Use the default backend or shots=None, or take fewer shots, which may then be exact."


@dataclass
class _Group:
    """Modes that are independent of all others.

    Attributes:
        counting: The time of the request's exact shots, if photons are counted.
        seconds: The same by the quickest exact sampler, which may give only clicks.
    """

    modes: Array
    counting: float
    seconds: float
    is_exact: bool


def choose_approximately(light: Light, request: Request, limits: Limits) -> Sampler:
    """The sampler of one member, with its doubts."""
    if is_polynomial(light):
        return _exact(light, request, limits)
    labels = _labels(light, request.purpose)
    groups = [_group(light, np.flatnonzero(labels == k), request) for k in np.unique(labels)]
    rest = _modes_of([group for group in groups if not group.is_exact])
    if not len(rest):
        return _combined(light, groups, None, request, limits)

    approximated = light.restricted(rest)
    matching = MomentMatching(approximated, limits)
    bias = measure_bias(matching, approximated, request.detector, labels[rest], request.shots)
    is_linked = np.bincount(labels)[labels[rest]] > 1  # one mode alone is not approximated
    is_selected = np.isin(rest, request.selected) & is_linked

    # Groups in doubt become exact, the quickest first, for as long as patience lasts.
    spent = sum(group.seconds for group in groups if group.is_exact)
    for group in sorted(groups, key=lambda group: group.seconds):
        in_doubt = np.isin(rest[bias.too_large | is_selected], group.modes).any()
        if in_doubt and spent + group.seconds <= _PATIENCE:
            group.is_exact = True
            spent += group.seconds
    left = np.isin(rest, _modes_of([group for group in groups if not group.is_exact]))
    if not left.any():
        return _combined(light, groups, None, request, limits)
    if not left.all():
        matching = MomentMatching(light.restricted(rest[left]), limits)
    sampler = _combined(light, groups, matching, request, limits)
    bias = Bias(bias.rates[left], bias.pairs[left])
    sampler.doubts = _doubts(bias, bool(is_selected[left].any()))
    return sampler


def _labels(light: Light, purpose: Purpose) -> Array:
    """The number of each mode's group.

    A gradient in a gate between two displaced groups needs a score of both together.
    """
    source = light.emitted.bargmann
    labels = connected_blocks(source.coupled)
    if purpose is Purpose.SOURCE and source.loops is not None:
        is_displaced = np.isin(labels, labels[source.loops != 0])
        labels = np.where(is_displaced, labels[is_displaced].min(initial=len(labels)), labels)
    return labels


def _group(light: Light, modes: Array, request: Request) -> _Group:
    own = light.restricted(modes)
    shots = request.shots
    if len(modes) < light.modes and is_polynomial(own):
        return _Group(modes, 0.0, 0.0, is_exact=True)
    counting = seconds = exact_seconds(own, COUNTER, shots, _PATIENCE)
    if request.detector == CLICKS and request.purpose is not Purpose.REWEIGHTING:
        seconds = min(counting, exact_seconds(own, CLICKS, shots, _PATIENCE))
    approximate = shots * shot_seconds(len(modes), own.mean_photons.sum()) + _TRIAL_SECONDS
    return _Group(modes, counting, seconds, is_exact=seconds <= _AS_LITTLE * approximate)


def _modes_of(groups: list[_Group]) -> Array:
    return np.sort(np.concatenate([np.zeros(0, int), *(group.modes for group in groups)]))


def _exact(light: Light, request: Request, limits: Limits) -> Sampler:
    return choose(light, request, limits)[0]


def _combined(
    light: Light, groups: list[_Group], matching: Sampler | None, request: Request, limits: Limits
) -> Sampler:
    """One sampler for all groups that are counted exactly, one for each that is quicker by its
    clicks, and the approximate one for the rest.
    """
    exact = [group for group in groups if group.is_exact]
    by_clicks = [group for group in exact if group.counting > _AS_LITTLE * group.seconds]
    counted = _modes_of([group for group in exact if group.counting <= _AS_LITTLE * group.seconds])
    parts = [(x.modes, _exact(light.restricted(x.modes), request, limits)) for x in by_clicks]
    if len(counted):
        counting = request._replace(detector=COUNTER)
        parts.append((counted, _exact(light.restricted(counted), counting, limits)))
    if matching is not None:
        parts.append((_modes_of([group for group in groups if not group.is_exact]), matching))
    return Grouped(parts) if len(parts) > 1 else parts[0][1]


def _doubts(bias: Bias, is_selected: bool) -> list[str]:
    """The warnings. Their numbers are rounded, so that Python shows them once in a training."""
    doubts, faults = [], []
    if not bias.rates.max(initial=0) <= MOST_RATE_ERROR:
        faults.append(f"click rates are off by up to about {bias.rates.max():.1g}")
    if not bias.pairs.max(initial=0) <= MOST_PAIR_ERROR:
        percent = 10 * round(10 * min(9, bias.pairs.max()))
        faults.append(f"pair covariances are off by up to about {percent}%")
    if faults:
        doubts.append(
            f"gbs.backends.Approximate is inaccurate for this light: {' and '.join(faults)}. Some "
            "of its modes are too strongly squeezed for their loss, and exact shots would take too "
            f"long. {_REMEDY} gbs.approximation_error measures the error in full."
        )
    if is_selected:
        doubts.append(
            "gbs.backends.Approximate cannot vouch for this post-selection. It matches means and "
            "pairs over all shots, but the kept ones can be far off, above all if they are rare. "
            f"{_REMEDY}"
        )
    return doubts
