"""An autograd function as a jax primitive.

`jax.custom_vjp` has no forward mode, which `jax.hessian` needs, and `jax.custom_jvp` would need
the whole Jacobian. A primitive with a JVP and a transpose rule has neither drawback.
"""

from collections.abc import Callable, Sequence
from functools import partial
from traceback import walk_stack
from typing import Any

import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from ..types import Array, Tensor
from .frameworks import framework_of, is_live, shape_of
from .mapping import OfTraced, Pullback, mapped
from .tracing import Function, linearise, pullback, unjoin

_host = Primitive("pennylane_gbs")


def call(
    function: Function, args: Sequence[Tensor], shape: tuple[int, ...], ranks: Sequence[int] | None
) -> Tensor:
    """`function(*args)`. Arguments that jax does not trace stay on the host, in full precision."""
    dtype = jnp.result_type(float, *(x for x in args if framework_of(x) == "jax"))
    return _bind(OfTraced.of(function, args, ranks), list(filter(is_live, args)), shape, dtype)


def _bind(
    function: Function, args: Sequence[Tensor], shape: tuple, dtype: Any, transpose: Any = None
) -> Tensor:
    return _host.bind(*args, function=function, shape=shape, dtype=dtype, transpose=transpose)


def _run(*args: Tensor, function: Function, shape: tuple, dtype: Any, **_: Any) -> Array:
    value = function(*(np.asarray(x, dtype=float) for x in args))
    return np.asarray(value, dtype=dtype).reshape(shape)


def _eagerly(*args: Tensor, **params: Any) -> Tensor:
    return jnp.asarray(_run(*args, **params))


def _result(*_: Any, shape: tuple, dtype: Any, **__: Any) -> Any:
    return jax.core.ShapedArray(shape, dtype)


def _staged(*args: Tensor, **params: Any) -> Tensor:
    result = jax.ShapeDtypeStruct(params["shape"], params["dtype"])
    return jax.pure_callback(lambda *values: _run(*values, **params), result, *args)


def _jvp(primals: Sequence[Tensor], tangents: Sequence[Tensor], **params: Any) -> tuple:
    live = [k for k, t in enumerate(tangents) if not isinstance(t, ad.Zero)]
    pulled = Pullback(params["function"], live)
    shape = params["shape"]
    count = len(primals)

    def pushed(*args: Tensor) -> Tensor:
        # The pullback is linear in the cotangent, so its own pullback is the JVP.
        vjp, _ = linearise(pulled, [*args[:count], np.ones(shape)], [count])
        return vjp(anp.concatenate([anp.ravel(t) for t in args[count:]]))[0]

    args = [*primals, *(tangents[k] for k in live)]
    tangent = _bind(pushed, args, shape, params["dtype"], transpose=(pulled, count))
    return _host.bind(*primals, **params), tangent


def _transpose(cotangent: Tensor, *args: Tensor, dtype: Any, transpose: Any, **_: Any) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * len(args)
    pulled, count = transpose
    kinds = [t.aval if ad.is_undefined_primal(t) else t for t in args[count:]]
    joined = _bind(pulled, [*args[:count], cotangent], (sum(t.size for t in kinds),), dtype)
    parts = unjoin(joined, [shape_of(t) for t in kinds])
    return [None] * count + [
        part.astype(t.aval.dtype) if ad.is_undefined_primal(t) else None
        for part, t in zip(parts, args[count:], strict=True)
    ]


def _over_first_axis(args: Sequence, axes: Sequence, function: Function) -> tuple:
    """The arguments with their mapped axis first, its size, and the function that takes them."""
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(args, axes, strict=True)]
    size = next(len(x) for x, a in zip(moved, axes, strict=True) if a is not None)
    return moved, size, mapped(function, size, [axis is not None for axis in axes])


def _batch(args: Sequence[Tensor], axes: Sequence[int | None], **params: Any) -> tuple:
    moved, size, function = _over_first_axis(args, axes, params["function"])
    transpose = None
    if params["transpose"] is not None:
        count = params["transpose"][1]

        def pulled(*values: Tensor) -> Tensor:
            zeros = [np.zeros(shape_of(x)) for x in moved[count:]]
            return pullback(function, range(count, len(moved)))(*values[:-1], *zeros, values[-1])

        transpose = (pulled, count)
    return _bind(function, moved, (size, *params["shape"]), params["dtype"], transpose), 0


_host.def_impl(_eagerly)
_host.def_abstract_eval(_result)
mlir.register_lowering(_host, mlir.lower_fun(_staged, multiple_results=False))
ad.primitive_jvps[_host] = _jvp
ad.primitive_transposes[_host] = _transpose
batching.primitive_batchers[_host] = _batch


def at_run_time(
    function: Callable[..., Array], args: Sequence[Tensor], shape: tuple, ranks: Sequence[int]
) -> Tensor:
    """Call a function with side effects on every run of the compiled program, not once.

    Under `jax.vmap` it is called once, with a batch.
    """
    stopped = [jax.lax.stop_gradient(x) for x in args if is_live(x)]
    function = OfTraced.of(function, args, ranks)
    return _once.bind(*stopped, function=function, shape=shape, dtype=jnp.result_type(float))


def _staged_once(*args: Tensor, **params: Any) -> Tensor:
    result = jax.ShapeDtypeStruct(params["shape"], params["dtype"])
    return io_callback(partial(_run, **params), result, *args)


def _batch_once(
    args: Sequence, axes: Sequence, *, function: Function, shape: tuple, dtype: Any
) -> tuple:
    moved, size, function = _over_first_axis(args, axes, function)
    return _once.bind(*moved, function=function, shape=(size, *shape), dtype=dtype), 0


def _kept_in_loop(trace: Any, *tracers: Any, **params: Any) -> Any:
    """In older jax, the gradient of a loop takes out of it any call whose arguments stay the same.

    It does so even for `io_callback`. One more argument, which counts as unknown, prevents that.
    """
    if any(frame.f_code.co_name == "_scan_known_hoisting" for frame, _ in walk_stack(None)):
        tracers = (*tracers, trace.instantiate_const(trace.new_const(np.float32(0))))
    return trace.default_process_primitive(_once, tracers, params)


# An effect keeps jax from dropping the call, or repeating it for a gradient. That of
# `jax.debug.callback` is allowed under all transformations, unlike that of `io_callback`.
_EFFECTS = jax.make_jaxpr(lambda: jax.debug.callback(print))().effects

_once = Primitive("pennylane_gbs_shots")
_once.def_impl(_eagerly)
_once.def_effectful_abstract_eval(lambda *args, **params: (_result(**params), _EFFECTS))
mlir.register_lowering(_once, mlir.lower_fun(_staged_once, multiple_results=False))
batching.primitive_batchers[_once] = _batch_once
getattr(partial_eval, "custom_partial_eval_rules", {})[_once] = _kept_in_loop


def forbid_derivative(args: Sequence[Tensor], message: str) -> None:
    """Raise `message` if jax differentiates with respect to any of `args`."""

    @jax.custom_jvp
    def identity(x: Tensor) -> Tensor:
        return x

    @identity.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        raise ValueError(message)

    for x in filter(is_live, args):
        identity(x)
