"""Which detector the light of each mode falls on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...types import Array
from .banks import CLICKS, NamedBank
from .base import Detector
from .measured import Measured


@dataclass(frozen=True)
class Readout:
    """All detectors of a circuit. Each is known by its column, the mode that it reports on.

    Attributes:
        usual: The device's kind of detector.
        shared: The groups of modes that fall on one detector, each with its column first.
        unusual: The columns that have another kind of detector, each with that kind.
    """

    usual: NamedBank
    shared: tuple[tuple[int, ...], ...] = ()
    unusual: tuple[tuple[int, Detector], ...] = ()

    @cached_property
    def _groups(self) -> dict[int, tuple[int, ...]]:
        return {group[0]: group for group in self.shared}

    @cached_property
    def _kinds(self) -> dict[int, Detector]:
        return dict(self.unusual)

    @property
    def is_usual(self) -> bool:
        """Whether each mode has one of the device's detectors to itself."""
        return not (self.shared or self.unusual)

    @property
    def is_random(self) -> bool:
        return any(kind.is_random for _, kind in self.unusual)

    def kind(self, column: int) -> Detector:
        return self._kinds.get(column, self.usual)

    def group(self, column: int) -> tuple[int, ...]:
        return self._groups.get(column, (column,))

    def modes(self, columns: Array) -> Array:
        """The modes whose light falls on these detectors."""
        if not self.shared:
            return columns
        return np.array([mode for k in columns.tolist() for mode in self.group(k)], dtype=int)

    def owners(self, modes: int) -> Array:
        """For each of so many modes, the column of its detector."""
        owners = np.arange(modes)
        for group in self.shared:
            owners[list(group)] = group[0]
        return owners

    def most(self, columns: Array) -> Array:
        """The highest report of each of these detectors. It may be infinite."""
        return np.array([self.kind(k).most for k in columns.tolist()], dtype=float)

    def count_photons(self, columns: Array) -> bool:
        """Whether all these detectors count photons."""
        if not self.unusual:
            return self.usual.counts_photons
        return all(self.kind(k).counts_photons for k in np.unique(columns).tolist())

    def common(self, columns: Array) -> NamedBank | None:
        """The kind of these detectors, or None unless they can use the quicker special methods.

        For that, all must be counters or all click detectors, and each must have only one mode.
        """
        if self.is_usual or not columns.size:
            return self.usual
        distinct = set(columns.ravel().tolist())
        kind, *others = {self.kind(k) for k in distinct}
        is_shared = not distinct.isdisjoint(self._groups)
        return kind if isinstance(kind, NamedBank) and not (others or is_shared) else None

    def with_clicks(self, columns: Array) -> "Readout":
        """The same, but these detectors tell only whether their report is above 0."""
        if self.usual == CLICKS or not len(columns):
            return self
        kinds = dict(self._kinds)
        for column in columns.tolist():
            kind = self.kind(column)
            kinds[column] = CLICKS if kind.sees_any_photon else _as_clicks(kind)
        return replace(self, unusual=tuple(kinds.items()))

    def sharing(self, columns: Iterable[int]) -> "Readout":
        """The same, but the light of all these detectors falls on the first."""
        group = tuple(mode for k in columns for mode in self.group(k))
        others = (old for old in self.shared if old[0] not in group)
        return replace(self, shared=(*others, group)) if len(group) > 1 else self

    def report(self, table: Array, modes: Array, seed: np.random.SeedSequence) -> None:
        """Overwrite a table of photon numbers, with a column for each of `modes`, by the reports.

        A shared detector reports in the column of its first mode. Its other columns mean nothing.
        """
        places = {mode: k for k, mode in enumerate(modes.tolist())}
        for first, *others in self.shared:
            if first in places:
                for k in places.keys() & others:
                    table[:, places[first]] += table[:, places[k]]
        kinds = [self.kind(mode) for mode in places]
        distinct = list(dict.fromkeys(kinds))
        seeds = seed.generate_state(len(distinct), np.uint64)
        for kind, own_seed in zip(distinct, seeds, strict=True):
            alike: Array | slice = slice(None)
            if len(distinct) > 1:
                alike = np.flatnonzero([each == kind for each in kinds])
            table[:, alike] = kind.report(table[:, alike], int(own_seed))


def _as_clicks(kind: Detector) -> Detector:
    chances = kind.response(int(kind.most), kind.settles)
    return Measured.of(np.stack([chances[0], chances[1:].sum(axis=0)]))
