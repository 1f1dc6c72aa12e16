"""Moments of what the detectors report, given that a post-selection holds.

They are derivatives of `J(z) = E[Π z_k^n_k; selection]`, which is the success of the light weighted
by `z`. `moments.behind` has the usual ones at once. Any other takes *passes* through all the light.
"""

import operator
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad
from autograd.tracer import getval

from ..autodiff.batches import agreed, each_member
from ..autodiff.stacks import applied, column, flat, inner
from ..autodiff.tracing import gather, linearise, log_of_change, root, scatter
from ..gaussian.forms import Moments
from ..gaussian.light import Light
from ..numerics.precision import PROMISED, warn_or_refuse
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.dark_counts import log_dark
from ..types import Array, Tensor
from .model import Model, check_passes
from .moments.behind import Behind
from .moments.polynomial import Polynomial
from .moments.products import expansion_of, from_table
from .patterns import all_patterns
from .postselected import Postselected, quotient

_MOST_CANCELLED = 2000
"""How much larger than their sum the terms of an expanded product may be."""

_MARGIN = 8
"""The errors of several terms add up, and a variance also subtracts the square of a mean."""

_FEW_CLICKS = 14
"""Up to so many click detectors, moments are quicker from the table of their patterns."""

_BRIGHT = 50
"""Light of more photons is weighted through its moments, and dimmer light through its matrix."""

_ROUNDING = 2e-15
"""The relative rounding error of a moment."""

_VALUE_ROOM = 2**22
"""About how many values, one for each product and outcome, are held in memory at once."""

_DERIVATIVE_COST = 3.0
"""The factor by which each derivative multiplies the cost of an evaluation of `J`."""


class _Pass(NamedTuple):
    """One evaluation of `J`.

    Attributes:
        bases: The detectors whose `z` is not 1, each with its `z`.
        read: Post-selected detectors whose reports multiply each kept pattern.
        first: The counters in whose `log z` it is differentiated, one after the other.
        then_each: Whether its gradient in the `log z` of all detectors is taken after that.
    """

    bases: tuple[tuple[int, float], ...] = ()
    read: tuple[int, ...] = ()
    first: tuple[int, ...] = ()
    then_each: bool = False

    @property
    def order(self) -> int:
        """The number of derivatives."""
        return len(self.first) + 1 if self.then_each else len(self.first)


