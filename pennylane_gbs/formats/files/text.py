"""The bytes and the lines of a file."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xopen import xopen

_PADDING = "\ufeff\x1a\x00"
_CHARACTERS_A_BLOCK = 2**21


@contextmanager
def opened(path: Any) -> Iterator[Any]:
    """The bytes of a file that may be compressed, as a stream that can `peek`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(
            f"path must be the path of a file, but got a {type(path).__name__}. Arrays, data "
            "frames and graphs need no reading: pass them straight to the function that uses them."
        )
    with Path(path).expanduser().open("rb") as file:
        nameless = os.fdopen(file.fileno(), "rb", closefd=False)  # so no suffix can mislead xopen
        with xopen(nameless, "rb", threads=0) as stream, reading(path, "compressed", ValueError):
            yield stream


@contextmanager
def reading(name: object, kind: str, *passed_on: type[Exception]) -> Iterator[None]:
    """Other libraries raise all kinds of errors for a damaged file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, (MemoryError, *passed_on)):
            raise
        raise damaged(name, kind, error) from None


def damaged(name: object, kind: str, cause: object) -> ValueError:
    return ValueError(f"{name} is a damaged {kind} file ({cause!s:.80}). Fetch or save it again.")


def blocks_of_lines(stream: Any) -> Iterator[list[str]]:
    """The lines of a stream, in which only names and comments hold more than ASCII."""
    text = io.TextIOWrapper(stream, json.detect_encoding(stream.peek(4)), errors="replace")
    while block := text.read(_CHARACTERS_A_BLOCK) + text.readline():
        lines = block.replace("\xa0", " ").removesuffix("\n").split("\n")
        padded = any(mark in block for mark in _PADDING)
        yield [line.strip(_PADDING) for line in lines] if padded else lines


def lines_of(data: bytes) -> list[str]:
    blocks = blocks_of_lines(io.BufferedReader(io.BytesIO(data)))
    return [line.rstrip() for block in blocks for line in block]


def read_text(path: Path) -> str:
    with opened(path) as stream:
        return "\n".join(lines_of(stream.read()))
