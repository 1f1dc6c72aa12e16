"""The score of the approximate sampler's shots.

Weights that come last have the usual score in the counts. For all else, the classical noise of
each shot is held fixed, any change of the light goes into the pure part, and the filter's own
likelihood is differentiated by a sweep back through it.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from autograd.tracer import getval, isbox

from ....autodiff.tracing import accelerated, root
from ....gaussian.filters import Filter
from ....gaussian.forms import Moments
from ....gaussian.light import Light
from ....numerics.moment_matching.filtering import Workspace, add_gradients
from ....numerics.moment_matching.tiles import padded
from ....sampling.moment_matching import Filtered, Matched, filter_order
from ....types import Array, Tensor
from ..estimator import log_power
from .base import Scoring, broadcasts, log_likelihood
from .clicks import of_outcomes

_TASK_STEPS = 2e8
"""The rough number of operations in one thread's task. Ctrl-C is noticed between tasks."""

_TASK_SHOTS = (8, 2048)
"""The fewest and the most shots in a task."""


@log_likelihood.register
@broadcasts
def of_filtered(record: Filtered, scoring: Scoring) -> Tensor:
    return scoring.normalised(log_power(record.detected, scoring.light.tilt.detected))


@log_likelihood.register
def of_matched(record: Matched, scoring: Scoring) -> Tensor:
    light = scoring.light
    if not (light.trains_source or isbox(light.tilt.lost)):
        return of_filtered(record, scoring)
    if scoring.order > 1:
        return of_outcomes(record, scoring)

    # The filters up to the last loss go through the sweep, with the weights after it held fixed.
    last = max((k + 1 for k, each in enumerate(light.filters) if each.is_loss), default=0)
    early, late = light.filters[:last], light.filters[last:]
    fixed = [Filter(getval(values), is_loss=False) for values, _ in late]
    # The mask makes a value of 0 a constant, since shots say nothing about it.
    moving = [Filter(values * (getval(values) > 0), is_loss) for values, is_loss in early]
    seen = Light(light.source, (*moving, *fixed))
    moments = Moments(*seen.moment_generating.scaled(root(seen.tilt.detected)).joined())
    sweep = accelerated(_refuse, partial(_swept, record, scoring.threads))
    logs = sweep(moments.excess, moments.displacement)
    if not any(isbox(values) for values, _ in late):
        return logs

    # Those last weights have the usual score, with all before them held fixed.
    before = Light(light.detached.source, light.detached.filters[:last])
    return logs + of_matched(record, replace(scoring, light=before.filtered(*late)))


def _refuse(*_: Tensor) -> None:
    raise ValueError("The approximate sampler's score has no second derivative. Use shots=None.")


def _swept(record: Matched, threads: int, *_: Array) -> tuple[Array, Callable]:
    """Zeros for the log-likelihoods, which count only up to constants, and their backward pass.

    That takes a weight for each shot to the gradient of `Σ weight · log q(counts | displacement)`,
    in the excess covariance and in the mean.
    """
    modes = record.detected.shape[1]
    size = 2 * modes
    step = int(np.clip(_TASK_STEPS / modes**3, *_TASK_SHOTS))
    back = np.argsort(filter_order(modes))

    def part(weights: Array, first: int) -> tuple[Array, Array]:
        shots = slice(first, first + step)
        adjoint, by_covariance = padded(size, size), padded(size, size)
        by_mean = np.zeros(size)
        work = Workspace.of(modes)
        own = (np.ascontiguousarray(x[shots]) for x in (record.centres, record.detected, weights))
        add_gradients(record.start.covariance, *own, work, adjoint, by_covariance, by_mean)
        return by_covariance[:size, :size], by_mean

    def backward(weights: Array) -> tuple[Array, Array]:
        by_covariance, by_mean = np.zeros((size, size)), np.zeros(size)
        firsts = range(0, record.shots, step)
        window = 4 * threads
        with ThreadPoolExecutor(threads) as pool:
            for k in range(0, len(firsts), window):
                for matrix, vector in pool.map(partial(part, weights), firsts[k : k + window]):
                    by_covariance += matrix
                    by_mean += vector
        by_covariance = np.triu(by_covariance) + np.triu(by_covariance, 1).T
        # Back from the order and the units of the filter.
        return by_covariance[np.ix_(back, back)] / 2, by_mean[back] / 2**0.5

    return np.zeros(record.shots), backward
