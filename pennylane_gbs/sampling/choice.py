"""Pick the fastest exact sampler for a state."""

import numpy as np

from ..errors import LimitError
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..numerics.matrices.phases import connected_blocks
from .base import Limits, Sampler
from .blocks import Blocks
from .chain_rule import ChainRule
from .classical import ClassicalLight, is_classical
from .click_table import ClickTable
from .loop_soup import LoopSoup, has_removable_phases, is_plainly_non_negative

_SCORE_SECONDS = (4e-3, 1e-6)
"""A table hides the counts. The exact click score that replaces them takes the first of these,
and the second for each entry; the table itself is far cheaper."""

_SMALL_TABLE = 16
"""Up to here a table is quicker than even setting up the chain rule for a typical job."""


def choose(state: Light, detector: str, shots: int, limits: Limits) -> Sampler:
    """The choice depends on the arguments alone, so that a seed fixes the samples."""
    if detector == "pnr" or state.modes > limits.max_table_modes:
        return _counting(state, detector, shots, limits)
    if state.modes <= _SMALL_TABLE and not is_plain_graph(state):
        return ClickTable(state)
    try:
        counting = _counting(state, "pnr", shots, limits)
    except LimitError:
        return ClickTable(state)
    table = _SCORE_SECONDS[0] + _SCORE_SECONDS[1] * 2**state.modes
    return counting if shots * counting.seconds < table else ClickTable(state)


def is_plain_graph(state: Light) -> bool:
    """Whether the source is a non-negative matrix as it stands."""
    light = state.emitted
    return isinstance(light, Bargmann) and light.is_matrix and is_plainly_non_negative(light)


def _counting(state: Light, detector: str, shots: int, limits: Limits) -> Sampler:
    """A polynomial sampler for all of the light if there is one, and otherwise one a block."""
    if is_plain_graph(state):
        return LoopSoup(state, limits)
    if easy := _polynomial(state, limits):
        return easy
    labels = connected_blocks(state.emitted.bargmann.coupled)
    if not labels.any():
        return _hard(state, detector, shots, limits)

    soup, classical, parts = [], [], []
    for label in range(labels.max() + 1):
        modes = np.flatnonzero(labels == label)
        block = state.restricted(modes)
        if has_removable_phases(block.emitted.bargmann):
            soup.append(modes)
        elif is_classical(block.emitted.bargmann):
            classical.append(modes)
        else:
            parts.append((modes, _hard(block, detector, shots, limits)))
    for modes in (np.sort(np.concatenate(group)) for group in (soup, classical) if group):
        block = state.restricted(modes)
        parts.append((modes, _polynomial(block, limits) or LoopSoup(block, limits)))
    return Blocks(parts, state)


def _polynomial(state: Light, limits: Limits) -> Sampler | None:
    if classical := ClassicalLight.of(state, limits):
        return classical
    return LoopSoup(state, limits) if has_removable_phases(state.emitted.bargmann) else None


def _hard(block: Light, detector: str, shots: int, limits: Limits) -> Sampler:
    try:
        return ChainRule(block, limits, shots)
    except LimitError:
        if detector == "pnr" or block.modes > limits.max_table_modes:
            raise
        return ClickTable(block)
