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
from ...types import Array, Tensor
from ..arithmetic.precision import bits_for, precisely
from ..generating import LoopMatrix
from ..hafnians import expansion
from ..hafnians.expansion import TERM_LIMIT
from .box import Box, entries_of
from .table import ENTRY_LIMIT, table_of
from .tolerance import OTHER_START, Tolerance

_SMALL_TABLE = 2**16
"""Up to this size, a table takes less time than setting up an expansion."""

_TERM_STEPS = 1000
"""Steps of the table that take as long as an expansion does for each term of its fullest row."""

_EXPANDED_PHOTONS = 500
"""Hafnians of more photons leave the range of doubles."""

_MPFR_TERMS, _MPFR_BITS = 2_000_000, 2000


def fock_entries(
    form: LoopMatrix, log_vacuum: Tensor, rows: Array, tolerance: Tolerance
) -> Tensor | None:
    """The complex `ψ_n` for each row `n`, or None if both methods are past their limits.

    They are differentiable to any order. `log_vacuum` is `c`.
    """
    highest = rows.max(axis=0)
    if not highest.any():
        return column(anp.exp(log_vacuum)) * np.ones(len(rows), complex)
    used = np.flatnonzero(highest)
    form, rows, highest = form.on(used), rows[:, used], highest[used]
    size = math.prod(level + 1 for level in highest.tolist())
    if any(map(isbox, form)):  # a derivative is a sum of entries, with factors of about the degree
        tolerance = tolerance._replace(gain=tolerance.gain * int(highest.sum()))

    found, batch = None, form.batch or batch_of([log_vacuum], [0])
    check_room(batch, rows.size)
    if size > ENTRY_LIMIT or (size > _SMALL_TABLE and _is_quicker_expanded(rows, size)):
        found = _each_expanded(batch, form, getval(log_vacuum), rows, tolerance)
    if found is None:
        if size > ENTRY_LIMIT:
            return None
        check_room(batch, size)
        # The longest axis is the last, and the next longest the first, which keeps the rows of the
        # table long and its slices small.
        order = np.argsort(highest, kind="stable")
        order = np.concatenate([order[-2:-1], order[:-2], order[-1:]])
        box = Box.around(rows[:, order])
        found = tabled(*form.on(order).as_complex(), getval(log_vacuum), box, tolerance)
    return found * column(exp_of_change(log_vacuum)) if isbox(log_vacuum) else found


def tabled(
    matrix: Tensor, loops: Tensor, log_vacuum: float | Array, box: Box, tolerance: Tolerance
) -> Tensor:
    """The entries of a box, for complex `A` and `b` in any precision."""
    table = table_of(getval(matrix), getval(loops), log_vacuum, box, tolerance)
    return entries_of(matrix, loops, table, box)


def _is_quicker_expanded(rows: Array, size: int) -> bool:
    row, axes = expansion.fullest(rows), rows.shape[1]
    if row.sum() > _EXPANDED_PHOTONS:
        return False
    return _TERM_STEPS * expansion.dense_terms(row, False) < size * axes * (axes + 3) / 2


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
        return join_complex(parts * np.exp(logs / 2) * np.exp(logs / 2)) + 0j

    with np.errstate(over="ignore", invalid="ignore"):
        found = normalised(hafnians(*entries))
        other = normalised(hafnians(*map(getval, entries), start=OTHER_START))
    error = float(tolerance.error_of(getval(found), other))
    if error <= tolerance.allowed:
        return found
    if plan.terms <= _MPFR_TERMS and bits_for(error) <= _MPFR_BITS:
        return normalised(precisely(hafnians, bits_for(error), *entries))
    tolerance.report(error, len(rows))
    return found
