"""Gates that a program makes of other gates, written out."""

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

from .faults import check_count
from .formulas import Values, parts_of
from .script import Statement, arguments_of


class Definition(NamedTuple):
    """The wires in its body may be names."""

    params: Sequence[str]
    wires: Sequence[Any]
    body: Sequence[Statement]


def written_out(
    body: Sequence[Statement], definitions: Mapping[str, Definition]
) -> list[Statement]:
    """Statements without defined gates. They are counted before any is made."""
    _check_size(body, definitions)
    result, open_bodies = [], [iter(body)]
    while open_bodies:
        statement = next(open_bodies[-1], None)
        if statement is None:
            open_bodies.pop()
        elif statement.name in definitions:
            open_bodies.append(_called(statement, definitions[statement.name]))
        else:
            result.append(statement)
    return result


def _check_size(body: Sequence[Statement], definitions: Mapping[str, Definition]) -> None:
    """Counts the statements and the terms of each definition that is used, the inner ones first."""
    bodies, needs, waiting = {"": body}, {}, [""]
    while waiting:
        name = waiting.pop()
        needs[name] = {statement.name for statement in bodies[name]} & definitions.keys()
        for inner in needs[name] - bodies.keys():
            bodies[inner] = definitions[inner].body
            waiting.append(inner)
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise ValueError(
            f"the gate {error.args[1][0]} is made of itself, in a recursion without end"
        ) from None
    sizes: dict[str, tuple[int, int]] = {}
    for name in order:
        parts = [sizes.get(statement.name, (1, 0)) for statement in bodies[name]]
        own = len(parts) + len(parts_of(arguments_of(bodies[name])))
        sizes[name] = sum(count for count, _ in parts), own + sum(terms for _, terms in parts)
        check_count(*sizes[name])


def _called(call: Statement, definition: Definition) -> Iterator[Statement]:
    params, wires, body = definition
    given = dict(zip(params, call.args, strict=False)) | dict(call.kwargs)
    counts = len(call.args) + len(call.kwargs), len(call.modes)
    if set(given) != set(params) or counts != (len(params), len(wires)):
        raise ValueError(f"{call.name} takes {list(params)} and {len(wires)} wires")
    places, values = dict(zip(wires, call.modes, strict=True)), Values(given)
    for inner in reversed(body) if call.inverse else body:
        if not set(inner.modes) <= places.keys():
            raise ValueError(f"{call.name} uses wires that it does not declare")
        modes = tuple(places[wire] for wire in inner.modes)
        yield inner.with_values(values)._replace(modes=modes, inverse=inner.inverse != call.inverse)
