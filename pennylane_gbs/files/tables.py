"""Delimited text as labs write it. NumPy's `loadtxt` reads the numbers; this finds the layout."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import NoReturn

import numpy as np

from ..types import Array

Line = tuple[int, str]

_PREVIEW = 2000
_CHARACTERS_A_BLOCK = 2**21
_COMMENT = re.compile(
    r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!).*"
)  # but no spreadsheet error
_MISSING = re.compile(r"(?i)n/?a|null|none|[-?]|#.*")
_INDEX_NAMES = {"", "index", "unnamed: 0", "id", "shot", "shots", "sample", "row"}
_TALLY_NAMES = {"count", "counts", "frequency", "occurrences", "probability", "total", "sum"}


def blocks_of(
    lines: Iterable[str], name: str, header: bool | None, index: bool | None
) -> Iterator[tuple[Array, list[int]]]:
    """Blocks of rows, each with the numbers of its lines."""
    filled = (
        (number, text)
        for number, line in enumerate(lines, 1)
        if (text := _COMMENT.sub("", line) if "#" in line else line).strip(' \t,;|"')
    )
    preview = list(islice(filled, _PREVIEW))
    if not preview:
        raise ValueError(f"{name} holds no samples. Give one shot a line.")
    layout, start = _layout(preview, name, header, index)
    rows, size = chain(preview[start:], filled), 1 + _CHARACTERS_A_BLOCK // len(preview[-1][1])
    while block := list(islice(rows, size)):
        yield layout.read(block), [number for number, _ in block]


@dataclass(frozen=True)
class _Layout:
    """`width` counts the cells of a line; `digits` those of a cell that holds a whole shot."""

    name: str
    delimiter: str | None
    width: int = 0
    indexed: bool = False
    digits: int = 0

    def cells(self, text: str) -> list[str]:
        text = self.tidied(text)
        if self.delimiter is None:
            return [cell.strip('"') for cell in text.split()]
        return [cell.strip() for cell in next(csv.reader([text], delimiter=self.delimiter))]

    def tidied(self, text: str) -> str:
        text = text.rstrip(" " + (self.delimiter or ""))
        if self.delimiter != "," and "," in text:  # a decimal comma, but no thousands
            text = re.sub(r"(?<=\d),(?=0{1,2}(?!\d)|0{4,}|\d+[eE])", ".", text)
        if "e" in text or "E" in text:
            text = re.sub(r"(?i)\bfalse\b", "0", re.sub(r"(?i)\btrue\b", "1", text))
        return text

    def read(self, block: list[Line]) -> Array:
        texts = [self.tidied(text) for _, text in block]
        try:
            if self.digits:
                return self._digits(texts)
            table = self._numbers(texts)
            if table.shape == (len(block), self.width):
                return table[:, self.indexed :]
        except ValueError:
            pass
        for line in block:
            self._check(line)
        self.refuse(block[0], "it or a later line cannot be read. Check the quotes in the file")

    def _numbers(self, texts: list[str]) -> Array:
        joined = "".join(texts)
        dtype = float if any(letter in joined for letter in ".eEnN") else np.int64
        return np.loadtxt(texts, dtype, None, self.delimiter, ndmin=2, quotechar='"')

    def _digits(self, texts: list[str]) -> Array:
        if self.indexed or '"' in texts[0] or " " in texts[0]:
            texts = ["\0".join(self.cells(text)[self.indexed :]) for text in texts]
        table = np.frombuffer("".join(texts).encode("ascii"), np.uint8) - np.uint8(ord("0"))
        if set(map(len, texts)) != {self.digits} or table.max() > 9:
            raise ValueError
        return table.reshape(len(texts), -1)

    def _check(self, line: Line) -> None:
        cells = self.cells(line[1])
        if len(cells) != self.width:
            self.refuse(line, f"it has {len(cells)} cells, but the first shot has {self.width}")
        for column, cell in enumerate(cells, 1):
            if not _is_number(cell):
                self.refuse(line, f"cell {column} ({cell[:20]!r}) is no number")
        if self.digits and not re.fullmatch(f"[0-9]{{{self.digits}}}", cells[-1]):
            self.refuse(line, f"it is no string of {self.digits} digits, as the first shot is")

    def refuse(self, line: Line, cause: str) -> NoReturn:
        remedy = "" if ". " in cause else ". Mend or remove that line"
        raise ValueError(
            f"{self.name}, line {line[0]} ({line[1].strip()[:40]!r}): {cause}{remedy}."
        )


def is_no_mode(label: object) -> bool:
    """Whether a column's name marks it as an index or a tally."""
    name = str(label).lower()
    return bool(name) and (name in _INDEX_NAMES | _TALLY_NAMES or name.startswith("unnamed: "))


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"(?ai)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", cell))


