"""The exact moments of what the detectors report, for `shots=None`."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import check_room, each_member
from ..autodiff.stacks import flat, inner, joined, outer
from ..autodiff.tracing import gather, scatter
from ..errors import LimitError
from ..optics.detectors.banks import COUNTER, Bank
from ..types import Array, Tensor
from .moments.banks import bank_covariance, bank_means
from .moments.photons import (
    outcome_covariance,
    outcome_means,
    power_moments,
    product_moments,
)
from .moments.polynomial import Polynomial, Terms, by_degree
from .moments.products import Expansion, alike_products, expansion_of, from_table
from .outcomes import Outcomes

WORK_LIMIT = 3e8
"""The most arithmetic steps in a closed form. Terms up to the second degree do not count, unless
they ask for silence in a circuit with shared detectors."""

_CALL_STEPS = 1e3
"""The fixed cost of evaluating the generating function, in those steps."""

_DERIVATIVE_COST = 8.0
"""The factor by which each derivative, one for each counted detector, multiplies the steps."""

_MOMENT_ROUNDING = 1e-15
"""The relative rounding error of one moment."""

_MOST_CANCELLED = 2e6
"""How much larger than their sum the terms of an expanded product may be."""

_MOST_PASSES = 2000
"""The most evaluations of probabilities for one result."""


@dataclass(frozen=True)
class Model(Outcomes):
    """All that an exact measurement can ask. A moment takes a closed form wherever there is one."""

    def means(self, columns: Array) -> Tensor:
        if kind := self.readout.common(columns):
            return gather(outcome_means(self.light, kind, self.dark_counts), columns)
        if self._are_banks(columns):
            return bank_means(self.light, self.dark_counts, self.readout, columns)
        none_silent = columns[None][:0]
        return self._by_products(none_silent, columns[None])

    def covariances(self, columns: Array) -> Tensor:
        if kind := self.readout.common(columns):
            return outcome_covariance(self.light, columns, kind, self.dark_counts)
        if self._are_banks(columns):
            return bank_covariance(self.light, self.dark_counts, self.readout, columns)
        return self._covariances_of_products(columns)

    def _are_banks(self, columns: Array) -> bool:
        return all(isinstance(self.readout.kind(k), Bank) for k in columns.tolist())

    def _covariances_of_products(self, columns: Array) -> Tensor:
        """`⟨k_d k_e⟩ - ⟨k_d⟩⟨k_e⟩`, from the moments of all pairs."""
        means, size = self.means(columns), len(columns)
        first, second = np.triu_indices(size)
        pairs = self.product_moments(
            np.zeros((0, len(first)), int), columns[np.stack([first, second])]
        )
        places = np.zeros((size, size), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return gather(pairs, places) - outer(means, means)

    def product_moments(self, silent: Array, counted: Array) -> Tensor:
        """The mean of products of the reports `k`, minus their value in vacuum.

        A product is `Π_a [k_silent[a] = 0] · Π_b k_counted[b]`. Both arguments hold detectors, and
        have the shape (factors, products).
        """
        if self._are_photons(silent, counted):
            return product_moments(self.light, silent, counted, self.dark_counts)
        if len(silent) or len(counted) > 2 or not self._are_banks(np.unique(counted)):
            return self._by_products(silent, counted)
        return self._of_means_and_covariances(counted)

    def _of_means_and_covariances(self, counted: Array) -> Tensor:
        columns = np.unique(counted)
        means, places = self.means(columns), np.searchsorted(columns, counted)
        if len(counted) == 1:
            return gather(means, places[0])
        second = self.covariances(columns) + outer(means, means)
        return gather(flat(second), places[0] * len(columns) + places[1])

    def _are_photons(self, silent: Array, counted: Array) -> bool:
        """Whether each factor is about the photons of one mode."""
        if self.readout.is_usual and not len(counted):
            return True
        is_counted = not len(counted) or self.readout.common(counted) == COUNTER
        return is_counted and bool(self.readout.with_clicks(np.unique(silent)).common(silent))

    def _by_products(self, silent: Array, counted: Array) -> Tensor:
        """`product_moments` for any detectors: by an expansion in `zⁿ`, or else from tables."""
        factors = np.vstack([silent, counted])
        size = silent.shape[1]
        total: Tensor = np.zeros(size)
        for terms in alike_products(self.readout, factors):
            expansion = self._expansion(silent, counted, terms[0])
            if expansion is None:
                values = self._from_tables(silent[:, terms], counted[:, terms]) - (not len(counted))
            else:
                values = self._expanded(expansion, factors[:, terms])
            total = total + scatter(values, terms, size)
        return total

    def _expansion(self, silent: Array, counted: Array, term: int) -> Expansion | None:
        """The expansion of one of these products, if it has one that keeps enough digits."""
        return expansion_of(
            self.readout, silent[:, term].tolist(), counted[:, term].tolist(), _MOST_CANCELLED
        )

    def _expanded(self, expansion: Expansion, factors: Array) -> Tensor:
        """The means of products that all have this expansion."""
        terms = factors.shape[1]
        groups = [self.readout.modes(row).reshape(terms, -1).T for row in factors]
        raised = np.vstack([factors[:0], *(groups[k] for k in expansion.raised)])
        sizes = [len(groups[k]) for k in expansion.raised]
        counted = [groups[k] for k in expansion.counted]
        total: Tensor = np.zeros(terms)
        for coefficient, bases in zip(expansion.coefficients, expansion.bases, strict=True):
            by_mode = np.repeat(bases, sizes).tolist() if sizes else []
            total = total + coefficient * power_moments(
                self.light, raised, by_mode, counted, self.dark_counts
            )
        return total

    def _from_tables(self, silent: Array, counted: Array) -> Tensor:
        """Products without a closed form, each as a sum over the outcomes of its own detectors."""
        check_passes(silent.shape[1])

        def mean(silent: Array, counted: Array, model: Model) -> Tensor:
            columns = np.unique(np.vstack([silent, counted]))
            silent_at = np.searchsorted(columns, silent)
            counted_at = np.searchsorted(columns, counted)

            def summand(rows: Array, chances: Tensor) -> tuple[Tensor, Array]:
                (values,) = from_table(rows, silent_at, counted_at)
                return inner(values, chances), values * getval(chances)

            return model.sum_over_counts(columns, summand)

        pairs = zip(silent.T[:, :, None], counted.T[:, :, None], strict=True)
        return anp.stack([each_member(partial(mean, *pair), self) for pair in pairs], axis=-1)

    def check_closed_form(self, polynomial: Polynomial) -> None:
        """Refuse a polynomial whose mean would take too long."""
        work, width = 0.0, self.light.moment_generating.width
        for terms in polynomial:
            silent, counted = terms.degree
            if silent + counted > 2 or (silent and self.readout.shared):
                rows = width * self._modes_per_term(terms)
                work += (np.mean(rows**3) * terms.size + _CALL_STEPS) * _DERIVATIVE_COST**counted
                check_passes(self._tabulated_terms(terms))
        if work > WORK_LIMIT:
            raise LimitError(
                f"its closed form takes {work:.2g} steps, past the limit of {WORK_LIMIT:.0e}"
            )

    def _modes_per_term(self, terms: Terms) -> Array:
        if not self.readout.shared:
            return np.array(float(sum(terms.degree)))
        sizes = np.array([float(len(self.readout.group(k))) for k in range(self.light.modes)])
        return sizes[terms.silent].sum(axis=0) + sizes[terms.counted].sum(axis=0)

    def _tabulated_terms(self, terms: Terms) -> int:
        """How many of these terms have no expansion, and so need a table of outcomes each."""
        if self.readout.count_photons(np.vstack(terms[1:])):
            return 0
        count = 0
        for alike in alike_products(self.readout, np.vstack([terms.silent, terms.counted])):
            if self._expansion(terms.silent, terms.counted, alike[0]) is None:
                count += len(alike)
        return count

    def polynomial_means(self, polynomials: list[Polynomial]) -> tuple[Tensor, Array]:
        """The mean of each, minus its value in vacuum; and its rounding error in bright light.

        The terms of one degree are evaluated together, whichever polynomial owns them.
        """
        owners = defaultdict(list)
        for owner, polynomial in enumerate(polynomials):
            for terms in polynomial:
                owners[terms.degree].append(np.full(terms.size, owner))
        count = len(polynomials)
        every = [terms for each in polynomials for terms in each]
        groups = [terms for terms in by_degree(every) if any(terms.degree)]
        if not groups:
            return np.zeros(count), np.zeros(count)
        check_room(self.batch, max(terms.size * sum(terms.degree) ** 2 for terms in groups))
        moments = joined([self.product_moments(terms.silent, terms.counted) for terms in groups])
        products = joined([terms.coefficients for terms in groups]) * moments
        own = np.concatenate([part for terms in groups for part in owners[terms.degree]])
        errors = np.zeros(count)
        cancels = [len(terms.counted) > 1 for terms in groups]  # products of counts can be large
        if any(cancels):
            sizes = np.abs(getval(products)) * np.repeat(cancels, [terms.size for terms in groups])
            errors = _MOMENT_ROUNDING * scatter(sizes, own, count)
        return scatter(products, own, count), errors


def check_passes(passes: float) -> None:
    if passes > _MOST_PASSES:
        raise LimitError(
            f"With post-selection or such detectors this takes {passes:.2g} evaluations of "
            f"probabilities, past the limit of {_MOST_PASSES}. Measure fewer wires, or set shots."
        )
