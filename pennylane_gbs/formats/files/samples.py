"""Tables of detector outcomes, in the forms that users keep them."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from ...autodiff.frameworks import detach, framework_of, is_abstract
from ...inputs.checks import as_count, unwrapped
from ...inputs.labelled import Labels, labelled
from ...inputs.labels import columns_of, escaped, positions_beside, taken
from ...inputs.sizes import check_sample_entries
from ...optics.detectors.banks import COUNTER
from ...optics.detectors.base import Detector
from ...types import Array
from .columns import Options, mode_columns, of_columns, without_index
from .formats import content_of
from .tables import check_rows, parse
from .text import blocks_of_lines

_NOTHING = Options()
_LARGEST = 2**31 - 1
_WIDE_ENTRIES = 2**27
"""Tables of up to this size have the type int64, in which arithmetic does not overflow."""


def read_samples(
    path: str | os.PathLike,
    *,
    header: bool | None = None,
    index: bool | int | None = None,
    modes: int | None = None,
    key: str | None = None,
    columns: Iterable[int | str] | None = None,
) -> Array:
    """Read shots from a text, NumPy, MATLAB or JSON file, which may be compressed.

    Text has one shot per line: numbers between commas, semicolons, tabs or spaces, or strings of
    digits such as `01101`. Titles, a header, an index, empty lines and `#` comments are left out.
    Where the file could be read in two ways, an error names the option that settles it.

    Every function that takes samples accepts such a path too, and also arrays of shape (shots,
    modes) or (shots, 1, modes), sparse and structured arrays, data frames, lists of digit strings,
    the dict of `qml.counts`, and results of Strawberry Fields.

    Args:
        path: The file.
        header: Whether the first line of numbers in a text is a header or a size, and not a shot.
        index: Whether the first column labels the shots; or how many columns do. False keeps all.
        modes: The number of modes. A single row or column is cut into shots of this length, and a
            table with this many rows, but not as many columns, is transposed.
        key: The name of the table, in a file that holds several. One inside a struct, a cell
            array or a JSON object has a name such as `"run.shots"` or `"runs.0"`.
        columns: The columns to read, in this order: names from the header, or positions from 0.

    Returns:
        Shape (shots, modes), in int64, with the header's names as labels. Beyond 2²⁷ entries (1 GB)
        it has the smallest signed type that holds the counts; convert parts before you multiply.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "shots.csv")
    ...     _ = path.write_text("left;right;volts\\n0;2;3.3\\n1;1;3.2\\n")
    ...     gbs.read_samples(path, columns=["left", "right"])
    array([[0, 2],
           [1, 1]])
    """
    header, index, key = map(unwrapped, (header, index, key))
    if header not in (None, True, False):
        raise ValueError(f"header must be True, False or None, but got {header!r}.")
    if index is not None:
        index = int(index) if index in (True, False) else as_count(index, "index")
    modes = None if modes is None else as_count(modes, "modes")
    if columns is not None:
        is_many = isinstance(columns, Iterable) and not isinstance(columns, str)
        columns = list(columns) if is_many else [columns]  # type: ignore[list-item]
    table = _read(path, Options(header, index, modes, columns), key)
    if modes not in (None, table.shape[1]):
        if 1 in table.shape and table.size % modes == 0:
            table = table.reshape(-1, modes)
        elif len(table) == modes:
            table = np.asarray(table).T
    return _checked(table, modes, COUNTER, str(path), copy=False)


def _read(path: Any, options: Options, key: str | None = None) -> Array:
    name = str(path)
    with content_of(path, key) as (content, kind):
        if kind == "text":
            layout, blocks = parse(blocks_of_lines(content), name, options)
            table = labelled(_joined(blocks, name), (), layout.labels)
        elif getattr(getattr(content, "dtype", None), "names", None):
            return _from_fields(content, options, name)
        else:
            table = _dense([content] if isinstance(content, str) else content, None, name)
            table = _as_table(table, name)
            table = of_columns(table, mode_columns((), table[:0], name, options))
    may_be_transposed = len(table) == options.modes and not columns_of(table)
    if kind != "job" and not may_be_transposed:
        table = without_index(table, name, options)
    if kind == "text" and options.modes in (None, table.shape[1]):
        check_rows(np.asarray(table), layout, options.header)
    return table


def as_samples(
    samples: Any,
    modes: int | None,
    detector: Detector = COUNTER,
    name: str = "samples",
    vertices: Labels = (),
) -> Array:
    """A plain array of shape (rows, modes), with its columns in the order of a base's vertices."""
    table = labelled_samples(samples, detector, name, Options(modes=modes, vertices=vertices))
    places = positions_beside(columns_of(table), f"The columns of {name}", vertices)
    return np.ascontiguousarray(taken(np.asarray(table), places, axis=1))


