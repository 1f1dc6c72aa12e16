"""Joint cumulants of a few variables, for many sets of variables at once.

A table has one axis for each variable and a last one for the sets. Its entry `[a, b, c]` is the
cumulant in which the first variable stands `a` times, the second `b` times and the third `c` times.
"""

import math
from itertools import permutations, product
from typing import Any

import numpy as np

from ...types import Array


def factorial_cumulants(excess: Array, mean: Array, sets: Array, degree: int) -> Array:
    """The table for the photons of Gaussian light, with each mode up to `degree` times.

    These are the derivatives at `u = 0` of

        log E[Π (1 + u)ⁿ] = Σ_l tr (E U)ˡ / 2l + b·U (E U)ˡ⁻¹ b / 2,    U = diag(u, u).

    Args:
        excess: `E`, shape (2 modes, 2 modes), and `mean` is `b`. Both are as in `Moments`.
        sets: Distinct modes in each column.
    """
    width, count = sets.shape
    rows = np.stack([sets, sets + len(mean) // 2], axis=1).reshape(2 * width, count)
    matrix, ends = excess[rows[:, None], rows], mean[rows]
    table, own = np.zeros((*[degree + 1] * width, count)), np.arange(2 * width).reshape(width, 2)
    # A term is a walk, which visits each mode as often as its power of `u` says. A closed one may
    # start at any of its visits, so only those that start at the first of its modes are summed.
    closed, opened = dict[tuple, Any](), dict[tuple, Any]({(0,) * width: ends})
    for powers in list(np.ndindex(table.shape[:-1]))[1:]:
        first, *_ = visited = np.flatnonzero(powers).tolist()
        # The last visit is to one of these modes, after a walk with these powers.
        steps = [(slice(2 * k, 2 * k + 2), _one_fewer(powers, k)) for k in visited]
        if sum(powers) == 1:
            closed[powers] = matrix[:, own[first]]
        else:
            closed[powers] = sum(
                np.einsum("xas,ays->xys", matrix[:, last], closed[before][last])
                for last, before in steps
                if before[first]
            )
        total = np.trace(closed[powers][own[first]]) / powers[first]
        if mean.any():
            total += sum(
                np.sum(ends[last] * opened[before][last], axis=0) for last, before in steps
            )
            opened[powers] = sum(
                np.einsum("xas,as->xs", matrix[:, last], opened[before][last])
                for last, before in steps
            )
        table[powers] = math.prod(map(math.factorial, powers)) * total / 2
    return table


def _one_fewer(powers: tuple[int, ...], mode: int) -> tuple[int, ...]:
    return tuple(n - (k == mode) for k, n in enumerate(powers))


def ordinary_from_factorial(table: Array) -> Array:
    """Along each axis, `κ_n = Σ_k S(n, k) f_k` with the Stirling numbers of the second kind."""
    stirling = np.eye(len(table))
    for n in range(2, len(table)):
        stirling[n, 1:n] = np.arange(1, n) * stirling[n - 1, 1:n] + stirling[n - 1, : n - 1]
    for axis in range(table.ndim - 1):
        table = np.moveaxis(np.tensordot(stirling, table, (1, axis)), 0, axis)
    return table


def cumulants_from_moments(moments: Array) -> Array:
    """By Leibniz's rule for `M′ = K′ M`, in the first variable that an entry has."""
    table = np.zeros(moments.shape)
    for powers in list(np.ndindex(moments.shape[:-1]))[1:]:
        first = np.eye(len(powers), dtype=int)[np.flatnonzero(powers)[0]]
        others, total = powers - first, moments[powers].copy()
        for taken in list(np.ndindex(*others + 1))[1:]:
            ways = math.prod(map(math.comb, others.tolist(), taken))
            total -= ways * moments[taken] * table[tuple(np.subtract(powers, taken))]
        table[powers] = total
    return table


def third_cumulant_variance(table: Array, shots: int) -> Array:
    """The variance of the unbiased estimate of `κ[1, 1, 1]`, which is Fisher's k-statistic.

    Write each variable twice, once for each factor of the square. The variance is a sum over the
    ways to split those six into groups, each of which has members from both factors.
    """
    one, every = np.eye(3, dtype=int), np.ones(3, int)

    def cumulant(powers: Array) -> Array:
        return table[tuple(powers)]

    two_groups = sum(
        cumulant(a + b) * cumulant(2 * every - a - b)
        + cumulant(every - a + b) * cumulant(every + a - b)
        for a, b in product(one, one)
    )
    three_groups = sum(math.prod(map(cumulant, one + partners)) for partners in permutations(one))
    return (
        table[2, 2, 2] / shots
        + two_groups / (shots - 1)
        + three_groups * (shots / (shots - 1) / (shots - 2))
    )
