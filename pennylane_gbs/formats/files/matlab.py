"""The variables of MATLAB and Octave, with structs and cell arrays as dicts and lists."""

import re
from typing import Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from .entries import Unreadable

_OBJECT = Unreadable(
    "is a MATLAB object, such as a table or a string array, which only MATLAB can read. Save a "
    "plain matrix, as table2array or char gives"
)
_NOT_PLAIN = Unreadable("is not a plain matrix of Octave. Save it with save -v7")


def variables_of(loaded: dict[str, Any]) -> dict[str, Any]:
    """The variables in the result of `scipy.io.loadmat`."""
    return {label: _plain(x) for label, x in loaded.items() if not label.startswith("__")}


def _plain(value: Any) -> Any:
    """MATLAB counts the entries of an array down its columns."""
    if isinstance(value, MatlabOpaque):
        return _OBJECT
    if isinstance(value, MatlabFunction) or not hasattr(value, "dtype"):
        return None
    if fields := value.dtype.names:
        records = [{field: _plain(x[field]) for field in fields} for x in value.ravel("F")]
        return records[0] if len(records) == 1 else records
    if value.dtype.kind != "O":
        return str(value.item()) if value.dtype.kind == "U" and value.size == 1 else value
    cells = [_plain(cell) for cell in value.ravel("F")]
    if len(cells) == 1 or {type(cell) for cell in cells} not in ({np.ndarray}, {str}):
        return {str(number): cell for number, cell in enumerate(cells)}
    if all(isinstance(cell, np.ndarray) and cell.size == 1 for cell in cells):
        return np.reshape(np.ravel(cells), value.shape, order="F")
    return cells


def octave_matrices(text: bytes) -> dict[str, Any]:
    """The text of each matrix in Octave's own format, on the lines that it has in the file."""
    found: dict[str, Any] = {}
    lines = 0
    for part in re.split(rb"\n(?=# name: )", text):
        head = re.match(rb"# name: (\S+)\s+# type: (?:global )?([\w ]+)", part)
        if head and not re.search(rb"scalar$|string|bool$", head[2]):
            label = head[1].decode("latin-1")
            is_plain = head[2] == b"matrix" and b"# rows:" in part[:200] and label not in found
            found[label] = b"\n" * lines + part if is_plain else _NOT_PLAIN
        lines += part.count(b"\n") + 1
    return found
