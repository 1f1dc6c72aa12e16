"""Probabilities of photon counts on a few modes, differentiable."""

import math

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import batch_of, check_room
from ..autodiff.tracing import gather, root, with_value
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.rows import places_in, rows_below
from ..optics.detectors.dark_counts import FAINTEST, added_to_counts
from ..types import Array, Tensor
from .detection import FockForm
from .fock.tolerance import Tolerance

PATTERN_LIMIT = 300_000
"""The most patterns that a sum over outcomes may list."""


def all_patterns(levels: int, wires: int) -> Array:
    """Each pattern of counts below `levels`. The first wire is the leading digit."""
    kind = np.int16 if levels < 2**15 else np.int32
    if levels == 1:  # on any number of wires, though NumPy allows only 64 axes
        return np.zeros((1, wires), kind)
    return np.indices((levels,) * wires, dtype=kind).reshape(wires, levels**wires).T


def with_fewer(patterns: Array, remedy: str) -> Array:
    """The patterns, and all that dark counts could turn into them."""
    if len(patterns) == math.prod(level + 1 for level in patterns.max(axis=0).tolist()):
        return patterns
    if (rows := rows_below(patterns, 10 * PATTERN_LIMIT)) is None:
        raise LimitError(
            f"With dark counts this needs more than the limit of {10 * PATTERN_LIMIT:.0e} "
            f"probabilities. {remedy}"
        )
    return rows


def pattern_distribution(
    modes: Array,
    patterns: Array,
    remedy: str,
    light: Light,
    dark_counts: Tensor,
    tolerance: Tolerance,
) -> Tensor:
    """The probability of each of the distinct rows of photon counts on `modes`, from Fock entries.

    Args:
        remedy: Ends the error for rows that are too costly.
        dark_counts: Their mean on each mode of the light, or None.
    """
    if dark_counts is not None:
        rows = with_fewer(patterns, remedy)
        check_room(batch_of([dark_counts], [1]), len(rows))
        table = pattern_distribution(modes, rows, remedy, light, None, tolerance)
        table = added_to_counts(rows, table, gather(dark_counts, modes))
        return table if rows is patterns else gather(table, places_in(rows, patterns))
    check_room(light.batch, len(patterns))
    lit = patterns.any(axis=0)
    rows = patterns[:, lit]
    weights = gather(light.tilt.detected, modes[lit])
    # A root has no derivative at 0. There, the entries are taken at fixed weights, and the
    # dependence `Π wⁿ` of a probability on its weights is restored at the end.
    fixed = np.maximum(getval(weights), FAINTEST)
    roots = np.sqrt(fixed) if light.trains_a_zero else root(weights)
    form = FockForm.of(light, modes[lit], roots, modes[~lit])
    if form.is_pure:
        entries = form.entries(rows, tolerance, remedy)
        table = anp.real(entries) ** 2 + anp.imag(entries) ** 2
    else:
        table = anp.real(form.entries(np.tile(rows, 2), tolerance, remedy))
        table = with_value(table, np.maximum(getval(table), 0))
    if light.trains_a_zero:
        for k, counts in enumerate(rows.T):
            table = table * (weights[..., k, None] / fixed[..., k, None]) ** counts
    return table
