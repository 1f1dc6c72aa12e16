"""Match the labels of graphs and tables with wires, or with each other.

The same labels in another order are matched by name. Labels that have nothing to do with each other
go by position. What lies between is refused.
"""

import re
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..types import Tensor
from .labelled import Labelled, Labels
from .sizes import check_modes

_BY_POSITION = "To go by position, pass a plain array, as np.asarray or nx.to_numpy_array gives."


def is_graph(value: Any) -> bool:
    """Whether this is a networkx graph, without importing networkx."""
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def axes_of(value: Any) -> tuple[Labels, ...]:
    """The labels along each axis of a graph, a data frame, a series or a `Labelled` array."""
    if isinstance(array := getval(value), np.ndarray):
        return array.axes if isinstance(array, Labelled) else ()
    if is_graph(value):
        return (tuple(value),) * 2
    axes = tuple(map(tuple, value.axes)) if hasattr(value, "iloc") else ()
    has_only_a_header = len(axes) == 2 and are_positions(axes[0]) and not _numbers(axes[1])
    if has_only_a_header and len(axes[0]) == len(axes[1]) and np.array_equal(value, value.T):
        return axes[1], axes[1]  # an adjacency matrix from a CSV
    return axes


def labels_of(value: Any) -> Labels:
    """The vertices of a graph or a state, or the labels of the rows of a table. Else none."""
    if hasattr(value, "to_blackbird"):
        return value.labels
    axes = axes_of(value)
    return axes[0] if axes else ()


def columns_of(table: Any) -> Labels:
    axes = axes_of(table)
    return axes[1] if len(axes) == 2 else ()


def arranged(value: Any, name: str, *orders: Labels) -> Tensor:
    """The numbers of something with labels, in the order of the wires or vertices in `orders`."""
    rows, columns = labels_of(value), columns_of(value)
    keeps_order = not hasattr(value, "iloc")  # the package's own results say what their order is
    if is_graph(value):
        value = _edge_weights(value, name)
    elif hasattr(value, "iloc"):
        value = np.asarray(value)
    else:
        value = value[..., :]  # this leaves the labels behind
    if rows == columns and rows in orders:
        return value
    if not is_same(rows, columns):
        # The inputs of a transfer matrix are the first wires.
        inputs = (order[: len(columns)] for order in orders)
        value = taken(value, positions(columns, f"The columns of {name}", *inputs), axis=1)
        own = orders or ([rows] if keeps_order else [])
        return taken(value, positions(rows, f"The rows of {name}", *own), axis=0)
    value = taken(value, positions(columns, f"The columns of {name}", rows), axis=1)
    places = positions(rows, f"The vertices of {name}", *(orders or [rows]))
    return taken(taken(value, places, axis=0), places, axis=1)


def taken(array: Tensor, places: list[int] | None, axis: int) -> Tensor:
    """Any framework's array, with one axis put in the order that `positions` gave."""
    return array if places is None else array[(slice(None),) * axis + (np.array(places),)]


def positions(labels: Labels, what: str, *orders: Iterable) -> list[int] | None:
    """For each wire or vertex, where its label stands. None if all can stay as they are.

    Args:
        what: The labels, as errors call them.
        orders: The names of the places to fill. A mode may have two: its vertex and its wire.
    """
    if not labels:
        return None
    named = [order for order in map(tuple, orders) if len(order) == len(labels)]
    for order in named:
        if places := _by_name(labels, order):
            return None if places == tuple(range(len(labels))) else list(places)
    if _numbers(labels):
        is_in_doubt = is_shuffled(labels) and (not named or any(map(_numbers, named)))
    else:
        is_in_doubt = any(_share_a_label_elsewhere(labels, order) for order in named)
    if is_in_doubt:
        others = f"are not the modes {_some(named[0])}" if named else "the modes have no names"
        raise ValueError(
            f"{what} are {_some(labels)}, and {others}, so it is unclear which belongs to which. "
            f"Sort them, or give both the same labels, as wires=list(graph) does. {_BY_POSITION}"
        )
    return None


