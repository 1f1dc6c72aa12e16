"""`count_distribution`: the totals in groups of detectors, at any brightness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import LimitError, warn
from ..gaussian.bases import fixed_light
from ..gaussian.forms import Moments
from ..inputs.checks import as_generator, as_positive, as_rates
from ..inputs.labels import is_shuffled, labels_of
from ..numerics.compiled import vectorised
from ..optics.detectors.banks import as_detector
from ..types import Array
from .click_patterns import TABLE_LIMIT, click_totals
from .clicks.phase_space import PositiveP
from .totals import joint_distribution, total_distribution

_BATCH = 128
"""The draws from phase space in one batch."""

_FEWEST_BATCHES, _MOST_BATCHES = 64, 8192
"""The range of the number of batches in an estimate."""

_FINE_RTOL, _MOST_EXTENSION = 0.002, 100
"""Below this `rtol`, the most batches grow as `1 / rtol²`, by at most this factor."""

_NOISY, _TOO_NEGATIVE = 0.005, 0.02
"""A standard error and a negative probability, relative to the peak, that are worth a warning."""

_ENTRY_LIMIT = 2**22
"""The most entries in an estimated distribution."""


@dataclass(frozen=True, repr=False, eq=False)
class CountDistribution:
    """The outcome of `count_distribution`.

    Attributes:
        probs: The probability of each total, with one axis per group.
        stderr: Its standard error, which is 0 where it is exact.
    """

    probs: Array
    stderr: Array

    def __repr__(self) -> str:
        error = f"standard errors up to {self.stderr.max():.1g}" if self.stderr.any() else "exact"
        return f"<CountDistribution: shape {self.probs.shape}, {error}>"


def count_distribution(
    state: Any,
    groups: Any = None,
    *,
    detector: str = "pnr",
    dark_counts: Any = 0,
    seed: Any = None,
    rtol: float = 0.005,
) -> CountDistribution:
    r"""The joint distribution of totals :math:`\sum_{k \in G} x_k` in groups :math:`G` of modes.

    Photon totals are exact to about 1e-15, and are listed until the remaining probability is below
    that. Click totals are exact on up to 20 modes. Beyond that they are unbiased estimates in phase
    space (Drummond et al., 2022), whose far tails can be slightly negative and have less certain
    errors.

    Args:
        state: A `GaussianState`, or the matrix of one.
        groups: Lists of modes that do not overlap. By default, one group of all.
        detector: "pnr" for counts, "threshold" for clicks.
        dark_counts: The mean dark counts of each detector: one number, or shape (modes,).
        seed: Fixes the random draws of an estimate.
        rtol: An estimate goes on until no standard error exceeds this fraction of the peak,
            or for a million draws; for up to 100 times as many if it is below 0.002.

    >>> pair = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> gbs.count_distribution(pair).probs[:5].round(4)
    array([0.75  , 0.    , 0.1875, 0.    , 0.0469])
    """
    light = fixed_light(state, "state").check()
    rates = as_rates(dark_counts, light.modes, order=labels_of(state))
    if groups is not None and is_shuffled(labels_of(state)):
        raise ValueError(
            "groups has numbers, which may be positions or the state's own vertices, since those "
            "are not sorted. Make the graph with its vertices sorted, or pass a plain matrix."
        )
    sets = _as_groups(groups, light.modes)
    rng = as_generator(seed)
    rtol = as_positive(rtol, "rtol")
    if as_detector(detector).counts_photons:
        if len(sets) == 1:
            probs = total_distribution(light.moments.marginal(sets[0]), rates[sets[0]].sum())
        else:
            probs = joint_distribution(light.moments, rates, sets)
    elif sum(map(len, sets)) <= TABLE_LIMIT:
        probs = click_totals(light, sets, rates).reshape([len(group) + 1 for group in sets])
    else:
        return _estimated(light.moments, rates, sets, rng, rtol)
    return CountDistribution(probs, np.zeros(probs.shape))


def _as_groups(groups: Any, modes: int) -> list[Array]:
    if groups is None:
        return [np.arange(modes)]
    try:
        sets = [np.array(list(group)) for group in groups]
    except (TypeError, ValueError):
        sets = []
    if not sets or any(group.ndim != 1 or group.dtype.kind not in "iu" for group in sets):
        raise ValueError(
            "groups must be a list of non-empty lists of modes, such as [[0, 1], [2, 3]], but got "
            f"{groups!r:.60}."
        )
    every = np.concatenate(sets)
    if every.min() < 0 or every.max() >= modes or len(set(every.tolist())) < len(every):
        raise ValueError(
            f"groups repeats a mode, or has one outside 0 to {modes - 1}. Name each at most once."
        )
    return sets


def _estimated(
    light: Moments, rates: Array, groups: Sequence[Array], rng: np.random.Generator, rtol: float
) -> CountDistribution:
    """Estimate click totals in phase space. The scatter between batches gives the errors."""
    shape = [len(group) + 1 for group in groups]
    if math.prod(shape) > _ENTRY_LIMIT or math.prod(shape[:-1]) * _BATCH > 4 * _ENTRY_LIMIT:
        raise LimitError(
            f"The distribution of these groups has the shape {tuple(shape)}, past the limit of "
            f"{_ENTRY_LIMIT:.0e} entries. Use fewer or smaller groups."
        )
    modes = np.concatenate(groups)
    edges = np.cumsum([len(group) for group in groups])[:-1]
    source = PositiveP(*light.marginal(modes).parts)
    sums, squares = np.zeros((2, math.prod(shape)))
    extension = np.clip((_FINE_RTOL / rtol) ** 2, 1, _MOST_EXTENSION)
    for batches in range(1, int(_MOST_BATCHES * extension) + 1):
        silent = np.exp(-source.intensities(rng, _BATCH) - rates[modes, None])
        *first, last = (_coins(x.real.copy(), x.imag.copy()) for x in np.split(silent, edges))
        joint = np.ones((1, _BATCH))
        for table in first:
            joint = (joint[:, None] * table).reshape(-1, _BATCH)
        estimate = (joint @ last.T).real.ravel() / _BATCH
        sums += estimate
        squares += estimate**2
        probs = sums / batches
        stderr = np.sqrt(np.maximum(squares / batches - probs**2, 0) / max(batches - 1, 1))
        if batches >= _FEWEST_BATCHES and stderr.max() <= rtol * min(probs.max(), 1):
            break
    is_noisy = stderr.max() > max(rtol, _NOISY) * min(probs.max(), 1)
    if is_noisy or probs.min() < -_TOO_NEGATIVE * probs.max():
        warn(
            f"After {batches * _BATCH:,} draws the distribution of the clicks has standard errors "
            f"of {stderr.max():.1g}, and those are uncertain too. Phase space is noisy for strong "
            "squeezing with little loss; use qml.probs(op=gbs.Clicks(...)) with shots."
        )
    return CountDistribution(probs.reshape(shape), stderr.reshape(shape))


@vectorised
def _coins(real: Array, imag: Array) -> Array:
    """The distribution of the number of clicks among independent detectors, for each draw.

    A detector that is silent with the chance `s` turns `P(k)` into `P(k-1) + s (P(k) - P(k-1))`.
    In phase space `s = a + ib` is complex, and so is `P = x + iy`.

    Args:
        real: The real part of each `s`, shape (modes, draws).
        imag: The imaginary part, in the same shape.

    Returns:
        `P(k)` for 0 to `modes` clicks, shape (modes + 1, draws).
    """
    modes, draws = real.shape
    table = np.zeros((2, modes + 2, draws))  # x and y; row k + 1 holds P(k), and row 0 stays empty
    table[0, 1] = 1
    for mode in range(modes):
        a, b = real[mode], imag[mode]
        for row in range(mode + 2, 0, -1):
            x, y = table[0, row], table[1, row]
            left_x, left_y = table[0, row - 1], table[1, row - 1]
            for n in range(draws):
                u, v = x[n] - left_x[n], y[n] - left_y[n]
                x[n] = left_x[n] + a[n] * u - b[n] * v
                y[n] = left_y[n] + a[n] * v + b[n] * u
    return table[0, 1:] + 1j * table[1, 1:]
