"""The loop soup: photon counts of graphs and other non-negative light, in polynomial time.

A "soup" is a random set of closed walks, or loops, on the graph. Each visit of a walk to a vertex
leaves one photon in that mode.

With `M = [[C, B], [B, C]]` and `g = (γ, γ)`, `log Z = Σ_k tr(M^k) / 2k + Σ_k g·M^k g / 2` is a sum
over closed and open walks on `2m` vertices. If their weights are non-negative, the counts are those
left by a Poisson process of walks: each visit to `i` or `i + m` is a photon in mode `i` (Le Jan,
arXiv:math/0612112; applied to GBS in Ruge Lin's Gaussian-Loop-Sampling notes). Each loop is rooted
at the highest vertex that it visits, and consists of excursions from that root.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from ..autodiff.batches import chosen
from ..autodiff.stacks import flat
from ..autodiff.tracing import gather
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..numerics.compiled import unallocating
from ..numerics.matrices.phases import levelled
from ..numerics.rows import dense
from ..types import Array, Table
from .base import Limits, Sampler
from .records import COUNT, CountRecord, Record, thin

_PHASE_TOLERANCE = 1e-12
_SPARSE_MODES = 100
_GLANCE = 12
_LANES, _SMALL_WALKS = 16, 1000
_NO_TRAIL = np.zeros(0, np.int64)


def is_plainly_non_negative(light: Bargmann) -> bool:
    """Whether all parts are non-negative as they stand, without a search for phases."""
    parts = [part for part in light.parts if part is not None]
    return all(not np.iscomplexobj(part) and part.min() >= 0 for part in parts)


def has_removable_phases(light: Bargmann) -> bool:
    """Whether a phase on each mode makes all parts non-negative, to within rounding."""
    if is_plainly_non_negative(light):
        return True
    scale = max(np.abs(part).max() for part in light.parts if part is not None)
    for modes in sorted({min(_GLANCE, light.modes), light.modes}):  # most light fails at a glance
        pairs, thermal, loops = light.restricted(np.arange(modes)).parts
        thermal = np.zeros((modes, modes)) if thermal is None else thermal
        loops = np.zeros((modes, 1)) if loops is None else loops[:, None]
        rows = [[thermal, pairs, loops], [pairs.conj(), thermal.conj(), loops.conj()]]
        matrix = np.block([*rows, [loops.conj().T, loops.T, 0]])
        if np.abs(levelled(matrix)[1] - np.abs(matrix)).max() > _PHASE_TOLERANCE * scale:
            return False
    return True


@dataclass(frozen=True)
class Walks(CountRecord):
    """Counts, and how often each shot's walks used each entry of `B`, then of `C`, then of `γ`."""

    steps: Table = None

    def dense(self) -> Self:
        """The steps have `2m² + m` columns, and stay sparse."""
        return replace(self, detected=dense(self.detected), lost=dense(self.lost))


