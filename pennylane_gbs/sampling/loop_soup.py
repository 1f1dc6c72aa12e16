"""Photon counts of a non-negative matrix, in polynomial time.

`log Z = Σ_k tr(A^2k) / 2k` is a sum over closed walks with non-negative weights, so the counts
are those left by a Poisson process of loops (Le Jan, arXiv:math/0612112; applied to GBS in Ruge
Lin's Gaussian-Loop-Sampling notes). Each loop is rooted at the highest vertex that it visits
after an even number of steps, and consists of excursions from that root.
"""

import numpy as np
import scipy.sparse

from ..errors import LimitError
from ..gaussian.state import GaussianState
from ..numerics.compiled import compiled, inlined
from ..types import Array
from .base import COUNT, Draw, Limits, thin

_PHASE_TOLERANCE = 1e-12
_SPARSE_MODES = 100


class LoopSoup:
    """The sampler for a pure state whose matrix passes `has_removable_phases`, and its loss."""

    def __init__(self, state: GaussianState, limits: Limits) -> None:
        photons = state.emitted.mean_photons.sum()
        if photons > limits.max_photons:
            raise LimitError(
                f"The state has {photons:.3g} mean photons a shot, past the photon limit of "
                f"{limits.max_photons:.3g}. Scale the matrix down with gbs.rescale, or raise the "
                "limit with backend=gbs.backends.Simulator(max_photons=...)."
            )
        matrix = np.abs(state.emitted.pairs)
        # Row v: the weight of all walks from each vertex to the root v through lower vertices, in
        # an even and in an odd number of steps. Diagonal phases drop out of the moduli.
        self.even = np.abs(state.emitted.inverse_factor, order="C")
        self.even /= self.even.diagonal().copy()[:, None]
        self.odd = self.even @ matrix
        self.returns = np.einsum("ij,ij->i", self.odd, matrix)
        self.rates = np.cumsum(-np.log1p(-self.returns) / 2)

        edges = np.flatnonzero(matrix > 0)
        self.starts = np.searchsorted(edges, np.arange(len(matrix) + 1) * len(matrix))
        self.neighbours = (edges % len(matrix)).astype(np.uint32)
        self.strengths = matrix.ravel()[edges]
        self.transmission = state.transmission
        self.sparse = len(matrix) > _SPARSE_MODES + 4 * photons
        self.entries = int(4 * photons) if self.sparse else len(matrix)
        row = len(matrix) / (10 if self.sparse else 1)  # which also keeps a block small
        self.seconds = 1e-9 * (100 + row + photons * (20 + 0.4 * len(edges) / len(matrix)))

    def draw(self, rng: np.random.Generator, shots: int) -> Draw:
        modes = len(self.rates)
        ends = np.cumsum(rng.poisson(self.rates[-1], shots))
        roots = np.searchsorted(self.rates, rng.random(ends[-1]) * self.rates[-1], side="right")
        loops = (ends, roots, rng.logseries(self.returns[roots]))
        graph = (self.starts, self.neighbours, self.strengths)
        walks = (self.even, self.odd, self.returns)
        counts = np.zeros((1 if self.sparse else shots, modes), dtype=COUNT)
        entries, starts = np.empty((2, 0), dtype=COUNT), np.zeros(shots + 1, dtype=COUNT)
        shot = 0
        while shot < shots:
            room = modes + (shots - shot) * (self.entries + 4) * self.sparse
            full, entries = entries, np.empty((2, starts[shot] + room), dtype=COUNT)
            entries[:, : starts[shot]] = full[:, : starts[shot]]
            shot = _walk(rng, loops, graph, walks, counts, (*entries, starts), shot, self.sparse)
        if self.sparse:
            values, columns = entries[:, : starts[-1]].copy()
            counts = scipy.sparse.csr_array((values, columns, starts), shape=(shots, modes))
        return Draw(counts) if self.transmission is None else thin(counts, self.transmission, rng)


@inlined
def _step(graph: tuple, vertex: int, reach: Array, root: int, target: float) -> np.int64:
    """The neighbour at which the running sum of `strength · reach[root]` passes `target`."""
    starts, neighbours, strengths = graph
    first, edge = np.uint64(starts[vertex]), np.uint64(starts[vertex])
    while edge < np.uint64(starts[vertex + 1]):
        target -= strengths[edge] * reach[root, neighbours[edge]]
        if target < 0:
            return np.int64(neighbours[edge])
        edge += np.uint64(1)
    edge -= np.uint64(1)  # rounding left a remainder, which goes to the last possible neighbour
    while edge > first and reach[root, neighbours[edge]] == 0:
        edge -= np.uint64(1)
    return np.int64(neighbours[edge])


@compiled
def _walk(
    rng: np.random.Generator,
    loops: tuple,
    graph: tuple,
    walks: tuple,
    counts: Array,
    compressed: tuple,
    first: int,
    sparse: bool,
) -> int:
    """Walk the loops of the shots from `first` on, and return the shot at which room ran out.

    Dense shots go to `counts`. Sparse ones use its one row as scratch, and go to `compressed`.
    """
    (ends, roots, excursions), (even, odd, returns) = loops, walks
    values, columns, starts = compressed
    loop, filled = ends[first - 1] if first else 0, np.int64(starts[first])
    for shot in range(first, len(ends)):
        row = 0 if sparse else shot
        if filled + counts.shape[1] > len(values):
            return shot
        while loop < ends[shot]:
            root, left = roots[loop], excursions[loop]
            vertex = root
            while left > 0:
                total = returns[root] if vertex == root else even[root, vertex]
                middle = _step(graph, vertex, odd, root, rng.random() * total)
                vertex = _step(graph, middle, even, root, rng.random() * odd[root, middle])
                for visited in (middle, vertex):
                    if sparse and counts[row, visited] == 0:
                        columns[filled] = visited
                        filled += 1
                    counts[row, visited] += 1
                left -= vertex == root
            loop += 1
        for entry in range(starts[shot], filled):
            values[entry], counts[row, columns[entry]] = counts[row, columns[entry]], 0
        starts[shot + 1] = filled
    return len(ends)


def has_removable_phases(matrix: Array) -> bool:
    """Whether a connected matrix is `D |A| D` for a diagonal `D` of phases, to within rounding."""
    moduli, modes = np.abs(matrix), len(matrix)
    # Fix the phases along the spanning tree of the largest entries, whose phases are best known.
    phases, sides = np.ones(modes, dtype=complex), np.ones(modes, dtype=int)
    best, parents = moduli[0].copy(), np.zeros(modes, dtype=int)
    outside = np.arange(modes) > 0
    for _ in range(modes - 1):
        vertex = np.where(outside, best, -1).argmax()
        parent, outside[vertex] = parents[vertex], False
        phases[vertex] = matrix[parent, vertex] / moduli[parent, vertex] / phases[parent]
        sides[vertex] = -sides[parent]
        parents[moduli[vertex] > best] = vertex
        best = np.maximum(best, moduli[vertex])
    # One phase is still free, and the largest entry that closes an odd cycle settles it.
    rest, turns = matrix / np.outer(phases, phases), (sides[:, None] + sides) // 2
    odd = (moduli * np.abs(turns)).argmax()
    rest = rest * np.exp(-1j * np.angle(rest.flat[odd]) * turns.flat[odd] * turns)
    return bool(np.abs(rest - moduli).max() <= _PHASE_TOLERANCE * moduli.max())
