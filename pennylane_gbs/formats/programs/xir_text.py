"""Read XIR.

The archived XIR library drops brackets and signs from formulas, and Strawberry Fields ignores
`inv`. So the text is read here.
"""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from itertools import chain
from typing import Any

from ...inputs.sizes import check_modes
from .definitions import Definition, written_out
from .faults import Unsupported, in_text
from .formulas import FUNCTIONS, Formula, Values, array_of, names_in, parameter, whole
from .script import Script, Statement, arguments_of, as_modes, is_per_bin
from .tokens import CONSTANTS, NUMBER, Tokens, from_text, with_whole_complex

_OPTIONS = (
    "_name_",
    "_type_",
    "_target_",
    "target",
    "N",
    "shots",
    "cutoff",
    "cutoff_dim",
    "hbar",
    "crop",
)


def read_xir(text: str, origin: str) -> Script:
    """`origin` names the text in errors."""
    text = re.sub(r"//.*", "", text)
    text = re.sub(r"\buse\s+(<[^;>]*>|\w+)\s*;", lambda use: "\n" * use[0].count("\n"), text)
    text = re.sub(r"(?<=[0-9.])[ \t]+j\b", "j", text)  # an imaginary number may hold a space
    tokens, statements = Tokens(text, parameter), []
    tables: dict[str, dict[str, Any]] = {"options": {}, "constants": {}}
    definitions: dict[str, Definition] = {}
    with in_text(origin, "XIR", lambda: tokens.line):
        while tokens.peek():
            if table := tokens.take(*tables):
                tables[table] |= _table(tokens)
            elif tokens.take("use"):
                raise Unsupported("'use' of a file is not supported; paste its gates in")
            elif kind := tokens.take("gate", "out", "func", "obs"):
                definitions |= _declaration(tokens, kind)
            else:
                statements.append(_statement(tokens))
    with in_text(origin, "XIR"):
        return _script(statements, definitions, **tables)


def from_xir(program: Any) -> Script:
    """From an `xir.Program`."""

    def converted(statement: Any) -> Statement:
        if statement.ctrl_wires:
            raise Unsupported(f"ctrl on {statement.name} is not Gaussian")
        named = isinstance(statement.params, Mapping)
        args = () if named else tuple(map(_converted, statement.params))
        kwargs = {k: _converted(x) for k, x in statement.params.items()} if named else {}
        return Statement(statement.name, args, kwargs, tuple(statement.wires), statement.is_inverse)

    definitions = {
        name: Definition(
            program.search("gate", "params", name),
            program.search("gate", "wires", name),
            [converted(statement) for statement in body],
        )
        for name, body in program.gates.items()
    }
    constants = {name: _converted(x) for name, x in program.constants.items()}
    statements = [converted(statement) for statement in program.statements]
    bodies = [statements, *(definition.body for definition in definitions.values())]
    names = names_in(*arguments_of(chain(*bodies)), *constants.values())
    for name in names & FUNCTIONS.keys() - {*program.variables, *constants}:
        raise _garbled(f"it has the free parameter {name}", f"also makes that of -{name}(...)")
    if "PI" in names and "PI" in {*program.variables, *constants}:
        raise _garbled("it has a name PI", "writes pi so too")
    return _script(statements, definitions, dict(program.options), constants)


def _garbled(sign: str, habit: str) -> ValueError:
    return ValueError(f"{sign}, and xir.parse_script {habit}; pass the text of the program instead")


def _converted(value: Any) -> Any:
    if isinstance(value, str):
        if _loses_brackets(value):
            habit = "drops the brackets of a / (b * c) and -(a + b)"
            raise _garbled(f"it holds the formula {value!r}", habit)
        return from_text(with_whole_complex(value), parameter)
    if isinstance(value, list):

        def nested(item: Any) -> Any:
            return [nested(x) for x in item] if isinstance(item, list) else _converted(item)

        return array_of(nested(value))
    if type(value).__name__ == "DecimalComplex":
        return complex(value)
    return float(value) if isinstance(value, Decimal) else value


def _loses_brackets(formula: str) -> bool:
    """Whether a product goes on after a divisor, or a sum after a sign, in the library's text."""
    if re.search(rf"-{NUMBER}[-+]{NUMBER}j", formula):
        return True
    while True:
        innermost = re.search(r"\(([^()]*)\)", formula)
        part = innermost[1] if innermost else formula
        if re.search(r" / \S+ [*/] |(?<![\w.])-[^ ].* [-+] ", part):
            return True
        if not innermost:
            return False
        formula = f"{formula[: innermost.start()]}x{formula[innermost.end() :]}"


def _script(statements: list, definitions: dict, options: dict, constants: dict) -> Script:
    for option in options:
        if option not in _OPTIONS:
            raise Unsupported(f"the option {option} is not supported")
    kind = options.get("_type_")
    kind = kind.operands[0] if isinstance(kind, Formula) else kind
    if kind not in (None, "tdm"):
        raise Unsupported(f"the program type {kind} is not supported")
    constants = CONSTANTS | constants
    for name in constants:  # a constant may be made of earlier ones
        constants[name] = Values(constants).of(constants[name])
    fixed = Values({name: x for name, x in constants.items() if not (kind and is_per_bin(name, x))})
    options = {name: fixed.of(x) for name, x in options.items()}
    flat = [
        statement.with_values(fixed)._replace(modes=as_modes(statement.modes))
        for statement in written_out(statements, definitions)
    ]
    script = Script.of(flat, options)
    return script.multiplexed(constants, options.get("N")) if kind else script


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


def _declaration(tokens: Tokens, kind: str) -> dict[str, Definition]:
    """Only a gate with a body bears on the light."""
    name = tokens.name()
    params = tokens.listed(lambda: _parameter(tokens), ")") if tokens.take("(") else []
    wires = _wires(tokens) if tokens.peek() == "[" else None
    if tokens.take(";"):
        return {}
    tokens.expect(":", ";")
    if kind == "gate" and None in params:
        raise ValueError(f"the parameters of the gate {name} must be names")
    body = []
    while not tokens.take("end"):
        if kind == "gate" or not tokens.peek():
            body.append(_statement(tokens))
        else:
            tokens.take(tokens.peek())
    tokens.expect(";")
    if wires is None and body:
        wires = tuple(range(1 + max(max(as_modes(statement.modes)) for statement in body)))
    return {name: Definition(params, wires or (), body)} if kind == "gate" else {}


def _parameter(tokens: Tokens) -> Any:
    """A name; or None for any other value, which a declaration may list."""
    if tokens.peek(1) in (",", ")") and tokens.peek().isidentifier():
        return tokens.name()
    tokens.value()
    return None


def _statement(tokens: Tokens) -> Statement:
    inverse = False
    while tokens.take("inv"):
        inverse = not inverse
    if tokens.peek() == "ctrl":
        raise Unsupported("ctrl is not Gaussian")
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
