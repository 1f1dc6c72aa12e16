"""What probabilities are computed from: the light as some of the detectors see it."""

import autograd.numpy as anp
import numpy as np

from ..autodiff.tracing import real_and_imaginary
from ..numerics.kernel import Kernel, LoopMatrix
from ..types import Array, Tensor
from .state import GaussianState


def detected(state: GaussianState, modes: Array | None = None) -> tuple[Kernel, Tensor, Tensor]:
    """(kernel, weights, log of the vacuum probability) for the detectors on `modes`."""
    every, tilt = np.arange(state.modes), state.tilt
    modes = every if modes is None else modes
    kernel, log_vacuum = state.source.kernel, -state.log_partition
    if tilt.lost is not None or len(modes) < state.modes:
        unseen = tilt.detected * ~np.isin(every, modes) + (0 if tilt.lost is None else tilt.lost)
        kernel, log_vacuum = kernel.around(unseen), log_vacuum + kernel.log_partition(unseen)
    if np.array_equal(modes, every):
        return kernel, tilt.detected, log_vacuum
    return kernel.on(modes), tilt.detected[modes], log_vacuum


def amplitudes(state: GaussianState) -> LoopMatrix | None:
    """The matrix whose loop hafnians are amplitudes, if the detected state is pure."""
    light = state.source.bargmann
    if not light.pure or state.tilt.lost is not None:
        return None
    if light.loops is None:
        return LoopMatrix(*real_and_imaginary(light.pairs))
    return LoopMatrix(
        *real_and_imaginary(light.pairs), anp.real(light.loops), anp.imag(light.loops)
    )