class LoopSoup(Sampler):
    """The sampler for light that passes `has_removable_phases`, and its loss.

    Row v of `walks` is the weight of all walks from each vertex to the v-th root through lower
    vertices. Its last row is that of all open walks from each vertex. Phases drop out of moduli.
    Pure, undisplaced light may be a batch.
    """

    history = Walks

    def __init__(self, state: Light, limits: Limits) -> None:
        light, modes = state.emitted.bargmann, state.modes
        pairs = np.abs(light.pairs)
        self.drives = (
            np.zeros(2 * modes) if light.loops is None else np.tile(np.abs(light.loops), 2)
        )
        set_up = self._set_up_pure if light.pure else self._set_up_mixed
        self.photons, (starts, neighbours, strengths) = set_up(light, pairs)
        limits.check_photons(self.photons.max())
        # The rates of the loops at each root, then of the open walks from each vertex, added up.
        rates = [-np.log1p(-self.returns), self.drives * self.walks[..., -1, :]]
        self.rates = np.concatenate(rates, axis=-1).cumsum(axis=-1) / 2
        thresholds = _thresholds(starts, neighbours, strengths, self.walks)
        self.graph: tuple[Array, ...] = starts, neighbours, strengths, thresholds
        self.modes, self.transmission, self.batch = modes, state.transmission, state.batch
        if not self.batch:
            self._estimate_work()

    def of(self, member: Any) -> Self:
        own, (starts, neighbours, strengths, thresholds) = copy.copy(self), self.graph
        own.batch, (own.transmission,) = (), chosen([self.transmission], [1], member)
        if self.photons.ndim:
            own.photons, own.rates = self.photons[member], self.rates[member]
            own.walks, own.returns = self.walks[member], self.returns[member]
            own.graph = starts, neighbours, strengths[member], thresholds[member]
        own._estimate_work()  # noqa: SLF001
        return own

    def _estimate_work(self) -> None:
        modes, photons, edges = self.modes, float(self.photons), np.count_nonzero(self.graph[2])
        self.sparse = modes > _SPARSE_MODES + 4 * photons
        self.entries = int(4 * photons) if self.sparse else modes
        row = modes / (10 if self.sparse else 1)  # which also keeps a block small
        self.seconds = 1e-9 * (100 + row + photons * (20 + 0.2 * edges / modes))

    def _set_up_pure(self, light: Bargmann, pairs: Array) -> tuple[Array, tuple]:
        """Walks alternate between the halves, so only the upper half has roots."""
        modes = light.modes
        self.walks = np.zeros((*light.batch, modes + 1, 2 * modes))
        odd, even = self.walks[..., :-1, :modes], self.walks[..., :-1, modes:]
        np.abs(light.inverse_factor, out=even)
        if light.loops is not None:
            drives = self.drives[:modes]
            self.walks[-1] = np.tile(even @ (drives + pairs @ drives) @ even, 2)
        even /= even.diagonal(0, -2, -1).copy()[..., None]
        np.matmul(even, pairs, out=odd)
        self.returns = np.einsum("...ij,...ij->...i", odd, pairs)
        starts, neighbours, strengths = _adjacency(pairs)
        return light.mean_photons.sum(axis=-1), (
            np.concatenate([starts, starts[1:] + starts[-1]]),
            np.concatenate([neighbours + np.uint32(modes), neighbours]),
            np.concatenate([strengths, strengths], axis=-1),
        )

    def _set_up_mixed(self, light: Bargmann, pairs: Array) -> tuple[Array, tuple]:
        thermal = np.abs(light.thermal)
        matrix = np.block([[thermal, pairs], [pairs, thermal]])
        inverse = light.inverse_factor_of(matrix.copy())
        self.walks = np.vstack([inverse, inverse @ self.drives @ inverse])
        photons = (np.vdot(inverse, inverse) - len(inverse) + self.walks[-1] @ self.walks[-1]) / 2
        self.walks[:-1] /= inverse.diagonal()[:, None]
        self.returns = np.einsum("ij,ij->i", self.walks[:-1], matrix)
        return np.maximum(photons, 0), _adjacency(matrix)

    def draw(self, rng: np.random.Generator, shots: int) -> Record:
        if self.record is CountRecord:
            return thin(self._walked(rng, shots, _NO_TRAIL, _NO_TRAIL), self.transmission, rng)
        start, marks = rng.bit_generator.state, np.zeros(shots + 1, np.int64)
        trail = np.empty(int(2 * shots * self.photons) + 64, np.int64)
        counts = self._walked(rng, shots, trail, marks)
        if marks[-1] > len(trail):  # the same walks, with room for all their steps
            rng.bit_generator.state, trail = start, np.empty(marks[-1], np.int64)
            self._walked(rng, shots, trail, marks)
        record = thin(counts, self.transmission, rng)
        shape = shots, self.modes * (2 * self.modes + 1)
        table = scipy.sparse.csr_array((np.ones(marks[-1]), trail[: marks[-1]], marks), shape)
        if self.photons > self.modes:
            table.sum_duplicates()
        return Walks(record.detected, record.lost, table)

    def _walked(self, rng: np.random.Generator, shots: int, trail: Array, marks: Array) -> Table:
        weights = self.rates, self.returns, self.drives
        counts = np.zeros((1 if self.sparse else shots, self.modes), dtype=COUNT)
        entries, starts = np.empty((2, 0), dtype=COUNT), np.zeros(shots + 1, dtype=COUNT)
        shot = 0
        while shot < shots:
            room = self.modes + (shots - shot) * (self.entries + 4) * self.sparse
            full, entries = entries, np.empty((2, starts[shot] + room), dtype=COUNT)
            entries[:, : starts[shot]] = full[:, : starts[shot]]
            tables = (counts, *entries, starts)
            shot = _walk(
                rng, self.graph, self.walks, weights, tables, trail, marks, shot, self.sparse
            )
        if not self.sparse:
            return counts
        values, columns = entries[:, : starts[-1]].copy()
        return scipy.sparse.csr_array((values, columns, starts), shape=(shots, self.modes))


def _adjacency(matrix: Array) -> tuple[Array, Array, Array]:
    """Where each vertex's edges start, their far ends, and their weights in each member."""
    size = matrix.shape[-1]
    edges = np.flatnonzero(matrix if matrix.ndim == 2 else matrix.any(axis=0))
    starts = np.searchsorted(edges, np.arange(0, size * size + 1, size))
    return starts, (edges % size).astype(np.uint32), gather(flat(matrix), edges)


def _thresholds(starts: Array, neighbours: Array, strengths: Array, walks: Array) -> Array:
    """For a small graph, the running sums of `_step`. Counting those passed takes no branch."""
    *batch, rows, vertices = walks.shape
    if rows * vertices > _SMALL_WALKS or (starts[1:] - starts[:-1]).max() > _LANES:
        return np.empty((*batch, 0, 0, _LANES))
    table = np.empty((math.prod(batch), rows, vertices, _LANES))
    _fill_thresholds(
        table, starts, neighbours, np.atleast_2d(strengths), walks.reshape(table.shape[:3])
    )
    return table if batch else table[0]


