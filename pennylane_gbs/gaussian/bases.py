"""The light that circuits and functions start from."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import shape_of
from ..autodiff.lift import as_real
from ..inputs.checks import (
    as_array,
    as_symmetric,
    as_tensor,
    as_weights,
    check_length,
    check_square,
    flattened,
    real_tensor,
)
from ..inputs.labels import labels_of
from ..types import Array, Tensor
from .forms import Bargmann, Moments
from .light import Light
from .state import GaussianState, light_of, symmetrised

_CACHED_MODES = 64
"""Checking a larger base takes no longer than comparing it with an earlier one."""


def of_matrix(matrix: Tensor) -> Light:
    """The light of a base's matrix, which autograd may be tracing. A large one is not copied."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and len(matrix) <= _CACHED_MODES:
        return _of_entries(matrix.tobytes(), matrix.dtype, len(matrix))
    return Light(Bargmann(symmetrised(matrix, "base")))


@lru_cache(16)
def _of_entries(entries: bytes, kind: np.dtype, modes: int) -> Light:
    """The key is the matrix itself, so a change in place cannot leave this stale."""
    matrix = np.frombuffer(entries, kind).reshape(modes, -1).copy()
    return Light(Bargmann(symmetrised(matrix, "base")))


def fixed_light(base: Any, name: str = "base") -> Light:
    """A base in plain numbers, given as a state or as a matrix."""
    if not isinstance(base, GaussianState):
        return Light(Bargmann(as_symmetric(base, name).copy()))  # the caller may change it later
    for tensor in light_of(base).traced:
        as_array(tensor, name)
    return light_of(base).detached


def weighted_base(weights: Any, base: Any) -> tuple[list[Tensor], Callable[..., Light], int]:
    """For `lift`: real tensors, the function that makes the checked light of them, and modes."""
    given = light_of(base) if isinstance(base, GaussianState) else None
    arrays = given.traced if given else [as_tensor(base, "base")]
    modes = given.modes if given else check_square(shape_of(arrays[0]), "base")
    weights = flattened(real_tensor(weights, "weights", labels_of(base)))
    check_length(shape_of(weights), modes, "weights")
    tensors, rejoin = as_real(arrays)

    def build(weights: Tensor, *reals: Tensor) -> Light:
        as_weights(getval(weights), modes)
        light = given.with_traced(rejoin(reals)) if given else of_matrix(*rejoin(reals))
        return light.weighted(weights + 0.0).check()

    return [weights, *tensors], build, modes


def side_by_side(lights: Sequence[tuple[Light, Array]], total: int) -> Light:
    """Independent light, each on its own modes, among `total` modes of vacuum."""
    if not lights:
        return Light(Moments.vacuum(total))
    if len(lights) == 1 and lights[0][1].tolist() == list(range(total)):
        return lights[0][0]

    def add(a: Tensor | None, b: Tensor | None) -> Tensor | None:
        if a is None or b is None:
            return b if a is None else a
        return a + b

    sources = [
        (light.source if len(lights) == 1 else light.source.bargmann).placed(modes, total)
        for light, modes in lights
    ]
    parts = [reduce(add, alike) for alike in zip(*(s.parts for s in sources), strict=True)]
    filters = tuple(each.placed(modes, total) for light, modes in lights for each in light.filters)
    return Light(sources[0].with_parts(parts), filters)
