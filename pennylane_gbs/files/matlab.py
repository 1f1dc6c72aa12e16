"""MATLAB's structs and cell arrays as dicts and lists."""

from typing import Any

import numpy as np
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from .entries import Unreadable

_OBJECT = Unreadable(
    "is a MATLAB object, such as a table or a string array, which only MATLAB can read",
    "Save a plain matrix, as table2array or char gives",
)


def variables_of(loaded: dict[str, Any]) -> dict[str, Any]:
    """The variables in the result of `scipy.io.loadmat`."""
    return {label: _plain(x) for label, x in loaded.items() if not label.startswith("__")}


def _plain(value: Any) -> Any:
    if isinstance(value, MatlabOpaque):
        return _OBJECT
    if isinstance(value, MatlabFunction) or not hasattr(value, "dtype"):
        return None
    if value.dtype.names:
        records = [{field: _plain(x[field]) for field in value.dtype.names} for x in value.flat]
        return records[0] if len(records) == 1 else records
    if value.dtype.kind == "O":
        return _cells(value)
    return str(value.item()) if value.dtype.kind == "U" and value.size == 1 else value


def _cells(array: np.ndarray) -> Any:
    """A table if the cells are alike, as numbers or as rows; otherwise each under its number."""
    cells = [_plain(cell) for cell in array.flat]
    if len(cells) == 1 or {type(cell) for cell in cells} not in ({np.ndarray}, {str}):
        return {str(number): cell for number, cell in enumerate(cells)}
    if all(isinstance(cell, np.ndarray) and cell.size == 1 for cell in cells):
        return np.reshape(cells, array.shape)
    return cells
