"""The density matrix of some modes in the Fock basis, with or without a herald on others.

A herald of counts is a sum of Fock projectors, with dark counts too. That suits pure light and few
photons, since loss squares its cost. Any herald is also a sum of Gaussian states, for which loss
makes no such difference.
"""

from functools import partial

import autograd.numpy as anp
import numpy as np

from ..autodiff.batches import batch_of, check_room
from ..autodiff.stacks import applied, column, product, transposed
from ..autodiff.tracing import gather, root
from ..errors import LimitError
from ..gaussian.filters import check_roots
from ..gaussian.light import Light
from ..numerics.generating import is_one
from ..numerics.rows import remembered
from ..optics.detectors.dark_counts import chances_of_reaching
from ..types import Array, Tensor
from .detection import FockForm, fock_steps
from .distributions import all_patterns, with_fewer
from .fock.table import ENTRY_LIMIT
from .fock.tolerance import Tolerance
from .hafnians.expansion import fullest
from .selection import Selection
from .sums.choice import Summation, Table

RESULT_LIMIT = 2**22
"""The most entries in a density matrix."""

_REMEDY = "Lower the cutoff, or keep or post-select fewer wires and photons."


def check_size(entries: float, limit: float, what: str = "entries") -> None:
    if entries > limit:
        raise LimitError(
            f"qml.density_matrix needs {min(entries, 1e300):.3g} {what}, past the limit of "
            f"{limit:,}. {_REMEDY}"
        )


def density_matrix(light: Light, modes: Array, cutoff: int) -> Tensor:
    """The density matrix of `modes`, with all others traced out."""
    no_heralds, empty_pattern = modes[:0], np.zeros((1, 0), int)
    return _of_counts(modes, cutoff, no_heralds, empty_pattern, light, None, Tolerance())


def heralded(
    light: Light,
    modes: Array,
    cutoff: int,
    selection: Selection,
    dark_counts: Tensor,
    chance: float | Array,
) -> Tensor:
    """The density matrix of `modes`, times the probability `chance` of the selection."""
    heralds = selection.modes
    tolerance = Tolerance(chance)
    if not selection.merged.patterns.any():
        vacuum = np.zeros((1, len(heralds)), int)
        return _of_counts(modes, cutoff, heralds, vacuum, light, dark_counts, tolerance)
    check_roots(light.filters, modes)
    table = None
    if selection.has_table:
        counts = selection.patterns
        levels = np.full(len(modes), cutoff - 1)
        highest = np.append(levels, counts.max(axis=0))
        hardest = np.append(levels, fullest(counts))
        steps = fock_steps(light, len(modes) + len(heralds), highest, hardest)
        table = Table(steps, partial(_of_counts, modes, cutoff, heralds, counts))
    summation = Summation(selection.wanted, _REMEDY, table, modes, cutoff)
    return summation.result(light, dark_counts, tolerance)


def _of_counts(
    modes: Array,
    cutoff: int,
    heralds: Array,
    patterns: Array,
    light: Light,
    dark_counts: Tensor,
    tolerance: Tolerance,
) -> Tensor:
    """The sum of the states that these patterns of counts herald, from Fock entries."""
    counts, factors = patterns, np.ones(len(patterns))
    if dark_counts is not None:
        counts = with_fewer(patterns, _REMEDY)
        check_size(len(counts) * len(patterns), ENTRY_LIMIT, "ways to add dark counts")
        check_room(batch_of([dark_counts], [1]), len(counts) * len(patterns))
        factors = chances_of_reaching(counts, patterns, gather(dark_counts, heralds))
    return _projected(light, modes, cutoff, heralds, counts, factors, tolerance)


def _projected(
    light: Light,
    modes: Array,
    cutoff: int,
    heralds: Array,
    counts: Array,
    factors: Tensor,
    tolerance: Tolerance,
) -> Tensor:
    """`Σ_t factors[t] · ⟨counts[t]| ρ |counts[t]⟩` on `modes`. All other modes are traced out."""
    lit = counts.any(axis=0)
    size = cutoff ** len(modes)
    every = np.concatenate([modes, heralds[lit]]).astype(int)
    check_roots(light.filters, every)
    form = FockForm.of(light, every, root(gather(light.tilt.detected, every)), heralds[~lit])
    counts = counts[:, lit].astype(np.int32)
    if len(counts) * size ** (1 if form.is_pure else 2) > ENTRY_LIMIT // 4:
        raise form.too_many(np.append([cutoff - 1] * len(modes), counts.max(axis=0)), _REMEDY)
    entries = form.entries(_rows(counts, cutoff, len(modes), form.is_pure), tolerance, _REMEDY)
    if form.is_pure:
        vectors = anp.reshape(entries, (*entries.shape[:-1], len(counts), size))
        weighted = vectors if is_one(factors) else vectors * column(factors)
        return product(transposed(weighted), anp.conj(vectors))
    entries = anp.reshape(entries, (*entries.shape[:-1], len(counts), -1))
    total = applied(transposed(entries), factors + 0j)
    return anp.reshape(total, (*total.shape[:-1], size, size))


@remembered
def _rows(counts: Array, cutoff: int, wires: int, is_pure: bool) -> Array:
    """For each row of counts, the photon numbers of each ket, or of each ket and each bra."""
    own, size = all_patterns(cutoff, wires), cutoff**wires
    kets = np.hstack([np.tile(own, (len(counts), 1)), np.repeat(counts, size, axis=0)])
    if is_pure:
        return kets
    kets = kets.reshape(len(counts), size, 1, -1).repeat(size, axis=2)
    return np.concatenate([kets, kets.swapaxes(1, 2)], axis=3).reshape(-1, 2 * kets.shape[-1])
