"""Tables of bits, packed 64 to a word: their parities, and sums of a kernel over their rows."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from autograd.extend import defvjp, primitive

from ...numerics.compiled import compiled, instructions_for
from ...types import Array


class Bits:
    """A table of shape (rows, columns) that never changes, and is known by its content."""

    def __init__(self, table: Array) -> None:
        self._table = table != 0
        self.rows, self.columns = table.shape

    @cached_property
    def distinct(self) -> tuple[Array, Array, Array]:
        """The distinct packed rows, which of them each row is, and how often each occurs."""
        words = _packed(self._table)
        keys = words.view(f"V{8 * words.shape[1]}").ravel()
        _, first, inverse, counts = np.unique(keys, True, True, True)
        return words[first], inverse, counts

    @cached_property
    def _by_column(self) -> Array:
        return _packed(self._table.T)

    def z_means(self, strings: Array) -> Array:
        """The mean of `Π (1 - 2 x_k)` over the rows, for each column of `strings`."""
        return 1 - 2 * _odd_rows(self._by_column, strings) / self.rows

    @cached_property
    def _digest(self) -> tuple:
        return self.rows, self.columns, hashlib.sha256(np.packbits(self._table).data).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bits) and self._digest == other._digest

    def __deepcopy__(self, memo: dict) -> "Bits":
        return self


class WeightedBits(Bits):
    """A whole distribution: each row has a probability. It counts as a single, exact row."""

    def __init__(self, table: Array, chances: Array) -> None:
        super().__init__(table)
        self._chances, self.rows = chances, 1

    @cached_property
    def distinct(self) -> tuple[Array, Array, Array]:
        return _packed(self._table), np.arange(len(self._table)), self._chances

    def z_means(self, strings: Array) -> Array:
        distinct, inverse = np.unique(np.sort(strings, axis=0), axis=1, return_inverse=True)
        odd = [self._chances @ (self._table[:, string].sum(axis=1) % 2) for string in distinct.T]
        return 1 - 2 * np.array(odd)[inverse.ravel()]

    @cached_property
    def _digest(self) -> tuple:
        content = np.packbits(self._table).tobytes() + self._chances.tobytes()
        return self._table.shape, hashlib.sha256(content).digest()


def _packed(table: Array) -> Array:
    octets = np.packbits(table, axis=1)
    return np.ascontiguousarray(np.pad(octets, ((0, 0), (0, -octets.shape[1] % 8)))).view(np.uint64)


@instructions_for(np.bitwise_count)
def _ones(context: Any, word: Any) -> Any:
    """The processor's count of set bits."""
    return word(word), lambda context, builder, signature, args: builder.ctpop(args[0])


@compiled
def _odd_rows(columns: Array, strings: Array) -> Array:
    """For each string, how many rows have an odd number of ones in its columns.

    Args:
        columns: The packed table, shape (columns, words).
        strings: Shape (length, strings).
    """
    odd, parity = np.zeros(strings.shape[1]), np.empty(columns.shape[1], np.uint64)
    for string in range(strings.shape[1]):
        parity[:] = 0
        for position in range(len(strings)):
            column = columns[strings[position, string]]
            for word in range(len(parity)):
                parity[word] ^= column[word]
        total = np.uint64(0)
        for word in range(len(parity)):
            total += _ones(parity[word])
        odd[string] = total
    return odd


@primitive
def kernel_sums(left: Array, right: Array, kernel: Array, weights: Array) -> Array:
    """`Σ_j kernel[distance(left_i, right_j)] · weights_j`, for packed rows and Hamming distance."""
    return _kernel_sums(left, right, kernel, np.ascontiguousarray(weights, dtype=float))


defvjp(
    kernel_sums,
    lambda ans, left, right, kernel, weights: lambda g: kernel_sums(right, left, kernel, g),
    argnums=[3],
)


@compiled
def _kernel_sums(left: Array, right: Array, kernel: Array, weights: Array) -> Array:
    """`kernel_sums`. The tables have the shape (rows, words); `kernel` goes by distance."""
    sums = np.zeros(len(left))
    for i in range(len(left)):
        total = 0.0
        for j in range(len(right)):
            distance = np.uint64(0)
            for word in range(left.shape[1]):
                distance += _ones(left[i, word] ^ right[j, word])
            total += kernel[distance] * weights[j]
        sums[i] = total
    return sums
