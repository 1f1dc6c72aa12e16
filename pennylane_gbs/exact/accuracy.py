"""How exact a result has to be, and how it gets more digits.

Each method measures the error that it made in doubles. A recurrence is linear in its first entry,
so a run from another one must give the same table, though each of its steps rounds differently.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..autodiff.batches import Index, chosen
from ..numerics.precision import DOUBLE_BITS, PROMISED, bits_for, warn_or_refuse
from ..types import Array

OTHER_START = 1 / 3
"""The first entry of a second run, relative to that of the first."""

SMALLEST = 1e-295
"""A smaller probability cannot be held with all its digits, and counts as 0."""

STEP_LIMIT = 2e10
"""The most steps for one result. A step takes about a nanosecond."""

CHEAP_STEPS = 3e7
"""So many are spent on the digits of the rare outcomes in a list."""

_MARGIN = 5
"""The estimate of an error can be this much too low."""

_ROUNDING = 5e-15
"""No smaller error is asked for, since the last few roundings alone can leave this much."""

_DOUBT, _FAR_BELOW = 100, 1e-25
"""A probability below so many times its error may be all rounding. It is taken to be this far
below that error, until more digits show it."""


class TooDear(Exception):
    """More digits would take longer than another method. Its argument is how many steps."""


class Tolerance(NamedTuple):
    """The error that is allowed, relative to a unit.

    Attributes:
        unit: What the result will be divided by, which may differ between the members of a batch.
            None stands for the result's own size.
        gain: By how much later steps multiply an error, as derivatives and cancellation do.
        promised: The error that the final result may have.
        rarest: A smaller unit, which holds as far as it is cheap: one number, or one for each
            outcome. It gives rare outcomes in a list their own digits.
        rival_steps: Those of the next best method, if there is one.
    """

    unit: float | Array | None = 1.0
    gain: float = 1.0
    promised: float = PROMISED
    rarest: float | Array | None = None
    rival_steps: float | None = None

    @property
    def allowed(self) -> float:
        return max(self.promised / self.gain / _MARGIN, _ROUNDING)

    def of(self, members: Index) -> "Tolerance":
        return self._replace(unit=chosen([self.unit], [0], members)[0])

    def relative(self, sizes: Array, errors: Array) -> Array:
        unit = self.unit
        if unit is None:
            unit = np.where(sizes > _DOUBT * errors, sizes, _FAR_BELOW * errors)
        return errors / np.fmax(unit, SMALLEST)


def take_more_digits(
    sizes: Array,
    errors: Array,
    tolerance: Tolerance,
    steps: Callable[[int], float],
    repeat: Callable[[int, int], float],
) -> None:
    """Have each member whose error is too large computed again, in as many bits as it needs.

    If that is past the limit, the user is told how good the result is.

    Args:
        sizes: The size of each member's result, shape (members,).
        errors: Its error in doubles, in the same shape.
        steps: What a member takes in so many bits.
        repeat: Computes a member in so many bits, and gives its new size.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        relative = tolerance.relative(sizes, errors)
    for member in np.flatnonzero(~(relative <= tolerance.allowed)).tolist():  # also a NaN
        error, bits = relative[member], DOUBLE_BITS
        while not error <= tolerance.allowed:
            bits = max(bits + bits_for(error) - DOUBLE_BITS, 2 * bits)
            rival = tolerance.rival_steps
            if rival is not None and steps(bits) > min(rival, STEP_LIMIT):
                raise TooDear(steps(bits))
            if steps(bits) > STEP_LIMIT:
                cause = "Rounding grows in this table, which is too large for more digits"
                remedy = "Lower the cutoff, the displacement or the squeezing, or set shots."
                warn_or_refuse(error * tolerance.gain, cause, remedy, tolerance.promised)
                break
            size, left = repeat(member, bits), np.ldexp(errors[member], DOUBLE_BITS - bits)
            error = tolerance.of(member).relative(np.array(size), left)


def mpfr_steps(bits: int) -> float:
    """The steps of one complex multiplication and addition in MPFR, with so many bits."""
    return 400 + 40 * (bits / 256) ** 1.6
