"""The one place that picks a method for some outcomes. It takes the one with the fewest steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval

from ..autodiff.stacks import column
from ..autodiff.tracing import derivative_order, gather
from ..errors import LimitError
from ..gaussian.filters import check_roots
from ..gaussian.light import Light
from ..optics.detectors.banks import CLICKS, Bank
from ..types import Array, Tensor
from .accuracy import CHEAP_STEPS, SMALLEST, STEP_LIMIT, Tolerance, TooDear, mpfr_steps
from .amplitudes import Mixture
from .any_light import MPFR_SHARE, AnyLight
from .click_patterns import click_patterns
from .counts import of_counts, steps_of_counts
from .series.table import series_steps
from .signed import SignedSum
from .tails import Channel, Tails
from .totals import of_total, total_distribution, total_probability
from .wanted import Wanted

_PLANNING, _LONG_PLANNING = 2e5, 2e6
"""The steps that it takes to plan and set up a further method: for counters, and for others."""

_GUESS, _NEXT_GUESS = 1e-6, 1e-30
"""The probability that a table is first made for, and the factor on it if it holds none."""

_WORTH_IT = 3
"""By this factor a list may take longer, for the sake of its rare outcomes."""

_MEMBER_STEPS = 1e6
"""What a signed sum takes for each member of a batch, besides its points."""

_PLAIN_SHARE, _NUMPY_STEPS = 3, 5e5
"""What a higher derivative takes: for each step of the compiled series, and for each of NumPy."""

_SPARE_BITS = 50
"""About how many bits of a double survive the terms of a signed sum."""

_LARGE_TOTAL, _MANY_MODES, _LONG_LIST = 100, 24, 200
"""So many photons, modes or entries of one total are best left to `totals.py`."""

_RAREST_CLICKS = 1e-20
"""Rarer outcomes lose their digits in `click_patterns.py`, and take the general methods."""

_SLOPE = 6
"""A derivative cuts off this much less. The bound's own slack covers the rest of its factor."""


class Way(NamedTuple):
    steps: float
    run: Callable[[Tolerance], Tensor]


_STEPS = attrgetter("steps")


def results(
    wanted: Wanted, light: Light, dark_counts: Tensor, tolerance: Tolerance, remedy: str
) -> Tensor:
    """The probabilities or the states, shape (..., outcomes, entries).

    Args:
        dark_counts: Their mean on each mode of the light, or None.
        remedy: Ends the error for outcomes that are too costly.
    """
    if wanted.kept:
        check_roots(light.filters, np.array(wanted.kept))
    elif wanted.kinds and wanted.are_single(CLICKS):
        modes = np.array(wanted.modes + wanted.silent)
        rows = np.pad(wanted.rows, [(0, 0), (0, len(wanted.silent))])
        found = wanted.collected(column(click_patterns(light, modes, rows, dark_counts, remedy)))
        own = getval(found).sum(axis=(-2, -1)) if tolerance.unit is None else tolerance.unit
        if np.min(own) > _RAREST_CLICKS:
            return found
    elif is_total(wanted, light) and (len(wanted.rows) == 1 or _is_long(wanted, tolerance)):
        return column(_totals(wanted, light, dark_counts))

    order, cut = derivative_order(*light.traced, dark_counts), tolerance.promised
    cut /= tolerance.gain**3  # what is cut off has many photons, which weigh most in later sums
    if order:  # a derivative is a sum of entries, with factors of about the number of photons
        tolerance, cut = tolerance._replace(gain=tolerance.gain * wanted.photons), cut / _SLOPE
    choice = _Choice(wanted, light, dark_counts, tolerance, cut, order, remedy)
    if tolerance.unit is not None:
        return choice.first_that_works(choice.ways_for_a_list())

    # The table has to reach further for a rare outcome, and only a table tells how rare it is.
    unit = np.array(_GUESS)
    while True:
        ways = choice.ways(unit.reshape(-1, 1))
        found = choice.first_that_works(ways)
        chance = getval(found).sum(axis=(-2, -1))
        if wanted.count_photons or ((chance >= unit) | (unit <= SMALLEST)).all():
            return found
        if (chance <= 0).all() and unit.max() < _GUESS and ways[0].steps > CHEAP_STEPS:
            return found
        unit = np.fmax(np.where(chance > 0, chance / 2, unit * _NEXT_GUESS), SMALLEST)


def is_total(wanted: Wanted, light: Light) -> bool:
    """Whether it is one total of many photons or of many modes."""
    if len(wanted.kinds) != 1 or wanted.silent or not wanted.count_photons:
        return False
    is_large = wanted.highest[0] >= _LARGE_TOTAL or len(wanted.modes) > _MANY_MODES
    return is_large and not light.trains_a_zero


def _is_long(wanted: Wanted, tolerance: Tolerance) -> bool:
    """Whether it is a long list that needs no more than its own accuracy."""
    return (
        len(wanted.rows) > _LONG_LIST and tolerance.gain == 1 and bool(np.all(tolerance.unit == 1))
    )


def _totals(wanted: Wanted, light: Light, dark_counts: Tensor) -> Tensor:
    modes, (highest,) = np.array(wanted.modes), wanted.highest
    if len(wanted.rows) == 1:
        return column(
            of_total(partial(total_probability, total=highest), light, modes, dark_counts)
        )
    every = of_total(partial(total_distribution, entries=highest + 1), light, modes, dark_counts)
    return gather(every, wanted.rows[:, 0])


