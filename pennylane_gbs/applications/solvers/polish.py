"""Classical local search from a sampled state: tabu search over single flips (Glover, 1989)."""

import numpy as np

from ...numerics.compiled import compiled
from ...types import Array

_FLIPS_A_SPIN = 10

_ROUNDING = 1e-9
"""An energy is a new best only if it is lower by more than this."""


class Polisher:
    """Lowers `H(x) = -h·x - xᵀJx`."""

    def __init__(self, h: Array, J: Array, rng: np.random.Generator) -> None:
        self.fields, self.pairs, self.rng = h + J.diagonal(), J + J.T, rng
        np.fill_diagonal(self.pairs, 0)

    def __call__(self, start: Array) -> Array:
        """The best state on a walk from `start`."""
        state, flips = start.astype(float), _FLIPS_A_SPIN * len(start)
        local = self.fields + self.pairs @ state
        tenures = self.rng.integers(1, 2 + min(10, len(start) // 2), flips)
        offsets = self.rng.integers(len(start), size=flips)
        return _walk(self.pairs, local, state, tenures, offsets) > 0


@compiled
def _walk(pairs: Array, local: Array, state: Array, tenures: Array, offsets: Array) -> Array:
    """The bits of lowest energy on a walk that takes the cheapest allowed flip at each step.

    Args:
        pairs: (bits, bits), `J + Jᵀ` without its diagonal.
        local: (bits,), the energy that is gained by setting each bit. It is kept up to date.
        state: (bits,), the start, which is overwritten.
        tenures: (flips,), for how many steps each flip may be undone only to reach a new best.
        offsets: (flips,), the bit at which the search for each flip starts.
    """
    size = len(state)
    best, free_from = state.copy(), np.zeros(size, np.int64)
    energy = lowest = 0.0
    for flip in range(len(tenures)):
        chosen, cheapest = -1, np.inf
        for turn in range(size):  # ties go to the first after a random offset
            k = turn + offsets[flip]
            k -= size if k >= size else 0
            change = (2 * state[k] - 1) * local[k]
            if change < cheapest and (free_from[k] <= flip or energy + change < lowest - _ROUNDING):
                chosen, cheapest = k, change
        if chosen < 0:
            continue
        direction = 1 - 2 * state[chosen]
        state[chosen] += direction
        for k in range(size):
            local[k] += direction * pairs[chosen, k]
        energy, free_from[chosen] = energy + cheapest, flip + 1 + tenures[flip]
        if energy < lowest:
            lowest = energy
            for k in range(size):
                best[k] = state[k]
    return best
