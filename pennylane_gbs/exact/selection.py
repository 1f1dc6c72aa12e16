"""The outcomes that a post-selection keeps, and their probability."""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import autograd.numpy as anp
import numpy as np

from ..autodiff.stacks import column
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.precision import PROMISED
from ..numerics.rows import runs
from ..optics.detectors.banks import COUNTER
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .distributions import PATTERN_LIMIT
from .fock.tolerance import Tolerance
from .reports import count_table, report_distribution
from .sums.choice import Summation, Table, wanted_of
from .sums.terms import Wanted
from .totals import of_total, total_probability

RAREST = 1e-15
"""A smaller probability cannot be told from rounding."""

_LARGE_COUNT, _MANY_MODES = 100, 24
"""From this many photons, or beyond this many modes, one total is best left to `totals.py`."""

_LISTING_LIMIT = 10**7
"""The rough cost below which patterns are listed. A pattern of `n` photons counts as `4ⁿ`."""

_REMEDY = "Post-select fewer wires or photons, or set shots."
_REMEDY_FOR_TABLE = (
    "Lower the cutoff, measure fewer wires, post-select fewer photons, or set shots."
)


@dataclass(frozen=True)
class Selection:
    """A post-selection. Each condition holds some columns, and the total that they must report."""

    conditions: tuple[tuple[tuple[int, ...], int], ...]
    readout: Readout

    @cached_property
    def columns(self) -> Array:
        return np.array(sorted({k for columns, _ in self.conditions for k in columns}))

    @cached_property
    def modes(self) -> Array:
        """The modes whose light falls on the detectors of `columns`."""
        return self.readout.modes(self.columns)

    def holds(self, reports: Array) -> Array:
        """Whether the selection keeps each row of reports of `columns`."""
        sums = reports @ self._members.T
        return (sums == self._totals).all(axis=1)

    @cached_property
    def _members(self) -> Array:
        """Shape (conditions, columns): 1 where a condition includes a column, and otherwise 0."""
        return np.array([np.isin(self.columns, own) for own, _ in self.conditions], dtype=int)

    @cached_property
    def _totals(self) -> Array:
        return np.array([total for _, total in self.conditions])

    @cached_property
    def patterns(self) -> Array:
        """All reports of `columns` that are kept, shape (patterns, columns).

        The rows grow by one column at a time. `left` holds what each row still lacks of each
        total. The next report may not exceed that, nor leave more than the later ones can reach.
        """
        rows = np.zeros((1, 0), dtype=np.int64)
        left = self._totals[None]
        most = np.minimum(self.readout.most(self.columns), self._totals.max()).astype(int)
        for k, member in enumerate(self._members.T):
            reach = self._members[:, k + 1 :] @ most[k + 1 :]  # of the later detectors
            high = np.minimum(left[:, member > 0].min(axis=1), most[k])
            low = (left - reach)[:, member > 0].max(axis=1).clip(0)
            sizes = (high - low + 1).clip(0)
            if sizes.sum() > PATTERN_LIMIT:
                raise LimitError(
                    f"The post-selection has more than the limit of {PATTERN_LIMIT:,} patterns. "
                    f"{_REMEDY}"
                )
            row, above_low = runs(sizes)
            value = low[row] + above_low
            rows = np.column_stack([rows[row], value])
            left = left[row] - np.outer(value, member)
        return rows

    @cached_property
    def merged(self) -> "Selection":
        """The same, with the counters of each total as one shared detector, where that can be."""
        readout, conditions = self.readout, []
        in_several = self._members.sum(axis=0) > 1
        is_alone = self._members @ in_several == 0  # the condition shares no column with another
        for (own, total), alone in zip(self.conditions, is_alone, strict=True):
            if alone and readout.count_photons(np.array(own)):
                readout, own = readout.sharing(own), own[:1]
            conditions.append((own, total))
        return self if readout is self.readout else Selection(tuple(conditions), readout)

    @cached_property
    def can_be_listed(self) -> bool:
        """Whether a sum over the patterns is a good way. Large totals have faster methods."""
        if self.merged is self:
            return True
        sizes = [(len(own), min(n, _LARGE_COUNT)) for own, n in self.conditions if len(own) > 1]
        cost = math.prod(math.comb(wires + n - 1, n) * 4**n for wires, n in sizes)
        return cost < _LISTING_LIMIT

    def fewest_photons(self, light: Light) -> float:
        """The lowest mean photon number behind a condition that asks for any."""
        means = light.detached.moments.mean_photons
        lit = [self.readout.modes(np.array(own)) for own, total in self.conditions if total]
        return min((means[..., modes].sum(axis=-1).min() for modes in lit), default=np.inf)

    def wanted(self) -> Wanted:
        """The kept outcomes, for a sum of Gaussian states."""
        return wanted_of(self.merged.readout, self.merged.columns, self.merged.patterns)

    @cached_property
    def has_table(self) -> bool:
        """Whether its patterns are counts of single modes, and are few enough to be listed."""
        if self.readout.common(self.columns) != COUNTER or not self.can_be_listed:
            return False
        try:
            return len(self.patterns) > 0
        except LimitError:
            return False

    def joint(
        self,
        light: Light,
        dark_counts: Tensor,
        readout: Readout,
        others: Array,
        reports: Array,
        tolerance: Tolerance,
    ) -> tuple[Array, Tensor]:
        """Each kept pattern with each row of reports of some other columns, and its probability."""
        remedy = _REMEDY_FOR_TABLE if len(others) else _REMEDY
        rows = self.patterns
        if len(rows) * len(reports) > 10 * PATTERN_LIMIT:
            raise LimitError(
                f"This needs {len(rows) * len(reports):.2g} probabilities, past the limit of "
                f"{10 * PATTERN_LIMIT:.0e}. {remedy}"
            )
        if len(others):
            rows = np.hstack(
                [np.repeat(rows, len(reports), axis=0), np.tile(reports, (len(rows), 1))]
            )
        if not len(rows):
            return rows, np.zeros(0)
        columns = np.concatenate([self.columns, others]).astype(int)
        chances = report_distribution(light, dark_counts, readout, columns, rows, tolerance, remedy)
        return rows, chances

    def own_table(self, light: Light, dark_counts: Tensor, error: float = PROMISED) -> Tensor:
        """The probabilities of the kept patterns, within this relative error of their sum."""
        no_others, empty_row = np.zeros(0, int), np.zeros((1, 0), int)
        tolerance = Tolerance(None, promised=error)
        return self.joint(light, dark_counts, self.readout, no_others, empty_row, tolerance)[1]

    def is_total(self, light: Light) -> bool:
        """Whether it is one total of many photons or many modes, for which `totals.py` is best."""
        if len(self.conditions) > 1 or not self.readout.count_photons(self.columns):
            return False
        is_wide = len(self.modes) > _MANY_MODES and not self.has_table
        return (is_wide or self.conditions[0][1] >= _LARGE_COUNT) and not light.trains_a_zero

    def probability(self, light: Light, dark_counts: Tensor, error: float = PROMISED) -> Tensor:
        """The chance that all conditions hold, within this relative error."""
        if self.is_total(light):
            total = partial(total_probability, total=self.conditions[0][1])
            return of_total(total, light, self.modes, dark_counts)
        if self.merged is self or not self.merged.patterns.any():
            return anp.sum(self.merged.own_table(light, dark_counts, error), axis=-1)
        table = self._summed_table(light) if self.has_table else None
        summation = Summation(self.wanted, _REMEDY, table)
        chances = summation.result(light, dark_counts, Tolerance(None, promised=error))
        return anp.sum(chances, axis=-1)

    def _summed_table(self, light: Light) -> Table:
        """The way through the Fock entries of all kept patterns, as if they were one outcome."""
        steps, run = count_table(light, self.columns, self.patterns, _REMEDY)
        return Table(steps, lambda *args: column(anp.sum(run(*args), axis=-1)))


def cannot_occur(chance: float) -> ValueError:
    cause = "cannot occur: its probability is 0"
    if chance > 0:
        cause = (
            f"cannot occur, or is too rare to tell from rounding: its probability is {chance:.1g}, "
            f"below the limit of {RAREST:.0e}"
        )
    return ValueError(
        f"The post-selected outcome {cause}. Check the outcome and its wires, or use brighter "
        "light. Lossless squeezed light has only even totals, and a detector that no light reaches "
        "never clicks."
    )
