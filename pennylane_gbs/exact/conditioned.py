"""The exact distribution of what the detectors report, given that a post-selection holds.

Sums over outcomes run over the kept patterns. Moments of other modes need no such sum: they are
derivatives of `J(z) = E[Π z_k^n_k; selection]`, which is the success of the light weighted by `z`.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import autograd.numpy as anp
import numpy as np
from autograd import elementwise_grad
from autograd.tracer import getval

from ..autodiff.batches import Index, agreed
from ..autodiff.stacks import applied, column, inner
from ..autodiff.tracing import gather, linearise, root, scatter
from ..gaussian.forms import Moments
from ..gaussian.light import Light
from ..numerics.precision import PROMISED, warn_or_refuse
from ..numerics.rows import distinct_rows
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.dark_counts import log_dark
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .click_patterns import check_click_wires
from .density import heralded
from .distributions import all_patterns
from .fock.tolerance import Tolerance
from .model import Model, check_passes
from .moments.polynomial import Polynomial
from .moments.products import expansion_of, from_table
from .outcomes import SUMMED_GAIN, Summand, patterns_up_to
from .selection import RAREST, Selection, cannot_occur

SUCCESS_ERROR = 1e-8
"""The relative error that a success probability may have, if nothing is divided by it."""

_MOST_CANCELLED = 2000
"""How much larger than their sum the terms of an expanded product may be."""

_MARGIN = 8
"""The errors of several terms add up, and a variance also subtracts the square of a mean."""

_FEW_CLICKS = 14
"""Up to so many click detectors, moments are quicker from the table of their patterns."""

_BRIGHT = 50
"""Light of more photons is weighted through its moments, and dimmer light through its matrix."""

_ROUNDING = 4e-16
"""About the error of an entry of the covariance, relative to the largest."""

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
class Conditioned(Model):
    """A model with a post-selection.

    Attributes:
        promised: The relative error that the success probability may have. It is smaller if other
            results are divided by it.
        rounded_otherwise: Gives the same light again, from parameters that differ in their last
            bit.
    """

    selection: Selection
    promised: float
    rounded_otherwise: Callable[[], Iterable[Light]]

    def of(self, members: Index) -> Self:
        def rounded_otherwise() -> Iterable[Light]:
            return (light.of(members) for light in self.rounded_otherwise())

        return replace(super().of(members), rounded_otherwise=rounded_otherwise)

    @cached_property
    def success(self) -> Tensor:
        if (self._error > self.promised).any():
            chance = np.ravel(getval(self._success))[self._error.argmax()]
            warn_or_refuse(
                self._error.max(),
                f"The post-selected outcome has a probability of {chance:.1g}, and is very "
                "sensitive to the last digits of the gates",
                "Use brighter light, or move away from where it cancels.",
                self.promised,
            )
        return self._success

    @cached_property
    def _success(self) -> Tensor:
        return self.selection.probability(self.light, self.dark_counts, self.promised)

    @cached_property
    def _error(self) -> Array:
        """The relative error that the rounding of the light itself leaves in the success.

        It is large if an outcome is rare by interference. No later precision can mend that.
        """
        chance = np.asarray(getval(self._success))
        rounding = _ROUNDING * (1 + self.light.detached.moments.largest)
        in_doubt = (chance > RAREST) & (rounding >= self.promised * chance)
        errors = np.zeros(chance.shape)
        if not in_doubt.any():
            return errors
        for light in self.rounded_otherwise():
            other = self.selection.probability(light, getval(self.dark_counts), self.promised)
            errors = np.maximum(errors, in_doubt * np.abs(other - chance) / np.fmax(chance, RAREST))
        return errors

    @cached_property
    def _norm(self) -> Tensor:
        """The success probability as a divisor. Reading it refuses an outcome that cannot occur."""
        least = np.min(getval(self.success))
        if not least > RAREST:
            raise cannot_occur(least)
        return self.success

    def density_matrix(self, columns: Array, cutoff: int) -> Tensor:
        chance = getval(self._norm)
        unnormalised = heralded(
            self.light, columns, cutoff, self.selection, self.dark_counts, chance
        )
        return unnormalised * anp.reshape(1 / self._norm, (*np.shape(chance), 1, 1))

    # Tables of outcomes.

    def _others(self, columns: Array) -> Array:
        return columns[~np.isin(columns, self.selection.columns)]

    def _table(
        self, columns: Array, reports: Array, readout: Readout | None = None, gain: float = 1
    ) -> tuple[Array, Tensor]:
        """Rows of reports of `columns`, which may repeat, and their conditional probabilities.

        They combine each kept pattern with each row of `reports`, which are those of the columns
        that the selection does not read.
        """
        norm = self._norm
        others = self._others(columns)
        tolerance = Tolerance(getval(norm), gain)
        rows, chances = self.selection.joint(
            self.light, self.dark_counts, readout or self.readout, others, reports, tolerance
        )
        order = [*self.selection.columns, *others]
        return rows[:, [order.index(k) for k in columns]], chances / column(norm)

    def _clicks(self, columns: Array) -> tuple[Array, Tensor]:
        others = self._others(columns)
        check_click_wires(len(others))
        reports, readout = all_patterns(2, len(others)), self.readout.with_clicks(others)
        rows, chances = self._table(columns, reports, readout)
        return np.minimum(rows, 1), chances

    def click_probabilities(self, columns: Array) -> Tensor:
        rows, chances = self._clicks(columns)
        return scatter(chances, rows @ 2 ** np.arange(len(columns))[::-1], 2 ** len(columns))

    def click_totals(self, columns: Array) -> Tensor:
        rows, chances = self._clicks(columns)
        return scatter(chances, rows.sum(axis=1), len(columns) + 1)

    def sum_over_clicks(self, columns: Array, summand: Summand) -> Tensor:
        return summand(*self._clicks(columns))[0]

    def count_probabilities(self, columns: Array, patterns: Array, gain: float = 1) -> Tensor:
        free = patterns[:, ~np.isin(columns, self.selection.columns)]
        rows, chances = self._table(columns, distinct_rows(free)[0] if free.size else free[:1])
        # Equal rows get equal labels. Each pattern collects the chances of the rows with its label.
        _, labels = distinct_rows(np.vstack([patterns, rows]))
        of_patterns, of_rows = labels[: len(patterns)], labels[len(patterns) :]
        return gather(scatter(chances, of_rows, len(labels)), of_patterns)

    def photon_totals(self, columns: Array, entries: int) -> Tensor:
        most = self.readout.most(self._others(columns))
        rows, chances = self._table(columns, patterns_up_to(entries - 1, most))
        return scatter(chances, np.minimum(rows.sum(axis=1), entries), entries + 1)[..., :entries]

    def _outcomes(self, columns: Array, reports: Array) -> tuple[Array, Tensor]:
        return self._table(columns, reports, gain=1 if self.readout.is_usual else SUMMED_GAIN)

    def _negligible(self, photons: int) -> float:
        return 10 * super()._negligible(photons) + self._error.max()

    # Moments.

    def means(self, columns: Array) -> Tensor:
        none_silent = columns[None][:0]
        return self.product_moments(none_silent, columns[None])

    def covariances(self, columns: Array) -> Tensor:
        if self.readout.count_photons(columns) and not self._has_table(columns):
            return self._count_covariances(columns)
        return self._covariances_of_products(columns)

    def _count_covariances(self, columns: Array) -> Tensor:
        """The Hessian of `log J`. In `E[n_j n_k] - ⟨n_j⟩⟨n_k⟩`, bright light would cancel."""
        check_passes(len(columns))
        self._norm  # noqa: B018

        def cumulants(logs: Tensor) -> Tensor:
            log_factor, light, rates = self._weighted(anp.exp(logs))
            return log_factor + anp.log(self.selection.probability(light, rates))

        pull, _ = linearise(elementwise_grad(cumulants), [self._unit_logs], [0])
        rows = [pull(self._unit_logs + np.eye(1, self.light.modes, k)[0])[0] for k in columns]
        return anp.stack([gather(row, columns) for row in rows], axis=-2)

    @property
    def _unit_logs(self) -> Array:
        """`log z` at `z = 1`. Each member has its own, so that each gets its own derivative."""
        return np.zeros((*np.shape(getval(self._success)), self.light.modes))

    def check_closed_form(self, polynomial: Polynomial) -> None:
        for terms in polynomial:
            if any(terms.degree) and not self._has_table(np.vstack(terms[1:])):
                passes, tabulated = self._passes(terms.silent, terms.counted)
                cost = sum(_DERIVATIVE_COST**each.order for each in passes)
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
            values = (from_table(rows, silent[:, terms], counted[:, terms]) for terms in parts)
            return anp.concatenate([applied(x, chances) for x in values], axis=-1) - in_vacuum

        passes, tabulated = self._passes(silent, counted)
        besides_norm = passes.keys() - {_Pass()}
        check_passes(len(besides_norm) + len(tabulated))
        # The expansion of a bank multiplies the error of each evaluation by its coefficient.
        largest = max((abs(c) for uses in passes.values() for _, c, _ in uses), default=1)
        error = PROMISED if largest <= 1 else PROMISED / (_MARGIN * largest)
        norm = self._weighted_norm if largest <= 1 else self._derivatives(_Pass(), error)
        total = np.zeros(size)
        for each, uses in passes.items():
            terms, coefficients, last = map(np.array, zip(*uses, strict=True))
            values = norm if each == _Pass() else self._derivatives(each, error)
            found = gather(values, last) if each.then_each else column(values)
            total = total + scatter(found * coefficients, terms, size)
        total = total / column(norm) - in_vacuum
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

    @cached_property
    def _weighted_norm(self) -> Tensor:
        """`J(1)`. It equals `_norm`, but its rounding cancels against that of the rest of `J`."""
        return self._derivatives(_Pass())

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


def _entry(function: Callable, index: int) -> Callable:
    return lambda point: function(point)[..., index]
