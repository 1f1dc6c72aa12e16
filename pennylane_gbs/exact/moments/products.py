"""Products of reports, written in terms of the photon numbers behind them.

A product has the factors `[k_d = 0]` for its `silent` detectors, and `k_d` for its `counted` ones.
Given the photons `n_d`, the first is `0^n_d`. A power of a bank's report is a sum of terms
`c · z^n_d`. A counter's report is `n_d` itself, which is a derivative in `z`.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...numerics.rows import distinct_rows
from ...optics.detectors.banks import Bank
from ...optics.detectors.readout import Readout
from ...types import Array


class Expansion(NamedTuple):
    """One product, as `Σ_t coefficients[t] · Π_a bases[t][a]^n[raised[a]] · Π_b n[counted[b]]`.

    `raised` and `counted` hold places among the factors of the product, its silent ones first.
    """

    coefficients: list[float]
    bases: list[tuple[float, ...]]
    raised: list[int]
    counted: list[int]


def expansion_of(
    readout: Readout, silent: Sequence[int], counted: Sequence[int], most: float
) -> Expansion | None:
    """The expansion of one product.

    It is None if a counted detector is not a bank, if a silent one can miss a photon, or if the
    terms can be over `most` times as large as their sum.
    """
    if not all(readout.kind(k).sees_any_photon for k in silent):
        return None
    factors = [*silent, *counted]
    # Each factor that is not a photon count is a sum of terms `c · zⁿ`, listed as pairs (c, z).
    sums = {factors.index(k): [(1.0, 0.0)] for k in silent}
    photons = []
    for place, k in enumerate(counted, len(silent)):
        kind = readout.kind(k)
        if k in silent:  # k · [k = 0] is always 0
            return Expansion([], [], [], [])
        if kind.counts_photons:
            photons.append(place)
        elif isinstance(kind, Bank):
            sums[factors.index(k)] = kind.power(counted.count(k))
        else:
            return None
    sizes = (sum(abs(c) for c, _ in pairs) for pairs in sums.values() if len(pairs) > 1)
    if math.prod(sizes) > most:
        return None
    terms = list(product(*sums.values()))
    coefficients = [math.prod(c for c, _ in term) for term in terms]
    bases = [tuple(z for _, z in term) for term in terms]
    return Expansion(coefficients, bases, raised=list(sums), counted=photons)


def alike_products(readout: Readout, factors: Array) -> Iterator[Array]:
    """The groups of products that have the same expansion, and equally many modes in each factor.

    `factors` has the detectors of one product in each column.
    """
    used, inverse = np.unique(factors, return_inverse=True)
    types = [(readout.kind(k), len(readout.group(k))) for k in used.tolist()]
    numbers = np.array([types.index(each) for each in types])[inverse].reshape(factors.shape)
    # For each factor, the first one with the same detector. That shows which factors repeat.
    firsts = np.array([(factors == row).argmax(axis=0) for row in factors])
    shapes, which = distinct_rows(np.vstack([firsts, numbers]).T)
    return (np.flatnonzero(which == shape) for shape in range(len(shapes)))


def from_table(rows: Array, silent: Array, counted: Array) -> Array:
    """The value of each product for each row of reports, shape (products, rows)."""
    is_silent = (rows[:, silent] == 0).all(axis=1)
    return (is_silent * rows[:, counted].prod(axis=1, dtype=float)).T
