"""Tables of detector outcomes, in the forms that users keep them."""

from typing import Any

import numpy as np
import scipy.sparse

from ..checks import DETECTORS, check_choice, is_graph
from ..frameworks import detach, framework_of, is_abstract
from ..types import Array

_LARGEST = 2**31 - 1


def as_samples(
    samples: Any, modes: int | None, detector: str = "pnr", name: str = "samples"
) -> Array:
    """An integer array of shape (rows, modes). A faulty table is refused by row.

    One outcome on its own counts as one row. With `modes=None`, any common width will do.
    """
    check_choice(detector, DETECTORS, "detector")
    table = _dense(samples, modes, name)
    if table.ndim == 1 and table.size:
        table = table[None]
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"{name} must be a table of shape (shots, modes) with at least one row, but has "
            f"shape {table.shape}."
        )
    if modes is not None and table.shape[1] != modes:
        raise _wrong_width(name, 0, table.shape[1], modes)
    if table.dtype.kind == "f":
        _refuse(~np.isfinite(table), table, name, "is missing or infinite", "Drop such rows")
        _refuse(table != np.rint(table), table, name, "is fractional", "Give whole numbers")
    _refuse(table < 0, table, name, "is negative", "Drop rows that mark a failed shot")
    _refuse(table > _LARGEST, table, name, "is too large for a photon count", "Drop such rows")
    if detector == "threshold":
        remedy = "Pass samples > 0, or use detector='pnr'"
        _refuse(table > 1, table, name, "is not a click, which is 0 or 1", remedy)
    return table.astype(np.int64)


def check_same_order(samples: Any, base: Any) -> None:
    """Refuse a data frame whose columns are the base's labels in another order."""
    labels = list(base) if is_graph(base) else list(getattr(base, "columns", ()))
    columns = list(getattr(samples, "columns", ()))
    if columns != labels and set(columns) == set(labels):
        raise ValueError(
            "The columns of samples are the modes of base in another order. Reorder them, as in "
            "samples[list(base)], or pass plain arrays to match them by position."
        )


def _dense(samples: Any, modes: int | None, name: str) -> Array:
    if type(samples).__module__.startswith("strawberryfields"):
        samples = samples.data if hasattr(samples, "n_samples") else samples.samples
    if scipy.sparse.issparse(samples):
        samples = samples.toarray()
    if isinstance(samples, dict) or is_abstract(samples):
        kind = "a dict of counts" if isinstance(samples, dict) else "traced by jax"
        raise ValueError(f"{name} is {kind}. Pass a fixed table of shots, as qml.sample gives.")
    if framework_of(samples):
        samples = detach(samples)
    if np.ma.isMaskedArray(samples):
        samples = np.ma.filled(samples.astype(float), np.nan)
    if isinstance(samples, list | tuple) and samples and np.ndim(samples[0]):
        width = len(samples[0]) if modes is None else modes
        for index, row in enumerate(samples):
            if np.size(row) != width:
                raise _wrong_width(name, index, np.size(row), width)
    table = np.asarray(samples)
    if table.dtype.kind in "biuf":
        return table
    numbers = np.empty(table.shape)
    for place, value in np.ndenumerate(table.astype(object)):
        try:
            numbers[place] = np.nan if isinstance(value, str | bytes) else float(value)
        except (TypeError, ValueError):
            numbers[place] = np.nan
    return numbers


def _wrong_width(name: str, row: int, width: int, modes: int) -> ValueError:
    return ValueError(
        f"{name}: row {row} has width {width}, but there are {modes} modes. "
        "Give one row a shot and one column a mode."
    )


def _refuse(faulty: Array, table: Array, name: str, cause: str, remedy: str) -> None:
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        raise ValueError(
            f"{name}: row {row}, column {column} {cause} ({table[row, column]}); "
            f"{faulty.any(axis=1).sum()} of {len(table)} rows are affected. {remedy}."
        )
