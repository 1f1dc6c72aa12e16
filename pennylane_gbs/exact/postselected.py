"""The exact distribution of what the detectors report, given that a post-selection holds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import Index
from ..autodiff.stacks import column, flat, transposed
from ..autodiff.tracing import derivative_order, gather, scatter
from ..gaussian.light import Light
from ..numerics.precision import warn_or_refuse
from ..numerics.rows import distinct_rows
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .accuracy import SMALLEST, Tolerance
from .click_patterns import check_click_wires
from .model import Model
from .outcomes import RARE, SUMMED_GAIN, Summand
from .patterns import all_patterns, patterns_up_to
from .selection import Selection, cannot_occur
from .wanted import Modes

SUCCESS_ERROR = 1e-8
"""The relative error that a success probability may have, if nothing is divided by it."""

_ROUNDING = 4e-16
"""About the error of an entry of the covariance, relative to the largest."""

_TINY, _NO_DIGITS = 1e-14, 1e-3
"""A tiny probability with a larger relative error than this may be all rounding."""


@dataclass(frozen=True)
class Postselected(Model):
    """The probabilities and the states behind a post-selection. Sums run over the kept patterns.

    Attributes:
        promised: The relative error that the success probability may have. It is smaller if other
            results are divided by it.
        rounded_otherwise: Gives the same light again, from parameters that differ in their last
            bit.
    """

    selection: Selection
    promised: float
    rounded_otherwise: Callable[[], Iterable[Light]]

    def of(self, members: Index) -> Self:
        def rounded_otherwise() -> Iterable[Light]:
            return (light.of(members) for light in self.rounded_otherwise())

        return replace(super().of(members), rounded_otherwise=rounded_otherwise)

    @cached_property
    def success(self) -> Tensor:
        errors = self._error * ~self._is_nothing
        if (errors > self.promised).any():
            chance = np.ravel(getval(self._success))[errors.argmax()]
            warn_or_refuse(
                errors.max(),
                f"The post-selected outcome has a probability of {chance:.1g}, and is very "
                "sensitive to the last digits of the gates",
                "Use brighter light, or move away from where it cancels.",
                self.promised,
            )
        return self._success

    @cached_property
    def _success(self) -> Tensor:
        return self.selection.probability(self.light, self.dark_counts, self.promised)

    @cached_property
    def _error(self) -> Array:
        """The relative error that the rounding of the light itself leaves in the success.

        It is large if an outcome is rare by interference. No later precision can mend that.
        """
        chance = np.asarray(getval(self._success))
        rounding = _ROUNDING * (1 + self.light.detached.before_last_loss.moments.largest)
        in_doubt = (chance > SMALLEST) & (rounding >= self.promised * chance)
        errors = np.zeros(chance.shape)
        if not in_doubt.any():
            return errors
        for light in self.rounded_otherwise():
            other = self.selection.probability(light, getval(self.dark_counts), self.promised)
            errors = np.maximum(
                errors, in_doubt * np.abs(other - chance) / np.fmax(chance, SMALLEST)
            )
        return errors

    @cached_property
    def _is_nothing(self) -> Array:
        """Whether the success cannot be told from 0."""
        chance = np.asarray(getval(self._success))
        return ~(chance > SMALLEST) | ((chance < _TINY) & (self._error > _NO_DIGITS))

    @cached_property
    def _norm(self) -> Tensor:
        """The success probability as a divisor. Reading it refuses an outcome that cannot occur."""
        if self._is_nothing.any():
            raise cannot_occur(np.ravel(getval(self._success))[self._is_nothing.argmax()])
        return self.success

    def _divided(self, table: Tensor) -> Tensor:
        """A table with one axis after the batch, over the success."""
        return quotient(table, column(self._norm))

    def density_matrix(self, kept: Modes, cutoffs: tuple[int, ...]) -> Tensor:
        tolerance = Tolerance(getval(self._norm))
        joint = self.selection.summed(self.light, self.dark_counts, tolerance, kept, cutoffs)
        return self._divided(flat(joint))

    def heralded_states(
        self, kept: Modes, cutoffs: tuple[int, ...], heralds: Array, rows: Array
    ) -> Tensor:
        is_read = np.isin(heralds, self.selection.columns).any()
        selection = self.selection if is_read else self.selection.merged
        free = rows[:, ~np.isin(heralds, selection.columns)]
        columns, joint = selection.beside(self._others(heralds), distinct_rows(free)[0])
        model = replace(self, readout=selection.readout)
        states = model.states(kept, cutoffs, columns, joint, getval(self._norm))
        reports = joint[:, [columns.tolist().index(k) for k in heralds]]
        states = transposed(_collected(transposed(states), reports, rows))
        return anp.reshape(self._divided(flat(states)), states.shape)

    # Tables of outcomes.

    def _others(self, columns: Array) -> Array:
        return columns[~np.isin(columns, self.selection.columns)]

    def _table(
        self, columns: Array, reports: Array, readout: Readout | None = None, gain: float = 1
    ) -> tuple[Array, Tensor]:
        """Rows of reports of `columns`, which may repeat, and their conditional probabilities.

        They combine each kept pattern with each row of `reports`, which are those of the columns
        that the selection does not read.
        """
        norm = self._norm
        others = self._others(columns)
        tolerance = Tolerance(getval(norm), gain, rarest=RARE if gain == 1 else None)
        rows, chances = self.selection.joint(
            self.light, self.dark_counts, readout or self.readout, others, reports, tolerance
        )
        order = [*self.selection.columns, *others]
        return rows[:, [order.index(k) for k in columns]], self._divided(chances)

    def _clicks(self, columns: Array) -> tuple[Array, Tensor]:
        others = self._others(columns)
        check_click_wires(len(others))
        reports, readout = all_patterns(2, len(others)), self.readout.with_clicks(others)
        rows, chances = self._table(columns, reports, readout)
        return np.minimum(rows, 1), chances

    def click_probabilities(self, columns: Array) -> Tensor:
        rows, chances = self._clicks(columns)
        return scatter(chances, rows @ 2 ** np.arange(len(columns))[::-1], 2 ** len(columns))

    def click_totals(self, columns: Array) -> Tensor:
        rows, chances = self._clicks(columns)
        return scatter(chances, rows.sum(axis=1), len(columns) + 1)

    def sum_over_clicks(self, columns: Array, summand: Summand) -> Tensor:
        return summand(*self._clicks(columns))[0]

    def count_probabilities(self, columns: Array, patterns: Array, gain: float = 1) -> Tensor:
        free = patterns[:, ~np.isin(columns, self.selection.columns)]
        rows, chances = self._table(columns, distinct_rows(free)[0] if free.size else free[:1])
        return _collected(chances, rows, patterns)

    def photon_totals(self, columns: Array, entries: int) -> Tensor:
        most = self.readout.most(self._others(columns))
        rows, chances = self._table(columns, patterns_up_to(entries - 1, most))
        return scatter(chances, np.minimum(rows.sum(axis=1), entries), entries + 1)[..., :entries]

    def _outcomes(self, columns: Array, reports: Array) -> tuple[Array, Tensor]:
        return self._table(columns, reports, gain=1 if self.readout.is_usual else SUMMED_GAIN)

    def _negligible(self, photons: int) -> float:
        return 10 * super()._negligible(photons) + self._error.max()


def quotient(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, whose derivative does not square a tiny number."""
    if np.min(unit := getval(bottom)) > 1e-30 and derivative_order(bottom) < 2:
        return top / bottom
    return top / unit / (bottom / unit)


def _collected(values: Tensor, rows: Array, patterns: Array) -> Tensor:
    """For each pattern, the sum of the values of the rows that equal it."""
    _, labels = distinct_rows(np.vstack([patterns, rows]))
    of_patterns, of_rows = labels[: len(patterns)], labels[len(patterns) :]
    return gather(scatter(values, of_rows, len(labels)), of_patterns)
