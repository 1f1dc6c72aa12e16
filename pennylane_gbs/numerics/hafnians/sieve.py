"""Loop hafnians of `N` photons in about `2^(N/2)` steps, as polynomials in a shift of the loops.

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
from collections.abc import Iterator

import numpy as np

from ...types import Array
from ..compiled import vectorised
from .lanes import LANES, convolve

_TERMS_A_CALL = 2048  # Python sees Ctrl-C between calls
_T, SCRATCH = 1, 9  # the pool begins with the series 1, then t, then seven for scratch
NAMES = tuple(range(SCRATCH))  # passed in: Numba would compile a helper anew for each literal


class Sieve:
    """The terms whose sum is `polynomial`.

    Attributes:
        rows: The variable of each row of the first level: z, then 1, then modes counted from 2.
        starts: Where each level begins in the pool, and where the last one ends.
        factor: What the sum of the terms has to be multiplied by.
    """

    def __init__(self, pairs: Array, loops: Array, couplings: Array, counts: Array) -> None:
        edges, spare = _pair_up(counts), len(counts) + 2
        ends = np.array([edge[1:] for edge in edges]) + 2
        self.repeats = np.array([edge[0] for edge in edges])
        bordered = np.zeros((spare + 1, spare + 1), dtype=complex)
        bordered[2:spare, :spare] = np.column_stack([couplings, loops, pairs])
        bordered[spare, 1] = 1  # the partner of an odd photon, which can only be a loop
        bordered[:2] = bordered[:, :2].T
        self.rows = rows = np.concatenate([[0, 1], ends[::-1].ravel()])
        self.entries = bordered[rows[:, None], rows][np.tri(len(rows), dtype=bool)]
        norms = np.maximum(np.linalg.norm(bordered, axis=1), 1e-30)
        self.radii = self.repeats / norms[ends].prod(axis=1)
        levels = (n * (n + 1) // 2 + 1 for n in range(len(rows), 0, -2))
        self.starts = np.cumsum([SCRATCH, *levels])

        # The total degree fixes the exponent of the first pair, which is the rarest.
        self.sizes = np.concatenate([[1], self.repeats[1:] + 1])
        logs = sum(math.lgamma(r + 1) for r in self.repeats)
        logs -= sum(math.lgamma(n + 1) for n in counts)
        self.factor = np.exp(logs - self.repeats @ np.log(self.radii) - np.log(self.sizes).sum())

    def pool(self, series: int) -> Array:
        return np.empty((series, self.repeats.sum() + 1, 2, LANES))

    def batches(self, pool: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Set the pool up for each batch of terms, and give its (sizes, index, nodes, weights)."""
        sizes, starts, outer = self.sizes, self.starts, 1
        while outer < len(sizes) and (
            sizes[:outer].prod() < 0.7 * LANES or sizes[outer:].prod(dtype=float) > _TERMS_A_CALL
        ):
            outer += 1
        inner = np.where(np.arange(len(sizes)) < outer, 1, sizes)
        choices = np.indices(sizes[:outer].tolist()).reshape(outer, -1)
        entries = np.stack([self.entries.real, self.entries.imag], 1)[..., None]
        for lanes in np.split(choices, range(LANES, choices.shape[1], LANES), axis=1):
            turns = np.zeros((len(sizes), inner.max(), LANES))
            turns[:outer, 0, : lanes.shape[1]] = lanes
            turns[outer:] = np.arange(inner.max())[:, None]
            phases = np.exp(2j * np.pi * turns / sizes[:, None, None])
            weights = phases.conj() ** self.repeats[:, None, None]
            weights[0, 0, lanes.shape[1] :] = 0
            pool[: starts[1]] = 0
            pool[0, 0, 0] = 1
            pool[starts[0] + 1 : starts[1], 0] = entries
            yield inner, 0 * inner, phases * self.radii[:, None, None], weights


