"""The series of some light, with each detector's response applied."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import accelerated, place
from ...types import Array, Tensor
from ..wanted import Wanted, responded
from .cells import PATTERN_LIMIT, box_of, entries_of, patterns_below
from .compiled import Task, backward, forward, memory_for
from .plain import in_arrays

_ROOM, _MOST_ENTRIES = 2**24, 2**26
"""The complex numbers that a gradient keeps in memory, and the most that any array may hold."""

_PATTERN_STEPS, _ENTRY_STEPS, _PRODUCT_STEPS = 300, 2, 0.3
"""The steps for a pattern, for moving one number, and for one term of a matrix product."""


class Series(NamedTuple):
    """The table for some outcomes, before any light is given.

    Attributes:
        responses: What is still to be applied to the outcomes of the task, if anything.
    """

    wanted: Wanted
    task: Task
    responses: Sequence[Array] = ()

    @classmethod
    def of(cls, wanted: Wanted, responses: Sequence[Array], is_displaced: bool) -> "Series":
        """Counters alone need no `responses`, and take only the patterns below their reports."""
        if wanted.count_photons:
            patterns, responses = patterns_below(wanted.rows), ()
            own, factors = np.arange(len(wanted.rows)) * (not wanted.is_summed), np.ones(1)
        else:
            patterns = box_of(tuple(response.shape[1] for response in responses))
            own, factors = np.arange(len(patterns.totals)), np.ones(1)
            if len(wanted.rows) == 1:  # one outcome is added up on the way
                own, factors, responses = 0 * own, reduce(np.outer, responses).ravel(), ()
        assert patterns is not None
        outcomes, weights = np.full(len(patterns.totals), -1), np.zeros(len(patterns.totals))
        outcomes[patterns.given], weights[patterns.given] = own, factors
        owners = np.repeat(np.arange(len(wanted.groups)), [2 * len(x) for x in wanted.groups] or 0)
        entries = entries_of(wanted.cutoffs, is_displaced)
        return cls(
            wanted, Task(patterns, entries, owners, outcomes, weights, is_displaced), responses
        )

    def table(self, matrices: Tensor, rates: Tensor, logs: Tensor) -> Tensor:
        """The entries that are not 0 by parity, shape (members, outcomes, entries).

        Args:
            matrices: The `M` of each member, in doubles or in MPFR.
            rates: The dark counts of each detector, shape (members, detectors).
            logs: The log of the very first entry, shape (members,).
        """
        outcomes = int(self.task.outcomes.max()) + 1
        function: Callable = partial(in_arrays, self.task, outcomes)
        if getval(matrices).dtype != object:
            is_traced = isbox(matrices) or isbox(rates)
            function = accelerated(function, partial(_in_doubles, self.task, outcomes, is_traced))
        table = function(matrices, rates, logs)
        return self.wanted.picked(responded(table, self.responses)) if self.responses else table

    def errors(self, table: Array) -> Array:
        """The error of each outcome. A density matrix is Hermitian, but its rounding is not."""
        return np.abs(table - table.take(self.task.entries.mirrors, axis=-1).conj()).max(axis=-1)

    def whole(self, table: Tensor) -> Tensor:
        """The table with all entries of the density matrix; or the real probabilities."""
        if not self.wanted.kept:
            return anp.real(table)
        shape = (*table.shape[:-1], self.wanted.entries)
        return place(table, (..., self.task.entries.places), shape)


def _in_doubles(
    task: Task, outcomes: int, is_traced: bool, matrices: Array, rates: Array, logs: Array
) -> tuple[Array, Callable]:
    light = np.ascontiguousarray(matrices, complex), np.array(rates, float), np.array(logs, float)
    members, count, least = len(matrices), len(task.outcomes), task.patterns.reach + 1
    size = _numbers(len(task.owners), len(task.entries.places), task.is_displaced)
    is_filled = is_traced and members * count * size <= _ROOM
    memory = memory_for(task, members, count) if is_filled else memory_for(task, 1, least)
    results = np.zeros((members, outcomes, len(task.entries.places)), complex)
    forward(task, *light, memory, results)

    def gradients(cotangent: Array) -> list[Array]:
        cotangent = np.ascontiguousarray(cotangent, complex)
        room = min(count, max(_ROOM // size, 3 * least))
        own = memory if is_filled else memory_for(task, 1, room)
        found = [np.zeros_like(x) for x in light[:2]]
        backward(task, *light, own, is_filled, cotangent, *found)
        by_logs = np.vecdot(results.reshape(members, -1).conj(), cotangent.reshape(members, -1))
        return [*found, by_logs.real]

    return results, gradients


def _numbers(rows: int, entries: int, is_displaced: bool) -> int:
    """The numbers that one pattern holds."""
    return (rows + 1) * entries + rows * ((rows + 1) * entries if is_displaced else rows)


def series_steps(wanted: Wanted, levels: Sequence[int], is_displaced: bool, most: float) -> float:
    """The steps of a table up to these levels; or infinity, if they are more than `most`."""
    rows, axes = 2 * len(wanted.modes), 2 * len(wanted.kept)
    entries = wanted.entries if is_displaced else (wanted.entries + 1) // 2
    numbers = _numbers(rows, entries, is_displaced)
    each = _PATTERN_STEPS + numbers * (_ENTRY_STEPS + _PRODUCT_STEPS * (rows + axes))
    each += _ENTRY_STEPS * entries * axes**2
    count = math.prod(map(float, levels))
    reach = count / max(levels, default=1)
    if wanted.count_photons and len(wanted.rows) > 1:
        patterns = patterns_below(wanted.rows) if len(wanted.rows) * each < most else None
        count, reach = (len(patterns.totals), patterns.reach) if patterns else (np.inf, 0)
    elif len(levels) > 4:  # most patterns of a box lie near its middle total
        reach = min(reach, 2 * count / math.sqrt(sum(x**2 - 1 for x in levels) / 2 + 1))
    held = len(wanted.rows) if wanted.count_photons or len(wanted.rows) == 1 else count
    is_held = count <= PATTERN_LIMIT and max(reach * numbers, held * entries) <= _MOST_ENTRIES
    return count * each if is_held and count * each <= most else np.inf
