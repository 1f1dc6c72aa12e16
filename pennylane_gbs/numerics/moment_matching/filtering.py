"""Count mode after mode, and approximate the rest of the light as Gaussian each time.

This is assumed-density filtering. The state is the mean `μ` and the normally ordered covariance `S`
of `(Re α_1, Im α_1, Re α_2, …)`. If `g` and `H` are the gradient and the Hessian of `log P(n_k)` in
the mean of mode k, the later modes r have exactly the moments

    μ_r + S_rk g,    S_rr + S_rk H S_kr.

So a shot is an `L D Lᵀ` factorisation with random pivots, and is done in tiles like one. Single
precision is far finer than the approximation.
"""

from typing import NamedTuple

import numpy as np

from ...types import Array
from ..compiled import unallocating, vectorised
from .one_mode import derivatives, draw_count, principal_axes
from .tiles import COLUMNS, ROWS, add_tile, padded

_single = np.float32


class Workspace(NamedTuple):
    """What a shot leaves behind, for the sweep back.

    Attributes:
        rows: `S_kr` at the time when mode k is counted.
        scaled: `H S_kr`.
        local: For each mode, `g`, `H`, the direction of its axes, and the derivatives of `P`.
    """

    rows: Array
    scaled: Array
    mean: Array
    local: Array
    ratios: Array
    delayed: Array

    @classmethod
    def of(cls, modes: int) -> "Workspace":
        rows, scaled = (padded(2 * modes, 2 * modes) for _ in range(2))
        ratios, delayed = np.zeros((modes, 5, 5)), np.zeros((5, 5))
        return cls(rows, scaled, np.zeros(rows.shape[1]), np.zeros((modes, 7)), ratios, delayed)


@vectorised
def add_product(target: Array, rows: int, left: Array, right: Array, depth: int) -> None:
    """`target += left @ right` on so many rows of padded arrays."""
    for column in range(0, target.shape[1] - COLUMNS, COLUMNS):
        for row in range(0, rows, ROWS):
            add_tile(target, row, column, left, right, 0, depth)


@unallocating
def _turned(xx: float, xp: float, pp: float, cos: float, sin: float) -> tuple[float, float, float]:
    """A symmetric matrix, from the frame whose first axis has this direction."""
    cc, cs, ss = cos * cos, cos * sin, sin * sin
    return (
        cc * xx - 2 * cs * xp + ss * pp,
        cs * (xx - pp) + (cc - ss) * xp,
        ss * xx + 2 * cs * xp + cc * pp,
    )


@unallocating
def log_derivatives(ratios: Array, cos: float, sin: float) -> tuple:
    """`g` and `H`, from the derivatives of `P` along axes that have this direction."""
    first, second = ratios[1, 0], ratios[0, 1]
    xx, xp, pp = _turned(
        ratios[2, 0] - first**2, ratios[1, 1] - first * second, ratios[0, 2] - second**2, cos, sin
    )
    return cos * first - sin * second, sin * first + cos * second, xx, xp, pp


@unallocating
def _count_mode(k: int, counts: Array, uniform: float, order: int, work: Workspace) -> float:
    """`log P` of its count, which is drawn unless `uniform` is negative."""
    rows, _, mean, local, all_ratios, delayed = work
    x, p, ratios = 2 * k, 2 * k + 1, all_ratios[k]
    axes, cos, sin = principal_axes(
        mean[x], mean[p], np.float64(rows[x, x]), np.float64(rows[x, p]), np.float64(rows[p, p])
    )
    if uniform >= 0:
        counts[k] = draw_count(axes, uniform)
    log_chance = derivatives(axes, counts[k], order, ratios, delayed)
    local[k, 0], local[k, 1], local[k, 2], local[k, 3], local[k, 4] = log_derivatives(
        ratios, cos, sin
    )
    local[k, 5], local[k, 6] = cos, sin
    return log_chance


