"""Click weights (Torontonians) and their logarithms, however much inclusion-exclusion cancels.

Values and first derivatives come from the compiled double-double table. A pattern that loses too
many of its 31 digits there is computed again in MPFR, with as many bits as it takes.
The weight of the clicks `x` is `P(x) / P(vacuum) = Σ_{S ⊆ x} (-1)^(|x| - |S|) Z(S)`.
"""

from functools import partial
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from ...autodiff.batches import each_array
from ...autodiff.stacks import block, column, transposed
from ...autodiff.tracing import Function, accelerated, gather, linearise, scatter, submatrix
from ...errors import LimitError
from ...numerics import precision
from ...numerics.generating import GeneratingFunction, Sector
from ...numerics.rows import has_source
from ...types import Array, Tensor
from .subsets import moebius, subset_table
from .subsets_compiled import click_weights, click_weights_gradient

CLICK_LIMIT = 24
PRECISE_CLICK_LIMIT = 18
SUBSET_LIMIT = 2**29

CANCELLING_BITS = 128
"""Enough for a signed sum of terms near 1 that may be as small as 1e-20."""

_FIRST_BITS, _MOST_BITS, _WANTED_BITS = 255, 2**16, 64
"""The first and the last precision of MPFR, and the bits that have to be left after cancelling."""

_LEAST_IN_DOUBLES, _LEAST_IN_PAIRS = 1e-8, 1e-21
"""How small a weight may be beside its largest term: in doubles, and in pairs of doubles."""

_LEAST_CHANCE = 2e-5
"""From this sum on, the rounding of one term stays within a tenth of the promised error."""

_LARGEST_TERM = 1e250
_SET_UP_TERMS, _TERM_SECONDS = 200, 5e-7
"""The subsets that take as long as setting up a table does, and the time of one."""


class _Group(NamedTuple):
    """Rows that are read from one table: its rows of the matrix, and their places in it."""

    places: Array
    rows: Array
    patterns: Array
    weights: Array
    largest: Array


def bordered(generating: GeneratingFunction) -> Tensor:
    """`[[K, b], [bᵀ, 0]]` with the x and p of each mode side by side; no border if `b` is zero."""
    matrix, loops = generating.joined()
    order = np.arange(matrix.shape[-1]).reshape(2, -1).T.ravel()
    if loops is None:
        return submatrix(matrix, order)
    border = column(gather(loops, order))
    return block(submatrix(matrix, order), border, transposed(border), np.zeros((1, 1)))


def _index(modes: Array, size: int) -> Array:
    """The rows of these modes in a bordered matrix of this size, and its border."""
    pairs = (2 * modes[:, None] + np.arange(2)).ravel()
    return np.append(pairs, size - 1) if size % 2 else pairs


def partitions_of(matrix: Tensor, weights: Tensor, split: bool = False) -> Tensor:
    """`subset_table` of a bordered matrix, for any precision and any order of derivative.

    With `split`, x and p are known to decouple, which saves most of the work.
    """
    orders = np.arange(2 * len(weights)).reshape(-1, 2).T.reshape(2 if split else 1, -1)
    matrix = (matrix + anp.transpose(matrix)) / 2
    sectors = [Sector(submatrix(matrix, rows), _border(matrix, rows)) for rows in orders]
    return subset_table(GeneratingFunction(tuple(sectors)), weights)


