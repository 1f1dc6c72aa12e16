"""The squared maximum mean discrepancy between clicks and data, from a state or from shots.

For the kernel `exp(-|x - y|² / 2σ²)` on bits it is `E_S[(⟨Z_S⟩_model - ⟨Z_S⟩_data)²]`, where each
mode is in the string `S` with probability `(1 - exp(-1 / 2σ²)) / 2` (Recio-Armengol, Ahmed and
Bowles, 2025). Both estimates leave out the pairs of a row with itself, and so are unbiased.
"""

from collections.abc import Sequence
from functools import lru_cache

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from scipy.stats import binom

from ..autodiff.tracing import scatter
from ..errors import LimitError, warn
from ..gaussian.phase_space import z_estimates
from ..gaussian.state import GaussianState
from ..numerics.bits import Bits, kernel_sums
from ..numerics.z_strings import z_means
from ..types import Array, Tensor

LONGEST = 14
"""The most modes in a string that is computed exactly. Longer ones are estimated."""

_ENTRY_LIMIT = 2e8
"""Numbers in the derivatives of all strings of a call."""

_PAIR_LIMIT = 1e11
"""Words that are compared in the kernel sums of a call, which take about a nanosecond each."""


def from_strings(
    state: GaussianState,
    dark: Tensor,
    columns: Array,
    rng: np.random.Generator,
    data: Bits,
    bandwidth: tuple[float, ...],
    terms: int,
) -> Tensor:
    """From `terms` random strings."""
    groups, share = _strings(len(columns), bandwidth, terms, rng)
    excess, mean = state.moments.parts
    light = excess, np.zeros(len(excess)) if mean is None else mean, dark
    short, long = ([columns[g] for g in groups if (len(g) > LONGEST) == x] for x in (False, True))
    first = second = z_means(*light, short) if short else np.zeros(0)
    if long:  # a square is unbiased only as a product of two independent estimates
        first, second = (anp.concatenate([first, z_estimates(*light, long, rng)]) for _ in "12")
        if not np.abs(getval(first * second)).max() < terms**0.5 + 1:
            warn(
                f"gbs.mmd drew Z strings of over {LONGEST} modes, whose estimates are very noisy "
                "for this strongly squeezed light. Widen the bandwidth, or set shots."
            )
    target = np.concatenate([data.z_means(strings) for strings in groups])
    bias = (1 - target**2) / (data.rows - 1) if data.rows > 1 else 0.0
    return share * anp.mean((first - target) * (second - target) - bias)


def _strings(
    modes: int, bandwidth: Sequence[float], terms: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Strings by rising length, and the chance that one is not empty. Empty ones add nothing."""
    shares = np.cumsum(_length_law(modes, tuple(bandwidth)))
    evenly = (np.arange(terms) + rng.random()) / terms * shares[-1]  # systematic sampling
    lengths, counts = np.unique(1 + np.searchsorted(shares, evenly), return_counts=True)
    if counts @ (2.0 * lengths + 1) ** 2 > _ENTRY_LIMIT:
        raise LimitError(
            f"gbs.mmd would need {terms} Z strings of up to {lengths[-1]} modes, past the limit of "
            f"{_ENTRY_LIMIT:.0e} numbers. Widen the bandwidth, lower terms, or set shots."
        )
    groups = []
    for length, count in zip(lengths, counts, strict=True):  # Floyd's sampling without repeats
        strings = np.empty((length, count), dtype=np.int64)
        for position, top in enumerate(range(modes - length, modes)):
            drawn = rng.integers(top + 1, size=count)
            strings[position] = np.where((strings[:position] == drawn).any(axis=0), top, drawn)
        groups.append(strings)
    return groups, shares[-1]


@lru_cache(16)
def _length_law(modes: int, bandwidth: tuple[float, ...]) -> Array:
    chances = -np.expm1(-0.5 / np.square(bandwidth)) / 2
    return binom.pmf(np.arange(1, modes + 1)[:, None], modes, chances).mean(axis=1)


def from_shots(
    clicks: Array, omega: Tensor, paired: Tensor, data: Bits, bandwidth: tuple[float, ...]
) -> Tensor:
    """`omega` weighs each shot, and `paired[i] · paired[j]` each pair of different shots."""
    (rows, inverse, _), (theirs, _, counts) = Bits(clicks).distinct, data.distinct
    work = (len(rows) + len(theirs)) ** 2 * rows.shape[1]
    if work > _PAIR_LIMIT:
        raise LimitError(
            f"gbs.mmd would compare {len(rows):,} distinct shots and {len(theirs):,} distinct rows "
            f"of samples, past the limit of {_PAIR_LIMIT:.0e} steps. Use fewer, or shots=None."
        )
    kernel, pooled = _kernel(data.columns, bandwidth), scatter(paired, inverse, len(rows))
    own = anp.sum(pooled * kernel_sums(rows, rows, kernel, pooled)) - anp.sum(paired**2)
    cross = anp.sum(omega * kernel_sums(rows, theirs, kernel, counts / data.rows)[inverse])
    return own - 2 * cross + _within(data, bandwidth)


def _kernel(modes: int, bandwidth: Sequence[float]) -> Array:
    return np.exp(-np.arange(modes + 1)[:, None] / (2 * np.square(bandwidth))).mean(axis=1)


@lru_cache(2)
def _within(data: Bits, bandwidth: tuple[float, ...]) -> float:
    """The mean kernel between two rows of the data. A single row is taken as the whole law."""
    rows, _, counts = data.distinct
    total = counts @ kernel_sums(rows, rows, _kernel(data.columns, bandwidth), counts)
    return (total - data.rows) / (data.rows * (data.rows - 1)) if data.rows > 1 else 1.0
