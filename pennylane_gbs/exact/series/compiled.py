"""The recurrence in doubles, and the same sweep backwards for its gradient.

Each pattern takes a few small matrix products, which act on all Fock entries at once, and one loop
over those entries. The names are those of the package's formulas, and `d_` marks a cotangent.
"""

import math
from typing import NamedTuple

import numpy as np

from ...numerics.compiled import inlined, vectorised
from ...types import Array
from ..fock.box import scaled
from .cells import SHARE, Entries, Patterns

START = complex(0.6, 0.8)
"""The phase of the first entry. It makes an entry and its mirror image round differently."""

LOWEST_LOG, _LARGE = -600.0, 1e100
"""Bright light leaves the range of doubles. So it starts at no less than `exp` of the first, and
is divided by the second whenever it has grown past that."""


class Task(NamedTuple):
    """What all members of a batch share.

    Attributes:
        owners: The detector of each row in `h`.
        outcomes: The outcome that each pattern adds to, or -1.
        weights: The factor with which it does so.
    """

    patterns: Patterns
    entries: Entries
    owners: Array
    outcomes: Array
    weights: Array
    is_displaced: bool


class Memory(NamedTuple):
    """The latest patterns. The pattern `n` has the place `n % room` on the second axis.

    The first axis has a place for each member, or one for all. `U` is needed only for the *wide*
    entries, which follow the detectors' equation: all with a displacement, and else the first.

    Attributes:
        f: `F`, shape (members, room, entries).
        next_u: `M_h (u, x F, F)`, shape (members, room, h, entries of u).
        next_wide: `M_hh (U + F I, q)`, shape (members, room, h, columns · wide entries).
        shrinks: For each total, the factor on what is read from the total before.
    """

    f: Array
    next_u: Array
    next_wide: Array
    shrinks: Array


def memory_for(task: Task, members: int, room: int) -> Memory:
    h, size = len(task.owners), len(task.entries.places)
    shapes = (size,), (h, len(task.entries.in_f)), (h, (h + 1) * size if task.is_displaced else h)
    arrays = (np.empty((members, room, *shape), complex) for shape in shapes)
    return Memory(*arrays, np.ones((members, task.patterns.totals[-1] + 2)))  # type: ignore[call-arg]


@vectorised
def forward(
    task: Task, matrices: Array, rates: Array, logs: Array, memory: Memory, results: Array
) -> None:
    """Add the table of each member to `results`, of the shape (members, outcomes, entries)."""
    for member in range(len(matrices)):
        own = _of_member(memory, member)
        stop = len(task.outcomes)
        _sweep(task, matrices[member], rates[member], logs[member], own, stop, results[member])


@vectorised
def backward(
    task: Task,
    matrices: Array,
    rates: Array,
    logs: Array,
    memory: Memory,
    is_filled: bool,
    d_results: Array,
    d_matrices: Array,
    d_rates: Array,
) -> None:
    """Add up the gradients. Unless the memory `is_filled`, each stretch of it is computed again."""
    room, reach = memory.f.shape[1], task.patterns.reach
    later = Memory(
        np.empty((1, reach + 1, *memory.f.shape[2:]), np.complex128),
        np.empty((1, reach + 1, *memory.next_u.shape[2:]), np.complex128),
        np.empty((1, reach + 1, *memory.next_wide.shape[2:]), np.complex128),
        memory.shrinks,
    )
    for member in range(len(matrices)):
        own, stop = _of_member(memory, member), len(task.outcomes)
        light = matrices[member], rates[member], logs[member]
        while stop:
            if not is_filled:
                _sweep(task, *light, own, stop, d_results[member, :0])
            start = 0 if stop <= room else stop - room + reach
            gradients = d_results[member], d_matrices[member], d_rates[member]
            _sweep_back(task, *light, own, _of_member(later, 0), start, stop, *gradients)
            stop = start


@inlined
def _of_member(memory: Memory, member: int) -> tuple[Array, Array, Array, Array]:
    k = member % len(memory.f)
    return memory.f[k], memory.next_u[k], memory.next_wide[k], memory.shrinks[k]