def positions_beside(labels: Labels, what: str, vertices: Labels) -> list[int] | None:
    """The same, for what may also have come from wires that are in the order of their numbers."""
    if is_shuffled(vertices) and not is_same(labels, vertices):
        raise ValueError(
            f"{what} do not name the vertices {_some(vertices)}, and so may be in that order or in "
            "the sorted one. Label them, as a header or pandas does, or make the graph with its "
            "vertices sorted. To keep the graph's order, pass its plain matrix, as np.asarray or "
            "nx.to_numpy_array gives."
        )
    return positions(labels, what, vertices)


def vertices_on(base: Any, wires: Iterable, name: str = "base") -> Labels:
    """The vertex of a base on each of its wires. It is empty if the base has no labels."""
    labels = labels_of(base)
    places = positions(labels, f"The vertices of {name}", wires)
    return labels if places is None else tuple(labels[k] for k in places)


def is_same(labels: Labels, others: Labels) -> bool:
    """Whether these are the same labels, in any order."""
    return len(labels) == len(others) and bool(_by_name(labels, others))


def is_shuffled(labels: Labels) -> bool:
    """Whether they are whole numbers that are not sorted."""
    numbers = _numbers(labels)
    return numbers != tuple(sorted(numbers))


def are_positions(labels: Labels) -> bool:
    """Whether they say no more than 0, 1, 2, … does."""
    return labels == tuple(range(len(labels)))


@lru_cache(64)
def _by_name(labels: Labels, order: Labels) -> tuple[int, ...]:
    """The position of each of `order` among the labels, if they are the same. Else empty."""
    if labels == order:
        return tuple(range(len(labels)))
    spellings: list[Callable] = [lambda label: label, str, _loosely]  # a file makes them text
    if any("\ufffd" in str(label) for label in labels):  # it was not saved as Unicode
        spellings.append(lambda label: str(label).encode("ascii", "replace"))
    for spelt in spellings:
        places = {spelt(label): k for k, label in enumerate(labels)}
        if len(places) == len(labels) and places.keys() == set(map(spelt, order)):
            return tuple(places[spelt(label)] for label in order)
    return ()


def _loosely(label: Any) -> str:
    return str(label).strip().casefold()


@lru_cache(64)
def _numbers(labels: Labels) -> tuple[int, ...]:
    """The labels as whole numbers, if all are. Else empty."""
    texts = list(map(str, labels))
    return tuple(map(int, texts)) if all(re.fullmatch("-?[0-9]+", x) for x in texts) else ()


@lru_cache(64)
def _share_a_label_elsewhere(labels: Labels, order: Labels) -> bool:
    ours, theirs = list(map(_loosely, labels)), list(map(_loosely, order))
    shared = set(ours) & set(theirs)
    is_garbled = "\ufffd" in "".join(ours) and not "".join(theirs).isascii()
    return is_garbled or any(x != y and x in shared for x, y in zip(ours, theirs, strict=True))


def escaped(text: str) -> str:
    """Text that any console can print, whichever characters the user's labels have."""
    return text.encode("ascii", "backslashreplace").decode()


def _some(labels: Labels) -> str:
    return escaped(f"[{', '.join([*map(str, labels[:6])] + ['...'] * (len(labels) > 6))}]")


def _edge_weights(graph: Any, name: str) -> Any:
    check_modes(len(graph), name)
    weights = [weight for *_, weight in graph.edges(data="weight", default=1)]
    try:
        kind = complex if np.iscomplexobj(weights) else float
        matrix = sys.modules["networkx"].to_numpy_array(graph, dtype=kind)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has an edge whose 'weight' is not one number. Mend it, or pass "
            "nx.to_numpy_array(graph, weight=None) to give each edge the weight 1."
        ) from None
    return matrix if matrix.imag.any() else matrix.real
