"""Recognise a file by its first bytes. Arrays are read by their formats' own libraries."""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse

from .archive import JOURNAL_ENTRY, JOURNAL_VERSION, load
from .entries import chosen, table_in
from .matlab import octave_matrices, variables_of
from .text import damaged, lines_of, opened, reading

_Content = tuple[Any, Literal["text", "array", "job"]]

_BY_PANDAS = "Read it with pandas.{}(path), and pass the data frame"
_BY_H5PY = "Read it with h5py.File(path)[name][()], and pass the array"
_UNPACK = "Unpack it, and pass the file of shots"
_BY_R = "In R, write the table with write.csv(shots, 'shots.csv')"
_PICKLE = (
    "a pickle, which could run code, and is never unpickled",
    "If you trust it, read it with pandas.read_pickle(path), and pass the result",
)
_SPREADSHEET = "a spreadsheet (Excel or OpenDocument)", _BY_PANDAS.format("read_excel")
_NOT_READ: dict[tuple[bytes, ...], tuple[str, str]] = {
    (b"\x89HDF",): ("an HDF5 file", _BY_H5PY),
    (b"MATLAB 7.3",): ("a MATLAB 7.3 file, which is HDF5", f"{_BY_H5PY}, transposed"),
    (b"PAR1",): ("a Parquet file", _BY_PANDAS.format("read_parquet")),
    (b"ARROW1", b"FEA1"): ("a Feather file", _BY_PANDAS.format("read_feather")),
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): _PICKLE,
    (b"\xd0\xcf\x11\xe0",): _SPREADSHEET,
    (b"SQLite format",): ("an SQLite database", "Read it with pandas.read_sql, and pass the frame"),
    (b"CDF\x01", b"CDF\x02"): ("a NetCDF file", "Read it with scipy.io.netcdf_file(path)"),
    (b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"): ("a file of R objects", _BY_R),
    (b"7z\xbc\xaf", b"Rar!\x1a"): ("a 7z or RAR archive", _UNPACK),
    (b"<!DOCTYPE", b"<!doctype", b"<html"): ("a web page", "Download the raw file that it shows"),
    (b"version https://git-lfs",): ("a Git LFS pointer", "Fetch the data with git lfs pull"),
}
_ZIPPED = {
    "[Content_Types].xml": _SPREADSHEET,
    "mimetype": _SPREADSHEET,
    "data.pkl": ("a file of PyTorch", "Read it with torch.load(path), and pass the tensor"),
}


@contextmanager
def content_of(path: Any, key: str | None) -> Iterator[_Content]:
    """A stream of the file's text, its array, or the shots of a journal's job; and which it is."""
    name = str(path)
    with opened(path) as stream:
        if not stream.peek(4).startswith(b"PK\x03\x04"):
            yield _recognised(stream, name, Path(path), key)
            return
        with reading(name, "zip or .npz", ValueError), zipfile.ZipFile(stream) as archive:
            members = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
            for kind in filter(None, (_ZIPPED.get(Path(member).name) for member in members)):
                raise _not_read(name, *kind)
            header = archive.open("header.npy").read(300) if "header.npy" in members else b""
            if key is None and f'{{"kind": "{JOURNAL_ENTRY}"'.encode() in header:
                yield _shots_of_job(Path(path)), "job"
            elif {"indptr.npy", "format.npy"} <= set(members):
                stream.seek(0)
                yield scipy.sparse.load_npz(stream), "array"
            else:
                by_name = {x.removesuffix(".npy"): x for x in members}
                is_wrapper = len(members) == 1 and members[0] in by_name and key not in by_name
                member = members[0] if is_wrapper else chosen(by_name, name, key)
                inner_key = key if is_wrapper else None
                yield _recognised(archive.open(member), name, Path(member), inner_key)


