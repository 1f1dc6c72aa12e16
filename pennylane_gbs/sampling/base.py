"""What every sampler takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from .._core.types import Array, Table

COUNT = np.int32
"""The type of sampled counts inside the package."""


class Draw(NamedTuple):
    """Shots, with as much as is known about them.

    Tables have shape (shots, modes). Those of a wide, dim state may be sparse; see `dense`.

    Attributes:
        seen: Photons at the detectors if `resolved`, and otherwise clicks.
        lost: Photons that the loss took, if known. As floats, these are heterodyne intensities
            `|α|²` of the lost light, whose mean is one more than its photon number.
    """

    seen: Table
    resolved: bool = True
    lost: Table = None

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        if len(draws) == 1:
            return draws[0]
        stack = scipy.sparse.vstack if scipy.sparse.issparse(draws[0].seen) else np.concatenate
        lost = None if draws[0].lost is None else stack([draw.lost for draw in draws])
        return cls(stack([draw.seen for draw in draws]), draws[0].resolved, lost)

    def part(self, start: int, stop: int) -> "Draw":
        if (start, stop) == (0, self.seen.shape[0]):
            return self
        lost = None if self.lost is None else self.lost[start:stop]
        return Draw(self.seen[start:stop], self.resolved, lost)

    def dense(self) -> "Draw":
        return Draw(dense(self.seen), self.resolved, dense(self.lost))

    def outcomes(self, detector: str) -> Table:
        """What a detector of this kind reports."""
        clipped = detector == "threshold" and self.resolved
        return (self.seen > 0).astype(COUNT) if clipped else self.seen


def dense(table: Table) -> Array:
    return table.toarray() if scipy.sparse.issparse(table) else table


class Sampler(Protocol):
    """An algorithm, set up for one state."""

    seconds: float
    """The rough time of a shot. It comes from a formula, so that seeds do not depend on clocks."""

    entries: int
    """About how many numbers a shot takes in memory."""

    def draw(self, rng: np.random.Generator, shots: int) -> Draw: ...


@dataclass(frozen=True)
class Limits:
    """How much work each sampler may take on. `backends.Simulator` explains them."""

    max_photons: float = 1e6
    max_table_modes: int = 22
    max_terms: float = 2**40


def thin(counts: Table, transmission: Array, rng: np.random.Generator) -> Draw:
    """Lose each photon independently."""
    if scipy.sparse.issparse(counts):
        seen = counts.copy()
        seen.data[:] = rng.binomial(counts.data, transmission[counts.indices])
        return Draw(seen, lost=counts - seen)
    lit = np.flatnonzero(counts)
    seen = np.zeros(counts.shape, dtype=COUNT)
    seen.flat[lit] = rng.binomial(counts.flat[lit], transmission[lit % counts.shape[1]])
    return Draw(seen, lost=counts - seen)
