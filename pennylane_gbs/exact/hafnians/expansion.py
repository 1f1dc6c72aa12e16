"""Loop hafnians of many photon patterns at once, differentiable to any order.

The Laplace expansion matches the first photon with each of the others in turn. Sub-patterns that
recur, within a row or between rows, are evaluated once, which leaves about `1.62^N` of them for
`N` photons in distinct modes. Unlike sieve and trace formulas it subtracts nothing of its own, so
it is accurate for matrices whose entries span many orders of magnitude. With `i` the first
mode that has a photon,

    lhaf(n) = γ_i lhaf(n - i) + Σ_j (n - i)_j B_ij lhaf(n - i - j).

Here `n - i` is the pattern `n` with one photon fewer in mode i, and `(n - i)_j` its count in j.
"""

from collections import defaultdict
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import gather, real_and_imaginary, scatter
from ...numerics.generating import LoopMatrix
from ...types import Array, Tensor

TERM_LIMIT = 20_000_000

_FAR_PAST, _CLEARLY_PAST = 100, 1.2
"""A forecast of so many times the limit is believed: of a sparse matrix, and of a dense one."""

_HALF_COUPLED, _MOST_SPARSE_MODES = 0.45, 32
"""With this share of nonzero entries, more lit modes than that are past any limit."""

_WORD_BITS = 62


class _Terms(NamedTuple):
    """`value[parent] += ways · entries[entry] · value[child]`, for one size of child."""

    parent: Array
    child: Array
    entry: Array
    ways: Array


class Expansion(NamedTuple):
    """For each photon number: its number of sub-patterns, and their terms by photons removed.

    `roots` has the place of each wanted row among all sub-patterns.
    """

    levels: dict[int, tuple[int, dict[int, _Terms]]]
    roots: Array

    @property
    def terms(self) -> int:
        return sum(len(x.parent) for _, groups in self.levels.values() for x in groups.values())


class _Code:
    """Patterns as the digits of a few integers, from which a photon is taken by a subtraction.

    Attributes:
        strides: What a photon in each column adds to each of those words, shape (columns, words).
    """

    def __init__(self, radix: Array) -> None:
        self.radix, self.places = radix, []
        word, stride = 0, 1
        for base in radix.tolist():
            if stride * base > 2**_WORD_BITS:
                word, stride = word + 1, 1
            self.places.append((word, stride))
            stride *= base
        self.strides = np.zeros((len(radix), word + 1), np.int64)
        for column, (word, stride) in enumerate(self.places):
            self.strides[column, word] = stride

    def keys(self, words: Array) -> Array:
        """One sortable item for each row of words."""
        return words.view(f"V{8 * words.shape[1]}" if words.shape[1] > 1 else np.int64).ravel()

    def words(self, keys: Array) -> Array:
        return keys.view(np.int64).reshape(len(keys), self.strides.shape[1])

    def counts(self, keys: Array) -> Array:
        words = self.words(keys)
        counts = np.empty((len(keys), len(self.radix)), np.min_scalar_type(self.radix.max()))
        for column, ((word, stride), base) in enumerate(zip(self.places, self.radix, strict=True)):
            counts[:, column] = words[:, word] // stride % base
        return counts


def dense_terms(row: Array, has_loops: bool) -> float:
    """About how many terms one row has, if all its modes are coupled. It errs on the low side.

    While a mode is the first with photons, the later modes have lost at most as many photons as
    have gone from it and from the earlier ones. Without loops, the two numbers have one parity.
    """
    counts, terms = row[row > 0].tolist(), 0.0
    ways = np.ones(1)  # the ways in which the later modes can lose 0, 1, 2, ... photons
    for mode in reversed(range(len(counts))):
        lost = np.arange(len(ways))
        gone = sum(counts[:mode]) + np.arange(counts[mode])[:, None]
        reached = (lost <= gone) & (has_loops | ((gone - lost) % 2 == 0))
        partners = lost[::-1] / max(counts)
        terms += reached.sum(axis=0) @ (ways * (1 + partners))
        if terms > _FAR_PAST * TERM_LIMIT:
            break
        ways = np.convolve(ways, np.ones(counts[mode] + 1))
    return terms


def fullest(rows: Array) -> Array:
    """The row that has the most sub-patterns."""
    logs = np.log1p(np.arange(rows.max(initial=0) + 1))
    return rows[np.argmax(sum((logs[column] for column in rows.T), np.zeros(len(rows))))]


def is_hopeless(rows: Array, support: Array, limit: int) -> bool:
    """Whether the fullest row alone is past the limit, as far as can be told without expanding."""
    row = fullest(rows)
    lit = np.flatnonzero(row)
    coupled = support[np.ix_(lit, lit)] | np.eye(len(lit), dtype=bool)
    excess = dense_terms(row, support[-1, lit].all()) / limit
    if coupled.all():
        return excess > _CLEARLY_PAST
    is_half_coupled = coupled.mean() > _HALF_COUPLED
    return is_half_coupled and (len(lit) > _MOST_SPARSE_MODES or excess > _FAR_PAST)


