"""Arguments that depend on a program's free parameters."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import autograd.numpy as anp
import numpy as np

from ...types import Tensor
from .faults import Unsupported

FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(anp, name) for name in ("sqrt", "exp", "log", "sign", "arctan2")},
    **{
        prefix + name: getattr(anp, prefix + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("", "arc")
    },
    "abs": anp.abs,
    "re": anp.real,
    "im": anp.imag,
    "arg": anp.angle,
    "conjugate": anp.conj,
    "floor": anp.floor,
    "ceiling": anp.ceil,
    "mod": anp.mod,
    "max": lambda *values: reduce(anp.maximum, values),
    "min": lambda *values: reduce(anp.minimum, values),
    "+": lambda *values: reduce(anp.add, values),
    "*": lambda *values: reduce(anp.multiply, values),
    "-": anp.subtract,
    "/": anp.true_divide,
    "**": anp.power,
    "[]": lambda array, index: anp.ravel(array)[whole(index, "an index")],
    "array": lambda shape, *entries: anp.reshape(anp.array(entries), shape),
    "shaped": lambda shape, array: (
        anp.reshape(array, shape) if np.ndim(array) else array * np.ones(shape)
    ),
}


@dataclass(frozen=True, eq=False)
class Formula:
    """`function(*operands)`; or, if the function is None, the free parameter `operands[0]`."""

    function: str | None
    operands: tuple

    def __repr__(self) -> str:
        return f"a formula in {', '.join(sorted(names_in(self)))}"


def parameter(name: str) -> Formula:
    return Formula(None, (name,))


def call(function: str, *operands: Any) -> Any:
    """A formula, or its value if it has no free parameter."""
    if function not in FUNCTIONS:  # SymPy writes asin for arcsin, and Abs for abs
        spellings = (function.lower(), "arc" + function[1:] if function[0] == "a" else "")
        function = next((name for name in spellings if name in FUNCTIONS), function)
    if function not in FUNCTIONS:
        raise Unsupported(f"the function {function} is not supported")
    if any(isinstance(operand, Formula) for operand in operands):
        return Formula(function, operands)
    if any(isinstance(operand, str) for operand in operands):
        raise ValueError("text cannot be used in arithmetic")
    with np.errstate(all="ignore"):  # the gate that gets a NaN names it
        return FUNCTIONS[function](*operands)


def parts_of(arguments: Iterable[Any], skipped: Container[Formula] = ()) -> list[Formula]:
    """Each formula in these once, after those that it is made of. They may share many parts."""
    found: dict[Formula, None] = {}
    waiting = [(x, False) for x in arguments if isinstance(x, Formula)]
    while waiting:
        formula, is_ready = waiting.pop()
        if is_ready:
            found[formula] = None
        elif formula not in found and formula not in skipped:
            waiting.append((formula, True))
            waiting += [(x, False) for x in formula.operands if isinstance(x, Formula)]
    return list(found)


class Values:
    """Arguments with these in place of free parameters: numbers, traced ones, or other formulas."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = given
        self._known: dict[Formula, Any] = {}

    def of(self, argument: Any) -> Any:
        if not isinstance(argument, Formula):
            return argument
        for part in parts_of([argument], self._known):
            if part.function is None:
                self._known[part] = self._given.get(part.operands[0], part)
            else:
                self._known[part] = call(part.function, *map(self.of, part.operands))
        return self._known[argument]


def names_in(*arguments: Any) -> set[str]:
    """The free parameters of some arguments."""
    return {part.operands[0] for part in parts_of(arguments) if part.function is None}


def whole_array(argument: Any) -> str:
    """The name of the template that stands for this whole array, if there is one."""
    is_shaped = isinstance(argument, Formula) and argument.function == "shaped"
    return (
        argument.operands[1].operands[0] if is_shaped and not argument.operands[1].function else ""
    )


def array_of(entries: list) -> Any:
    """An array, or the formula of one, from nested lists."""
    table = np.array(entries, dtype=object)
    if any(isinstance(entry, list | str | np.ndarray) for entry in table.flat):
        raise ValueError("an array needs rows of equal length that hold numbers")
    if any(isinstance(entry, Formula) for entry in table.flat):
        return Formula("array", (table.shape, *table.flat))
    return np.array(entries)


def whole(value: Any, name: str) -> int:
    """An integer, from a number that is one."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not math.isfinite(value) or value != int(value):
        raise ValueError(f"{name} must be a whole number, but is {value!r}")
    return int(value)


def from_sympy(value: Any) -> Any:
    """An argument as Strawberry Fields and Blackbird hold it, as a number, array or formula."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return array_of(np.vectorize(from_sympy, otypes=[object])(value).tolist())
    if not type(value).__module__.startswith(("sympy", "strawberryfields", "blackbird")):
        return value
    if type(value).__name__ in ("MeasuredParameter", "RegRefTransform"):
        raise Unsupported(
            f"it depends on the measurement {value}, and feed-forward is not supported"
        )
    if value.is_Symbol:
        return parameter(value.name)
    if value.is_number:
        number = complex(value)
        return number if number.imag else number.real
    name = type(value).__name__
    function = {"Add": "+", "Mul": "*", "Pow": "**"}.get(name, name)
    return call(function, *map(from_sympy, value.args))
