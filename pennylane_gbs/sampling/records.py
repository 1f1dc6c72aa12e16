"""What is known about some shots. Knowing more than the counts makes gradients cheaper.

A sampler that knows more than the counts returns a subclass of `CountRecord`, and
`gradients.scores` has the score for each class.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..autodiff.batches import Shape, Split
from ..numerics.rows import dense
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.base import Detector
from ..types import Array, Table

COUNT = np.int32
"""The type of sampled counts inside the package."""


@dataclass(frozen=True)
class Record:
    """Each array is a table with one row per shot. Those of wide, dim light may be sparse.

    The record of a batch holds those of its `members`, and a stack of each dense table.
    """

    detected: Table
    members: Sequence[Self] = field(default=(), kw_only=True)

    @classmethod
    def of_batch(cls, members: Sequence[Self]) -> Self:
        """The record of a batch. Members whose records differ in kind make it split."""
        first = members[0]
        tables = [vars(member) for member in members]
        kinds = [
            (type(x), *map(type, own.values())) for x, own in zip(members, tables, strict=True)
        ]
        if len(set(kinds)) > 1:
            raise Split([kinds.index(kind) for kind in kinds])
        stacks: dict[str, Any] = {
            name: np.array([own[name] for own in tables]) if isinstance(table, np.ndarray) else None
            for name, table in first.tables.items()
        }
        return replace(first, members=members, **stacks)

    @property
    def batch(self) -> Shape:
        return self.detected.shape[:-2]

    def of(self, member: Any) -> Self:
        """The record of one member."""
        return self.members[member] if self.batch else self

    @property
    def shots(self) -> int:
        return self.detected.shape[-2]

    @property
    def tables(self) -> dict[str, Table]:
        return {name: table for name, table in vars(self).items() if hasattr(table, "shape")}

    def outcomes(self, detector: Detector) -> Table:
        """What a detector of this kind reports."""
        return self.detected

    def clicks(self) -> "ClickRecord":
        """The same shots, with all forgotten but the clicks."""
        members = [member.clicks() for member in self.members]
        return ClickRecord(dense(self.outcomes(CLICKS)), members=members)

    def rows(self, chosen: slice | Array) -> Self:
        if isinstance(chosen, slice) and chosen in (slice(None), slice(0, self.shots)):
            return self
        if self.batch:
            return self.of_batch([member.rows(chosen) for member in self.members])
        return replace(self, **{name: table[chosen] for name, table in self.tables.items()})

    def followed_by(self, others: Sequence[Self]) -> Self:
        """These shots, and then those of other records of the same class."""

        def stacked(name: str) -> Table:
            tables = [record.tables[name] for record in (self, *others)]
            sparse = scipy.sparse.issparse(tables[0])
            return scipy.sparse.vstack(tables) if sparse else np.concatenate(tables)

        if not others:
            return self
        tables: dict[str, Any] = {name: stacked(name) for name in self.tables}
        return replace(self, **tables)

    def dense(self) -> Self:
        if isinstance(self.detected, np.ndarray):
            return self
        tables: dict[str, Any] = {name: dense(table) for name, table in self.tables.items()}
        return replace(self, **tables)


@dataclass(frozen=True)
class ClickRecord(Record):
    """`detected` holds clicks, and the photon numbers behind them are not known."""


@dataclass(frozen=True)
class CountRecord(Record):
    """`detected` holds photon counts, and `lost` those that the loss took, if any were counted."""

    lost: Table = None

    @property
    def photons(self) -> Table:
        """All that were counted, lost or not."""
        return self.detected if self.lost is None else self.detected + self.lost

    def outcomes(self, detector: Detector) -> Table:
        return detector.report(self.detected)


def thin(counts: Table, transmission: Array | None, rng: np.random.Generator) -> CountRecord:
    """Lose each photon independently."""
    if transmission is None:
        return CountRecord(counts)
    if scipy.sparse.issparse(counts):
        detected = counts.copy()
        detected.data[:] = rng.binomial(counts.data, transmission[counts.indices])
        return CountRecord(detected, lost=counts - detected)
    lit = np.flatnonzero(counts)
    detected = np.zeros(counts.shape, dtype=COUNT)
    detected.flat[lit] = rng.binomial(counts.flat[lit], transmission[lit % counts.shape[1]])
    return CountRecord(detected, lost=counts - detected)
