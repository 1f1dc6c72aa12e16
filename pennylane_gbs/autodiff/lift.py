"""Run one implementation under autograd, torch and jax.

All numerics are written once, in double precision, with `autograd.numpy`. `lift` presents such a
function to torch or jax as a single operation, whose derivatives are again lifted functions. So
every order of derivative agrees across frameworks, and single-precision callers lose digits only
in their own inputs and outputs.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnum, primitive
from autograd.tracer import isbox

from ..types import Array, Tensor
from .frameworks import detach, framework_of, is_complex, is_live
from .tracing import plain


def leading_framework(tensors: Sequence[Tensor]) -> str | None:
    """The framework in which results of these arguments belong."""
    tensors = [x for x in tensors if type(x) is not np.ndarray]
    found = {framework_of(x) for x in tensors if is_live(x)} or {framework_of(x) for x in tensors}
    names = sorted(name for name in found if name)
    if len(names) > 1:
        raise ValueError(f"The arguments mix {' and '.join(names)} arrays. Use one framework.")
    return names[0] if names else None


def lift(
    function: Callable[..., Tensor],
    tensors: Sequence[Tensor],
    shape: tuple[int, ...],
    ranks: Sequence[int] | None = None,
) -> Tensor:
    """`function(*tensors)`, a real array of this shape, in the framework of the real `tensors`.

    Given the `ranks` of its arguments, the function takes a batch, which serves `jax.vmap`.
    """
    framework = leading_framework(tensors)
    if framework == "torch":
        from . import to_torch

        return to_torch.call(function, tensors)
    if framework == "jax":
        from . import to_jax

        return to_jax.call(function, tensors, shape, ranks)
    arrays = [x if type(x) is np.ndarray else plain(x if isbox(x) else detach(x)) for x in tensors]
    return plain(function(*arrays))


def split_complex(tensor: Tensor) -> list[Tensor]:
    """[real part] or [real part, imaginary part], so that lifted functions see real arrays."""
    if not is_complex(tensor):
        return [tensor]
    return [anp.real(tensor), anp.imag(tensor)] if isbox(tensor) else [tensor.real, tensor.imag]


def join_complex(parts: Sequence[Tensor]) -> Tensor:
    """The inverse of `split_complex`."""
    return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]


def join_stacked(parts: Tensor) -> Tensor:
    """Complex matrices, from their real and imaginary parts along the third axis from the end."""
    if isbox(parts):
        return _join_stacked(parts)
    if type(parts) is np.ndarray:  # without a copy for each step
        matrices = parts[..., 0, :, :].astype(complex)
        matrices.imag = parts[..., 1, :, :]
        return matrices
    return parts[..., 0, :, :] + 1j * parts[..., 1, :, :]


_join_stacked = primitive(join_stacked)
defvjp(_join_stacked, lambda ans, parts: lambda g: anp.stack([anp.real(g), -anp.imag(g)], -3))


def as_real(tensors: Sequence[Tensor]) -> tuple[list[Tensor], Callable[[Sequence], list[Tensor]]]:
    """Split tensors into real ones for `lift`, and give the function that joins them again."""
    parts = [split_complex(tensor) for tensor in tensors]
    spans = list(pairwise([0, *accumulate(map(len, parts))]))
    reals = [part for pair in parts for part in pair]
    return reals, lambda values: [join_complex(values[start:stop]) for start, stop in spans]


@primitive
def _dead_end(value: Array, message: str, *_: Tensor) -> Array:
    return value


def _refuse(argnum: int, ans: Array, args: tuple, kwargs: dict) -> Callable[[Tensor], Tensor]:
    def vjp(_: Tensor) -> Tensor:
        raise ValueError(args[1])

    return vjp


defvjp_argnum(_dead_end, _refuse)


def without_derivative(value: Array, tensors: Sequence[Tensor], message: str) -> Tensor:
    """`value` in the framework of `tensors`; differentiating through it raises `message`."""
    framework = leading_framework(tensors)
    if framework == "autograd":
        return _dead_end(value, message, *filter(isbox, tensors))
    if framework is None:
        return value
    if np.issubdtype(value.dtype, np.integer):  # no framework differentiates integers
        from pennylane import math

        return math.asarray(value, like=framework)
    return lift(lambda *live: _dead_end(value, message, *live), tensors, value.shape)
