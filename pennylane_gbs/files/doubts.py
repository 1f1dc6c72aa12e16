"""Signs that a table which was read is not one shot per row and one mode per column.

Shots are independent, so their order means nothing, and the first is like any other. An index, a
header or another layout shows by breaking that. Each sign is rare in true shots, and is a warning.
"""

import numpy as np
from scipy.special import gammaln

from ..types import Array

_ROWS_LOOKED_AT = 20_000
_FEWEST_ROWS = 8
"""Fewer rows show nearly any pattern by chance."""


def odd_column(table: Array, column: int) -> str | None:
    """What sets a column apart from a detector's counts, if anything does."""
    table = table[:_ROWS_LOOKED_AT].astype(float)
    values, others = table[:, column], np.delete(table, column, axis=1)
    rows, steps = len(values), np.diff(values)
    if not others.size:
        return None
    is_largest = values.max() > others.max()
    every_row = np.array_equal(np.sort(values) - min(values.min(), 1), np.arange(rows))
    if every_row and rows >= (4 if is_largest else _FEWEST_ROWS):
        return "numbers the rows, as an index does"
    if rows < _FEWEST_ROWS:
        return None
    if np.mean(steps == 1) > 0.7 or _repeats_a_count(values):
        return "counts up from row to row, as an index does"
    if _is_sorted(values) and not _is_sorted_by_rows(table):
        return "is in order, as the number of a run or a time is"
    if not steps.any() and values[0] > 1:
        return f"is always {values[0]:.0f}, as the number of a run is"
    # Counts are as narrow as a laser's, or as wide as a lamp's. Labels are spread evenly.
    is_even = 2 * values.mean() < values.var() and values.max() < 2.6 * values.mean()
    if values.mean() > 2 * others.max() + 2 and is_even and column < others.shape[1]:
        return "is far above all others, as an index is"
    is_large = values.min() > 0 and values.max() > 5 * others.max() and others.mean() < 1
    if is_large and values.var() > 2 * values.mean() and len(np.unique(others, axis=0)) == rows:
        return "may say how often each pattern occurred"
    if others.shape[1] > 3 and values.sum() > 20 and np.array_equal(values, others.sum(axis=1)):
        return "is the sum of the others"
    return None


def _repeats_a_count(values: Array) -> bool:
    """0, 1, 2, 0, 1, 2, …"""
    period = int(np.ptp(values)) + 1
    counting = values.min() + np.arange(len(values)) % period
    return period > 1 and len(values) * np.log(period) > 9 and np.array_equal(values, counting)


def _is_sorted(values: Array) -> bool:
    """Whether they are, although fewer than one in 10⁴ of their orders would be."""
    steps, repeats = np.diff(values), np.unique(values, return_counts=True)[1]
    log_orders = gammaln(len(values) + 1) - gammaln(repeats + 1).sum()
    return bool((steps >= 0).all() or (steps <= 0).all()) and log_orders > np.log(1e4)


def _is_sorted_by_rows(table: Array) -> bool:
    """Shots that were expanded from a tally are, whichever end of a row leads."""
    orders = (table[np.lexsort(keys)] for keys in (table.T, table.T[::-1]))
    return any(np.array_equal(table, x) or np.array_equal(table, x[::-1]) for x in orders)


def odd_row(table: Array, row: int) -> str | None:
    """What sets the first or the last row apart from the shots, if anything does."""
    values, others = table[row].astype(float), table[1:] if row == 0 else table[:-1]
    if len(values) > 4 and np.array_equal(np.sort(values), np.arange(len(values))):
        return "has each number of a column once"
    if len(others) < 3 or values.max() <= (largest := int(others.max())):
        return None
    if values.tolist() in ([len(others)], [*others.shape], [*others.shape[::-1]]):
        return "is the size of the rest of the table"
    if len(others) < _FEWEST_ROWS:
        return None
    if values.sum() > 2 * largest + 4 and np.array_equal(values, others.sum(axis=0)):
        return "is the sum of the other rows"
    if len(values) > 2 and (np.diff(values) > 0).all():
        return "rises from left to right, as the numbers of columns do"
    return "is far above all other rows" if values.max() > 4 * largest + 4 else None


def other_layout(table: Array) -> str | None:
    """What else the table may be, and the remedy."""
    rows, width = table.shape
    if (width >= 300 and width > 10 * rows) or (rows > 1 and width > max(100, 25 * rows)):
        shots = f"{width} shots of {rows} mode{'s' * (rows > 1)}"
        return f"has the shape {table.shape}, and may be {shots}. If so, pass modes={rows}"
    some = table[:_ROWS_LOOKED_AT].astype(float)
    rising = width > 1 and (np.diff(some) >= 0).all() and np.diff(some).any(axis=1).mean() > 0.6
    overlapping = np.mean(some[:, 0] > some[:, -1].min()) > 0.1
    if rising and overlapping and rows >= 2 * _FEWEST_ROWS and some.max() > width:
        return (
            "has rows that all rise, and may list the modes of the photons. If so, turn each row "
            "into counts with numpy.bincount(row, minlength=modes)"
        )
    return None
