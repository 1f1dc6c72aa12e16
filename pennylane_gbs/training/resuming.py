"""Whether a checkpoint belongs to the cost that is about to go on from it.

Some of its steps are repeated. The cost is the same if the last step comes out
again, exactly or within its noise. A schedule changes the cost on purpose. It shows by
having started afresh, so that the first steps come out again, or by having moved on by one step.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice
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


def is_same_cost(saved: Checkpoint, repeat: Callable[[Step], Repeats], has_callback: bool) -> bool:
    """Whether the stored steps come out again. Only a callback can move a schedule unseen."""
    opening, last = saved.steps[:2], saved.steps[-1]
    replays = [repeat(step) for step in opening]
    if last.conditions is not None:  # a schedule may count the calls; a machine is spared this
        replays = [chain([next(replay)], replay) for replay in replays]
    noise = _noise_of(saved.history)
    if _comes_out(last, repeat(last), noise):
        return True
    restarted = (_comes_out(step, x, noise) for step, x in zip(opening, replays, strict=True))
    is_long = len(saved.steps) > 2
    if not has_callback:
        return is_long and all(restarted)
    return next(restarted) or (is_long and _is_one_step_ahead(saved.steps[-2:], repeat))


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


def _is_one_step_ahead(steps: list[Step], repeat: Callable[[Step], Repeats]) -> bool:
    """Whether the step before the last is off by about twice as much as the last.

    That is in its cost or in its move. At a minimum, the cost is off by four times as much.
    """
    before, last = (np.subtract(next(repeat(x))[:2], (x.cost, x.move)) for x in steps)
    return bool(((1.5 * last**2 < before * last) & (before * last < 4.5 * last**2)).any())
