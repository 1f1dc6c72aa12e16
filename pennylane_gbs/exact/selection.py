"""The outcomes that a post-selection keeps, and their probability."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.precision import PROMISED
from ..numerics.rows import runs
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .accuracy import Tolerance
from .choice import is_total
from .outcomes import FEWER_WIRES, table_of_reports
from .patterns import PATTERN_LIMIT
from .wanted import Modes, wanted_of

_LISTING_LIMIT = 10**7
"""The rough cost below which patterns are listed. A pattern of `n` photons counts as `4ⁿ`."""

_REMEDY = "Post-select fewer wires or photons, or set shots."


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

    @property
    def is_one_pattern(self) -> bool:
        return all(len(own) == 1 for own, _ in self.conditions)

    @cached_property
    def alone(self) -> "Selection":
        """The same for light that has only its `modes`, in that order."""
        place = {mode: k for k, mode in enumerate(self.modes.tolist())}.__getitem__
        columns, readout = self.columns.tolist(), self.readout
        shared = tuple(tuple(map(place, x)) for x in readout.shared if x[0] in columns)
        unusual = tuple((place(k), kind) for k, kind in readout.unusual if k in columns)
        conditions = tuple((tuple(map(place, own)), total) for own, total in self.conditions)
        return Selection(conditions, Readout(readout.usual, shared, unusual))

    @cached_property
    def can_be_listed(self) -> bool:
        """Whether a sum over the patterns is a good way. Large totals have faster methods."""
        if self.merged is self:
            return True
        sizes = [(len(own), min(n, 100)) for own, n in self.conditions if len(own) > 1]
        cost = math.prod(math.comb(wires + n - 1, n) * 4**n for wires, n in sizes)
        return cost < _LISTING_LIMIT

    def fewest_photons(self, light: Light) -> float:
        """The lowest mean photon number behind a condition that asks for any."""
        means = light.mean_photons
        lit = [self.readout.modes(np.array(own)) for own, total in self.conditions if total]
        return min((means[..., modes].sum(axis=-1).min() for modes in lit), default=np.inf)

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
        columns, rows = self.beside(others, reports)
        return rows, table_of_reports(light, dark_counts, readout, columns, rows, tolerance)[..., 0]

    def beside(self, others: Array, reports: Array) -> tuple[Array, Array]:
        """Its columns and some others; and each kept pattern with each row of their reports."""
        rows = self.patterns
        if len(rows) * len(reports) > 10 * PATTERN_LIMIT:
            raise LimitError(
                f"This needs {len(rows) * len(reports):.2g} probabilities, past the limit of "
                f"{10 * PATTERN_LIMIT:.0e}. {FEWER_WIRES}"
            )
        rows = np.hstack([np.repeat(rows, len(reports), axis=0), np.tile(reports, (len(rows), 1))])
        return np.concatenate([self.columns, others]).astype(int), rows

    def own_table(self, light: Light, dark_counts: Tensor, error: float = PROMISED) -> Tensor:
        """The probabilities of the kept patterns, within this relative error of their sum."""
        tolerance = Tolerance(None, promised=error)
        own = self.readout, self.columns, self.patterns
        return table_of_reports(light, dark_counts, *own, tolerance)[..., 0]

    def is_total(self, light: Light) -> bool:
        """Whether it is one total of many photons or of many modes."""
        own = self.merged
        if len(own.columns) > 1 or not own.patterns.size:
            return False
        return is_total(wanted_of(own.patterns, own.readout, tuple(own.columns.tolist())), light)

    def probability(self, light: Light, dark_counts: Tensor, error: float = PROMISED) -> Tensor:
        """The chance that all conditions hold, within this relative error."""
        return self.summed(light, dark_counts, Tolerance(None, promised=error))[..., 0, 0]

    def summed(
        self,
        light: Light,
        dark_counts: Tensor,
        tolerance: Tolerance,
        kept: Modes = (),
        cutoffs: tuple[int, ...] = (),
    ) -> Tensor:
        """The result for all kept patterns, as one outcome."""
        own = self.merged.readout, self.merged.columns, self.merged.patterns
        return table_of_reports(light, dark_counts, *own, tolerance, kept, cutoffs, is_summed=True)


def cannot_occur(chance: float) -> ValueError:
    cause = "cannot occur: its probability is 0"
    if chance > 0:
        cause = f"cannot occur, or is too rare to tell from 0: it comes out at {chance:.1g}"
    return ValueError(
        f"The post-selected outcome {cause}. Check the outcome and its wires, or use brighter "
        "light. Lossless squeezed light has only even totals, and a detector that no light reaches "
        "never clicks."
    )
