"""Whole distributions on a few modes, differentiable. The first mode is the leading digit."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import gammaln

from ..autodiff.tracing import gather, with_value
from ..errors import LimitError
from ..numerics.hafnian import TERM_LIMIT, hafnians
from ..numerics.kernel import LoopMatrix
from ..numerics.subsets import moebius, subset_table
from ..numerics.subsets_compiled import click_weights
from ..numerics.torontonian import bordered
from ..types import Array, Tensor
from .detection import amplitudes, detected
from .state import GaussianState

TABLE_LIMIT = 20
"""Most modes in a table of clicks."""

PHOTON_TABLE_LIMIT = 250
"""Most photons in one entry of a table of counts, beyond which hafnians overflow."""

_REMEDY = "Measure fewer wires, or set shots to estimate it from samples."


def click_distribution(state: GaussianState, modes: Array) -> Tensor:
    """The probability of every click pattern on `modes`."""
    if len(modes) > TABLE_LIMIT:
        raise LimitError(
            f"The exact distribution of {len(modes)} detectors has 2^{len(modes)} entries; the "
            f"limit is {TABLE_LIMIT} wires. {_REMEDY}"
        )
    kernel, weights, log_vacuum = detected(state, modes[::-1])
    matrix = getval(bordered(kernel.scaled(np.sqrt(getval(weights)))))
    exact = np.maximum(click_weights(matrix, np.arange(2 ** len(modes)))[0], 0) * np.exp(
        getval(log_vacuum)
    )
    if np.isfinite(exact).all() and not state.traced:
        return exact
    # Probabilities of staying dark, which cannot overflow as weights against the vacuum can.
    dark = subset_table(state.moment_kernel.on(modes[::-1]), -weights)
    table = moebius(gather(dark, np.arange(len(exact))[::-1]))
    return with_value(table, exact if np.isfinite(exact).all() else np.maximum(getval(table), 0))


def pattern_distribution(state: GaussianState, modes: Array, patterns: Array) -> Tensor:
    """The probability of each row of photon counts on `modes`."""
    kernel, weights, log_vacuum = detected(state, modes)
    pure_form = amplitudes(state) if len(modes) == state.modes else None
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
    return with_value(table, np.maximum(getval(table), 0))
