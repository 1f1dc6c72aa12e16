"""Pick an exact sampler for a state, by a rough estimate of its time."""

from contextlib import suppress

import numpy as np

from ..errors import LimitError
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..numerics.hafnians.fock_recurrence import most_terms
from ..numerics.hafnians.taylor_table import MOST_PHOTONS
from ..numerics.matrices.phases import connected_blocks
from .base import Limits, Sampler
from .blocks import Blocks
from .chain_rule import ChainRule
from .classical import ClassicalLight, is_classical
from .click_table import ClickTable
from .loop_soup import LoopSoup, has_removable_phases, is_plainly_non_negative
from .work import click_forecast, forecast, least_seconds

_SCORE_SECONDS = (4e-3, 1e-6)
"""A click table hides the counts, so gradients need the exact click score. These are its fixed time
and its time per entry; the table itself is far cheaper.
"""

_SMALL_TABLE = 16
"""Up to this many modes, a click table is quicker than setting up the chain rule."""


def choose(
    light: Light, detector: str, shots: int, limits: Limits, wants_counts: bool = False
) -> Sampler:
    """The sampler. It depends on the arguments alone, so that a seed fixes the samples.

    With `wants_counts`, photons are counted behind clicks even where first arrivals are quicker.
    """
    if detector == "pnr" or light.modes > limits.max_table_modes:
        return _counting(light, detector, shots, limits, wants_counts)
    if light.modes <= _SMALL_TABLE and not is_plain_graph(light):
        return ClickTable(light)
    try:
        counting = _counting(light, "pnr", shots, limits)
    except LimitError:
        return ClickTable(light)
    table = _SCORE_SECONDS[0] + _SCORE_SECONDS[1] * 2**light.modes
    return counting if shots * counting.seconds < table else ClickTable(light)


def exact_seconds(light: Light, detector: str, shots: int, most: float) -> float:
    """The rough time of exact shots and their score, or infinity if that is clearly above `most`.

    It allows for a shot as bright as one call in a hundred meets.
    """
    table = np.inf
    if detector == "threshold" and light.modes <= Limits.max_table_modes:
        table = _SCORE_SECONDS[0] + _SCORE_SECONDS[1] * 2**light.modes
    if light.modes <= _SMALL_TABLE and table < np.inf:
        return table
    if shots * least_seconds(light, detector) > most:
        return table
    work = (forecast if detector == "pnr" else click_forecast)(light, 100 * shots)
    limit = most_terms(Limits.max_terms) if work.photons > MOST_PHOTONS else Limits.max_terms
    return min(table, shots * work.seconds if work.terms <= limit else np.inf)


def is_plain_graph(light: Light) -> bool:
    """Whether the source is a non-negative matrix as it stands."""
    source = light.emitted
    return isinstance(source, Bargmann) and source.is_matrix and is_plainly_non_negative(source)


def is_polynomial(light: Light) -> bool:
    """Whether each independent part of it has an exact sampler in polynomial time."""
    if is_plain_graph(light) or is_classical(light.emitted):
        return True
    emitted = light.emitted.bargmann
    labels = connected_blocks(emitted.coupled)
    blocks = (emitted.restricted(np.flatnonzero(labels == k)) for k in range(labels.max() + 1))
    return all(has_removable_phases(block) or is_classical(block) for block in blocks)


def _counting(
    light: Light, detector: str, shots: int, limits: Limits, wants_counts: bool = True
) -> Sampler:
    """A polynomial sampler for all of the light if there is one, and otherwise one per block."""
    if is_plain_graph(light):
        return LoopSoup(light, limits)
    if easy := _polynomial(light, limits):
        return easy
    labels = connected_blocks(light.emitted.bargmann.coupled)
    if not labels.any():
        return _hard(light, detector, shots, limits, wants_counts)

    soup, classical, parts = [], [], []
    for label in range(labels.max() + 1):
        modes = np.flatnonzero(labels == label)
        block = light.restricted(modes)
        if has_removable_phases(block.emitted.bargmann):
            soup.append(modes)
        elif is_classical(block.emitted.bargmann):
            classical.append(modes)
        else:
            parts.append((modes, _hard(block, detector, shots, limits, True)))
    for modes in (np.sort(np.concatenate(group)) for group in (soup, classical) if group):
        block = light.restricted(modes)
        parts.append((modes, _polynomial(block, limits) or LoopSoup(block, limits)))
    return Blocks(parts, light)


def _polynomial(light: Light, limits: Limits) -> Sampler | None:
    if classical := ClassicalLight.of(light, limits):
        return classical
    return LoopSoup(light, limits) if has_removable_phases(light.emitted.bargmann) else None


def _hard(block: Light, detector: str, shots: int, limits: Limits, wants_counts: bool) -> Sampler:
    if detector == "pnr":
        return ChainRule(block, limits, shots)
    with suppress(LimitError):
        counting = ChainRule(block, limits, shots)
        if wants_counts or counting.seconds < 1.2 * click_forecast(block, shots).seconds:
            return counting
    if block.modes <= limits.max_table_modes:
        return ClickTable(block)
    return ChainRule(block, limits, shots, by_arrival=True)
