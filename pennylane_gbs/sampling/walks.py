"""The compiled loops of the loop soup: its tables, and the walks themselves.

The walks run on `2m` vertices, and these arrays describe them:

    starts, neighbours, strengths   The edges of vertex v are `starts[v]` up to `starts[v + 1]`.
    walks    Row r: the weight of all walks from each vertex to root r, through lower vertices only.
             The last row: the weight of all open walks from each vertex.
    returns  For each root, the weight of all excursions from it back to it.
    drives   For each vertex, the weight with which an open walk ends there.
    rates    The running sum of the rates of the loops at each root, and then of the open walks from
             each vertex.
"""

import numpy as np

from ..numerics.compiled import compiled, interruptible, unallocating, vectorised
from ..numerics.stream import exponential, seed_state, uniform
from ..types import Array

_MOST_NEIGHBOURS, _SMALL_WALKS = 16, 1000
"""A graph with so few neighbours a vertex, and so few entries in `walks`, gets thresholds."""

_NEGLIGIBLE = 1e-18


@interruptible
@compiled
def edges_of(matrices: Array, copies: int) -> tuple[Array, Array, Array]:
    """`starts`, `neighbours`, and `strengths` with a row for each member.

    With two copies, the edges of each matrix lead from one copy of its vertices to the other.
    """
    members, size, _ = matrices.shape
    is_edge, count = np.zeros((size, size), np.bool_), 0
    for member, i in np.ndindex(members, size):
        for j in range(np.uint64(size)):
            is_edge[i, j] |= matrices[member, i, j] != 0
    for flag in is_edge.ravel():
        count += int(flag)
    starts, neighbours = np.zeros(copies * size + 1, np.int64), np.empty(copies * count, np.uint32)
    strengths, edge = np.empty((members, copies * count)), 0
    for i in range(size):
        for j in range(np.uint64(size)):
            if is_edge[i, j]:
                neighbours[edge], edge = j, edge + 1
        starts[i + 1] = edge
        for member in range(members):
            for at in range(starts[i], edge):
                strengths[member, at] = matrices[member, i, neighbours[at]]
    if copies == 2:
        for i in range(size):
            starts[size + i + 1] = count + starts[i + 1]
        for at in range(count):
            neighbours[count + at], neighbours[at] = neighbours[at], neighbours[at] + size
        for member, at in np.ndindex(members, count):
            strengths[member, count + at] = strengths[member, at]
    return starts, neighbours, strengths


@interruptible
@vectorised
def rates_of(walks: Array, matrices: Array, drives: Array) -> tuple[Array, Array]:
    """Scale each row of `walks` to 1 at its root, and give `returns` and `rates` of each member."""
    members, roots, _ = matrices.shape
    vertices = len(drives)
    returns, rates = np.zeros((members, roots)), np.empty((members, roots + vertices))
    for member in range(members):
        own, total = walks[member], 0.0
        for root in range(roots):
            scale = 1 / own[root, vertices - roots + root]
            for vertex in range(np.uint64(vertices)):
                own[root, vertex] *= scale
            back = 0.0
            for vertex in range(np.uint64(roots)):
                back += own[root, vertex] * matrices[member, root, vertex]
            returns[member, root] = back
            total -= np.log1p(-back) / 2
            rates[member, root] = total
        for vertex in range(vertices):
            total += drives[vertex] * own[roots, vertex] / 2
            rates[member, roots + vertex] = total
    return returns, rates


@compiled
def _thresholds(starts: Array, neighbours: Array, strengths: Array, walks: Array) -> Array:
    """For a small graph, the running sums of `_step`. Counting those passed takes no branch."""
    lanes = 1
    for vertex in range(walks.shape[1]):
        lanes = max(lanes, starts[vertex + 1] - starts[vertex] - 1)
    is_small = walks.size <= _SMALL_WALKS and lanes < _MOST_NEIGHBOURS
    table = np.empty((len(walks) * is_small, walks.shape[1], lanes))
    for row, vertex in np.ndindex(len(table), walks.shape[1]):
        total, filled, is_visited = 0.0, 0, walks[row, vertex] > 0
        for lane, edge in enumerate(range(starts[vertex], starts[vertex + is_visited])):
            weight = strengths[edge] * walks[row, neighbours[edge]]
            while weight > 0 and filled < lane:  # the last possible neighbour has no threshold
                table[row, vertex, filled], filled = total, filled + 1
            total += weight
        for lane in range(filled, lanes):
            table[row, vertex, lane] = np.inf
    return table


