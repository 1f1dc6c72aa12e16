"""The circles on which a Fourier sum over the generating function `G` of photon numbers is taken.

On circles of the radii `ρ`, the terms are as large as `G(ρ) Π_d M_d(ρ_d)`. There,

    M_d(ρ) = Σ_n P(a wanted report of detector d | n photons) / ρⁿ.

The logarithm of that size is convex in `log ρ`, and its minimum is a saddle point, where the sum
cancels least. `G(ρ z) / G(ρ)` belongs to the light with the weights `ρ`, and a circle needs a point
for each photon number that this light can reach. So smaller circles need fewer points.
"""

from bisect import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...gaussian.forms import Moments
from ...numerics.generating import Sector
from ...types import Array
from ..totals import LOG_RADII, Spectrum

_WIDENING = np.log(3)
"""The log of the factor by which the terms may grow for the sake of wider circles."""

_WIDEST = np.log(100)
"""The largest `log ρ` of a detector that may stay silent. Derivatives lose digits as it grows."""

_MOVES = np.geomspace(1e-6, 8, 64)
"""The distances in `log ρ` by which circles may be moved away from the saddle point."""

_LONGEST_STEP = 3.0
"""The largest change of any `log ρ` in one step of Newton's method."""

_CLOSE_ENOUGH = 0.02
"""Newton's method stops once its step would lower the log of the size by about half of this."""

_MOST_STEPS, _MOST_HALVINGS = 60, 40
"""The most steps of Newton's method, and the most trials in the line search of each."""

_DAMPING = 0.01
"""It is added to the diagonal of the Hessian, to keep that invertible."""


class Need(NamedTuple):
    """The terms of one `M_d`: photon numbers, and the log of the chance of a wanted report."""

    photons: Array
    log_chances: Array


class Weighted(NamedTuple):
    """The light with the weights `ρ`: `log G(ρ)` up to a constant, its moments and dark counts."""

    log_norm: float
    excess: Array
    mean: Array
    rates: Array


class Arrivals(NamedTuple):
    """The photon numbers at some detectors, in plain numbers.

    Attributes:
        sector: `K` and `b` of the light on their modes.
        owners: The detector of each of its rows.
        rates: The mean dark counts of each detector.
    """

    sector: Sector
    owners: Array
    rates: Array

    def weighted(self, log_radii: Array) -> Weighted | None:
        """The light with the weights `ρ`, or None if they make it unphysical.

        With `K` and `b` scaled by `√ρ` on each row and column, `Q = (I - K)⁻¹` is the Husimi
        covariance. The excess is `Q K`, the mean is `Q b`, and `2 log G = b·Q b - log det(I - K)`,
        apart from the dark counts.
        """
        roots = np.exp(log_radii[self.owners] / 2)
        rates = self.rates * np.exp(log_radii)
        matrix = self.sector.matrix * np.outer(roots, roots)
        loops = roots * (0 if self.sector.loops is None else self.sector.loops)
        gap = np.eye(len(matrix)) - matrix
        try:
            factor = np.linalg.cholesky(gap)
        except np.linalg.LinAlgError:
            return None
        husimi = np.linalg.inv(gap)
        mean = husimi @ loops
        log_norm = loops @ mean / 2 - np.log(factor.diagonal()).sum() + rates.sum()
        return Weighted(log_norm, husimi @ matrix, mean, rates)

    def moments(self, light: Weighted) -> tuple[Array, Array]:
        """The means and the covariance of the photon numbers.

        For the excess `E` and the mean `m`, with rows `i` of detector `d` and rows `j` of `e`,

            ⟨n_d⟩ = Σ_i (E_ii + m_i²) / 2 + rate_d,
            Cov(n_d, n_e) = Σ_ij E_ij (E_ij / 2 + m_i m_j) + δ_de ⟨n_d⟩.
        """
        members = self.owners == np.arange(len(self.rates))[:, None]
        means = members @ (light.excess.diagonal() + light.mean**2) / 2 + light.rates
        bunching = light.excess * (light.excess / 2 + np.outer(light.mean, light.mean))
        return means, members @ bunching @ members.T + np.diag(means)

    def reach(self, log_radii: Array, detectors: Array, log_tail: float) -> int:
        """`Spectrum.reach` for the total of these detectors, in the weighted light."""
        light = self.weighted(log_radii)
        rows = np.flatnonzero(np.isin(self.owners, detectors))
        assert light is not None
        own = Moments(light.excess[np.ix_(rows, rows)], light.mean[rows])
        return Spectrum.of(own, light.rates[detectors].sum()).reach(log_tail)