def expand(rows: Array, support: Array, limit: int) -> Expansion | None:
    """The expansion, or None past `limit` terms. Row `-1` of `support` marks the loops."""
    used = np.flatnonzero(rows.any(axis=0))
    code = _Code(rows[:, used].max(axis=0, initial=0).astype(np.int64) + 1)
    size = rows.shape[1]
    keys, totals = code.keys(rows[:, used] @ code.strides), rows.sum(axis=1)
    paired, looped = support[np.ix_(used, used)], support[-1, used]

    # From the most photons down, find the sub-patterns that are needed, and the terms of each.
    wanted = defaultdict(list, {n: [keys[totals == n]] for n in np.unique(totals).tolist()})
    states = {0: np.zeros(1, keys.dtype)}
    pending: dict[int, dict[int, _Terms]] = {0: {}}
    while (n := max(wanted, default=0)) > 0:
        level = np.sort(np.concatenate(wanted.pop(n)))  # far quicker than np.unique
        level = level[np.append(True, level[1:] != level[:-1])]
        states[n], pending[n] = level, {}
        counts = code.counts(level)
        first = (counts > 0).argmax(axis=1)
        counts[np.arange(len(level)), first] -= 1
        partners = (counts > 0) & paired[first]
        limit -= int(np.count_nonzero(partners)) + len(level)
        if limit < 0:
            return None
        rest = code.words(level) - code.strides[first]
        parent, other = np.nonzero(partners)
        children = code.keys(rest[parent] - code.strides[other])
        entry = used[first[parent]] * size + used[other]
        pairs = _Terms(parent, children, entry, counts[parent, other])
        parent = np.flatnonzero(looped[first])
        entry = size * size + used[first[parent]]
        loops = _Terms(parent, code.keys(rest[parent]), entry, np.ones(1, int))
        for removed, terms in ((1, loops), (2, pairs)):
            if len(terms.parent):
                pending[n][removed] = terms
                wanted[n - removed].append(terms.child)

    # Then replace the key of each child by its place among the sub-patterns of its size.
    levels, roots, offset = {}, np.empty(len(rows), dtype=np.int64), 0
    for n in sorted(states):
        linked = {
            removed: terms._replace(child=np.searchsorted(states[n - removed], terms.child))
            for removed, terms in pending.pop(n).items()
        }
        levels[n] = (len(states[n]), linked)
        roots[totals == n] = offset + np.searchsorted(states[n], keys[totals == n])
        offset += len(states[n])
    return Expansion(levels, roots)


def evaluate(expansion: Expansion, *entries: Tensor, start: float = 1) -> list[Tensor]:
    """The loop hafnians times `start`; like `entries`, as [real] or [real, imaginary]."""
    dtype = getval(entries[0]).dtype
    values: dict[int, list[Tensor]] = {}
    for n, (size, groups) in expansion.levels.items():
        totals = [
            np.full(size, start * (n == 0 and part == 0), dtype) for part in range(len(entries))
        ]
        for removed, terms in groups.items():
            a = [gather(part, terms.entry) * terms.ways.astype(dtype) for part in entries]
            b = [gather(part, terms.child) for part in values[n - removed]]
            products = [a[0] * b[0]]
            if len(entries) == 2:
                products = [products[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]]
            totals = [
                total + scatter(product, terms.parent, size)
                for total, product in zip(totals, products, strict=True)
            ]
        values[n] = totals
    parts = zip(*values.values(), strict=True)
    return [gather(anp.concatenate(part), expansion.roots) for part in parts]


def entries_and_support(form: LoopMatrix) -> tuple[list[Tensor], Array]:
    """The matrix with its loops as one more row, flattened; and which entries can matter."""
    size, (real, imag) = len(form.matrix), real_and_imaginary(form.matrix)
    loops_real, loops_imag = (None, None) if form.loops is None else real_and_imaginary(form.loops)
    parts = [(real, loops_real), (imag, loops_imag)]
    if imag is None and (loops_imag is None or not (isbox(loops_imag) or loops_imag.any())):
        parts.pop()
    entries, support = [], np.zeros(size * (size + 1), dtype=bool)
    for matrix, loops in parts:
        pieces = [
            np.zeros(size * size) if matrix is None else anp.ravel(matrix),
            np.zeros(size) if loops is None else loops,
        ]
        entries.append(anp.concatenate(pieces))
        support |= np.concatenate([(getval(piece) != 0) | isbox(piece) for piece in pieces])
    return entries, support.reshape(size + 1, size)
