"""What is asked of a sampler, what every sampler offers, and the limits on its work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from ..autodiff.batches import Index, Shape
from ..errors import LimitError
from ..optics.detectors.banks import NamedBank
from .records import CountRecord, Record


class Purpose(Enum):
    """What the shots of a call are for."""

    VALUES = auto()
    """Nothing in the light is differentiated from them."""

    FILTERS = auto()
    """A gradient in weights and loss, which needs the photon numbers."""

    SOURCE = auto()
    """A gradient in gates or in a base, which is cheaper the more is known of each shot."""

    REWEIGHTING = auto()
    """They will stand for other weights. That is cheap if the photons behind clicks are counted."""


class Request(NamedTuple):
    """What a call asks for. The choice of a sampler depends on this and on the light alone.

    Attributes:
        selected: The modes that a post-selection reads.
    """

    shots: int
    detector: NamedBank
    purpose: Purpose = Purpose.VALUES
    selected: tuple[int, ...] = ()


class Sampler(ABC):
    """An algorithm, set up for one state.

    Attributes:
        seconds: The rough time of a shot, from a formula, so that no clock changes the shots.
        entries: About how many numbers a shot takes in memory.
        record: The class of what `draw` returns. Each class has its own score.
        history: A class of record that also says how each shot came about, if it has one.
        doubts: Warnings that its shots need.
        batch: The shape of the batch that it is set up for. `of` gives the sampler of each member.
    """

    seconds: float
    entries: int
    record: type[Any] = CountRecord
    history: type[Record] | None = None
    doubts: Sequence[str] = ()
    batch: Shape = ()

    @abstractmethod
    def draw(self, rng: np.random.Generator, shots: int) -> Record: ...

    def draw_block(self, seed: int, start: int, shots: int) -> Record:
        """The shots of a seed from number `start` on. Each such block has its own random stream."""
        return self.draw(generator_for(seed, start), shots)

    def copy(self) -> Self:
        other = object.__new__(type(self))  # copy.copy would take a tenth of a member's time
        vars(other).update(vars(self))
        return other

    def with_history(self) -> Self:
        """A sampler of the same shots that records their history."""
        other = self.copy()
        other.record = self.history or self.record
        return other

    def of(self, members: Index) -> Self:
        """The sampler of one member of the batch."""
        return self


def generator_for(seed: int, start: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(start,)))


@dataclass(frozen=True)
class Limits:
    """How much work each sampler may take on. `backends.Simulator` explains them."""

    max_photons: float = 1e6
    max_table_modes: int = 22
    max_terms: float = 2**40

    def check_photons(self, photons: float) -> None:
        if not photons <= self.max_photons:
            raise LimitError(
                f"The state has {photons:.3g} mean photons per shot, past the photon limit of "
                f"{self.max_photons:.3g}. Lower the weights, use shots=None, or raise the limit "
                "with backend=gbs.backends.Simulator(max_photons=...)."
            )
