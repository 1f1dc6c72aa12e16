"""A detector whose response has been measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...types import Array
from .base import Detector


@dataclass(frozen=True)
class Measured(Detector):
    """`chances[k][n]` is that of the report `k` for `n` photons. The last also holds beyond."""

    chances: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, matrix: Array) -> "Measured":
        return cls(tuple(map(tuple, matrix.tolist())))

    @cached_property
    def matrix(self) -> Array:
        return np.array(self.chances)

    @cached_property
    def _hash(self) -> int:
        return hash(self.chances)

    def __hash__(self) -> int:
        return self._hash

    @property
    def most(self) -> float:
        return len(self.chances) - 1

    @property
    def settles(self) -> int:  # type: ignore[override]
        return len(self.chances[0])

    @property
    def sees_any_photon(self) -> bool:  # type: ignore[override]
        return self.chances[0][0] == 1 and self.settles > 1 and not any(self.chances[0][1:])

    def response(self, highest: int, photons: int) -> Array:
        return self.matrix[: highest + 1, np.minimum(np.arange(photons + 1), self.settles - 1)]
