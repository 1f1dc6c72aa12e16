"""Arguments that depend on a program's free parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import autograd.numpy as anp
import numpy as np

from ..types import Tensor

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
    "shaped": lambda shape, array: anp.reshape(array, shape),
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
        raise ValueError(f"the function {function} is not supported")
    if any(isinstance(operand, Formula) for operand in operands):
        return Formula(function, operands)
    if any(isinstance(operand, str) for operand in operands):
        raise ValueError("text cannot be used in arithmetic")
    return _applied(function, operands)


def _applied(function: str, operands: Any) -> Tensor:
    with np.errstate(all="ignore"):  # the gate that gets a NaN names it
        return FUNCTIONS[function](*operands)


def value_of(argument: Any, values: Mapping[str, Tensor]) -> Tensor:
    """An argument at these values of the free parameters. Autograd may be tracing them."""
    if not isinstance(argument, Formula):
        return argument
    if argument.function is None:
        return values[argument.operands[0]]
    return _applied(argument.function, [value_of(x, values) for x in argument.operands])


def names_in(argument: Any) -> set[str]:
    """The free parameters of an argument."""
    if not isinstance(argument, Formula):
        return set()
    if argument.function is None:
        return {argument.operands[0]}
    return set().union(*map(names_in, argument.operands))


def substituted(argument: Any, replacements: Mapping[str, Any]) -> Any:
    """An argument with numbers or formulas in place of some of its free parameters."""
    if not isinstance(argument, Formula):
        return argument
    if argument.function is None:
        return replacements.get(argument.operands[0], argument)
    return call(argument.function, *(substituted(x, replacements) for x in argument.operands))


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
        raise ValueError(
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
