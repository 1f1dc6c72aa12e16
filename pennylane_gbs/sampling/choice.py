"""Pick an exact sampler for a state, by a rough estimate of its time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..autodiff.batches import agreed, apart, check_room, members_of, numbered
from ..errors import LimitError
from ..gaussian.forms import Bargmann, Moments
from ..gaussian.light import Light
from ..numerics.hafnians.fock_recurrence import most_terms
from ..numerics.hafnians.taylor_table import MOST_PHOTONS
from ..numerics.matrices.phases import connected_blocks
from ..optics.detectors.banks import CLICKS, COUNTER
from ..optics.detectors.base import Detector
from .base import Limits, Purpose, Request, Sampler
from .blocks import Blocks
from .chain_rule import ChainRule
from .classical import ClassicalLight, is_classical
from .click_table import ClickTable
from .first_arrival import FirstArrival
from .loop_soup import LoopSoup, has_removable_phases
from .work import click_forecast, forecast, least_seconds

_TABLE_SECONDS, _ENTRY_SECONDS, _SCORE_SECONDS = 4e-3, 2.5e-8, 6e-7
"""The fixed time of a call with a click table, and its time per entry without and with a gradient.
The table hides the counts, so a gradient needs the exact click score.
"""

_SET_UP_SECONDS = 1.1e-2
"""A call with the chain rule takes this long, plus the forecast for its shots."""

_COUNTS_MARGIN = 1.2
"""Counts give a simpler score than first arrivals, and may take this many times as long."""

_RARE_CALL = 100
"""`exact_seconds` allows for a shot as bright as one call in so many meets."""

_MOST_BITS = 30
"""A cap on the exponent of a table's size. Such a table is far past `_TABLES_ROOM` already."""

_TABLES_ROOM = 2**22
"""Entries in the click tables of all members that are sampled together."""


def choose(light: Light, request: Request, limits: Limits) -> list[Sampler]:
    """A sampler for each member. It depends on the arguments alone, so a seed fixes the samples."""
    may_take_table = _may_take_table(light, request, limits)
    if light.batch and not (is_plain_graph(light) or _shares_classical_noise(light)):
        check_room(light.batch, may_take_table * 2.0 ** min(light.modes, _MOST_BITS), _TABLES_ROOM)
        return each_alone(light, lambda member: choose(member, request, limits)[0])
    if not may_take_table:
        return members_of(_for_any_size(light, request, limits))
    if samplers := _quicker_than_table(light, request, limits):
        return samplers
    check_room(light.batch, 2**light.modes, _TABLES_ROOM)
    return each_alone(light, ClickTable)


def deciding_part(light: Light, request: Request, limits: Limits) -> Request:
    """The request without what `choose` ignores, so that like requests can share a set-up."""
    purpose = request.purpose
    is_like_gradient = purpose is Purpose.VALUES and not _may_take_table(light, request, limits)
    if is_like_gradient or purpose is Purpose.SOURCE:
        purpose = Purpose.FILTERS
    return request._replace(purpose=purpose, selected=())


def _may_take_table(light: Light, request: Request, limits: Limits) -> bool:
    return request.detector == CLICKS and light.modes <= limits.max_table_modes


def _table_seconds(modes: int, with_gradient: bool) -> float:
    return _TABLE_SECONDS + (_SCORE_SECONDS if with_gradient else _ENTRY_SECONDS) * 2**modes


def _quicker_than_table(light: Light, request: Request, limits: Limits) -> list[Sampler] | None:
    """Other samplers for clicks on few modes, if those should take less time than the table."""
    if is_plain_graph(light):  # it gets the same shots with and without a gradient
        budget = _table_seconds(light.modes, with_gradient=True)
    else:
        table = _table_seconds(light.modes, request.purpose is not Purpose.VALUES)
        budget = table - _SET_UP_SECONDS
    if budget <= 0:
        return None
    if request.purpose is Purpose.REWEIGHTING:  # it would gain nothing from first arrivals
        request = request._replace(detector=COUNTER)
    try:
        samplers = members_of(_for_any_size(light, request, replace(limits, max_table_modes=0)))
    except LimitError:
        apart(light.batch)
        return None
    is_quicker = np.array([request.shots * each.seconds < budget for each in samplers])
    return samplers if agreed(is_quicker) else None


