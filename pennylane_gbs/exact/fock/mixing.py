"""`Σ_n P(k | n) ψ_n ψ_n†` for all reports `k`, from a table of amplitudes.

Without a displacement, `ψ_n` has only the levels whose parity is that of `n`. A state is then two
blocks, of a quarter of its entries each.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import autograd.numpy as anp
import numpy as np

from ...autodiff.stacks import flat, outer
from ...autodiff.tracing import accelerated, gather
from ...numerics.compiled import vectorised
from ...numerics.rows import remembered
from ...types import Array, Tensor
from ..wanted import responded


@lru_cache(8)
def parities(levels: tuple[int, ...], is_displaced: bool) -> Array:
    """The levels of the kept modes in each block, shape (blocks, levels). -1 fills a block up."""
    if is_displaced:
        return np.arange(math.prod(levels))[None]
    even, odd = (np.flatnonzero(_are_odd(levels) == k) for k in (0, 1))
    return np.stack([even, np.append(odd, np.full(len(even) - len(odd), -1))])


@remembered
def _are_odd(levels: tuple[int, ...]) -> Array:
    return reduce(np.add.outer, map(np.arange, levels)).ravel() % 2


def mixed(
    amplitudes: Tensor, responses: Sequence[Array], levels: tuple[int, ...], is_displaced: bool
) -> Tensor:
    """The blocks for all combinations of reports, shape (..., combinations, entries).

    Args:
        amplitudes: The flattened table, whose last axes are those of the kept modes.
        responses: For each axis before those, shape (reports, photon numbers).
        levels: Those of the kept modes.
    """
    places, counts = parities(levels, is_displaced), tuple(x.shape[1] for x in responses)
    if set(map(len, responses)) == {1}:
        responses = [reduce(np.outer, responses).reshape(1, -1)]
    *first, middle, last = np.ones((1, 1)), *responses
    blocks = _are_odd(counts).reshape(-1, middle.shape[1], last.shape[1]) * (not is_displaced)
    batch, task = amplitudes.shape[:-1], (places, blocks, middle.copy(), last.copy())
    amplitudes = anp.reshape(amplitudes, (-1, *blocks.shape[1:], math.prod(levels)))
    table = accelerated(partial(_in_arrays, *task), partial(_compiled, *task))(amplitudes)
    table = responded(anp.reshape(table, (*batch, len(blocks), -1)), first[1:])
    return anp.reshape(table, (*batch, -1, places.size * places.shape[1]))


def _in_arrays(places: Array, _: Array, middle: Array, last: Array, amplitudes: Tensor) -> Tensor:
    """The same for higher derivatives, one photon number of the middle detector at a time."""
    total = 0
    for n, chances in enumerate(middle.T):
        kets = gather(amplitudes[:, n], np.maximum(places, 0)) * (places >= 0)
        states = responded(flat(outer(kets, anp.conj(kets)), 3), [last])
        total = total + chances[:, None, None] * states[:, None]
    return total


def _compiled(*task: Array) -> tuple[Array, Callable]:
    places, _, middle, last, amplitudes = task
    task = *task[:-1], np.ascontiguousarray(amplitudes)
    shape = len(amplitudes), len(middle), len(last), places.size * places.shape[1]
    results = np.zeros(shape, complex)
    _forward(*task, results.view(float))

    def gradients(cotangent: Array) -> list[Array]:
        by_block = cotangent.reshape(*shape[:-1], *places.shape, -1)
        hermitian = np.ascontiguousarray(by_block + by_block.mT.conj(), complex).reshape(shape)
        found = np.zeros_like(task[-1])
        _backward(*task, hermitian.view(float), found)
        return [found]

    return results, gradients


@vectorised
def _forward(
    places: Array, blocks: Array, middle: Array, last: Array, amplitudes: Array, results: Array
) -> None:
    """Apply the last two detectors. Complex arrays that are only added up come as real ones.

    Args:
        blocks: The block that each pattern adds to, shape (earlier patterns, middle, last).
        amplitudes: Shape (members · earlier patterns, middle, last, levels).
        results: Shape (members · earlier patterns, middle reports, last reports, 2 · entries).
    """
    size = places.shape[1]
    ket, state = np.zeros(size, np.complex128), np.zeros(2 * size**2)
    part = np.zeros(results.shape[2:])
    for a in range(len(amplitudes)):
        for b in range(middle.shape[1]):
            part[:] = 0
            for n in range(last.shape[1]):
                block = blocks[a % len(blocks), b, n]
                _take(ket, amplitudes[a, b, n], places[block])
                _outer(state.view(np.complex128), ket)
                for k in range(len(last)):
                    _add(part[k, block * len(state) :], last[k, n], state)
            for k in range(len(middle)):
                _add(results[a, k].ravel(), middle[k, b], part.ravel())


@vectorised
def _backward(
    places: Array,
    blocks: Array,
    middle: Array,
    last: Array,
    amplitudes: Array,
    cotangents: Array,
    gradients: Array,
) -> None:
    """`_forward` in reverse, for cotangents that have their Hermitian conjugates added."""
    size = places.shape[1]
    ket, state = np.zeros(size, np.complex128), np.zeros(2 * size**2)
    part, matrix = np.zeros(cotangents.shape[2:]), state.view(np.complex128).reshape(size, size)
    for a in range(len(amplitudes)):
        for b in range(middle.shape[1]):
            part[:] = 0
            for k in range(len(middle)):
                _add(part.ravel(), middle[k, b], cotangents[a, k].ravel())
            for n in range(last.shape[1]):
                block = blocks[a % len(blocks), b, n]
                _take(ket, amplitudes[a, b, n], places[block])
                state[:] = 0
                for k in range(len(last)):
                    _add(state, last[k, n], part[k, block * len(state) : (block + 1) * len(state)])
                for i, place in enumerate(places[block]):
                    total = 0j
                    for j in range(size):
                        total += matrix[i, j] * ket[j].conjugate()
                    if place >= 0:
                        gradients[a, b, n, place] = total


@vectorised
def _take(ket: Array, amplitudes: Array, places: Array) -> None:
    for i, place in enumerate(places):
        ket[i] = amplitudes[place] if place >= 0 else 0


@vectorised
def _outer(state: Array, ket: Array) -> None:
    for i in range(len(ket)):
        row, factor = state[i * len(ket) :], ket[i]
        for j in range(len(ket)):
            row[j] = factor * ket[j].conjugate()


@vectorised
def _add(total: Array, factor: float, terms: Array) -> None:
    for k in range(len(terms) if factor else 0):
        total[k] += factor * terms[k]
