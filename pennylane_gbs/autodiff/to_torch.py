"""An autograd function as a torch operation."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from ..types import Tensor
from .frameworks import detach, shape_of
from .tracing import Function, linearise, pullback, unjoin


class _Lifted(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Function, recording: bool, *tensors: Tensor) -> Tensor:
        live = [k for k, x in enumerate(tensors) if x.requires_grad and recording]
        args = [np.array(detach(x), dtype=float) for x in tensors]
        ctx.function, ctx.live = function, live
        ctx.save_for_backward(*tensors)
        with torch.set_grad_enabled(recording):  # so that a user's function shows what it trains
            ctx.vjp, value = linearise(function, args, live) if live else (None, function(*args))
        return torch.tensor(np.asarray(value, dtype=float))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, ...]:
        tensors = ctx.saved_tensors

        def pulled(cotangent: Tensor) -> Tensor:
            if torch.is_grad_enabled():  # this gradient may be differentiated in turn
                return call(pullback(ctx.function, ctx.live), [*tensors, cotangent])
            return torch.from_numpy(
                np.concatenate([np.ravel(g) for g in ctx.vjp(detach(cotangent))])
            )

        if _has_numbers(cotangent):
            joined = pulled(cotangent)
        else:
            units = (np.eye(1, cotangent.numel(), k) for k in range(cotangent.numel()))
            rows = [pulled(torch.from_numpy(x).reshape(cotangent.shape)) for x in units]
            joined = cotangent.reshape(-1) @ torch.stack(rows).to(cotangent.dtype)
        parts = unjoin(joined, [shape_of(tensors[k]) for k in ctx.live])
        gradients = {k: g.to(tensors[k]) for k, g in zip(ctx.live, parts, strict=True)}
        return None, None, *(gradients.get(k) for k in range(len(tensors)))


def _has_numbers(cotangent: Tensor) -> bool:
    """False under `vectorize=True`, where torch hides a batch in it. That gets the Jacobian."""
    try:
        cotangent.detach()
    except RuntimeError:
        return False
    return True


def call(function: Function, args: Sequence[Tensor]) -> Tensor:
    """`function(*args)`, in the widest type of the torch arguments, on the first one's device."""
    tensors = [x if torch.is_tensor(x) else torch.tensor(detach(x), dtype=float) for x in args]
    result = _Lifted.apply(function, torch.is_grad_enabled(), *tensors)
    floats = [x for x in args if torch.is_tensor(x) and x.is_floating_point()] or [result]
    return result.to(floats[0].device, reduce(torch.promote_types, (x.dtype for x in floats)))
