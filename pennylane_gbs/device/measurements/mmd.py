"""The squared maximum mean discrepancy between clicks and data, from a state or from shots.

For the kernel `exp(-|x - y|² / 2σ²)` on bits it is `E_S[(⟨Z_S⟩_model - ⟨Z_S⟩_data)²]`, where each
mode is in the string `S` with probability `(1 - exp(-1 / 2σ²)) / 2` (Recio-Armengol, Ahmed and
Bowles, 2025). Both estimates leave out the pairs of a row with itself, and so are unbiased.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from pennylane.exceptions import DeviceError
from scipy.stats import binom

from ...autodiff.batches import each_member
from ...autodiff.tracing import scatter
from ...errors import LimitError, warn
from ...exact.clicks.bits import Bits, WeightedBits, kernel_sums
from ...exact.clicks.phase_space import z_estimates
from ...exact.clicks.z_strings import z_means
from ...exact.model import Model
from ...formats.files.samples import labelled_samples
from ...formats.files.targets import as_target
from ...inputs.checks import as_count, as_vector
from ...inputs.labels import columns_of, positions
from ...numerics.rows import dense
from ...optics.detectors.banks import CLICKS
from ...types import Array, Tensor
from .base import MeasurementRequest, Statistic, check_pairs
from .weighted import Shots, ShotWeights

LONGEST = 14
"""The most modes in a string that is computed exactly. Longer ones are estimated."""

_ENTRY_LIMIT = 2e8
"""The most numbers in the derivatives of all strings of a call."""

_PAIR_LIMIT = 1e11
"""The most words that the kernel sums of a call may compare, at about a nanosecond each."""


def mmd(
    samples: Any, bandwidth: Any, wires: Any = None, *, terms: int = 2000
) -> MeasurementRequest:
    r"""Measure the squared maximum mean discrepancy between the clicks and a data set.

    .. math::
        \mathrm{MMD}^2 = E\,k(x, x') - 2 E\,k(x, y) + E\,k(y, y'), \qquad
        k(x, y) = e^{-|x - y|^2 / 2\sigma^2}

    for clicks :math:`x` of the circuit and rows :math:`y` of the data. Without shots it is
    estimated from `terms` random products of :math:`Z_k = 1 - 2x_k`, called Z strings, drawn afresh
    from the device's seed at each call. With shots it is estimated from those. Values and gradients
    are unbiased either way, so a value can fall slightly below 0.

    Args:
        samples: Zeros and ones, shape (rows, wires), in any form that `read_samples` describes.
            Or a target distribution: a dict from bit strings to probabilities, or a vector of them
            in the order of `qml.probs`.
        bandwidth: :math:`\sigma`, or several to average over. A string has about
            :math:`\text{wires} / 4\sigma^2` modes, and its time doubles with each of them.
        wires: One for each column. By default, all. Columns that have the names of these wires,
            or of the vertices on them, are matched by name.
        terms: The number of Z strings.

    Returns:
        A measurement, whose result is a number.

    >>> @qml.qnode(qml.device("gbs.waw", seed=0))
    ... def distance(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     return gbs.mmd([[0, 0], [1, 1]] * 500, bandwidth=1.0)
    >>> print(f"{distance(0.2):.2f} {distance(0.8):.3f}")
    0.27 0.004
    """
    labels: tuple = ()
    if isinstance(samples, Bits):
        data = samples
    elif target := as_target(samples, None, CLICKS):
        data = WeightedBits(*target)
    else:
        table = labelled_samples(samples, CLICKS)
        data, labels = Bits(np.asarray(table)), columns_of(table)
    bandwidth, terms = as_bandwidth(bandwidth), as_count(terms, "terms")
    return Discrepancy.request(
        wires=wires, data=data, labels=labels, bandwidth=bandwidth, terms=terms
    )


def as_bandwidth(bandwidth: Any) -> tuple[float, ...]:
    values = np.atleast_1d(as_vector(bandwidth, "bandwidth"))
    if values.ndim > 1 or not values.size or not 1e-100 < values.min() <= values.max() < 1e100:
        raise ValueError(
            f"bandwidth must be a positive number or a list of them, but got {bandwidth!r}. The "
            "square root of the median distance between rows is a usual choice."
        )
    return tuple(values.tolist())


class Discrepancy(Statistic):
    name = "gbs.mmd"
    is_random = True

    def check(self) -> None:
        check_pairs(self)
        given = self.process.options["data"].columns
        if given != len(self.columns):
            raise DeviceError(
                f"gbs.mmd: samples has {given} columns, but {len(self.columns)} wires are "
                "measured. Give one row per sample, and name one wire per column in wires=."
            )
        kinds = map(self.setting.readout.kind, self.columns.tolist())
        if not self.setting.shots and not all(kind.sees_any_photon for kind in kinds):
            raise DeviceError(
                "gbs.mmd has no exact value behind a gbs.Response that can miss a photon, or "
                "report one in the dark. Set shots."
            )
        if labels := self.process.options["labels"]:
            names = self.setting.columns.names(self.columns)
            if places := positions(labels, "gbs.mmd: the columns of samples", *names):
                self.columns = self.columns[np.argsort(places)]

    def exact(self, model: Model) -> Tensor:
        data, _, bandwidth, terms = self.process.options.values()
        return _from_strings(model, self.columns, data, bandwidth, terms)

    @classmethod
    def exact_together(cls, statistics: Sequence[Any], model: Model) -> list[Tensor]:
        """Evaluate each MMD with random strings of its own."""
        models = (replace(model, seed=model.seed + k) for k in range(len(statistics)))
        return [each_member(x.exact, own) for x, own in zip(statistics, models, strict=True)]

    def estimate(self, shots: Shots) -> Tensor:
        clicks, options = dense(shots.read(self.columns)), self.process.options
        return _from_shots(clicks, shots.weights, options["data"], options["bandwidth"])


def _from_strings(
    model: Model, columns: Array, data: Bits, bandwidth: tuple[float, ...], terms: int
) -> Tensor:
    """The MMD² without shots, as the mean of `(⟨Z_S⟩_model - ⟨Z_S⟩_data)²` over random strings.

    The mean `t` of `N` rows of data has a variance that biases this square. Its unbiased estimate
    `(1 - t²) / (N - 1)` is subtracted.
    """
    rng = np.random.default_rng([int(model.seed), 0])
    moments = model.light.off_zero.moments
    detectors = [model.readout.group(k) for k in columns.tolist()]
    width = max(map(len, detectors))
    vacuum = moments.modes  # the index of one more mode, which is empty
    groups, not_empty = _strings(len(columns), width, bandwidth, terms, rng)
    dark_counts = np.zeros(vacuum) if model.dark_counts is None else model.dark_counts
    if min(map(len, detectors)) < width:  # an empty mode fills the smaller detectors up
        moments = moments.placed(np.arange(vacuum), vacuum + 1)
        dark_counts = anp.concatenate([dark_counts, np.zeros(1)])
    light = moments.excess, moments.displacement, dark_counts
    modes = np.array([group + (vacuum,) * (width - len(group)) for group in detectors])
    by_mode = [modes[strings].swapaxes(1, 2).reshape(-1, strings.shape[1]) for strings in groups]
    short = [strings for strings in by_mode if len(strings) <= LONGEST * width]
    long = [strings for strings in by_mode if len(strings) > LONGEST * width]
    first = second = z_means(*light, short, width) if short else np.zeros(0)
    if long:  # a square is unbiased only as a product of two independent estimates
        first = anp.concatenate([first, z_estimates(*light, long, width, rng)])
        second = anp.concatenate([second, z_estimates(*light, long, width, rng)])
        if not np.abs(getval(first * second)).max() < terms**0.5 + 1:
            warn(
                f"gbs.mmd drew Z strings of over {LONGEST} modes, whose estimates are very noisy "
                "for this strongly squeezed light. Widen the bandwidth, or set shots."
            )
    target = np.concatenate([data.z_means(strings) for strings in groups])
    bias = (1 - target**2) / (data.rows - 1) if data.rows > 1 else 0.0
    return not_empty * anp.mean((first - target) * (second - target) - bias)


def _strings(
    modes: int, width: int, bandwidth: Sequence[float], terms: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Draw `terms` strings that are not empty, since an empty one adds nothing to the MMD².

    It returns an array of shape (length, strings) for each length, in rising order, and the chance
    that a string is not empty.
    """
    cumulative = np.cumsum(_length_distribution(modes, tuple(bandwidth)))
    evenly = (np.arange(terms) + rng.random()) / terms * cumulative[-1]  # systematic sampling
    lengths, counts = np.unique(1 + np.searchsorted(cumulative, evenly), return_counts=True)
    if counts @ (2.0 * width * lengths + 1) ** 2 > _ENTRY_LIMIT:
        raise LimitError(
            f"gbs.mmd would need {terms} Z strings of up to {width * lengths[-1]} modes, past the "
            f"limit of {_ENTRY_LIMIT:.0e} numbers. Widen the bandwidth, lower terms, or set shots."
        )
    groups = []
    for length, count in zip(lengths, counts, strict=True):  # Floyd's sampling without repeats
        strings = np.empty((length, count), dtype=np.int64)
        for position, top in enumerate(range(modes - length, modes)):
            drawn = rng.integers(top + 1, size=count)
            strings[position] = np.where((strings[:position] == drawn).any(axis=0), top, drawn)
        groups.append(strings)
    return groups, cumulative[-1]


@lru_cache(16)
def _length_distribution(modes: int, bandwidth: tuple[float, ...]) -> Array:
    """The chance of each length of a string from 1 to `modes`, averaged over the bandwidths."""
    chances = -np.expm1(-0.5 / np.square(bandwidth)) / 2
    return binom.pmf(np.arange(1, modes + 1)[:, None], modes, chances).mean(axis=1)


def between(rows: Array, data: Bits, bandwidth: tuple[float, ...]) -> float:
    """The MMD² between two tables of bits."""
    return float(_from_shots(rows, ShotWeights(np.full(len(rows), 1 / len(rows))), data, bandwidth))


def _from_shots(
    clicks: Array, weights: ShotWeights, data: Bits, bandwidth: tuple[float, ...]
) -> Tensor:
    """`E k(x, x') - 2 E k(x, y) + E k(y, y')`, for weighted shots `x` and rows `y` of the data."""
    rows, inverse, _ = Bits(clicks).distinct
    theirs, _, counts = data.distinct
    work = (len(rows) + len(theirs)) ** 2 * rows.shape[1]
    if work > _PAIR_LIMIT:
        raise LimitError(
            f"gbs.mmd would compare {len(rows):,} distinct shots and {len(theirs):,} distinct rows "
            f"of samples, past the limit of {_PAIR_LIMIT:.0e} steps. Use fewer, or shots=None."
        )
    kernel, paired = _kernel(data.columns, bandwidth), weights.paired
    pooled = scatter(paired, inverse, len(rows))
    # Each shot's pair with itself, where the kernel is 1, is taken out again.
    own = anp.sum(pooled * kernel_sums(rows, rows, kernel, pooled)) - anp.sum(paired**2)
    cross = anp.sum(weights.each * kernel_sums(rows, theirs, kernel, counts / data.rows)[inverse])
    return own - 2 * cross + _within(data, bandwidth)


def _kernel(modes: int, bandwidth: Sequence[float]) -> Array:
    """The kernel at each Hamming distance from 0 to `modes`, averaged over the bandwidths."""
    return np.exp(-np.arange(modes + 1)[:, None] / (2 * np.square(bandwidth))).mean(axis=1)


@lru_cache(2)
def _within(data: Bits, bandwidth: tuple[float, ...]) -> float:
    """The mean kernel between two rows of the data. One row counts as an exact distribution."""
    rows, _, counts = data.distinct
    total = counts @ kernel_sums(rows, rows, _kernel(data.columns, bandwidth), counts)
    return (total - data.rows) / (data.rows * (data.rows - 1)) if data.rows > 1 else total
