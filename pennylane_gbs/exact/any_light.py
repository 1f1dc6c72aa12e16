"""The results for any light: its form, then the series, and more digits if that needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import check_room
from ..autodiff.tracing import gather, scatter
from ..gaussian.light import Light
from ..numerics.precision import precisely
from ..types import Array, Tensor
from .accuracy import CHEAP_STEPS, Tolerance, mpfr_steps, take_more_digits
from .form import Form
from .series.table import Series
from .signed import SignedSum
from .wanted import Wanted

MPFR_SHARE = 0.5
"""The multiplications in MPFR that stand for one step in doubles."""

_ROOM = 2**21
"""The entries of the members that are taken together."""

_RARE_BITS = 200
"""The bits beyond those that cancel, with which the rare outcomes of a list are computed."""


@dataclass(frozen=True)
class AnyLight:
    """The series for some outcomes.

    Attributes:
        signed: The banks that are a signed sum in place of a response, if any.
        responses: Those of the other detectors. Counters alone need none.
        steps: About how many a member takes in doubles.
    """

    wanted: Wanted
    signed: SignedSum | None
    responses: Sequence[Array]
    steps: float

    def result(self, light: Light, dark_counts: Tensor, tolerance: Tolerance) -> Tensor:
        wanted, signed = self.wanted, self.signed
        counted, banks = (signed.counted, signed.banks.groups) if signed else (wanted, ())
        form = Form.of(light, counted.modes, wanted.kept, wanted.silent, sum(banks, ()))
        series = Series.of(counted, self.responses, form.is_displaced)
        rates, logs = np.zeros(len(wanted.kinds)), form.log_vacuum
        if dark_counts is not None:
            rates = _by_detector(dark_counts, banks + counted.groups)
            unlit = np.array(counted.modes + wanted.silent, int)
            logs = logs - anp.sum(gather(dark_counts, unlit), axis=-1)
        batch = max(form.matrix.shape[:-2], logs.shape)
        check_room(batch, (series.task.outcomes.max() + 1) * wanted.entries, _ROOM)
        matrix = form.matrix if counted.kinds or counted.kept or not signed else form.in_quadratures
        members = _each(matrix, batch, 2), _each(rates, batch, 1), _each(logs, batch, 0)
        table = self._accurate(series, members, tolerance)
        return series.whole(table if batch else table[0])

    def _accurate(self, series: Series, members: tuple, tolerance: Tolerance) -> Tensor:
        """The table of each member in doubles, or else in MPFR."""
        with np.errstate(over="ignore", invalid="ignore"):
            table, errors = self._table(series, *members)
            errors = errors + series.errors(getval(table))
        repeated: dict[int, Tensor] = {}
        bits_of = np.zeros(len(errors))

        def steps(bits: int) -> float:
            return self.steps * MPFR_SHARE * mpfr_steps(bits)

        def repeat(member: int, bits: int) -> float:
            own, bits_of[member] = [x[member : member + 1] for x in members], bits
            repeated[member] = precisely(partial(self._first, series), bits, *own)
            return getval(repeated[member])[:, 0].real.sum()

        chances = getval(table)[..., 0].real
        largest = errors.sum(axis=1) if tolerance.unit is None else errors.max(axis=1)
        take_more_digits(chances.sum(axis=1), largest, tolerance, steps, repeat)
        if self.signed and tolerance.rarest is not None:
            bits = _RARE_BITS + int(self.signed.cancelled_bits)
            lacks_digits = (errors > tolerance.promised * chances).any(axis=1) & (bits_of < bits)
            for member in np.flatnonzero(lacks_digits & (steps(bits) <= CHEAP_STEPS)).tolist():
                repeat(member, bits)
        if not repeated:
            return table
        return anp.stack([repeated.get(k, own) + 0j for k, own in enumerate(table)])

    def _table(self, series: Series, *members: Tensor) -> tuple[Tensor, Tensor]:
        """The table of each member, and the error that a signed sum adds to each outcome."""
        matrices, rates, logs = members
        if not self.signed:
            return series.table(matrices, rates, logs), 0
        each = range(len(logs))
        sums = [self.signed.of(series, matrices[k], rates[k], logs[k : k + 1]) for k in each]
        return anp.stack([table for table, _ in sums]), np.array([error for _, error in sums])

    def _first(self, series: Series, *members: Tensor) -> Tensor:
        return self._table(series, *members)[0][0]


def _by_detector(dark_counts: Tensor, groups: tuple[tuple[int, ...], ...]) -> Tensor:
    owners = np.array([k for k, group in enumerate(groups) for _ in group], int)
    return scatter(gather(dark_counts, np.array(sum(groups, ()), int)), owners, len(groups))


def _each(array: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    """The array with an axis for the members, of which a single circuit has one."""
    if array.ndim > rank:
        return array
    if batch:
        return array * np.ones((*batch, *[1] * rank))
    return anp.reshape(array, (1, *array.shape))