@unallocating
def _fill_thresholds(
    table: Array, starts: Array, neighbours: Array, strengths: Array, walks: Array
) -> None:
    for member, row, vertex in np.ndindex(walks.shape):
        total, filled = 0.0, 0
        for lane, edge in enumerate(range(starts[vertex], starts[vertex + 1])):
            weight = strengths[member, edge] * walks[member, row, neighbours[edge]]
            while weight > 0 and filled < lane:  # the last possible neighbour has no threshold
                table[member, row, vertex, filled], filled = total, filled + 1
            total += weight
        for lane in range(filled, _LANES):
            table[member, row, vertex, lane] = np.inf


@unallocating
def _step(graph: tuple, vertex: int, walks: Array, row: int, target: float) -> np.int64:
    """The neighbour at which the running sum of `strength · walks[row]` passes `target`."""
    starts, neighbours, strengths, thresholds = graph
    first = edge = np.uint64(starts[np.uint64(vertex)])
    if len(thresholds):
        for lane in range(_LANES):
            edge += np.uint64(thresholds[np.uint64(row), np.uint64(vertex), lane] <= target)
        return np.int64(neighbours[edge])
    while edge < np.uint64(starts[vertex + 1]):
        target -= strengths[edge] * walks[row, neighbours[edge]]
        if target < 0:
            return np.int64(neighbours[edge])
        edge += np.uint64(1)
    edge -= np.uint64(1)  # rounding left a remainder, which goes to the last possible neighbour
    while edge > first and strengths[edge] * walks[row, neighbours[edge]] == 0:
        edge -= np.uint64(1)
    return np.int64(neighbours[edge])


@unallocating
def _visit(tables: tuple, row: int, filled: int, vertex: int, sparse: bool) -> int:
    """Leave a photon, and return how many sparse entries are in use."""
    counts, _, columns, _ = tables
    mode = vertex if vertex < counts.shape[1] else vertex - counts.shape[1]
    if sparse and counts[row, mode] == 0:
        columns[filled] = mode
        filled += 1
    counts[row, mode] += 1
    return filled


@unallocating
def _note(trail: Array, marks: Array, shot: int, modes: int, start: int, end: int) -> None:
    """Add a step to the trail, as its column of `Walks.steps`. A start of -1 is an open end."""
    if marks[shot + 1] < len(trail):
        block = 2 if start < 0 else (start < modes) == (end < modes)
        trail[marks[shot + 1]] = (block * modes + max(start, 0) % modes) * modes + end % modes
    marks[shot + 1] += 1


@unallocating
def _walk(
    rng: np.random.Generator,
    graph: tuple,
    walks: Array,
    weights: tuple,
    tables: tuple,
    trail: Array,
    marks: Array,
    first: int,
    sparse: bool,
) -> int:
    """Walk the shots from `first` on, and return the shot at which room ran out.

    Dense shots go to `counts`. Sparse ones use its one row as scratch, and go to the other tables.
    """
    rates, returns, drives = weights
    counts, values, columns, starts = tables
    modes, filled, noting = counts.shape[1], np.int64(starts[first]), len(marks) > 0
    outside = first - first - 1  # -1, but no literal, for which helpers would compile twice
    position = rng.standard_exponential()
    for shot in range(first, len(starts) - 1):
        row = 0 if sparse else shot
        if filled + modes > len(values):
            return shot
        if noting:
            marks[shot + 1] = marks[shot]

        # A Poisson process along the rates of all shots. Each event is a loop or an open walk.
        while position < rates[-1]:
            event = np.searchsorted(rates, position, side="right")
            if event < len(returns):
                vertex = root = event + 2 * modes - len(returns)
                excursions = rng.logseries(returns[event])
                while excursions > 0:
                    total = returns[event] if vertex == root else walks[event, vertex]
                    before = vertex
                    vertex = _step(graph, vertex, walks, event, rng.random() * total)
                    filled = _visit(tables, row, filled, vertex, sparse)
                    if noting:
                        _note(trail, marks, shot, modes, before, vertex)
                    excursions -= vertex == root
            else:
                before, vertex = outside, event - len(returns)
                while vertex != outside:
                    filled = _visit(tables, row, filled, vertex, sparse)
                    if noting:
                        _note(trail, marks, shot, modes, before, vertex)
                    target = rng.random() * walks[-1, vertex] - drives[vertex]
                    stops = target < 0 or graph[0][vertex] == graph[0][vertex + 1]
                    before = vertex
                    vertex = outside if stops else _step(graph, vertex, walks, len(returns), target)
                if noting:
                    _note(trail, marks, shot, modes, outside, before)
            position += rng.standard_exponential()

        position -= rates[-1]
        for entry in range(starts[shot], filled):
            values[entry], counts[row, columns[entry]] = counts[row, columns[entry]], 0
        starts[shot + 1] = filled
    return len(starts) - 1
