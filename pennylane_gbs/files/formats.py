"""Recognise a file by its first bytes. Arrays are read by their formats' own libraries."""

import io
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
import scipy.sparse

from .archive import JOURNAL_ENTRY, JOURNAL_VERSION, load
from .text import opened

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
        member = _chosen({x.removesuffix(".npy"): x for x in members}, name, key)
        with _reading(name, "zip or .npz"):
            inner = archive.open(member)
        try:
            yield _recognised(inner, name, None)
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
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"[", b"{")):
        if (found := _from_json(stream.read(), name, key)) is not None:
            return found, "array"
        stream.seek(0)  # a title in brackets
    if key is not None:
        raise ValueError(f"{name} holds one table, and no names. Leave key out.")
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
        variables = scipy.io.loadmat(io.BytesIO(stream.read()))
    arrays = {label: x for label, x in variables.items() if not label.startswith("__")}
    tables = {label: x for label, x in arrays.items() if np.prod(x.shape) > 1}
    found = _chosen(arrays if key or not tables else tables, name, key)
    if found.dtype.kind in "OV":
        raise ValueError(
            f"{name} holds a MATLAB struct or cell array. Take the table from "
            "scipy.io.loadmat(path, simplify_cells=True), and pass that."
        )
    return found


def _from_json(text: bytes, name: str, key: str | None) -> Any:
    """One document, or one shot per line. None if it is not JSON."""
    for document in (
        text,
        b"[" + b",".join(line for line in text.splitlines() if line.strip()) + b"]",
    ):
        try:
            found = json.loads(document)
        except (ValueError, RecursionError):
            continue
        values = list(found.values()) if isinstance(found, dict) else found
        if key is not None or (isinstance(found, dict) and "samples" in found):
            return _chosen(found if isinstance(found, dict) else {}, name, key)
        if any(isinstance(value, dict) for value in values):
            raise _not_read(name, "JSON of records or columns", _BY_PANDAS.format("read_json"))
        if isinstance(found, dict) and any(isinstance(value, list) for value in values):
            return _chosen({k: x for k, x in found.items() if isinstance(x, list)}, name, None)
        return found
    if name.endswith(".json"):
        raise _damaged(name, "JSON", "its brackets or commas do not match")
    return None


def _chosen(entries: Mapping[str, Any], name: str, key: str | None) -> Any:
    if key is None and len(entries) == 1:
        return next(iter(entries.values()))
    wanted = "samples" if key is None else key
    if wanted not in entries:
        raise ValueError(
            f"{name} holds {list(entries)[:10]}, and none is named {wanted!r}. Name the right one, "
            "as in gbs.read_samples(path, key=name)."
        )
    return entries[wanted]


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
