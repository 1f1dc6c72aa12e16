"""A table of the Fock entries of a Gaussian function, in the precision that it turns out to need.

The entry `ψ_n` is `√n!` times the coefficient of `xⁿ` in `exp(c + b·x + x·Ax/2)`. Euler's identity
for the degree `|n| = Σ n_i` gives the recurrence

    |n| ψ_n = Σ_i √n_i · (b_i ψ_(n-i) + Σ_j A_ij √(n-i)_j ψ_(n-i-j)).

Here `n - i` is the pattern `n` with one photon fewer in mode i, and `(n - i)_j` its count in j.

That is the mean of the usual recurrences, one for each axis `i`, and far more stable than any of
them. Yet for displaced, squeezed light of hundreds of photons it too can lose a hundred digits. So
its error in doubles is measured, which also shows how many digits another run needs.
"""

import math
from itertools import combinations_with_replacement

import gmpy2
import numpy as np

from ...autodiff.batches import batch_of
from ...numerics.compiled import compiled
from ...numerics.precision import DOUBLE_BITS, bits_for
from ...types import Array
from ..accuracy import OTHER_START, Tolerance, take_more_digits
from .box import Box, scaled
from .digits import digits_for, in_digits, kept_entries
from .doubles import in_doubles

ENTRY_LIMIT = 2**26
"""Entries of a table, which take 16 bytes each."""

_DIGIT_STEPS, _LONG_DIGITS = 2, 2**28
"""The steps for one digit of one term in a table of long numbers, and the most digits in memory."""


def table_of(
    matrix: Array, loops: Array, log_vacuum: float | Array, box: Box, tolerance: Tolerance
) -> Array:
    """The flattened table, whose entries in the box are within the tolerance.

    For a batch, it has a row for each member. For MPFR arguments it holds MPFR numbers, and is
    about as good as their precision.
    """
    batch, axes = batch_of([matrix, loops, log_vacuum], [2, 1, 0]), len(box.shape)
    members = math.prod(batch)
    matrices = np.empty((members, axes, axes), complex)
    drives = np.empty((members, axes), complex)
    logs = np.empty(members)
    matrices[:], drives[:], logs[:] = matrix, loops, log_vacuum
    form = matrices, drives, logs
    other = box.of(in_doubles(*form, box.shape, OTHER_START))
    tables = in_doubles(*form, box.shape, 1.0)
    with np.errstate(invalid="ignore", over="ignore"):
        sizes, errors = _largest(box.of(tables), other, box.weights)
    if matrix.dtype == object:
        bits = (
            bits_for(tolerance.relative(sizes, errors)[0])
            + gmpy2.get_context().precision
            - DOUBLE_BITS
        )
        with gmpy2.context(precision=bits):
            return _in_mpfr(matrix, loops, float(log_vacuum), box.shape.tolist())

    def steps(bits: int) -> float:
        length = digits_for(bits)
        is_held = 2 * kept_entries(box.shape) * length <= _LONG_DIGITS
        return _DIGIT_STEPS * box.steps * length if is_held else np.inf

    def repeat(member: int, bits: int) -> float:
        own = matrices[member], drives[member], logs[member]
        in_digits(*own, box.shape, digits_for(bits), tables[member])
        return np.abs(box.of(tables[member])).max()

    take_more_digits(sizes, errors, tolerance, steps, repeat)
    return tables if batch else tables[0]


@compiled
def _largest(entries: Array, other_run: Array, weights: Array) -> Array:
    """The largest weighted entry of each member, and the largest such error: shape (2, members).

    Each weight holds for as many entries in a row.
    """
    found, run = np.zeros((2, len(entries))), entries.shape[1] // len(weights)
    for member in range(len(entries)):
        for k, weight in enumerate(weights):
            size = error = every = 0.0
            for at in range(k * run, (k + 1) * run):
                entry = entries[member, at]
                gap = entry - scaled(other_run[member, at], 1 / OTHER_START)
                size = max(size, abs(entry.real), abs(entry.imag))
                error = max(error, abs(gap.real) + abs(gap.imag))
                every += gap.real + gap.imag  # `max` would pass over a NaN
            found[0, member] = max(found[0, member], weight * size)
            found[1, member] = max(found[1, member], weight * error if every == every else np.inf)
    return found


def _in_mpfr(matrix: Array, loops: Array, log_vacuum: float, shape: list[int]) -> Array:
    """The recurrence for `ψ_n / √n!`, on all entries of one degree at a time."""
    index = np.indices(shape).reshape(len(shape), -1)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    terms = [([i], loops[i]) for i in range(len(shape))]
    for i, j in combinations_with_replacement(range(len(shape)), 2):
        terms.append(([i, j], matrix[i, j] * (1 if i == j else 2)))
    terms = [(axes, factor) for axes, factor in terms if factor != 0]

    table = np.full(index.shape[1], gmpy2.mpc(0), dtype=object)
    table[0] = gmpy2.mpc(gmpy2.exp(log_vacuum))
    degrees = index.sum(axis=0)
    shells = np.split(np.argsort(degrees), np.cumsum(np.bincount(degrees))[:-1])
    for degree, shell in enumerate(shells[1:], start=1):
        for axes, factor in terms:
            i, j = axes[0], axes[-1]
            has_the_photons = (index[i, shell] >= axes.count(i)) & (index[j, shell] > 0)
            places = shell[has_the_photons]
            sources = places - sum(strides[k] for k in axes)
            table[places] += table[sources] * (factor / degree)
    roots = np.array([gmpy2.sqrt(gmpy2.fac(n)) for n in range(max(shape))], dtype=object)
    for levels in index:
        table *= roots[levels]
    return table
