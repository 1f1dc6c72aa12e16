"""The quickest way to a probability or a heralded state that turns out to be accurate enough.

A sum in doubles is taken twice with different rounding, which measures its error. If that is too
large, the next way is tried. The last are a table of Fock entries, and signed rules in MPFR.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.batches import Arrays, each_member
from ...errors import LimitError
from ...gaussian.light import Light
from ...numerics.precision import warn_or_refuse
from ...optics.detectors.banks import Bank
from ...optics.detectors.readout import Readout
from ...types import Array, Tensor
from ..fock.box import Box
from ..fock.tolerance import SMALLEST_UNIT, Tolerance
from .rules import POINT_LIMIT, TooLarge, exact_rule, rough_points, rule_for
from .terms import Terms, Wanted

STEP_LIMIT = 10**10
"""The most steps in a sum. A step is the time of one multiplication in doubles."""

_SETTING_UP = 2 * 10**6
"""The steps that take as long as choosing a rule does."""

_POINT_STEPS = 400
"""The steps that one point takes for each detector."""

_ENTRY_STEPS = 8
"""The steps that one matrix entry takes."""

_PRODUCT_STEPS = 0.25
"""The steps that one multiplication in doubles takes within a matrix product."""

_MPFR_POINT = 400
"""The multiplications in MPFR that take as long as one point does."""

_GROWTHS = (6, 1), (1.5, 2)
"""Pairs of `Way.growth` and a rough factor on the number of points: first for small circles, and
then for circles near the saddle point."""

_UNSTABLE = 20
"""An error of this many times the rounding of the terms is blamed on the Fock recurrence."""

_CHECKED_STEPS = 40
"""How many times longer the Fock recurrence takes with the extra digits that mend it."""

_MARGIN = 2
"""The factor by which the estimate of an error can be too low."""

_LAST_DIGITS = 1e-14
"""The smallest relative error that a sum is ever asked for."""

_SPARE_BITS = 200
"""Bits of MPFR beyond those that cancel: 53 for the result, and the rest for rare outcomes."""

_DOUBLE_BITS = 45
"""A signed rule that cancels more bits than this is not tried in doubles."""

_SMALL_ERROR = 1e-9
"""A list of probabilities is computed again in MPFR if one has a larger relative error than this.
That is stricter than is promised, but it makes the logarithms of rare outcomes accurate too."""

_CHEAP_DIGITS = 10**7
"""The most steps that are spent on that second computation."""


class Table(NamedTuple):
    """Another way to the same result: `run(light, dark_counts, tolerance)`, in about `steps`."""

    steps: float
    run: Callable[[Light, Tensor, Tolerance], Tensor]


class Way(NamedTuple):
    """A sum that may be tried.

    Attributes:
        steps: Its estimated cost.
        circled: The detectors that get circles. The others get signed rules.
        growth: By what factor the terms may grow, for the sake of fewer points.
        bits: The precision of MPFR, or None for doubles.
    """

    steps: float
    circled: Array
    growth: float = 1
    bits: int | None = None


def wanted_of(readout: Readout, columns: Array, rows: Array) -> Wanted:
    """The outcomes `rows` of the detectors `columns`. They must be distinct, and not all 0."""
    lit = rows.any(axis=0)
    kinds = [readout.kind(k) for k in columns[lit].tolist()]
    groups = [np.array(readout.group(k)) for k in columns[lit].tolist()]
    return Wanted(kinds, groups, rows[:, lit], readout.modes(columns[~lit]))


@dataclass(frozen=True)
class Summation:
    """The probability of each wanted outcome; or, given `kept` modes, the state that they herald.

    That state is the density matrix up to `cutoff`, times the probability of all those outcomes.
    """

    find_wanted: Callable[[], Wanted]
    remedy: str
    table: Table | None = None
    kept: Array | None = None
    cutoff: int = 1

    @cached_property
    def wanted(self) -> Wanted:
        """The outcomes. They are found lazily, since a quick table does not need them."""
        return self.find_wanted()

    def result(self, light: Light, dark_counts: Tensor, tolerance: Tolerance) -> Tensor:
        """The result by the quickest accurate way.

        The table handles a whole batch at once. A sum is taken for one member at a time, since
        each needs its own circles.
        """
        table, refusal = self.table, None
        if table and (
            table.steps <= _SETTING_UP or all(table.steps <= x.steps for x in self._ways)
        ):
            try:
                return table.run(light, dark_counts, tolerance)
            except LimitError as error:
                table, refusal = None, error
        ways: list[Way | Table] = [*self._ways, table] if table else [*self._ways]
        ways.sort(key=lambda way: way.steps)

        def of_member(light: Light, arrays: Arrays) -> Tensor:
            rates, unit = arrays
            found = self._first_accurate(ways, light, rates, tolerance._replace(unit=unit))
            if found is None:
                raise refusal or self._too_large()
            return found

        return each_member(of_member, light, Arrays([dark_counts, tolerance.unit], [1, 0]))

    def _first_accurate(
        self, ways: list[Way | Table], light: Light, rates: Tensor, tolerance: Tolerance
    ) -> Tensor | None:
        """The result of the first of these ways that meets the tolerance.

        If none does, the most accurate result goes to `warn_or_refuse`. If all the ways are past
        a limit, this returns None.
        """
        best, least = None, np.inf
        for way in ways:
            with suppress(TooLarge, LimitError), np.errstate(over="ignore", invalid="ignore"):
                if isinstance(way, Table):
                    return way.run(light, rates, tolerance)
                result, errors = self._sum(way, light, rates, tolerance)
                error = errors.max() if np.isfinite(errors).all() else np.inf
                allowed, weight = self._allowed(tolerance, result)
                if error <= allowed < np.inf:
                    is_list = self.kept is None and tolerance.unit is not None
                    return self._with_rare_ones(result, errors, light, rates) if is_list else result
                if best is None or error * weight < least:
                    best, least = result, error * weight
        if best is not None:
            cause = "This outcome is rare, and its sum is too large for more digits"
            warn_or_refuse(least, cause, self.remedy, tolerance.promised)
        return best

    def _with_rare_ones(
        self, chances: Tensor, errors: Array, light: Light, rates: Tensor
    ) -> Tensor:
        """The probabilities, computed again in MPFR if rare ones lack digits and that is cheap."""
        cheap = [way for way in self._ways if way.bits and way.steps <= _CHEAP_DIGITS]
        if cheap and (errors > _SMALL_ERROR * getval(chances)).any():
            with suppress(TooLarge):
                return self._sum(cheap[0], light, rates, Tolerance(), _CHEAP_DIGITS)[0]
        return chances

    def _allowed(self, tolerance: Tolerance, result: Tensor) -> tuple[float, float]:
        """The absolute error that a sum may have, and the factor from it to the user's error.

        A derivative amplifies the error of a probability `P` of `n` photons: by `n`, or by the
        inverse `P^(-1/2n)` of the amplitude of one photon, whichever is larger.
        """
        unit = np.sum(getval(result)) if tolerance.unit is None else tolerance.unit
        unit = float(np.fmax(unit, SMALLEST_UNIT))
        photons = self.wanted.rows.sum(axis=1).max()
        gain = max(photons, unit ** (-0.5 / photons)) if isbox(result) else 1.0
        allowed = max(tolerance.promised / (tolerance.gain * gain * _MARGIN), _LAST_DIGITS)
        return allowed * unit, gain / unit

    def _too_large(self) -> LimitError:
        highest, modes = self.wanted.rows.max(axis=0), sum(map(len, self.wanted.groups))
        return LimitError(
            f"Exact results for reports of up to {highest.sum()} in all, from {len(highest)} "
            f"detectors on {modes} wires, need a sum past the limits of {POINT_LIMIT:,} Gaussian "
            f"states and {STEP_LIMIT:.0e} steps. {self.remedy}"
        )

    @cached_property
    def _ways(self) -> list[Way]:
        """The sums that may be within the limits, as far as can be told without the light."""
        kinds, groups, rows, _ = self.wanted
        if rows.max() > POINT_LIMIT or (2 * sum(map(len, groups))) ** 3 > STEP_LIMIT:
            return []
        banks = {k: kind for k, kind in enumerate(kinds) if isinstance(kind, Bank)}
        signed = {k: kind for k, kind in banks.items() if not kind.counts_photons}
        ways = []
        # In doubles, either every detector gets a circle, or the banks of click detectors do not.
        every = np.arange(len(kinds))
        choices = [every]
        if signed and self._cancelled_bits(signed) < _DOUBLE_BITS:
            choices.append(np.setdiff1d(every, list(signed)))
        for circled in choices:
            points = rough_points(kinds, rows, circled)
            setting_up = _SETTING_UP if len(circled) else 0
            for growth, factor in _GROWTHS if len(circled) else _GROWTHS[:1]:
                steps = factor * points * (_POINT_STEPS * len(kinds) + self._table_steps)
                if factor * points <= 2 * POINT_LIMIT:
                    ways.append(Way(steps + setting_up, circled, growth))
        # In MPFR, every detector gets a signed rule, which only banks have.
        if len(banks) == len(kinds):
            bits = int(self._cancelled_bits(banks)) + _SPARE_BITS
            per_point = _mpfr_steps(bits) * (_MPFR_POINT + rows.max() + 4 * self._table_steps)
            if len(rows) * per_point <= STEP_LIMIT:
                steps = rough_points(kinds, rows, every[:0]) * per_point
                ways.append(Way(steps + _SETTING_UP, every[:0], bits=bits))
        return [way for way in ways if way.steps <= STEP_LIMIT * (1 if way.bits else 2)]

    def _cancelled_bits(self, banks: dict[int, Bank]) -> float:
        """The most bits that the signed rules of these banks can cancel in a wanted outcome."""
        return np.max(sum(x.log_cancellation(self.wanted.rows[:, k]) for k, x in banks.items()))

    @property
    def _table_steps(self) -> float:
        """The steps that the Fock table of the kept modes takes at one point."""
        if self.kept is None:
            return 0
        axes = 2 * len(self.kept)
        return self.cutoff**axes * axes * (axes + 3) // 2 + len(self.wanted.rows)

    def _sum(
        self, way: Way, light: Light, rates: Tensor, tolerance: Tolerance, limit: float = STEP_LIMIT
    ) -> tuple[Tensor, Array]:
        """The result of one way, and its errors. It raises `TooLarge` beyond `limit` steps."""
        wanted = self.wanted
        kinds, rows = wanted.kinds, wanted.rows
        if way.bits:
            rule = exact_rule(kinds, rows)
        else:
            arrivals_at = partial(wanted.arrivals, light, rates)
            rule = rule_for(kinds, rows, way.circled, arrivals_at, way.growth)
        kept = wanted.silent[:0] if self.kept is None else self.kept
        terms = Terms.of(light, rates, wanted, rule, kept)
        entries, products = terms.matrix_entries
        tables = len(rule.points) * self._table_steps
        product_steps = _mpfr_steps(way.bits) if way.bits else _PRODUCT_STEPS
        if tables + _ENTRY_STEPS * entries + products * product_steps > limit:
            raise TooLarge
        if self.kept is None:
            return terms.probabilities(way.bits)
        axes = 2 * len(kept)  # a ket and a bra for each mode
        box = Box(np.full(axes, self.cutoff), np.arange(self.cutoff**axes))
        found, (error, rounding) = terms.density(box, checked=False, bits=way.bits)
        allowed, _ = self._allowed(tolerance, found)
        is_unstable = not error <= max(_UNSTABLE * rounding, allowed)  # also if it is NaN
        if is_unstable and tables * _CHECKED_STEPS <= limit:
            found, (error, _) = terms.density(box, checked=True)
        return found, error


def _mpfr_steps(bits: int) -> float:
    """The steps that take as long as one multiplication in so many bits."""
    return 100 + 10 * (bits / 256) ** 1.6
