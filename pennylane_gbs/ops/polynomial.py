"""Polynomials in the photon numbers `n_k` and the indicators of no click `s_k = [n_k = 0]`."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ..autodiff.tracing import scatter
from ..errors import LimitError
from ..numerics.rows import distinct_rows
from ..types import Array, Tensor

TERM_LIMIT = 30_000_000


class Terms(NamedTuple):
    """`Σ_t coefficients[t] · Π_a s[silent[a, t]] · Π_b n[counted[b, t]]`."""

    coefficients: Tensor
    silent: Array
    counted: Array

    @classmethod
    def of(cls, coefficients: Tensor, silent: Iterable = (), counted: Iterable = ()) -> "Terms":
        coefficients = anp.ravel(coefficients)
        factors = (np.array(list(rows), dtype=np.int64) for rows in (silent, counted))
        return cls(coefficients, *(x.reshape(len(x), len(coefficients)) for x in factors))

    @property
    def degree(self) -> tuple[int, int]:
        return len(self.silent), len(self.counted)


Polynomial = list[Terms]


def by_degree(polynomial: Polynomial) -> Polynomial:
    """The same terms, in one group per degree."""
    groups = defaultdict(list)
    for terms in polynomial:
        if len(terms.coefficients):
            groups[terms.degree].append(terms)
    return [
        Terms(
            anp.concatenate([terms.coefficients for terms in group]),
            np.hstack([terms.silent for terms in group]),
            np.hstack([terms.counted for terms in group]),
        )
        for group in groups.values()
    ]


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product, with like terms collected."""
    size = np.prod([float(sum(len(t.coefficients) for t in side)) for side in (left, right)])
    if size > TERM_LIMIT:
        raise LimitError(
            f"its closed form has {size:.2g} terms, past the limit of {TERM_LIMIT:.0e}"
        )

    def paired(a: Array, b: Array) -> Array:
        both = np.vstack([np.repeat(a, b.shape[1], axis=1), np.tile(b, a.shape[1])])
        return np.sort(both, axis=0)

    products = [
        Terms(
            anp.ravel(anp.outer(a.coefficients, b.coefficients)),
            paired(a.silent, b.silent),
            paired(a.counted, b.counted),
        )
        for a in by_degree(left)
        for b in by_degree(right)
    ]
    return [_collected(terms) for terms in by_degree(products)]


def _collected(terms: Terms) -> Terms:
    rows, inverse = distinct_rows(np.vstack([terms.silent, terms.counted]).T)
    return Terms(
        scatter(terms.coefficients, inverse, len(rows)), *np.split(rows.T, [len(terms.silent)])
    )
