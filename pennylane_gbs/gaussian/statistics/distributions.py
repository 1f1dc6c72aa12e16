"""Probabilities of photon counts on a few modes, differentiable."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import gammaln

from ...autodiff.batches import batch_of, check_room
from ...autodiff.stacks import column, inner
from ...autodiff.tracing import gather, root, with_value
from ...numerics.fock.tolerance import Tolerance
from ...numerics.rows import distinct_rows
from ...types import Array, Tensor
from ..light import Light
from .detection import FockForm

_FAINTEST = 1e-30
"""A rate or a weight that stands in for 0, so that the derivative there can be read off."""


def all_patterns(levels: int, wires: int) -> Array:
    """Each pattern of counts below `levels`. The first wire is the leading digit."""
    kind = np.int16 if levels < 2**15 else np.int32
    return np.indices((levels,) * wires, dtype=kind).reshape(wires, levels**wires).T


def pattern_distribution(
    light: Light,
    modes: Array,
    patterns: Array,
    dark_counts: Tensor,
    tolerance: Tolerance,
    remedy: str,
) -> Tensor:
    """The probability of each row of photon counts on `modes`.

    Args:
        dark_counts: Their mean on each mode of the light, or None. With them, the rows have to
            include all that have fewer counts.
        remedy: Ends the error for rows that are too costly.
    """
    check_room(light.batch or batch_of([dark_counts], [1]), len(patterns))
    lit = patterns.any(axis=0)
    rows, weights = patterns[:, lit], gather(light.tilt.detected, modes[lit])
    fixed = np.maximum(getval(weights), _FAINTEST)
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
    if dark_counts is None:
        return table
    return _with_dark_counts(patterns, table, gather(dark_counts, modes))


def poisson_chances(rate: Tensor, most: int) -> Tensor:
    """The chances of 0 to `most` dark counts, at any rate."""
    rate = column(rate)
    counts, fixed = np.arange(most + 1), np.maximum(getval(rate), _FAINTEST)
    return anp.exp(counts * np.log(fixed) - gammaln(counts + 1) - rate) * (rate / fixed) ** counts


def _with_dark_counts(patterns: Array, table: Tensor, rates: Tensor) -> Tensor:
    """The probabilities of `patterns` once Poisson counts with these means are added."""
    table = table * column(anp.exp(-inner(rates, ~patterns.any(axis=0))))
    for k in np.flatnonzero(patterns.any(axis=0)):
        counts, lowered = patterns[:, k], patterns.copy()
        lowered[:, k] = np.maximum(counts - 1, 0)
        names = distinct_rows(np.vstack([patterns, lowered]).astype(np.int64))[1]
        below = np.argsort(names[: len(counts)])[names[len(counts) :]]
        rate = getval(rates)[..., k].max()
        most = min(counts.max(), int(rate + 14 * rate**0.5 + 35))  # more have a chance below 1e-40
        chances = poisson_chances(rates[..., k], most)
        shifted, table = table, table * chances[..., :1]
        for added in range(1, most + 1):
            shifted = gather(shifted, below) * (counts >= added)
            table = table + shifted * chances[..., added, None]
    return table
