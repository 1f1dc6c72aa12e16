"""The contract of a detector."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...types import Array, Table


@dataclass(frozen=True)
class Detector(ABC):
    """What is reported for the photons that reach one detector, dark counts included.

    A subclass has to write `most` and `response`, and every measurement then works.

    Attributes:
        counts_photons: Whether the report is the number of photons itself.
        is_random: Whether the same photons can give different reports.
        sees_any_photon: Whether the report is 0 if and only if there is no photon.
        settles: From this many photons on, the chance of each report has at most one peak; and
            unless it sees any photon, that of the report 0 is constant.
    """

    counts_photons = False
    is_random = sees_any_photon = True
    settles = 0

    @property
    @abstractmethod
    def most(self) -> float:
        """The highest report."""

    @abstractmethod
    def response(self, highest: int, photons: int) -> Array:
        """The chance of the report `k` given `n` photons, shape (highest + 1, photons + 1)."""

    def report(self, photons: Table, seed: int = 0) -> Table:
        """The report for each entry of a table of photon numbers."""
        chances = self.response(int(self.most), int(photons.max(initial=0)))
        draws = np.random.default_rng(seed).random(photons.shape)
        reports = np.zeros_like(photons)
        for at_most in chances.cumsum(axis=0)[:-1]:
            reports += draws >= at_most[photons]
        return reports
