"""The states that circuits and functions start from."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ..autodiff.lift import as_real
from ..autodiff.tracing import place
from ..checks import as_array, as_symmetric, as_tensor, check_length, check_square, real_tensor
from ..frameworks import shape_of
from ..types import Array, Tensor
from .filters import Filter
from .forms import Bargmann, Moments
from .state import GaussianState, symmetrised


def of_matrix(matrix: Tensor) -> GaussianState:
    """The state of a base's matrix, which autograd may be tracing. The matrix is not copied."""
    return GaussianState(Bargmann(symmetrised(matrix, "base")))


def fixed_state(base: Any, name: str = "base") -> GaussianState:
    """A base in plain numbers, given as a state or as a matrix."""
    if not isinstance(base, GaussianState):
        return GaussianState(Bargmann(as_symmetric(base, name)))
    for tensor in base.traced:
        as_array(tensor, name)
    return base.detached


def weighted_base(
    weights: Any, base: Any
) -> tuple[list[Tensor], Callable[..., GaussianState], int]:
    """For `lift`: real tensors, the function that makes the checked state of them, and modes."""
    if isinstance(base, GaussianState):
        arrays, modes = base.traced, base.modes
    else:
        arrays = [as_tensor(base, "base")]
        modes = check_square(shape_of(arrays[0]), "base")
    weights = real_tensor(weights, "weights")
    check_length(shape_of(weights), modes, "weights")
    tensors, rejoin = as_real(arrays)

    def build(weights: Tensor, *reals: Tensor) -> GaussianState:
        values = rejoin(reals)
        state = base.with_traced(values) if isinstance(base, GaussianState) else of_matrix(*values)
        return state.weighted(weights).check()

    return [weights, *tensors], build, modes


def side_by_side(states: Sequence[tuple[GaussianState, Array]], total: int) -> GaussianState:
    """Independent states, each on its own modes, among `total` modes of vacuum."""
    if not states:
        return GaussianState(Moments.vacuum(total))
    if len(states) == 1 and np.array_equal(states[0][1], np.arange(total)):
        return states[0][0]

    def add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
        if a is None or b is None:
            return b if a is None else a
        return a + b

    sources = [
        (state.source if len(states) == 1 else state.source.bargmann).placed(modes, total)
        for state, modes in states
    ]
    parts = [reduce(add, alike) for alike in zip(*(s.parts for s in sources), strict=True)]
    filters = tuple(
        Filter(place(values, (modes,), (total,)) + ~np.isin(np.arange(total), modes), is_loss)
        for state, modes in states
        for values, is_loss in state.filters
    )
    return GaussianState(sources[0].with_parts(parts), filters)
