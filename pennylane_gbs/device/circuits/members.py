"""The circuits that run together: one, the members of a batch, or the shifts of a gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval

from ...autodiff.batches import Arrays, Index, Shape
from ...optics.gates.base import batch_of_gates
from ...types import Array
from .preparation import Gates


class Members(NamedTuple):
    """Circuits of one shape.

    Attributes:
        params: Their parameters, which autograd may be tracing.
        seeds: The seed of each, in the shape of the batch.
        origins: The seed of the call that each belongs to, which gives its dark counts.
        numbers: The place of each in the whole batch, in the same shape.
        own_gates: For each, the gates that replace the circuit's own. Empty if none do.
    """

    params: Arrays
    seeds: Array
    origins: Array
    numbers: Array
    own_gates: Sequence[Gates] = ()

    @classmethod
    def at(cls, params: Arrays, seeds: Array | int, own_gates: Sequence[Gates] = ()) -> "Members":
        batch = (len(own_gates),) if own_gates else params.batch or np.shape(seeds)
        seeds = np.full(batch, seeds, np.uint64)
        return cls(params, seeds, seeds, np.arange(seeds.size).reshape(batch), own_gates)

    @property
    def batch(self) -> Shape:
        return self.seeds.shape

    def of(self, members: Index) -> "Members":
        gates = [self.own_gates[k] for k in np.atleast_1d(members)] if self.own_gates else ()
        seeds, origins, numbers = (x[members] for x in (self.seeds, self.origins, self.numbers))
        return Members(self.params.of(members), seeds, origins, numbers, gates)

    @property
    def seed_list(self) -> list[int]:
        return self.seeds.ravel().tolist()

    @property
    def gates(self) -> Gates | None:
        """The gates of all, as one batch."""
        if not self.own_gates:
            return None
        return Gates(*map(batch_of_gates, zip(*self.own_gates, strict=True)))

    @property
    def detached(self) -> "Members":
        return self._replace(params=Arrays([getval(x) for x in self.params], self.params.ranks))
