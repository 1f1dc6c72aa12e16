"""Read a file however it was saved."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_COMPRESSION: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PADDING = "\ufeff\x1a\x00"
_CHARACTERS_A_BLOCK = 2**21


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The bytes of a file that may be compressed, as a stream that can `peek`."""
    with path.expanduser().open("rb") as raw:
        module = next(
            (m for magic, m in _COMPRESSION.items() if raw.peek(8).startswith(magic)), None
        )
        if module is None:
            yield raw
            return
        try:
            with module.open(raw) as unpacked:
                yield unpacked
        except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged archive ({error}). Fetch it again.") from None


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and start.count(0) > len(start) // 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def decoded(data: bytes) -> str:
    """Bytes as text, with plain spaces and line endings."""
    text = data.decode(_encoding(data[:64]), errors="replace").strip(_PADDING)
    return text.replace("\xa0", " ").replace("\r\n", "\n").replace("\r", "\n")


def blocks_of_lines(stream: Any) -> Iterator[list[str]]:
    """The lines of a stream in which only comments and titles hold more than ASCII."""
    with io.TextIOWrapper(stream, _encoding(stream.peek(64)[:64]), errors="replace") as text:
        while block := text.read(_CHARACTERS_A_BLOCK) + text.readline():
            lines = block.replace("\xa0", " ").removesuffix("\n").split("\n")
            padded = any(mark in block for mark in _PADDING)
            yield [line.strip(_PADDING) for line in lines] if padded else lines


def read_lines(path: Path) -> list[str]:
    """All lines of a text file, without their trailing space."""
    with opened(path) as stream:
        return [line.rstrip() for block in blocks_of_lines(stream) for line in block] or [""]
