"""Exact means of `Π_k Z_k` with `Z_k = 2 · [no click on mode k] - 1`, and their derivatives.

Multiplied out, a string of k modes is a signed sum of the vacuum probabilities of its 2^k subsets.
Each mode in turn is either left out, or projected on the vacuum by a Schur complement of

    [[I + excess, mean], [meanᵀ, 0]],

whose corner ends as the exponent of the probability. The subsets share their first steps, so the
whole costs O(2^k). Arrays have the subsets of many strings along their last axis, for SIMD.
"""

from collections.abc import Callable, Sequence
from functools import partial

import autograd.numpy as anp
import numpy as np

from ...autodiff.tracing import accelerated, gather
from ...numerics.compiled import compiled, interruptible, vectorised
from ...numerics.generating import Sector
from ...types import Array, Tensor
from .subsets import sweep

_LEAVES = 2**14
"""Subsets in one batch, whose arrays then stay in the cache."""

Local = tuple[Array, Array, Array, Array]
"""Values of strings, and their derivatives in their own excess, mean and dark counts."""


def z_means(
    excess: Tensor, mean: Tensor, dark_counts: Tensor, groups: Sequence[Array], width: int = 1
) -> Tensor:
    """One value for each column of each group, which lists the modes of strings of one length.

    Each `width` modes in a row fall on one detector, and so share one `Z`.
    """

    def plain(excess: Tensor, mean: Tensor, dark_counts: Tensor) -> Tensor:
        return anp.concatenate(
            [_by_autograd(width, excess, mean, dark_counts, strings) for strings in groups]
        )

    return assembled(partial(_exactly, width), plain, groups)(excess, mean, dark_counts)


def assembled(local: Callable[..., Local], plain: Callable, groups: Sequence[Array]) -> Callable:
    """The function of all strings, from `local(excess, mean, dark_counts, strings)`."""

    def quick(excess: Array, mean: Array, dark_counts: Array) -> tuple[Array, Callable]:
        found = [local(excess, mean, dark_counts, strings) for strings in groups]

        def backward(cotangent: Array) -> list[Array]:
            gradients = [np.zeros(x.shape) for x in (excess, mean, dark_counts)]
            cotangents = np.split(cotangent, np.cumsum([strings.shape[1] for strings in groups]))
            for strings, (_, *local_gradients), own in zip(groups, found, cotangents, strict=False):
                _spread(rows_of(strings, len(dark_counts)), own, *local_gradients, *gradients)
            return gradients

        return np.concatenate([each[0] for each in found]), backward

    return accelerated(plain, quick)


def rows_of(strings: Array, modes: int) -> Array:
    """The rows `x, p` of each mode in turn."""
    return np.stack([strings, strings + modes], axis=1).reshape(-1, strings.shape[1])


def _by_autograd(
    width: int, excess: Tensor, mean: Tensor, dark_counts: Tensor, strings: Array
) -> Tensor:
    """For higher derivatives. To project a mode on the vacuum is to give it the weight -1."""
    rows, count = rows_of(strings, len(dark_counts)), strings.shape[1]
    detectors = strings.reshape(-1, width, count)
    sector = Sector(gather(anp.ravel(excess), rows[:, None] * len(excess) + rows), mean[rows])
    determinants, exponents = sweep(sector, -np.ones(len(detectors)), 2 * width)
    factors = np.ones((1, count))
    for modes in detectors:
        no_dark_count = anp.exp(-anp.sum(gather(dark_counts, modes), axis=0))
        factors = anp.concatenate([-factors, 2 * factors * no_dark_count])
    silent = anp.exp(exponents) / anp.sqrt(determinants)
    return anp.sum(factors * anp.reshape(silent, factors.shape), axis=0)


