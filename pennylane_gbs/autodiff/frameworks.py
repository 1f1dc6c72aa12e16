"""Tell autograd, torch and jax arrays apart, without importing torch or jax."""

import importlib
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox

from ..types import Array, Tensor


def framework_of(value: Any) -> str | None:
    """ "autograd" for a value that autograd is tracing, "torch", "jax", or None."""
    if isbox(value):
        return "autograd"
    torch, jax = sys.modules.get("torch"), sys.modules.get("jax")
    if torch is not None and isinstance(value, torch.Tensor):
        return "torch"
    if jax is not None and isinstance(value, jax.Array):
        return "jax"
    return None


def is_live(value: Tensor) -> bool:
    """Whether a framework is following this value, to differentiate or compile it."""
    framework = framework_of(value)
    if framework == "torch":
        return value.requires_grad and sys.modules["torch"].is_grad_enabled()
    if framework == "jax":
        return isinstance(value, sys.modules["jax"].core.Tracer)
    return framework is not None


def is_abstract(value: Tensor) -> bool:
    """Whether the value has no numbers yet, as under `jax.jit` and `jax.vmap`."""
    return framework_of(value) == "jax" and is_live(value) and value.to_concrete_value() is None


def is_staged(tensors: Sequence[Tensor]) -> bool:
    """Whether jax runs the caller later: under `jax.jit`, `jax.vmap` or a loop primitive."""
    jax = sys.modules.get("jax")
    if jax is None:
        return False
    if any(map(is_abstract, tensors)):
        return True
    # Look at the trace first: an operation would start a jax backend that nobody asked for.
    core = sys.modules.get("jax.extend.core") or importlib.import_module("jax.extend.core")
    find_trace = getattr(core, "find_top_trace", None) or jax.core.find_top_trace
    if type(find_trace(())).__name__ == "EvalTrace":
        return False
    return is_abstract(jax.numpy.add(0, 0))


def detach(value: Tensor) -> Array:
    """The numbers in a tensor, as a NumPy array that may share its memory."""
    framework = framework_of(value)
    if framework == "torch":
        if value.dtype == sys.modules["torch"].bfloat16:  # NumPy has no such type
            value = value.float()
        return value.detach().cpu().resolve_conj().resolve_neg().numpy()
    if framework == "jax" and is_live(value):
        return np.asarray(value.to_concrete_value())
    return np.asarray(getval(value))


def shape_of(value: Tensor) -> tuple[int, ...]:
    """The shape of a tensor or a number."""
    return tuple(getattr(value, "shape", ()))


def is_complex(value: Tensor) -> bool:
    """Whether the tensor's type is complex."""
    dtype = getattr(value, "dtype", None)
    if dtype is None:
        return isinstance(getval(value), complex)
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)
