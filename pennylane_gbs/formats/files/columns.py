"""Which columns of a table are modes: by the user's word, by their names, or by an exact sign."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ...inputs.labelled import Labels, labelled
from ...inputs.labels import columns_of
from ...types import Array

_WORDS = "index|id|shots?|sample|row|run|trial|event|time|date"
_BOOKKEEPING = re.compile(
    rf"(?i)({_WORDS})(stamp|tag|time|id|[^a-z0-9]\D*)?"  # "Timestamp", "run_id", "time (s)"
    r"|\D*[ _.](index|id|time|timestamp)"  # "arrival time"
    r"|notes?|remarks?|comments?|unnamed: \d+|level_\d|"  # the last three are pandas' own
)
_TALLY = re.compile(r"(?i)counts?|freq(uency)?|occurrences|multiplicity|prob(ability)?|total|sum")

_FEWEST_ROWS = 10
"""Fewer rows of counts may show any sign by chance, in one of many columns."""


@dataclass(frozen=True)
class Options:
    """What the user or a model has said of a table. None leaves it to the table."""

    header: bool | None = None
    index: int | None = None
    modes: int | None = None
    columns: Sequence[int | str] | None = None
    vertices: Labels = ()


def mode_columns(names: Sequence[str], top: Array, name: str, options: Options) -> list[int]:
    """The columns to read, as far as the options and the names tell.

    Args:
        names: One for each column, or none.
        top: The first rows, with NaN for what is not a number.
    """
    width = top.shape[1]
    if options.columns is not None:
        return [_position(column, names, width, name) for column in options.columns]
    kept = list(range(options.index or 0, width))
    if names and options.index != 0 and len(kept) > 1:
        kept = _by_names(names, kept, top, name, options)
    if not kept:
        raise ValueError(f"{name} has no column but its index. Pass index=False to read it.")
    return kept


def _position(column: int | str, names: Sequence[str], width: int, name: str) -> int:
    found = [k for k in range(width) if column in (k, k - width, *names[k : k + 1])]
    if len(found) != 1:
        raise ValueError(
            f"columns holds {column!a}, but {name} has {len(found)} such columns. Give names from "
            f"its header, {list(names)[:20]!a}, or positions from 0 to {width - 1}."
        )
    return found[0]


def _by_names(
    names: Sequence[str], kept: list[int], top: Array, name: str, options: Options
) -> list[int]:
    vertices = set(map(str, options.vertices))
    others = [k for k in kept if names[k] not in vertices]
    for k in others:
        if _TALLY.fullmatch(names[k]):
            _refuse(name, ascii(names[k]), "is a tally. If it counts shots, pass a dict of counts")
    extra = [k for k in others if is_bookkeeping(names[k])]
    kept = [k for k in kept if k not in extra]
    if len(kept) == options.modes:
        return kept
    for k in extra:
        if any(names[: k + 1]) and _may_be_counts(top[:, k]):
            _refuse(name, ascii(names[k]), "has the name of an index, but may hold counts")
    stems = [re.sub("[0-9]+", "#", names[k]) for k in kept]
    numbered = {stem for stem, times in Counter(stems).items() if times > 1 and "#" in stem}
    odd = [k for k, stem in zip(kept, stems, strict=True) if stem not in numbered]
    if 0 < 2 * len(odd) < len(kept):
        _refuse(name, ascii(names[odd[0]]), "is not numbered as the others are")
    return kept


def _may_be_counts(values: Array) -> bool:
    """Whether they are whole numbers that go up and down, other than by starting to count anew."""
    steps = np.diff(values)
    is_unique = len(set(values.tolist())) == len(values) >= _FEWEST_ROWS
    counts_up = all((steps == 1) | ((steps < 0) & (values[1:] == values[0])))
    return all(values == values.round()) and any(steps < 0) and not (is_unique or counts_up)


def is_bookkeeping(name: str) -> bool:
    """Whether this is the name of an index, a time or a run, or no name at all."""
    return bool(_BOOKKEEPING.fullmatch(name))


def without_index(table: Array, name: str, options: Options) -> Array:
    """Refuse columns that show a sign of an index, unless the others are just the model's modes."""
    top, width = np.asarray(table)[:20_000], table.shape[1]
    is_told = options.columns is not None or options.index == 0
    if is_told or width == 1 or not np.isfinite(top).all():
        return table
    signs = _signs(top, has_room=width != options.modes)
    if signs and width - len(signs) != options.modes:
        _refuse(name, min(signs) + (options.index or 0), signs[min(signs)])
    return of_columns(table, [k for k in range(width) if k not in signs])


def of_columns(table: Array, kept: list[int]) -> Array:
    if kept == list(range(table.shape[1])):
        return table
    labels = columns_of(table)
    return labelled(np.asarray(table).take(kept, 1), (), tuple(labels[k] for k in kept if labels))


def _signs(table: Array, has_room: bool) -> dict[int, str]:
    """What sets columns apart from detectors. `has_room` unless a model needs them all."""
    signs, (rows, width) = {}, table.shape
    rises = np.logical_and.reduce(table[1:] > table[:-1])
    if has_room and rises[0] and (rows > 4 or (rows == 4 and table[-1, 0] <= 4)):
        signs[0] = "rises with each row, as an index does"
    if rows < _FEWEST_ROWS:
        return signs
    for k in (0, 1, width - 1) if has_room else ():
        values = table[:, k].astype(float)
        levels, repeats = np.unique(values, return_counts=True)
        counting = values[0] + np.arange(rows) % len(levels)
        if len(levels) == rows == np.ptp(values) + 1 and levels[0] <= 1:
            signs[k] = "numbers the rows, as an index does"
        elif len(levels) > 2 and np.array_equal(values, counting):
            signs[k] = "counts up again and again, as an index does"
        elif len(levels) == 1 and levels[0] > 1:
            signs[k] = f"is always {levels[0]:g}, as the number of a run is"
        elif rows - repeats.max() >= _FEWEST_ROWS and _is_sorted_alone(table, k):
            signs[k] = "never falls, as a time or the number of a run"
        elif k > 3 and values.sum() > 20 and np.array_equal(2 * values, table.sum(axis=1)):
            signs[k] = "is the sum of the others"
    return signs | dict.fromkeys(np.flatnonzero(rises).tolist(), "rises with each row")


def _is_sorted_alone(table: Array, column: int) -> bool:
    """Shots from a tally have a sorted column too, but so are their rows, from either end."""
    if (table[1:, column] < table[:-1, column]).any():
        return False
    return not any(np.array_equal(table, table[np.lexsort(x)]) for x in (table.T, table.T[::-1]))


def _refuse(name: str, column: object, cause: str) -> NoReturn:
    raise ValueError(
        f"{name}: the column {column!s} may not be a mode, since it {cause}. For a file, name the "
        "modes in columns= of gbs.read_samples, or pass index=True to leave the first column out "
        "or index=False to keep all. Of a table in memory, pass the modes as a plain array."
    )
