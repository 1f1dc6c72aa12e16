"""The exact distribution of the total photon number, in one or several groups of modes.

With `w = 1 / (1 - z)`, the generating function of a total is

    G(z) = det((E + w) / w)^(-1/2) · exp(-b·(E + w)⁻¹ b / 2)

for the excess covariance `E` and the mean `b`. On the unit circle `Re w = 1/2`, so that `E + w`
has its eigenvalues in the right half-plane, and their principal roots give the right branch. A
Fourier transform then yields the probabilities, to about 1e-15 each. The circle gets so many points
that less than 1e-17 lies beyond them.

One rare total needs a relative accuracy instead. It is read off a circle of another radius `ρ`,
which is the distribution of the light weighted by `ρ`. That radius makes the total a typical one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from scipy.optimize import brentq

from ..autodiff.batches import Arrays, each_member
from ..autodiff.tracing import accelerated, gather
from ..errors import LimitError
from ..gaussian.forms import Moments
from ..gaussian.light import Light
from ..types import Array, Tensor

_WORK_LIMIT = 2e11
"""The most arithmetic steps in a joint distribution."""

_ENTRY_LIMIT = 1e8
"""The most numbers in the arrays behind one distribution."""

LOG_RADII = (-40.0, 20.0)
"""The range of `log ρ`."""

_LOG_TAIL = -39.2
"""The log of the probability that may lie beyond a circle's points: just under 1e-17."""

_LOG_RARE_TAIL = -50
"""The same for the weighted light from which one rare total is read."""

_SPARE_POINTS = 8
"""Extra points on a circle, since a derivative adds photons to light that may have none."""

_DAMPING = 1e-3
"""The factor on what folds back in `rough_head`. Rounding errors grow by its inverse."""

_LEAST_MEAN = 0.1
"""The mean that is aimed at for the total 0, since a mean of 0 would need the radius 0."""


def of_total(
    function: Callable[[Moments, Tensor], Tensor], light: Light, modes: Array, dark_counts: Tensor
) -> Tensor:
    """Apply `total_distribution` or `total_probability` to the total of these modes.

    The members of a batch are taken in turn, since each needs a circle of its own.
    """
    rate = 0.0 if dark_counts is None else anp.sum(gather(dark_counts, modes), axis=-1)
    moments = light.moments.marginal(modes)
    return each_member(lambda own, rates: function(own, *rates), moments, Arrays([rate], [0]))


def total_distribution(light: Moments, dark_counts: Tensor, entries: int | None = None) -> Tensor:
    """The differentiable distribution of all photons and dark counts. By default, all of it."""
    axes = Spectrum.of(light, getval(dark_counts))
    reach = axes.reach()
    return _on_circle(light, dark_counts, axes, 1.0, reach, np.arange(entries or reach))


def rough_head(light: Moments, tail: float, most: int) -> Array:
    """The distribution of the total, until less than `tail` is left or `most` entries are full.

    It is for forecasts, and takes only one point per entry. What lies beyond the last entry folds
    back onto the others, but a circle inside the unit circle damps it by `_DAMPING`.
    """
    axes = Spectrum.of(light, 0.0)
    size = min(axes.reach(np.log(tail)), most)
    totals = _on_circle(light, 0.0, axes, _DAMPING ** (1 / size), size, np.arange(size))
    return totals[: np.searchsorted(np.cumsum(totals), 1 - tail) + 1]