def each_alone(light: Light, set_up: Callable[[Light], Sampler]) -> list[Sampler]:
    """The loop for samplers that are set up for one member at a time."""
    samplers = []
    for member, naming in numbered(light):
        with naming:
            samplers.append(set_up(member.simplified if light.batch else member))
    return samplers


def _shares_classical_noise(light: Light) -> bool:
    source = light.emitted
    return isinstance(source, Moments) and source.excess.ndim == 2 and is_classical(source)


def exact_seconds(light: Light, detector: Detector, shots: int, most: float) -> float:
    """The rough time of exact shots and their score, or infinity if it is clearly above `most`."""
    table = np.inf
    if detector == CLICKS and light.modes <= Limits.max_table_modes:
        table = _table_seconds(light.modes, with_gradient=True)
    if table < _SET_UP_SECONDS:
        return table
    if shots * least_seconds(light, detector) > most:
        return table
    work = (forecast if detector.counts_photons else click_forecast)(light, _RARE_CALL * shots)
    limit = most_terms(Limits.max_terms) if work.photons > MOST_PHOTONS else Limits.max_terms
    return min(table, shots * work.seconds if work.terms <= limit else np.inf)


def is_plain_graph(light: Light) -> bool:
    """Whether the source is a non-negative matrix as it stands."""
    source = light.emitted
    if not isinstance(source, Bargmann) or not source.is_matrix or source.pairs.dtype.kind == "c":
        return False
    return agreed(source.pairs.min(axis=(-2, -1)) >= 0)


def is_polynomial(light: Light) -> bool:
    """Whether each independent part of it has an exact sampler in polynomial time."""
    if is_plain_graph(light) or is_classical(light.emitted):
        return True
    emitted = light.emitted.bargmann
    labels = connected_blocks(emitted.coupled)
    blocks = (emitted.restricted(np.flatnonzero(labels == k)) for k in range(labels.max() + 1))
    return all(has_removable_phases(block) or is_classical(block) for block in blocks)


def _for_any_size(light: Light, request: Request, limits: Limits) -> Sampler:
    """A polynomial sampler for all of the light if there is one, and otherwise one per block."""
    if is_plain_graph(light):
        return LoopSoup(light, limits)
    if easy := _polynomial(light, limits):
        return easy
    labels = connected_blocks(light.emitted.bargmann.coupled)
    if not labels.any():
        needs_counts = request.purpose is Purpose.REWEIGHTING
        return _exponential(light, request, limits, prefers_counts=needs_counts)

    soup, classical, parts = [], [], []
    for label in range(labels.max() + 1):
        modes = np.flatnonzero(labels == label)
        block = light.restricted(modes)
        if has_removable_phases(block.emitted.bargmann):
            soup.append(modes)
        elif is_classical(block.emitted.bargmann):
            classical.append(modes)
        else:
            parts.append((modes, _exponential(block, request, limits, prefers_counts=True)))
    for modes in (np.sort(np.concatenate(group)) for group in (soup, classical) if group):
        block = light.restricted(modes)
        parts.append((modes, _polynomial(block, limits) or LoopSoup(block, limits)))
    return Blocks(parts, light)


def _polynomial(light: Light, limits: Limits) -> Sampler | None:
    if classical := ClassicalLight.if_classical(light, limits):
        return classical
    return LoopSoup(light, limits) if has_removable_phases(light.emitted.bargmann) else None


def _exponential(light: Light, request: Request, limits: Limits, prefers_counts: bool) -> Sampler:
    """The chain rule, if the detector counts photons.

    Clicks also come from it if it is within the limits, and is either preferred or about as quick
    as first arrivals. Otherwise few modes get the click table, and more get first arrivals.
    """
    shots = request.shots
    if request.detector.counts_photons:
        return ChainRule(light, limits, shots)
    with suppress(LimitError):
        counting = ChainRule(light, limits, shots)
        if prefers_counts:
            return counting
        if counting.seconds < _COUNTS_MARGIN * click_forecast(light, shots).seconds:
            return counting
    if light.modes <= limits.max_table_modes:
        return ClickTable(light)
    return FirstArrival(light, limits, shots)
