"""Write a list of gates as a Strawberry Fields program."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...optics.detectors.banks import as_detector
from ...optics.gates.base import Gate
from .strawberry import strawberryfields


def program_of(gates: Sequence[Gate], modes: int, detector: str | None, name: str) -> Any:
    """The `sf.Program` of gates in plain numbers. Given a `detector`, it measures all modes."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a Blackbird identifier, but got {name!r}. Use a letter, followed by "
            "letters, digits and underscores."
        )
    sf = strawberryfields()
    program = sf.Program(modes, name=name)
    for gate in gates:
        operation = getattr(sf.ops, str(gate.kind.sf_name))
        arguments = np.column_stack(gate.params).tolist() if gate.kind.local else [gate.params]
        for args, own in zip(arguments, gate.modes.tolist(), strict=True):
            program.append(operation(*args), own)
    if detector is not None:
        program.append(getattr(sf.ops, as_detector(detector).measurement)(), list(range(modes)))
    return program


def blackbird_text(program: Any) -> str:
    """A program as Strawberry Fields would send it."""
    return strawberryfields().io.to_blackbird(program).serialize()
