"""Delimited text as labs write it. NumPy's `loadtxt` reads the numbers; this finds the layout."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, takewhile
from statistics import mode
from typing import Any, NoReturn

import numpy as np

from ...types import Array
from .columns import Options, is_bookkeeping, mode_columns

Line = tuple[int, str]
Cells = list[str]

_PREVIEW = 2000
_LONGEST_COUNT = 6
"""The most digits in a count. A longer string is a shot, with one digit per mode."""

_WIDE = 6
"""No shot of this many modes reads 0, 1, 2, …, unless others are as bright."""

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!).*")  # but no error of Excel
_NUMBER = re.compile(r"(?ai)[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)")
_MISSING = re.compile(r"(?i)n/?a|null|none|[-?]|#.*")
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')
_QUOTED_FIRST = re.compile(r'\s*"[^"]*"[^"]+')
_BY_HEADER = "Pass header=True or header=False to gbs.read_samples"


@dataclass(frozen=True)
class Layout:
    """How the shots of a file are written.

    Attributes:
        width: The cells of a line.
        kept: Those that are modes.
        texts: Those that are not numbers.
        labels: The names of the modes, if there is a header.
        digits: The length of a cell that holds a whole shot, or 0.
        size: The number of shots that a line above them announces.
    """

    name: str
    delimiter: str | None
    width: int = 0
    kept: Sequence[int] = ()
    texts: Sequence[int] = ()
    labels: tuple[str, ...] = ()
    digits: int = 0
    size: int | None = None

    def cells(self, text: str) -> Cells:
        text = self._tidied(text)
        if self.delimiter is None:
            return [cell.strip('"') for cell in _WORD.findall(text)]
        try:
            return [cell.strip() for cell in next(csv.reader([text], delimiter=self.delimiter))]
        except csv.Error as error:
            raise ValueError(
                f"{self.name} is no table ({error}). Give one shot per line."
            ) from None

    def _tidied(self, text: str) -> str:
        text = text.rstrip(" " + (self.delimiter or ""))
        if self.delimiter != "," and "," in text:  # a decimal comma, but no thousands
            text = re.sub(r"(?<=\d),(?=0{1,2}(?!\d)|0{4,}|\d+[eE])", ".", text)
        if "e" in text or "E" in text:
            text = re.sub(r"(?i)\bfalse\b", "0", re.sub(r"(?i)\btrue\b", "1", text))
        return text

    def read(self, block: list[str], first: int) -> tuple[Array, Sequence[int]]:
        """The shots in a block, and the numbers of their lines, by the quickest way that works."""
        with suppress(ValueError):
            return self._at_once(block), range(first, first + len(block))
        lines = list(_filled(block, first))
        numbers = [number for number, _ in lines]
        with suppress(ValueError):
            return self._at_once([self._tidied(text) for _, text in lines]), numbers
        return np.array([self._shot(line) for line in lines]), numbers

    def _at_once(self, texts: list[str]) -> Array:
        if not texts or not texts[0].strip():
            raise ValueError
        joined = "".join(texts)
        if self.digits:
            if self.width > 1 or not texts[0].isdigit():
                rows = map(self.cells, texts)
                texts = [row[self.kept[0]] if len(row) == self.width else "" for row in rows]
            table = np.frombuffer("".join(texts).encode("ascii"), np.uint8) - np.uint8(ord("0"))
            if set(map(len, texts)) != {self.digits} or table.max() > 9:
                raise ValueError
            return table.reshape(len(texts), -1)
        if "#" in joined:
            raise ValueError
        dtype = float if any(letter in joined for letter in ".eEnN") else np.int64
        skipped: Any = dict.fromkeys(self.texts, len) or None
        table = np.loadtxt(texts, dtype, None, self.delimiter, skipped, ndmin=2, quotechar='"')
        if table.shape != (len(texts), self.width):
            raise ValueError
        return table if self.kept == list(range(self.width)) else table.take(self.kept, 1)

    def _shot(self, line: Line) -> list[float]:
        cells = self.cells(line[1])
        least = max(self.kept) + 1 if self.delimiter else self.width  # the last may be empty
        if not least <= len(cells) <= self.width:
            cause = f"it has {len(cells)} cells, but the table has {self.width} columns"
            self.refuse(line, cause, "Mend it, or pass header=True to gbs.read_samples if it leads")
        for k in self.kept:
            if not _NUMBER.fullmatch(cells[k]):
                self.refuse(line, f"cell {k + 1} ({cells[k][:20]!a}) is not a number")
        shot = [cells[k] for k in self.kept]
        if self.digits and not re.fullmatch(f"[0-9]{{{self.digits}}}", shot[0]):
            self.refuse(line, f"it is not a string of {self.digits} digits, as the first shot is")
        return list(map(float, shot[0] if self.digits else shot))

    def refuse(self, line: Line, cause: str, remedy: str = "Mend or remove that line") -> NoReturn:
        place = f"{self.name}, line {line[0]} ({line[1].strip()[:40]!a})"
        raise ValueError(f"{place}: {cause}. {remedy}.")


def parse(
    blocks: Iterator[list[str]], name: str, options: Options
) -> tuple[Layout, Iterator[tuple[Array, Sequence[int]]]]:
    """The layout, and blocks of shots, each with the numbers of its lines."""
    top: list[str] = []
    preview: list[Line] = []
    while len(preview) < _PREVIEW and (block := next(blocks, None)) is not None:
        preview += islice(_filled(block, len(top) + 1), _PREVIEW - len(preview))
        top += block
    _check_is_text("".join(top[:_PREVIEW])[:4000], name)
    if not preview:
        raise ValueError(f"{name} holds no samples. Give one shot per line.")
    layout, first = _layout(preview, top, name, options)

    def shots(number: int) -> Iterator[tuple[Array, Sequence[int]]]:
        header = top[first - 2].strip() if layout.labels else ""
        for block in chain([top[number - 1 :]], blocks):
            if header.startswith("#") and "#" in "".join(block):
                _check_keeps_order(layout, header, enumerate(block, number))
            yield layout.read(block, number)
            number += len(block)

    return layout, shots(first)


def _filled(lines: list[str], first: int) -> Iterator[Line]:
    for number, line in enumerate(lines, first):
        text = _COMMENT.sub("", line) if "#" in line else line
        if text.strip(' \t,;|"'):
            yield number, text


def _check_is_text(start: str, name: str) -> None:
    undecoded = start.count("\ufffd") > 20 + len(start) / 4
    if undecoded or len(_CONTROL.findall(start)) > 2 + len(start) / 50:
        raise ValueError(
            f"{name} is binary, and damaged or of no known format. If it holds raw numbers, read "
            "them with numpy.fromfile(path, dtype).reshape(-1, modes); for packed clicks, apply "
            "numpy.unpackbits before you reshape."
        )


def _layout(preview: list[Line], top: list[str], name: str, options: Options) -> tuple[Layout, int]:
    """The layout, and the number of the line of the first shot."""
    typical = [text for _, text in preview[len(preview) // 2 :][:20]]
    marks = (mark for mark in "\t;|," if 2 * sum(mark in x for x in typical) >= len(typical))
    layout = Layout(name, next(marks, None))
    rows, body = [layout.cells(x) for _, x in preview], list(map(layout.cells, typical))
    width = mode(map(len, body[::-1]))
    quoted = bool(_QUOTED_FIRST.fullmatch(preview[-1][1]))  # as R writes the names of rows
    is_text = np.isnan(_values(body, width)).mean(axis=0) > 0.5
    is_text[: options.index or int(quoted and options.index is None)] = True
    layout = replace(layout, width=width, texts=np.flatnonzero(is_text).tolist())

    layout, names, start = _below_header(layout, preview, rows, options)
    first, shots = preview[start], rows[start:]
    if layout.delimiter and len(names) > width > 1 and all(names[1:]):  # the last cells are empty
        layout = replace(layout, width=len(names), texts=[*layout.texts, *range(width, len(names))])
    values = _values(shots, layout.width)
    if options.index is None and _has_row_names(layout, first, names, values, quoted, options):
        options = replace(options, index=1)
    if len(names) == layout.width - 1 and options.index:
        names = ["", *names]
    names = names if len(names) == layout.width else []
    hints = names or _commented_names(layout, top[: first[0] - 1])
    kept = mode_columns(hints if options.columns else names, values, name, options)
    for k in sorted(set(kept) & set(layout.texts), reverse=True):
        if np.isnan(values[:, k]).mean() > 0.5:
            remedy = f"Name the modes in columns= of gbs.read_samples, or pass index={k + 1}"
            layout.refuse(first, f"cell {k + 1} is no number", f"{remedy} if they all follow it")
    texts = [k for k in range(layout.width) if k not in kept and np.isnan(values[:, k]).any()]
    strings = [[row[k] for k in kept if k < len(row)] for row in shots]
    digits = _digits_a_shot(layout, first, strings, options.modes)
    if layout.width == 1 and not digits and options.modes is None:
        _refuse_groups(layout, preview[start:], top)
    labels = tuple(hints[k] for k in kept) if hints and not digits else ()
    return replace(layout, kept=kept, texts=texts, labels=labels, digits=digits), first[0]


def _values(rows: list[Cells], width: int) -> Array:
    """The cells as numbers, with NaN for the others."""
    known = {x: float(x) for x in set(chain(*rows)) if _NUMBER.fullmatch(x)}
    values = np.full((len(rows), width), np.nan)
    for found, row in zip(values, rows, strict=True):
        found[: len(row)] = [known.get(cell, np.nan) for cell in row[:width]]
    return values


def _below_header(
    layout: Layout, preview: list[Line], rows: list[Cells], options: Options
) -> tuple[Layout, Cells, int]:
    """The layout with any size line, the cells of the header, and the row of the first shot."""
    numeric = [k for k in range(layout.width) if k not in layout.texts]

    def is_numbers(row: Cells) -> bool:
        reaches = not layout.texts or (bool(numeric) and len(row) > numeric[-1])
        return reaches and all(_NUMBER.fullmatch(row[k]) for k in numeric if k < len(row))

    start = next((k for k, row in enumerate(rows) if row and is_numbers(row)), None)
    if start is None:
        layout.refuse(preview[-1], "no line holds a shot", "Give one count for each mode on a line")
    above, row, later = rows[start - 1] if start else [], rows[start], rows[start + 1 :]
    has_names = len(above) >= layout.width or bool(above and _QUOTED_FIRST.match(preview[start][1]))
    if has_names and layout.delimiter is None:  # a title may have as many words, or more
        is_apart = preview[start][0] > preview[start - 1][0] + 1
        is_prose = any(re.match("[0-9]+[^0-9]", word) for word in above)
        above = [] if is_prose or (is_apart and is_bookkeeping(above[0])) else above
        has_names = 0 < len(above) <= layout.width and not is_apart
    if later and options.header is not False:
        is_size = options.modes == layout.width and row[1:] in ([], [str(layout.width)])
        if len(row) < min(layout.width, 3) and not layout.texts:
            if not options.header and not (is_size and row[0].isdigit()):
                remedy = "Pass header=True to gbs.read_samples if it is a size line, or mend it"
                layout.refuse(preview[start], "it is shorter than the shots below it", remedy)
            size = None if options.header else int(row[0])
            return replace(layout, size=size), above if has_names else [], start + 1
        is_told = options.header and (not start or len(above) + 1 < len(set(row)))
        if is_told or (not has_names and _is_header(layout, preview[start], row, later, options)):
            return layout, row, start + 1
    for k in range(0 if options.header else start):
        may_head = k + 1 == start and not (k and len(rows[k - 1]) == len(rows[k]))
        is_header = may_head and _numbers_the_modes(rows[k], rows[start:], options.modes)
        if _resembles_a_shot(rows[k], layout.width) and not is_header:
            cause = "it may be a header or a faulty shot"
            layout.refuse(preview[k], cause, "Mend it, or pass header=True to gbs.read_samples")
    has_units = start > 1 and len(set(above)) < len(above) == len(rows[start - 2])
    return layout, rows[start - 2] if has_units else above, start


def _is_header(
    layout: Layout, line: Line, row: Cells, later: list[Cells], options: Options
) -> bool:
    """Whether the first line of numbers names the columns. If it only may, it is refused."""
    if len(row) != layout.width:  # R and pandas leave the names of the rows out of it
        is_printed = row in ([str(k + first) for k in range(len(row))] for first in (0, 1))
        has_index = len({cells[0] for cells in later}) == len(later) > 3
        is_quoted = line[1].count('"') == 2 * len(row)
        return len(row) + 1 == layout.width and (is_quoted or (is_printed and has_index))
    heads = [is_bookkeeping(row[k]) and row[k] not in later[0] for k in layout.texts]
    if heads and all(heads) and len(set(filter(None, row))) == sum(map(bool, row)):
        return True
    if row == ["0"] and re.fullmatch(r"0\d+|[01]{3,}|\d{7,}", later[0][0]):  # above digit strings
        return True
    values = np.delete(_values([row, *later], layout.width), layout.texts, axis=1)
    first, width = values[0].tolist(), values.shape[1]
    numberings = [list(range(width)), list(range(1, width + 1))][: 1 + (width > 1)]
    names_vertices = bool(options.vertices) and set(row) >= set(map(str, options.vertices))
    is_numbering = first in numberings or (names_vertices and max(first) > 1)
    is_brightest = max(first) > np.nan_to_num(values[1:]).max()
    if is_numbering and is_brightest and width >= _WIDE:
        return True
    # The columns may also have been picked from a numbered table, or put in another order.
    is_picked = is_brightest and len(later) >= 8 and all(np.diff(first) > 0)
    is_mixed = sorted(first) in numberings and (is_brightest or width > 4)
    is_in_doubt = is_numbering or (width > 2 and (is_picked or is_mixed))
    if is_in_doubt and not options.header:
        layout.refuse(line, "it may be a header of column numbers, or a shot", _BY_HEADER)
    return is_in_doubt


def _resembles_a_shot(row: Cells, width: int) -> bool:
    """Whether a line before the first shot could be a faulty shot itself."""
    if len(row) < width:
        return False
    if width == 1:
        return bool(_MISSING.fullmatch(row[0])) or 2 * sum(map(str.isdigit, row[0])) > len(row[0])
    return 2 * sum(bool(_NUMBER.fullmatch(x) or _MISSING.fullmatch(x)) for x in row) >= len(row)


def _numbers_the_modes(row: Cells, shots: list[Cells], modes: int | None) -> bool:
    """Whether a line is a header such as `shot,0,1` or pandas' `,0,1`, and no shot with a gap."""
    gaps = len(list(takewhile(lambda cell: not cell, row)))
    numbers = [cell for cell in row[gaps:] if not cell or not is_bookkeeping(cell)]
    if not all(map(str.isdigit, numbers)) or len(set(numbers)) < len(numbers):
        return False
    if not gaps or modes in (len(row), len(numbers)):
        return modes != len(row)
    steps = np.diff(_values(shots, gaps)[:, -1])
    return len(numbers) >= _WIDE or all(steps > 0) or (len(shots) >= 20 and all(steps))


