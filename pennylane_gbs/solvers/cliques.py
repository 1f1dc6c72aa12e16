"""`find_clique`: the variational Ising solver on the clique problem."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

from ..checks import as_count, as_generator, as_symmetric, check_choice
from ..numerics.rows import distinct_rows
from ..sizes import check_modes
from ..types import Array
from . import methods
from .machine import Machine, Trained
from .polish import Polisher


@dataclass(frozen=True, repr=False, eq=False)
class CliqueResult(Trained):
    """The outcome of `find_clique`, with the fields of the trained state.

    Attributes:
        nodes: A clique, in the graph's own labels.
        found: False if no clique of the asked size was found; `nodes` is then the largest seen.
        raw_size: The largest clique among the shots of the search, before any polish.
        success: At each step, the share of cliques among the shots with as many clicks as the asked
            size (or as `nodes`). It is 0 at a step with no such shot.
    """

    nodes: list
    found: bool
    raw_size: int
    success: Array

    def __repr__(self) -> str:
        missed = "" if self.found else "none of the asked size found; "
        return (
            f"<CliqueResult: {missed}{len(self.nodes)} nodes (raw samples {self.raw_size}), in "
            f"{self.share:.0%} of shots at {self.squeezing:.1f} dB>"
        )


def find_clique(
    graph: Any,
    size: int | None = None,
    *,
    seed: Any = None,
    device: Any = None,
    polish: bool = True,
    base: Any = None,
    method: str = "elite",
    shots: int = 1000,
    steps: int = 100,
    restarts: int | None = None,
    max_photons: float = 200,
    progress: bool = True,
) -> CliqueResult:
    """Search for a clique, and train the weights of the graph's own matrix to emit it.

    This is a heuristic. The answer is always a clique, but nothing proves that none is larger.

    Args:
        graph: A networkx graph or an adjacency matrix. Loops and edge weights are ignored.
        size: The size to look for. By default, as large as possible.
        seed, device, polish, base, method, shots, steps, restarts, max_photons, progress: As in
            `solve_ising`. "paper" uses `c_V = 2K`, `c_E = 1` and `K` mean clicks.
    """
    adjacency, labels = as_adjacency(graph)
    check_choice(method, ("elite", "paper"), "method")
    if size is not None and as_count(size, "size") > len(labels):
        raise ValueError(
            f"size is {size}, but the graph has {len(labels)} vertices. Ask for fewer."
        )
    steps, rng = as_count(steps, "steps"), as_generator(seed)
    restarts = (
        methods.default_restarts(len(labels), polish)
        if restarts is None
        else as_count(restarts, "restarts")
    )
    machine = Machine(adjacency, base, device, rng.integers(2**63), shots, max_photons, progress)
    record = _Cliques(adjacency, size, rng if polish else None)

    with machine.bar:
        if size == 1 or not adjacency.any():  # a lone vertex is a clique that no shot can show
            machine.base, clicks = 0 * adjacency, np.zeros((1, len(labels)), dtype=bool)
            record.best = np.arange(len(labels)) == 0
        elif method == "paper":
            clicks = _by_paper(machine, record, steps)
        else:
            methods.search(machine, record, restarts, steps)
            clicks = methods.concentrate(machine, record, record.best, steps)

    nodes = [labels[k] for k in np.flatnonzero(record.best)]
    history, success = record.curves(size or len(nodes))
    trained = machine.report(history, clicks, record.best)
    return CliqueResult(*trained, nodes, size in (None, len(nodes)), record.raw, success)


def as_adjacency(graph: Any) -> tuple[Array, list]:
    """The 0/1 matrix of a simple graph, and its labels."""
    if isinstance(graph, nx.Graph):
        check_modes(len(graph), "graph")
        graph, labels = nx.to_numpy_array(graph, weight=None), list(graph)
    else:
        labels = list(graph.index) if hasattr(graph, "columns") else []
    adjacency = (as_symmetric(graph, "graph") != 0).astype(float)
    np.fill_diagonal(adjacency, 0)
    return adjacency, labels or list(range(len(adjacency)))


def repaired(chosen: Array, strangers: Array) -> Array:
    """Drop the vertex with the most missing edges until none is missing."""
    chosen = chosen.copy()
    while (clashes := (strangers @ chosen) * chosen).any():
        chosen[clashes.argmax()] = False
    return chosen


def _by_paper(machine: Machine, record: "_Cliques", steps: int) -> Array:
    """One run at the asked size; otherwise one at each size, and again at the largest reached."""

    def run(size: int) -> Array:
        return methods.follow_paper(machine, record, partial(record.energies, size), size, steps)

    size = record.limit
    while size is None:
        before = record.clicks_wanted
        run(before)
        size = int(record.best.sum()) if record.clicks_wanted == before else None
    clicks = run(size)
    # Among equally large cliques, the answer is the one that the trained state prefers.
    cliques = clicks[(record.missing(clicks) == 0) & (clicks.sum(axis=1) == record.best.sum())]
    if len(cliques):
        rows, inverse = distinct_rows(cliques.astype(int))
        record.best = rows[np.bincount(inverse).argmax()] > 0
    return clicks


class _Cliques:
    """The objective of the clique problem. `best` is always a clique, at first one edge."""

    def __init__(
        self, adjacency: Array, limit: int | None, rng: np.random.Generator | None
    ) -> None:
        modes = len(adjacency)
        self.strangers, self.limit = (1 - adjacency - np.eye(modes)).astype(np.float32), limit
        self.best = np.isin(np.arange(modes), np.unravel_index(adjacency.argmax(), adjacency.shape))
        self.raw = 0
        self.polisher = rng and Polisher(np.ones(modes), -self.strangers.astype(float) / 2, rng)
        self.tallies: list[tuple[Array, Array, float]] = []

    @property
    def clicks_wanted(self) -> int:
        return min(int(self.best.sum()) + 1, self.limit or len(self.best))

    @property
    def solved(self) -> bool:
        return bool(self.best.sum() == (self.limit or len(self.best)))

    def missing(self, clicks: Array) -> Array:
        x = clicks.astype(np.float32)
        return np.einsum("ij,ij->i", x @ self.strangers, x).astype(float) / 2

    def energies(self, size: int, clicks: Array) -> Array:
        return _energy(size, clicks.sum(axis=1), self.missing(clicks))

    def observe(self, clicks: Array, searching: bool) -> tuple[Array, Array]:
        counts, missing = clicks.sum(axis=1), self.missing(clicks)
        sizes, levels = counts * (missing == 0), len(self.best) + 1
        tally = np.bincount(counts, minlength=levels), np.bincount(sizes, minlength=levels)
        self.tallies.append((*tally, missing.mean()))
        if searching:
            self.raw = max(self.raw, int(sizes.max()))
            self._offer(clicks[sizes.argmax()] & (sizes.max() > 0))
            if self.polisher:
                polished = self.polisher(clicks[(counts - missing).argmax()])
                self._offer(repaired(polished, self.strangers))

        # Shots compete on their missing edges, with those of the same click count.
        wanted = self.clicks_wanted
        near = (counts >= max(wanted - 4, 3)) & (counts <= wanted + 12)
        clicks, counts, missing = clicks[near], counts[near], missing[near]
        if not len(clicks):
            return clicks, clicks
        peers = np.maximum(np.bincount(counts), 1)
        lead = (np.bincount(counts, missing) / peers)[counts] - missing
        scores = lead / (np.sqrt(np.bincount(counts, lead**2) / peers)[counts] + 1e-9)
        return clicks, clicks[(scores >= np.quantile(scores, 1 - methods.ELITE)) & (scores > 0)]

    def _offer(self, clique: Array) -> None:
        clique = clique & (np.cumsum(clique) <= (self.limit or len(clique)))
        if clique.sum() > self.best.sum():
            self.best = clique

    def curves(self, size: int) -> tuple[Array, Array]:
        """The mean energy and the success of each step, for cliques of this size."""
        counts = np.arange(len(self.best) + 1)
        energy = [
            np.average(_energy(size, counts, missing), weights=shots)
            for shots, _, missing in self.tallies
        ]
        success = [cliques[size] / max(shots[size], 1) for shots, cliques, _ in self.tallies]
        return np.array(energy), np.array(success)


def _energy(size: int, counts: Array, missing: Any) -> Array:
    """Lucas's clique cost with `c_V = 2K` and `c_E = 1`, which is 0 on cliques of size K."""
    edges = counts * (counts - 1) / 2 - missing
    return 2 * size * (size - counts) ** 2 + size * (size - 1) / 2 - edges
