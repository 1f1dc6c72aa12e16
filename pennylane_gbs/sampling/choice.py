"""Pick the fastest exact sampler for a state."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._core.errors import LimitError
from .._core.types import Array
from ..gaussian.state import GaussianState
from .base import COUNT, Draw, Limits, Sampler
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
    state._check()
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
    plain = state._thermal is None and state._loops is None
    return plain and not np.iscomplexobj(state._pairs) and state._pairs.min() >= 0


def _by_blocks(state: GaussianState, detector: str, shots: int, limits: Limits) -> Sampler:
    """One loop soup for all the independent blocks that allow it, and a sampler each otherwise."""
    if _is_graph(state):
        return LoopSoup(state, limits)
    count, labels = connected_components(scipy.sparse.csr_array(state._coupled), directed=False)
    easy, parts = np.zeros(state.modes, dtype=bool), []
    for label in range(count):
        modes = np.flatnonzero(labels == label)
        block = state._restricted(modes)
        if block._thermal is None and block._loops is None and has_removable_phases(block._pairs):
            easy[modes] = True
        else:
            parts.append((modes, _hard(block, detector, shots, limits)))
    if easy.any():
        modes = np.flatnonzero(easy)
        parts.append((modes, LoopSoup(state._restricted(modes), limits)))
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
        seen = np.empty((shots, self.modes), dtype=COUNT)
        for (modes, _), draw in zip(self.parts, draws, strict=True):
            seen[:, modes] = draw.outcomes("pnr" if resolved else "threshold")
        losses = [draw.lost for draw in draws if draw.lost is not None]
        if not resolved or not losses:
            return Draw(seen, resolved)
        lost = np.empty(seen.shape, dtype=np.result_type(*losses))
        for (modes, _), part in zip(self.parts, losses, strict=True):
            # Heterodyning n photons gives an intensity that is Gamma(n + 1).
            lost[:, modes] = part if part.dtype == lost.dtype else rng.gamma(part + 1)
        return Draw(seen, lost=lost)
