"""What probabilities are computed from: the light as some of the detectors see it."""

import autograd.numpy as anp
import numpy as np

from ..autodiff.tracing import real_and_imaginary
from ..numerics.kernel import Kernel, LoopMatrix
from ..types import Array, Tensor
from .light import Light


def detected(light: Light, modes: Array | None = None) -> tuple[Kernel, Tensor, Tensor]:
    """(kernel, weights, log of the vacuum probability) for the detectors on `modes`."""
    every, tilt = np.arange(light.modes), light.tilt
    modes = every if modes is None else modes
    kernel, log_vacuum = light.source.kernel, -light.log_partition
    if tilt.lost is not None or len(modes) < light.modes:
        unseen = tilt.detected * ~np.isin(every, modes) + (0 if tilt.lost is None else tilt.lost)
        kernel, log_vacuum = kernel.around(unseen), log_vacuum + kernel.log_partition(unseen)
    if np.array_equal(modes, every):
        return kernel, tilt.detected, log_vacuum
    return kernel.on(modes), tilt.detected[modes], log_vacuum


def amplitudes(light: Light) -> LoopMatrix | None:
    """The matrix whose loop hafnians are amplitudes, if the detected state is pure."""
    source = light.source.bargmann
    if not source.pure or light.tilt.lost is not None:
        return None
    if source.loops is None:
        return LoopMatrix(*real_and_imaginary(source.pairs))
    return LoopMatrix(
        *real_and_imaginary(source.pairs), anp.real(source.loops), anp.imag(source.loops)
    )