def _has_row_names(
    layout: Layout, first: Line, names: Cells, values: Array, quoted: bool, options: Options
) -> bool:
    """R and pandas leave the names of the rows out of the header, and R quotes them."""
    column, is_short = values[:, 0], len(names) == layout.width - 1 > 0
    is_distinct = len(set(column.tolist())) == len(column)
    if options.columns or (len(names) == layout.width and is_bookkeeping(names[0])):
        return False
    if quoted and len(names) != layout.width and (is_short or is_distinct):
        return True
    if not quoted and not (is_short and is_distinct):
        return False
    if options.modes in (layout.width, layout.width - 1):
        return options.modes != layout.width
    if is_short and len(column) > 3 and layout.width > 2 and (np.diff(column) == 1).all():
        return True
    sign = "it alone is in quotes" if quoted else "the line above is one cell short"
    remedy = "Pass index=True or index=False to gbs.read_samples"
    layout.refuse(first, f"its first column may name the rows, since {sign}", remedy)


def _commented_names(layout: Layout, above: list[str]) -> Cells:
    """The header that `numpy.savetxt` writes. As it may be prose, it only labels the columns."""
    is_comment = bool(above) and above[-1].startswith("#")
    cells = layout.cells(above[-1].lstrip("# ")) if is_comment and above[-1].strip("# ") else []
    return cells if len(cells) == layout.width else []


