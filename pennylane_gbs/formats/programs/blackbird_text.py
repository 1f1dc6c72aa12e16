"""Read Blackbird.

The archived Blackbird library fails on loops, on functions of templates and on its own syntax
errors, and puts the entries of some templates in the wrong place. So the text is read here.
"""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..files.text import read_text
from .definitions import Definition, written_out
from .faults import DEEPEST, Unsupported, check_count, in_text, too_deep
from .formulas import Formula, array_of, from_sympy, names_in, parameter, whole
from .script import Script, Statement, arguments_of, as_modes, is_array_name, is_per_bin
from .tokens import CONSTANTS, Tokens, from_text, with_whole_complex

_TYPES = ("int", "float", "complex", "bool", "str")
_NOT_A_ROW = re.compile(r"[|=]|^ *for ")


def read_blackbird(text: str, origin: str, folder: Path) -> Script:
    """`origin` names the text in errors, and `folder` is where its includes are."""
    reader = _Reader(text, origin, folder, (), {})
    with in_text(origin, "Blackbird"):
        definitions = {str(path): inner.definition for path, inner in reader.files.items()}
        statements = written_out(reader.statements, definitions)
        return _script(statements, reader.target, reader.kind, reader.variables)


def from_blackbird(program: Any) -> Script:
    """From a `blackbird.BlackbirdProgram`."""
    statements = [
        Statement(
            op["op"],
            tuple(_unquoted(from_sympy(x)) for x in op.get("args", ())),
            {name: _unquoted(from_sympy(x)) for name, x in op.get("kwargs", {}).items()},
            as_modes(op["modes"]),
        )
        for op in program.operations
    ]
    kind = program.programtype["name"], program.programtype["options"]
    variables = {name: from_sympy(x) for name, x in program.variables.items()}
    return _script(statements, program.target["options"], kind, variables)


def _script(statements: list, target: Mapping, kind: tuple, variables: Mapping) -> Script:
    script, (name, options) = Script.of(statements, target), kind
    if name is None:
        return script
    if name != "tdm":
        raise Unsupported(f"the program type {name} is not supported")
    script = script.multiplexed(variables)
    assert script.multiplexing is not None
    for option in options.keys() - {"temporal_modes", "copies"}:  # copies are runs, as shots are
        raise Unsupported(f"the option {option} is not supported")
    bins = script.multiplexing.bins
    if options.get("temporal_modes", bins) != bins:
        raise ValueError(
            f"it has temporal_modes={options['temporal_modes']}, but its arrays have {bins} "
            "entries; make the two agree"
        )
    return script


def _unquoted(value: Any) -> Any:
    """Strawberry Fields writes formulas in quotes."""
    if not isinstance(value, str):
        return value
    try:
        return from_text(value, _constant) if not is_array_name(value) else parameter(value)
    except ValueError:
        return value


def _constant(name: str) -> Any:
    if name not in CONSTANTS:
        raise ValueError(f"the name {name} is not defined")
    return CONSTANTS[name]