def log_radii_for(
    arrivals: Arrivals, needs: Sequence[Need], are_open: Array, growth: float
) -> Array:
    """The saddle point, with the circles then shrunk until the terms have grown by `growth`.

    `are_open` marks the counters of which several counts are wanted. If those reach far into the
    tail of the light, the circle is widened instead, so that the rare counts keep their digits.
    """
    widest = np.where([need.photons[0] == 0 for need in needs], _WIDEST, LOG_RADII[1])
    logs, means = _saddle(arrivals, needs, widest)
    widens = are_open & (2 * means < [need.photons[-1] for need in needs])
    inwards, outwards = np.where(widens, 0.0, -1.0), np.where(widens, 1.0, 0.0)
    logs = _moved(arrivals, needs, logs, inwards, np.log(growth), widest)
    return _moved(arrivals, needs, logs, outwards, _WIDENING, widest)


def _log_size(arrivals: Arrivals, needs: Sequence[Need], logs: Array) -> float:
    """The log of the size of the terms, up to a constant."""
    if (light := arrivals.weighted(logs)) is None:
        return np.inf
    return light.log_norm + sum(_bound(*pair)[0] for pair in zip(needs, logs, strict=True))


def _bound(need: Need, log_radius: float) -> tuple[float, float, float]:
    """`log M_d`, and the mean and the variance of the photon number among its terms."""
    if len(need.photons) == 1:
        return need.log_chances[0] - need.photons[0] * log_radius, need.photons[0], 0.0
    logs = need.log_chances - need.photons * log_radius
    shares = np.exp(logs - logs.max())
    total = shares.sum()
    mean = shares @ need.photons / total
    return logs.max() + np.log(total), mean, shares @ (need.photons - mean) ** 2 / total


def _saddle(arrivals: Arrivals, needs: Sequence[Need], widest: Array) -> tuple[Array, Array]:
    """`log ρ` by Newton's method, and the mean photon numbers there. A rough minimum will do.

    The gradient of the log of the size is the mean photon number of the weighted light, minus that
    among the terms of `M_d`. The Hessian is the sum of the two covariances.
    """
    logs = np.zeros(len(needs))
    size = _log_size(arrivals, needs, logs)
    for _ in range(_MOST_STEPS):
        light = arrivals.weighted(logs)
        assert light is not None
        means, covariance = arrivals.moments(light)
        _, wanted, spreads = np.array([_bound(*x) for x in zip(needs, logs, strict=True)]).T
        can_move = np.where(wanted > means, logs < widest, logs > LOG_RADII[0])
        hessian = covariance * np.outer(can_move, can_move) + np.diag(spreads + _DAMPING)
        step = np.linalg.solve(hessian, (wanted - means) * can_move)
        if step @ (wanted - means) < _CLOSE_ENOUGH:
            break
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for fraction in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = np.clip(logs + fraction * step, LOG_RADII[0], widest)
            if (smaller := _log_size(arrivals, needs, trial)) < size:
                logs, size = trial, smaller
                break
        else:
            break
    return logs, means


def _moved(
    arrivals: Arrivals,
    needs: Sequence[Need],
    logs: Array,
    direction: Array,
    growth: float,
    widest: Array,
) -> Array:
    """The furthest point in this direction at which the log of the size has grown by so much."""
    if not direction.any():
        return logs
    trials = np.minimum(logs + np.append(0, _MOVES)[:, None] * direction, widest)
    allowed = _log_size(arrivals, needs, logs) + growth
    first_too_large = bisect(trials, allowed, lo=1, key=lambda x: _log_size(arrivals, needs, x))
    return trials[first_too_large - 1]
