"""A program as it was written, whichever language that was in."""

import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...inputs.sizes import check_modes
from .faults import Unsupported
from .formulas import Formula, Values, call, parameter, whole, whole_array

_OTHER_NAMES = {
    "Coherent": {"a": "r", "p": "phi"},
    "Dgate": {"a": "r"},
    "Squeezed": {"phi": "p"},
}
"""Keywords of Blackbird's manual, and those that Strawberry Fields has in their place."""


class Statement(NamedTuple):
    """An operation of Strawberry Fields. Its arguments are numbers, arrays or formulas."""

    name: str
    args: tuple
    kwargs: Mapping[str, Any]
    modes: tuple[int, ...]
    inverse: bool = False

    def with_values(self, values: Values) -> "Statement":
        return self._replace(
            args=tuple(map(values.of, self.args)),
            kwargs={name: values.of(x) for name, x in self.kwargs.items()},
        )


def arguments_of(statements: Iterable[Statement]) -> list[Any]:
    return [x for statement in statements for x in (*statement.args, *statement.kwargs.values())]


def _modernised(statement: Statement) -> Statement:
    """Blackbird's manual has older names, and amplitudes that are complex."""
    if statement.name == "Measure":
        return statement._replace(name="MeasureFock")
    names = _OTHER_NAMES.get(statement.name, {})
    kwargs = {names.get(name, name): x for name, x in statement.kwargs.items()}
    if not names or len(kwargs) < len(statement.kwargs):
        return statement
    given = dict(zip(("r", "phi"), statement.args, strict=False)) | kwargs
    each_once = len(given) == len(statement.args) + len(kwargs)
    amplitude = given.get("r")
    if "a" in names and each_once and isinstance(amplitude, complex) and amplitude.imag:
        polar = {"r": abs(amplitude), "phi": call("+", given.get("phi", 0.0), np.angle(amplitude))}
        return statement._replace(args=(), kwargs=given | polar)
    return statement._replace(kwargs=kwargs)


@dataclass(frozen=True)
class Multiplexing:
    """The statements run once for each time bin, and then the light moves on.

    Attributes:
        rails: The number of concurrent modes in each spatial mode.
        arrays: The values of `p0`, `p1`, … in each time bin.
        shift: By how many places all modes move after a bin. By default, each rail moves by one.
        crop: How many of the first bins are left out of the result.
    """

    rails: tuple[int, ...]
    arrays: Mapping[str, Any]
    bins: int
    shift: int | None = None
    crop: int = 0


def current_hbar() -> float:
    """The current `hbar` of Strawberry Fields, found without importing it."""
    return float(getattr(sys.modules.get("strawberryfields"), "hbar", 2))


@dataclass(frozen=True)
class Script:
    """`values` are those of free parameters that are bound, or None for one that is only declared.

    `deleted` are modes that were gone before the first statement, and `kept` picks outputs.
    """

    statements: Sequence[Statement]
    modes: int
    hbar: float = field(default_factory=current_hbar)
    values: Mapping[str, Any] = field(default_factory=dict)
    multiplexing: Multiplexing | None = None
    deleted: Sequence[int] = ()
    kept: Sequence[int] | None = None

    @classmethod
    def of(cls, statements: Sequence[Statement], options: Mapping[str, Any]) -> "Script":
        """On as many modes as the statements name. Of a target's options, two bear on the light."""
        if not statements:
            raise ValueError("it has no operations")
        if options.get("crop"):
            raise Unsupported("the option crop is not supported in text; pass an sf.TDMProgram")
        modes = 1 + max(max(statement.modes) for statement in statements)
        return cls(
            list(map(_modernised, statements)), modes, float(options.get("hbar", current_hbar()))
        )

    def multiplexed(self, variables: Mapping[str, Any], rails: Any = None) -> "Script":
        """The same, once for each entry of the variables `p0`, `p1`, …"""
        arrays = {name: x for name, x in variables.items() if is_per_bin(name, x)}
        sizes = {_size(array) for array in arrays.values()}
        if len(sizes) != 1:
            raise ValueError("a time-multiplexed program needs arrays p0, p1, ... of one length")
        rails = tuple(whole(n, "N") for n in np.ravel(self.modes if rails is None else rails))
        if sum(rails) < self.modes or min(rails) < 1:
            raise ValueError(f"N is {list(rails)}, but the program uses {self.modes} modes")
        # A template that fills one of the arrays stands for that array in the gates too.
        filled = Values(
            {whole_array(x): parameter(name) for name, x in arrays.items() if whole_array(x)}
        )
        statements = [statement.with_values(filled) for statement in self.statements]
        timing = Multiplexing(rails, arrays, sizes.pop())
        return replace(self, statements=statements, modes=sum(rails), multiplexing=timing)


def _size(array: Any) -> int:
    shaped = isinstance(array, Formula) and array.function in ("array", "shaped")
    return math.prod(array.operands[0]) if shaped else np.size(array)


def is_per_bin(name: str, value: Any) -> bool:
    """Whether this has one value per time bin. A single number never does."""
    is_array = (
        value.function in ("array", "shaped") if isinstance(value, Formula) else np.ndim(value)
    )
    return is_array_name(name) and bool(is_array)


def is_array_name(name: Any) -> bool:
    """Whether a time-multiplexed program keeps its gate values under this name."""
    return isinstance(name, str) and bool(re.fullmatch(r"p[0-9]+", name))


def as_modes(values: Sequence[Any]) -> tuple[int, ...]:
    """Distinct, non-negative integers within the limit."""
    modes = tuple(whole(value, "a mode") for value in values)
    if not modes or min(modes) < 0 or len(set(modes)) < len(modes):
        raise ValueError(f"modes must be distinct and not negative, but are {list(modes)}")
    check_modes(max(modes) + 1, "The program")
    return modes
