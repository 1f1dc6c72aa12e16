"""How exact Fock entries have to be, and how exact they are.

A recurrence is linear in its vacuum entry. So a second run from another one has to give the same
entries, up to that factor, while each of its steps rounds differently. The difference of the two
runs measures their error.
"""

from typing import NamedTuple

import numpy as np

from ...autodiff.batches import Index, chosen
from ...numerics.precision import PROMISED, warn_or_refuse
from ...types import Array

OTHER_START = 1 / 3
"""The vacuum entry of the second run, relative to that of the first."""

SMALLEST_UNIT = 1e-20
"""Rarer outcomes than this are not conditioned on, so their relative error does not matter."""

_MARGIN = 5
"""The estimate of an error can be this much too low."""

_ROUNDING = 5e-15
"""No smaller error is asked for, since the last few roundings alone can leave this much."""

_DOUBT = 1000
"""Where the largest entry is the unit, this many times the error is first taken off it, since it
may itself be all rounding.
"""


class Tolerance(NamedTuple):
    """The error that is allowed, relative to a unit.

    Attributes:
        unit: What the entries will be divided by. None stands for the largest of them. In a
            batch, each member may have its own.
        gain: By how much later steps multiply an error, as derivatives and cancellation do.
        promised: The error that the final result may have.
    """

    unit: float | Array | None = 1.0
    gain: float = 1.0
    promised: float = PROMISED

    @property
    def allowed(self) -> float:
        return max(self.promised / self.gain / _MARGIN, _ROUNDING)

    def of(self, members: Index) -> "Tolerance":
        return self._replace(unit=chosen([self.unit], [0], members)[0])

    def error_of(self, entries: Array, other_run: Array) -> Array:
        """The largest error of the entries of each member, in the unit."""
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.abs(entries - other_run / OTHER_START).max(axis=-1)
            unit = self.unit
            if unit is None:
                unit = np.abs(entries).max(axis=-1) - _DOUBT * error
            return error / np.fmax(unit, SMALLEST_UNIT)

    def report(self, error: float, size: int) -> None:
        """Tell of an error that more digits would take too long to mend."""
        warn_or_refuse(
            error * self.gain,
            f"Rounding grows in these {size:.2g} Fock entries, which are too many for more digits",
            "Lower the cutoff, the displacement or the squeezing, or set shots.",
            self.promised,
        )