@vectorised
def _sweep(
    task: Task, matrix: Array, rates: Array, log: float, memory: tuple, stop: int, results: Array
) -> None:
    """Run through the patterns before `stop`. `results` may have no rows."""
    patterns, entries, owners, outcomes, weights, is_displaced = task
    all_f, next_u, next_wide, shrinks = memory
    h, axes, room = len(owners), entries.roots.shape[1], len(all_f)
    columns, wide_entries = h + axes + is_displaced, all_f.shape[1] if is_displaced else 1
    m_h, m_hh = matrix[:h, :columns].copy(), matrix[:h, :h].copy()
    m_oh, m_oo = matrix[h:-1, :h].copy(), matrix[h:-1, h:].copy()
    v = np.zeros((columns, next_u.shape[2]), np.complex128)  # (u, x F, F)
    wide = np.zeros(next_wide.shape[1:], np.complex128)  # (U, q)
    from_u = np.zeros((axes, v.shape[1]), np.complex128)
    from_detectors = np.zeros(wide_entries, np.complex128)
    start = max(log, LOWEST_LOG)
    log, largest = log - start, 0.0
    for n in range(stop):
        total, f = patterns.totals[n], all_f[n % room]
        if n and total > patterns.totals[n - 1]:
            shrinks[total] = 1 / _LARGE if largest > _LARGE else 1.0
            log, largest = log - math.log(shrinks[total]), 0.0
        _take_rows(v, next_u, patterns.below[n], owners, shrinks[total])
        _take_rows(wide, next_wide, patterns.below[n], owners, shrinks[total])

        # The right-hand side of the detectors' equation, and `M_oh u` in that of the kept modes.
        from_detectors[:] = 0
        for i in range(h):
            _add(from_detectors, 1.0, wide[i, i * wide_entries :])
        for detector, before in enumerate(patterns.below[n]):
            if before >= 0 and rates[detector]:
                _add(from_detectors, 2 * rates[detector] * shrinks[total], all_f[before % room])
        if is_displaced:
            for i in range(h):
                q = wide[i, h * wide_entries :]
                _add(q, 1.0, v[i])
                _add(from_detectors, matrix[-1, i], q)
        if from_u.size and h:
            np.dot(
                m_oh, v[:h] + SHARE * wide[:, h * wide_entries :] if is_displaced else v[:h], from_u
            )

        f[0] = scaled(from_detectors[0], 0.5 / total) if n else scaled(START, math.exp(start))
        largest = max(largest, abs(f[0].real) + abs(f[0].imag))
        for e in range(1, len(f)):
            value = scaled(from_detectors[e], SHARE) if is_displaced else 0j
            for a in range(axes):
                if entries.roots[e, a]:
                    k = entries.in_u[e, a]
                    part = from_u[a, k] + m_oo[a, axes] * f[k] if is_displaced else from_u[a, k]
                    for b in range(axes):
                        part += m_oo[a, b] * scaled(f[entries.in_f[k, b]], entries.u_roots[k, b])
                    value += scaled(part, entries.roots[e, a])
            f[e] = scaled(value, 1 / (entries.degrees[e] + 2 * SHARE * total * is_displaced))
            largest = max(largest, abs(f[e].real) + abs(f[e].imag))

        if len(results) and outcomes[n] >= 0:
            _add(results[outcomes[n]], weights[n] * math.exp(log) / START, f)
        if h and total < patterns.totals[-1]:
            _complete(v, wide, f, entries, is_displaced)
            np.dot(m_hh, wide, next_wide[n % room])
            if v.size:
                np.dot(m_h, v, next_u[n % room])


