"""Read XIR.

The archived XIR library drops brackets and signs from formulas, and Strawberry Fields ignores
`inv`. So the text is read here.
"""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from ..sizes import check_modes
from .formulas import Formula, array_of, parameter, substituted, whole
from .script import Script, Statement, as_modes, check_count, is_array_name
from .tokens import Tokens, at, from_text

_OPTIONS = ("_name_", "_type_", "_target_", "target", "N", "shots", "cutoff_dim", "hbar", "crop")


class _Definition(NamedTuple):
    """A gate that is made of others. Their wires may be names."""

    params: Sequence[str]
    wires: Sequence[Any]
    body: Sequence[Statement]


def read_xir(text: str, origin: str) -> Script:
    """`origin` names the text in errors."""
    text = re.sub(r"//.*", "", text)
    text = re.sub(r"\buse\s+(<[^;>]*>|\w+)\s*;", lambda use: "\n" * use[0].count("\n"), text)
    tokens, statements = Tokens(text, parameter), []
    tables: dict[str, dict[str, Any]] = {"options": {}, "constants": {}}
    definitions: dict[str, _Definition] = {}
    with at(lambda: f"{origin} is not a valid XIR program, at line {tokens.line}"):
        while tokens.peek():
            if table := tokens.take(*tables):
                tables[table] |= _table(tokens)
            elif tokens.take("use"):
                raise ValueError("'use' of a file is not supported; paste its gates in")
            elif kind := tokens.take("gate", "out", "func", "obs"):
                definitions |= _declaration(tokens, kind)
            else:
                statements.append(_statement(tokens))
    with at(lambda: f"{origin} is not a valid XIR program"):
        return _script(statements, definitions, **tables)


def from_xir(program: Any) -> Script:
    """From an `xir.Program`."""

    def converted(statement: Any) -> Statement:
        if statement.ctrl_wires:
            raise ValueError(f"ctrl on {statement.name} is not Gaussian")
        named = isinstance(statement.params, Mapping)
        args = () if named else tuple(map(_converted, statement.params))
        kwargs = {k: _converted(x) for k, x in statement.params.items()} if named else {}
        return Statement(statement.name, args, kwargs, tuple(statement.wires), statement.is_inverse)

    definitions = {
        name: _Definition(
            program.search("gate", "params", name),
            program.search("gate", "wires", name),
            [converted(statement) for statement in body],
        )
        for name, body in program.gates.items()
    }
    constants = {name: _converted(x) for name, x in program.constants.items()}
    statements = [converted(statement) for statement in program.statements]
    return _script(statements, definitions, dict(program.options), constants)


def _converted(value: Any) -> Any:
    if isinstance(value, str):
        return from_text(value)
    if isinstance(value, list):

        def nested(item: Any) -> Any:
            return [nested(x) for x in item] if isinstance(item, list) else _converted(item)

        return array_of(nested(value))
    if type(value).__name__ == "DecimalComplex":
        return complex(value)
    return float(value) if isinstance(value, Decimal) else value


def _script(statements: list, definitions: dict, options: dict, constants: dict) -> Script:
    for option in options:
        if option not in _OPTIONS:
            raise ValueError(f"the option {option} is not supported")
    kind = options.get("_type_")
    kind = kind.operands[0] if isinstance(kind, Formula) else kind
    if kind not in (None, "tdm"):
        raise ValueError(f"the program type {kind} is not supported")
    for name in constants:  # a constant may be made of earlier ones
        constants[name] = substituted(constants[name], constants)
    fixed = {name: x for name, x in constants.items() if not (kind and is_array_name(name))}
    expanded: list[Statement] = []
    for statement in statements:
        expanded += _expanded(statement, definitions)
        check_count(len(expanded))
    flat = [s.with_arguments(fixed)._replace(modes=as_modes(s.modes)) for s in expanded]
    script = Script.of(flat, options)
    return script.multiplexed(constants, options.get("N")) if kind else script


def _expanded(statement: Statement, definitions: Mapping[str, _Definition]) -> list[Statement]:
    if statement.name not in definitions:
        return [statement]
    params, wires, body = definitions[statement.name]
    given = dict(zip(params, statement.args, strict=False)) | dict(statement.kwargs)
    counts = len(statement.args) + len(statement.kwargs), len(statement.modes)
    if set(given) != set(params) or counts != (len(params), len(wires)):
        raise ValueError(f"{statement.name} takes {list(params)} and {len(wires)} wires")
    places, result = dict(zip(wires, statement.modes, strict=True)), []
    for inner in reversed(body) if statement.inverse else body:
        if not set(inner.modes) <= set(places):
            raise ValueError(f"{statement.name} uses wires that it does not declare")
        moved = inner.with_arguments(given)._replace(
            modes=tuple(places[wire] for wire in inner.modes),
            inverse=inner.inverse != statement.inverse,
        )
        result += _expanded(moved, definitions)
        check_count(len(result))
    return result


def _table(tokens: Tokens) -> dict[str, Any]:
    tokens.expect(":")
    table = {}
    while not tokens.take("end"):
        name = tokens.name()
        tokens.expect(":")
        table[name] = tokens.value()
        tokens.expect(";")
    tokens.expect(";")
    return table


def _declaration(tokens: Tokens, kind: str) -> dict[str, _Definition]:
    """Only a gate with a body bears on the light."""
    name = tokens.name()
    params = tokens.listed(tokens.name, ")") if tokens.take("(") else []
    wires = _wires(tokens) if tokens.peek() == "[" else None
    if tokens.take(";"):
        return {}
    tokens.expect(":", ";")
    body = []
    while not tokens.take("end"):
        if kind == "gate" or not tokens.peek():
            body.append(_statement(tokens))
        else:
            tokens.take(tokens.peek())
    tokens.expect(";")
    if wires is None and body:
        wires = tuple(range(1 + max(max(as_modes(statement.modes)) for statement in body)))
    return {name: _Definition(params, wires or (), body)} if kind == "gate" else {}


def _statement(tokens: Tokens) -> Statement:
    inverse = False
    while tokens.take("inv"):
        inverse = not inverse
    if tokens.peek() == "ctrl":
        raise ValueError("ctrl is not Gaussian")
    name = tokens.name()
    args, kwargs = tokens.arguments(":") if tokens.take("(") else ((), {})
    tokens.expect("|")
    wires = _wires(tokens)
    tokens.expect(";")
    return Statement(name, args, kwargs, wires, inverse)


def _wires(tokens: Tokens) -> tuple:
    def item() -> Sequence[Any]:
        if tokens.take("...") or tokens.peek().isidentifier():
            return [tokens.name()] if tokens.peek() != "]" else []
        first = whole(tokens.value(), "a wire")
        stop = whole(tokens.value(), "a wire") if tokens.take("..") else first + 1
        check_modes(stop, "The program")
        return range(first, stop)

    tokens.expect("[")
    return tuple(wire for wires in tokens.listed(item, "]") for wire in wires)
