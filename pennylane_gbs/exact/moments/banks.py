"""Moments of banks of click detectors on any groups of modes, in closed form.

Let `Z_d = E[(1 - 1/N)ⁿ]` be the chance that one of the `N` bins of detector `d` stays silent, and
`Z_d Z_e exp(C_de)` the chance that a bin of `d` and another bin of `e` both do. The reports have

    ⟨k_d⟩ = N_d (1 - Z_d),
    Cov(k_d, k_e) = N_d N_e Z_d Z_e (exp(C_de) - 1)    for d ≠ e,
    Var(k_d) = N_d (N_d - 1) Z_d² (exp(C_dd) - 1) + N_d Z_d (1 - Z_d).

`C` is computed as a small number in its own right. So nothing cancels however many bins there
are, and a counter is a bank like any other.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from ...autodiff.stacks import (
    column,
    diagonal_matrix,
    flat,
    identity,
    inner,
    product,
    transposed,
)
from ...autodiff.tracing import gather, scatter
from ...gaussian.light import Light
from ...optics.detectors.dark_counts import log_dark
from ...optics.detectors.readout import Readout
from ...types import Array, Tensor

_PAIR_ROOM = 2**22
"""Entries of the matrices of the pairs that are taken together."""

_SMALL_SQUARE = 1e-7
"""Below this sum of its squared eigenvalues, four terms give `log det(I + change)` best."""


class _Bins(NamedTuple):
    """One bin of each of some detectors that have equally many modes, as a stack.

    Attributes:
        places: Which of all the detectors these are.
        rows: Their rows of the excess covariance `K`.
        gains: `G = (D⁻¹ - K)⁻¹`, where `D` is minus the share of the light that the bin gets.
        pulls: `G b`, for the mean `b`.
        logs: `log Z`.
    """

    places: Array
    rows: Array
    gains: Tensor
    pulls: Tensor
    logs: Tensor


def bank_means(light: Light, rates: Tensor, readout: Readout, columns: Array) -> Tensor:
    """The mean report of each of these detectors."""
    logs = _in_order(list(_bins(light, rates, readout, columns)), len(columns))
    return 0.0 - _sizes(readout, columns) * anp.expm1(logs)  # so that it is never -0


def bank_covariance(light: Light, rates: Tensor, readout: Readout, columns: Array) -> Tensor:
    """The covariance of their reports."""
    size = len(columns)
    bins = _sizes(readout, columns)
    classes = list(_bins(light, rates, readout, columns))
    excess, _ = _sector(light)
    logs = _in_order(classes, size)
    pairs, values = [], []
    for one, other in combinations_with_replacement(classes, 2):
        is_new = np.ones((len(one.places), len(other.places)), bool)
        first, second = np.nonzero(np.triu(is_new) if one is other else is_new)
        count = 1 + len(first) * one.rows.shape[1] * other.rows.shape[1] // _PAIR_ROOM
        for d, e in zip(np.array_split(first, count), np.array_split(second, count), strict=True):
            pairs.append(np.stack([one.places[d], other.places[e]]))
            values.append(_cumulants(excess, one, d, other, e))
    d, e = np.hstack(pairs)
    cumulants = anp.concatenate(values, axis=-1)
    # Z_d Z_e (exp(C) - 1), in a form that cannot overflow.
    larger = anp.where(getval(cumulants) > 0, cumulants, 0.0)
    both = anp.exp(gather(logs, d) + gather(logs, e) + larger)
    entries = both * (anp.expm1(cumulants - larger) - anp.expm1(-larger))
    # Each pair occurs once. The transpose is added below, so the diagonal is halved here.
    entries = entries * bins[d] * np.where(d == e, (bins[d] - 1) / 2, bins[e])
    half = scatter(entries, d * size + e, size**2)
    half = anp.reshape(half, (*half.shape[:-1], size, size))
    return half + transposed(half) - diagonal_matrix(bins * anp.exp(logs) * anp.expm1(logs))


def _sizes(readout: Readout, columns: Array) -> Array:
    """The number of bins `N` of each of these detectors."""
    kinds: list[Any] = [readout.kind(k) for k in columns.tolist()]
    return np.array([kind.bins for kind in kinds], dtype=float)


def _sector(light: Light) -> tuple[Tensor, Tensor]:
    excess, mean = light.moment_generating.joined()
    return excess, np.zeros(2 * light.modes) if mean is None else mean


def _bins(light: Light, rates: Tensor, readout: Readout, columns: Array) -> Iterator[_Bins]:
    """The detectors, grouped by their number of modes. `2 log Z = b·G b - log det(I - K D)`."""
    excess, mean = _sector(light)
    bins = _sizes(readout, columns)
    by_size = defaultdict(list)
    for place, k in enumerate(columns.tolist()):
        by_size[len(readout.group(k))].append(place)
    for places in (np.array(by_size[size]) for size in sorted(by_size)):
        modes = np.array([readout.group(k) for k in columns[places].tolist()])
        rows = np.hstack([modes, modes + light.modes])
        shares = -1 / bins[places, None]  # z - 1, for z = 1 - 1/N
        steps = gather(light.tilt.detected, np.tile(modes, 2)) * shares
        own, means = _blocks(excess, rows, rows), gather(mean, rows)
        change = -own * steps[..., None, :]
        gains = column(steps) * anp.linalg.inv(identity(rows.shape[1]) + change)
        pulls = inner(gains, means[..., None, :])
        logs = (inner(means, pulls) - _log1p_det(change)) / 2
        if rates is not None:
            logs = logs + anp.sum(log_dark(gather(rates, modes), shares), axis=-1)
        yield _Bins(places, rows, gains, pulls, logs)


def _in_order(classes: list[_Bins], size: int) -> Tensor:
    """`log Z` of all detectors, in their original order."""
    return sum(scatter(each.logs, each.places, size) for each in classes)


def _blocks(matrix: Tensor, rows: Array, columns: Array) -> Tensor:
    """The stack of submatrices with the rows `rows[k]` and the columns `columns[k]`."""
    return gather(flat(matrix), rows[:, :, None] * matrix.shape[-1] + columns[:, None, :])


def _cumulants(excess: Tensor, one: _Bins, d: Array, other: _Bins, e: Array) -> Tensor:
    """`C_de` for some pairs. With `X = K_de`, `M = X G_e Xᵀ`, `c = G b` and `v = X c_e + M c_d`,

    `2 C = -log det(I - G_d M) + c_d·(X c_e + v) + v·(I - G_d M)⁻¹ G_d v`.
    """
    links = _blocks(excess, one.rows[d], other.rows[e])
    own, pulls = one.gains[..., d, :, :], one.pulls[..., d, :]
    returns = product(product(links, other.gains[..., e, :, :]), transposed(links))
    change = -product(own, returns)
    across = inner(links, other.pulls[..., e, None, :])
    drive = across + inner(returns, pulls[..., None, :])
    gains = product(anp.linalg.inv(identity(change.shape[-1]) + change), own)
    exponent = inner(pulls, across + drive) + inner(drive, inner(gains, drive[..., None, :]))
    return (exponent - _log1p_det(change)) / 2


@primitive
def _log1p_det(change: Array) -> Array:
    """`log det(I + change)`, with all its digits if the change is small.

    For a small `X`, it is the series `tr X - tr X²/2 + tr X³/3 - tr X⁴/4`.
    """
    square = change @ change
    first, second = np.trace(change, 0, -2, -1), np.trace(square, 0, -2, -1)
    third, fourth = ((square * power.mT).sum(axis=(-2, -1)) for power in (change, square))
    direct = np.linalg.slogdet(identity(change.shape[-1]) + change)[1]
    return np.where(second < _SMALL_SQUARE, first - second / 2 + third / 3 - fourth / 4, direct)


defvjp(
    _log1p_det,
    lambda ans, change: (
        lambda g: (
            g[..., None, None] * transposed(anp.linalg.inv(identity(change.shape[-1]) + change))
        )
    ),
)