@unallocating
def _step(graph: tuple, vertex: int, walks: Array, row: int, target: float) -> np.int64:
    """The neighbour at which the running sum of `strength · walks[row]` passes `target`."""
    starts, neighbours, strengths, thresholds = graph
    first = edge = np.uint64(starts[np.uint64(vertex)])
    if len(thresholds):
        for lane in range(np.uint64(thresholds.shape[2])):
            edge += np.uint64(thresholds[np.uint64(row), np.uint64(vertex), lane] <= target)
        return np.int64(neighbours[edge])
    stop, onward = np.uint64(starts[vertex + 1]), walks[row]
    while edge < stop:
        target -= strengths[edge] * onward[neighbours[edge]]
        if target < 0:
            return np.int64(neighbours[edge])
        edge += np.uint64(1)
    edge -= np.uint64(1)  # rounding left a remainder, which goes to the last possible neighbour
    while edge > first and strengths[edge] * onward[neighbours[edge]] == 0:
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
def _passed(rates: Array, position: float) -> int:
    """How many of the running sums are at most `position`. This bisection takes no branch."""
    low, left = 0, len(rates)
    while left > 1:
        half = left // 2
        low += half * (rates[np.uint64(low + half - 1)] <= position)
        left -= half
    return low


@unallocating
def _excursions(ratio: float, share: float) -> int:
    """The loops of k excursions have the share `ratio^k / k` of twice their root's rate."""
    count, term = 1, ratio
    while share > term > _NEGLIGIBLE:
        share, term = share - term, term * ratio * count / (count + 1)
        count += 1
    return count


@compiled
def walk(
    state: Array, soup: tuple, tables: tuple, trail: Array, marks: Array, first: int, sparse: bool
) -> int:
    """Walk the shots from `first` on, and return the shot at which room ran out.

    Args:
        state: That of the random stream. At the first shot, it begins with the seed and the block.
        soup: `starts`, `neighbours`, `drives`, `strengths`, `walks`, `returns` and `rates`.
        tables: The counts, shape (shots, modes); then the values, columns and row starts of a
            sparse table. Sparse shots go to those, and use one row of counts as scratch.
        trail: Takes the steps of all walks, as far as they fit.
        marks: Takes the start of each shot in `trail`. If it is empty, no step is noted.
    """
    starts, neighbours, drives, strengths, walks, returns, rates = soup
    if first == 0:
        seed_state(state, state[0], state[1])
    graph = starts, neighbours, strengths, _thresholds(starts, neighbours, strengths, walks)
    return _walk(state, graph, walks, (rates, returns, drives), tables, trail, marks, first, sparse)


@unallocating
def _walk(
    state: Array,
    graph: tuple,
    walks: Array,
    weights: tuple,
    tables: tuple,
    trail: Array,
    marks: Array,
    first: int,
    sparse: bool,
) -> int:
    rates, returns, drives = weights
    counts, values, columns, starts = tables
    modes, filled, noting = counts.shape[1], np.int64(starts[first]), len(marks) > 0
    outside = first - first - 1  # -1, but no literal, for which helpers would compile twice
    position = exponential(state)
    for shot in range(first, len(starts) - 1):
        row = 0 if sparse else shot
        if filled + modes > len(values):
            return shot
        if noting:
            marks[shot + 1] = marks[shot]

        # A Poisson process along the rates of all shots. Each event is a loop or an open walk.
        while position < rates[-1]:
            event = _passed(rates, position)
            if event < len(returns):
                vertex = root = event + 2 * modes - len(returns)
                share = 2 * (position - (rates[event - 1] if event else 0.0))
                excursions = _excursions(returns[event], share)
                while excursions > 0:
                    total = returns[event] if vertex == root else walks[event, vertex]
                    before = vertex
                    vertex = _step(graph, vertex, walks, event, uniform(state) * total)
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
                    target = uniform(state) * walks[-1, vertex] - drives[vertex]
                    stops = target < 0 or graph[0][vertex] == graph[0][vertex + 1]
                    before = vertex
                    vertex = outside if stops else _step(graph, vertex, walks, len(returns), target)
                if noting:
                    _note(trail, marks, shot, modes, outside, before)
            position += exponential(state)

        position -= rates[-1]
        for entry in range(starts[shot], filled):
            values[entry], counts[row, columns[entry]] = counts[row, columns[entry]], 0
        starts[shot + 1] = filled
    return len(starts) - 1
