"""Rules that write the chance of a report as `Σ_j factor_j · z_jⁿ`, for each detector.

A bank of click detectors has a *signed* rule, with the points `j/N`. It is exact, but it cancels
for many clicks or in weak light.

Any detector has a *circle*. With `z = ρ ζ` and `T` points `ζ` on the unit circle, a Fourier
transform of its response is right for all photon numbers below `T`.

Counters share one circle. Put `z_d = ρ_d t ω_d`. The `T` points `t` fix the total of their counts.
At that total, `n_d + 1` roots of unity `ω_d` fix the count `n_d`, and the smallest count needs
none. So the number of points grows with the product of the counts.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import autograd.numpy as anp
import gmpy2
import numpy as np

from ...autodiff.stacks import flat, product
from ...autodiff.tracing import gather, place
from ...numerics.rows import rows_below
from ...optics.detectors.banks import Bank
from ...optics.detectors.base import Detector
from ...types import Array, Tensor
from .radii import Arrivals, Need, log_radii_for
from .schur import levels_of

POINT_LIMIT = 2**22
"""The most points in a sum. Each is one Gaussian state."""

LOG_TAIL = math.log(1e-18)
"""The log of the chance that the weighted light has more photons than a circle has points."""

_LOG_HORIZON = math.log(1e-35)
"""Photon numbers that are less likely than this cannot change any result."""

_SPARE_POINTS = 8
"""Extra points on a circle, since a derivative adds photons to light that may have none."""

_TABLE_LIMIT = 2**24
"""The most entries in a detector's response, in its factors, or in one stage of a sum."""

_FACTOR_ROOM = 2**20
"""About how many factors, one for each outcome and point, are held in memory at once."""


class TooLarge(Exception):
    """A rule is past a limit."""


class Axis(NamedTuple):
    """The rule of one detector.

    Attributes:
        places: Its points: `z - 1` if it is signed, and otherwise `ζ` in turns of the circle.
        factors: Shape (distinct reports, points).
        reports: For each wanted outcome, its row of the factors.
        log_scales: For each wanted outcome, the log of a further factor.
        follows_first: Whether its points are turned by those of the first axis, as `ω` is by `t`.
    """

    detector: int
    places: Array
    factors: Array
    reports: Array
    log_scales: Array | float = 0.0
    log_radius: float = 0.0
    is_signed: bool = False
    follows_first: bool = False


class Rule(NamedTuple):
    """The rules of all detectors. `points` is sorted, and indexes the places of each axis.

    If the first axis is a circle, it has only its upper half. The lower one gives the conjugates.
    """

    axes: list[Axis]
    points: Array

    @property
    def is_halved(self) -> bool:
        return not self.axes[0].is_signed

    @property
    def log_scales(self) -> Array:
        return np.zeros(len(self.axes[0].reports)) + sum(axis.log_scales for axis in self.axes)

    def steps(self, points: Array) -> list[Array]:
        """For each axis, `z / ρ - 1` at these points."""
        steps = []
        for axis, index in zip(self.axes, points.T, strict=True):
            places = axis.places[index]
            if axis.follows_first:
                places = places + self.axes[0].places[points[:, 0]]
            steps.append(places if axis.is_signed else _step_to(places))
        return steps

    def factors(self, points: Array, scales: Array) -> Array:
        """The factor of each of these points, in the sum of all wanted outcomes."""
        total = 0
        parts = 1 + len(scales) * len(points) // _FACTOR_ROOM
        for rows in np.array_split(np.arange(len(scales)), parts):
            table = scales[rows, None]
            for axis, index in zip(self.axes, points.T, strict=True):
                table = table * axis.factors[np.ix_(axis.reports[rows], index)]
            total = total + table.sum(axis=0)
        return np.asarray(total)

    def transformed(self, values: Tensor, squared: bool = False) -> Tensor:
        """For each wanted outcome, the sum of factor times value over the points.

        Points with the same first indices form a tree, which is summed from its leaves, one axis
        at a time. `table` has a row for each node, and a column for each distinct outcome of the
        axes that are done. `columns` gives the column of each wanted outcome. With `squared`, the
        factors are replaced by their squared moduli, which propagates variances.
        """
        table = anp.reshape(values, (-1, 1))
        columns = np.zeros(len(self.axes[0].reports), int)
        stages = zip(self.axes, levels_of(self.points), self.points.T, strict=True)
        for axis, (firsts, parents), index in reversed(list(stages)):
            shape = (parents[-1] + 1, len(axis.places), table.shape[1])
            if shape[0] * max(axis.factors.shape) * shape[2] > _TABLE_LIMIT:
                raise TooLarge
            if len(firsts) < shape[0] * shape[1]:  # absent points count as 0
                table = place(table, (parents, index[firsts]), shape)
            factors = np.abs(axis.factors) ** 2 if squared else axis.factors
            table = flat(product(factors, anp.reshape(table, shape)))
            wanted, columns = np.unique(axis.reports * shape[2] + columns, return_inverse=True)
            table = gather(table, wanted)
        return gather(table[0], columns)


