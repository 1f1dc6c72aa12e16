"""`densest_subgraph`: the search of the other solvers, on the densest k-subgraph problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...inputs.checks import as_count, as_generator
from ...types import Array
from . import methods
from .cliques import as_adjacency
from .weighted_base import Trained, WeightedBase


@dataclass(frozen=True, repr=False, eq=False)
class SubgraphResult(Trained):
    """The outcome of `densest_subgraph`, which also has the fields of `Trained`.

    Attributes:
        nodes: The subgraph, in the graph's own labels.
        edges: Its number of edges.
        raw_edges: The most edges among the shots with `size` clicks, before any polish. None if no
            shot had that size.
    """

    nodes: list
    edges: int
    raw_edges: int | None

    @property
    def density(self) -> float:
        """The fraction of pairs that are edges."""
        return 2 * self.edges / max(len(self.nodes) * (len(self.nodes) - 1), 1)

    def __repr__(self) -> str:
        raw = "none had this size" if self.raw_edges is None else f"{self.raw_edges} edges"
        return self._describe(f"{len(self.nodes)} nodes with {self.edges} edges", raw)


def densest_subgraph(
    graph: Any,
    size: int,
    *,
    seed: Any = None,
    device: Any = None,
    polish: bool = True,
    base: Any = None,
    shots: int = 1000,
    steps: int = 100,
    restarts: int | None = None,
    max_photons: float = 200,
    progress: bool = True,
) -> SubgraphResult:
    """Search for the `size` vertices with the most edges among them (Arrazola and Bromley, 2018).

    This is a heuristic: nothing proves that no subgraph is denser. If no shot has `size` clicks,
    the answer comes from the vertices of highest degree. The arguments that are not listed here
    are those of `solve_ising`.

    Args:
        graph: A networkx graph or an adjacency matrix. Loops and edge weights are ignored.
        size: The number of vertices.
        polish: Whether to improve each step's best shot by swapping single vertices.

    >>> gbs.densest_subgraph(nx.lollipop_graph(4, 5), 5, seed=0).edges
    7
    """
    adjacency, labels = as_adjacency(graph)
    size = as_count(size, "size")
    if size > len(labels):
        raise ValueError(
            f"size is {size}, but the graph has {len(labels)} vertices. Ask for fewer."
        )
    steps, restarts = as_count(steps, "steps"), methods.as_restarts(restarts, len(labels), polish)
    sampler = WeightedBase(
        adjacency, labels, base, device, as_generator(seed), shots, max_photons, progress
    )
    record, clicks = _Subgraphs(adjacency, size, polish), np.zeros((1, len(labels)), dtype=bool)
    with sampler.bar:
        if size > 1 and adjacency.any():
            methods.search(sampler, record, restarts, steps)
            clicks = methods.concentrate(sampler, record, record.best, steps)
    nodes = [labels[k] for k in np.flatnonzero(record.best)]
    trained = sampler.report(record.history, clicks, record.best)
    edges = int(record.edges(record.best))
    return SubgraphResult(**trained, nodes=nodes, edges=edges, raw_edges=record.raw)


class _Subgraphs:
    """The objective. The energy of a shot is minus its density."""

    def __init__(self, adjacency: Array, size: int, polish: bool) -> None:
        self.adjacency, self.clicks_wanted, self.polish = adjacency, size, polish
        self.best = np.argsort(np.argsort(-adjacency.sum(axis=0), kind="stable")) < size
        self.raw: int | None = None
        self.history: list[float] = []

    @property
    def solved(self) -> bool:
        return self.raw == self.clicks_wanted * (self.clicks_wanted - 1) // 2

    def start(self, run: int) -> Array:
        return np.zeros(len(self.best))

    def edges(self, clicks: Array) -> Array:
        return ((clicks @ self.adjacency) * clicks).sum(axis=-1) / 2

    def observe(self, clicks: Array, searching: bool) -> tuple[Array, Array]:
        counts, edges = clicks.sum(axis=1), self.edges(clicks)
        self.history.append(-np.mean(2 * edges / np.maximum(counts * (counts - 1), 1)))
        if searching and (counts == self.clicks_wanted).any():
            top = np.where(counts == self.clicks_wanted, edges, -1).argmax()
            found = self._swapped(clicks[top]) if self.polish else clicks[top]
            if self.raw is None or self.edges(found) > self.edges(self.best):
                self.best = found
            self.raw = max(self.raw or 0, int(edges[top]))
        return methods.elite_by_count(clicks, edges, self.clicks_wanted)

    def _swapped(self, chosen: Array) -> Array:
        """Swap one vertex at a time while that gains edges."""
        chosen = chosen.copy()
        while not chosen.all():
            inside, outside = np.flatnonzero(chosen), np.flatnonzero(~chosen)
            degrees = self.adjacency @ chosen
            gains = (
                degrees[outside] - degrees[inside, None] - self.adjacency[np.ix_(inside, outside)]
            )
            if gains.max() <= 0:
                break
            leaves, joins = np.unravel_index(gains.argmax(), gains.shape)
            chosen[inside[leaves]], chosen[outside[joins]] = False, True
        return chosen
