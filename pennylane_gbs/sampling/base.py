"""What every sampler offers, and the limits on its work."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import LimitError
from .records import Record


class Sampler(Protocol):
    """An algorithm, set up for one state."""

    @property
    def seconds(self) -> float:
        """The rough time of a shot. It comes from a formula, so that no clock changes the shots."""

    @property
    def entries(self) -> int:
        """About how many numbers a shot takes in memory."""

    def draw(self, rng: np.random.Generator, shots: int, for_source: bool = False) -> Record:
        """`for_source` keeps what only a gradient in the source needs. It changes no shot."""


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
