"""Shots as one array of a fixed size, which is how they cross a program compiled by jax."""

import numpy as np

from ..sampling.base import COUNT, Draw
from ..types import Array

HEADER = 6


def pack(seed: int, draw: Draw | None) -> Array:
    """Numbers small enough for single precision: the seed in four words, then any shots."""
    words = [seed >> shift & 0xFFFF for shift in range(0, 64, 16)]
    if draw is None:
        return np.array([*words, 0, 0])
    lost = 0 * draw.detected if draw.lost is None else draw.lost
    return np.hstack(
        [*words, draw.resolved, draw.lost is not None, draw.detected.ravel(), lost.ravel()]
    )


def unpack(packed: Array, modes: int) -> tuple[int, Draw | None]:
    *words, resolved, lossy = packed[:HEADER].astype(int).tolist()
    seed = sum(word << 16 * place for place, word in enumerate(words))
    if len(packed) == HEADER:
        return seed, None
    detected, lost = packed[HEADER:].reshape(2, -1, modes).astype(COUNT)
    return seed, Draw(detected, bool(resolved), lost if lossy else None)
