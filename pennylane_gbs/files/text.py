"""Read a text file however it was saved."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path

_COMPRESSION = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: Path) -> list[str]:
    """The lines of a file, perhaps compressed, in which only comments hold more than ASCII."""
    data = path.expanduser().read_bytes()
    for magic, module in _COMPRESSION.items():
        if data.startswith(magic):
            try:
                data = module.decompress(data)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(
                    f"{path} is a damaged archive ({error}). Fetch it again."
                ) from None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:64].count(0) > len(data[:64]) // 3:  # UTF-16 with no mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    lines = re.split(r"\r\n|\r|\n", data.decode(encoding, errors="replace"))
    return [line.strip("\ufeff\x1a\x00").replace("\xa0", " ").rstrip() for line in lines]