def _exactly(width: int, excess: Array, mean: Array, dark_counts: Array, strings: Array) -> Local:
    size = max(_LEAVES >> len(strings) // width, 1)
    batches = [
        _batch(width, excess, mean, dark_counts, strings[:, start : start + size])
        for start in range(0, strings.shape[1], size)
    ]
    values, matrices, darks = (np.concatenate(x, axis=-1) for x in zip(*batches, strict=True))
    return values, matrices[:-1, :-1], 2 * matrices[-1, :-1], darks


def _batch(
    width: int, excess: Array, mean: Array, dark_counts: Array, strings: Array
) -> tuple[Array, Array, Array]:
    """The values of some strings, and their gradients in the matrix and in the dark counts."""
    matrix = _bordered(excess, mean, rows_of(strings, len(dark_counts)))
    count = strings.shape[1]
    terms, levels = np.ones(count), []
    for place, silences in enumerate(np.exp(-dark_counts[strings])):
        joins = place % width > 0
        matrix, terms, *kept = _descend(matrix, terms, silences if joins else 2 * silences)
        if joins:  # this mode is left out, or projected, along with the one before it
            matrix, terms = _outer_quarters(matrix), _outer_quarters(terms)
            terms[: len(terms) // 2] *= -1
        levels.append((joins, kept))
    terms *= np.exp(matrix[0, 0] / 2)
    gradients, by_dark = terms[None, None] / 2, []
    for joins, kept in reversed(levels):
        by_dark.append(-terms[len(terms) // 2 :].reshape(-1, count).sum(axis=0))
        if joins:
            gradients, terms = _with_inner_quarters(gradients), _with_inner_quarters(terms)
        gradients, terms = _ascend(gradients, terms, *kept)
    return terms, gradients, np.array(by_dark[::-1])


def _outer_quarters(array: Array) -> Array:
    """The subsets that have neither of the last two modes, and those that have both."""
    first, _, _, last = np.split(array, 4, axis=-1)
    return np.concatenate([first, last], axis=-1)


def _with_inner_quarters(array: Array) -> Array:
    """The adjoint of `_outer_quarters`."""
    first, last = np.split(array, 2, axis=-1)
    return np.concatenate([first, np.zeros(array.shape), last], axis=-1)


@compiled
def _bordered(excess: Array, mean: Array, rows: Array) -> Array:
    """The matrix of the header on each column of `rows`, shape (rows + 1, rows + 1, strings).

    Only lower triangles are used, here and below.
    """
    size, count = rows.shape
    matrix = np.zeros((size + 1, size + 1, count))
    for i in range(size):
        for n in range(count):
            matrix[size, i, n] = mean[rows[i, n]]
        for j in range(i + 1):
            for n in range(count):
                matrix[i, j, n] = excess[rows[i, n], rows[j, n]] + (i == j)
    return matrix


@interruptible
@vectorised
def _descend(matrix: Array, terms: Array, gains: Array) -> tuple[Array, Array, Array, Array]:
    """Remove the first mode. The first half of the results leave it out; the rest project it.

    With `P` the 2 × 2 block of that mode and `L` its links to the others, projecting it takes
    `L P⁻¹ Lᵀ` from the matrix, and divides the term by `√det P`.

    Args:
        matrix: Shape (rows, rows, subsets).
        terms: The signed factor of each subset so far.
        gains: For each string, a further factor of the terms that project this mode.

    Returns:
        The matrices and the terms of twice as many subsets; the entries xx, xp and pp of `P⁻¹`; and
        `L P⁻¹`, shape (rows - 2, 2, subsets).
    """
    size, count = len(matrix) - 2, len(terms)
    below, new_terms = np.empty((size, size, 2, count)), np.empty((2, count))
    inverse, solved = np.empty((3, count)), np.empty((size, 2, count))
    for n in range(count):
        xx, xp, pp = matrix[0, 0, n], matrix[1, 0, n], matrix[1, 1, n]
        reciprocal = 1 / (xx * pp - xp * xp)
        inverse[0, n] = pp * reciprocal
        inverse[1, n] = -xp * reciprocal
        inverse[2, n] = xx * reciprocal
        new_terms[0, n] = -terms[n]
        new_terms[1, n] = terms[n] * np.sqrt(reciprocal)
    for start in range(0, count, len(gains)):
        for n in range(len(gains)):
            new_terms[1, start + n] *= gains[n]
    for i in range(size):
        x, p, u, v = matrix[i + 2, 0], matrix[i + 2, 1], solved[i, 0], solved[i, 1]
        for n in range(count):
            u[n] = inverse[0, n] * x[n] + inverse[1, n] * p[n]
            v[n] = inverse[1, n] * x[n] + inverse[2, n] * p[n]
        for j in range(i + 1):
            x, p, entry = matrix[j + 2, 0], matrix[j + 2, 1], matrix[i + 2, j + 2]
            skipped, projected = below[i, j, 0], below[i, j, 1]
            for n in range(count):
                skipped[n] = entry[n]
                projected[n] = entry[n] - u[n] * x[n] - v[n] * p[n]
    return below.reshape(size, size, 2 * count), new_terms.reshape(2 * count), inverse, solved


@interruptible
@vectorised
def _ascend(gradients: Array, terms: Array, inverse: Array, solved: Array) -> tuple[Array, Array]:
    """The adjoint of `_descend`, whose four results these arguments belong to.

    With `G` the symmetric gradient in the projected matrix, that in `L` is `-G L P⁻¹`, and that in
    `P` is `P⁻¹ Lᵀ G L P⁻¹ - term · P⁻¹ / 2`. The two terms that came from one subset are added up.
    """
    size, count = len(gradients), len(terms) // 2
    above, halves = np.zeros((size + 2, size + 2, count)), gradients.reshape(size, size, 2, count)
    xx, xp, pp = above[0, 0], above[1, 0], above[1, 1]
    for i in range(size):
        x, p = above[i + 2, 0], above[i + 2, 1]
        for j in range(size):
            projected, u, v = halves[max(i, j), min(i, j), 1], solved[j, 0], solved[j, 1]
            for n in range(count):
                x[n] -= projected[n] * u[n]
                p[n] -= projected[n] * v[n]
        for j in range(i + 1):
            entry, skipped, projected = above[i + 2, j + 2], halves[i, j, 0], halves[i, j, 1]
            for n in range(count):
                entry[n] = skipped[n] + projected[n]
        u, v = solved[i, 0], solved[i, 1]
        for n in range(count):
            xx[n] -= u[n] * x[n]
            xp[n] -= v[n] * x[n]
            pp[n] -= v[n] * p[n]
    for n in range(count):
        half = terms[count + n] / 2
        xx[n] -= half * inverse[0, n]
        xp[n] -= half * inverse[1, n]
        pp[n] -= half * inverse[2, n]
    return above, terms[:count] + terms[count:]


@compiled
def _spread(
    rows: Array,
    cotangents: Array,
    by_excess: Array,
    by_mean: Array,
    by_dark: Array,
    excess: Array,
    mean: Array,
    dark_counts: Array,
) -> None:
    """Add each string's derivatives, times its cotangent, to the three gradients.

    The arrays `by_…` have the strings along their last axis, and `rows` says where each of their
    rows belongs in the gradients, which are the last three arguments.
    """
    for i in range(len(rows)):
        for n in range(len(cotangents)):
            row = rows[i, n]
            mean[row] += cotangents[n] * by_mean[i, n]
            excess[row, row] += cotangents[n] * by_excess[i, i, n]
            if i % 2 == 0:
                dark_counts[row] += cotangents[n] * by_dark[i // 2, n]
            for j in range(i):
                excess[row, rows[j, n]] += cotangents[n] * by_excess[i, j, n]
                excess[rows[j, n], row] += cotangents[n] * by_excess[i, j, n]