@vectorised
def _filter(
    covariance: Array, centre: Array, counts: Array, uniforms: Array, order: int, work: Workspace
) -> float:
    """The log-likelihood of one shot."""
    rows, scaled, mean, local, _, _ = work
    size, end, total = len(rows), np.uint64(len(rows)), 0.0
    mean[:] = 0
    for j in range(np.uint64(2 * len(counts))):
        mean[j] = centre[j]
    for top in range(0, size, COLUMNS):
        start = np.uint64(top)
        for i in range(start, start + np.uint64(COLUMNS)):
            for j in range(start, end):
                rows[i, j] = covariance[i, j]
        for column in range(top, size, COLUMNS):  # all that the earlier bands do to this one
            for row in range(top, top + COLUMNS, ROWS):
                add_tile(rows, row, column, scaled.T, rows, 0, top)
        for row in range(top, min(top + COLUMNS, 2 * len(counts)), ROWS):
            for column in range(top, size, COLUMNS):
                add_tile(rows, row, column, scaled.T, rows, top, row)
            for k in range(row // 2, min((row + ROWS) // 2, len(counts))):
                total += _count_mode(k, counts, uniforms[k], order, work)
                x, p = np.uint64(2 * k), np.uint64(2 * k + 1)
                gx, gp = local[k, 0], local[k, 1]
                xx, xp, pp = _single(local[k, 2]), _single(local[k, 3]), _single(local[k, 4])
                for j in range(start, end):
                    scaled[x, j] = xx * rows[x, j] + xp * rows[p, j]
                    scaled[p, j] = xp * rows[x, j] + pp * rows[p, j]
                for j in range(start, end):
                    mean[j] += gx * rows[x, j] + gp * rows[p, j]
                for column in range(top, size if 2 * k + 2 < row + ROWS else top, COLUMNS):
                    _update_tile(rows, scaled, row, column, 2 * k)
    return total


@unallocating
def _update_tile(rows: Array, scaled: Array, row: int, column: int, x: int) -> None:
    """What one mode does to the later ones of its tile. Its own rows and earlier ones stay."""
    for i in range(row, x + 2):
        scaled[x, i] = scaled[x + 1, i] = 0
    add_tile(rows, row, column, scaled.T, rows, x, x + 2)


@vectorised
def filter_shots(
    covariance: Array, centres: Array, counts: Array, uniforms: Array, logs: Array, work: Workspace
) -> None:
    """Draw `counts`, except where `uniforms` are negative, and give each row's log-likelihood."""
    order = len(counts) * 0 + 2  # not a literal, for which the filter would compile twice
    for shot in range(len(counts)):
        logs[shot] = _filter(covariance, centres[shot], counts[shot], uniforms[shot], order, work)


@vectorised
def add_gradients(
    covariance: Array,
    centres: Array,
    counts: Array,
    weights: Array,
    work: Workspace,
    adjoint: Array,
    by_covariance: Array,
    by_mean: Array,
) -> None:
    """Add the weighted gradients of the shots' log-likelihoods; of the matrix, its upper bands."""
    modes, end = counts.shape[1], np.uint64(len(adjoint))
    known, pulled = np.full(modes, -1.0), np.zeros(len(adjoint), _single)
    for shot in range(len(counts)):
        _filter(covariance, centres[shot], counts[shot], known, modes * 0 + 4, work)
        _sweep_back(modes, work, adjoint, pulled)
        weight = _single(weights[shot])
        for i in range(np.uint64(2 * modes)):
            by_mean[i] += weight * pulled[i]
            for j in range(i - i % np.uint64(COLUMNS), end):
                by_covariance[i, j] += weight * adjoint[i, j]


@vectorised
def _sweep_back(modes: int, work: Workspace, adjoint: Array, pulled: Array) -> None:
    """The gradients `M` in `S` and `m` in `μ`, from the last mode to the first.

    Those of the later modes stay as they are, and `M_kr = g mᵀ / 2 + H S_kr M_rr`.
    """
    rows, size, end = work.rows, len(adjoint), np.uint64(len(adjoint))
    pulled[:] = 0
    for row in range((2 * modes - 1) // ROWS * ROWS, -1, -ROWS):
        top, below = row - row % COLUMNS, min(row + ROWS, 2 * modes)
        start, later = np.uint64(top), np.uint64(below)
        for i in range(np.uint64(row), later):
            for j in range(start, end):
                adjoint[i, j] = 0
        for column in range(below - below % COLUMNS, size, COLUMNS):
            add_tile(adjoint, row, column, rows, adjoint, below, 2 * modes)
        for i in range(np.uint64(row), later):  # what the last shot left there is no part of it
            for j in range(start, later):
                adjoint[i, j] = 0
                rows[i, j] *= j > i | np.uint64(1)
        for k in range(below // 2 - 1, row // 2 - 1, -1):
            _mode_back(k, start, later, work, adjoint, pulled)
            if 2 * k > row:  # its rows of M enter S_kr M_rr of the earlier modes of this tile
                for column in range(top, size, COLUMNS):
                    add_tile(adjoint, row, column, rows, adjoint, 2 * k, 2 * k + 2)
        for j in range(later, np.uint64(2 * modes)):
            for i in range(np.uint64(row), np.uint64(row + ROWS)):
                adjoint[j, i] = adjoint[i, j]


@vectorised
def _mode_back(
    k: int, start: int, later: int, work: Workspace, adjoint: Array, pulled: Array
) -> None:
    """The rows of mode k hold `Y = S_kr M_rr` from the column `later` on, and become `M_kr`."""
    rows, local, end = work.rows, work.local, np.uint64(len(adjoint))
    x, p = np.uint64(2 * k), np.uint64(2 * k + 1)
    for i in range(np.uint64(2 * k + 2), later):
        first = second = _single(0)
        for j in range(start, end):
            first += rows[x, j] * adjoint[i, j]
            second += rows[p, j] * adjoint[i, j]
        adjoint[x, i], adjoint[p, i] = first, second
    by_gx = by_gp = by_xx = by_xp = by_pp = _single(0)
    for j in range(start, end):
        by_gx += rows[x, j] * pulled[j]
        by_gp += rows[p, j] * pulled[j]
        by_xx += rows[x, j] * adjoint[x, j]
        by_xp += rows[x, j] * adjoint[p, j]
        by_pp += rows[p, j] * adjoint[p, j]
    gx, gp = _single(local[k, 0] / 2), _single(local[k, 1] / 2)
    xx, xp, pp = _single(local[k, 2]), _single(local[k, 3]), _single(local[k, 4])
    for j in range(start, end):
        first, second = adjoint[x, j], adjoint[p, j]
        adjoint[x, j] = gx * pulled[j] + xx * first + xp * second
        adjoint[p, j] = gp * pulled[j] + xp * first + pp * second
    for i in range(np.uint64(2 * k + 2), later):
        adjoint[i, x], adjoint[i, p] = adjoint[x, i], adjoint[p, i]
    pulled[x], pulled[p], (adjoint[x, x], adjoint[x, p], adjoint[p, p]) = _own_gradients(
        work.ratios[k], local[k, 5], local[k, 6], (by_gx, by_gp), (by_xx, by_xp, by_pp)
    )
    adjoint[p, x] = adjoint[x, p]


@unallocating
def _own_gradients(ratios: Array, cos: float, sin: float, by_g: tuple, by_h: tuple) -> tuple:
    """The gradients of `log P + by_g·g + tr(by_h H)` in a mode's own mean and covariance.

    To first order that is a sum of derivatives of `P`, with the factors `c`. A derivative in the
    covariance is half the second derivative in the mean.
    """
    g1, g2 = ratios[1, 0], ratios[0, 1]
    c11, c12, c22 = _turned(by_h[0], by_h[1], by_h[2], cos, -sin)
    c1 = cos * by_g[0] + sin * by_g[1] - 2 * (c11 * g1 + c12 * g2)
    c2 = cos * by_g[1] - sin * by_g[0] - 2 * (c12 * g1 + c22 * g2)
    factors = c1, c2, c11, 2 * c12, c22
    c0 = 1 - _derived(ratios, 0, 0, 0.0, factors)
    first, second = _derived(ratios, 1, 0, c0, factors), _derived(ratios, 0, 1, c0, factors)
    by_covariance = _turned(
        _derived(ratios, 2, 0, c0, factors) / 2,
        _derived(ratios, 1, 1, c0, factors) / 2,
        _derived(ratios, 0, 2, c0, factors) / 2,
        cos,
        sin,
    )
    return cos * first - sin * second, sin * first + cos * second, by_covariance


@unallocating
def _derived(ratios: Array, a: int, b: int, c0: float, c: tuple) -> float:
    once = c[0] * ratios[a + 1, b] + c[1] * ratios[a, b + 1]
    twice = c[2] * ratios[a + 2, b] + c[3] * ratios[a + 1, b + 1] + c[4] * ratios[a, b + 2]
    return c0 * ratios[a, b] + once + twice
