"""Versioned files of nested plain data and arrays, written atomically and free of pickle.

A file is a NumPy `.npz` archive. Its entry `header` is JSON with the kind of file, the format
version and the data; arrays in the data are references to the other entries.
"""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ...types import Array

JOURNAL_ENTRY, JOURNAL_VERSION = "journal entry", 2


def save(path: Path, kind: str, version: int, data: Any) -> None:
    """Replace `path` in one step, so that a crash leaves either the old file or the new."""
    arrays: dict[str, Any] = {}
    header = json.dumps({"kind": kind, "version": version, "data": encode(data, arrays)})
    prefix = f".{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]}-"
    temporary = path.with_name(f"{prefix}{uuid.uuid4().hex}.partial")
    try:
        with temporary.open("xb") as file:
            if path.is_file():
                shutil.copymode(path, temporary)
            np.savez(file, header=np.frombuffer(header.encode(), dtype=np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except FileNotFoundError:
        if not path.exists():  # else another writer has overtaken this one
            raise
    finally:
        temporary.unlink(missing_ok=True)
    for leftover in path.parent.glob(f"{prefix}*.partial"):  # of a process that was killed
        with contextlib.suppress(OSError):
            leftover.unlink()


def kind_of(path: Path) -> str | None:
    """The kind of archive that a file is, or None if it is none."""
    with contextlib.suppress(*_DAMAGE), path.open("rb") as file, np.load(file) as archive:
        return json.loads(archive["header"].tobytes())["kind"]
    return None


def load(
    path: Path, kind: str, version: int, fields: tuple[str, ...], added: dict | None = None
) -> dict[str, Any]:
    """The dictionary with these `fields` in a file of this kind, up to this version.

    `added` has defaults for fields that older files lack.
    """
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["kind"] != kind:
                raise KeyError(kind)
            if header["version"] <= version:
                data = _decode(header["data"], archive)
                data = {**(added or {}), **data}
                return {name: data[name] for name in fields}
    except (PermissionError, IsADirectoryError):
        raise
    except (FileNotFoundError, NotADirectoryError) as error:
        raise ValueError(f"{path} is missing: there is no such file. Check the path.") from error
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or is not a pennylane_gbs {kind}. It was left as it is; restore "
            "it from a copy, or move it away to start afresh."
        ) from error
    raise ValueError(
        f"{path} is a {kind} of format {header['version']}, from a newer release; this one reads "
        f"up to format {version}. Upgrade pennylane-gbs."
    )


_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def encode(value: Any, arrays: dict[str, Array]) -> Any:
    """JSON for a value, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [encode(x, arrays) for x in value]}
    if isinstance(value, set):
        return {"set": [encode(x, arrays) for x in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(k, arrays), encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, np.random.Generator) and type(value.bit_generator) is np.random.PCG64:
        return {"generator": encode(value.bit_generator.state, arrays)}
    raise TypeError(f"a {type(value).__name__} cannot be stored without pickle")


def _decode(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content][()]
    if tag == "dict":
        return {_decode(k, arrays): _decode(v, arrays) for k, v in content}
    if tag == "generator":
        generator = np.random.default_rng(0)
        generator.bit_generator.state = _decode(content, arrays)
        return generator
    return {"list": list, "tuple": tuple, "set": set}[tag](_decode(x, arrays) for x in content)
