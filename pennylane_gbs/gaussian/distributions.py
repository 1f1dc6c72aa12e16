"""Whole distributions on a few modes, differentiable. The first mode is the leading digit."""

from collections.abc import Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import gammaln

from ..autodiff.tracing import gather, scatter, with_value
from ..errors import LimitError
from ..numerics.clicks.subsets import moebius, subset_table
from ..numerics.clicks.subsets_compiled import click_weights
from ..numerics.clicks.torontonian import bordered
from ..numerics.hafnians.expansion import TERM_LIMIT, hafnians
from ..numerics.kernel import LoopMatrix
from ..numerics.rows import distinct_rows
from ..types import Array, Tensor
from .detection import amplitudes, detected
from .light import Light

TABLE_LIMIT = 20
"""Most modes in a table of clicks."""

PHOTON_TABLE_LIMIT = 250
"""Most photons in one entry of a table of counts, beyond which hafnians overflow."""

_REMEDY = "Measure fewer wires, or set shots to estimate it from samples."


def all_patterns(levels: int, wires: int) -> Array:
    return np.indices((levels,) * wires, dtype=np.int16).reshape(wires, levels**wires).T


def click_totals(light: Light, groups: Sequence[Array], dark_counts: Tensor = None) -> Tensor:
    """The joint distribution of the clicks in disjoint groups, flattened."""
    modes = np.concatenate(groups)
    if len(modes) > TABLE_LIMIT:
        raise LimitError(
            f"The exact distribution of clicks on {len(modes)} wires is past the limit of "
            f"{TABLE_LIMIT}. Set shots, or use gbs.count_distribution, which estimates it at any "
            "size."
        )
    index = np.zeros(1, dtype=int)
    for group in groups:
        index = np.add.outer(index * (len(group) + 1), all_patterns(2, len(group)).sum(axis=1))
    return scatter(click_distribution(light, modes, dark_counts), index.ravel(), index.max() + 1)


def click_distribution(light: Light, modes: Array, dark_counts: Tensor = None) -> Tensor:
    """The probability of every click pattern on `modes`, with so many mean dark counts."""
    table = _clicks_of_light(light, modes)
    for column, mode in enumerate(modes if dark_counts is not None else ()):
        halves = anp.reshape(table, (2**column, 2, -1))
        table = anp.ravel(
            halves + anp.expm1(-dark_counts[mode]) * halves[:, :1] * np.array([[1], [-1]])
        )
    return table


def _clicks_of_light(light: Light, modes: Array) -> Tensor:
    if len(modes) > TABLE_LIMIT:
        raise LimitError(
            f"The exact distribution of {len(modes)} detectors has 2^{len(modes)} entries; the "
            f"limit is {TABLE_LIMIT} wires. {_REMEDY}"
        )
    kernel, weights, log_vacuum = detected(light, modes[::-1])
    matrix = getval(bordered(kernel.scaled(np.sqrt(getval(weights)))))
    exact = np.maximum(click_weights(matrix, np.arange(2 ** len(modes)))[0], 0) * np.exp(
        getval(log_vacuum)
    )
    if np.isfinite(exact).all() and not light.traced:
        return exact
    # Probabilities of no click, which cannot overflow as weights against the vacuum can.
    silent = subset_table(light.moment_kernel.on(modes[::-1]), -weights)
    table = moebius(gather(silent, np.arange(len(exact))[::-1]))
    return with_value(table, exact if np.isfinite(exact).all() else np.maximum(getval(table), 0))


def pattern_distribution(
    light: Light, modes: Array, patterns: Array, dark_counts: Tensor = None
) -> Tensor:
    """The probability of each row of photon counts on `modes`."""
    kernel, weights, log_vacuum = detected(light, modes)
    pure_form = amplitudes(light) if len(modes) == light.modes else None
    pure = pure_form is not None
    rows = patterns[:, np.argsort(modes)] if pure else np.tile(patterns, 2)
    form = kernel.doubled() if pure_form is None else pure_form

    # Hafnians grow like a factorial. Scaling each photon by s keeps them within range.
    photons = patterns.sum(axis=1)
    root = np.sqrt(np.maximum(getval(weights), 1e-3 * max(getval(weights).max(), 1e-3)))
    root = root * (np.e / max(patterns.max(), np.e)) ** 0.5
    scale = root[np.argsort(modes)] if pure else np.tile(root, 2)
    factors = [np.outer(scale, scale)] * 2 + [scale] * 2
    form = LoopMatrix(*(None if x is None else x * f for x, f in zip(form, factors, strict=True)))

    values = hafnians(rows, form) if photons.max() <= PHOTON_TABLE_LIMIT else None
    if values is None:
        raise LimitError(
            f"Exact probabilities of up to {photons.max()} photons on {len(modes)} wires are past "
            f"the limits of {PHOTON_TABLE_LIMIT} photons and {TERM_LIMIT:.0e} terms. Lower the "
            f"cutoff. {_REMEDY}"
        )
    table = sum(part * part for part in values) if pure else values[0]
    ratio = weights / root**2
    for column, counts in enumerate(patterns.T):
        powers = anp.stack([ratio[column] ** n if n else 1.0 for n in range(counts.max() + 1)])
        table = table * gather(powers * np.exp(-gammaln(np.arange(len(powers)) + 1)), counts)
    table = table * anp.exp(log_vacuum)
    table = with_value(table, np.maximum(getval(table), 0))
    return table if dark_counts is None else _with_dark_counts(patterns, table, dark_counts[modes])


def _with_dark_counts(patterns: Array, table: Tensor, rates: Tensor) -> Tensor:
    """The probabilities of `patterns` once Poisson counts with these means are added.

    With each pattern, all those with fewer counts have to be listed.
    """
    for column, counts in enumerate(patterns.T):
        rate, lowered = rates[column], patterns.copy()
        lowered[:, column] = np.maximum(counts - 1, 0)
        names = distinct_rows(np.vstack([patterns, lowered]).astype(np.int64))[1]
        below = np.argsort(names[: len(counts)])[names[len(counts) :]]
        table = term = table * anp.exp(-rate)
        for added in range(1, counts.max() + 1):
            term = gather(term, below) * (counts >= added) * rate / added
            table = table + term
    return table