@dataclass(frozen=True)
class _Choice:
    """The arguments of `results`, and two more.

    Attributes:
        cut: The share of a unit that a table may leave out.
        order: That of the derivative which is being taken.
    """

    wanted: Wanted
    light: Light
    dark_counts: Tensor
    tolerance: Tolerance
    cut: float
    order: int
    remedy: str

    def first_that_works(self, ways: list[Way]) -> Tensor:
        """A method gives way to the next if it needs many more digits, or turns out too large."""
        put_off: list[Way] = []
        for k, way in enumerate(ways):
            rival = min(map(_STEPS, ways[k + 1 :] + put_off), default=None)
            try:
                return way.run(self.tolerance._replace(rival_steps=rival))
            except TooDear as dear:
                put_off.append(way._replace(steps=dear.args[0]))
            except LimitError as error:
                if error.args and rival is None:
                    raise
        if put_off:
            return min(put_off, key=_STEPS).run(self.tolerance)
        wanted = self.wanted
        state = f", with a state of {wanted.entries:,} entries" if wanted.kept else ""
        raise LimitError(
            f"Exact results for reports of up to {sum(wanted.highest)} in all, from "
            f"{len(wanted.kinds)} detectors on {len(wanted.modes)} wires{state}, need a table past "
            f"the limits of 2^26 numbers and {STEP_LIMIT:.0e} steps. {self.remedy}"
        )

    def ways_for_a_list(self) -> list[Way]:
        """The methods for the rarest outcomes, unless those take much longer."""
        unit, rarest = np.reshape(self.tolerance.unit, (-1, 1)), self.tolerance.rarest  # type: ignore[arg-type]
        ways = [] if rarest is None else self.ways(np.minimum(unit, rarest))
        if ways and ways[0].steps <= CHEAP_STEPS:
            return ways
        plain = self.ways(unit)
        return ways if ways and plain and ways[0].steps <= _WORTH_IT * plain[0].steps else plain

    def ways(self, units: Array) -> list[Way]:
        """All methods within the limits, the quickest first.

        Args:
            units: For each member and outcome. Either axis may have the length 1.
        """
        errors = np.fmax(units, SMALLEST) * self.cut
        errors = errors / (len(self.wanted.rows) if self.wanted.is_summed else 1)
        wanted, light, dark_counts = self.wanted, self.light, self.dark_counts
        steps = steps_of_counts(wanted, light, dark_counts is not None)
        ways = [Way(steps, partial(of_counts, wanted, light, dark_counts))]

        def take_longer(steps: float) -> bool:
            return min(map(_STEPS, ways)) > steps

        if wanted.count_photons and take_longer(_PLANNING) and (wanted.kinds or not wanted.kept):
            ways.append(self._series([], [], [x + 1 for x in wanted.highest], errors))
        if wanted.kept and take_longer(2 * _PLANNING):
            mixture = Mixture.of(wanted, light, dark_counts, errors, self.order)
            ways += [Way(mixture.steps, mixture.result)] if mixture else []
        if not wanted.count_photons and take_longer(_LONG_PLANNING):
            channels, levels = self._levels(errors)
            banks = [k for k, kind in enumerate(wanted.kinds) if _has_bins(kind)]
            banks.sort(key=lambda k: -levels[k] / (wanted.highest[k] + 1))  # the longest tail first
            for count in range(len(banks) + 1):
                if take_longer(_LONG_PLANNING):
                    ways.append(self._series(sorted(banks[:count]), channels, levels, errors))
        return sorted([way for way in ways if way.steps < np.inf], key=_STEPS)

    def _levels(self, errors: Array) -> tuple[list[Channel], list[float]]:
        """For each detector: its reports, and the photon numbers that a series has to hold."""
        wanted = self.wanted
        tails = Tails(self.light.detached.moments, wanted.groups, getval(self.dark_counts))
        channels, levels = [], []
        detectors = wanted.by_detector(np.log(errors / len(wanted.kinds)))
        for k, (kind, reports, logs) in enumerate(detectors):
            channels.append(Channel(kind, reports))
            if kind.counts_photons:
                levels.append(max(reports) + 1.0)
            else:
                levels.append(max(tails.levels(k, channels[k], logs), 1) + self.order)
        return channels, levels

    def _series(
        self, banks: list[int], channels: list[Channel], levels: list, errors: Array
    ) -> Way:
        """The series, with these detectors as a signed sum."""
        wanted, counted = self.wanted, [k for k in range(len(levels)) if k not in banks]
        signed = SignedSum(wanted, banks, counted) if banks else None
        own, levels = signed.counted if signed else wanted, [levels[k] for k in counted]
        is_displaced = self.light.source.fine_bargmann.loops is not None
        steps = cost = series_steps(own, levels, is_displaced, STEP_LIMIT)
        if signed:
            steps = signed.steps(steps)
            cost, bits = steps + _MEMBER_STEPS, signed.cancelled_bits - np.log2(errors.min())
            if bits > _SPARE_BITS:  # doubles may still do, if the terms are small themselves
                cost += min(steps * MPFR_SHARE * mpfr_steps(int(bits)), STEP_LIMIT + bits)
        if self.order > 1:  # the plain series takes a step of NumPy for each total and degree
            totals = sum(levels) - len(levels) + 1
            cost = _PLAIN_SHARE * cost + _NUMPY_STEPS * totals * (2 + sum(wanted.cutoffs))

        def run(tolerance: Tolerance) -> Tensor:
            pairs = zip(counted, levels, strict=True)
            responses = [channels[k].response(int(size)) for k, size in pairs] if channels else []
            method = AnyLight(wanted, signed, responses, steps)
            return method.result(self.light, self.dark_counts, tolerance)

        return Way(cost if steps <= STEP_LIMIT else np.inf, run)


def _has_bins(kind: object) -> bool:
    return isinstance(kind, Bank) and not kind.counts_photons
