"""Clicks of any state on few modes, from a table of all their probabilities."""

import numpy as np

from ..gaussian.light import Light
from ..numerics.compiled import vectorised
from ..types import Array
from .records import COUNT, ClickRecord, Record

_CACHED_MODES = 12


class ClickTable:
    """Recursive Schur complements give the probability that each subset of the modes is silent, and
    a Möbius transform turns those into the distribution (Quesada et al., arXiv:1807.01639; Kaposi
    et al., arXiv:2109.04528).
    """

    def __init__(self, light: Light) -> None:
        excess, mean = light.moments.excess, light.moments.displacement
        self.modes = self.entries = light.modes
        self.seconds = 1e-8 * light.modes
        order = np.arange(len(excess)).reshape(2, -1).T.ravel()
        husimi = np.zeros((len(order) + 1,) * 2)
        husimi[1:, 1:] = excess[order[:, None], order] + np.eye(len(order))
        husimi[1:, 0] = mean[order]
        border = int(mean.any())
        entries = husimi[1 - border :, 1 - border :][np.tri(len(order) + border, dtype=bool)]

        # First the modes that do not fit the cache, then the rest for each of their subsets.
        inner = min(self.modes, _CACHED_MODES)
        buffers = np.empty((2, 8 * 2**inner + len(entries) * 2 ** (self.modes - inner)))
        buffers[0, : len(entries) + 1] = np.append(1.0, entries)
        outer = _sweep(*buffers, self.modes, inner, border)
        outer = outer.reshape(-1, 2 ** (self.modes - inner)).T.copy()
        table = np.empty((len(outer), 2**inner))
        for row, start in zip(table, outer, strict=True):
            buffers[0, : len(start)] = start
            gains, *corners = _sweep(*buffers, inner, 0, border).reshape(-1, len(row))
            np.sqrt(gains, out=row)
            if border:
                row *= np.exp(corners[0] / 2)
        self.cumulative = _accumulate(table.ravel())
        self.bits = (inner - 1 - np.arange(self.modes, dtype=COUNT)) % self.modes

    def draw(self, rng: np.random.Generator, shots: int, for_source: bool = False) -> Record:
        targets = rng.random(shots) * self.cumulative[-1]
        silent = np.searchsorted(self.cumulative, targets, side="right").astype(COUNT)
        return ClickRecord(~silent[:, None] >> self.bits & 1)


@vectorised
def _sweep(source: Array, target: Array, modes: int, until: int, border: int) -> Array:
    """Branch on the last modes being silent, until `until` are left. Each adds a leading bit.

    A buffer holds, for all branches side by side, `1 / det` so far and then the lower triangle.
    """
    width, size = np.uint64(1), np.uint64(len(source))
    for mode in range(modes, until, -1):
        rows = 2 * mode - 2 + border
        kept = 1 + rows * (rows + 1) // 2
        x, p = np.uint64(kept) * width, np.uint64(kept + rows + 1) * width
        corner = np.uint64(rows) * width
        xx, xp, pp = x + corner, p + corner, p + corner + width
        gain, a, b = size - width, size - width - width, size - width - width - width
        for k in range(width):
            target[gain + k] = 1 / (source[xx + k] * source[pp + k] - source[xp + k] ** 2)
        for k in range(width):
            target[k], target[width + k] = source[k], source[k] * target[gain + k]
        at = width
        for i in range(rows):
            xi, pi = x + np.uint64(i) * width, p + np.uint64(i) * width
            for k in range(width):
                u, v = source[xi + k] * target[gain + k], source[pi + k] * target[gain + k]
                target[a + k] = source[pp + k] * u - source[xp + k] * v
                target[b + k] = source[xx + k] * v - source[xp + k] * u
            for j in range(i + 1):
                xj, pj, to = x + np.uint64(j) * width, p + np.uint64(j) * width, at + at
                for k in range(width):
                    target[to + k] = source[at + k]
                for k in range(width):
                    term = target[a + k] * source[xj + k] + target[b + k] * source[pj + k]
                    target[to + width + k] = source[at + k] - term
                at += width
        source, target, width = target, source, width + width
    rows = 2 * until + border
    return source[: (1 + rows * (rows + 1) // 2) * np.int64(width)]


@vectorised
def _accumulate(table: Array) -> Array:
    """From "at least S is silent" to the running sum of "exactly S is silent", in place."""
    step, size = np.uint64(1), np.uint64(len(table))
    while step < size:
        for start in range(np.uint64(0), size, step + step):
            for k in range(step):
                table[start + k] -= table[start + step + k]
        step += step
    total = 0.0
    for subset in range(size):
        total += max(table[subset], 0.0)  # only rounding makes an entry negative
        table[subset] = total
    return table