def _check_keeps_order(layout: Layout, header: str, lines: Iterator[Line]) -> None:
    """Refuse an appended run whose commented header has the names in another order."""
    names = _commented_names(layout, [header])
    for number, text in lines:
        others = _commented_names(layout, [text])
        if others != names and sorted(others) == sorted(names):
            layout.refuse((number, text), "it reorders the columns", "Read each run by itself")


def _refuse_groups(layout: Layout, shots: list[Line], lines: list[str]) -> None:
    """Refuse a single column in which empty lines may separate the shots."""
    ends = [
        k
        for k, ((above, _), (below, _)) in enumerate(pairwise(shots), 1)
        if not all(map(str.strip, lines[above : below - 1]))
    ]
    if ends and len(ends) < len(shots) - 1:
        remedy = f"Pass modes={ends[0]} to gbs.read_samples if each is a shot, or else modes=1"
        layout.refuse(shots[0], "empty lines divide the values into groups", remedy)


def _digits_a_shot(layout: Layout, first: Line, rows: list[Cells], modes: int | None) -> int:
    """The length of strings such as 01101, or 0 for a table of numbers."""
    cells = set(chain(*rows))
    padded = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if len(rows[0]) != 1:
        if padded and any(len(cell) > 2 and cell.isdigit() for cell in cells):
            remedy = "Name their column in columns= of gbs.read_samples, or pass a dict of counts"
            layout.refuse(first, "it mixes digit strings with other columns", remedy)
        return 0
    longest, top_digit = max(map(len, cells)), max("".join(cells))
    if longest == 1 or not rows[0][0].isdigit() or (modes == 1 and not padded):
        return 0
    if padded:
        return len(rows[0][0])
    is_count = longest <= 3 and top_digit != "1" and longest != modes
    if is_count and (modes or longest < 3 or top_digit > "3"):
        return 0
    if len(set(map(len, cells))) > 1:
        cause = "its strings differ in length, as when a spreadsheet drops leading zeros"
        layout.refuse(first, cause, "Save them as text, or pass modes=1 if they are counts")
    if longest <= _LONGEST_COUNT and modes is None:
        remedy = f"Pass modes=1 or modes={longest} to gbs.read_samples"
        layout.refuse(first, "it may be one count, or one digit per mode", remedy)
    return longest


