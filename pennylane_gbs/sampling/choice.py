"""Pick the fastest exact sampler for a state."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..errors import LimitError
from ..gaussian.state import GaussianState
from ..types import Array
from .base import Draw, Limits, Sampler
from .chain_rule import ChainRule
from .click_table import ClickTable
from .loop_soup import LoopSoup, has_removable_phases

_SCORE_SECONDS = (4e-3, 1e-6)
"""A table hides the counts. The exact click score that replaces them takes the first of these,
and the second for each entry; the table itself is far cheaper."""

_SMALL_TABLE = 16
"""Up to here a table is quicker than even setting up the chain rule for a typical job."""


def choose(state: GaussianState, detector: str, shots: int, limits: Limits) -> Sampler:
    """The choice depends on the arguments alone, so that a seed fixes the samples."""
    state.emitted.check()
    if detector == "pnr" or state.modes > limits.max_table_modes:
        return _by_blocks(state, detector, shots, limits)
    if state.modes <= _SMALL_TABLE and not _is_graph(state):
        return ClickTable(state)
    try:
        counting = _by_blocks(state, "pnr", shots, limits)
    except LimitError:
        return ClickTable(state)
    table = _SCORE_SECONDS[0] + _SCORE_SECONDS[1] * 2**state.modes
    return counting if shots * counting.seconds < table else ClickTable(state)


def _is_graph(state: GaussianState) -> bool:
    light = state.emitted
    return light.is_matrix and not np.iscomplexobj(light.pairs) and light.pairs.min() >= 0


def _by_blocks(state: GaussianState, detector: str, shots: int, limits: Limits) -> Sampler:
    """One loop soup for all the independent blocks that allow it, and a sampler each otherwise."""
    if _is_graph(state):
        return LoopSoup(state, limits)
    count, labels = connected_components(
        scipy.sparse.csr_array(state.emitted.coupled), directed=False
    )
    easy, parts = np.zeros(state.modes, dtype=bool), []
    for label in range(count):
        modes = np.flatnonzero(labels == label)
        block = state.restricted(modes)
        if block.emitted.is_matrix and has_removable_phases(block.emitted.pairs):
            easy[modes] = True
        else:
            parts.append((modes, _hard(block, detector, shots, limits)))
    if easy.any():
        modes = np.flatnonzero(easy)
        parts.append((modes, LoopSoup(state.restricted(modes), limits)))
    return parts[0][1] if len(parts) == 1 else Blocks(parts, state.modes)


def _hard(block: GaussianState, detector: str, shots: int, limits: Limits) -> Sampler:
    try:
        return ChainRule(block, limits, shots)
    except LimitError:
        if detector == "pnr" or block.modes > limits.max_table_modes:
            raise
        return ClickTable(block)


class Blocks:
    """Independent groups of modes, each with its own sampler."""

    def __init__(self, parts: list[tuple[Array, Sampler]], modes: int) -> None:
        self.parts, self.modes, self.entries = parts, modes, modes
        self.seconds = sum(sampler.seconds for _, sampler in parts)

    def draw(self, rng: np.random.Generator, shots: int) -> Draw:
        draws = [sampler.draw(rng, shots).dense() for _, sampler in self.parts]
        resolved = all(draw.resolved for draw in draws)
        if not resolved:
            draws = [Draw(draw.outcomes("threshold"), resolved) for draw in draws]
        tables: dict[str, Array] = {}
        for (modes, _), draw in zip(self.parts, draws, strict=True):
            for name, table in draw.tables.items():
                if name not in tables:
                    tables[name] = np.zeros((shots, self.modes), dtype=table.dtype)
                tables[name][:, modes] = table
        return Draw(resolved=resolved, **tables)