def _weights(patterns: Array, matrix: Tensor, split: bool = False) -> Tensor:
    table = partitions_of(matrix, np.ones(len(matrix) // 2, int), split)
    return gather(moebius(table), patterns)


def _log_weights(patterns: Array, matrix: Tensor, split: bool = False) -> Tensor:
    return precision.log(_weights(patterns, matrix, split))


def _border(matrix: Tensor, rows: Array) -> Tensor | None:
    size = len(matrix)
    return gather(anp.ravel(matrix), rows * size + size - 1) if size % 2 else None


@primitive
def _from_tables(matrix: Array, groups: list[_Group], size: int) -> Array:
    logs = np.zeros(size)
    for group in groups:
        logs[group.rows] = np.log(group.weights)
    return logs


def _from_tables_vjp(ans: Tensor, matrix: Tensor, groups: list[_Group], size: int) -> Function:
    def compiled_vjp(cotangent: Array) -> Array:
        gradient = np.zeros(matrix.shape)
        for index, rows, patterns, weights, _ in groups:
            if cotangent[rows].any():
                place = np.ix_(index, index)
                seeds = cotangent[rows] / weights
                gradient[place] += click_weights_gradient(matrix[place], patterns, seeds)
        return gradient

    def differentiable(matrix: Tensor) -> Tensor:
        logs = np.zeros(size)
        for index, rows, patterns, weights, largest in groups:
            function, part = partial(_log_weights, patterns), submatrix(matrix, index)
            if (weights > _LEAST_IN_DOUBLES * largest).all():
                found = function(part)
            else:
                _check_precise(len(index) // 2)
                found = precision.precisely(function, CANCELLING_BITS, part)
            logs = logs + scatter(found, rows, size)
        return logs

    return lambda g: (
        linearise(differentiable, [matrix], [0])[0](g)[0]
        if isbox(matrix) or isbox(g)
        else compiled_vjp(g)
    )


defvjp(_from_tables, _from_tables_vjp)


def _check_precise(clicks: int) -> None:
    if clicks > PRECISE_CLICK_LIMIT:
        raise LimitError(
            f"A table of {clicks} clicks cancels so strongly that it needs multiple precision, "
            f"whose limit is {PRECISE_CLICK_LIMIT} clicks. Start from brighter weights, drop such "
            "rows, or use gbs.fit, which needs no probabilities."
        )


def _in_many_bits(matrix: Tensor, patterns: Array, split: bool) -> Tensor:
    """Log weights, with the precision doubled until they all settle."""
    modes = len(matrix) // 2
    _check_precise(modes)
    function, numbers = partial(_log_weights, patterns, split=split), getval(matrix)
    gap = np.eye(2 * modes) - numbers[: 2 * modes, : 2 * modes]
    loops = numbers[-1, :-1] if len(numbers) % 2 else np.zeros(2 * modes)
    log_largest = (loops @ np.linalg.solve(gap, loops) - np.linalg.slogdet(gap)[1]) / 2
    bits = _FIRST_BITS
    while True:
        logs = precision.precisely(function, bits, matrix)
        if (getval(logs) > log_largest - (bits - _WANTED_BITS - modes) * np.log(2)).all():
            return logs
        bits *= 2
        if bits > _MOST_BITS:
            raise LimitError("A click probability is below the limit of 2^-65000. Use more light.")


def _tables(clicks: Array, rows: Array, size: int, limit: int) -> list[tuple[Array, Array, Array]]:
    """(rows, places in the matrix, patterns): one table for all rows, or one each if cheaper."""
    union = np.flatnonzero(clicks[rows].any(axis=0))
    apart = _terms(clicks[rows]) + _SET_UP_TERMS * len(rows)
    shared = 0 < len(union) <= limit and 2 ** len(union) < apart
    tables = []
    for members in [rows] if shared else rows[:, None]:
        modes = union if shared else np.flatnonzero(clicks[members[0]])
        patterns = clicks[members][:, modes] @ (1 << np.arange(len(modes)))
        tables.append((members, _index(modes, size), patterns))
    return tables


def _terms(clicks: Array) -> float:
    return np.exp2(np.minimum(clicks.sum(axis=1), 64)).sum()


def seconds(clicks: Array) -> float:
    """The rough time of `log_torontonians` and its gradient; infinite past the limits."""
    union, terms = clicks.any(axis=0).sum(), _terms(clicks)
    if union > CLICK_LIMIT and (clicks.sum(axis=1).max() > CLICK_LIMIT or terms > SUBSET_LIMIT):
        return np.inf
    shared = 2.0**union if union <= CLICK_LIMIT else np.inf
    return _TERM_SECONDS * min(terms + _SET_UP_TERMS * len(clicks), shared)


def _possible(clicks: Array, matrix: Array) -> Array:
    """Whether light can reach each detector that clicks in a row, while the others stay silent."""
    modes = clicks.shape[1]
    coupled = matrix[: 2 * modes, : 2 * modes].reshape(modes, 2, modes, 2).any(axis=(1, 3))
    driven = matrix[-1, : 2 * modes].reshape(modes, 2).any(axis=1) & bool(len(matrix) % 2)
    return has_source(clicks, np.asarray(coupled), np.asarray(driven))


def _check_limits(clicks: Array, remedy: str) -> None:
    terms, most = _terms(clicks), clicks.sum(axis=1).max(initial=0)
    if clicks.any(axis=0).sum() > CLICK_LIMIT and (most > CLICK_LIMIT or terms > SUBSET_LIMIT):
        raise LimitError(
            f"Click probabilities cost 2^clicks per row. These rows have up to {most} clicks and "
            f"need {terms:.2g} terms; the limits are {CLICK_LIMIT} clicks and {SUBSET_LIMIT:.2g} "
            f"terms. {remedy}"
        )


def cancels(chance: float, terms: int) -> bool:
    """Whether a signed sum of so many terms near 1 is too rough in doubles, beside this chance."""
    return chance < _LEAST_CHANCE * terms**0.5


def torontonians(clicks: Array, matrix: Tensor, remedy: str) -> Tensor:
    """`P(row) / P(vacuum)` for distinct rows, from a bordered matrix, exact beside their sum."""
    _check_limits(clicks, remedy)
    tables = _tables(clicks, np.arange(len(clicks)), matrix.shape[-1], CLICK_LIMIT)
    return _read_from(tables, len(clicks), slice(None), matrix)


def all_torontonians(matrix: Tensor, kept: Array | slice) -> Tensor:
    """The same for every pattern, exact beside the sum of those `kept`. Bit k is mode k."""
    patterns, rows = np.arange(2 ** (matrix.shape[-1] // 2)), np.arange(matrix.shape[-1])
    return _read_from([(patterns, rows, patterns)], len(patterns), kept, matrix)


def _read_from(tables: list[tuple], size: int, kept: Array | slice, matrix: Tensor) -> Tensor:
    """The weights in what `_tables` gives. Higher derivatives take MPFR only where they cancel."""
    batch = matrix.shape[:-2]
    weights, largest = np.ones((2, *batch, size))
    tables = [table for table in tables if table[2].any()]

    def quick(numbers: Array) -> tuple[Array, Function]:
        parts = [submatrix(numbers, index) for _, index, _ in tables]
        for (rows, _, patterns), part in zip(tables, parts, strict=True):
            weights[..., rows], largest[..., rows] = click_weights(part, patterns)

        def backward(cotangent: Array) -> list[Array]:
            gradient = np.zeros(numbers.shape)
            for (rows, index, patterns), part in zip(tables, parts, strict=True):
                own = click_weights_gradient(part, patterns, cotangent[..., rows])
                gradient[..., index[:, None], index] += own
            return [gradient]

        return weights, backward

    def plain(matrix: Tensor, weights: Array, largest: Array) -> Tensor:
        total, terms = np.zeros(size), sum(2 ** (len(index) // 2) for _, index, _ in tables)
        for rows, index, patterns in tables:
            function = partial(_weights, patterns)
            if cancels(weights[kept].sum() / largest.max(), terms):
                function = partial(precision.precisely, function, CANCELLING_BITS)
            total = total + scatter(function(submatrix(matrix, index)), rows, size)
        return total

    return accelerated(lambda x: each_array(plain, [x, weights, largest], [2, 1, 1]), quick)(matrix)


def log_torontonians(clicks: Array, generating: GeneratingFunction, remedy: str) -> Tensor:
    """`log(P(row) / P(vacuum))` for distinct rows of clicks; -inf where a row cannot occur."""
    matrix = bordered(generating)
    numbers, counts = getval(matrix), clicks.sum(axis=1)
    possible = _possible(clicks, numbers)
    rows = np.flatnonzero(possible & (counts > 0))
    _check_limits(clicks[rows], remedy)

    groups, unsettled = [], []
    for members, index, patterns in _tables(clicks, rows, len(numbers), CLICK_LIMIT):
        weights, largest = click_weights(numbers[index[:, None], index], patterns)
        least = (
            _LEAST_IN_PAIRS * np.exp2(counts[members] / 2) * largest
        )  # errors add as a random walk
        good = (weights > least) & (largest < _LARGEST_TERM)
        unsettled += members[~good].tolist()
        if good.any():
            groups.append(_Group(index, *(x[good] for x in (members, patterns, weights, largest))))
    logs = _from_tables(matrix, groups, len(clicks)) + np.where(possible, 0.0, -np.inf)

    _check_precise(counts[unsettled].max(initial=0))
    rows = np.array(unsettled, dtype=int)
    for members, index, patterns in _tables(clicks, rows, len(numbers), PRECISE_CLICK_LIMIT):
        found = _in_many_bits(submatrix(matrix, index), patterns, generating.width == 1)
        logs = logs + scatter(found, members, len(clicks))
    return logs
