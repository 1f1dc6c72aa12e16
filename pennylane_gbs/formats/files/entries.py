"""Choose the table of shots among the named entries of a file, however deeply they are nested.

An entry's name is its path, as in `run.shots`. A list of records has one entry for each field, with
one row for each record. Other lists that hold tables number them from 0.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse


class Unreadable(str):
    """An entry that may hold the shots, but cannot be read. Its text says why."""


def chosen(entries: Mapping[str, Any], name: str, key: str | None, only: bool = True) -> Any:
    """The entry that `key` names. Without a key, the one named `samples`, or the `only` one."""
    label = "samples" if key is None else key
    if key is None and only and len(entries) == 1:
        (label,) = entries
    if label not in entries:
        raise ValueError(
            f"{name} holds {list(entries)[:10]!a}, and none is named {label!a}. Name the right "
            "one, as in gbs.read_samples(path, key=name). If each is a mode, read them into a "
            "data frame, as pandas.read_json does, and pass that."
        )
    if isinstance(entries[label], Unreadable):
        raise ValueError(f"{name}: {label!a} {entries[label]}.")
    return entries[label]


def table_in(tree: Any, name: str, key: str | None) -> Any:
    """The shots in nested dicts and lists."""
    entries = dict(_entries(tree, ""))
    tables = {label: x for label, x in entries.items() if _has_several_values(x)} or entries
    if key in entries or (key is None and "samples" in tables):
        return chosen(entries, name, key)
    inside = {label: x for label, x in tables.items() if label.startswith(f"{key or 'samples'}.")}
    if inside or key is not None:
        return chosen(inside or tables, name, None if inside else key)
    # A tally may be a column of pandas. A vector is mostly a setting, unless nothing else is there.
    label, table = next(iter(tables.items()), ("", None))
    is_alone = "." not in label and not any(map(_may_be_digits, entries.items()))
    is_sure = not isinstance(table, dict) and (is_alone or not _is_vector(table))
    return chosen(tables if is_sure or len(tables) > 1 else entries, name, None, only=is_sure)


def _entries(value: Any, label: str) -> Iterator[tuple[str, Any]]:
    parts = _parts(value)
    if parts is None:
        yield label, value
    for part, inner in (parts or {}).items():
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
        fields[field] = [[x] if isinstance(x, int | float) else x for x in values]
        if len(values) < len(records):
            cause = f"is in only {len(values)} of the {len(records)} records"
            fields[field] = Unreadable(f"{cause}. Remove the records that are not shots")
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
    if not isinstance(value, list) or any(isinstance(item, str) for item in value):
        return False
    return len(value) == 1 or all(np.size(item) == 1 for item in value)


def _may_be_digits(entry: tuple[str, Any]) -> bool:
    """Whether an entry is shots as text, or the count of an outcome."""
    label, value = entry
    return label.isdigit() or (isinstance(value, str) and value.lstrip("[ ")[:1].isdigit())
