"""Banks of click detectors as signed sums.

Where nearly all bins of a bank fire, its response has a long tail. Its signed sum of the operators
`zⁿ`, with `z = j/N`, is then short and hardly cancels (see `optics.detectors.banks`). Each *point*
`z` of all such banks leaves Gaussian light on the other modes, and that light gets its own series.
"""

import math
from collections.abc import Sequence
from functools import partial

import autograd.numpy as anp
import gmpy2
import numpy as np
from autograd.tracer import getval

from ..autodiff.stacks import column, flat, product, transposed
from ..autodiff.tracing import gather, replayed
from ..numerics.precision import exp
from ..numerics.rows import places_in, rows_below
from ..optics.detectors.banks import Bank
from ..types import Array, Tensor
from .accuracy import OTHER_START
from .schur import complements
from .series.table import Series
from .wanted import Wanted

_POINT_LIMIT = 2**22
"""The most points in a sum."""

_POINT_STEPS = 150
"""The steps of one point, for banks of one mode. Points share the work on all but the last bank."""

_ROOM = 2**21
"""About how many numbers the points that are taken together may hold."""

_ROUNDING = 2e-16
"""The relative rounding error of a double."""


class SignedSum:
    """The sum over the points of some of the wanted detectors.

    Attributes:
        banks: The outcomes of those detectors alone.
        counted: The outcomes of the others, which are left to the series.
        points: The `j` of each bank at each point, sorted; or None if they are past the limit.
        cancelled_bits: `log₂` of the largest sum of the moduli of an outcome's factors.
    """

    def __init__(self, wanted: Wanted, banks: Sequence[int], counted: Sequence[int]) -> None:
        self.banks, of_banks = wanted.only(banks)
        self.counted, of_counted = wanted.only(counted)
        self.points = rows_below(self.banks.rows, _POINT_LIMIT)
        self._wanted, self._places = wanted, of_banks * len(self.counted.rows) + of_counted
        self._kinds = [kind for kind in self.banks.kinds if isinstance(kind, Bank)]
        pairs = zip(self._kinds, self.banks.rows.T, strict=True)
        self.cancelled_bits = np.sum([x.log_cancellation(k) for x, k in pairs], axis=0).max()

    def steps(self, of_series: float) -> float:
        """Those of the whole sum, from those of the series at one point."""
        banks, counted = self.banks, self.counted
        each = _POINT_STEPS * max(map(len, banks.groups)) ** 2 + float(sum(banks.highest))
        if counted.kinds or counted.kept:
            each += of_series
        if counted.kept:
            each += len(banks.rows) * len(counted.rows) * counted.entries / 4
        return np.inf if self.points is None else len(self.points) * each

    def of(self, series: Series, *light: Tensor) -> tuple[Tensor, Tensor]:
        """The table of one member; and in doubles, the error that its points' norms leave.

        Args:
            light: The matrix of its form, the dark counts of the banks and then of the other
                detectors, and the log of its vacuum probability.
        """
        in_doubles, size = getval(light[0]).dtype != object, len(series.task.entries.places)
        has_states, count = bool(self.counted.kept), len(self.points)
        numbers = len(self.counted.rows) * size + len(light[0]) ** 2 / 4
        numbers += len(self.banks.rows) * has_states
        parts = np.array_split(self.points, min(math.ceil(count * numbers / _ROOM), count))
        variances: dict[int, Tensor] = {}

        def of_part(k: int, *light: Tensor) -> Tensor:
            tables, errors = self._at(parts[k], series, *light)
            variances[k] = errors**2
            if not has_states:
                return flat(tables)
            factors = self._factors(parts[k], in_doubles)  # states are large, so they add up now
            variances[k] = factors**2 @ errors**2 if in_doubles else 0
            return product(factors, flat(tables))

        if len(parts) == 1:
            tables = [of_part(0, *light)]
        else:
            tables = [replayed(partial(of_part, k), *light) for k in range(len(parts))]
        table = sum(tables) if has_states else self._added(anp.concatenate(tables), 1, in_doubles)
        table = transposed(gather(transposed(anp.reshape(table, (-1, size))), self._places))
        if not in_doubles:
            return self._wanted.collected(table), 0
        each = list(variances.values())
        variance = sum(each) if has_states else self._added(np.concatenate(each), 2, in_doubles)
        variance = self._wanted.collected(np.ravel(variance)[self._places, None])
        return self._wanted.collected(table), np.sqrt(variance[:, 0])

    def _at(self, points: Array, series: Series, *light: Tensor) -> tuple[Tensor, Array]:
        """The table at each point; and its rounding, shape (points, outcomes of the series)."""
        matrix, rates, log_vacuum = light
        in_doubles, count = getval(matrix).dtype != object, len(self._kinds)
        steps = []  # z - 1
        for bank, numbers in zip(self._kinds, points.T, strict=True):
            own = np.array([gmpy2.mpq(j, bank.bins) - 1 for j in range(numbers.max() + 1)])
            steps.append((own.astype(float) if in_doubles else own)[numbers])
        widths = [2 * len(group) for group in self.banks.groups]

        def norms(matrix: Tensor, unit: float = 1) -> tuple[Tensor, Tensor]:
            left, log_dets = complements(matrix, widths, points, steps, unit)
            logs = (left[:, -1, -1] - log_dets) / 2
            return left, anp.real(logs) if in_doubles else logs

        left, log_norms = norms(matrix)
        logs = log_norms + anp.sum(np.column_stack(steps) * rates[:count], axis=1) + log_vacuum
        if self.counted.kinds or self.counted.kept:
            tables = series.table(left, rates[count:] * np.ones((len(points), 1), int), logs)
        else:
            tables = column(column(exp(logs)))
        if not in_doubles:
            return tables, np.zeros((len(points), 1))
        errors = np.abs(norms(getval(matrix), OTHER_START)[1] - getval(log_norms))
        errors += _ROUNDING * (2 + np.abs(getval(logs)))
        return tables, errors[:, None] * np.abs(getval(tables)).max(axis=-1)

    def _factors(self, points: Array, in_doubles: bool) -> Array:
        """The factor of each of these points in each outcome, shape (outcomes, points)."""
        factors: Tensor = 1
        for k, (reports, which) in enumerate(self.banks.reports):
            own = self._kinds[k].generating(reports)
            own = own.astype(float) if in_doubles else own
            factors = factors * own[np.ix_(which, points[:, k])]
        return factors

    def _added(self, table: Tensor, power: int, in_doubles: bool) -> Tensor:
        """`factors ** power @ table`, one bank at a time. A report reads the points below it."""
        points = self.points
        if len(self.banks.rows) == 1:
            return product(self._factors(points, in_doubles) ** power, table)
        table = transposed(table)
        for k, numbers in enumerate(points.T):
            factors = self._kinds[k].generating(np.arange(numbers.max() + 1)) ** power
            factors = factors.astype(float) if in_doubles else factors
            lowered = points.copy()
            lowered[:, k] -= numbers > 0
            below, shifted = places_in(points, lowered), table
            table = table * factors[numbers, numbers]
            for fewer in range(1, numbers.max() + 1):
                shifted = gather(shifted, below)
                own = factors[numbers, np.maximum(numbers - fewer, 0)] * (numbers >= fewer)
                table = table + shifted * own
        return transposed(gather(table, places_in(points, self.banks.rows)))
