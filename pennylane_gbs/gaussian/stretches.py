"""An upper bound on how far gates stretch a quadrature. Rounding errors grow with it."""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np
from autograd.tracer import getval

from ..numerics.precision import PROMISED
from ..optics.gates.base import Gate
from ..types import Tensor
from .forms import Moments

ROUNDING = 2.0**-53
"""The relative rounding error of a double."""


class Stretches:
    """The squeezings `r` of gates add up, except for those that are the first on their modes."""

    def __init__(self, light: Moments) -> None:
        largest = light.largest.max()
        self._first, self._later = math.log1p(2 * largest) / 2, 0.0
        self._lit = set(range(light.modes) if largest else ())
        self._of_gate: dict[int, float] = {}

    def measure(self, gates: Sequence[Gate], transform: Tensor) -> None:
        """Find the `r` of gates of one kind, from the rows of their stacked matrices."""
        if not gates[0].kind.passive:
            rows = np.abs(getval(transform)).sum(axis=-1).max(axis=-1, initial=1)
            by_use = np.log(rows.reshape(-1, rows.shape[-1]).max(axis=0))
            starts = [0, *accumulate(len(gate.modes) for gate in gates[:-1])]
            sizes = np.maximum.reduceat(by_use, starts).tolist()
            self._of_gate.update(zip(map(id, gates), sizes, strict=True))

    def add(self, gates: Sequence[Gate]) -> None:
        """Take measured gates, in their order."""
        for gate in gates:
            r, modes = self._of_gate.get(id(gate), 0.0), gate.modes.ravel().tolist()
            if self._lit.isdisjoint(modes):
                self._first = max(self._first, r)
            else:
                self._later += r
            self._lit.update(modes)

    @property
    def may_cost_digits(self) -> bool:
        """A variance grows by `exp(2r)`, and its error by as much again when that is undone."""
        return 4 * (self._first + self._later) > math.log(PROMISED / ROUNDING)