def labelled_samples(
    samples: Any, detector: Detector, name: str = "samples", known: Options = _NOTHING
) -> Array:
    """Integers of shape (rows, modes) with their labels, from any form that `read_samples` lists.

    One outcome on its own counts as one row. A faulty table is refused by row.
    """
    is_shot = isinstance(samples, str) and samples.isdecimal() and not os.path.exists(samples)
    if isinstance(samples, str | os.PathLike) and not is_shot:
        table = _read(samples, known)
    elif hasattr(samples, "iloc") and samples.ndim == 2 and samples.size:
        columns = [np.asarray(column) for _, column in samples.items()]
        table = _named_modes(columns, columns_of(samples), known, name)
    elif getattr(getattr(samples, "dtype", None), "names", None):
        table = _from_fields(samples, known, name)
    else:
        table = _dense([samples] if is_shot else samples, known.modes, name)
        return _checked(table, known.modes, detector, name, copy=True)
    return _checked(table, known.modes, detector, name, copy=False)


def _checked(table: Array, modes: int | None, detector: Detector, name: str, copy: bool) -> Array:
    labels, table = columns_of(table), _as_table(np.asarray(table), name)
    if modes not in (None, table.shape[1]):
        raise _wrong_width(name, 0, table.shape[1], modes)
    top = _check_counts(table, name)
    if top > detector.most:
        remedy = "Binarise the data, as samples > 0 does; or use detector='pnr' where it is offered"
        _refuse(table > 1, table, name, "is not a click, which is 0 or 1", remedy)
    if top == 255 and len(table) > 2 and not (table % 255).any():
        raise ValueError(
            f"{name} holds only 0 and 255, which looks like clicks stored as grey levels. Pass "
            "samples > 0, and use detector='threshold'."
        )
    return labelled(table.astype(_type_for(top, table.size), "C", copy=copy), (), labels)


def _as_table(table: Array, name: str) -> Array:
    if table.ndim == 1 or (table.ndim == 3 and table.shape[1] == 1):
        table = table[None] if table.ndim == 1 else table[:, 0]
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"{name} must be a table of shape (shots, modes) with at least one row, but has "
            f"shape {table.shape}."
        )
    return table


def _type_for(top: int, entries: float) -> Any:
    return np.int64 if entries <= _WIDE_ENTRIES else np.min_scalar_type(-top - 1)


def _check_counts(table: Array, name: str, lines: Sequence[int] = ()) -> int:
    """The largest count."""
    remedy = "Drop such rows, or name the modes in columns= of gbs.read_samples"
    if table.dtype.kind == "f":
        _refuse(~np.isfinite(table), table, name, "is missing or infinite", remedy, lines)
        whole = "Give whole numbers. Binarise grey levels with a threshold"
        _refuse(table != np.rint(table), table, name, "is fractional", whole, lines)
    if table.min() < 0:
        signs = "Drop rows that mark a failed shot. Binarise spins with samples > 0"
        _refuse(table < 0, table, name, "is negative", signs, lines)
    if (top := int(table.max())) > _LARGEST:
        _refuse(table > _LARGEST, table, name, "is too large for a photon count", remedy, lines)
    return top


