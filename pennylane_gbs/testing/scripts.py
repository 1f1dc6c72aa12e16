"""Parse a submitted Blackbird script without evaluating any of it.

Only what Strawberry Fields writes is accepted: a header, arrays, and operations on literals. The
Blackbird library's own parser would follow includes, unroll loops and evaluate expressions.
"""

import re
from typing import Any, NamedTuple

import numpy as np

MOST_CHARACTERS = 2_000_000
MOST_MODES = 300

_NAME = r"[A-Za-z][A-Za-z0-9_]*"
_HEADER = re.compile(rf"name {_NAME}|version 1\.0")
_TARGET = re.compile(rf"target ({_NAME}) \(shots=([0-9]{{1,12}})\)")
_ARRAY = re.compile(rf"(?:float|complex|int) array ({_NAME})\[([0-9]{{1,3}}), ([0-9]{{1,3}})\] =")
_OPERATION = re.compile(rf"({_NAME})(?:\(([^()|]*)\))? \| \[?([0-9, ]+)\]?")


class Operation(NamedTuple):
    name: str
    args: list[Any]
    modes: list[int]


class Script(NamedTuple):
    target: str
    shots: int
    operations: list[Operation]


def parse(text: str) -> Script:
    """Raises ValueError, with the line, for anything else."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"the script is longer than {MOST_CHARACTERS} characters")
    lines = (
        (number, line.split("#")[0].strip()) for number, line in enumerate(text.split("\n"), 1)
    )
    target, operations, arrays = None, [], dict[str, Any]()
    for number, line in lines:
        try:
            if not line or _HEADER.fullmatch(line):
                continue
            if match := _TARGET.fullmatch(line):
                target = match[1], int(match[2])
            elif match := _ARRAY.fullmatch(line):
                rows = [next(lines, (0, ""))[1].split(",") for _ in range(int(match[2]))]
                values = [[_number(entry) for entry in row] for row in rows]
                arrays[match[1]] = np.array(values).reshape(len(rows), int(match[3]))
            elif match := _OPERATION.fullmatch(line):
                words = [word.strip() for word in match[2].split(",")] if match[2] else []
                modes = [int(mode) for mode in match[3].split(",")]
                if max(modes) >= MOST_MODES or len(set(modes)) < len(modes):
                    raise ValueError(f"modes must be distinct and below {MOST_MODES}")
                args = [arrays[word] if word in arrays else _number(word) for word in words]
                operations.append(Operation(match[1], args, modes))
            else:
                raise ValueError("only headers, arrays and operations on numbers are accepted")
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if target is None or not operations:
        raise ValueError("the script needs a line 'target NAME (shots=N)' and operations")
    return Script(*target, operations)


def _number(word: str) -> float | complex:
    value = complex(word.strip()) if "j" in word else float(word)
    if not np.isfinite(value):
        raise ValueError(f"{word.strip()[:20]} is not finite")
    return value