def _step_to(turns: Array) -> Array:
    """`ζ - 1`, with all its digits near `ζ = 1`."""
    return np.expm1(2j * np.pi * (turns - np.round(turns)))


def signed_points(rows: Array) -> Array:
    """The points of signed rules for these reports."""
    if (points := rows_below(rows, POINT_LIMIT // max(rows.shape[1] // 8, 1))) is None:
        raise TooLarge
    return points


def exact_rule(kinds: Sequence[Detector], rows: Array) -> Rule:
    """Signed rules in fractions and integers, for MPFR."""
    return Rule([_signed(k, kind, rows[:, k]) for k, kind in enumerate(kinds)], signed_points(rows))


def rule_for(
    kinds: Sequence[Detector],
    rows: Array,
    circled: Array,
    arrivals_at: Callable[[Array], Arrivals],
    growth: float,
) -> Rule:
    """A rule in doubles. The detectors `circled` get circles, and the others are signed."""
    axes = _circles(kinds, rows, circled, arrivals_at(circled), growth) if len(circled) else []
    signed = np.setdiff1d(np.arange(len(kinds)), circled)
    sizes = [len(axis.places) for axis in axes]
    below = signed_points(rows[:, signed])
    if math.prod(sizes) * len(below) > POINT_LIMIT:
        raise TooLarge
    for axis in (_signed(k, kinds[k], rows[:, k]) for k in signed):
        axes.append(
            axis._replace(places=axis.places.astype(float), factors=axis.factors.astype(float))
        )
    # Combine each point of the circles with each point of the signed rules.
    *grid, last = np.indices([*sizes, len(below)], np.int32).reshape(len(sizes) + 1, -1)
    return Rule(axes, np.column_stack([*grid, below.astype(np.int32)[last]]))


def rough_points(kinds: Sequence[Detector], rows: Array, circled: Array) -> float:
    """About how many points `rule_for` would have, without a look at the light."""
    highest = rows.max(axis=0).tolist()
    counts = sorted(highest[k] for k in circled if kinds[k].counts_photons)
    circles = [highest[k] for k in circled if not kinds[k].counts_photons]
    if any(counts):
        circles.append(sum(counts))  # the circle that the counters share
    roots_of_unity = [n + 1 for n in counts[1:]]
    circle_points = [3 * n + 20 for n in circles]  # about what a report of n needs
    sizes = roots_of_unity + circle_points
    points = math.prod(map(float, sizes)) / (2 if sizes else 1)  # the first circle is halved
    if points > POINT_LIMIT or len(circled) == len(kinds):
        return points
    try:
        return points * len(signed_points(np.delete(rows, circled, axis=1)))
    except TooLarge:
        return math.inf


def _signed(detector: int, kind: Detector, reports: Array) -> Axis:
    """The signed rule of a bank of `N` bins, with the exact steps `z - 1 = j/N - 1`."""
    assert isinstance(kind, Bank)
    distinct, which = np.unique(reports, return_inverse=True)
    steps = np.array([gmpy2.mpq(j - kind.bins, kind.bins) for j in range(distinct[-1] + 1)])
    return Axis(detector, steps, kind.generating(distinct), which, is_signed=True)


def _circles(
    kinds: Sequence[Detector], rows: Array, circled: Array, arrivals: Arrivals, growth: float
) -> list[Axis]:
    """The axes of the counters, and then those of the other detectors."""
    reports = rows[:, circled].astype(int)
    needs, responses = [], {}
    for d, kind in enumerate(kinds[k] for k in circled):
        distinct = np.unique(reports[:, d])
        if kind.counts_photons:
            needs.append(Need(distinct, np.zeros(len(distinct))))
            continue
        horizon = distinct[-1] + _SPARE_POINTS
        horizon += arrivals.reach(np.zeros(len(circled)), np.array([d]), _LOG_HORIZON)
        if horizon * (distinct[-1] + 1) > _TABLE_LIMIT:
            raise TooLarge
        responses[d] = kind.response(distinct[-1], horizon)[distinct]
        chances = responses[d].sum(axis=0)
        needs.append(Need(np.flatnonzero(chances), np.log(chances[chances > 0])))
        if not chances.any():
            raise TooLarge

    is_counter = ~np.isin(np.arange(len(circled)), list(responses))
    has_several_counts = is_counter & (np.ptp(reports, axis=0) > 0)
    logs = log_radii_for(arrivals, needs, has_several_counts, growth)
    axes = []
    if len(counters := np.flatnonzero(is_counter)):
        reach = arrivals.reach(logs, counters, LOG_TAIL)
        axes += _of_counters(circled[counters], reports[:, counters], logs[counters], reach)
    for d, response in responses.items():
        reach = arrivals.reach(logs, np.array([d]), LOG_TAIL)
        axes.append(_of_response(circled[d], reports[:, d], response, logs[d], reach))
    half = len(axes[0].places) // 2
    axes[0] = axes[0]._replace(places=axes[0].places[:half], factors=axes[0].factors[:, :half])
    return axes


def _of_counters(detectors: Array, counts: Array, log_radii: Array, reach: int) -> list[Axis]:
    """The axes of the counters, for `counts` of shape (outcomes, counters).

    The counter with the smallest count comes first. Its axis is the circle `t`, which fixes the
    total. The others have roots of unity. An axis of `T` points `ζ` has the factors `ζ⁻ⁿ / T`.
    """
    axes: list[Axis] = []
    totals = counts.sum(axis=1)
    for d in np.argsort(counts.max(axis=0), kind="stable"):
        is_total = not axes
        distinct, which = np.unique(totals if is_total else counts[:, d], return_inverse=True)
        size = _even(max(reach - totals.min(), totals.max())) if is_total else distinct[-1] + 1
        if size * len(distinct) > _TABLE_LIMIT:
            raise TooLarge
        # The angles, in units of π / size. The points `t` straddle the real axis.
        angles = 2 * np.arange(size) + (1 if is_total else 0)
        factors = np.exp(-1j * np.pi * (np.outer(distinct, angles) % (2 * size)) / size) / size
        axis = Axis(
            detectors[d],
            places=angles / (2 * size),
            factors=factors,
            reports=which,
            log_scales=-counts[:, d] * log_radii[d],
            log_radius=log_radii[d],
            follows_first=not is_total,
        )
        axes.append(axis)
    return axes


def _of_response(
    detector: int, reports: Array, response: Array, log_radius: float, reach: int
) -> Axis:
    """The circle of any detector, from its `response` `P(k | n)` for each distinct report `k`.

    At the `T` points `ζ_j = exp(2πi (j + 1/2) / T)`, the factors are `Σ_n P(k | n) (ρ ζ_j)⁻ⁿ / T`.
    Those of each report are divided by the largest `P(k | n) ρ⁻ⁿ`, which goes into `log_scales`.
    """
    size = _even(max(reach, reports.max()))
    photons = np.arange(response.shape[1])
    if size * len(response) > _TABLE_LIMIT:
        raise TooLarge
    logs = np.log(response, np.full(response.shape, -np.inf), where=response > 0)
    logs -= photons * log_radius
    log_scales = np.where(response.any(axis=1), logs.max(axis=1), 0)
    terms = np.exp(logs - log_scales[:, None] - 1j * np.pi * photons / size)
    which = np.unique(reports, return_inverse=True)[1]
    factors = np.fft.fft(terms, size) / size
    places = (np.arange(size) + 0.5) / size
    return Axis(detector, places, factors, which, log_scales[which], log_radius)


def _even(photons: int) -> int:
    """The points of a circle that has to tell so many photon numbers apart."""
    return int(photons + photons % 2 + _SPARE_POINTS)
