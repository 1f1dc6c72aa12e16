"""Which pulses of light each statement of a script meets, with its time bins unrolled."""

import re
from collections import defaultdict, deque
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...inputs.checks import as_array
from ...inputs.sizes import check_modes
from .faults import at, check_count
from .formulas import whole
from .meanings import MEANINGS, MEASUREMENTS
from .script import Script, Statement

NEW, DELETE = ("New", "_New_modes"), ("Del", "_Delete")


class Use(NamedTuple):
    """A statement, applied to one row of pulses in each time bin from `first_bin` on."""

    statement: int
    first_bin: int
    pulses: Any
    lit: bool


class Detector(NamedTuple):
    """The measurement of one pulse."""

    name: str = ""
    dark_counts: float = 0.0
    select: int | None = None


def described(statement: Statement) -> str:
    return f"program has {statement.name} on modes {list(statement.modes)}"


def called(function: Any, *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except TypeError as error:  # Python's own words name the argument
        raise ValueError(re.sub(r"^\S*\(\)", "it", str(error))) from None


def unroll(script: Script) -> tuple[list[Use], list[int], dict[int, Detector], int]:
    """(uses, the output pulses, the detectors of pulses, the number of pulses)

    In a time-multiplexed program, a measurement takes its pulse away and leaves the vacuum.
    """
    timing, statements = script.multiplexing, list(script.statements)
    bins = timing.bins if timing else 1
    if timing and not any(statement.name in MEASUREMENTS for statement in statements):
        fronts = tuple([0, *accumulate(timing.rails)][:-1])
        statements.append(Statement("", (), {}, fronts))
    taken = sum(len(s.modes) for s in statements if s.name in ("", *MEASUREMENTS))
    check_modes(bins * taken, "The program")
    check_count(bins * len(statements))

    slots: list[int | None] = [None if timing else k for k in range(script.modes)]
    count, uses, lit = (0 if timing else script.modes), [], set[int]()
    measurements: dict[int, Detector] = {}
    gone, by_slot = set(script.deleted), defaultdict[int, list](list)
    for time in range(bins):
        for index, statement in enumerate(statements):
            for slot in statement.modes:
                if slots[slot] is None:
                    slots[slot], count = count, count + 1
            pulses: list[Any] = [slots[slot] for slot in statement.modes]
            if statement.name in NEW + DELETE:
                gone.update(pulses if statement.name in DELETE else ())
            elif not (gone.isdisjoint(pulses) and measurements.keys().isdisjoint(pulses)):
                raise ValueError(
                    f"program has {statement.name} after a measurement or deletion of its modes. "
                    "Only final measurements are supported."
                )
            elif statement.name in MEANINGS:
                uses.append(Use(index, time, [pulses], not lit.isdisjoint(pulses)))
                reset = statement.name in ("Vac", "Vacuum")
                (lit.difference_update if reset else lit.update)(pulses)
            else:
                detectors = _detectors(statement)
                for slot, pulse, detector in zip(statement.modes, pulses, detectors, strict=True):
                    measurements[pulse] = detector
                    by_slot[slot] += [pulse] if not timing or time >= timing.crop else []
                    slots[slot] = None if timing else pulse
        slots = _shifted(slots, timing.rails, timing.shift) if timing else slots

    if not timing:
        return uses, [k for k in range(count) if k not in gone], measurements, count
    check_modes(count, "The program")
    outputs = [pulse for slot in sorted(by_slot) for pulse in by_slot[slot]]
    return _batched(uses, statements), outputs, measurements, count


def _detectors(statement: Statement) -> list[Detector]:
    modes = len(statement.modes)
    with at(lambda: described(statement)):
        read = MEASUREMENTS.get(statement.name, lambda: (None, None))
        rates, select = called(read, *statement.args, **statement.kwargs)
        rates = (
            np.zeros(modes) if rates is None else as_array(rates, "dark_counts", real=True).ravel()
        )
        if len(rates) != modes or rates.min() < 0:
            raise ValueError("dark_counts needs one non-negative number per mode")
        select = [None] * modes if select is None else np.ravel(select).tolist()
        if len(select) != modes:
            raise ValueError("select needs one outcome per mode")
        select = [None if x is None else whole(x, "select") for x in select]
        return [Detector(statement.name, *pair) for pair in zip(rates, select, strict=True)]


def _shifted(slots: list, rails: Sequence[int], shift: int | None) -> list:
    if shift is not None:
        return slots[shift % len(slots) :] + slots[: shift % len(slots)]
    spans = pairwise([0, *accumulate(rails)])
    return [pulse for start, stop in spans for pulse in (*slots[start + 1 : stop], slots[start])]


def _batched(uses: list[Use], statements: Sequence[Statement]) -> list[Use]:
    """The same uses, with runs of one statement joined wherever each pulse keeps its order."""
    latest: dict[int, int] = {}
    queues: dict[int, deque] = defaultdict(deque)
    for number, use in enumerate(uses):
        queues[use.statement].append((number, {latest.get(pulse, -1) for pulse in use.pulses[0]}))
        latest |= dict.fromkeys(use.pulses[0], number)

    done, batches = {-1}, []
    while queues:
        # The earliest statement goes first, so that work piles up for the later ones.
        statement = next(s for s, queue in queues.items() if queue[0][1] <= done)
        queue, modes = queues[statement], MEANINGS[statements[statement].name].modes
        run: list[int] = []
        while queue and queue[0][1] <= done and not (run and modes is None):
            run.append(queue.popleft()[0])
            if modes == 2:  # only a statement that is a single gate may meet a pulse twice
                done.add(run[-1])
        done.update(run)
        if not queue:
            del queues[statement]
        first, pulses = uses[run[0]], [uses[number].pulses[0] for number in run]
        batches.append(first._replace(pulses=pulses))
    return batches
