"""The exact probabilities of what the detectors report, and sums over them, for `shots=None`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import Arrays, Index, Shape, chosen
from ..autodiff.tracing import place, scatter, with_value
from ..gaussian.light import Light
from ..numerics.rows import remembered
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .accuracy import Tolerance
from .choice import results
from .click_patterns import check_click_wires, click_distribution, click_totals
from .patterns import all_patterns, patterns_up_to
from .totals import of_total, total_distribution
from .wanted import Modes, wanted_of

SUMMED_GAIN = 100.0
"""How much more accurate the probabilities in a sum over all outcomes have to be. The sum adds up
their errors, and must still be able to tell that little probability is left."""

_TAIL = 1e-12
"""A sum over photon numbers ends once this fraction of the probability and of the sum is left."""

_TAIL_EXPONENT = 28
"""About `-log(_TAIL)`."""

_ROUNDING_A_PHOTON = 1e-14
"""The rounding error that each further photon adds to the total probability."""

RARE = 1e-20
"""Outcomes in a list keep their own digits down to this probability, where that is cheap."""

_NEVER = 1e-14
"""The same for the states that they herald."""

FEWER_WIRES = "Lower the cutoff, measure or post-select fewer wires and photons, or set shots."

Summand = Callable[[Array, Tensor], tuple[Tensor, Array]]
"""From patterns and their probabilities to a statistic, and the size of each pattern's term."""


@dataclass(frozen=True)
class Outcomes:
    """Light, the mean dark counts on each of its modes or None, and the detectors.

    For a batch, each result has a leading axis unless all members share it.
    """

    light: Light
    dark_counts: Tensor
    readout: Readout
    params: Arrays
    seed: int | Array

    @property
    def batch(self) -> Shape:
        return self.params.batch or self.light.batch

    def of(self, members: Index) -> Self:
        dark_counts, seed = chosen([self.dark_counts, self.seed], [1, 0], members)
        light, params = self.light.of(members), self.params.of(members)
        return replace(self, light=light, dark_counts=dark_counts, params=params, seed=seed)

    @property
    def success(self) -> Tensor:
        """The chance that a shot is kept."""
        return 1.0

    def table(
        self,
        columns: Array,
        rows: Array,
        tolerance: Tolerance,
        kept: Modes = (),
        cutoffs: tuple[int, ...] = (),
    ) -> Tensor:
        """The probabilities or the states of distinct rows of reports, with no post-selection."""
        return table_of_reports(
            self.light, self.dark_counts, self.readout, columns, rows, tolerance, kept, cutoffs
        )

    def density_matrix(self, kept: Modes, cutoffs: tuple[int, ...]) -> Tensor:
        """Its entries, row by row. All other modes are traced out."""
        nothing = np.zeros((1, 0), int)
        return self.table(nothing[0], nothing, Tolerance(), kept, cutoffs)[..., 0, :]

    def heralded_states(
        self, kept: Modes, cutoffs: tuple[int, ...], heralds: Array, rows: Array
    ) -> Tensor:
        """The entries for each row of reports, times its probability."""
        return self.states(kept, cutoffs, heralds, rows, 1.0)

    def states(
        self, kept: Modes, cutoffs: tuple[int, ...], heralds: Array, rows: Array, unit: Any
    ) -> Tensor:
        plain = replace(self, light=self.light.detached, dark_counts=getval(self.dark_counts))
        chances = plain.table(heralds, rows, Tolerance(unit))[..., 0]
        rarest = np.maximum(chances, _NEVER * np.reshape(unit, (-1, 1)))
        return self.table(heralds, rows, Tolerance(unit, rarest=rarest), kept, cutoffs)

    def click_probabilities(self, columns: Array) -> Tensor:
        """The probability of each pattern of clicks. Any report above 0 counts as a click."""
        readout = self.readout.with_clicks(columns)
        if readout.common(columns):
            return click_distribution(self.light, columns, self.dark_counts)
        check_click_wires(len(columns))
        patterns = all_patterns(2, len(columns))
        return replace(self, readout=readout).count_probabilities(columns, patterns)

    def click_totals(self, columns: Array) -> Tensor:
        if self.readout.with_clicks(columns).common(columns):
            return click_totals(self.light, [columns], self.dark_counts)
        chances = self.click_probabilities(columns)
        return scatter(chances, all_patterns(2, len(columns)).sum(axis=1), len(columns) + 1)

    def count_probabilities(self, columns: Array, patterns: Array, gain: float = 1) -> Tensor:
        """The probabilities of distinct rows of reports. Later steps multiply errors by `gain`."""
        tolerance = Tolerance(gain=gain, rarest=RARE if gain == 1 else None)
        return self.table(columns, patterns, tolerance)[..., 0]

    def photon_totals(self, columns: Array, entries: int) -> Tensor:
        """The probability that the reports add up to each total from 0 to `entries - 1`."""
        if not self.readout.count_photons(columns):
            patterns = patterns_up_to(entries - 1, self.readout.most(columns))
            return scatter(
                self.count_probabilities(columns, patterns), patterns.sum(axis=1), entries
            )
        if self.light.trains_a_zero:  # the moments have no derivative there
            as_one = replace(self, readout=self.readout.sharing(columns.tolist()))
            return as_one.count_probabilities(columns[:1], np.arange(entries)[:, None])
        distribution = partial(total_distribution, entries=entries)
        return of_total(distribution, self.light, self.readout.modes(columns), self.dark_counts)

    def sum_over_clicks(self, columns: Array, summand: Summand) -> Tensor:
        probabilities = self.click_probabilities(columns)
        return summand(all_patterns(2, len(columns)), probabilities)[0]

    def sum_over_counts(self, columns: Array, summand: Summand) -> Tensor:
        """Sum over ever larger totals of the reports, until the remaining terms are below rounding.

        It does not take a batch.
        """
        others = self._others(columns)
        most = self.readout.most(others)
        photons = self._reach(others) if len(others) else 0
        while True:
            rows, chances = self._outcomes(columns, patterns_up_to(photons, most))
            result, sizes = summand(rows, chances)
            # The two highest totals show the tail, since squeezed light may have only even ones.
            totals = rows[:, np.isin(columns, others)].sum(axis=1)
            tail = sizes[totals > photons - 2].sum()
            missing = 1 - getval(chances).sum()
            is_enough = missing < self._negligible(photons) and tail <= _TAIL * sizes.sum()
            if is_enough or photons >= most.sum():
                return result
            photons += 2 + photons // 4

    def _others(self, columns: Array) -> Array:
        """The columns among these that no post-selection reads."""
        return columns

    def _outcomes(self, columns: Array, reports: Array) -> tuple[Array, Tensor]:
        """Rows of `columns` and their chances, for a sum over outcomes."""
        gain = 1 if self.readout.common(columns) else SUMMED_GAIN
        return reports, self.count_probabilities(columns, reports, gain)

    def _negligible(self, photons: int) -> float:
        """The probability that a sum over outcomes may lack, by rounding alone."""
        return _TAIL + _ROUNDING_A_PHOTON * photons

    def _reach(self, columns: Array) -> int:
        """About where the tail of the total photon number falls below `_TAIL`.

        Beyond the mean it falls as `ratioⁿ`, with the largest `|λ / (1 + λ)|` among the eigenvalues
        `λ` of the excess covariance. For a squeezed vacuum, that is `tanh r`.
        """
        moments = self.light.detached.moments.marginal(self.readout.modes(columns))
        values = np.linalg.eigvalsh(moments.excess)
        ratio = np.clip(np.abs(values / (1 + values)).max(), 1e-3, 1 - 1e-12)
        return int(moments.mean_photons.sum() - _TAIL_EXPONENT / np.log(ratio)) + 2


