"""Many maps `E → X E Xᵀ + Y`, `μ → X μ + d` in a row, each on a few rows of a symmetric matrix.

A map on k rows of n costs O(k² n). The backward sweep undoes orthogonal maps, and stores only
the rows that the others overwrite.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ...autodiff.tracing import Function, accelerated, place
from ...types import Array, Tensor
from ..compiled import vectorised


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
    size = len(matrix)
    whole = np.array_equal(rows, np.arange(size))
    chosen = None if whole else (rows[:, None] == np.arange(size)).astype(float)

    def multiply(operand: Tensor) -> Tensor:
        if chosen is None:
            return anp.dot(transform, operand)
        others = 1 - chosen.sum(axis=0)
        kept = operand * (others if operand.ndim == 1 else others[:, None])
        return kept + anp.dot(chosen.T, anp.dot(transform, anp.dot(chosen, operand)))

    matrix = multiply(anp.transpose(multiply(matrix)))
    if noise is not None:
        matrix = matrix + (noise if whole else place(noise, np.ix_(rows, rows), (size, size)))
    vector = None if vector is None else multiply(vector)
    if shift is not None:
        vector = place(shift, (rows,), (size,)) + (0 if vector is None else vector)
    return matrix, vector


def apply_all(matrix: Tensor, vector: Tensor, stacks: Sequence[Maps]) -> tuple[Tensor, Tensor]:
    """All maps in turn. `vector` may be None, and stays so if no map shifts it."""
    size = len(matrix)
    shifted = vector is not None or any(stack.shift is not None for stack in stacks)
    args = [matrix, np.zeros(size) if vector is None else vector]
    for stack in stacks:
        args.append(stack.transform)
        args.append(np.zeros(stack.transform.shape) if stack.noise is None else stack.noise)
        args.append(np.zeros(stack.rows.shape) if stack.shift is None else stack.shift)
    both = accelerated(partial(_by_products, stacks), partial(_by_sweeps, stacks))(*args)
    return both[:size], both[size] if shifted else None


def _by_products(stacks: Sequence[Maps], matrix: Tensor, vector: Tensor, *parts: Tensor) -> Tensor:
    steps = [(turn, s, k) for s, stack in enumerate(stacks) for k, turn in enumerate(stack.turns)]
    for _, s, k in sorted(steps):
        rows, (transform, noise, shift) = stacks[s].rows[k], parts[3 * s : 3 * s + 3]
        matrix, vector = apply_one(matrix, vector, rows, transform[k], noise[k], shift[k])
    return anp.concatenate([matrix, vector[None]])


def _by_sweeps(
    stacks: Sequence[Maps], matrix: Array, vector: Array, *parts: Array
) -> tuple[Array, Function]:
    sizes = np.concatenate([np.full(*stack.rows.shape) for stack in stacks])
    stored = np.concatenate([np.full(len(stack.rows), not stack.orthogonal) for stack in stacks])
    starts = [np.cumsum(x) - x for x in (sizes, sizes**2, sizes * stored)]
    steps = np.column_stack([sizes, starts[0], starts[1], np.where(stored, starts[2], -1)])
    steps = steps[np.argsort(np.concatenate([stack.turns for stack in stacks]))]
    rows = np.concatenate([stack.rows.ravel() for stack in stacks])
    flat = tuple(np.concatenate([x.ravel() for x in parts[k::3]], dtype=float) for k in range(3))

    both = np.vstack([matrix, vector])
    saved = np.empty((sizes @ stored, len(both)))
    work = np.empty((2, sizes.max(), len(both)))
    _forward(both, steps, rows, flat, saved, work)

    def backward(cotangent: Array) -> list[Array]:
        gradient = np.vstack([(cotangent[:-1] + cotangent[:-1].T) / 2, cotangent[-1]])
        by_flat = tuple(np.zeros(len(x)) for x in flat)
        _backward(both.copy(), gradient, steps, rows, flat[0], saved, work.copy(), by_flat)
        gradients: list = [None] * len(parts)
        for k, joined in enumerate(by_flat):
            spans = pairwise(np.cumsum([0, *(x.size for x in parts[k::3])]))
            for s, (start, stop) in enumerate(spans):
                gradients[3 * s + k] = joined[start:stop].reshape(parts[3 * s + k].shape)
        return [gradient[:-1], gradient[-1], *gradients]

    return both, backward


# Below, `both` is the matrix with the vector as one more row, and a line is a column of it.


@vectorised
def _read(both: Array, rows: Array, lines: Array) -> None:
    size = both.shape[1]
    for a in range(len(rows)):
        line, row = lines[a], both[rows[a]]
        for j in range(size):
            line[j] = row[j]
        line[size] = both[size, rows[a]]


@vectorised
def _write(both: Array, rows: Array, lines: Array) -> None:
    size = both.shape[1]
    for a in range(len(rows)):
        line, row = lines[a], both[rows[a]]
        for j in range(size):
            row[j] = line[j]
        column = np.uint64(rows[a])
        for k in range(np.uint64(size + 1)):
            both[k, column] = line[k]


@vectorised
def _mix_corner(lines: Array, rows: Array, x: Array, down: int, across: int, spare: Array) -> None:
    """Multiply the entries `rows` of each line by `X`, whose strides in `x` are given."""
    for a in range(len(rows)):
        for b in range(len(rows)):
            spare[b] = 0.0
            for c in range(len(rows)):
                spare[b] += x[b * down + c * across] * lines[a, rows[c]]
        for b in range(len(rows)):
            lines[a, rows[b]] = spare[b]


@vectorised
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


@vectorised
def _forward(
    both: Array, steps: Array, every_row: Array, flat: tuple, saved: Array, work: Array
) -> None:
    transforms, noises, shifts = flat
    for step in range(len(steps)):
        k, first, at, kept = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        rows = every_row[first : first + k]
        if kept >= 0:
            _read(both, rows, saved[kept:])
        _transform(both, rows, transforms[at:], k, k // k, work)  # no literal, to compile once
        for a in range(k):
            both[-1, rows[a]] += shifts[first + a]
            for b in range(k):
                both[rows[a], rows[b]] += noises[at + a * k + b]


@vectorised
def _backward(
    both: Array,
    gradient: Array,
    steps: Array,
    every_row: Array,
    transforms: Array,
    saved: Array,
    work: Array,
    gradients: tuple,
) -> None:
    by_transform, by_noise, by_shift = gradients
    size = both.shape[1]
    for step in range(len(steps) - 1, -1, -1):
        k, first, at, kept = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        rows, x, one = every_row[first : first + k], transforms[at:], k // k
        if kept >= 0:
            _write(both, rows, saved[kept:])
        else:
            _transform(both, rows, x, one, k, work)
        lines = work[0]
        _read(both, rows, lines)
        _mix_corner(lines, rows, x, k, one, work[1, 0])
        for a in range(k):
            row = gradient[rows[a]]
            by_shift[first + a] = gradient[size, rows[a]]
            for b in range(k):
                total, line = 0.0, lines[b]
                for j in range(size):
                    total += row[j] * line[j]
                by_transform[at + a * k + b] = 2 * total + gradient[size, rows[a]] * line[size]
                by_noise[at + a * k + b] = row[rows[b]]
        _transform(gradient, rows, x, one, k, work)