@vectorised
def _sweep_back(
    task: Task,
    matrix: Array,
    rates: Array,
    log: float,
    memory: tuple,
    later: tuple,
    start: int,
    stop: int,
    d_results: Array,
    d_matrix: Array,
    d_rates: Array,
) -> None:
    """The steps of `_sweep` in reverse.

    `later` has, for the latest patterns, the cotangents of the right-hand side of the detectors'
    equation, of `u`, and of `(U, q)`.
    """
    patterns, entries, owners, outcomes, weights, is_displaced = task
    all_f, next_u, next_wide, shrinks = memory
    all_d_detectors, all_d_u, all_d_wide, _ = later
    h, axes, room = len(owners), entries.roots.shape[1], len(all_f)
    columns, wide_entries = h + axes + is_displaced, all_f.shape[1] if is_displaced else 1
    m_hh, m_oo = matrix[:h, :h].T.copy(), matrix[h:-1, h:].copy()
    m_ho, m_by_u = matrix[:h, h:columns].T.copy(), matrix[:-1, :h].T.copy()  # transposed
    v = np.zeros((columns, next_u.shape[2]), np.complex128)
    wide = np.zeros(next_wide.shape[1:], np.complex128)
    d_next_wide = wide.copy()
    d_next = np.zeros((h + axes, v.shape[1]), np.complex128)  # of `next_u`, and then of `from_u`
    d_xf = np.zeros((columns - h, v.shape[1]), np.complex128)
    d_f = np.zeros(all_f.shape[1], np.complex128)
    d_hh, d_rows = np.zeros((h, h), np.complex128), np.zeros((h + axes, columns), np.complex128)
    square, oblong = d_hh.copy(), d_rows.copy()
    logs = log - max(log, LOWEST_LOG) - np.cumsum(np.log(shrinks))
    for n in range(stop - 1, start - 1, -1):
        total, f, place = patterns.totals[n], all_f[n % room], n % len(all_d_u)
        d_detectors, d_u, d_wide = all_d_detectors[place], all_d_u[place], all_d_wide[place]
        _take_rows(v, next_u, patterns.below[n], owners, shrinks[total])
        _take_rows(wide, next_wide, patterns.below[n], owners, shrinks[total])
        for i in range(h if is_displaced else 0):
            _add(wide[i, h * wide_entries :], 1.0, v[i])
        _complete(v, wide, f, entries, is_displaced)

        # All that `F` went into.
        _take_rows(d_next, all_d_u, patterns.above[n], owners, shrinks[total + 1])
        _take_rows(d_next_wide, all_d_wide, patterns.above[n], owners, shrinks[total + 1])
        d_f[:] = 0
        if outcomes[n] >= 0:
            _add(d_f, weights[n] * math.exp(logs[total]) / START, d_results[outcomes[n]])
        for detector, after in enumerate(patterns.above[n]):
            if after >= 0:
                d_after, factor = all_d_detectors[after % len(all_d_u)], 2 * shrinks[total + 1]
                _add(d_f[:wide_entries], factor * rates[detector], d_after)
                for e in range(wide_entries):
                    d_rates[detector] += factor * (d_after[e] * f[e]).real
        if h:
            _add(d_hh.ravel(), 1.0, np.dot(d_next_wide, wide.T, square).ravel())
            np.dot(m_hh, d_next_wide, d_wide)
            for i in range(h):
                _add(d_f[:wide_entries], 1.0, d_wide[i, i * wide_entries :])
        if h and v.size:
            np.dot(m_ho, d_next[:h], d_xf)
            for k in range(v.shape[1]):
                for b in range(axes):
                    d_f[entries.in_f[k, b]] += scaled(d_xf[b, k], entries.u_roots[k, b])
            if is_displaced:
                _add(d_f, 1.0, d_xf[axes])

        # The loop over the entries.
        for e in range(len(f) - 1, 0, -1):
            value = scaled(d_f[e], 1 / (entries.degrees[e] + 2 * SHARE * total * is_displaced))
            d_detectors[e] = scaled(value, SHARE)
            for a in range(axes):
                if entries.roots[e, a]:
                    k, part = entries.in_u[e, a], scaled(value, entries.roots[e, a])
                    d_next[h + a, k] = part
                    for b in range(axes):
                        d_f[entries.in_f[k, b]] += m_oo[a, b] * scaled(part, entries.u_roots[k, b])
                    if is_displaced:
                        d_f[k] += m_oo[a, axes] * part
        d_detectors[0] = scaled(d_f[0], 0.5 / total) if n else 0

        # All that went into `F`.
        if v.size and h + axes:
            _add(d_rows.ravel(), 1.0, np.dot(d_next, v.T, oblong).ravel())
        if v.size and h:
            np.dot(m_by_u, d_next, d_u)
        for i in range(h):
            _add(d_wide[i, i * wide_entries : (i + 1) * wide_entries], 1.0, d_detectors)
        for i in range(h if is_displaced else 0):
            q, d_q = wide[i, h * wide_entries :], d_wide[i, h * wide_entries :]
            _add(d_q, matrix[-1, i], d_detectors)
            d_matrix[-1, i] += np.dot(q, d_detectors)
            for a in range(h, h + axes):
                _add(d_q, SHARE * matrix[a, i], d_next[a])
                d_matrix[a, i] += SHARE * np.dot(q, d_next[a])
            _add(d_u[i], 1.0, d_q)
    d_matrix[:h, :h] += d_hh
    d_matrix[:-1, :columns] += d_rows


@inlined
def _take_rows(rows: Array, stored: Array, neighbours: Array, owners: Array, shrink: float) -> None:
    """Each row in `h` comes from the neighbouring pattern in its own detector, if there is one."""
    for i, detector in enumerate(owners):
        row = rows[i]
        if neighbours[detector] < 0:
            row[:] = 0
        else:
            source = stored[neighbours[detector] % len(stored), i]
            for e in range(len(row)):
                row[e] = scaled(source[e], shrink)


@inlined
def _complete(v: Array, wide: Array, f: Array, entries: Entries, is_displaced: bool) -> None:
    """Make `(u, x F, F)` of `u`, and `U + F I` of `U`."""
    h, wide_entries = len(wide), len(f) if is_displaced else 1
    for k in range(v.shape[1]):
        for b in range(entries.in_f.shape[1]):
            v[h + b, k] = scaled(f[entries.in_f[k, b]], entries.u_roots[k, b])
    if is_displaced:
        v[-1] = f
    for i in range(h):
        _add(wide[i, i * wide_entries : (i + 1) * wide_entries], 1.0, f)


@inlined
def _add(target: Array, factor: complex, source: Array) -> None:
    """`target += factor · source`, as far as the target goes."""
    for e in range(len(target)):
        target[e] += factor * source[e]
