"""Small additions to autograd."""

from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd import make_vjp
from autograd.extend import defvjp, defvjp_argnums, primitive
from autograd.tracer import getval, isbox

from .types import Array, Table, Tensor

Function = Callable[..., Tensor]


@primitive
def plain(value: Tensor) -> Array:
    """A bare float64 array, in the forward and in the backward pass."""
    return np.asarray(value, dtype=float)


defvjp(plain, lambda ans, value: plain)


@primitive
def gather(values: Array, index: Array) -> Array:
    """`values[index]` for a vector. Its derivative is far quicker than that of indexing."""
    return values[index]


@primitive
def scatter(values: Array, index: Array, size: int) -> Array:
    """The vector whose entry k is the sum of `values[index == k]`."""
    if values.dtype != object:
        return np.bincount(index.ravel(), values.ravel(), size).astype(float, copy=False)
    total = np.zeros(size, dtype=object)
    np.add.at(total, index, values)
    return total


defvjp(gather, lambda ans, values, index: lambda g: scatter(g, index, len(values)))
defvjp(scatter, lambda ans, values, index, size: lambda g: gather(g, index))


@primitive
def crop(values: Array, window: tuple) -> Array:
    """`values[window]` for slices and integers, again with a quicker derivative."""
    return values[window]


@primitive
def _pad(values: Array, window: tuple, shape: tuple[int, ...]) -> Array:
    padded = np.zeros(shape, dtype=values.dtype)
    padded[window] = values
    return padded


defvjp(crop, lambda ans, values, window: lambda g: _pad(g, window, values.shape))
defvjp(_pad, lambda ans, values, window, shape: lambda g: crop(g, window))


@primitive
def times(table: Table, vector: Array) -> Array:
    """`table @ vector`, for a fixed table that may be sparse."""
    return table @ vector


defvjp(times, None, lambda ans, table, vector: lambda g: times(table.T, g))


def submatrix(matrix: Tensor, index: Array) -> Tensor:
    """The rows and columns `index` of a square matrix."""
    return gather(anp.ravel(matrix), index[:, None] * len(matrix) + index)


def with_value(expression: Tensor, value: Array) -> Tensor:
    """Something that equals `value` and has the derivatives of `expression`."""
    return value + (expression - getval(expression))


def derivative_order(*tensors: Tensor) -> int:
    """How many times autograd is differentiating with respect to any of these."""
    traces = set()
    for tensor in tensors:
        while isbox(tensor):
            traces.add(tensor._trace)
            tensor = tensor._value
    return len(traces)


def restrict(function: Function, args: Sequence[Tensor], live: Sequence[int]) -> Function:
    """`function` as a function of one tuple, which holds the arguments at the positions `live`."""

    def restricted(values: Sequence[Tensor]) -> Tensor:
        full = list(args)
        for place, position in enumerate(live):
            full[position] = values[place]
        return function(*full)

    return restricted


def linearise(function: Function, args: Sequence[Tensor], live: Sequence[int]) -> tuple:
    """(vector-Jacobian product in the arguments `live`, value)."""
    restricted = restrict(function, args, live)

    def connected(values: Tensor) -> Tensor:
        result = restricted(values)
        if isbox(result) and result._trace == values._trace:
            return result
        return result + 0 * anp.sum(values[0])  # a true zero, of which autograd need not warn

    return make_vjp(connected)(tuple(args[k] for k in live))


def pullback(function: Function, live: Sequence[int]) -> Function:
    """The function (*args, cotangent) -> gradients in `args[live]`, joined in one vector."""

    def pulled(*args: Tensor) -> Tensor:
        gradients = linearise(function, args[:-1], live)[0](args[-1])
        return anp.concatenate([anp.ravel(gradients[k]) for k in range(len(live))])

    return pulled


def jacobians(function: Function, args: Sequence[Tensor], live: Sequence[int]) -> list[Tensor]:
    """The Jacobian of a vector function in each of `args[live]`, from one call of it."""
    vjp, value = linearise(function, args, live)
    rows = [vjp(np.eye(1, len(value), row)[0]) for row in range(len(value))]
    return [anp.stack([row[k] for row in rows]) for k in range(len(live))]


def unjoin(vector: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Cut a vector of any framework into arrays of these shapes."""
    parts, start = [], 0
    for shape in shapes:
        size = int(np.prod(shape))
        parts.append(vector[start : start + size].reshape(shape) if shape else vector[start])
        start += size
    return parts


@primitive
def replayed(function: Function, *args: Array) -> Array:
    """`function(*args)`, which keeps nothing in memory and runs again to be differentiated."""
    return function(*args)


def _replayed_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Function:
    function, *values = args
    live = [argnum - 1 for argnum in argnums]

    def vjp(cotangent: Tensor) -> list[Tensor]:
        joined = replayed(pullback(function, live), *values, cotangent)
        return unjoin(joined, [anp.shape(values[k]) for k in live])

    return vjp


defvjp_argnums(replayed, _replayed_vjp)
