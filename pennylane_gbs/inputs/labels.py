"""Graphs and data frames are used by position. Where their labels say otherwise, users are told."""

import sys
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import warn
from .sizes import check_modes


def is_graph(value: Any) -> bool:
    """Whether this is a networkx graph, without importing networkx."""
    networkx = sys.modules.get("networkx")
    return networkx is not None and isinstance(value, networkx.Graph)


def labels_of(value: Any) -> list:
    """The vertices of a graph, or the labels of the rows of a data frame or series. Else none."""
    if is_graph(value):
        return list(value)
    return list(value.index) if hasattr(value, "iloc") else []


def unlabelled(value: Any, name: str, order: Iterable | None) -> Any:
    """The numbers of a graph, data frame or series. `order` has the labels of their positions."""
    labels = labels_of(value)
    if is_graph(value):
        remedy = (
            "nx.to_numpy_array(graph, nodelist=sorted(graph)) to sort them, or with the nodelist "
            "that you want"
        )
        check_order(labels, f"The vertices of {name}", order, remedy)
        return _edge_weights(value, name)
    remedy = f"{name}.sort_index() to sort them, or .to_numpy() to keep them"
    check_order(labels, f"The rows of {name}", order, remedy)
    if value.ndim == 1:
        return value
    places = {str(label): k for k, label in enumerate(value.columns)}  # a CSV makes them text
    rows = list(map(str, labels))
    if len(places) == len(rows) == value.shape[1] and set(places) == set(rows):
        return value.iloc[:, [places[label] for label in rows]]
    check_columns(value, name, order)
    return value


def check_columns(table: Any, name: str, order: Iterable | None) -> None:
    remedy = "table.sort_index(axis=1) to sort them, or table.to_numpy() to keep them"
    check_order(list(getattr(table, "columns", ())), f"The columns of {name}", order, remedy)


def check_order(labels: list, what: str, order: Iterable | None, remedy: str) -> None:
    """Labels of `order` have to be in that order. Other labels that are numbers have to rise."""
    if not labels:
        return
    names, wanted = list(map(str, labels)), [] if order is None else list(map(str, order))
    if set(names) != set(wanted):
        whole = all(isinstance(x, Integral) or str(x).isdecimal() for x in labels)
        wanted = sorted(names, key=int) if whole and "True" not in names else names
    if names != wanted:
        warn(
            f"{what} are used in the order in which they stand, {_some(names)}, and not as "
            f"{_some(wanted)}. Pass {remedy}."
        )


def escaped(text: str) -> str:
    """Text that any console can print, whichever characters the user's labels have."""
    return text.encode("ascii", "backslashreplace").decode()


def _some(names: list[str]) -> str:
    return escaped(f"[{', '.join(names[:6] + ['...'] * (len(names) > 6))}]")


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
