"""The exact probabilities of what the detectors report, and sums over them, for `shots=None`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import Arrays, Index, Shape, chosen
from ..autodiff.tracing import gather, scatter
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.rows import runs
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .click_patterns import check_click_wires, click_distribution, click_totals
from .density import density_matrix
from .distributions import PATTERN_LIMIT, all_patterns
from .fock.tolerance import Tolerance
from .reports import report_distribution
from .totals import of_total, total_distribution

SUMMED_GAIN = 100.0
"""How much more accurate the probabilities in a sum over all outcomes have to be. The sum adds up
their errors, and must still be able to tell that little probability is left."""

_TAIL = 1e-12
"""A sum over photon numbers ends once this fraction of the probability and of the sum is left."""

_TAIL_EXPONENT = 28
"""About `-log(_TAIL)`."""

_ROUNDING_A_PHOTON = 1e-14
"""The rounding error that each further photon adds to the total probability."""

_LONG_TABLE = 200
"""Beyond this many counts of one wire, their generating function is quicker than Fock entries."""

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

    def density_matrix(self, columns: Array, cutoff: int) -> Tensor:
        return density_matrix(self.light, columns, cutoff)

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
        is_long = len(columns) == 1 and len(patterns) > _LONG_TABLE and gain == 1
        if is_long and self.readout.count_photons(columns) and not self.light.trains_a_zero:
            with suppress(LimitError):
                return gather(self.photon_totals(columns, patterns.max() + 1), patterns[:, 0])
        remedy = "Lower the cutoff, measure fewer wires, or set shots."
        tolerance = Tolerance(gain=gain)
        return report_distribution(
            self.light, self.dark_counts, self.readout, columns, patterns, tolerance, remedy
        )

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


def patterns_up_to(photons: int, most: Array) -> Array:
    """All patterns whose total is at most `photons`, for detectors with these highest reports."""
    patterns = np.zeros((1, 0), dtype=np.int64)
    for highest in most:
        sizes = np.minimum(photons - patterns.sum(axis=1), highest).astype(int) + 1
        if sizes.sum() > PATTERN_LIMIT:
            raise LimitError(
                f"Listing up to {photons} photons on {len(most)} wires takes more than the limit "
                f"of {PATTERN_LIMIT:,} patterns. Lower the cutoff, measure fewer wires, or set "
                "shots."
            )
        row, count = runs(sizes)
        patterns = np.column_stack([patterns[row], count])
    return patterns
