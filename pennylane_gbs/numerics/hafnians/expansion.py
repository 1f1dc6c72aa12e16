"""Loop hafnians of many photon patterns at once, differentiable to any order.

The Laplace expansion matches the first photon with each of the others in turn. Sub-patterns that
recur, within a row or between rows, are evaluated once, which leaves about `1.62^N` of them for
`N` photons in distinct modes. Unlike sieve and trace formulas it subtracts nothing of its own, so
it is accurate for matrices whose entries span many orders of magnitude.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import gather, scatter
from ...errors import LimitError
from ...types import Array, Tensor
from ..arithmetic import precision
from ..kernel import LoopMatrix

TERM_LIMIT = 20_000_000
_BATCH_TERMS = 2_000_000


class _Terms(NamedTuple):
    """`value[parent] += ways · entries[entry] · value[child]`, for one size of child."""

    parent: Array
    child: Array
    entry: Array
    ways: Array


class _Expansion(NamedTuple):
    """For each photon number: its number of sub-patterns, and their terms by photons removed."""

    levels: dict[int, tuple[int, dict[int, _Terms]]]
    roots: Array


def _expand(rows: Array, support: Array, limit: int) -> _Expansion | None:
    """The expansion, or None past `limit` terms. Row `-1` of `support` marks the loops."""
    used = np.flatnonzero(rows.any(axis=0))
    radix = rows[:, used].max(axis=0, initial=0) + 1
    if np.log2(radix).sum() > 62:
        return None
    strides = np.cumprod(radix) // radix
    keys, totals, size = rows[:, used] @ strides, rows.sum(axis=1), rows.shape[1]
    paired, looped = support[np.ix_(used, used)], support[-1, used]

    wanted = defaultdict(list, {n: [keys[totals == n]] for n in np.unique(totals).tolist()})
    states = {0: np.zeros(1, dtype=np.int64)}
    pending: dict[int, dict[int, _Terms]] = {0: {}}
    while (n := max(wanted, default=0)) > 0:
        states[n] = level = np.unique(np.concatenate(wanted.pop(n)))
        pending[n] = {}
        counts = np.empty((len(level), len(used)), dtype=np.min_scalar_type(radix.max()))
        for column, (stride, base) in enumerate(zip(strides, radix, strict=True)):
            counts[:, column] = level // stride % base
        first = (counts > 0).argmax(axis=1)
        counts[np.arange(len(level)), first] -= 1
        partners = (counts > 0) & paired[first]
        limit -= int(partners.sum()) + len(level)
        if limit < 0:
            return None
        rest = level - strides[first]
        parent, other = np.nonzero(partners)
        entry = used[first[parent]] * size + used[other]
        pairs = _Terms(parent, rest[parent] - strides[other], entry, counts[parent, other])
        parent = np.flatnonzero(looped[first])
        loops = _Terms(parent, rest[parent], size * size + used[first[parent]], np.ones(1, int))
        for removed, terms in ((1, loops), (2, pairs)):
            if len(terms.parent):
                pending[n][removed] = terms
                wanted[n - removed].append(terms.child)

    levels, roots, offset = {}, np.empty(len(rows), dtype=np.int64), 0
    for n in sorted(states):
        linked = {
            removed: terms._replace(child=np.searchsorted(states[n - removed], terms.child))
            for removed, terms in pending.pop(n).items()
        }
        levels[n] = (len(states[n]), linked)
        roots[totals == n] = offset + np.searchsorted(states[n], keys[totals == n])
        offset += len(states[n])
    return _Expansion(levels, roots)


def _evaluate(expansion: _Expansion, *entries: Tensor) -> list[Tensor]:
    """The loop hafnians; like `entries`, as [real] or [real, imaginary]."""
    dtype = getval(entries[0]).dtype
    values: dict[int, list[Tensor]] = {}
    for n, (size, groups) in expansion.levels.items():
        totals = [np.full(size, int(n == 0 and part == 0), dtype) for part in range(len(entries))]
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


def _entries(form: LoopMatrix) -> tuple[list[Tensor], Array]:
    """The matrix with its loops as one more row, flattened; and which entries can matter."""
    size = len(form.real)
    parts = [(form.real, form.loops_real), (form.imag, form.loops_imag)]
    real_loops = form.loops_imag is None or not (isbox(form.loops_imag) or form.loops_imag.any())
    if form.imag is None and real_loops:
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


def _batches(rows: Array, support: Array, remedy: str) -> Iterator[tuple[Array, _Expansion]]:
    """Consecutive runs of rows, each with its expansion."""
    occupied = (rows > 0).sum(axis=1)
    widest = np.flatnonzero(rows[occupied.argmax()])
    hopeless = len(widest) > 32 and support[np.ix_(widest, widest)].mean() > 0.4
    expansion = None
    if not hopeless:
        expansion = _expand(rows, support, _BATCH_TERMS if len(rows) > 1 else TERM_LIMIT)
    if expansion is not None:
        yield rows, expansion
    elif len(rows) > 1 and not hopeless:
        for half in np.array_split(rows, 2):
            yield from _batches(half, support, remedy)
    else:
        raise LimitError(
            f"The hafnian of a pattern of size {rows[occupied.argmax()].sum()} needs more than "
            f"the limit of {TERM_LIMIT:.0e} terms, which is about 28 photons in distinct modes, "
            f"or 14 in a mixed state. {remedy}"
        )


def hafnians(rows: Array, form: LoopMatrix) -> list[Tensor] | None:
    """Loop hafnians as [real] or [real, imaginary], or None if that is past the term limit."""
    entries, support = _entries(form)
    expansion = _expand(rows, support, TERM_LIMIT)
    return None if expansion is None else _evaluate(expansion, *entries)


def _log_modulus(expansion: _Expansion, *entries: Tensor) -> Tensor:
    return precision.log(sum(part * part for part in _evaluate(expansion, *entries))) / 2


def log_hafnians(rows: Array, form: LoopMatrix, remedy: str) -> Tensor:
    """`log |lhaf(form, repeated as in each row)|`, good to 1e-9, and -inf where that vanishes."""
    entries, support = _entries(form)
    return anp.concatenate(
        [_log_batch(*batch, entries, support) for batch in _batches(rows, support, remedy)]
    )


def _log_batch(rows: Array, expansion: _Expansion, entries: list[Tensor], support: Array) -> Tensor:
    """Log-hafnians, in doubles where those provably suffice and otherwise in more bits."""
    numbers = [getval(part) for part in entries]
    moduli = np.abs(numbers[0]) if len(numbers) == 1 else np.hypot(*numbers)
    with np.errstate(all="ignore"):
        logs, bound = _log_modulus(expansion, *numbers), _log_modulus(expansion, moduli)
        quick = (np.abs(bound) < 300) & (logs > bound - 14) & (rows.sum(axis=1) < 300)
        possible = quick if quick.all() else _evaluate(expansion, np.sign(moduli))[0] != 0

    def only(chosen: Array) -> _Expansion:
        return _expand(rows[chosen], support, TERM_LIMIT)  # type: ignore[return-value]

    result = np.where(quick, 0.0, -np.inf)
    if quick.any():
        found = logs[quick]
        if any(map(isbox, entries)):
            found = _log_modulus(expansion if quick.all() else only(quick), *entries)
        result = result + scatter(found, np.flatnonzero(quick), len(rows))

    open_rows = np.flatnonzero(possible & ~quick)
    for bits in (192, 768, 3072):  # what is still noise after these is zero by interference
        if not len(open_rows):
            break
        function = partial(_log_modulus, only(open_rows))
        bound = precision.precisely(function, 53, moduli)
        logs = precision.precisely(function, bits, *numbers)
        settled = logs > bound - (bits - 50) * np.log(2)
        done, found, open_rows = open_rows[settled], logs[settled], open_rows[~settled]
        if len(done) and any(map(isbox, entries)):
            found = precision.precisely(partial(_log_modulus, only(done)), bits, *entries)
        result = anp.where(np.isin(np.arange(len(rows)), done), 0.0, result)
        result = result + scatter(found, done, len(rows))
    return result
