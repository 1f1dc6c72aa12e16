"""The derivatives of a loop hafnian, by running the sieve backward.

A derivative in `B_ij` is the sieve's Gaussian integral with `x_i x_j` inserted. Given the rows
that are integrated out after it, a pair is Gaussian with a linear mean. So the second moments of
each level follow from those of the next, at twice the cost of the way down.
"""

import numpy as np

from ...types import Array
from ..compiled import vectorised
from .sieve import NAMES, Sieve, gains, next_index, product, set_node, term


def second_moments(pairs: Array, loops: Array, counts: Array) -> Array:
    """The coefficient of `x^counts` in `x_i x_j exp(x·pairs·x/2 + loops·x)`, where `x_0` is 1."""
    sieve = Sieve(pairs, loops, 0 * loops, counts)
    starts, rows = sieve.starts, sieve.rows
    mirror = starts[-1]  # the moments of each level lie this far behind it, after some scratch
    pool = sieve.pool(2 * mirror)
    lower = np.zeros(len(sieve.entries), dtype=complex)
    for batch in sieve.batches(pool):
        pool[mirror:] = 0
        _sweep(pool, NAMES, starts, *batch)
        lower += pool[mirror + starts[0] + 1 : mirror + starts[1], -1].sum(axis=2) @ [1, 1j]

    moments = np.zeros((len(rows),) * 2, dtype=complex)
    moments[np.tri(len(rows), dtype=bool)] = lower * sieve.factor
    moments += np.tril(moments, -1).T
    owners = rows == np.arange(1, len(counts) + 2)[:, None]  # a mode can be in several pairs
    return np.einsum("ai,ib->ab", owners, np.einsum("ij,bj->ib", moments, owners))


@vectorised
def _ascend(pool: Array, source: int, target: int, rows: int, mirror: int, names: tuple) -> None:
    """Add the moments of the level `target` to those of `source`, and clear them."""
    one, t, by_u, q, by_v, d, r, with_u, with_v = names
    none, zero, low = one - 1, one, t
    uu, uv, vu, vv = mirror, mirror + 1, mirror + 2, mirror + 3
    ours, theirs = mirror + source + 1, mirror + target + 1
    u = source + 1 + rows * (rows - 1) // 2
    v = u - rows + 1
    gains(pool, source, target, rows, names)
    for series in (uu, vv):
        product(pool, series, theirs + 2, 0.0, t, low, one)
    for series in (uv, vu):
        product(pool, series, none, 0.0, t, low, one)

    for i in range(1, rows - 2):
        for j in range(1, rows - 2):
            moment = theirs + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
            product(pool, by_u, by_u if j > 1 else none, 1.0, u + j, zero, moment)
            product(pool, by_v, by_v if j > 1 else none, 1.0, v + j, zero, moment)
        product(pool, with_u, none, 1.0, d, low, by_u)
        product(pool, with_u, with_u, 1.0, q, low, by_v)
        product(pool, with_v, none, 1.0, r, low, by_v)
        product(pool, with_v, with_v, 1.0, q, low, by_u)
        product(pool, uu, uu, 1.0, u + i, zero, with_u)
        product(pool, vu, vu, 1.0, v + i, zero, with_u)
        product(pool, uv, uv, 1.0, u + i, zero, with_v)
        product(pool, vv, vv, 1.0, v + i, zero, with_v)
        _move(pool, mirror + u + i, with_u)
        _move(pool, mirror + v + i, with_v)

    for entry, gain, series in (
        (u + rows - 1, d, uu),
        (u + rows - 1, q, vu),
        (u + rows - 2, q, uu),
        (u + rows - 2, r, vu),
        (v + rows - 2, q, uv),
        (v + rows - 2, r, vv),
    ):
        product(pool, mirror + entry, mirror + entry, 1.0, gain, low, series)
    for entry in range((rows - 2) * (rows - 1) // 2):
        _move(pool, ours + entry, theirs + entry)


@vectorised
def _move(pool: Array, to: int, source: int) -> None:
    """Add one series to another, and clear it."""
    target, origin = pool[to].reshape(-1), pool[source].reshape(-1)
    for k in range(len(target)):
        target[k] += origin[k]
        origin[k] = 0


@vectorised
def _sweep(
    pool: Array,
    names: tuple,
    starts: Array,
    sizes: Array,
    index: Array,
    nodes: Array,
    weights: Array,
) -> None:
    """Visit the terms depth first. A level's moments move up once all its terms are done."""
    edges, mirror, changed = len(sizes), starts[-1], names[0]
    while changed >= 0:
        term(pool, names, starts, index, nodes, weights, changed)
        _move(pool, mirror + starts[-2] + 3, names[2])
        for edge in range(edges - 1, -1, -1):
            set_node(pool, nodes, index, edge)
            _ascend(pool, starts[edge], starts[edge + 1], 2 * (edges - edge) + 2, mirror, names)
            if index[edge] + 1 < sizes[edge]:
                break
        changed = next_index(index, sizes)