class _Reader:
    """Reads the text as it is made.

    Args:
        parents: The files that include it.
        files: All that have been included anywhere, so that each is read once.
    """

    def __init__(
        self, text: str, origin: str, folder: Path, parents: tuple[Path, ...], files: dict
    ) -> None:
        self.folder, self.parents, self.files = folder, parents, files
        self.header: dict[str, str] = {}
        self.target: dict[str, Any] = {}
        self.kind: tuple[str | None, dict] = (None, {})
        self.variables: dict[str, Any] = {}
        self.subroutines: dict[str, Path] = {}
        self.statements: list[Statement] = []

        lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
        code = ((n, re.sub(r'("[^"]*")|#.*', r"\1", line).expandtabs(4)) for n, line in lines)
        self.lines = [(n, line.rstrip()) for n, line in code if line.strip()][::-1]
        self.number = 1
        with in_text(origin, "Blackbird", lambda: self.number):
            while self.lines:
                self._read_line()

    @cached_property
    def definition(self) -> Definition:
        """The program as a gate of another, with its templates as the arguments."""
        modes = {mode for statement in self.statements for mode in statement.modes}
        names = names_in(*arguments_of(self.statements))
        return Definition(sorted(names), sorted(modes), self.statements)

    def _tokens(self, number: int, line: str) -> Tokens:
        self.number = number
        return Tokens(with_whole_complex(line), self._lookup, plain_powers=False)

    def _lookup(self, name: str) -> Any:
        if name in self.variables:
            per_bin = self.kind[0] == "tdm" and is_per_bin(name, self.variables[name])
            return parameter(name) if per_bin else self.variables[name]
        if re.fullmatch(r"q[0-9]+", name):
            raise Unsupported(f"{name} is a measurement, and feed-forward is not supported")
        return _constant(name)

    def _body(self, header: str, of_array: bool = False) -> list[tuple[int, str]]:
        """The lines that are indented under this one. Only numbers belong to an array."""
        body = []
        while self.lines and _indent(self.lines[-1][1]) > _indent(header):
            if of_array and _NOT_A_ROW.search(self.lines[-1][1]):
                break
            body.append(self.lines.pop())
        if not body:
            raise ValueError("expected indented lines after this one")
        return body

    def _read_line(self) -> None:
        number, line = self.lines.pop()
        tokens = self._tokens(number, line)
        if tokens.peek() in ("name", "version", "target", "type"):
            self._read_header(number, line)
            return
        if {"name", "version"} - set(self.header):
            raise ValueError("expected the lines 'name' and 'version' first")
        while tokens.peek():  # a line may hold several statements
            self._read_next(tokens, line)

    def _read_next(self, tokens: Tokens, line: str) -> None:
        word = tokens.peek()
        if tokens.take("include"):
            self._include(tokens)
        elif tokens.take("for"):
            self._loop(tokens, self._body(line))
        elif word in _TYPES and tokens.peek(1) == "array":
            self._array(tokens, line)
        elif tokens.take(*_TYPES):
            name = tokens.name()
            tokens.expect("=")
            self.variables[name] = _of_type(word, tokens.value())
        else:
            self._statement(tokens)

    def _read_header(self, number: int, line: str) -> None:
        match = re.fullmatch(r"\s*(\w+)\s+([\w.]+)\s*(?:\((.*))?", line)
        if not match or match[1] in self.header:
            raise ValueError(f"expected one line '{line.split()[0]} VALUE'")
        self.header[match[1]], options = match[2], dict[str, Any]()
        if match[3] is not None:
            tokens = self._tokens(number, match[3])
            unnamed, options = tokens.arguments("=")
            tokens.expect("")
            if unnamed:
                raise ValueError("expected options of the form name=value")
        if match[1] == "target":
            self.target = options
        if match[1] == "type":
            self.kind = match[2], options

    def _include(self, tokens: Tokens) -> None:
        name = tokens.value()
        if not isinstance(name, str):
            raise ValueError('expected include "FILE"')
        path = (self.folder / name).resolve()
        if path in self.parents or not path.is_file():
            raise ValueError(f"the included file {name} is missing, or includes itself")
        if len(self.parents) >= DEEPEST:
            raise too_deep()
        if path not in self.files:
            text, parents = read_text(path), (*self.parents, path)
            self.files[path] = _Reader(text, name, path.parent, parents, self.files)
        inner = self.files[path]
        if inner.kind[0] is not None or not inner.statements:
            raise Unsupported(f"the included file {name} is not a plain list of operations")
        self.subroutines |= inner.subroutines | {inner.header["name"]: path}

    def _array(self, tokens: Tokens, line: str) -> None:
        kind, _, name = tokens.name(), tokens.name(), tokens.name()
        shape = None
        if tokens.take("["):
            shape = tuple(whole(size, "a size") for size in tokens.listed(tokens.value, "]"))
        tokens.expect("=")
        tokens.expect("")
        first, rows = self.number, [self._row(*row) for row in self._body(line, of_array=True)]
        self.number, entry = first, rows[0][0]
        is_template = len(rows) == len(rows[0]) == 1 and isinstance(entry, Formula)
        if is_template and not shape and is_array_name(name) and "temporal_modes" in self.kind[1]:
            shape = 1, whole(self.kind[1]["temporal_modes"], "temporal_modes")
        if is_template and shape and math.prod(shape) > 1:
            self.variables[name] = Formula("shaped", (shape, entry))
            return
        value, found = array_of(rows), (len(rows), len(rows[0]))
        if shape not in (None, found):
            raise ValueError(f"the array {name} is declared as {shape}, but has the shape {found}")
        self.variables[name] = _of_type(kind, value)

    def _row(self, number: int, line: str) -> list:
        if re.fullmatch(r"[-+.,0-9eEj ]*", line):
            try:  # plain numbers, which may be a hundred thousand
                return [(complex if "j" in word else float)(word) for word in line.split(",")]
            except ValueError:
                pass
        tokens = self._tokens(number, line)
        return tokens.listed(tokens.value, "")

    def _loop(self, tokens: Tokens, body: list[tuple[int, str]]) -> None:
        kind, name = tokens.name(), tokens.name()
        tokens.expect("in")
        values: Any
        if any(tokens.peek(ahead) == ":" for ahead in range(len(tokens))):
            ends = [whole(tokens.value(), "the end of a range")]
            while tokens.take(":"):
                ends.append(whole(tokens.value(), "the end of a range"))
            values = range(*ends)
            count = max((values.stop - values.start) / values.step, 0)
        else:
            values = tokens.row()
            count = len(values)
        tokens.expect("")
        for number, line in body:
            if _indent(line) != _indent(body[0][1]):
                self.number = number
                raise ValueError(
                    "it is indented unlike the first line of its loop, so it may be inside or "
                    "outside; indent the lines of a loop by four spaces, and no others"
                )
        terms = sum(len(self._tokens(*line)) for line in body)
        check_count(len(self.statements) + count * len(body), count * terms)
        outside = {name: self.variables[name]} if name in self.variables else {}
        for value in values:
            self.variables[name] = _of_type(kind, value)
            for numbered in body:
                statement = self._tokens(*numbered)
                self._statement(statement)
                statement.expect("")
        self.variables.pop(name, None)
        self.variables |= outside

    def _statement(self, tokens: Tokens) -> None:
        name = tokens.name()
        args, kwargs = tokens.arguments("=") if tokens.take("(") else ((), {})
        tokens.expect("|")
        modes = as_modes(tokens.row())
        if not tokens.peek().isidentifier():
            tokens.expect("")
        args, kwargs = tuple(map(_unquoted, args)), {k: _unquoted(x) for k, x in kwargs.items()}
        if name in self.subroutines:
            params, wires, _ = self.files[self.subroutines[name]].definition
            if args or sorted(kwargs) != params or len(modes) != len(wires):
                raise ValueError(
                    f"{name} takes {len(wires)} modes and the named arguments {params}"
                )
            name = str(self.subroutines[name])
        self.statements.append(Statement(name, args, kwargs, modes))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _of_type(kind: str, value: Any) -> Any:
    """Refuse a value that its declared type would change."""
    if kind not in _TYPES:
        raise ValueError(f"expected one of the types {', '.join(_TYPES)}, but found {kind!r}")
    if isinstance(value, Formula):
        return value
    if isinstance(value, str) != (kind == "str"):
        raise ValueError(f"{value!r} is not of the type {kind}")
    if kind in ("float", "int") and np.any(np.imag(value)):
        raise ValueError(f"a complex number is not of the type {kind}")
    if kind == "int" and np.any(np.real(value) % 1):
        raise ValueError("a fraction is not of the type int")
    return value
