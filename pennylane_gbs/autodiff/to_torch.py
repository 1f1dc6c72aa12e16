"""An autograd function as a torch operation."""

from collections.abc import Sequence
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
        if torch.is_grad_enabled():  # this gradient may be differentiated in turn
            joined = call(pullback(ctx.function, ctx.live), [*tensors, cotangent])
            parts = unjoin(joined, [shape_of(tensors[k]) for k in ctx.live])
        else:
            parts = [torch.from_numpy(np.array(g)) for g in ctx.vjp(detach(cotangent))]
        gradients = {k: g.to(tensors[k]) for k, g in zip(ctx.live, parts, strict=True)}
        return None, None, *(gradients.get(k) for k in range(len(tensors)))


def call(function: Function, args: Sequence[Tensor]) -> Tensor:
    """`function(*args)`, with the type and device of the first floating-point torch argument."""
    tensors = [x if torch.is_tensor(x) else torch.tensor(detach(x), dtype=float) for x in args]
    result = _Lifted.apply(function, torch.is_grad_enabled(), *tensors)
    like = next((x for x in args if torch.is_tensor(x) and x.is_floating_point()), result)
    return result.to(like)
