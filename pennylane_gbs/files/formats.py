"""Recognise a file by its first bytes. Arrays are read by their formats' own libraries."""

import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse

from .archive import JOURNAL_ENTRY, JOURNAL_VERSION, load
from .entries import chosen, table_in
from .matlab import variables_of
from .text import decoded, opened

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
    (b"\x28\xb5\x2f\xfd",): ("compressed by Zstandard", _UNPACK),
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
def content_of(path: Path, key: str | None) -> Iterator[_Content]:
    """A stream of the file's text, its array, or the shots of a journal's job; and which it is."""
    name = str(path)
    with opened(path) as stream:
        if not stream.peek(4).startswith(b"PK\x03\x04"):
            yield _recognised(stream, name, key)
            return
        with _reading(name, "zip or .npz"):
            archive = zipfile.ZipFile(stream)
        members = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
        for kind in filter(None, (_ZIPPED.get(member.split("/")[-1]) for member in members)):
            raise _not_read(name, *kind)
        if key is None and "header.npy" in members and _is_job(archive):
            yield _shots_of_job(path), "job"
            return
        if {"indptr.npy", "format.npy"} <= set(members):
            stream.seek(0)
            with _reading(name, ".npz"):
                matrix = scipy.sparse.load_npz(stream)
            yield matrix, "array"
            return
        by_name = {x.removesuffix(".npy"): x for x in members}
        is_wrapper = len(members) == 1 and not members[0].endswith(".npy") and key not in by_name
        member = members[0] if is_wrapper else chosen(by_name, name, key)
        with _reading(name, "zip or .npz"):
            inner = archive.open(member)
        try:
            yield _recognised(inner, name, key if is_wrapper else None)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise _damaged(name, "zip", error) from None


def _recognised(stream: Any, name: str, key: str | None) -> _Content:
    start = stream.peek(512)[:512]
    for marks, kind in _NOT_READ.items():
        if start.startswith(marks):
            raise _not_read(name, *kind)
    if start[257:262] == b"ustar":
        raise _not_read(name, "a tar archive", _UNPACK)
    version_4 = name.endswith(".mat") and start[2:4] == b"\0\0"
    if start.startswith(b"MATLAB 5.0 MAT-file") or version_4:
        return _from_matlab(stream, name, key), "array"
    if _uncommented(start).lstrip().startswith(("[", "{")):
        if (found := _from_json(_uncommented(stream.read()), name, key)) is not None:
            return found, "array"
        stream.seek(0)  # a title in brackets
    _refuse_key(name, key)
    if start.startswith(b"\x93NUMPY"):
        with _reading(name, ".npy"):
            return np.lib.format.read_array(stream, allow_pickle=False), "array"
    if start.startswith(b"%%MatrixMarket"):
        with _reading(name, "Matrix Market"):
            return scipy.io.mmread(io.BytesIO(stream.read())), "array"
    if name.endswith((".pkl", ".pickle")) and start.startswith((b"(", b"c", b"]", b"}")):
        raise _not_read(name, *_PICKLE)
    return stream, "text"


def _is_job(zipped: zipfile.ZipFile) -> bool:
    with _reading(str(zipped.filename), ".npz"):
        return f'{{"kind": "{JOURNAL_ENTRY}"'.encode() in zipped.open("header.npy").read(300)


def _shots_of_job(path: Path) -> Any:
    entry = load(path.expanduser(), JOURNAL_ENTRY, JOURNAL_VERSION, ("name", "samples"))
    if entry["samples"] is None:
        raise ValueError(
            f"{path} is the job {entry['name']}, whose shots have not been fetched. Make the same "
            "request with this journal again."
        )
    return entry["samples"]


def _from_matlab(stream: Any, name: str, key: str | None) -> Any:
    with _reading(name, "MATLAB"):
        loaded = scipy.io.loadmat(io.BytesIO(stream.read()))
    return table_in(variables_of(loaded), name, key, prefer_outer=True)


def _uncommented(data: bytes) -> str:
    """The text, with its lines of comment left empty."""
    return re.sub(r"(?m)^[ \t]*(#|//).*", "", decoded(data))


def _from_json(text: str, name: str, key: str | None) -> Any:
    """One document, or one on each line. None if it is not JSON."""
    by_pandas = "pandas.read_json(path)"
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        found, by_pandas = _json_lines(text, name), "pandas.read_json(path, lines=True)"
        if found is None and name.endswith((".json", ".jsonl", ".ndjson")):
            raise _damaged(name, "JSON", error) from None
    if found is None:
        return None
    values = list(found.values()) if isinstance(found, dict) else found
    objects = [isinstance(value, dict) for value in values]
    if isinstance(found, list) and not any(objects):
        _refuse_key(name, key)
        return found
    if isinstance(found, list) and not all(objects):
        raise ValueError(
            f"{name} mixes JSON objects with rows: item {objects.index(True) + 1} is an object, "
            f"and item {objects.index(False) + 1} is not. Remove the items that are not shots."
        )
    if key is None and not any(objects) and not any(isinstance(x, list) for x in values):
        return found.get("samples", found)  # one shot as text, or a dict of counts
    otherwise = f"If each is a mode, pass the data frame of {by_pandas}." if all(objects) else ""
    return table_in(found, name, key, otherwise)


def _json_lines(text: str, name: str) -> list | None:
    """The documents of JSON Lines. None unless the first two lines are such."""
    documents = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            documents += [json.loads(line)] if line.strip() else []
        except (ValueError, RecursionError):
            if len(documents) < 2 or not isinstance(documents[1], list | dict):
                return None
            raise _damaged(name, "JSON Lines", f"line {number} is not JSON") from None
    return documents


def _refuse_key(name: str, key: str | None) -> None:
    if key is not None:
        raise ValueError(f"{name} holds one table, and no names. Leave key out.")


@contextmanager
def _reading(name: str, kind: str) -> Iterator[None]:
    """The readers of other libraries raise all kinds of errors for a damaged file."""
    try:
        yield
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                f"{name} holds Python objects, which are never unpickled. Save an array of numbers "
                "with numpy.save."
            ) from None
        raise _damaged(name, kind, error) from None


def _damaged(name: str, kind: str, cause: object) -> ValueError:
    return ValueError(f"{name} is a damaged {kind} file ({cause!s:.80}). Fetch or save it again.")


def _not_read(name: str, kind: str, remedy: str) -> ValueError:
    return ValueError(f"{name} is {kind}. {remedy}.")
