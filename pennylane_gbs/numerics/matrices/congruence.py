"""Many maps `E → X E Xᵀ + Y`, `μ → X μ + d` in a row, each on a few rows of a symmetric matrix.

A map on k rows of n costs O(k² n). The backward sweep undoes orthogonal maps, and stores only
the rows that the others overwrite. Any array may be a batch. If only `μ` or `d` is, then one matrix
serves all members.
"""

import math
import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.batches import batch_of
from ...autodiff.stacks import applied, column, congruent, product, transposed
from ...autodiff.tracing import Function, accelerated, crop, embedded, place
from ...types import Array, Tensor
from ..compiled import vectorised_in_place


class Maps(NamedTuple):
    """A stack of maps of one size.

    Attributes:
        turns: The place of each map in the whole sequence, shape (maps,).
        rows: The rows that each acts on, shape (maps, k).
        transform: `X`, shape (maps, k, k).
        noise: `Y`, of the same shape, or None.
        shift: `d`, shape (maps, k), or None.
        orthogonal: Whether `X` is orthogonal, with no `Y` or `d`.
    """

    turns: Array
    rows: Array
    transform: Tensor
    noise: Tensor | None
    shift: Tensor | None
    orthogonal: bool


def apply_one(
    matrix: Tensor, vector: Tensor, rows: Array, transform: Tensor, noise: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """One map, by matrix products. `vector`, `noise` and `shift` may be None."""
    size = matrix.shape[-1]
    whole = rows.tolist() == list(range(size))
    chosen = None if whole else (rows[:, None] == np.arange(size)).astype(float)

    def multiply(operand: Tensor, times: Function = product) -> Tensor:
        if chosen is None:
            return times(transform, operand)
        others = 1 - chosen.sum(axis=0)
        kept = operand * (column(others) if times is product else others)
        return kept + times(chosen.T, times(transform, times(chosen, operand)))

    matrix = congruent(transform, matrix) if whole else multiply(transposed(multiply(matrix)))
    if noise is not None:
        matrix = matrix + (noise if whole else embedded(noise, rows, size, 2))
    vector = None if vector is None else multiply(vector, applied)
    if shift is not None:
        vector = embedded(shift, rows, size, 1) + (0 if vector is None else vector)
    return matrix, vector


def apply_all(matrix: Tensor, vector: Tensor, stacks: Sequence[Maps]) -> tuple[Tensor, Tensor]:
    """All maps in turn. `vector` may be None, and stays so if no map shifts it."""
    size = matrix.shape[-1]
    if vector is None and not isbox(matrix) and _are_apart(stacks) and not matrix.any():
        return _from_nothing(size, stacks)
    shifted = vector is not None or any(stack.shift is not None for stack in stacks)
    args = [matrix, vector, *(part for stack in stacks for part in stack[2:5])]
    both = accelerated(partial(_by_products, stacks), partial(_by_sweeps, stacks))(*args)
    if not shifted:
        return both, None
    is_shared = both.ndim == 2 and len(both) > size + 1
    vectors = slice(size, None) if is_shared else size
    moves_matrix = any(map(isbox, [matrix, *args[2::3], *args[3::3]]))
    matrix = crop(both if moves_matrix else getval(both), np.s_[..., :size, :])
    return matrix, crop(both, np.s_[..., vectors, :])


def _are_apart(stacks: Sequence[Maps]) -> bool:
    rows = [row for stack in stacks for row in stack.rows.ravel().tolist()]
    return len(set(rows)) == len(rows)


def _from_nothing(size: int, stacks: Sequence[Maps]) -> tuple[Tensor, Tensor]:
    """Maps on different rows of zeros, such as squeezers on the vacuum, leave just `Y` and `d`."""
    matrices, vectors = [], []
    for _, rows, _, noise, shift, _ in stacks:
        if noise is not None:
            blocks = ..., rows[:, :, None], rows[:, None, :]
            matrices.append(place(noise, blocks, (*noise.shape[:-3], size, size)))
        if shift is not None:
            vectors.append(place(shift, (..., rows), (*shift.shape[:-2], size)))
    matrix = reduce(operator.add, matrices) if matrices else np.zeros((size, size))
    return matrix, reduce(operator.add, vectors) if vectors else None


# The two functions below give the matrix, with the vector as one more row if there is one. Where
# the members share the matrix, each has such a row.


def _by_products(stacks: Sequence[Maps], matrix: Tensor, vector: Tensor, *parts: Tensor) -> Tensor:
    steps = [(turn, s, k) for s, stack in enumerate(stacks) for k, turn in enumerate(stack.turns)]
    for _, s, k in sorted(steps):
        windows = np.s_[..., k, :, :], np.s_[..., k, :, :], np.s_[..., k, :]
        pairs = zip(parts[3 * s : 3 * s + 3], windows, strict=True)
        own = (None if part is None else crop(part, window) for part, window in pairs)
        matrix, vector = apply_one(matrix, vector, stacks[s].rows[k], *own)
    if vector is None:
        return matrix
    if matrix.ndim == 2:
        return anp.concatenate([matrix, anp.atleast_2d(vector)])
    return anp.concatenate([matrix, vector[..., None, :] * np.ones((len(matrix), 1, 1))], axis=1)


def _by_sweeps(
    stacks: Sequence[Maps], matrix: Array, vector: Array | None, *parts: Array | None
) -> tuple[Array, Function]:
    transforms, noises, shifts = parts[::3], parts[1::3], parts[2::3]
    of_matrices = batch_of([matrix, *transforms, *noises], [2] + [3] * 2 * len(stacks))
    batch = of_matrices or batch_of([vector, *shifts], [1] + [2] * len(stacks))
    size, matrices, members = matrix.shape[-1], math.prod(of_matrices), math.prod(batch)
    is_shifted = any(x is not None for x in (vector, *shifts))
    vectors = members // matrices if is_shifted else 0

    both = np.empty((matrices, size + vectors, size))
    both[:, :size] = matrix
    both[:, size:] = 0
    if vector is not None:
        both[:, size:] = vector[..., None, :] if of_matrices else vector
    squares = [stack.rows.size * stack.rows.shape[1] for stack in stacks]
    flat = (
        _end_to_end(transforms, squares, matrices),
        _end_to_end(noises, squares, matrices),
        _end_to_end(shifts, [stack.rows.size for stack in stacks], members),
    )
    steps, rows, stored = _steps(stacks)
    saved = np.empty((matrices, stored, size + vectors))
    work = np.empty((2, max(stack.rows.shape[1] for stack in stacks), size + vectors))
    _forward(both, steps, rows, flat, saved, work)

    def backward(cotangent: Array) -> list[Array | None]:
        gradient = np.array(cotangent, float, order="C").reshape(both.shape)
        by_flat = tuple(np.empty(x.shape) for x in flat)
        _backward(both.copy(), gradient, steps, rows, flat[0], saved, work.copy(), by_flat)
        by_vector = None if vector is None else gradient[:, size:].reshape(*batch, size)
        gradients = [gradient[:, :size].reshape(*of_matrices, size, size), by_vector]
        first = at = 0
        for stack, square in zip(stacks, squares, strict=True):
            uses, k = stack.rows.shape
            for by_matrices in by_flat[:2]:
                gradients.append(by_matrices[:, at : at + square].reshape(*of_matrices, uses, k, k))
            gradients.append(by_flat[2][:, first : first + uses * k].reshape(*batch, uses, k))
            first, at = first + uses * k, at + square
        return gradients

    return both if of_matrices else both[0], backward


def _end_to_end(parts: Sequence[Array | None], sizes: list[int], members: int) -> Array:
    """A row for each member, with the entries of all parts. None stands for zeros."""
    table, start = np.zeros((members, sum(sizes))), 0
    for part, size in zip(parts, sizes, strict=True):
        if part is not None:
            table[:, start : start + size] = part.reshape(-1, size)
        start += size
    return table


def _steps(stacks: Sequence[Maps]) -> tuple[Array, Array, int]:
    """The maps in turn, all their rows, and how many rows have to be stored.

    A step holds its `k`, and where it starts among the rows, among the entries of all `X`, and
    among the stored rows. The last is -1 for an orthogonal map.
    """
    steps = np.empty((sum(len(stack.rows) for stack in stacks), 4), np.int64)
    first = at = stored = 0
    for turns, rows, *_, orthogonal in stacks:
        k, offsets = rows.shape[1], np.arange(0, rows.size, rows.shape[1])
        kept = np.full(len(rows), -1) if orthogonal else stored + offsets
        steps[turns] = np.array([np.full(len(rows), k), first + offsets, at + k * offsets, kept]).T
        first, at = first + rows.size, at + k * rows.size
        stored += 0 if orthogonal else rows.size
    return steps, np.concatenate([stack.rows.ravel() for stack in stacks]), stored


# Below, `both` is a matrix with the vectors as more rows, and a line is a column of it.


@vectorised_in_place
def _read(both: Array, rows: Array, lines: Array) -> None:
    size = both.shape[1]
    for a in range(len(rows)):
        line, row = lines[a], both[rows[a]]
        for j in range(size):
            line[j] = row[j]
        for j in range(size, len(both)):
            line[j] = both[j, rows[a]]


@vectorised_in_place
def _write(both: Array, rows: Array, lines: Array) -> None:
    size = both.shape[1]
    for a in range(len(rows)):
        line, row = lines[a], both[rows[a]]
        for j in range(size):
            row[j] = line[j]
        column = np.uint64(rows[a])
        for k in range(np.uint64(len(both))):
            both[k, column] = line[k]


@vectorised_in_place
def _mix_corner(lines: Array, rows: Array, x: Array, down: int, across: int, spare: Array) -> None:
    """Multiply the entries `rows` of each line by `X`, whose strides in `x` are given."""
    for a in range(len(rows)):
        for b in range(len(rows)):
            spare[b] = 0.0
            for c in range(len(rows)):
                spare[b] += x[b * down + c * across] * lines[a, rows[c]]
        for b in range(len(rows)):
            lines[a, rows[b]] = spare[b]


@vectorised_in_place
def _transform(both: Array, rows: Array, x: Array, down: int, across: int, work: Array) -> None:
    old, new = work[0], work[1]
    _read(both, rows, old)
    _mix_corner(old, rows, x, down, across, new[0])
    for a in range(len(rows)):
        line = new[a]
        for j in range(len(line)):
            line[j] = 0.0
        for b in range(len(rows)):
            factor, source = x[a * down + b * across], old[b]
            for j in range(len(line)):
                line[j] += factor * source[j]
    _write(both, rows, new)


@vectorised_in_place
def _forward(
    members: Array, steps: Array, every_row: Array, flat: tuple, saved: Array, work: Array
) -> None:
    """Apply the maps to `both` of each member, and save the rows that cannot be undone."""
    transforms, noises, shifts = flat
    size = members.shape[2]
    for member in range(len(members)):
        both, vectors = members[member], members.shape[1] - size
        for step in range(len(steps)):
            k, first, at, kept = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
            rows, one = every_row[first : first + k], k // k  # no literal, to compile once
            if kept >= 0:
                _read(both, rows, saved[member, kept:])
            _transform(both, rows, transforms[member, at:], k, one, work)
            for a in range(k):
                for v in range(vectors):
                    both[size + v, rows[a]] += shifts[member * vectors + v, first + a]
                for b in range(k):
                    both[rows[a], rows[b]] += noises[member, at + a * k + b]


@vectorised_in_place
def _backward(
    members: Array,
    cotangents: Array,
    steps: Array,
    every_row: Array,
    transforms: Array,
    saved: Array,
    work: Array,
    gradients: tuple,
) -> None:
    """Take `members` and `cotangents` back to the start, and fill in all `gradients`."""
    by_transform, by_noise, by_shift = gradients
    size = members.shape[2]
    for member in range(len(members)):
        both, gradient, vectors = members[member], cotangents[member], members.shape[1] - size
        for i in range(size):
            for j in range(i):
                gradient[i, j] = gradient[j, i] = (gradient[i, j] + gradient[j, i]) / 2
        for step in range(len(steps) - 1, -1, -1):
            k, first, at, kept = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
            rows, x, one = every_row[first : first + k], transforms[member, at:], k // k
            if kept >= 0:
                _write(both, rows, saved[member, kept:])
            else:
                _transform(both, rows, x, one, k, work)
            lines = work[0]
            _read(both, rows, lines)
            _mix_corner(lines, rows, x, k, one, work[1, 0])
            for a in range(k):
                row = gradient[rows[a]]
                for v in range(vectors):
                    by_shift[member * vectors + v, first + a] = gradient[size + v, rows[a]]
                for b in range(k):
                    total, line = 0.0, lines[b]
                    for j in range(size):
                        total += 2 * row[j] * line[j]
                    for j in range(size, size + vectors):
                        total += gradient[j, rows[a]] * line[j]
                    by_transform[member, at + a * k + b] = total
                    by_noise[member, at + a * k + b] = row[rows[b]]
            _transform(gradient, rows, x, one, k, work)
