"""The recurrence in `autograd.numpy`, for higher derivatives and for numbers of MPFR.

It takes all patterns of one total, and all entries of one degree, in one step. The series have the
axes (members, rows, patterns, entries).
"""

from itertools import pairwise

import autograd.numpy as anp
import gmpy2
import numpy as np
from autograd.tracer import getval

from ...autodiff.stacks import flat, product, transposed
from ...autodiff.tracing import gather, scatter
from ...numerics.precision import exp
from ...types import Array, Tensor
from .cells import SHARE
from .compiled import LOWEST_LOG, Task


def in_arrays(task: Task, outcomes: int, matrix: Tensor, rates: Tensor, logs: Tensor) -> Tensor:
    """The results of `compiled.forward`, for arguments that have an axis for the members."""
    patterns, entries, owners, _, _, is_displaced = task
    h, members, size = len(owners), len(matrix), len(entries.places)
    wide_entries = size if is_displaced else 1
    in_mpfr = getval(matrix).dtype == object
    matrix = matrix + 0j
    lift = np.zeros(members) if in_mpfr else np.maximum(LOWEST_LOG - getval(logs), 0)
    roots, u_roots = (_exactly(x) if in_mpfr else x for x in (entries.roots, entries.u_roots))
    edges = np.searchsorted(patterns.totals, np.arange(patterns.totals[-1] + 2))
    f = next_u = next_wide = None
    tables = []
    for total, (start, stop) in enumerate(pairwise(edges.tolist())):
        count, below = stop - start, patterns.below[start:stop].T - edges[total - 1]
        if total:
            u, wide = _taken(next_u, below[owners]), _taken(next_wide, below[owners])
            by_column = anp.reshape(wide, (members, h, count, -1, wide_entries))
            trace = anp.sum(by_column[:, :, :, :h] * np.eye(h)[:, None, :, None], axis=(1, 3))
            before = _taken(f[:, None, :, :wide_entries] * np.ones((len(below), 1, 1)), below)  # type: ignore[index]
            from_detectors = trace + 2 * anp.sum(rates[:, :, None, None] * before, axis=1)
        else:
            u = np.zeros((members, h, 1, len(u_roots)))
            by_column = np.zeros((members, h, 1, h + is_displaced, wide_entries))
            from_detectors = np.zeros((members, 1, wide_entries))
        mixed = u
        if is_displaced and total:
            q = by_column[:, :, :, h] + u
            from_detectors = from_detectors + _times(matrix[:, -1:, :h], q)[:, 0]
            by_column = by_column + u[:, :, :, None] * np.eye(h + 1)[h, :, None]
            mixed = u + SHARE * q
        first = (
            from_detectors[..., :1] / (2 * total) if total else exp(logs + lift)[:, None, None] + 0j
        )
        from_u = _times(matrix[:, h:-1, :h], mixed) if total and size > 1 else None
        f = _entries(
            task, roots, u_roots, matrix[:, h:-1, h:], first, from_u, from_detectors, total
        )
        tables.append(f)
        if stop < len(patterns.totals):
            diagonal = np.eye(h, h + is_displaced)[:, None, :, None]
            wide = by_column + f[:, None, :, None, :wide_entries] * diagonal
            next_wide = _times(matrix[:, :h, :h], flat(wide))
            v = anp.concatenate([u, _raised(f, entries.in_f, u_roots, is_displaced)], axis=1)
            next_u = _times(matrix[:, :h, : v.shape[1]], v) if u.size else u
    used = np.flatnonzero(task.outcomes >= 0)
    table = gather(transposed(anp.concatenate(tables, axis=1)), used) * task.weights[used]
    results = transposed(scatter(table, task.outcomes[used], outcomes))
    return results * np.exp(-lift)[:, None, None]


def _entries(
    task: Task,
    roots: Array,
    u_roots: Array,
    m_oo: Tensor,
    f: Tensor,
    from_u: Tensor | None,
    from_detectors: Tensor,
    total: int,
) -> Tensor:
    """All entries of `F` at the patterns of one total, from the first. Each degree is one step."""
    entries, is_displaced = task.entries, task.is_displaced
    edges = [*np.flatnonzero(np.diff(entries.degrees)) + 1, len(entries.degrees)]
    for start, stop in pairwise(edges):
        in_u, has_photon = entries.in_u[start:stop].astype(int), entries.roots[start:stop] > 0
        needed = np.arange(in_u[has_photon].min(), in_u[has_photon].max() + 1)
        raised = _raised(f, entries.in_f[needed], u_roots[needed], False)
        raised = (
            anp.concatenate([raised, f[:, None, :, needed]], axis=1) if is_displaced else raised
        )
        parts = _times(m_oo[..., : raised.shape[1]], raised)
        parts = parts if from_u is None else parts + from_u[..., needed[0] : needed[-1] + 1]
        places = (in_u - needed[0]) * has_photon + len(needed) * np.arange(in_u.shape[1])
        value = anp.sum(
            gather(flat(anp.swapaxes(parts, 1, 2)), places) * roots[start:stop], axis=-1
        )
        value = value + SHARE * from_detectors[..., start:stop] if is_displaced else value
        divisor = float(entries.degrees[start] + 2 * SHARE * total * is_displaced)
        f = anp.concatenate([f, value / divisor], axis=-1)
    return f


def _raised(f: Tensor, in_f: Array, u_roots: Array, with_f: bool) -> Tensor:
    """`x F`, with a row for each axis; and then perhaps `F`."""
    if not in_f.size:
        return f[:, None] if with_f else np.zeros((len(f), 0, f.shape[1], len(in_f)))
    raised = anp.swapaxes(gather(f, in_f.T.astype(int)) * u_roots.T, 1, 2)
    return anp.concatenate([raised, f[:, None]], axis=1) if with_f else raised


def _taken(series: Tensor, neighbours: Array) -> Tensor:
    """Row `i` at the patterns `neighbours[i]`, or 0 where those are negative."""
    members, rows, count, size = series.shape
    if not size:
        return np.zeros((members, *neighbours.shape, 0))
    starts = (np.arange(rows)[:, None] * count + np.maximum(neighbours, 0)) * size
    found = gather(flat(series, 3), starts[..., None] + np.arange(size))
    return found * (neighbours >= 0).astype(int)[..., None]


def _times(matrix: Tensor, series: Tensor) -> Tensor:
    return anp.reshape(product(matrix, flat(series)), (*matrix.shape[:2], *series.shape[2:]))


def _exactly(roots: Array) -> Array:
    """The roots of whole numbers, in the present precision."""
    return np.frompyfunc(gmpy2.sqrt, 1, 1)(np.rint(roots**2))
