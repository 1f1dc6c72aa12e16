"""The Jacobians that `score_grad` asks of a tape."""

from itertools import accumulate, pairwise

import autograd.numpy as anp
import numpy as np

from ..autodiff.frameworks import shape_of
from ..autodiff.lift import lift
from ..autodiff.tracing import Function, jacobians, unjoin
from ..types import Tensor
from .circuits.circuit import Circuit


def jacobian_cells(
    circuit: Circuit, function: Function, tensors: list[Tensor], shapes: list
) -> list:
    """For each statistic, its Jacobians in the tape parameters that the circuit asks for."""
    assert circuit.request is not None
    origins = [slot.origin for slot in circuit.parameters.slots]
    live = [k for k, x in enumerate(origins) if x in circuit.request.hyperparameters["argnums"]]
    edges = list(pairwise([0, *accumulate(int(np.prod(shape)) for shape in shapes)]))
    wanted = [shape + shape_of(tensors[k]) for shape in shapes for k in live]

    def joined(*args: Tensor) -> Tensor:
        found = jacobians(function, args, live)
        return anp.concatenate([anp.ravel(x[start:stop]) for start, stop in edges for x in found])

    size = sum(int(np.prod(shape)) for shape in wanted)
    blocks = iter(unjoin(lift(joined, tensors, (size,)), wanted))
    cells = []
    for _ in shapes:
        parts: dict[int, Tensor] = {}
        for origin, block in zip((origins[k] for k in live), blocks, strict=False):
            # A complex parameter has two blocks: for its real part, and then its imaginary part.
            parts[origin] = parts[origin] + 1j * block if origin in parts else block
        cells.append(tuple(parts.values()) if len(parts) > 1 else parts[origin])
    return cells
