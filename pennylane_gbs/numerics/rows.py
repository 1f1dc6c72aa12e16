"""Tables with one row per shot."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
import scipy.sparse

from ..types import Array, Table

_REMEMBERED_BYTES, _RESULT_BYTES, _REMEMBERED_CALLS = 2**17, 2**20, 64
"""The largest table and the largest array of a result that are cached, and the most results."""


def _bytes_of(thing: Any) -> int:
    return getattr(thing.data if scipy.sparse.issparse(thing) else thing, "nbytes", 0)


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Cache a pure function for as long as all is small. Its first argument may be a table.

    The key holds the table's bytes, so it cannot go stale. Nobody may write to the result.
    """
    known: dict[tuple, Any] = {}

    @wraps(function)
    def cached(table: Any, *numbers: Any) -> Any:
        key: tuple = table, numbers
        if isinstance(table, np.ndarray):
            if table.nbytes > _REMEMBERED_BYTES:
                return function(table, *numbers)
            key = table.tobytes(), table.shape, table.dtype, numbers
        result = known.get(key)
        if result is None:
            result = function(table, *numbers)
            if len(known) >= _REMEMBERED_CALLS:
                known.clear()
            parts = result if isinstance(result, tuple) else [result]
            if max(map(_bytes_of, parts)) <= _RESULT_BYTES:
                known[key] = result
        return result

    return cached


def dense(table: Table) -> Array:
    """A NumPy array, from one that may be sparse."""
    return table.toarray() if scipy.sparse.issparse(table) else table


def has_source(clicks: Array, coupled: Array, driven: Array) -> Array:
    """For each row: is every lit mode displaced, or coupled to a lit mode (perhaps itself)?

    For clicks this decides whether the row can occur.
    """
    fed = clicks.astype(np.float32) @ coupled.astype(np.float32) > 0
    return (fed | driven | (clicks == 0)).all(axis=1)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The distinct rows of a non-negative integer table, and the index of each row among them."""
    bits = max(int(rows.max(initial=0)).bit_length(), 1)
    if bits * rows.shape[1] < 63:  # the key of a row is one int64
        keys = rows @ (1 << (bits * np.arange(rows.shape[1])))
    else:  # the key is the row's bytes
        packed = np.ascontiguousarray(rows, dtype=np.min_scalar_type(2**bits - 1))
        keys = packed.view(f"V{packed.strides[0]}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


def runs(sizes: Array) -> tuple[Array, Array]:
    """For runs of these sizes end to end: the run of each entry, and its place within that run."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    starts = np.cumsum(sizes) - sizes
    return run, np.arange(len(run)) - starts[run]


def places_in(table: Array, rows: Array) -> Array:
    """The index of each row in a table of distinct rows, which has them all."""
    _, labels = distinct_rows(np.vstack([table, rows]).astype(np.int64))
    of_table, of_rows = labels[: len(table)], labels[len(table) :]
    return np.argsort(of_table)[of_rows]


@remembered
def rows_below(rows: Array, limit: int) -> Array | None:
    """All rows that lie entrywise between 0 and one of these, sorted. None if past the limit."""
    if np.log1p(rows).sum(axis=1).max(initial=0) > np.log(limit + 0.5):
        return None
    rows = rows.astype(np.int64)
    for k in range(rows.shape[1]):
        # Rows that agree in all other columns get every value up to their highest in this one.
        others = rows.copy()
        others[:, k] = 0
        others, inverse = distinct_rows(others)
        highest = np.zeros(len(others), np.int64)
        np.maximum.at(highest, inverse, rows[:, k])
        if highest.sum() + len(highest) > limit:
            return None
        run, values = runs(highest + 1)
        rows = others[run]
        rows[:, k] = values
    return rows[np.lexsort(rows.T[::-1])] if rows.size else rows[:1]
