"""Polynomials in the photon numbers `n_k` and the indicators of no click `s_k = [n_k = 0]`."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...autodiff.batches import check_room
from ...autodiff.stacks import column, flat, joined, outer
from ...autodiff.tracing import scatter
from ...errors import LimitError
from ...numerics.rows import distinct_rows
from ...types import Array, Tensor

TERM_LIMIT = 30_000_000
"""The most terms in a product of polynomials, before like terms are collected."""

_NO_FACTORS = np.zeros((0, 1), np.int64)


class Terms(NamedTuple):
    """`Σ_t coefficients[t] · Π_a s[silent[a, t]] · Π_b n[counted[b, t]]`.

    The coefficients may be a batch.
    """

    coefficients: Tensor
    silent: Array
    counted: Array

    @classmethod
    def of(cls, coefficients: Tensor, silent: Sequence = (), counted: Sequence = ()) -> "Terms":
        size = coefficients.shape[-1]
        factors = (np.array(rows, dtype=np.int64) for rows in (silent, counted))
        return cls(coefficients, *(x.reshape(len(x), size) for x in factors))

    @classmethod
    def constant(cls, value: Tensor) -> "Terms":
        return cls(column(value), _NO_FACTORS, _NO_FACTORS)

    @property
    def size(self) -> int:
        return self.silent.shape[1]

    @property
    def degree(self) -> tuple[int, int]:
        return len(self.silent), len(self.counted)


Polynomial = list[Terms]


def by_degree(polynomial: Polynomial) -> Polynomial:
    """The same terms, in one group per degree."""
    groups = defaultdict(list)
    for terms in polynomial:
        if terms.size:
            groups[terms.degree].append(terms)
    return [_together(group) if len(group) > 1 else group[0] for group in groups.values()]


def _together(group: list[Terms]) -> Terms:
    coefficients, silent, counted = zip(*group, strict=True)
    return Terms(joined(coefficients), np.concatenate(silent, 1), np.concatenate(counted, 1))


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product, with like terms collected."""
    size = math.prod(sum(terms.size for terms in side) for side in (left, right))
    if size > TERM_LIMIT:
        raise LimitError(
            f"its closed form has {size:.2g} terms, past the limit of {TERM_LIMIT:.0e}"
        )
    check_room(max((t.coefficients.shape[:-1] for t in left + right), default=()), size)

    def paired(a: Array, b: Array) -> Array:
        """The factors of each term of `a` with those of each of `b`, sorted to show like terms."""
        both = np.vstack([np.repeat(a, b.shape[1], axis=1), np.tile(b, a.shape[1])])
        return np.sort(both, axis=0)

    products = [
        Terms(
            flat(outer(a.coefficients, b.coefficients)),
            paired(a.silent, b.silent),
            paired(a.counted, b.counted),
        )
        for a in by_degree(left)
        for b in by_degree(right)
    ]
    return [_collected(terms) for terms in by_degree(products)]


def _collected(terms: Terms) -> Terms:
    rows, inverse = distinct_rows(np.vstack([terms.silent, terms.counted]).T)
    silent, counted = np.split(rows.T, [len(terms.silent)])
    return Terms(scatter(terms.coefficients, inverse, len(rows)), silent, counted)
