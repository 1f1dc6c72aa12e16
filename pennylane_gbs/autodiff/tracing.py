"""Small additions to autograd. This is the one file that looks inside its boxes."""

# ruff: noqa: SLF001

import math
from collections.abc import Callable, Sequence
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


def like(cotangent: Tensor, value: Tensor) -> Tensor:
    """The cotangent of a value that was broadcast, or was made complex."""
    are_plain = type(cotangent) is type(value) is np.ndarray
    if are_plain and cotangent.shape == value.shape and cotangent.dtype is value.dtype:
        return cotangent
    shape, own = shape_of(value), shape_of(cotangent)
    if shape != own:
        extra = len(own) - len(shape)
        spread = [extra + k for k, size in enumerate(shape) if size != own[extra + k]]
        cotangent = anp.sum(cotangent, axis=(*range(extra), *spread))
        cotangent = anp.reshape(cotangent, shape) if spread else cotangent
    return anp.real(cotangent) if is_complex(cotangent) and not is_complex(value) else cotangent


@primitive
def gather(values: Array, index: Array) -> Array:
    """`values[..., index]`. Its derivative is far quicker than that of indexing."""
    return values[index] if values.ndim == 1 else values.take(index, axis=-1)


@primitive
def scatter(values: Array, index: Array, size: int) -> Array:
    """The vector whose entry k is the sum of `values[..., index == k]`."""
    batch = values.shape[: values.ndim - index.ndim]
    places = index.ravel()
    members = math.prod(batch)
    if batch:
        places = np.add.outer(size * np.arange(members), places).ravel()
    if values.dtype.kind in "cO":  # bincount takes neither complex numbers nor those of MPFR
        total = np.zeros(members * size, values.dtype)
        np.add.at(total, places, values.ravel())
    else:
        total = np.bincount(places, values.ravel(), members * size).astype(float, copy=False)
    return total.reshape(*batch, size)


@primitive
def submatrix(matrix: Array, index: Array) -> Array:
    """The rows and columns `index` of a square matrix."""
    return matrix.take(index, axis=-2).take(index, axis=-1)


def _submatrix_vjp(ans: Array, matrix: Tensor, index: Array) -> Function:
    size = matrix.shape[-1]
    return lambda g: anp.reshape(scatter(g, index[:, None] * size + index, size**2), matrix.shape)


defvjp(gather, lambda ans, values, index: lambda g: scatter(g, index, values.shape[-1]))
defvjp(scatter, lambda ans, values, index, size: lambda g: gather(g, index))
defvjp(submatrix, _submatrix_vjp)


@primitive
def crop(values: Array, window: tuple) -> Array:
    """`values[window]` for slices and integers, again with a quicker derivative."""
    return values[window]


@primitive
def times(table: Table, vector: Array) -> Array:
    """`table @ vector`, for a fixed table that may be sparse. Either may be a batch."""
    if vector.ndim == 1:
        return table @ vector
    return (table @ vector.T).T if table.ndim == 2 else (table @ vector[..., None])[..., 0]


def by_column(table: Table) -> Table:
    """The transpose of a table that may be sparse, or may be a batch."""
    return table.T if table.ndim == 2 else table.mT


def _times_vjp(ans: Array, table: Table, vector: Tensor) -> Function:
    return lambda g: like(times(by_column(table), g), vector)


defvjp(times, None, _times_vjp)


@primitive
def place(values: Array, index: tuple, shape: tuple[int, ...]) -> Array:
    """Zeros of this shape, with `values` at `index`, which names no entry twice."""
    placed = np.zeros(shape, dtype=np.asarray(values).dtype)
    placed[index] = values
    return placed


defvjp(crop, lambda ans, values, window: lambda g: place(g, window, values.shape))
defvjp(place, lambda ans, values, index, shape: lambda g: crop(g, index))


def embedded(values: Tensor, rows: Array, size: int, rank: int) -> Tensor:
    """Zeros of this size on each of the last `rank` axes, with `values` on these rows of each."""
    shape = (*values.shape[: values.ndim - rank], *[size] * rank)
    return place(values, (..., *np.ix_(*[rows] * rank)), shape)


def root(values: Tensor) -> Tensor:
    """The square root, with zeros taken as constants."""
    if not isbox(values):
        return np.sqrt(values)
    positive = getval(values) > 0
    return anp.sqrt(anp.where(positive, values, 1.0)) * positive


def real_and_imaginary(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """The imaginary part is None if the type is real."""
    return (anp.real(values), anp.imag(values)) if is_complex(values) else (values, None)


def with_value(expression: Tensor, value: Tensor) -> Tensor:
    """Something that equals `value` and has the derivatives of `expression`."""
    if isbox(expression) and not isbox(value):
        return _standing_for(expression, value)
    return value + (expression - getval(expression))


@primitive
def _standing_for(expression: Array, value: Array) -> Array:
    """`value`. Adding the difference broadcasts it, and passes on a NaN in the expression."""
    return value + (expression - expression)


defvjp(_standing_for, lambda ans, expression, value: lambda g: like(g, expression))


def log_of_change(value: Tensor) -> Tensor:
    """0, with the derivatives of `log(value)`. Those take no power of a tiny value."""
    return anp.log(value / getval(value))


@primitive
def exp_of_change(logs: Array) -> Array:
    """`exp(logs)`, divided by its present value. It equals 1, and has the derivative of `logs`."""
    return 1 + (logs - logs)  # ones, but NaN where a log is not finite


defvjp(exp_of_change, lambda ans, logs: lambda g: g * ans)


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
    """The vector-Jacobian product of `function` in the arguments `live`, and its value.

    Autograd's `make_vjp` takes one argument, and a tuple of thousands would take quadratic time.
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
    """Cut a vector of any framework, or a batch of them, into arrays of these shapes."""
    batch = tuple(vector.shape[:-1])
    parts, start = [], 0
    for shape in shapes:
        size = math.prod(shape)
        if shape:
            part = vector if len(shapes) == 1 else vector[..., start : start + size]
            parts.append(part if shape == (size,) else part.reshape(batch + shape))
        elif isbox(vector):
            parts.append(crop(vector, (slice(None), start) if batch else (start,)))
        else:
            parts.append(vector[:, start] if batch else vector[start])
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
        _, jacobian, *values = args
        parts = unjoin(anp.dot(jacobian(), cotangent), [shape_of(x) for x in values])
        return [cotangent if argnum == 0 else parts[argnum - 2] for argnum in argnums]

    return vjp


defvjp_argnums(with_jacobian, _with_jacobian_vjp)


def accelerated(function: Function, quick: Callable[..., tuple[Array, Function]]) -> Function:
    """`function`, with its value and its first derivative taken from compiled code.

    `quick(*args)` gives the same value, and the function from a cotangent to the gradients in all
    arguments. The gradient of an argument that a batch shares may have a row for each member. Only
    higher derivatives go through `function` itself.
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
        return [like(gradients[k], values[k]) for k in live]

    return vjp


defvjp_argnums(_known, _known_vjp)