def _recognised(stream: Any, name: str, file: Path, key: str | None) -> _Content:
    start = stream.peek(512)[:512]
    for marks, kind in _NOT_READ.items():
        if start.startswith(marks):
            raise _not_read(name, *kind)
    if start[257:262] == b"ustar":
        raise _not_read(name, "a tar archive", _UNPACK)
    if file.suffix in (".pkl", ".pickle") and start.startswith((b"(", b"c", b"]", b"}")):
        raise _not_read(name, *_PICKLE)
    # A MAT file begins with free text, and then its version. Version 4 has only a small number.
    is_version_4 = ".mat" in file.name.lower() and b"\0\0" in (start[:2], start[2:4])
    if start[124:128] in (b"\0\1IM", b"\1\0MI") or is_version_4:
        with reading(name, "MATLAB"):
            loaded = scipy.io.loadmat(io.BytesIO(stream.read()))
        return table_in(variables_of(loaded), name, key), "array"
    if re.search(rb"(?m)^# name: \S+\s+# type: ", start):
        matrix = chosen(octave_matrices(stream.read()), name, key)
        return io.BufferedReader(io.BytesIO(matrix)), "text"
    if "".join(_uncommented(start)).lstrip().startswith(("[", "{")):
        if (found := _from_json(_uncommented(stream.read()), name, file)) is not None:
            return _in_json(found, name, key), "array"
        stream.seek(0)  # a title in brackets
    _refuse_key(name, key)
    if start.startswith(b"\x93NUMPY"):
        if b"|O" in start[:128]:
            raise _not_read(name, "an array of objects, which is never unpickled", "Save numbers")
        with reading(name, ".npy"):
            return np.lib.format.read_array(stream, allow_pickle=False), "array"
    if start.startswith(b"%%MatrixMarket"):
        with reading(name, "Matrix Market"):
            return scipy.io.mmread(io.BytesIO(stream.read())), "array"
    return stream, "text"


def _shots_of_job(path: Path) -> Any:
    entry = load(path.expanduser(), JOURNAL_ENTRY, JOURNAL_VERSION, ("name", "samples"))
    if entry["samples"] is None:
        raise ValueError(
            f"{path} is the job {entry['name']}, whose shots have not been fetched. Make the same "
            "request with this journal again."
        )
    return entry["samples"]


def _uncommented(data: bytes) -> list[str]:
    return ["" if line.lstrip().startswith(("#", "//")) else line for line in lines_of(data)]


def _from_json(lines: list[str], name: str, file: Path) -> Any:
    """One document, or a list of those on each line. None if it is not JSON."""
    try:
        return json.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        cause = error
    documents = []
    for number, line in enumerate(lines, 1):
        try:
            documents += [json.loads(line)] if line else []
        except (ValueError, RecursionError):
            if len(documents) > 1 and isinstance(documents[1], list | dict):
                raise damaged(name, "JSON Lines", f"line {number} is not JSON") from None
            if file.suffix in (".json", ".jsonl", ".ndjson"):
                raise damaged(name, "JSON", cause) from None
            return None
    return documents


def _in_json(found: Any, name: str, key: str | None) -> Any:
    if isinstance(found, dict):
        is_flat = not any(isinstance(x, list | dict) for x in found.values())
        if is_flat and key is None:  # one shot as text, or a dict of counts
            return found.get("samples", found)
        return table_in(found, name, key)
    objects = [isinstance(item, dict) for item in found]
    if not any(objects):
        _refuse_key(name, key)
        return found
    if not all(objects):
        raise ValueError(
            f"{name} mixes JSON objects with rows: item {objects.index(True) + 1} is an object, "
            f"and item {objects.index(False) + 1} is not. Remove the items that are not shots."
        )
    return table_in(found, name, key)


def _refuse_key(name: str, key: str | None) -> None:
    if key is not None:
        raise ValueError(f"{name} holds one table, and no names. Leave key out.")


def _not_read(name: str, kind: str, remedy: str) -> ValueError:
    return ValueError(f"{name} is {kind}. {remedy}.")