def _layout(
    preview: list[Line], name: str, header: bool | None, index: bool | None
) -> tuple[_Layout, int]:
    """The layout, and the position of the first shot."""
    typical = preview[len(preview) // 2 :][:20]
    marks = (mark for mark in "\t;|," if 2 * sum(mark in x for _, x in typical) > len(typical) - 1)
    layout = _Layout(name, next(marks, None))
    try:
        rows = [layout.cells(text) for _, text in preview]
    except csv.Error as error:
        raise ValueError(f"{name} is no table ({error}). Give one shot a line.") from None
    start = next((k for k, row in enumerate(rows) if row and all(map(_is_number, row))), None)
    if start is None:
        layout.refuse(
            preview[-1], "no line holds numbers alone. Give one shot a line, and no column of text"
        )
    names = rows[start - 1] if start else []
    if _is_numbered_header(layout, preview, rows, start, header):
        names, start = rows[start], start + 1
    elif not header:
        for line, row in zip(preview[:start], rows, strict=False):
            if _resembles(row, rows[start]):
                layout.refuse(
                    line, "it may be a header or a faulty shot. Mend it, or pass header=True"
                )
    rows, first = [row for row in rows[start:] if row], preview[start]
    if len(rows[0]) > 1 and len(names) > len(rows[0]) and all(names[1:]) and layout.delimiter:
        cause = f"it has {len(rows[0])} cells, but the header above it has {len(names)}"
        layout.refuse(first, f"{cause}. Fill or remove the empty columns, or start a title with #")
    if index is None:
        index = _has_index(layout, first, rows, [cell.lower() for cell in names])
    if index and len(rows[0]) == 1:
        layout.refuse(first, "it has one column, which cannot be an index. Drop index=True")
    digits = _digits_a_shot(layout, first, [row[index:] for row in rows])
    return _Layout(name, layout.delimiter, len(rows[0]), index, digits), start


def _resembles(row: list[str], shot: list[str]) -> bool:
    """Whether a line before the first shot could be a faulty shot itself."""
    if len(row) < len(shot) or (row[0].lower() in _INDEX_NAMES and row[1:] and _counts_up(row[1:])):
        return False
    if len(shot) == 1:
        return bool(_MISSING.fullmatch(row[0])) or 2 * sum(map(str.isdigit, row[0])) > len(row[0])
    return 2 * sum(_is_number(cell) or bool(_MISSING.fullmatch(cell)) for cell in row) >= len(row)


def _counts_up(cells: list[str]) -> bool:
    numbers = [float(cell) if _is_number(cell) else -1 for cell in cells]
    return any(numbers == list(range(first, first + len(cells))) for first in (0, 1))


def _is_numbered_header(
    layout: _Layout, preview: list[Line], rows: list[list[str]], start: int, header: bool | None
) -> bool:
    """pandas names the columns 0, 1, 2, …, which could also be a shot."""
    if start + 1 == len(rows) or header is False:
        return False
    if header:
        return not start or (len(rows[start - 1]) < len(rows[start]) and _counts_up(rows[start]))
    width = len(rows[start])
    if (
        width < 3
        or not _counts_up(rows[start])
        or (start and len(rows[start - 1]) >= width - 1 > 1)
    ):
        return False
    cells = [float(cell) for row in rows[start + 1 :] for cell in row if _is_number(cell)]
    if width < 6 or max(cells, default=0) >= width - 1:
        cause = "it may be a header of column numbers, or a shot. Pass header=True or header=False"
        layout.refuse(preview[start], f"{cause} to gbs.read_samples")
    return True


def _has_index(layout: _Layout, first: Line, rows: list[list[str]], names: list[str]) -> bool:
    width = len(rows[0])
    for label in filter(is_no_mode, names[1:] if len(names) == width else ()):
        cause = f"its column {label!r} is no mode. Remove that column"
        layout.refuse(first, f"{cause}, or pass a dict of counts")
    if width == 1 or (len(names) == width and names[0] in _INDEX_NAMES):
        return width > 1
    column = [float(row[0]) if _is_number(row[0]) else np.nan for row in rows]
    rising = len(rows) > 4 and bool((np.diff(column) > 0).all())
    if len(names) == width - 1 > 1 and _counts_up([row[0] for row in rows]):
        return True
    if rising:
        cause = "its first column rises with each line, as an index does. Pass index=True or"
        layout.refuse(first, f"{cause} index=False to gbs.read_samples")
    return False


def _digits_a_shot(layout: _Layout, first: Line, rows: list[list[str]]) -> int:
    """The length of strings such as 01101, or 0 for a table of numbers."""
    cells = [cell for row in rows for cell in row]
    padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if len(rows[0]) > 1:
        if padded and any(len(cell) > 2 and cell.isdigit() for cell in cells):
            cause = "it mixes digit strings with other columns. Keep one string a line"
            layout.refuse(first, f"{cause}, or pass a dict of counts")
        return 0
    longest, bits = max(map(len, cells)), all(set(cell) <= {"0", "1"} for cell in cells)
    if not rows[0][0].isdigit() or not (padded or longest > 3 or (bits and longest > 1)):
        return 0
    if not padded and len(set(map(len, cells))) > 1:
        cause = "its strings differ in length, as when a spreadsheet drops leading zeros"
        layout.refuse(first, f"{cause}. Save them as text")
    return len(rows[0][0])
