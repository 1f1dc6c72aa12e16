"""The objective of the clique problem, and the record of what a search has seen of it."""

from typing import Any

import numpy as np

from ...types import Array
from . import methods
from .polish import Polisher

_PENALTY = 2.0
"""What a missing edge costs a shot, in mean vertex weights."""

_ANCHORS = (0, 2, 2, 2, 2, 2)
"""How many vertices the runs fix in turn, to search among their common neighbours only."""


class CliqueRecord:
    """The cliques seen so far: `best` of all, and `raw` of those that were a shot."""

    def __init__(
        self,
        adjacency: Array,
        values: Array,
        limit: int | None,
        rng: np.random.Generator,
        polish: bool,
    ) -> None:
        modes = len(adjacency)
        self.non_edges, self.limit = (1 - adjacency - np.eye(modes)).astype(np.float32), limit
        self.values = values / values.max() if values.any() else np.ones(modes)
        pairs = adjacency * np.add.outer(self.values, self.values) + np.diag(self.values)
        self.best = np.isin(np.arange(modes), np.unravel_index(pairs.argmax(), pairs.shape))
        self.raw, self.raw_size = np.zeros(modes, dtype=bool), 0
        fines = self.non_edges * np.maximum.outer(self.values, self.values)
        self.polisher = Polisher(self.values, -fines / 2, rng) if polish else None
        self.has_edges, self.rng = adjacency.any(axis=1), rng
        self.tallies: list[tuple[Array, Array, float]] = []

    @property
    def clicks_wanted(self) -> int:
        return min(int(self.best.sum()) + 1, self.limit or len(self.best))

    @property
    def solved(self) -> bool:
        return bool(self.best.sum() == (self.limit or len(self.best)))

    def start(self, run: int) -> Array:
        """The starting log weights. Most runs keep only the common neighbours of an edge."""
        logs = np.log(self.values + 0.1)
        allowed, candidates = np.ones(len(logs), dtype=bool), self.has_edges.copy()
        for _ in range(_ANCHORS[run % len(_ANCHORS)]):
            anchor = self.rng.choice(np.flatnonzero(candidates))
            allowed &= self.non_edges[anchor] == 0
            candidates &= allowed & (np.arange(len(logs)) != anchor)
        return np.where(allowed, logs, -np.inf)

    def missing(self, clicks: Array) -> Array:
        lit = np.flatnonzero(clicks.any(axis=0))
        x = clicks[:, lit].astype(np.float32)
        return np.einsum("ij,ij->i", x @ self.non_edges[lit][:, lit], x).astype(float) / 2

    def energies(self, size: int, clicks: Array) -> Array:
        return _energy(size, clicks.sum(axis=1), self.missing(clicks))

    def observe(self, clicks: Array, searching: bool) -> tuple[Array, Array]:
        counts, missing, worth = clicks.sum(axis=1), self.missing(clicks), clicks @ self.values
        sizes, levels = counts * (missing == 0), len(self.best) + 1
        tally = np.bincount(counts, minlength=levels), np.bincount(sizes, minlength=levels)
        self.tallies.append((*tally, missing.mean()))
        merits = worth - _PENALTY * self.values.mean() * missing
        if searching:
            self.raw_size = max(self.raw_size, int(sizes.max()))
            top = (worth * (missing == 0)).argmax()
            if not missing[top] and worth[top] > self.values @ self.raw:
                self.raw = clicks[top]
                self._offer(self.raw)
            if self.polisher:
                self._offer(self._repaired(self.polisher(clicks[merits.argmax()])))
        return methods.elite_by_count(clicks, merits, self.clicks_wanted)

    def _repaired(self, chosen: Array) -> Array:
        """Drop the vertex with the most missing edges for its weight, until none is missing."""
        chosen = chosen.copy()
        while (clashes := (self.non_edges @ chosen) * chosen).any():
            chosen[(clashes / (self.values + 1e-12)).argmax()] = False
        return chosen

    def _offer(self, clique: Array) -> None:
        clique = clique & (np.cumsum(clique) <= (self.limit or len(clique)))
        if self.values @ clique > self.values @ self.best:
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
