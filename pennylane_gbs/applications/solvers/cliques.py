"""`find_clique`: the variational Ising solver on the clique problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import networkx as nx
import numpy as np

from ...autodiff.frameworks import detach, framework_of
from ...inputs.checks import (
    as_count,
    as_generator,
    as_symmetric,
    as_tensor,
    check_choice,
    check_length,
    flattened,
)
from ...inputs.labels import labels_of
from ...inputs.sizes import check_modes
from ...numerics.rows import distinct_rows
from ...types import Array
from . import methods
from .clique_record import CliqueRecord
from .weighted_base import Trained, WeightedBase


@dataclass(frozen=True, repr=False, eq=False)
class CliqueResult(Trained):
    """The outcome of `find_clique`, which also has the fields of `Trained`.

    Attributes:
        nodes: A clique, in the graph's own labels.
        found: False if no clique of the asked size was found; `nodes` is then the largest seen.
        raw_size: The size of the largest clique among the shots of the search, before any polish.
        success: At each step, the fraction of cliques among the shots with as many clicks as the
            asked size (or as `nodes`). It is 0 at a step with no such shot.
        weight: The total weight of `nodes`; without weights, their number.
        raw_weight: The weight of the heaviest clique among the shots of the search.
    """

    nodes: list
    found: bool
    raw_size: int
    success: Array
    weight: float = 0
    raw_weight: float = 0

    def __repr__(self) -> str:
        answer, raw = f"{len(self.nodes)} nodes", f"{self.raw_size} nodes"
        if self.weight not in (0, len(self.nodes)):
            answer += f" of weight {self.weight:.6g}"
            raw = f"weight {self.raw_weight:.6g}"
        if not self.found:
            answer += "; none of the asked size was found"
        return self._describe(answer, raw)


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
    weight: Any = None,
) -> CliqueResult:
    """Search for a clique, and train the weights of the graph's own matrix to emit it.

    This is a heuristic. The answer is always a clique, but nothing proves that none is larger.
    The arguments that are not listed here are those of `solve_ising`.

    Args:
        graph: A networkx graph or an adjacency matrix. Loops and edge weights are ignored.
        size: The size to look for. By default, as large as possible.
        method: "elite" or "paper". For a clique of `K` vertices, the paper's method uses the
            penalties `c_V = 2K` and `c_E = 1`, and `K` mean clicks.
        weight: To look for the heaviest clique: the name of a node attribute, or one non-negative
            number per node, in their order. It cannot be combined with `size` or "paper".

    >>> graph = nx.Graph([(0, 1), (1, 2), (0, 2), (2, 3)])
    >>> gbs.find_clique(graph, seed=0).nodes
    [0, 1, 2]
    >>> heaviest = gbs.find_clique(graph, weight=[1, 1, 1, 5], seed=0)
    >>> heaviest.nodes, heaviest.weight
    ([2, 3], 6)
    """
    adjacency, labels = as_adjacency(graph)
    check_choice(method, ("elite", "paper"), "method")
    size = None if size is None else as_count(size, "size")
    if size is not None and size > len(labels):
        raise ValueError(
            f"size is {size}, but the graph has {len(labels)} vertices. Ask for fewer."
        )
    if weight is not None and (size is not None or method == "paper"):
        raise ValueError("weight cannot be combined with size or method='paper'. Drop one of them.")
    values = [1] * len(labels) if weight is None else _vertex_weights(graph, labels, weight)
    steps, rng = as_count(steps, "steps"), as_generator(seed)
    restarts = methods.as_restarts(restarts, len(labels), polish)
    sampler = WeightedBase(
        adjacency, labels, base, device, rng.integers(2**63), shots, max_photons, progress
    )
    record = CliqueRecord(adjacency, np.array(values, float), size, rng, polish)

    with sampler.bar:
        if size == 1 or not adjacency.any():  # a lone vertex is a clique that no shot can show
            sampler.base, clicks = 0 * adjacency, np.zeros((1, len(labels)), dtype=bool)
            record.best = np.arange(len(labels)) == np.argmax(record.values)
        elif method == "paper":
            clicks = _by_paper(sampler, record, steps)
        else:
            methods.search(sampler, record, restarts, steps)
            clicks = methods.concentrate(sampler, record, record.best, steps)

    nodes = [labels[k] for k in np.flatnonzero(record.best)]
    history, success = record.curves(size or len(nodes))
    return CliqueResult(
        **sampler.report(history, clicks, record.best),
        nodes=nodes,
        found=size in (None, len(nodes)),
        raw_size=record.raw_size,
        success=success,
        weight=sum(values[k] for k in np.flatnonzero(record.best)),
        raw_weight=sum(values[k] for k in np.flatnonzero(record.raw)),
    )


def _vertex_weights(graph: Any, labels: list, weight: Any) -> list:
    """The weights as Python numbers, so that sums of large integers stay exact."""
    if isinstance(weight, str):
        if not isinstance(graph, nx.Graph):
            raise ValueError("weight is a name, but graph is a matrix. Give one number per node.")
        values = [graph.nodes[label].get(weight) for label in labels]
    elif isinstance(weight, Mapping) or hasattr(weight, "iloc"):
        values = [weight.get(label) for label in labels]
    else:
        weight = as_tensor(weight, "weight", labels) if labels_of(weight) else weight
        array = np.asarray(detach(weight) if framework_of(weight) else weight, object)
        values = flattened(array).tolist()
        check_length(np.shape(values), len(labels), "weight", "node")
    for label, value in zip(labels, values, strict=True):
        if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            cause = "has none" if value is None else f"has {value!r}"
            raise ValueError(
                f"weight must be a finite, non-negative number on every node, but {label!r} "
                f"{cause}. Set it, or remove that node."
            )
    return [int(value) if isinstance(value, Integral) else float(value) for value in values]


def as_adjacency(graph: Any) -> tuple[Array, list]:
    """The 0/1 matrix of a simple graph, and its labels."""
    labels = labels_of(graph)
    if isinstance(graph, nx.Graph):
        check_modes(len(graph), "graph")
        graph = nx.to_numpy_array(graph, weight=None)
    adjacency = (as_symmetric(as_tensor(graph, "graph", labels), "graph") != 0).astype(float)
    np.fill_diagonal(adjacency, 0)
    return adjacency, list(labels or range(len(adjacency)))


def _by_paper(sampler: WeightedBase, record: CliqueRecord, steps: int) -> Array:
    """One run at the asked size; otherwise one at each size, and again at the largest reached."""

    def run(size: int) -> Array:
        return methods.follow_paper(sampler, record, partial(record.energies, size), size, steps)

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
