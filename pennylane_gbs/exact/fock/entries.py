"""Fock entries `ψ_n` of `exp(c + b·x + x·Ax/2)`, by the quicker of two methods.

The table fills a whole box of photon numbers, and suits many photons in few modes. The Laplace
expansion visits only the patterns that it needs, and suits few photons in many modes.
"""

import math

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from scipy.special import gammaln

from ...autodiff.batches import Shape, agreed, batch_of, check_room
from ...autodiff.lift import join_complex
from ...autodiff.stacks import column
from ...autodiff.tracing import exp_of_change
from ...numerics.generating import LoopMatrix
from ...numerics.precision import precisely
from ...numerics.rows import remembered
from ...types import Array, Tensor
from ..accuracy import OTHER_START, Tolerance, mpfr_steps, take_more_digits
from ..hafnians import expansion
from ..hafnians.expansion import TERM_LIMIT
from .box import Box, entries_of
from .table import ENTRY_LIMIT, table_of

_SMALL_TABLE = 2**16
"""Up to this size, a table takes less time than setting up an expansion."""

_TERM_STEPS = 1000
"""Steps of the table that take as long as an expansion does for each term of its fullest row."""

_SINGLE_ROW = 0.2
"""The share of that time which one row takes alone."""

_EXPANDED_PHOTONS = 500
"""Hafnians of more photons leave the range of doubles."""

_MPFR_TERM = 15
"""The multiplications in MPFR that take as long as one term of an expansion."""


def fock_entries(
    form: LoopMatrix, log_vacuum: Tensor, rows: Array, tolerance: Tolerance
) -> Tensor | None:
    """The complex `ψ_n` for each row `n`, or None if both methods are past their limits.

    They are differentiable to any order. `log_vacuum` is `c`.
    """
    order, size, photons = _axes_of(rows)
    if not photons:
        return column(anp.exp(log_vacuum)) * np.ones(len(rows), complex)
    batch = form.batch or batch_of([log_vacuum], [0])
    check_room(batch, rows.size)
    used = np.sort(order)
    if size > ENTRY_LIMIT or (size > _SMALL_TABLE and _is_quicker_expanded(rows[:, used], size)):
        found = _each_expanded(batch, form.on(used), getval(log_vacuum), rows[:, used], tolerance)
        if found is not None:
            return found * column(exp_of_change(log_vacuum)) if isbox(log_vacuum) else found
    if size > ENTRY_LIMIT:
        return None
    check_room(batch, size)
    return tabled(form.on(order), log_vacuum, _box_of(rows), tolerance)


@remembered
def _axes_of(rows: Array) -> tuple[Array, int, int]:
    """The columns that hold photons, in the order of the table's axes; its size; and its degree.

    The longest axis is the last, and the next longest the first, which keeps the rows of the table
    long and its slices small.
    """
    highest = rows.max(axis=0)
    empty_columns = np.count_nonzero(highest == 0)
    rising = np.argsort(highest, kind="stable")[empty_columns:]
    order = np.concatenate([rising[-2:-1], rising[:-2], rising[-1:]])
    size = math.prod(level + 1 for level in highest.tolist())
    return order, size, int(highest.sum())


@remembered
def _box_of(rows: Array) -> Box:
    return Box.around(rows[:, _axes_of(rows)[0]])


def tabled(form: LoopMatrix, log_vacuum: Tensor, box: Box, tolerance: Tolerance) -> Tensor:
    """The entries of a box, in any precision."""
    matrix, loops = form
    loops = np.zeros(len(box.shape)) if loops is None else loops
    table = table_of(getval(matrix), getval(loops), getval(log_vacuum), box, tolerance)
    return entries_of(matrix, loops, log_vacuum, table, box)


def rough_steps(highest: Array, fullest: Array, is_single: bool) -> float:
    """The cost of the quicker method, in steps of the table.

    Args:
        highest: The most photons that each mode has in any row.
        fullest: The row that is hardest to expand.
        is_single: Whether only one entry is wanted.
    """
    size = math.prod(float(level + 1) for level in highest.tolist())
    table = _table_steps(size, int(np.count_nonzero(highest))) if size <= ENTRY_LIMIT else np.inf
    if size <= _SMALL_TABLE:
        return table
    return min(table, _expansion_steps(fullest) * (_SINGLE_ROW if is_single else 1))


def _table_steps(size: float, axes: int) -> float:
    return size * axes * (axes + 3) / 2


def _expansion_steps(row: Array) -> float:
    if row.sum() > _EXPANDED_PHOTONS:
        return np.inf
    return _TERM_STEPS * expansion.dense_terms(row, False)


def _is_quicker_expanded(rows: Array, size: int) -> bool:
    return _expansion_steps(expansion.fullest(rows)) < _table_steps(size, rows.shape[1])


def _each_expanded(
    batch: Shape, form: LoopMatrix, log_vacuum: Array, rows: Array, tolerance: Tolerance
) -> Tensor | None:
    """The expansion follows the zeros of one member, and so has no batched form."""
    if not batch:
        return _expanded(form, float(log_vacuum), rows, tolerance)
    logs = np.broadcast_to(log_vacuum, batch)
    found = [_expanded(form.of(k), logs[k], rows, tolerance.of(k)) for k in range(*batch)]
    return None if agreed(np.array([x is None for x in found])) else anp.stack(found)


def _expanded(
    form: LoopMatrix, log_vacuum: float, rows: Array, tolerance: Tolerance
) -> Tensor | None:
    """The entries as loop hafnians over `√n!`, or None if that is past a limit."""
    photons = rows.sum(axis=1)
    # Hafnians grow like a factorial. Scaling each photon keeps them within range.
    scale = (np.e / max(rows.max(), np.e)) ** 0.5
    entries, support = expansion.entries_and_support(form.scaled(np.full(rows.shape[1], scale)))
    if photons.max() > _EXPANDED_PHOTONS or expansion.is_hopeless(rows, support, TERM_LIMIT):
        return None
    plan = expansion.expand(rows, support, TERM_LIMIT)
    if plan is None:
        return None
    log_roots = gammaln(np.arange(rows.max() + 1) + 1) / 2
    logs = log_vacuum - sum(log_roots[column] for column in rows.T) - photons * np.log(scale)

    def hafnians(*parts: Tensor, start: float = 1) -> Tensor:
        return anp.stack(expansion.evaluate(plan, *parts, start=start))

    def normalised(parts: Tensor) -> Tensor:
        root = np.exp(logs / 2)  # the whole factor may be out of range
        return join_complex(parts * root * root) + 0j

    with np.errstate(over="ignore", invalid="ignore"):
        found = normalised(hafnians(*entries))
        other = normalised(hafnians(*map(getval, entries), start=OTHER_START))
        error = np.abs(getval(found) - other / OTHER_START).max(keepdims=True)

    def repeat(_: int, bits: int) -> float:
        nonlocal found
        found = normalised(precisely(hafnians, bits, *entries))
        return np.abs(getval(found)).max()

    def steps(bits: int) -> float:
        return _MPFR_TERM * plan.terms * mpfr_steps(bits)

    take_more_digits(np.abs(getval(found)).max(keepdims=True), error, tolerance, steps, repeat)
    return found
