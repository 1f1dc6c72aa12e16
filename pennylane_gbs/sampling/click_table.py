"""Clicks of any state on few modes, from a table of all their probabilities."""

import math

import numpy as np

from .._core.compiled import compiled
from .._core.types import Array
from ..gaussian.state import GaussianState
from .base import COUNT, Draw


class ClickTable:
    """Recursive Schur complements give the probability that each subset of the modes is dark, and
    a Möbius transform turns those into the distribution (Quesada et al., arXiv:1807.01639; Kaposi
    et al., arXiv:2109.04528).
    """

    def __init__(self, state: GaussianState) -> None:
        excess, mean = state._normal_moments
        self.modes, size = state.modes, len(excess)
        order = np.arange(size).reshape(2, -1).T.ravel()
        husimi = np.zeros((size + 1, size + 1))
        husimi[:size, :size] = excess[order[:, None], order] + np.eye(size)
        husimi[:size, size] = mean[order]
        table = _probabilities(husimi if mean.any() else husimi[:size, :size].copy())
        self.cumulative = np.cumsum(table, out=table)
        self.seconds = 1e-8 * self.modes

    @staticmethod
    def estimate(modes: int) -> float:
        """Seconds to build the table."""
        return 2e-4 + 4e-8 * 2**modes

    def draw(self, rng: np.random.Generator, shots: int) -> Draw:
        targets = rng.random(shots) * self.cumulative[-1]
        dark = np.searchsorted(self.cumulative, targets, side="right").astype(COUNT)
        return Draw(~dark[:, None] >> np.arange(self.modes, dtype=COUNT) & 1, resolved=False)


@compiled
def _probabilities(husimi: Array) -> Array:
    """Entry S is the probability that exactly the modes in S are dark."""
    size = len(husimi)
    modes = size // 2
    table = np.ones(1 << modes)
    stack = np.zeros((modes + 1, size, size))
    gains, path = np.ones(modes + 1), np.zeros(modes, np.int64)
    for i in range(size):
        for j in range(size):
            stack[0, i, j] = husimi[i, j]
    depth = mode = subset = 0
    while mode < modes or depth > 0:
        if mode < modes:
            x, p = 2 * mode, 2 * mode + 1
            xx, xp, pp = stack[depth, x, x], stack[depth, x, p], stack[depth, p, p]
            gain = 1 / (xx * pp - xp * xp)
            for i in range(p + 1, size):
                a = (pp * stack[depth, x, i] - xp * stack[depth, p, i]) * gain
                b = (xx * stack[depth, p, i] - xp * stack[depth, x, i]) * gain
                for j in range(i, size):
                    term = a * stack[depth, x, j] + b * stack[depth, p, j]
                    stack[depth + 1, i, j] = stack[depth, i, j] - term
            gains[depth + 1] = gains[depth] * gain
            path[depth], subset, depth = mode, subset + (1 << mode), depth + 1
            table[subset] = math.sqrt(gains[depth])
            if size % 2:
                table[subset] *= math.exp(stack[depth, size - 1, size - 1] / 2)
        else:
            depth -= 1
            mode = path[depth]
            subset -= 1 << mode
        mode += 1

    for mode in range(modes):
        step = 1 << mode
        for start in range(0, len(table), 2 * step):
            for low in range(start, start + step):
                table[low] -= table[low + step]
    for subset in range(len(table)):
        table[subset] = max(table[subset], 0.0)  # only rounding makes an entry negative
    return table
