"""Choose the table of shots among the named entries of a file, however deeply they are nested.

An entry's name is its path, as in `run.shots`. A list of records has one entry for each field, with
one row for each record. Other lists that hold tables number them from 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..errors import warn

_USUAL_NAME = "samples"
_BY_KEY = "as in gbs.read_samples(path, key=name)"


@dataclass(frozen=True)
class Unreadable:
    """An entry that may hold the shots, but cannot be read."""

    cause: str
    remedy: str


def chosen(entries: Mapping[str, Any], name: str, key: str | None, otherwise: str = "") -> Any:
    """The entry that `key` names. Without a key, the only one, or the one with the usual name."""
    if key is None and len(entries) == 1:
        return next(iter(entries.values()))
    wanted = _USUAL_NAME if key is None else key
    if wanted not in entries:
        raise _not_named(entries, name, wanted, otherwise)
    return entries[wanted]


def table_in(
    tree: Any, name: str, key: str | None, otherwise: str = "", prefer_outer: bool = False
) -> Any:
    """The shots in nested dicts and lists.

    Args:
        otherwise: Another remedy than a key, for the error if the choice is in doubt.
        prefer_outer: Whether the one table outside of all nesting is taken, with a warning.
    """
    entries = dict(_entries(tree, ""))
    tables = {label: x for label, x in entries.items() if _has_several_values(x)} or entries
    wanted = _USUAL_NAME if key is None else key
    inside = {label: x for label, x in tables.items() if label.startswith(f"{wanted}.")}
    if wanted in (tables if key is None else entries):
        label = wanted
    elif key is not None and not inside:
        raise _not_named(tables, name, key, "")
    else:
        label = _only_table(inside or tables, name, otherwise, prefer_outer)
        if _is_vector(entries[label]) and any(map(_may_be_digits, entries.items())):
            warn(
                f"{name}: {label!a} was read as the shots, but is a single row or column, and "
                f"other entries hold text or counts. Name the right one, {_BY_KEY}."
            )
    found = entries[label]
    if isinstance(found, Unreadable):
        raise ValueError(f"{name}: {label!a} {found.cause}. {found.remedy}.")
    return found


def _only_table(tables: dict[str, Any], name: str, otherwise: str, prefer_outer: bool) -> str:
    """The name of the table that has to be the shots, though nothing says so."""
    outer = [
        label for label, x in tables.items() if "." not in label and not isinstance(x, Unreadable)
    ]
    if len(tables) == 1:
        ((label, table),) = tables.items()
        # A tally may also be a column of pandas, and a nested vector is mostly a setting.
        if not isinstance(table, dict) and (outer or not _is_vector(table)):
            return label
    elif prefer_outer and len(outer) == 1 and not _is_vector(tables[outer[0]]):
        others = [label for label in tables if label not in outer]
        warn(
            f"{name}: {outer[0]!a} was read as the shots, but the file also holds "
            f"{others[:10]!a}. Name the right one, {_BY_KEY}."
        )
        return outer[0]
    raise _not_named(tables, name, _USUAL_NAME, otherwise)


def _entries(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    parts = _parts(value)
    if parts is None:
        yield label, value
        return
    for part, inner in parts.items():
        yield from _entries(inner, f"{label}.{part}" if label else str(part))


def _parts(value: Any) -> dict | None:
    """What a container holds, by name or by number. None for a table, a tally or a single value."""
    if isinstance(value, dict):
        is_tally = all(key.isdigit() and isinstance(x, int | float) for key, x in value.items())
        return None if value and is_tally else value
    if not isinstance(value, list) or not value:
        return None
    if all(isinstance(item, dict) for item in value):
        return value[0] if len(value) == 1 else _fields(value)
    return dict(enumerate(value)) if any(map(_holds_a_table, value)) else None


def _fields(records: list[dict]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for field in dict.fromkeys(field for record in records for field in record):
        values = [record[field] for record in records if field in record]
        if len(values) < len(records):
            cause = f"is in only {len(values)} of the {len(records)} records"
            fields[field] = Unreadable(cause, "Remove the records that are not shots")
        else:
            fields[field] = [[x] if isinstance(x, int | float) else x for x in values]
    return fields


def _holds_a_table(item: Any) -> bool:
    """Whether an item of a list is more than one shot."""
    if isinstance(item, list):
        return len(item) > 1 and isinstance(item[0], list | dict)
    if isinstance(item, np.ndarray):
        return item.size > 1 and not _is_vector(item)
    return isinstance(item, dict | Unreadable) or scipy.sparse.issparse(item)


def _has_several_values(value: Any) -> bool:
    if hasattr(value, "shape"):
        return bool(np.prod(value.shape) > 1)
    return isinstance(value, list | dict | Unreadable) and bool(value)


def _is_vector(value: Any) -> bool:
    """Whether this is a single row or column of numbers."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind != "U" and value.size == max(value.shape)
    if not isinstance(value, list):
        return False
    if len(value) == 1:
        return not isinstance(value[0], str) and not _holds_a_table(value[0])
    return all(not isinstance(item, str) and np.size(item) == 1 for item in value)


def _may_be_digits(entry: tuple[str, Any]) -> bool:
    """Whether an entry is shots as text, or the count of an outcome."""
    label, value = entry
    return label.isdigit() or (isinstance(value, str) and value.lstrip("[ ")[:1].isdigit())


def _not_named(entries: Mapping[str, Any], name: str, wanted: str, otherwise: str) -> ValueError:
    return ValueError(
        f"{name} holds {list(entries)[:10]!a}, and none is named {wanted!a}. Name the right one, "
        f"{_BY_KEY}. {otherwise}".rstrip()
    )