def _joined(blocks: Iterable[tuple[Array, Sequence[int]]], name: str) -> Array:
    """Join blocks. They are held in their smallest type, so memory peaks at twice the result."""
    parts, top = [], 0
    for block, lines in blocks:
        if lines:
            top = max(top, _check_counts(block, name, lines=lines))
            parts.append(block.astype(_type_for(top, np.inf)))
    return np.concatenate(parts, dtype=_type_for(top, sum(part.size for part in parts)))


def _dense(samples: Any, modes: int | None, name: str) -> Array:
    if type(samples).__module__.startswith("strawberryfields"):
        samples = samples.data if hasattr(samples, "n_samples") else samples.samples
    if hasattr(samples, "iloc") and samples.ndim == 1 and _is_tally(samples):
        names = () if None in samples.index.names else tuple(samples.index.names)
        table = _repeated(samples.to_dict(), modes, name)
        return labelled(table, (), names if len(names) == table.shape[1] else ())
    if scipy.sparse.issparse(samples):
        samples = samples.toarray()
    if type(samples).__name__ == "Statistics":
        raise ValueError(f"{name} must be shots here, but is Statistics. Pass the table of shots.")
    if isinstance(samples, Mapping):
        return _repeated(samples, modes, name)
    if is_abstract(samples):
        raise ValueError(f"{name} is traced by jax. Pass a fixed table, as qml.sample gives.")
    if framework_of(samples):
        samples = detach(samples)
    if np.ma.isMaskedArray(samples):
        samples = np.ma.filled(samples.astype(float), np.nan)
    if isinstance(samples, list | tuple) and samples and all(map(_is_lone_string, samples)):
        samples = [row[0] for row in samples]
    if isinstance(samples, list | tuple) and samples and np.ndim(samples[0]):
        samples = _of_equal_width(samples, modes, name)
    table = np.asarray(samples)
    if table.dtype.kind == "O" and table.size and all(np.ndim(cell) for cell in table.flat):
        return _dense(list(table.ravel("F")), modes, name)  # a cell array, as loadmat gives
    if table.dtype.kind == "c":
        _refuse(table.imag != 0, table, name, "is complex", "Give counts")
        table = table.real
    if table.dtype.kind in "biuf":
        return labelled(table, (), columns_of(samples))
    if table.ndim == 1 and all(isinstance(cell, str | bytes) for cell in table):
        strings = [cell.strip() for cell in table.astype(str).tolist()]
        if strings and all(re.fullmatch("[0-9]+", cell) for cell in strings):
            return _dense([list(map(int, cell)) for cell in strings], modes, name)
    if table.ndim == 2 and all(map(_is_lone_string, table)):
        return _dense(table[:, 0], modes, name)
    numbers = _numbers(table)
    if table.ndim <= 2 and np.isnan(numbers).any():
        is_text = np.vectorize(lambda cell: isinstance(cell, str) and bool(cell.strip()))(table)
        remedy = "Drop the columns that are not modes, and the rows that are not shots"
        _refuse(np.isnan(numbers) & is_text, table, name, "is text", remedy)
    return numbers


def _numbers(table: Array) -> Array:
    """Cells of any type as numbers, with NaN for the others."""
    if table.dtype.kind in "biuf":
        return table.astype(float)
    numbers = np.full(table.shape, np.nan)
    for place, value in np.ndenumerate(table.astype(object)):
        with suppress(TypeError, ValueError):
            numbers[place] = float(value)
    return numbers


def _of_equal_width(rows: Sequence, modes: int | None, name: str) -> Sequence:
    """The rows of a list. Each may be a matrix of one row or one column, as MATLAB has them."""
    shape = np.shape(rows[0])
    if sum(size > 1 for size in shape) > 1:
        raise ValueError(
            f"{name} holds tables where rows belong; the first has the shape {shape}. Pass one of "
            "them, or join them with numpy.concatenate."
        )
    width = np.size(rows[0]) if modes is None else modes
    for index, row in enumerate(rows):
        if np.size(row) != width:
            raise _wrong_width(name, index, np.size(row), width)
    return rows if len(shape) == 1 else [np.ravel(row) for row in rows]


