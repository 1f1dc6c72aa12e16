"""`log Z` on many small sets of modes, such as all pairs. Moments of clicks come from these.

The rows of a set get their weights `s` one by one, by `generating.eliminate`. With the pivot
`1 - s K_ii` and the gain `g = s / pivot`, row `i` adds `(g b_i² - log pivot) / 2` to `log Z`, and

    K_jk += g K_ji K_ki,    b_j += g K_ji b_i    for the later rows j and k.
"""

import math
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ...autodiff.batches import batch_of
from ...autodiff.stacks import flat
from ...autodiff.tracing import Function, accelerated, gather
from ...numerics.compiled import compiled, unallocating
from ...numerics.generating import GeneratingFunction, Sector, eliminate
from ...types import Array, Tensor


def log_partitions(
    generating: GeneratingFunction, weights: Tensor, sets: Array, factors: list[Tensor]
) -> Tensor:
    """`log Z(u)` for each set, where `u` is `weights · factors` on the set, and zero elsewhere.

    Args:
        weights: Shape (modes,).
        sets: Shape (modes in a set, sets). The weights of a repeated mode add up.
        factors: For each row of `sets`, one number or shape (sets,).
    """
    parts = [part for sector in generating.sectors for part in sector]
    plain = partial(_by_arrays, generating.rows(sets), sets, factors)
    if any(map(isbox, factors)):
        return plain(weights, *parts)
    table = np.empty(sets.shape)
    for row, factor in zip(table, factors, strict=True):
        row[:] = factor
    quick = partial(_by_loops, np.ascontiguousarray(sets), table)
    return accelerated(plain, quick)(weights, *parts)