@dataclass(frozen=True)
class Conditioned(Postselected):
    """A model with a post-selection."""

    def means(self, columns: Array) -> Tensor:
        if self._are_counts_behind(columns):
            modes, owners = self._modes_and_owners(columns)
            means = Model.means(self, columns)
            shifts = self._behind(_error_beside(means)).mean_shifts(modes)
            return _shifted(means, scatter(shifts, owners, len(columns)))
        none_silent = columns[None][:0]
        return self.product_moments(none_silent, columns[None])

    def covariances(self, columns: Array) -> Tensor:
        if not self.readout.count_photons(columns) or self._has_table(columns):
            return self._covariances_of_products(columns)
        others = self._others(columns)
        is_fixed = len(others) == len(columns) or self.selection.is_one_pattern
        if not (is_fixed and self._are_behind(others)):
            return self._count_covariances(columns)
        modes, owners = self._modes_and_owners(others)
        before = flat(Model.covariances(self, others))
        at_once = partial(Conditioned._covariance_shifts, modes=modes, error=_error_beside(before))
        shifts = each_member(at_once, self)
        shifts = scatter(shifts, np.add.outer(owners * len(others), owners), len(others) ** 2)
        found = _shifted(before, shifts)
        places, size = np.flatnonzero(np.isin(columns, others)), len(columns)
        found = scatter(found, np.add.outer(places * size, places).ravel(), size**2)
        return anp.reshape(found, (*found.shape[:-1], size, size))  # a herald's count is fixed

    def _covariance_shifts(self, modes: Array, error: float) -> Tensor:
        return self._behind(error).covariance_shifts(modes)

    def _are_behind(self, columns: Array) -> bool:
        """Whether `Behind` serves these detectors. It needs the moments, and so no root of 0."""
        return len(self._others(columns)) == len(columns) and not self.light.trains_a_zero

    def _behind(self, error: float) -> Behind:
        self._norm  # noqa: B018
        heralds, alone = self.selection.modes, self.selection.alone
        rates = None if self.dark_counts is None else gather(self.dark_counts, heralds)
        light = self.light.moments
        if rates is not None and rates.ndim > 1 and not light.batch:
            # Each member needs its own derivatives.
            light = Moments(light.excess * np.ones((*self.batch, 1, 1)), light.mean)
        return Behind(light, heralds, lambda x: alone.probability(x, rates, error))

    def _modes_and_owners(self, columns: Array) -> tuple[Array, Array]:
        sizes = [len(self.readout.group(k)) for k in columns.tolist()]
        return self.readout.modes(columns), np.repeat(np.arange(len(columns)), sizes)

    def _count_covariances(self, columns: Array) -> Tensor:
        """The Hessian of `log J`. In `E[n_j n_k] - ⟨n_j⟩⟨n_k⟩`, bright light would cancel."""
        check_passes(len(columns))
        self._norm  # noqa: B018

        def cumulants(logs: Tensor) -> Tensor:
            log_factor, light, rates = self._weighted(anp.exp(logs))
            return log_factor + log_of_change(self.selection.probability(light, rates))

        pull, _ = linearise(elementwise_grad(cumulants), [self._unit_logs], [0])
        rows = [pull(self._unit_logs + np.eye(1, self.light.modes, k)[0])[0] for k in columns]
        return anp.stack([gather(row, columns) for row in rows], axis=-2)

    @property
    def _unit_logs(self) -> Array:
        """`log z` at `z = 1`. Each member has its own, so that each gets its own derivative."""
        return np.zeros((*np.shape(getval(self._success)), self.light.modes))

    def check_closed_form(self, polynomial: Polynomial) -> None:
        for terms in polynomial:
            columns = np.vstack(terms[1:])
            are_counts = terms.degree in ((0, 1), (0, 2))
            is_quadratic = are_counts and self._are_counts_behind(np.unique(columns))
            if any(terms.degree) and not (is_quadratic or self._has_table(columns)):
                passes, tabulated = self._passes(terms.silent, terms.counted)
                cost = sum(_DERIVATIVE_COST**x.order for x in passes if not self._is_small(x))
                check_passes(cost + len(tabulated))

    def _has_table(self, columns: Array) -> bool:
        """Whether moments of these detectors are best taken from one table of their outcomes."""
        others = self._others(np.unique(columns))
        every = np.concatenate([others, self.selection.columns])
        is_few = len(every) <= _FEW_CLICKS and self.readout.common(every) == CLICKS
        return is_few or (not len(others) and self.selection.can_be_listed)

    def product_moments(self, silent: Array, counted: Array) -> Tensor:
        size = silent.shape[1]
        in_vacuum = 0 if len(counted) else 1
        columns = np.unique(np.vstack([silent, counted]))
        if self._has_table(columns):
            rows, chances = self._table(columns, all_patterns(2, len(self._others(columns))))
            silent, counted = np.searchsorted(columns, silent), np.searchsorted(columns, counted)
            parts = np.array_split(np.arange(size), 1 + len(rows) * size // _VALUE_ROOM)
            tables = (from_table(rows, silent[:, terms], counted[:, terms]) for terms in parts)
            return anp.concatenate([applied(x, chances) for x in tables], axis=-1) - in_vacuum

        if not len(silent) and len(counted) <= 2 and self._are_counts_behind(columns):
            return self._of_means_and_covariances(counted)

        passes, tabulated = self._passes(silent, counted)
        # The expansion of a bank multiplies the error of each evaluation by its coefficient.
        largest = max((abs(c) for uses in passes.values() for _, c, _ in uses), default=1)
        error = PROMISED if largest <= 1 else PROMISED / (_MARGIN * largest)
        total = np.zeros(size)
        if small := {each: passes.pop(each) for each in list(passes) if self._is_small(each)}:
            at_once = partial(Conditioned._small_passes, passes=list(small), error=error)
            values = each_member(at_once, self)
            uses = [(k, term, c) for k, own in enumerate(small.values()) for term, c, _ in own]
            which, terms, coefficients = map(np.array, zip(*uses, strict=True))
            total = scatter(gather(values, which) * coefficients, terms, size)
        check_passes(len(passes) + len(tabulated))
        norm = self._derivatives(_Pass(), error) if passes else None
        for each, uses in passes.items():
            terms, coefficients, last = map(np.array, zip(*uses, strict=True))
            values = norm if each == _Pass() else self._derivatives(each, error)
            found = gather(values, last) if each.then_each else column(values)
            total = total + scatter(quotient(found, column(norm)) * coefficients, terms, size)
        total = total - in_vacuum
        if not len(tabulated):
            return total
        values = self._from_tables(silent[:, tabulated], counted[:, tabulated])
        return total + scatter(values, tabulated, size)

    def _passes(self, silent: Array, counted: Array) -> tuple[dict[_Pass, list[tuple]], Array]:
        """The evaluations of `J` that some products need; and the products that have no expansion.

        Each evaluation lists its uses: the product, a coefficient, and the product's last counter.
        Products that differ only in that counter share one gradient.
        """
        passes, tabulated = defaultdict(list), []
        selected = self.selection.columns.tolist()
        are_read = {k for k in selected if not self.readout.kind(k).counts_photons}
        products = zip(silent.T.tolist(), counted.T.tolist(), strict=True)
        for term, (own_silent, own_counted) in enumerate(products):
            read = tuple(sorted(k for k in own_counted if k in are_read))
            expanded = [k for k in own_counted if k not in are_read]
            expansion = expansion_of(self.readout, own_silent, expanded, _MOST_CANCELLED)
            if expansion is None:
                tabulated.append(term)
                continue
            factors = own_silent + expanded
            raised = [factors[place] for place in expansion.raised]
            counters = [factors[place] for place in expansion.counted]
            first = tuple(sorted(counters[:-1]))
            for coefficient, bases in zip(expansion.coefficients, expansion.bases, strict=True):
                moved = sorted((k, z) for k, z in zip(raised, bases, strict=True) if z != 1)
                each = _Pass(tuple(moved), read, first, then_each=bool(counters))
                passes[each].append((term, coefficient, counters[-1] if counters else 0))
        return passes, np.array(tabulated, dtype=int)

    def _are_counts_behind(self, columns: Array) -> bool:
        return self._are_behind(columns) and self.readout.count_photons(columns)

    def _is_small(self, each: _Pass) -> bool:
        """Whether a pass is only a change of the light on the heralds."""
        weighted = np.array([k for k, _ in each.bases], int)
        is_apart = set(weighted.tolist()).isdisjoint(self.selection.columns.tolist())
        return is_apart and not (each.order or each.read or self.light.trains_a_zero)

    def _small_passes(self, passes: list[_Pass], error: float) -> Tensor:
        """`J / J(1)` for all of these at once. It does not take a batch."""
        pairs = [
            [(mode, z - 1) for k, z in x.bases for mode in self.readout.group(k)] for x in passes
        ]
        width = max(1, *map(len, pairs))
        table = np.array([own + [(0, 0.0)] * (width - len(own)) for own in [[], *pairs]])
        modes, steps = table[..., 0].astype(int), table[..., 1]
        values = self._behind(error).weighted(modes, steps)
        if self.dark_counts is not None:
            values = values * anp.exp(anp.sum(log_dark(gather(self.dark_counts, modes), steps), 1))
        return quotient(values[1:], values[:1])

    def _derivatives(self, each: _Pass, error: float = PROMISED) -> Tensor:
        """Evaluate one pass. Each derivative of `J` in `log z_k` brings down a factor `n_k`."""
        self._norm  # noqa: B018
        selection, bases = self.selection, np.ones(self.light.modes)
        for k, z in each.bases:
            bases[k] = z

        def generating(logs: Tensor) -> Tensor:
            log_factor, light, rates = self._weighted(bases, anp.exp(logs))
            if not each.read:
                return anp.exp(log_factor) * selection.probability(light, rates, error)
            reports = selection.patterns[:, np.searchsorted(selection.columns, each.read)]
            chances = selection.own_table(light, rates, error)
            return anp.exp(log_factor) * inner(chances, reports.prod(axis=1, dtype=float))

        function = generating
        for k in each.first:
            function = _entry(elementwise_grad(function), k)
        return (elementwise_grad(function) if each.then_each else function)(self._unit_logs)

    def _weighted(self, *factors: Tensor) -> tuple[Tensor, Light, Tensor]:
        """`log E[Π z_d^n_d]`, and the light and the dark counts when they are weighted by `z`.

        `z` is the product of the factors, and has the value of each detector at its column.
        """
        light, rates = self.light, self.dark_counts
        if self.readout.shared:
            factors = tuple(gather(each, self.readout.owners(light.modes)) for each in factors)
        weights = reduce(operator.mul, factors)
        generating = light.moment_generating
        steps = light.tilt.detected * (weights - 1)
        log_factor = generating.log_partition(steps)
        if rates is not None:
            log_factor = log_factor + anp.sum(log_dark(rates, weights - 1), axis=-1)
            rates = rates * weights
        photons = light.detached.moments.mean_photons.sum(axis=-1)
        is_bright = agreed(photons > _BRIGHT) and not light.trains_a_zero
        if is_bright or self.selection.is_total(light):
            # Only the selected modes are kept, since bright others would cost them digits.
            is_selected = np.isin(np.arange(light.modes), self.selection.modes)
            roots = root(light.tilt.detected * weights * is_selected)
            generating = generating.around(steps).scaled(roots)
            return log_factor, Light(Moments(*generating.joined())), rates
        fine = Light(light.source.fine_bargmann, light.filters)
        return log_factor, reduce(Light.weighted, factors, fine), rates


def _error_beside(moments: Tensor) -> float:
    """The relative error that the success may have, if its derivatives shift such moments."""
    return PROMISED / max(np.abs(getval(moments)).max(), 1)


def _shifted(moments: Tensor, shifts: Tensor) -> Tensor:
    """The moments behind the herald. It may leave little of those of very bright light."""
    found = moments + shifts
    warn_or_refuse(
        _ROUNDING * np.max(np.abs(getval(moments)) / np.maximum(np.abs(getval(found)), 1)),
        "The herald leaves a small part of large moments",
        "Use dimmer light, or take the moments of qml.probs.",
    )
    return found


def _entry(function: Callable, index: int) -> Callable:
    return lambda point: function(point)[..., index]
