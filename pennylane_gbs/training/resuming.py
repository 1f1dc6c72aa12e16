"""Whether a checkpoint belongs to the cost that is about to go on from it.

Some of its steps are repeated. The cost is the same if the last step comes out again, exactly or
within its noise. A schedule changes the cost on purpose, and passes only if it is seen to move.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from ..types import Array
from .checkpoint import Checkpoint, Step


class Repeat(NamedTuple):
    """The cost and the move of a step that was taken again, and whether it had the stored shots."""

    cost: float
    move: float
    has_same_shots: bool


Repeats = Iterator[Repeat]

_ROUNDING = 1e-6
"""The relative difference that another processor can cause, even in single precision."""

_FEWEST_REPEATS, _MOST_REPEATS = 3, 12

_PLAUSIBLE, _IMPLAUSIBLE = 0.05, 1e-4
"""A noisy step is repeated until the p-value of its stored result is outside of these."""

_RECENT = 8
"""How many of the last costs show how much the cost changes from step to step."""


def is_same_cost(
    saved: Checkpoint, repeat: Callable[[Step], Repeats], call_back: Callable[[int], None] | None
) -> bool:
    """Whether the stored steps come out again.

    Args:
        call_back: Calls the user's callback as it was called after this many steps.
    """
    steps, done, noise = saved.steps, len(saved.history), _noise_of(saved.history)

    def is_exact(step: Step) -> bool:  # a machine is spared this, since its shots always differ
        return step.conditions is not None and not _gaps(step, next(repeat(step))).any()

    first, second = is_exact(steps[0]), done > 1 and is_exact(steps[1])  # calls may be counted
    if _comes_out(steps[-1], repeat(steps[-1]), noise):
        return True
    if call_back and done > 1:
        if done > 2 and _is_one_step_ahead(steps[-3:], repeat):
            return True
        call_back(done - 1)
        if _comes_out(steps[-1], repeat(steps[-1]), noise):
            call_back(done)
            return True
        second = is_exact(steps[1])
    has_started_afresh = first and second
    return has_started_afresh and not all(is_exact(steps[0]) for _ in range(done))


def continues_history(saved: Checkpoint, end: Step, start: Step, repeat: Callable) -> bool:
    """The same for an older checkpoint, which has only its costs.

    The cost at the `end` has to follow on from the last ones, or that at the `start` to come out.
    """
    history = saved.history
    changes, noise = np.abs(np.diff(history[-_RECENT:])), _noise_of(history)
    slack = 3 * changes.max() if len(changes) else np.inf
    if _comes_out(end._replace(cost=history[-1]), repeat(end), noise, slack):
        return True
    return _comes_out(start._replace(cost=history[0]), repeat(start), noise)


def _comes_out(step: Step, repeats: Repeats, noise: float, slack: float = 0) -> bool:
    """Student's test of a stored step, against ever more repeats until it is clear.

    Args:
        noise: The least standard deviation of a cost from other shots. Dim ones agree by chance.
        slack: A difference that is allowed in any case.
    """
    found, p_value = [], 1.0
    for count, (cost, move, has_same_shots) in enumerate(islice(repeats, _MOST_REPEATS), 1):
        if not np.isfinite(cost):
            return False
        found.append((cost, move))
        stored = np.array([step.cost, step.move if has_same_shots else np.nan])
        gaps = np.abs(np.mean(found, axis=0) - stored) - slack - _ROUNDING * np.abs(stored)
        differs = gaps > 0  # which is false for a move that is not compared
        if not differs.any():
            return True
        if count >= _FEWEST_REPEATS:
            spreads = np.maximum(np.std(found, axis=0, ddof=1), 0 if has_same_shots else noise)
            with np.errstate(divide="ignore"):
                score = np.max(gaps[differs] / spreads[differs]) / np.sqrt(1 + 1 / count)
            p_value = 2 * stdtr(count - 1, -score)
            if not _IMPLAUSIBLE < p_value < _PLAUSIBLE:
                break
    return bool(p_value > _IMPLAUSIBLE)


def _noise_of(history: Array) -> float:
    """The scatter of the last costs about their trend, from their second differences."""
    bends = np.diff(history[-_RECENT:], 2)
    return float(np.sqrt(np.mean(bends**2) / 6)) if len(bends) else 0.0


def _gaps(step: Step, repeat: Repeat) -> Array:
    """How far the cost and the move of a repeat are off, beyond rounding."""
    stored = np.array([step.cost, step.move])
    gaps = np.subtract(repeat[:2], stored)
    return np.where(np.abs(gaps) <= _ROUNDING * np.abs(stored), 0, gaps)


def _is_one_step_ahead(steps: list[Step], repeat: Callable[[Step], Repeats]) -> bool:
    """Whether the last three steps are off as 3 : 2 : 1, in the cost and in the move.

    Near a minimum, the costs are off as 9 : 4 : 1. Noise or another cost gives neither.
    """
    if steps[-1].conditions is None:
        return False
    gaps = np.array([_gaps(step, next(repeat(step))) for step in steps])
    gaps = gaps[:, gaps.any(axis=0)]
    if not gaps.size or not gaps.all():
        return False
    earlier, later = gaps[:-1] / gaps[1:]
    return bool(((earlier > 1.2) & (earlier < 2.6) & (later > 1.5) & (later < 4.5)).all())


def is_same_validation(saved: Checkpoint, score: Callable[[list[Array]], Repeats]) -> bool:
    """Whether the best parameters get their stored score again."""
    if saved.best is None or not len(saved.validation):
        return True
    params, lowest = saved.best
    best = Step(params, saved.memory, saved.generator, saved.streams, saved.users, lowest)
    return _comes_out(best, score(params), _noise_of(saved.validation))