def polynomial(pairs: Array, loops: Array, couplings: Array, counts: Array) -> Array:
    """The coefficient of `x^counts` in `exp(x·Bx/2 + (loops + couplings·z)·x)`, by power of z."""
    sieve = Sieve(pairs, loops, couplings, counts)
    pool, total = sieve.pool(sieve.starts[-1]), np.zeros(counts.sum() + 1, dtype=complex)
    for batch in sieve.batches(pool):
        _sum(pool, NAMES, sieve.starts, *batch, total)
    return total * sieve.factor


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
def product(pool: Array, to: int, start: int, scale: float, a: int, low: int, b: int) -> None:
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
def gains(pool: Array, source: int, target: int, rows: int, names: tuple) -> None:
    """Leave the covariance of the last two rows u and v in the series d (uu), r (vv) and q (uv)."""
    one, t, p, q, s, d, r, a, _ = names
    none, zero, low = one - 1, one, t
    u = source + 1 + rows * (rows - 1) // 2
    v = u - rows + 1
    product(pool, p, none, 1.0, t, low, u + rows - 1)
    product(pool, q, none, 1.0, t, low, v + rows - 2)
    product(pool, s, one, -1.0, t, low, u + rows - 2)
    product(pool, d, none, 1.0, s, zero, s)
    product(pool, d, d, -1.0, p, low, q)
    product(pool, r, one, 0.0, t, low, one)
    product(pool, target, source, 0.0, t, low, one)
    for i in range(1, pool.shape[1]):
        for j in range(1, i + 1):
            _add(pool, r, i, -1.0, d, j, r, i - j)
            _add(pool, target, i, float(j), d, j, r, i - j)
    product(pool, a, none, 1.0, t, low, r)
    product(pool, d, none, 1.0, a, low, q)
    product(pool, r, none, 1.0, a, low, p)
    product(pool, q, none, 1.0, a, low, s)


@vectorised
def _integrate(pool: Array, source: int, target: int, rows: int, names: tuple) -> None:
    """Integrate out the last two rows. A level holds `Σ λ D'/D`, then its lower triangle."""
    one, t, _, q, _, d, r, a, b = names
    none, low = one - 1, t
    u = source + 1 + rows * (rows - 1) // 2
    v = u - rows + 1
    gains(pool, source, target, rows, names)
    entry = 1
    for i in range(rows - 2):
        product(pool, a, none, 1.0, d, low + 1, u + i)
        product(pool, a, a, 1.0, q, low, v + i)
        product(pool, b, none, 1.0, r, low + 1, v + i)
        product(pool, b, b, 1.0, q, low, u + i)
        for j in range(i + 1):
            product(pool, target + entry, source + entry, 1.0, a, low, u + j)
            product(pool, target + entry, target + entry, 1.0, b, low, v + j)
            entry += 1


@vectorised
def set_node(pool: Array, nodes: Array, index: Array, edge: int) -> None:
    """Make the series t that of this pair."""
    for lane in range(pool.shape[3]):
        node = nodes[edge, index[edge], lane]
        pool[_T, 1, 0, lane], pool[_T, 1, 1, lane] = node.real, node.imag


@vectorised
def term(
    pool: Array, names: tuple, starts: Array, index: Array, nodes: Array, weights: Array, first: int
) -> None:
    """Integrate out the pairs from `first` on, and leave the weighted `exp(yy/2) / √D` in p."""
    edges, last = len(index), starts[-2]
    one, t, p = names[:3]
    for edge in range(first, edges):
        set_node(pool, nodes, index, edge)
        _integrate(pool, starts[edge], starts[edge + 1], 2 * (edges - edge) + 2, names)
    product(pool, p, one - 1, 0.0, t, t, one)
    for lane in range(pool.shape[3]):
        weight = 1 + 0j
        for edge in range(edges):
            weight *= weights[edge, index[edge], lane]
        pool[p, 0, 0, lane], pool[p, 0, 1, lane] = weight.real, weight.imag
    for i in range(1, pool.shape[1]):
        for j in range(1, i + 1):
            _add(pool, p, i, 0.5 * j / i, last + 3, j, p, i - j)
            _add(pool, p, i, -0.5 / i, last, j, p, i - j)


@vectorised
def next_index(index: Array, sizes: Array) -> int:
    """Count on by one, and return the first place that changed, or -1 at the end."""
    changed = len(sizes) - 1
    while changed >= 0 and index[changed] + 1 == sizes[changed]:
        changed -= 1
    if changed >= 0:
        index[changed] += 1
        for place in range(changed + 1, len(sizes)):
            index[place] = 0
    return changed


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
    top, last = pool.shape[1] - 1, starts[-2]
    one, t, p, q, s = names[:5]
    none, low, changed = one - 1, t, one
    while changed >= 0:
        term(pool, names, starts, index, nodes, weights, changed)
        now, before, after = p, q, s  # its multiples, by the Hermite recurrence in z
        product(pool, before, none, 0.0, t, low, one)
        for power in range(len(total)):
            for lane in range(pool.shape[3]):
                total[power] += complex(pool[now, top, 0, lane], pool[now, top, 1, lane])
            product(pool, after, none, 1 / (power + 1), now, (power + 1) // 2, last + 2)
            product(pool, after, after, 1 / (power + 1), before, power // 2, last + 1)
            before, now, after = now, after, before
        changed = next_index(index, sizes)
