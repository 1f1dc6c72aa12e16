"""What is asked for: some reports of some detectors, and perhaps the state that each heralds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import autograd.numpy as anp
import numpy as np

from ..autodiff.stacks import product
from ..numerics.rows import distinct_rows, remembered
from ..optics.detectors.base import Detector
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor

Modes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Wanted:
    """A result has the shape (outcomes, entries), after the axis of any batch.

    The entries are those of the kept modes' density matrix, row by row, times the probability of
    the outcome. Without kept modes, the one entry is that probability.

    Attributes:
        kinds: The detectors, apart from the silent ones.
        groups: The modes of each.
        rows: Their reports, with a distinct row for each outcome.
        silent: The modes on which no photon may arrive.
        kept: The modes whose state is wanted. All further modes are ignored.
        cutoffs: The levels of each of them.
        is_summed: Whether the outcomes are added up to one.
    """

    kinds: tuple[Detector, ...]
    groups: tuple[Modes, ...]
    rows: Array
    silent: Modes = ()
    kept: Modes = ()
    cutoffs: tuple[int, ...] = ()
    is_summed: bool = False

    @cached_property
    def modes(self) -> Modes:
        """Those of the detectors, one detector after the other."""
        return tuple(mode for group in self.groups for mode in group)

    @cached_property
    def highest(self) -> tuple[int, ...]:
        """The highest report of each detector."""
        return tuple(self.rows.max(axis=0).tolist())

    @cached_property
    def count_photons(self) -> bool:
        return all(kind.counts_photons for kind in self.kinds)

    @cached_property
    def photons(self) -> int:
        """About the most in an entry of the result."""
        return max(int(self.rows.sum(axis=1).max()) + sum(self.cutoffs), 1)

    def are_single(self, kind: Detector) -> bool:
        """Whether all detectors are of this kind, and have one mode each."""
        return set(self.kinds) <= {kind} and len(self.modes) == len(self.kinds)

    @cached_property
    def entries(self) -> int:
        return math.prod(self.cutoffs) ** 2

    @cached_property
    def reports(self) -> list[tuple[Array, Array]]:
        """For each detector: its distinct reports, and which of them each outcome has."""
        return [np.unique(reports, return_inverse=True) for reports in self.rows.T]

    def only(self, detectors: Sequence[int]) -> tuple["Wanted", Array]:
        """The outcomes of some of the detectors, and which of them each of these outcomes has."""
        rows, which = distinct_rows(self.rows[:, list(detectors)])
        kinds = tuple(self.kinds[k] for k in detectors)
        groups = tuple(self.groups[k] for k in detectors)
        return replace(self, kinds=kinds, groups=groups, rows=rows, is_summed=False), which

    def by_detector(self, errors: Array) -> list[tuple[Detector, tuple[int, ...], Array]]:
        """Each detector, its distinct reports, and the least of the outcomes' errors for each."""
        found = []
        for kind, (reports, which) in zip(self.kinds, self.reports, strict=True):
            least = errors
            if errors.shape[1] > 1:
                least = np.full((len(reports), len(errors)), np.inf)
                np.minimum.at(least, which, errors.T)
                least = least.T
            found.append((kind, tuple(reports.tolist()), least))
        return found

    @cached_property
    def _places(self) -> Array | None:
        """Where each outcome lies among all combinations of the reports. None if those are all."""
        places, count = np.zeros(len(self.rows), int), 1
        for reports, which in self.reports:
            places, count = places * len(reports) + which, count * len(reports)
        return None if len(places) == count and (places == np.arange(count)).all() else places

    def picked(self, table: Tensor) -> Tensor:
        """The result, from a table that has a row for each combination of the reports."""
        return self.collected(table if self._places is None else table[..., self._places, :])

    def collected(self, table: Tensor) -> Tensor:
        """The result, from a table that has a row for each of `rows`."""
        adds_up = self.is_summed and len(self.rows) > 1
        return anp.sum(table, axis=-2, keepdims=True) if adds_up else table


def responded(table: Tensor, responses: Sequence[Array]) -> Tensor:
    """`Σ_n Π_d P(k_d | n_d) · table[n]` for all combinations of reports, one detector at a time.

    Args:
        table: Shape (..., all patterns of photon numbers in a box, entries).
        responses: For each detector, shape (its reports, its photon numbers).
    """
    *batch, _, entries = table.shape
    done = 1
    for response in responses:
        table = product(response, anp.reshape(table, (*batch, done, response.shape[1], -1)))
        done *= len(response)
    return anp.reshape(table, (*batch, done, entries)) if responses else table


@remembered
def wanted_of(
    rows: Array,
    readout: Readout,
    columns: Modes,
    kept: Modes = (),
    cutoffs: tuple[int, ...] = (),
    is_summed: bool = False,
) -> Wanted:
    """The outcomes `rows` of the detectors `columns`."""
    kinds = [readout.kind(k) for k in columns]
    is_lit = rows.any(axis=0) | np.array([not kind.sees_any_photon for kind in kinds], dtype=bool)
    lit, silent = np.flatnonzero(is_lit).tolist(), np.flatnonzero(~is_lit).tolist()
    return Wanted(
        tuple(kinds[k] for k in lit),
        tuple(readout.group(columns[k]) for k in lit),
        rows[:, lit].astype(np.int64),
        tuple(mode for k in silent for mode in readout.group(columns[k])),
        kept,
        cutoffs,
        is_summed,
    )