def check_rows(table: Array, layout: Layout, header: bool | None) -> None:
    """Refuse a line that tells the size or the sums of the table, or repeats its header."""
    (rows, width), name = table.shape, layout.name
    if layout.size not in (None, rows):
        raise ValueError(
            f"{name} announces {layout.size} shots in its first line, but holds {rows}. Fetch it "
            "again, or mend that line."
        )
    if header is False or rows < 4:
        return
    sizes = [rows - 1], [rows - 1, width], [width, rows - 1]
    if header is None and not layout.labels and table[0].tolist() in sizes:
        raise ValueError(f"{name}: the first row may be the size of the table. {_BY_HEADER}.")
    remedy = "Remove it, or pass header=False to gbs.read_samples to keep every row"
    is_brightest = rows > 8 and table[-1].max() > table[:-1].max()
    if is_brightest and np.array_equal(table[-1], table[:-1].sum(axis=0)):
        raise ValueError(f"{name}: the last row is the sum of the other rows. {remedy}.")
    is_numbered = width > 3 and layout.labels and all(map(str.isdigit, layout.labels))
    repeats = (table == list(map(int, layout.labels))).all(axis=1) if is_numbered else np.False_
    if repeats.any() and table[repeats].max() > table[~repeats].max(initial=0):
        raise ValueError(
            f"{name}: a row equals the header, and may head an appended run. Remove the headers, "
            "and pass header=False to gbs.read_samples."
        )
    if width >= _WIDE and (table[table[:, -1] == width - 1] == np.arange(width)).all(axis=1).any():
        raise ValueError(f"{name}: a row 0, 1, 2, ... may head an appended run. {remedy}.")
