"""The Gaussian states at the points of a rule, and their sums.

For the generating function `Z` of `Light.moment_generating`, `E[Π z^n] = Z(detected · (z - 1))`.
It is first expanded around `z = ρ`, and around `z = 0` on the modes whose state is wanted. The
light that this describes is physical, so no term overflows or leaves the branch of its root.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ...autodiff.stacks import applied, block, column, outer, transposed
from ...autodiff.tracing import crop, exp_of_change, gather, replayed, root, submatrix, with_value
from ...gaussian.light import Light
from ...numerics.generating import GeneratingFunction, Sector
from ...numerics.precision import exp, precisely
from ...optics.detectors.base import Detector
from ...optics.detectors.dark_counts import log_dark
from ...types import Array, Tensor
from ..fock.box import Box
from ..fock.mixture import Tables
from ..fock.tolerance import OTHER_START
from .radii import Arrivals
from .rules import LOG_TAIL, Rule
from .schur import complements, levels_of

_MATRIX_ROOM, _TABLE_ROOM = 2**19, 2**23
"""Entries of the matrices, and of the Fock tables, in the points that are taken together."""

_ROUNDING = 2e-16
"""The relative rounding error of a double."""


class Wanted(NamedTuple):
    """Some outcomes of some detectors.

    Attributes:
        kinds: The detectors that report more than 0 in some outcome.
        groups: The modes of each.
        rows: Their reports, with a row for each outcome.
        silent: The modes of the detectors that always report 0.
    """

    kinds: list[Detector]
    groups: list[Array]
    rows: Array
    silent: Array

    def arrivals(self, light: Light, rates: Tensor, detectors: Array) -> Arrivals:
        """The photons at some of the detectors, given that the silent ones get none."""
        light = light.detached
        groups = [self.groups[k] for k in detectors]
        own = np.concatenate([self.silent[:0], *groups])
        modes = np.concatenate([own, self.silent])
        weights = light.tilt.detected[modes]
        generating = light.moment_generating.on(modes).around(-weights).on(np.arange(len(own)))
        owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        dark = np.bincount(owners, np.zeros(len(own)) if rates is None else getval(rates)[own])
        sector = generating.scaled(np.sqrt(weights[: len(own)])).joined()
        return Arrivals(sector, np.tile(owners, 2), dark)


@dataclass(frozen=True)
class Terms:
    """The light as a rule needs it. `matrix` and `rates` are what the sums are functions of.

    Attributes:
        widths: The rows of each axis of the rule.
        matrix: `[[K, b], [bᵀ, 0]]`, with the rows of those axes and then those of the kept modes.
            A detector's weights multiply its columns, so that they need no square root.
        rates: The weighted dark counts of each axis.
        log_norm: The log of `Z` at the point of the expansion.
    """

    rule: Rule
    widths: list[int]
    matrix: Tensor
    rates: Tensor
    log_norm: Tensor

    @classmethod
    def of(cls, light: Light, rates: Tensor, wanted: Wanted, rule: Rule, kept: Array) -> "Terms":
        groups = [wanted.groups[axis.detector] for axis in rule.axes]
        # The modes of the axes come first. The kept and the silent ones follow, with the radius 0.
        modes = np.concatenate([*groups, kept, wanted.silent])
        sizes = list(map(len, groups))
        owners = np.repeat(np.arange(len(groups)), sizes)
        seen = sum(sizes)
        radii = np.zeros(len(modes))
        radii[:seen] = np.exp([axis.log_radius for axis in rule.axes])[owners]
        generating = light.moment_generating.on(modes)
        weights = gather(light.tilt.detected, modes)
        log_norm = generating.log_partition(weights * (radii - 1))
        matrix, loops = generating.around(weights * (radii - 1)).joined()

        own_rates = np.zeros(len(groups))
        if rates is not None:
            rates = gather(rates, modes) * ~np.isin(modes, kept)
            log_norm = log_norm + anp.sum(log_dark(rates, radii - 1))
            members = owners == np.arange(len(groups))[:, None]
            own_rates = applied(members * radii[:seen], rates[:seen])

        # An axis has x and p of each mode side by side. The kept modes have all x, and then all p.
        x_seen, x_kept = np.arange(seen), seen + np.arange(len(kept))
        p_seen, p_kept = x_seen + len(modes), x_kept + len(modes)
        rows = np.concatenate([np.c_[x_seen, p_seen].ravel(), x_kept, p_kept])
        loops = np.zeros((len(rows), 1)) if loops is None else column(gather(loops, rows))
        bordered = block(submatrix(matrix, rows), loops, transposed(loops), np.zeros((1, 1)))
        roots = anp.concatenate([root(gather(weights, np.tile(x_kept, 2))), np.ones(1)])
        by_row = anp.concatenate([np.ones(2 * seen), roots])
        by_column = anp.concatenate([gather(weights * radii, np.repeat(x_seen, 2)), roots])
        widths = [2 * size for size in sizes]
        return cls(rule, widths, bordered * outer(by_row, by_column), own_rates, log_norm)

    @property
    def scales(self) -> Array:
        """For each wanted outcome, the factor that its sum over the points lacks."""
        return np.exp(self.rule.log_scales + getval(self.log_norm)) * self._copies

    @property
    def _copies(self) -> int:
        """How many terms each point stands for. On a halved circle, its conjugate is one more."""
        return 2 if self.rule.is_halved else 1

    # Each sum is taken in doubles, with an estimate of its error; or in MPFR, given `bits`.

    def probabilities(self, bits: int | None = None) -> tuple[Tensor, Array]:
        """The probability of each wanted outcome, and its error.

        In doubles, the error has three parts: the difference from a second run that rounds
        differently, the rounding that both runs share, and the photons beyond the circles.
        """
        rule, scales = self.rule, self.scales
        args = self.matrix, self.rates
        if bits:
            found = precisely(lambda *x: rule.transformed(exp(self._logs(*x))), bits, *args)
            errors = np.zeros(len(scales))
        else:
            logs = self._logs(*args)
            found = anp.real(rule.transformed(exp(logs)))
            other = rule.transformed(exp(self._logs(*self._numbers, OTHER_START))).real
            doubts = np.exp(getval(logs).real) * _rounding(getval(logs))
            spread = np.sqrt(rule.transformed(doubts**2, squared=True))
            errors = (np.abs(getval(found) - other) + spread + self._beyond_circles) * scales
        found = found * scales * exp_of_change(self.log_norm)
        return with_value(found, np.maximum(getval(found), 0)), errors

    def density(self, box: Box, checked: bool, bits: int | None = None) -> tuple[Tensor, Array]:
        """The state of the kept modes, summed over the wanted outcomes.

        It comes with two numbers: its largest error, and the part of that error which remains
        even if the Fock recurrence is `checked`.
        """

        def of_points(points: Array, *args: Tensor) -> Tensor:
            tables, factors, _ = self._tables(box, checked, points, *args)
            return tables.sum(factors)

        def entries(*args: Tensor) -> Tensor:
            return sum(self._in_pieces(of_points, box.size, *args))

        args = self.matrix, self.rates
        errors = np.zeros(2)
        found = precisely(entries, bits, *args) if bits else entries(*args)
        if not bits:
            other, squares = np.zeros(box.size, complex), 0.0
            for points in self._pieces(box.size):
                tables, factors, doubts = self._tables(
                    box, checked, points, *self._numbers, OTHER_START
                )
                total, square = Tables.second_sum(tables, factors, doubts)
                other, squares = other + total, squares + square
            floor = squares**0.5 + self._beyond_circles * self.scales.sum()
            errors = floor + np.array([np.abs(getval(found) - other).max(), 0])
        # The other half of a circle gives the adjoint.
        matrix = anp.reshape(found * exp_of_change(self.log_norm), (math.isqrt(box.size), -1))
        return (matrix + anp.conj(transposed(matrix))) / 2, errors

    @property
    def _numbers(self) -> tuple[Array, Array]:
        return getval(self.matrix), getval(self.rates)

    @property
    def _beyond_circles(self) -> float:
        """A bound on what the photon numbers beyond the circles add, before the scales."""
        return sum(not axis.is_signed for axis in self.rule.axes) * math.exp(LOG_TAIL)

    def _logs(self, matrix: Tensor, rates: Tensor, unit: float = 1) -> Tensor:
        """`log(G(z) / G(ρ))` at each point."""

        def of_points(points: Array, matrix: Tensor, rates: Tensor) -> Tensor:
            return self._states(points, matrix, rates, unit)[1]

        return anp.concatenate(self._in_pieces(of_points, 1, matrix, rates))

    def _tables(
        self, box: Box, checked: bool, points: Array, matrix: Tensor, rates: Tensor, unit: float = 1
    ) -> tuple[Tables, Tensor, Array]:
        """The Fock tables at these points, their factors, and the rounding of each factor."""
        sector, logs = self._states(points, matrix, rates, unit)
        log_scales = self.rule.log_scales + getval(self.log_norm)
        scales = np.exp(log_scales - log_scales.max()) * self._copies
        in_mpfr = getval(matrix).dtype == object
        if in_mpfr:  # signed rules have the scale 1, and their integer factors must stay exact
            scales = scales.astype(int).astype(object)
        factors = self.rule.factors(points, scales)
        doubts = factors if in_mpfr else np.abs(factors) * _rounding(getval(logs))
        # A table is normalised by a double, and the factors hold what that leaves out.
        log_vacuum = getval(logs).astype(complex).real + log_scales.max()
        factors = factors * exp(logs + log_scales.max() - log_vacuum) + 0j
        tables = Tables(GeneratingFunction((sector,)).doubled(), log_vacuum, box, checked)
        return tables, factors, doubts

    def _states(
        self, points: Array, matrix: Tensor, rates: Tensor, unit: float
    ) -> tuple[Sector, Tensor]:
        """At each point, `K` and `b` of the kept modes, and the log of their vacuum entry."""
        steps = self.rule.steps(points)
        left, log_dets = complements(matrix, self.widths, points, steps, unit)
        logs = (crop(left, np.s_[:, -1, -1]) - log_dets) / 2
        logs = logs + anp.sum(log_dark(rates, np.column_stack(steps)), axis=1)
        return Sector(crop(left, np.s_[:, :-1, :-1]), crop(left, np.s_[:, :-1, -1])), logs

    @cached_property
    def matrix_entries(self) -> tuple[float, float]:
        """The matrix entries at all nodes of the tree of points, and their multiplications."""
        sizes = len(self.matrix) - np.cumsum([0, *self.widths[:-1]])
        entries = np.array([len(x.firsts) for x in levels_of(self.rule.points)]) * sizes**2.0
        return entries.sum(), entries @ self.widths

    def _pieces(self, table_size: int) -> list[Array]:
        """Runs of points that fit in memory."""
        points = self.rule.points
        count = max(self.matrix_entries[0] / _MATRIX_ROOM, len(points) * table_size / _TABLE_ROOM)
        return np.array_split(points, min(math.ceil(count), len(points)))

    def _in_pieces(self, function: Callable, table_size: int, *args: Tensor) -> list[Tensor]:
        """`function(points, *args)` for each piece of the points.

        If there are several, a derivative computes each again, so that only one is in memory.
        """
        pieces = self._pieces(table_size)
        if len(pieces) == 1:
            return [function(pieces[0], *args)]
        return [replayed(partial(function, points), *args) for points in pieces]


def _rounding(logs: Array) -> Array:
    """The least relative error of terms with these logs, which a second run can share."""
    return _ROUNDING * (1 + np.abs(logs))
