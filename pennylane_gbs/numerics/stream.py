"""Random numbers for compiled code that has to start in a microsecond.

Making a NumPy generator and handing it to Numba takes longer than a hundred shots of a small graph.
This is the bit generator that NumPy calls `SFC64` (Doty-Humphrey's Small Fast Chaotic generator).
Its state is an array of three words and a counter.
"""

import numpy as np

from ..types import Array
from .compiled import compiled, unallocating

_WARM_UP = 18
"""Rounds that spread every bit of a seed over the whole state."""


@compiled
def seeded(seed: int, number: int) -> Array:
    """The state of one of the independent streams of a seed."""
    state = np.empty(4, np.uint64)
    state[0], state[1], state[2], state[3] = seed, number, seed, 1
    for _ in range(_WARM_UP):
        uniform(state)
    return state


@unallocating
def uniform(state: Array) -> float:
    """The next number from 0 up to 1, with 53 random bits."""
    a, b, c, counter = state[0], state[1], state[2], state[3]
    word = a + b + counter
    state[0] = b ^ (b >> np.uint64(11))
    state[1] = c + (c << np.uint64(3))
    state[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + word
    state[3] = counter + np.uint64(1)
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@unallocating
def exponential(state: Array) -> float:
    return -np.log(1 - uniform(state))
