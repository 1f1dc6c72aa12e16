"""Observables, bound to columns and parameter slots, so that they can be evaluated.

Each node gives its `values` on outcomes and, where it has one, its `polynomial`. Parameters are
looked up in `params`, which autograd may be tracing. They and the outcomes may be a batch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.frameworks import detach, is_live
from ...autodiff.stacks import column, diagonal, flat, inner, product, transposed
from ...autodiff.tracing import gather
from ...errors import LimitError
from ...exact.moments.polynomial import Polynomial, Terms, multiply
from ...numerics.rows import dense, distinct_rows, remembered
from ...types import Array, Table, Tensor
from .queuing import unrecorded

_REMEMBERED_COUPLINGS = 10_000
"""The polynomial of a fixed Ising energy is cached if `J` has at most this many entries."""

_MOST_FACTORS = 12
"""The most factors in a product that is multiplied out for a closed form."""

Read = Callable[[Array], Table]
"""Gives the outcomes in some columns, shape (rows, columns) for each member."""


class Expression(Protocol):
    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor: ...

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial: ...


@dataclass(frozen=True)
class Total:
    """`offset + factor ·` the number of photons, or of clicks, in some columns."""

    columns: Array
    photons: bool = False
    factor: float = 1.0
    offset: float = 0.0

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        outcomes = read(self.columns)
        return self.offset + self.factor * (outcomes if self.photons else outcomes > 0).sum(axis=-1)

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        factors = np.full(len(self.columns), self.factor)
        if self.photons:
            return [Terms.constant(self.offset), Terms.of(factors, counted=[self.columns])]
        constant = Terms.constant(self.offset + factors.sum())
        return [constant, Terms.of(-factors, silent=[self.columns])]


@dataclass(frozen=True)
class Energy:
    """`-h·x - x·Jx` for clicks `x`, with `h` and `J` in the slots `fields` and `couplings`."""

    columns: Array
    fields: int
    couplings: int

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        x = dense(read(self.columns) > 0).astype(float)
        fields = product(x, params[self.couplings]) + params[self.fields][..., None, :]
        return -inner(fields, x)

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        h, J = params[self.fields], params[self.couplings]
        if isbox(h) or isbox(J) or (h.ndim, J.ndim) != (1, 2) or J.size > _REMEMBERED_COUPLINGS:
            return _ising_polynomial(h, J, self.columns)
        return list(_fixed_ising_polynomial(np.vstack([h, J]), *self.columns.tolist()))


def _ising_polynomial(h: Tensor, J: Tensor, columns: Array) -> Polynomial:
    """`-h·x - x·Jx` in the silences `s = 1 - x`. With `S = J + Jᵀ` and `s_k² = s_k`, it is

    `-Σ_k h_k - Σ_jk J_jk + Σ_k (h_k + Σ_j S_kj - J_kk) s_k - Σ_(j<k) S_jk s_j s_k`.
    """
    both = J + transposed(J)
    size = len(columns)
    # A coupling of 0 is left out, unless it is trained and so needs a derivative.
    is_coupled = (getval(both) != 0).reshape(-1, size, size).any(axis=0) | isbox(J)
    first, second = np.nonzero(np.triu(is_coupled, 1))
    return [
        Terms.constant(-(h + J.sum(axis=-1)).sum(axis=-1)),
        Terms.of(h + both.sum(axis=-1) - diagonal(J), silent=[columns]),
        Terms.of(
            -gather(flat(both), first * size + second), silent=(columns[first], columns[second])
        ),
    ]


@remembered
def _fixed_ising_polynomial(rows: Array, *columns: int) -> Polynomial:
    return _ising_polynomial(rows[0], rows[1:], np.array(columns))


@dataclass(frozen=True)
class UserFunction:
    """A user's function of the outcome."""

    columns: Array
    call: Callable
    vectorized: bool

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        table = dense(read(self.columns))
        outcomes = table.reshape(-1, table.shape[-1]).astype(np.int64)
        with unrecorded():  # a backward pass calls it too, after the device has returned
            if self.vectorized:
                values = self._checked(self.call(outcomes.copy()), outcomes)
            else:
                rows, inverse = distinct_rows(outcomes)
                values = self._checked([self.call(row) for row in rows.copy()], rows)[inverse]
        return values.reshape(table.shape[:-1])

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        raise LimitError("a general Cost has no closed form")

    def _checked(self, results: Any, outcomes: Array) -> Array:
        if any(map(is_live, results if isinstance(results, list) else [results])):
            raise ValueError(
                "The fn of a Cost depends on a trainable parameter, whose derivative is not "
                "supported. Use gbs.Ising, or multiply observables by trainable coefficients."
            )
        try:
            values = detach(results)
        except ValueError:
            values = np.asarray(results, dtype=object)
        if values.shape != (len(outcomes),) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"The fn of a Cost must give one real number per outcome, but for {len(outcomes)} "
                f"outcomes it gave {values.dtype} of shape {values.shape}. Check its return value "
                "and the option vectorized."
            )
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            raise ValueError(
                f"The fn of a Cost gave {values[row]} for the outcome {outcomes[row].tolist()}. "
                "Return a finite number for every outcome."
            )
        return values.astype(float)


@dataclass(frozen=True)
class Scaled:
    """An expression times the scalar in a slot."""

    scalar: int
    base: Expression

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        return self._factor(params) * self.base.values(read, params)

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        return [
            terms._replace(coefficients=terms.coefficients * self._factor(params))
            for terms in self.base.polynomial(params)
        ]

    def _factor(self, params: Sequence[Tensor]) -> Tensor:
        factor = params[self.scalar]
        return column(factor) if factor.ndim else factor


@dataclass(frozen=True)
class Sum:
    terms: Sequence[Expression]

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        return sum(term.values(read, params) for term in self.terms)

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        return [terms for term in self.terms for terms in term.polynomial(params)]


@dataclass(frozen=True)
class Product:
    factors: Sequence[Expression]

    def values(self, read: Read, params: Sequence[Tensor]) -> Tensor:
        return reduce(anp.multiply, (factor.values(read, params) for factor in self.factors))

    def polynomial(self, params: Sequence[Tensor]) -> Polynomial:
        if len(self.factors) > _MOST_FACTORS:
            raise LimitError(
                f"a product of more than {_MOST_FACTORS} factors is too long for a closed form"
            )
        return reduce(multiply, (factor.polynomial(params) for factor in self.factors))


ONE = Total(np.zeros(0, dtype=int), offset=1.0)
ZERO = Total(np.zeros(0, dtype=int))
