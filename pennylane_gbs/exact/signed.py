"""The series of any light, in which some banks of click detectors may be signed sums.

Where nearly all bins of a bank fire, its response has a long tail. Its signed sum of the operators
`zⁿ`, with `z = j/N`, is then short and hardly cancels (see `optics.detectors.banks`). Each *point*
`z` of all such banks leaves Gaussian light on the other modes, and that light gets its own series.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import autograd.numpy as anp
import gmpy2
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import check_room
from ..autodiff.stacks import column, flat, product, transposed
from ..autodiff.tracing import gather, replayed, scatter
from ..gaussian.light import Light
from ..numerics.precision import exp, precisely
from ..numerics.rows import places_in, rows_below
from ..optics.detectors.banks import Bank
from ..types import Array, Tensor
from .accuracy import CHEAP_STEPS, OTHER_START, Tolerance, mpfr_steps, take_more_digits
from .form import Form
from .schur import complements
from .series.table import Series
from .wanted import Wanted

POINT_LIMIT = 2**22
"""The most points in a sum."""

POINT_STEPS = 600
"""The steps that one point takes for each of its banks."""

MPFR_SHARE = 0.5
"""The multiplications in MPFR that stand for one step in doubles."""

_ROOM = 2**21
"""About how many numbers the points that are taken together may hold."""

_ROUNDING = 2e-16
"""The relative rounding error of a double."""

_RARE_BITS = 200
"""The bits beyond those that cancel, with which the rare outcomes of a list are computed."""


@dataclass(frozen=True)
class Sum:
    """Some outcomes, from the series of the detectors `counted` at each point of the others.

    Attributes:
        responses: Those of the counted detectors.
        steps: About how many it takes in doubles.
    """

    wanted: Wanted
    counted: Sequence[int]
    responses: Sequence[Array]
    steps: float

    def result(self, light: Light, dark_counts: Tensor, tolerance: Tolerance) -> Tensor:
        wanted, (signed, _), (counted, _) = self.wanted, self._signed, self._counted
        form = Form.of(light, counted.modes, wanted.kept, wanted.silent, signed.modes)
        series = Series.of(counted, self.responses, form.is_displaced)
        rates, logs = np.zeros(len(wanted.kinds)), form.log_vacuum
        if dark_counts is not None:
            owners = np.repeat(
                np.arange(len(rates)), list(map(len, signed.groups + counted.groups)) or 0
            )
            rates = scatter(
                gather(dark_counts, np.array(signed.modes + counted.modes, int)), owners, len(rates)
            )
            unlit = np.array(counted.modes + wanted.silent, int)
            logs = logs - anp.sum(gather(dark_counts, unlit), axis=-1)
        batch = max(form.matrix.shape[:-2], logs.shape)
        check_room(batch, (series.task.outcomes.max() + 1) * wanted.entries, _ROOM)
        light_of = [
            _for_each(x, batch, rank) for x, rank in ((form.matrix, 2), (rates, 1), (logs, 0))
        ]

        with np.errstate(over="ignore", invalid="ignore"):
            if signed.kinds:
                pairs = [
                    self._in_doubles(series, *(x[k] for x in light_of))
                    for k in range(*batch or [1])
                ]
                table, errors = anp.stack([x for x, _ in pairs]), np.array([x for _, x in pairs])
            else:
                table = series.table(*light_of)
                errors = series.errors(getval(table))
        repeated: dict[int, Tensor] = {}

        def steps(bits: int) -> float:
            return self.steps * MPFR_SHARE * mpfr_steps(bits)

        def repeat(member: int, bits: int) -> float:
            matrix, *others = (x[member : member + 1] for x in light_of)
            repeated[member] = precisely(partial(self._in_mpfr, series), bits, matrix + 0j, *others)
            return getval(repeated[member])[:, 0].real.sum()

        chances = getval(table)[..., 0].real
        largest = errors.sum(axis=1) if tolerance.unit is None else errors.max(axis=1)
        take_more_digits(chances.sum(axis=1), largest, tolerance, steps, repeat)
        if tolerance.rarest is not None and signed.kinds:
            bits = _RARE_BITS + int(cancelled_bits(signed).max())
            lacks_digits = (errors > tolerance.promised * chances).any(axis=1)
            for member in np.flatnonzero(lacks_digits & (steps(bits) <= CHEAP_STEPS)).tolist():
                repeat(member, bits)
        if repeated:
            table = anp.stack([repeated.get(k, own) + 0j for k, own in enumerate(table)])
        return series.whole(table if batch else table[0])

    @cached_property
    def _counted(self) -> tuple[Wanted, Array | None]:
        is_all = len(self.counted) == len(self.wanted.kinds)
        return (self.wanted, None) if is_all else self.wanted.only(self.counted)

    @cached_property
    def _signed(self) -> tuple[Wanted, Array | None]:
        signed = [k for k in range(len(self.wanted.kinds)) if k not in self.counted]
        return self.wanted.only(signed) if signed else (_NO_DETECTORS, None)

    @cached_property
    def _points(self) -> Array:
        """The `j` of each bank at each point, sorted."""
        return rows_below(self._signed[0].rows, POINT_LIMIT)

    def _in_mpfr(self, series: Series, matrix: Tensor, rates: Tensor, log: Tensor) -> Tensor:
        if not self._signed[0].kinds:
            return series.table(matrix, rates, log)[0]
        return self._added_up(series, matrix[0], rates[0], log, False)[0]

    def _in_doubles(
        self, series: Series, matrix: Tensor, rates: Tensor, log: Tensor
    ) -> tuple[Tensor, Array]:
        table, variances = self._added_up(series, matrix, rates, log, True)
        return table, series.errors(getval(table)) + np.sqrt(variances)

    def _added_up(
        self, series: Series, matrix: Tensor, rates: Tensor, log: Tensor, in_doubles: bool
    ) -> tuple[Tensor, Tensor]:
        """The sum over the points, and the variance that the rounding of their norms leaves."""
        (signed, of_signed), (counted, of_counted) = self._signed, self._counted
        size = len(series.task.entries.places)
        numbers = len(self._points) * (
            len(counted.rows) * size + len(matrix) ** 2 / 4 + len(signed.rows) * bool(counted.kept)
        )
        parts = np.array_split(self._points, min(math.ceil(numbers / _ROOM), len(self._points)))
        variances: dict[int, Array] = {}

        def of_part(part: int, *light: Tensor) -> Tensor:
            tables, doubts = _at_points(signed, series, parts[part], *light)
            if counted.kept:  # the tables are large, so they are added up at once
                factors = _factors(signed, parts[part], in_doubles)
                tables, doubts = (
                    product(factors, flat(tables)),
                    factors**2 @ doubts**2 if in_doubles else 0,
                )
            variances[part] = doubts if counted.kept else doubts**2
            return tables

        run = replayed if len(parts) > 1 else lambda function, *light: function(*light)
        tables = [run(partial(of_part, k), matrix, rates, log) for k in range(len(parts))]
        if counted.kept:
            table, variance = sum(tables), sum(variances.values())
        else:
            table = _transformed(signed, self._points, flat(anp.concatenate(tables)), 1, in_doubles)
            variance = np.concatenate(list(variances.values()))
            variance = _transformed(signed, self._points, variance, 2, True) if in_doubles else 0
        places = of_signed * len(counted.rows) + of_counted  # type: ignore[operator]
        table = transposed(gather(transposed(anp.reshape(table, (-1, size))), places))
        variance = (
            self.wanted.collected(np.ravel(variance)[places, None])[:, 0] if in_doubles else 0
        )
        return self.wanted.collected(table), variance


_NO_DETECTORS = Wanted((), (), np.zeros((1, 0), int))


def _for_each(array: Tensor, batch: tuple[int, ...], rank: int) -> Tensor:
    """The array with an axis for the members, of which a single circuit has one."""
    if array.ndim > rank:
        return array
    return (
        array * np.ones((*batch, *[1] * rank)) if batch else anp.reshape(array, (1, *array.shape))
    )


def _at_points(
    signed: Wanted, series: Series, points: Array, matrix: Tensor, rates: Tensor, log: Tensor
) -> tuple[Tensor, Tensor]:
    """The table at each point; and its rounding, shape (points, outcomes of the series)."""
    in_mpfr, count = getval(matrix).dtype == object, len(signed.kinds)
    steps = []  # z - 1
    for bank, numbers in zip(_banks(signed), points.T, strict=True):
        fractions = np.array(
            [gmpy2.mpq(j - bank.bins, bank.bins) for j in range(numbers.max() + 1)]
        )
        steps.append((fractions if in_mpfr else fractions.astype(float))[numbers])
    widths = [2 * len(group) for group in signed.groups]

    def norms(matrix: Tensor, unit: float = 1) -> tuple[Tensor, Tensor]:
        left, log_dets = complements(matrix, widths, points, steps, unit)
        logs = (left[:, -1, -1] - log_dets) / 2
        return left, logs if in_mpfr else anp.real(logs)

    left, light_logs = norms(matrix)
    logs = light_logs + anp.sum(np.column_stack(steps) * rates[:count], axis=1) + log
    if series.wanted.kinds or series.wanted.kept:
        tables = series.table(left, rates[count:] * np.ones((len(points), 1), int), logs)
    else:
        tables = column(column(exp(logs)))
    if in_mpfr:
        return tables, np.zeros((len(points), 1))
    errors = np.abs(norms(getval(matrix), OTHER_START)[1] - getval(light_logs))
    errors += _ROUNDING * (2 + np.abs(getval(logs)))
    return tables, errors[:, None] * np.abs(getval(tables)).max(axis=-1)


def _banks(signed: Wanted) -> list[Bank]:
    return [kind for kind in signed.kinds if isinstance(kind, Bank)]


def _factors(signed: Wanted, points: Array, in_doubles: bool) -> Array:
    """The factor of each point in each outcome, shape (outcomes, points)."""
    factors: Tensor = 1
    for bank, (reports, which), numbers in zip(
        _banks(signed), signed.reports, points.T, strict=True
    ):
        own = bank.generating(reports)
        factors = factors * (own.astype(float) if in_doubles else own)[np.ix_(which, numbers)]
    return factors


def _transformed(
    signed: Wanted, points: Array, table: Tensor, power: int, in_doubles: bool
) -> Tensor:
    """`factors ** power @ table` without that matrix. A report reads only the points below it."""
    if len(signed.rows) == 1:
        return product(_factors(signed, points, in_doubles) ** power, table)
    table = transposed(table)
    for k, (bank, numbers) in enumerate(zip(_banks(signed), points.T, strict=True)):
        factors = bank.generating(np.arange(numbers.max() + 1)) ** power
        factors = factors.astype(float) if in_doubles else factors
        below = places_in(
            points, points - np.eye(1, points.shape[1], k, int) * (numbers > 0)[:, None]
        )
        shifted, table = table, table * factors[numbers, numbers]
        for fewer in range(1, numbers.max() + 1):
            shifted = gather(shifted, below)
            table = table + shifted * (
                factors[numbers, np.maximum(numbers - fewer, 0)] * (numbers >= fewer)
            )
    return transposed(gather(table, places_in(points, signed.rows)))


def cancelled_bits(signed: Wanted) -> Array:
    """For each outcome, `log₂` of the sum of the moduli of its factors."""
    pairs = zip(_banks(signed), signed.rows.T, strict=True)
    return sum(
        (bank.log_cancellation(reports) for bank, reports in pairs), np.zeros(len(signed.rows))
    )