def _from_fields(table: Array, options: Options, name: str) -> Array:
    """The fields of a structured array, side by side."""
    fields = table.dtype.names or ()
    if len(fields) == 1 and table.dtype[0].shape:
        return table[fields[0]].copy()
    if table.size and any(map(np.ndim, table.flat[0].tolist())):
        raise ValueError(
            f"{name} is a struct with the fields {list(fields)[:10]!a}. Pass only the field that "
            "holds the shots, as in table[name]."
        )
    return _named_modes([table[field].ravel() for field in fields], fields, options, name)


def _named_modes(columns: list, labels: Labels, options: Options, name: str) -> Array:
    """Those columns of a data frame or a structured array that are modes."""
    columns = [x.astype(str) if x.dtype.kind in "mM" else x for x in columns]  # dates
    top = np.transpose([_numbers(column[:2000]) for column in columns])
    kept = mode_columns(tuple(map(str, labels)), top, name, options)
    table = _as_table(_dense(np.column_stack([columns[k] for k in kept]), None, name), name)
    if table.shape[1] != len(kept):  # digit strings
        return table
    return without_index(labelled(table, (), tuple(labels[k] for k in kept)), name, options)


def _is_tally(series: Any) -> bool:
    """Whether a series of pandas counts outcomes, as that of `value_counts` does."""
    keys = (key if isinstance(key, str) else "" for key in series.index if type(key) is not tuple)
    has_outcomes = series.dtype.kind in "if" and all(re.fullmatch("[0-9]{2,}", x) for x in keys)
    return series.name in ("count", "proportion") or has_outcomes


def _is_lone_string(row: Any) -> bool:
    """Whether a row is one cell with a string of bits, as `csv.reader` gives for such lines."""
    single = isinstance(row, list | tuple | np.ndarray) and np.shape(row) == (1,)
    return single and isinstance(row[0], str) and bool(re.fullmatch("[01]{2,}", row[0]))


def _repeated(counts: Mapping, modes: int | None, name: str) -> Array:
    times = list(counts.values())
    whole = all(isinstance(np.asarray(n)[()], Integral) and n >= 0 for n in times)
    strings = (
        re.fullmatch("[0-9]+", key) if isinstance(key, str) else isinstance(key, tuple)
        for key in counts
    )
    if not whole or not all(strings):
        raise ValueError(
            f"{name} is a dict, but not of counts. Map each outcome, a string such as '011' "
            "or a tuple, to a whole number of shots, as qml.counts does."
        )
    rows = _dense(list(counts), modes, name)
    check_sample_entries(int(sum(times)), rows.shape[-1])
    return np.repeat(rows, np.array(times, dtype=int), axis=0)


def _wrong_width(name: str, row: int, width: int, modes: int) -> ValueError:
    return ValueError(
        f"{name}: row {row} has width {width}, but there are {modes} modes. Give one row per shot "
        "and one column per mode; for a file, see modes=, index= and columns= of gbs.read_samples."
    )


def _refuse(
    faulty: Array, table: Array, name: str, cause: str, remedy: str, lines: Sequence[int] = ()
) -> None:
    if faulty.any():
        faulty, table = np.atleast_2d(faulty, table)
        row, column = np.argwhere(faulty)[0]
        cause += f" ({escaped(str(table[row, column])):.40})"
        if lines:
            place = f"{name}, line {lines[row]}: mode {column}"
            raise ValueError(f"{place} {cause}. {remedy}.")
        raise ValueError(
            f"{name}: row {row}, column {column} {cause}; "
            f"{faulty.any(axis=1).sum()} of {len(table)} rows are affected. {remedy}."
        )
