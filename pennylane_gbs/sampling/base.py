"""What every sampler takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from ..errors import LimitError
from ..numerics.rows import dense
from ..types import Array, Table

COUNT = np.int32
"""The type of sampled counts inside the package."""


class Draw(NamedTuple):
    """Shots, with as much as is known about them. Gradients are cheaper the more that is.

    Tables have shape (shots, modes). Those of a wide, dim state may be sparse; see `dense`.

    Attributes:
        detected: Photons at the detectors if `resolved`, and otherwise clicks.
        lost: Photons that the loss took, where they were counted.
        fields: Heterodyne outcomes of the lost light, where it was measured that way, and 0 on the
            other modes. The mean of `|field|²` is one more than the number of lost photons.
        noise: For mixed light, the standard complex normals `ε` whose displacement `√C ε` chose
            the pure state that the shot came from.
        amplitudes: For classical light, the coherent state that the shot came from.
        dark: Dark counts, which the detectors add to `detected`.
        steps: For a loop soup, how often its walks used each entry of `B`, then of `C`, then of
            `γ`. This table is always sparse, with `2m² + m` columns.
    """

    detected: Table
    resolved: bool = True
    lost: Table = None
    fields: Table = None
    noise: Table = None
    amplitudes: Table = None
    steps: Table = None
    dark: Table = None

    @classmethod
    def joined(cls, draws: Sequence["Draw"]) -> "Draw":
        def stack(name: str) -> Table:
            tables = [getattr(draw, name) for draw in draws]
            sparse = scipy.sparse.issparse(tables[0])
            return scipy.sparse.vstack(tables) if sparse else np.concatenate(tables)

        if len(draws) == 1:
            return draws[0]
        return draws[0]._replace(**{name: stack(name) for name in draws[0].tables})

    @property
    def tables(self) -> dict[str, Table]:
        """Those that are there, by name."""
        return {name: x for name, x in self._asdict().items() if hasattr(x, "shape")}

    @property
    def shots(self) -> int:
        return self.detected.shape[0]

    @property
    def counted(self) -> Table:
        """All photons that were counted, lost or not."""
        return self.detected if self.lost is None else self.detected + self.lost

    def part(self, start: int, stop: int) -> "Draw":
        if (start, stop) == (0, self.shots):
            return self
        return self._replace(**{name: x[start:stop] for name, x in self.tables.items()})

    def dense(self) -> "Draw":
        tables: dict[str, Table] = {
            name: dense(x) for name, x in self.tables.items() if name != "steps"
        }
        return self._replace(**tables)

    def outcomes(self, detector: str) -> Table:
        """What a detector of this kind reports."""
        counts = self.detected if self.dark is None else dense(self.detected) + self.dark
        clipped = detector == "threshold" and (self.resolved or self.dark is not None)
        return (counts > 0).astype(COUNT) if clipped else counts


class Sampler(Protocol):
    """An algorithm, set up for one state."""

    seconds: float
    """The rough time of a shot. It comes from a formula, so that seeds do not depend on clocks."""

    entries: int
    """About how many numbers a shot takes in memory."""

    def draw(self, rng: np.random.Generator, shots: int, steps: bool = False) -> Draw:
        """`steps` keeps what only a gradient in the source needs, and changes no shot."""


@dataclass(frozen=True)
class Limits:
    """How much work each sampler may take on. `backends.Simulator` explains them."""

    max_photons: float = 1e6
    max_table_modes: int = 22
    max_terms: float = 2**40

    def check_photons(self, photons: float) -> None:
        if not photons <= self.max_photons:
            raise LimitError(
                f"The state has {photons:.3g} mean photons a shot, past the photon limit of "
                f"{self.max_photons:.3g}. Scale the matrix down with gbs.rescale, or raise the "
                "limit with backend=gbs.backends.Simulator(max_photons=...)."
            )


def thin(counts: Table, transmission: Array, rng: np.random.Generator) -> Draw:
    """Lose each photon independently."""
    if scipy.sparse.issparse(counts):
        detected = counts.copy()
        detected.data[:] = rng.binomial(counts.data, transmission[counts.indices])
        return Draw(detected, lost=counts - detected)
    lit = np.flatnonzero(counts)
    detected = np.zeros(counts.shape, dtype=COUNT)
    detected.flat[lit] = rng.binomial(counts.flat[lit], transmission[lit % counts.shape[1]])
    return Draw(detected, lost=counts - detected)