def total_probability(light: Moments, dark_counts: Tensor, total: int) -> Tensor:
    """The probability of one total, good to its own last digits."""
    axes = Spectrum.of(light, getval(dark_counts))
    radius = axes.radius_for(total)
    reach = max(axes.weighted(radius).reach(_LOG_RARE_TAIL), total) + _SPARE_POINTS
    return _on_circle(light, dark_counts, axes, radius, reach, np.array([total]))[0]


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of `E`, the mean along them, and the mean dark counts."""

    values: Array
    vectors: Array | None
    drives: Array
    dark_counts: float

    @classmethod
    def of(cls, light: Moments, dark_counts: float) -> "Spectrum":
        if light.mean is None and not isbox(light.excess):
            values = np.linalg.eigvalsh(light.excess)
            return cls(values, None, np.zeros(len(values)), dark_counts)
        values, vectors = np.linalg.eigh(getval(light.excess))
        return cls(values, vectors, getval(light.displacement) @ vectors, dark_counts)

    def weighted(self, weight: float) -> "Spectrum":
        """The spectrum of the light whose generating function is `G(weight · z) / G(weight)`."""
        gaps = 1 - (weight - 1) * self.values
        values = weight * self.values / gaps
        drives = weight**0.5 * self.drives / gaps
        return Spectrum(values, self.vectors, drives, weight * self.dark_counts)

    def radius_for(self, total: int) -> float:
        """The weight under which the mean is this total, or comes as near to it as it can."""

        def excess(log_weight: float) -> float:
            values, _, drives, dark_counts = self.weighted(np.exp(log_weight))
            return (values + drives**2).sum() / 2 + dark_counts - max(total, _LEAST_MEAN)

        low, high = LOG_RADII
        if self.values.max() > 0:  # stay inside the pole, where the light becomes unphysical
            high = min(high, np.log1p((1 - 1e-9) / self.values.max()))
        return np.exp(high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-14))

    def reach(self, log_tail: float = _LOG_TAIL) -> int:
        """A total `n` with `log P(total ≥ n) ≤ log_tail`.

        Chernoff's bound `P(total ≥ n) ≤ G(z) / zⁿ` is tried on a grid of `z > 1` below the pole.
        """
        values, _, drives, dark_counts = self
        steps = np.geomspace(1e-6, 0.97, 80) / max(np.abs(values).max(), 1e-4)  # z - 1
        gaps = 1 - np.outer(steps, values)
        logs = (steps[:, None] * drives**2 / gaps - np.log(gaps)).sum(axis=1) / 2
        return int(((logs + dark_counts * steps - log_tail) / np.log1p(steps)).min()) + 1


def _on_circle(
    light: Moments, dark_counts: Tensor, axes: Spectrum, radius: float, reach: int, totals: Array
) -> Tensor:
    """The probabilities of these totals, from `G` at about `reach` points of a circle.

    At the `T` points `z_j = ρ exp(2πi (j + 1/2) / T)`, `P(n) = Σ_j G(z_j) z_j⁻ⁿ / T`. Dark counts
    multiply `G` by `exp(-rate / w)`. With `R = (E + w)⁻¹` and `u = R b`, the derivatives of `log G`
    are `(u uᵀ - R) / 2` in `E`, `-u` in `b`, and `-1 / w` in the rate. `quick` evaluates these in
    the eigenbasis of `E`; `plain` is the same function in a form that autograd can differentiate.
    """
    values, vectors, drives, rate = axes
    size = max(reach, totals[-1] + 1)
    size += size % 2
    _check(size * len(values), 0)

    poles = _poles(size, radius)[: size // 2]  # the other half are their conjugates
    resolved = 1 / (values + poles[:, None])
    logs = -(_log1p(values / poles[:, None]).sum(axis=1) + resolved @ drives**2) / 2 - rate / poles
    generating = np.exp(logs - logs.real.max())
    turns = np.exp(logs.real.max() - totals * (np.log(radius) + 1j * np.pi / size)) * 2 / size

    def quick(*_: Array) -> tuple[Array, Callable]:
        def backward(cotangent: Array) -> list[Array | None]:
            spread = np.zeros(size, complex)
            spread[totals] = cotangent * turns
            weights = np.fft.fft(spread)[: size // 2] * generating
            by_dark = -(weights @ (1 / poles)).real
            if vectors is None:
                return [None, None, by_dark]
            pulled = resolved * drives
            inner = ((pulled.T * weights) @ pulled - np.diag(weights @ resolved)).real / 2
            return [vectors @ inner @ vectors.T, -vectors @ (weights @ pulled).real, by_dark]

        return np.maximum((np.fft.fft(generating, size)[totals] * turns).real, 0), backward

    def plain(excess: Tensor, mean: Tensor, rate: Tensor) -> Tensor:
        _check(size * max(len(values) ** 2, len(totals)), 0)
        shifted = (excess + anp.transpose(excess)) / 2 + poles[:, None, None] * np.eye(len(values))
        scales = np.exp(np.log(values + poles[:, None]).mean(axis=1))[:, None, None]
        roots = anp.linalg.det(shifted / scales) ** -0.5  # 1 in value, so on the principal branch
        exponents = -anp.sum(anp.linalg.inv(shifted) * anp.outer(mean, mean), axis=(1, 2)) / 2
        exponents = exponents - rate / poles
        moved = generating * roots * anp.exp(exponents - getval(exponents))
        waves = np.exp(-2j * np.pi * (np.outer(totals, np.arange(size // 2)) % size) / size)
        return anp.real(turns * anp.dot(waves, moved))

    return accelerated(plain, quick)(light.excess, light.displacement, dark_counts)


def _log1p(values: Array) -> Array:
    """`log(1 + values)` for complex numbers, with all its digits both near 0 and near -1."""
    is_small = np.abs(values) < 0.5
    small, large = values * is_small, 1 + values * ~is_small
    moduli = np.log1p(2 * small.real + np.abs(small) ** 2) / 2 + np.log(np.abs(large))
    return moduli + 1j * np.angle(1 + values)


def joint_distribution(light: Moments, dark_counts: Array, groups: Sequence[Array]) -> Array:
    """The distribution of the totals in disjoint groups, one axis per group. In plain numbers."""
    sizes = [
        Spectrum.of(light.marginal(group), dark_counts[group].sum()).reach() for group in groups
    ]
    rows = np.concatenate([np.concatenate([group, group + light.modes]) for group in groups])
    _check(math.prod(sizes), 100 * math.prod(sizes[:-1]) * (len(rows) ** 3 / 8 + 1e4))

    mean = light.displacement[rows]
    axes = [
        (2 * len(g), _poles(size), dark_counts[g].sum())
        for g, size in zip(groups, sizes, strict=True)
    ]
    table = np.fft.fftn(np.exp(_log_generating(light.excess[np.ix_(rows, rows)], mean, axes)))
    for size, counts in zip(sizes, np.indices(sizes, sparse=True), strict=True):
        table *= np.exp(-1j * np.pi * counts / size) / size
    return np.maximum(table.real, 0)


def _log_generating(excess: Array, mean: Array, axes: list[tuple[int, Array, float]]) -> Array:
    """`log G` on the grid of all circles, with an axis for each group.

    `axes` holds each group's number of rows, its points `w`, and its mean dark counts. At each of
    its points, a Schur complement eliminates the first group and leaves a problem of the same form.
    """
    (width, poles, dark_counts), *rest = axes
    block, own = excess[:width, :width], mean[:width]

    def log_det(matrix: Array) -> Array:
        return np.log(np.linalg.eigvals(matrix) + poles[:, None]).sum(axis=1)

    whole = log_det(block)
    logs = (width * np.log(poles) - whole) / 2 - dark_counts / poles
    if own.any():  # the matrix determinant lemma: b·A⁻¹ b = det(A + b bᵀ) / det(A) - 1
        logs -= np.expm1(log_det(block + np.outer(own, own)) - whole) / 2
    if not rest:
        return logs
    tables = []
    for pole, log in zip(poles, logs, strict=True):
        gain = np.linalg.solve(block + pole * np.eye(width), excess[:width, width:]).T
        left = excess[width:, width:] - gain @ excess[:width, width:]
        tables.append(log + _log_generating(left, mean[width:] - gain @ own, rest))
    return np.array(tables)


def _poles(size: int, radius: float = 1.0) -> Array:
    """`1 / (1 - z)` at even steps around a circle, which straddle the positive axis."""
    angles = 2 * np.pi * (np.arange(size) + 0.5) / size
    return -1 / np.expm1(np.log(radius) + 1j * angles)


def _check(entries: float, work: float) -> None:
    if entries > _ENTRY_LIMIT or work > _WORK_LIMIT:
        raise LimitError(
            f"This distribution of photon totals needs {entries:.1e} numbers and {work:.1e} "
            f"steps, past the limits of {_ENTRY_LIMIT:.0e} and {_WORK_LIMIT:.0e}. Use fewer groups "
            "or dimmer light."
        )