def _by_arrays(
    rows: Array, sets: Array, factors: list[Tensor], weights: Tensor, *parts: Tensor
) -> Tensor:
    """Any derivative. Members and sets are the last two axes, as `eliminate` has them."""

    def with_members_last(entries: Tensor, rank: int) -> Tensor:
        members, own = entries.shape[: -rank - 1], entries.shape[-rank - 1 :]
        stack = anp.reshape(entries, (math.prod(members), *own))
        return anp.transpose(stack, (*range(1, rank + 1), 0, rank + 1))

    steps = [gather(weights, modes) * factor for modes, factor in zip(sets, factors, strict=True)]
    total: Tensor = 0.0
    for matrix, loops in zip(parts[::2], parts[1::2], strict=True):
        entries = gather(flat(matrix), rows[:, None] * matrix.shape[-1] + rows)
        drives = None if loops is None else with_members_last(gather(loops, rows), 1)
        sector = Sector(with_members_last(entries, 2), drives)
        for row in range(len(rows)):
            place = row * len(sets) // len(rows)  # of the row's mode in the set
            sector, shift, exponent = eliminate(sector, steps[place])
            total = total + exponent - anp.log1p(shift) / 2
    is_batch = batch_of([*steps, *parts], [1] * len(steps) + [2, 1] * (len(parts) // 2))
    return total if is_batch else total[0]


def _by_loops(sets: Array, factors: Array, weights: Array, *parts: Array) -> tuple[Array, Function]:
    """The value and the first derivative. An array that members share has one row here."""
    batch = batch_of([weights, *parts], [1] + [2, 1] * (len(parts) // 2))
    size = parts[0].shape[-1]
    weights = np.ascontiguousarray(weights, float).reshape(-1, weights.shape[-1])
    sectors = [
        (
            np.ascontiguousarray(matrix).reshape(-1, size, size),
            np.zeros((1, size)) if loops is None else np.ascontiguousarray(loops).reshape(-1, size),
        )
        for matrix, loops in zip(parts[::2], parts[1::2], strict=True)
    ]
    logs = np.zeros((math.prod(batch), sets.shape[1]))
    for sector in sectors:
        _add_logs(*sector, weights, sets, factors, logs)

    def backward(cotangent: Array) -> list[Array]:
        cotangent = np.ascontiguousarray(cotangent, float).reshape(logs.shape)
        gradients: list[Array] = [np.zeros(weights.shape)]
        for sector in sectors:
            own = np.zeros(sector[0].shape), np.zeros(sector[1].shape)
            _add_gradients(*sector, weights, sets, factors, cotangent, *own, gradients[0])
            gradients += own
        return [x[0] if len(x) == 1 else x for x in gradients]

    return logs if batch else logs[0], backward


# The compiled functions below work on one sector, and share these arrays:
#
#     matrix     `K`, shape (members, size, size). The size is the number of modes, or twice that.
#     loops      `b`, shape (members, size).
#     weights    Shape (members, modes).
#     sets       The modes of each set, shape (modes in a set, sets).
#     factors    The factors of their weights, of the same shape.
#     work       For a set of `count` rows, the lower triangle of `K`, then a row with `b`, and then
#                one with the weights `s`. Shape (count + 2, count).
#
# Each of the first three has a single row if all members of the batch share it.


@unallocating
def _load(
    work: Array, rows: Array, arrays: tuple, member: int, sets: Array, factors: Array, term: int
) -> None:
    """Fill `work` for the set `term`, and `rows`, shape (count,), with its rows of the sector."""
    matrix, loops, weights = arrays
    count, modes = len(rows), weights.shape[1]
    is_doubled = count > len(sets)  # each mode has a row for x and one for p
    own = min(member, len(matrix) - 1)
    for i in range(count):
        place = i // 2 if is_doubled else i
        quadrature = i % 2 if is_doubled else 0
        mode = sets[place, term]
        rows[i] = mode + quadrature * modes
        work[count, i] = loops[min(member, len(loops) - 1), rows[i]]
        work[count + 1, i] = weights[min(member, len(weights) - 1), mode] * factors[place, term]
        for j in range(i + 1):
            work[i, j] = matrix[own, rows[i], rows[j]]


@unallocating
def _eliminate(work: Array) -> None:
    """Apply the header's update for each row in turn.

    Afterwards column `i` holds `K` and `b` as they were when row `i` had its turn.
    """
    count = work.shape[1]
    for i in range(count - 1):
        step = work[count + 1, i]
        gain = step / (1 - step * work[i, i])
        for k in range(i + 1, count):
            scaled = work[k, i] * gain
            for j in range(k, count + 1):
                work[j, k] += scaled * work[j, i]


@compiled
def _add_logs(
    matrix: Array, loops: Array, weights: Array, sets: Array, factors: Array, logs: Array
) -> None:
    """Add one sector's `Σ_i (g b_i² - log pivot) / 2` to `logs`, of shape (members, sets)."""
    count = len(sets) * matrix.shape[1] // weights.shape[1]
    work, rows = np.empty((count + 2, count)), np.empty(count, np.int64)
    for member in range(len(logs)):
        for term in range(logs.shape[1]):
            _load(work, rows, (matrix, loops, weights), member, sets, factors, term)
            _eliminate(work)
            for i in range(count):
                step, loop = work[count + 1, i], work[count, i]
                shift = -step * work[i, i]
                gain = step / (1 + shift)
                logs[member, term] += (gain * loop * loop - np.log1p(shift)) / 2


@compiled
def _add_gradients(
    matrix: Array,
    loops: Array,
    weights: Array,
    sets: Array,
    factors: Array,
    cotangent: Array,
    by_matrix: Array,
    by_loops: Array,
    by_weights: Array,
) -> None:
    """Add the gradients of `cotangent · logs`, going back through the rows of each set.

    `adjoint` is the gradient in the `K` and `b` of `work`. A row acts through its gain and through
    `-log(pivot) / 2`, whose derivatives are

        in K_ii:  g²  and  g / 2,        in s:  1 / pivot²  and  K_ii / (2 pivot).

    Args:
        cotangent: Shape (members, sets).
        by_matrix, by_loops, by_weights: The gradients, shaped like the first three arguments. That
            of `K_jk = K_kj` goes to just one of the two entries.
    """
    count = len(sets) * matrix.shape[1] // weights.shape[1]
    work, adjoint = np.empty((count + 2, count)), np.empty((count + 1, count))
    rows = np.empty(count, np.int64)
    for member in range(len(cotangent)):
        for term in range(cotangent.shape[1]):
            _load(work, rows, (matrix, loops, weights), member, sets, factors, term)
            _eliminate(work)
            seed = cotangent[member, term]
            for i in range(count - 1, -1, -1):
                step, loop = work[count + 1, i], work[count, i]
                inverse_pivot = 1 / (1 - step * work[i, i])
                gain = step * inverse_pivot
                by_gain = seed * loop * loop / 2
                for j in range(i + 1, count):
                    adjoint[j, i] = 0
                adjoint[count, i] = seed * gain * loop
                for k in range(i + 1, count):
                    for j in range(k, count + 1):
                        by_gain += adjoint[j, k] * work[k, i] * work[j, i]
                        adjoint[k, i] += adjoint[j, k] * gain * work[j, i]
                        adjoint[j, i] += adjoint[j, k] * gain * work[k, i]
                adjoint[i, i] = gain * (seed / 2 + by_gain * gain)

                place = i // 2 if count > len(sets) else i
                by_step = inverse_pivot * (seed * work[i, i] / 2 + by_gain * inverse_pivot)
                own = min(member, len(weights) - 1)
                by_weights[own, sets[place, term]] += by_step * factors[place, term]
                by_loops[min(member, len(loops) - 1), rows[i]] += adjoint[count, i]
                for j in range(i, count):
                    by_matrix[min(member, len(matrix) - 1), rows[j], rows[i]] += adjoint[j, i]
