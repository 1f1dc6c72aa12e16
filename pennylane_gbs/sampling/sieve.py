"""The chain rule's polynomial `P(z)` for shots with many photons, in about `2^(N/2)` steps.

Join the photons in pairs, the pair `e` occurring `r_e` times. The loop hafnian is then the
coefficient of `Π t_e^r_e / r_e!` in a Gaussian integral (Björklund et al., arXiv:1805.12498). A
sieve extracts it (Bulmer et al., arXiv:2108.01622); here it sums over roots of unity, which stays
well conditioned when pairs repeat. Pairs are integrated out one by one, as Schur complements of
power series in the total degree, so neighbouring terms share all but the last few.

All series live in one pool of shape (series, power, real or imaginary, lane). The lanes hold
different terms of the sieve, so that the innermost loop vectorises.
"""

import heapq
import math

import numpy as np

from .._core.compiled import vectorised
from .._core.types import Array
from .lanes import LANES, convolve

_TERMS_A_CALL = 2048  # Python sees Ctrl-C between calls
_T, _SCRATCH = 1, 9  # the pool begins with the series 1, then t, then seven for scratch
_NAMES = tuple(range(_SCRATCH))  # passed in: Numba would compile a helper anew for each literal


def polynomial(pairs: Array, loops: Array, slopes: Array, counts: Array) -> Array:
    """The coefficient of `x^counts` in `exp(x·pairs·x/2 + (loops + slopes·z)·x)`, by power of z."""
    edges, spare = _pair_up(counts), len(counts) + 2
    ends = np.array([edge[1:] for edge in edges]) + 2
    repeats = np.array([edge[0] for edge in edges])
    bordered = np.zeros((spare + 1, spare + 1), dtype=complex)
    bordered[2:spare, :spare] = np.column_stack([slopes, loops, pairs])
    bordered[spare, 1] = 1  # the partner of an odd photon, which can only be a loop
    bordered[:2] = bordered[:, :2].T
    rows = np.concatenate([[0, 1], ends[::-1].ravel()])
    entries = bordered[rows[:, None], rows][np.tri(len(rows), dtype=bool)]
    norms = np.maximum(np.linalg.norm(bordered, axis=1), 1e-30)
    radii = repeats / norms[ends].prod(axis=1)

    # The total degree fixes the exponent of the first pair, which is the rarest.
    sizes = np.concatenate([[1], repeats[1:] + 1])
    outer = 1
    while outer < len(sizes) and (
        sizes[:outer].prod() < 0.7 * LANES or sizes[outer:].prod(dtype=float) > _TERMS_A_CALL
    ):
        outer += 1
    inner = np.where(np.arange(len(sizes)) < outer, 1, sizes)
    total = np.zeros(counts.sum() + 1, dtype=complex)
    starts = np.cumsum([_SCRATCH, *(n * (n + 1) // 2 + 1 for n in range(len(rows), 0, -2))])
    pool = np.empty((starts[-1], repeats.sum() + 1, 2, LANES))
    choices = np.indices(sizes[:outer].tolist()).reshape(outer, -1)
    for lanes in np.split(choices, range(LANES, choices.shape[1], LANES), axis=1):
        turns = np.zeros((len(sizes), inner.max(), LANES))
        turns[:outer, 0, : lanes.shape[1]] = lanes
        turns[outer:] = np.arange(inner.max())[:, None]
        phases = np.exp(2j * np.pi * turns / sizes[:, None, None])
        weights = phases.conj() ** repeats[:, None, None]
        weights[0, 0, lanes.shape[1] :] = 0
        pool[: starts[1]] = 0
        pool[0, 0, 0] = 1
        pool[starts[0] + 1 : starts[1], 0] = np.stack([entries.real, entries.imag], 1)[..., None]
        _sum(pool, _NAMES, starts, inner, 0 * inner, phases * radii[:, None, None], weights, total)

    logs = sum(math.lgamma(r + 1) for r in repeats) - sum(math.lgamma(n + 1) for n in counts)
    return total * np.exp(logs - repeats @ np.log(radii) - np.log(sizes).sum())


def _pair_up(counts: Array) -> list[tuple[int, int, int]]:
    """(repeats, mode, mode) in rising order. The mode `len(counts)` stands for no partner."""
    heap = sorted((-int(n), mode) for mode, n in enumerate(counts))
    edges = []
    while len(heap) > 1:
        (more, u), (fewer, v) = heapq.heappop(heap), heapq.heappop(heap)
        edges.append((-fewer, u, v))
        if more < fewer:
            heapq.heappush(heap, (more - fewer, u))
    for left, u in heap:
        edges += [(-left // 2, u, u), (-left % 2, u, len(counts))]
    return sorted(edge for edge in edges if edge[0])


@vectorised
def _product(pool: Array, to: int, start: int, scale: float, a: int, low: int, b: int) -> None:
    """`to = start + scale · a · b`, where `a` begins at the power `low`. A start of -1 is zero."""
    powers = pool.shape[1]
    high = 2 if a == _T else powers
    for i in range(powers):
        origin = -1 if start < 0 else start * powers + i
        terms = min(i + 1, high) - low
        convolve(
            pool, to * powers + i, origin, scale, a * powers + low, b * powers + i - low, terms
        )


@vectorised
def _add(pool: Array, to: int, i: int, scale: float, a: int, j: int, b: int, k: int) -> None:
    """`to[i] += scale · a[j] · b[k]`."""
    powers = pool.shape[1]
    convolve(pool, to * powers + i, to * powers + i, scale, a * powers + j, b * powers + k, 1)


@vectorised
def _integrate(pool: Array, source: int, target: int, rows: int, names: tuple) -> None:
    """Integrate out the last two rows. A level holds `Σ λ D'/D`, then its lower triangle."""
    one, t, p, q, s, d, r, a, b = names
    none, zero, low = one - 1, one, t
    u = source + 1 + rows * (rows - 1) // 2
    v = u - rows + 1
    _product(pool, p, none, 1.0, t, low, u + rows - 1)
    _product(pool, q, none, 1.0, t, low, v + rows - 2)
    _product(pool, s, one, -1.0, t, low, u + rows - 2)
    _product(pool, d, none, 1.0, s, zero, s)
    _product(pool, d, d, -1.0, p, low, q)
    _product(pool, r, one, 0.0, t, low, one)
    _product(pool, target, source, 0.0, t, low, one)
    for i in range(1, pool.shape[1]):
        for j in range(1, i + 1):
            _add(pool, r, i, -1.0, d, j, r, i - j)
            _add(pool, target, i, float(j), d, j, r, i - j)
    _product(pool, a, none, 1.0, t, low, r)
    _product(pool, d, none, 1.0, a, low, q)  # d, r, q: the gains for uu, vv and uv
    _product(pool, r, none, 1.0, a, low, p)
    _product(pool, q, none, 1.0, a, low, s)
    entry = 1
    for i in range(rows - 2):
        _product(pool, a, none, 1.0, d, low + 1, u + i)
        _product(pool, a, a, 1.0, q, low, v + i)
        _product(pool, b, none, 1.0, r, low + 1, v + i)
        _product(pool, b, b, 1.0, q, low, u + i)
        for j in range(i + 1):
            _product(pool, target + entry, source + entry, 1.0, a, low, u + j)
            _product(pool, target + entry, target + entry, 1.0, b, low, v + j)
            entry += 1


@vectorised
def _sum(
    pool: Array,
    names: tuple,
    starts: Array,
    sizes: Array,
    index: Array,
    nodes: Array,
    weights: Array,
    total: Array,
) -> None:
    """Add to `total` the terms of all `index` below `sizes`."""
    edges, top, last = len(sizes), pool.shape[1] - 1, starts[-2]
    one, t, p, q, s = names[:5]
    none, low, changed = one - 1, t, one
    while changed >= 0:
        for edge in range(changed, edges):
            for lane in range(pool.shape[3]):
                node = nodes[edge, index[edge], lane]
                pool[t, 1, 0, lane], pool[t, 1, 1, lane] = node.real, node.imag
            _integrate(pool, starts[edge], starts[edge + 1], 2 * (edges - edge) + 2, names)

        # exp(yy/2) / √D, weighted; then its multiples by the Hermite recurrence in z.
        now, before, after = p, q, s
        _product(pool, now, none, 0.0, t, low, one)
        _product(pool, before, none, 0.0, t, low, one)
        for lane in range(pool.shape[3]):
            weight = 1 + 0j
            for edge in range(edges):
                weight *= weights[edge, index[edge], lane]
            pool[now, 0, 0, lane], pool[now, 0, 1, lane] = weight.real, weight.imag
        for i in range(1, top + 1):
            for j in range(1, i + 1):
                _add(pool, now, i, 0.5 * j / i, last + 3, j, now, i - j)
                _add(pool, now, i, -0.5 / i, last, j, now, i - j)
        for power in range(len(total)):
            for lane in range(pool.shape[3]):
                total[power] += complex(pool[now, top, 0, lane], pool[now, top, 1, lane])
            _product(pool, after, none, 1 / (power + 1), now, (power + 1) // 2, last + 2)
            _product(pool, after, after, 1 / (power + 1), before, power // 2, last + 1)
            before, now, after = now, after, before

        changed = edges - 1
        while changed >= 0 and index[changed] + 1 == sizes[changed]:
            index[changed] = 0
            changed -= 1
        index[max(changed, 0)] += 1
