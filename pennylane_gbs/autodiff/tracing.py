"""Small additions to autograd. This is the one file that looks inside its boxes."""

# ruff: noqa: SLF001

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.core import VJPNode, add_outgrads
from autograd.extend import defvjp, defvjp_argnums, primitive, vspace
from autograd.tracer import getval, isbox, new_box, toposort, trace_stack

from ..types import Array, Table, Tensor
from .frameworks import is_complex, shape_of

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
def times(table: Table, vector: Array) -> Array:
    """`table @ vector`, for a fixed table that may be sparse."""
    return table @ vector


defvjp(times, None, lambda ans, table, vector: lambda g: times(table.T, g))


@primitive
def place(values: Array, index: tuple, shape: tuple[int, ...]) -> Array:
    """Zeros of this shape, with `values` at `index`, which names no entry twice."""
    placed = np.zeros(shape, dtype=values.dtype)
    placed[index] = values
    return placed


defvjp(crop, lambda ans, values, window: lambda g: place(g, window, values.shape))
defvjp(place, lambda ans, values, index, shape: lambda g: crop(g, index))


@primitive
def join(sizes: Sequence[int], *parts: Tensor) -> Array:
    """One vector of many parts, each repeated to its size if it is a single number.

    The derivative of `concatenate` takes a time that is quadratic in the number of parts.
    """
    joined, start = np.empty(sum(sizes)), 0
    for size, part in zip(sizes, parts, strict=True):
        joined[start : start + size] = part
        start += size
    return joined


def _join_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Function:
    edges = [0, *accumulate(args[0])]

    def share(cotangent: Tensor, argnum: int) -> Tensor:
        start, stop, shape = edges[argnum - 1], edges[argnum], shape_of(args[argnum])
        if shape == (stop - start,):
            return cotangent[start:stop]
        total = cotangent[start] if stop == start + 1 else anp.sum(cotangent[start:stop])
        return anp.reshape(total, shape) if shape else total

    return lambda cotangent: [share(cotangent, argnum) for argnum in argnums]


defvjp_argnums(join, _join_vjp)


def root(values: Tensor) -> Tensor:
    """The square root, with zeros taken as constants."""
    if not isbox(values):
        return np.sqrt(values)
    positive = getval(values) > 0
    return anp.sqrt(anp.where(positive, values, 1.0)) * positive


def real_and_imaginary(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """The imaginary part is None if the type is real."""
    return (anp.real(values), anp.imag(values)) if is_complex(values) else (values, None)


def submatrix(matrix: Tensor, index: Array) -> Tensor:
    """The rows and columns `index` of a square matrix."""
    return gather(anp.ravel(matrix), index[:, None] * len(matrix) + index)


def with_value(expression: Tensor, value: Tensor) -> Tensor:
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
    """(vector-Jacobian product in the arguments `live`, value).

    Autograd's own takes one argument, and a tuple of thousands would cost a quadratic time.
    """
    roots = [VJPNode.new_root() for _ in live]
    with trace_stack.new_trace() as trace:
        boxes = [new_box(args[k], trace, node) for k, node in zip(live, roots, strict=True)]
        result = restrict(function, args, live)(boxes)
    connected = isbox(result) and result._trace == trace

    def vjp(cotangent: Tensor) -> list[Tensor]:
        sums = {result._node: (cotangent, False)} if connected else {}
        for node in toposort(*sums) if connected else ():
            if node.parents:
                shares = node.vjp(sums.pop(node)[0])
                for parent, share in zip(node.parents, shares, strict=True):
                    sums[parent] = add_outgrads(sums.get(parent), share)
        return [
            sums[node][0] if node in sums else vspace(args[k]).zeros()
            for k, node in zip(live, roots, strict=True)
        ]

    return vjp, result._value if connected else result


def pullback(function: Function, live: Sequence[int]) -> Function:
    """The function (*args, cotangent) -> gradients in `args[live]`, joined in one vector."""

    def pulled(*args: Tensor) -> Tensor:
        gradients = linearise(function, args[:-1], live)[0](args[-1])
        return anp.concatenate([anp.ravel(gradient) for gradient in gradients])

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
        size = math.prod(shape)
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


@primitive
def with_jacobian(value: Array, jacobian: Callable[[], Array], *args: Array) -> Array:
    """`value`, with this first derivative in the joined `args`. It is found only if it is used."""
    return value


def _with_jacobian_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Function:
    def vjp(cotangent: Tensor) -> list[Tensor]:
        parts = unjoin(anp.dot(args[1](), cotangent), [shape_of(x) for x in args[2:]])
        return [cotangent if argnum == 0 else parts[argnum - 2] for argnum in argnums]

    return vjp


defvjp_argnums(with_jacobian, _with_jacobian_vjp)


def accelerated(function: Function, quick: Callable[..., tuple[Array, Function]]) -> Function:
    """`function`, with its value and its first derivative taken from compiled code.

    `quick(*args)` gives the same value, and the function from a cotangent to the gradients in all
    arguments. Only higher derivatives go through `function` itself.
    """

    def call(*args: Tensor) -> Tensor:
        value, backward = quick(*map(getval, args))
        return _known(_Known(value, backward, function), *args)

    return call


class _Known(NamedTuple):
    value: Array
    backward: Function
    function: Function


@primitive
def _known(known: _Known, *args: Array) -> Array:
    return known.value


def _known_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Function:
    known, *values = args
    live = [argnum - 1 for argnum in argnums]

    def vjp(cotangent: Tensor) -> list[Tensor]:
        if isbox(cotangent) or any(map(isbox, values)):
            return linearise(known.function, values, live)[0](cotangent)
        gradients = known.backward(cotangent)
        return [gradients[k] for k in live]

    return vjp


defvjp_argnums(_known, _known_vjp)
