"""What every sampler takes and gives."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._core.types import Array

COUNT = np.int32
"""The type of sampled counts inside the package."""


class Draw(NamedTuple):
    """Shots, with as much as is known about them. Arrays have shape (shots, modes).

    Attributes:
        seen: Photons at the detectors if `resolved`, and otherwise clicks.
        lost: Photons that the loss took, if known. As floats, these are heterodyne intensities
            `|α|²` of the lost light, whose mean is one more than its photon number.
    """

    seen: Array
    resolved: bool = True
    lost: Array | None = None

    def part(self, start: int, stop: int) -> "Draw":
        lost = None if self.lost is None else self.lost[start:stop]
        return Draw(self.seen[start:stop], self.resolved, lost)

    def outcomes(self, detector: str) -> Array:
        """What a detector of this kind reports."""
        return np.minimum(self.seen, 1) if detector == "threshold" and self.resolved else self.seen


class Sampler(Protocol):
    """An algorithm, set up for one state."""

    seconds: float
    """The rough time of a shot. It comes from a formula, so that seeds do not depend on clocks."""

    def draw(self, rng: np.random.Generator, shots: int) -> Draw: ...


@dataclass(frozen=True)
class Limits:
    """How much work each sampler may take on. `backends.Simulator` explains them."""

    max_photons: float = 1e6
    max_table_modes: int = 22
    max_terms: float = 2**40


def thin(counts: Array, transmission: Array, rng: np.random.Generator) -> Draw:
    """Lose each photon independently."""
    lit = np.flatnonzero(counts)
    seen = np.zeros(counts.shape, dtype=COUNT)
    seen.flat[lit] = rng.binomial(counts.flat[lit], transmission[lit % counts.shape[1]])
    return Draw(seen, lost=counts - seen)
