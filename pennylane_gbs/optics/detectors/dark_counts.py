"""Dark counts: a Poisson number of photons that join those of the light, just before a detector.

Throughout, `rates` has their mean on each mode. It may be a batch, and may be traced by autograd.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.special import gammaln

from ...autodiff.stacks import column, flat
from ...autodiff.tracing import gather
from ...numerics.rows import places_in
from ...types import Array, Tensor

FAINTEST = 1e-30
"""A rate or a weight that stands in for 0, so that the derivative there can be read off."""


def with_dark_counts(photons: Array, rates: Array, rng: np.random.Generator) -> Array:
    """A table of shots, with freshly drawn dark counts added."""
    return photons + drawn(rates, photons.shape, rng) if rates.any() else photons


def drawn(rates: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    return rng.poisson(rates, shape)


def log_dark(rates: Tensor, steps: Tensor) -> Tensor:
    """`log E[zⁿ]` of the dark counts alone, where `steps` is `z - 1`."""
    return rates * steps


def most_dark_counts(rate: float) -> int:
    """More than these have a chance below 1e-40."""
    return int(rate + 14 * rate**0.5 + 35)


def chances(rate: Tensor, most: int) -> Tensor:
    """The Poisson probabilities `exp(-rate) rateⁿ / n!` for `n` from 0 to `most`.

    The logarithm is taken of a fixed, positive copy of the rate, so the derivative is finite at 0.
    """
    rate = column(rate)
    counts = np.arange(most + 1)
    fixed = np.maximum(getval(rate), FAINTEST)
    return anp.exp(counts * np.log(fixed) - gammaln(counts + 1) - rate) * (rate / fixed) ** counts


def added_to_counts(patterns: Array, table: Tensor, rates: Tensor) -> Tensor:
    """The probabilities of `patterns` with dark counts, from `table`, which has those without.

    Each mode in turn is convolved with its Poisson distribution, `P'(n) = Σ_a p(a) P(n - a)`. So
    with each pattern, all that have fewer counts must be listed too.
    """
    for k in range(patterns.shape[1]):
        counts, lowered = patterns[:, k], patterns.copy()
        lowered[:, k] = np.maximum(counts - 1, 0)
        below = places_in(patterns, lowered)
        most = min(counts.max(), most_dark_counts(getval(rates)[..., k].max()))
        poisson = chances(rates[..., k], most)
        shifted = table  # P(n - added)
        table = table * poisson[..., :1]
        for added in range(1, most + 1):
            shifted = gather(shifted, below) * (counts >= added)
            table = table + shifted * poisson[..., added, None]
    return table


def added_to_clicks(table: Tensor, rates: Tensor) -> Tensor:
    """The same for a table of all click patterns, whose first mode is the leading digit."""
    for mode in range(rates.shape[-1]):
        halves = anp.reshape(table, (*table.shape[:-1], 2**mode, 2, -1))
        off, on = halves[..., 0, :], halves[..., 1, :]
        rate = rates[..., mode, None, None]
        # A detector without photons stays off with the chance exp(-rate), and otherwise clicks.
        table = flat(anp.stack([off * anp.exp(-rate), on - off * anp.expm1(-rate)], axis=-2), 3)
    return table