def table_of_reports(
    light: Light,
    dark_counts: Tensor,
    readout: Readout,
    columns: Array,
    rows: Array,
    tolerance: Tolerance,
    kept: Modes = (),
    cutoffs: tuple[int, ...] = (),
    is_summed: bool = False,
) -> Tensor:
    """The result for distinct rows of reports of these detectors, as `Wanted` describes it."""
    own = tuple(columns.tolist())
    possible = _possible(rows, readout, own)
    shape = 1 if is_summed else len(rows), math.prod(cutoffs) ** 2
    if not len(possible):
        return np.zeros(shape)
    if isinstance(tolerance.rarest, np.ndarray):
        tolerance = tolerance._replace(rarest=tolerance.rarest[:, possible])
    wanted = wanted_of(rows[possible], readout, own, kept, cutoffs, is_summed)
    found = results(wanted, light, dark_counts, tolerance, FEWER_WIRES)
    if not kept and getval(found).min() < 0:
        found = with_value(found, np.maximum(getval(found), 0))
    if is_summed or len(possible) == len(rows):
        return found
    return place(found, (..., possible, slice(None)), (*found.shape[:-2], *shape))


@remembered
def _possible(rows: Array, readout: Readout, columns: Modes) -> Array:
    """The rows in which no report is above its detector's highest."""
    return np.flatnonzero((rows <= readout.most(np.array(columns, int))).all(axis=1))
