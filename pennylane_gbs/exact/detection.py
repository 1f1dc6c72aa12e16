"""What probabilities are computed from: the light as some of the detectors see it."""

import numpy as np
from autograd.tracer import isbox

from ..autodiff.batches import agreed
from ..autodiff.tracing import gather
from ..gaussian.light import Light
from ..numerics.generating import GeneratingFunction, LoopMatrix
from ..types import Array, Tensor


def detected(light: Light, modes: Array | None = None) -> tuple[GeneratingFunction, Tensor, Tensor]:
    """The generating function `Z`, the weights `w` and the log of `P(vacuum)`, on `modes`.

    Lost photons and all other modes are summed over, so that `E[Π zⁿ] = Z(w z) / Z(w)`.
    """
    tilt = light.tilt
    every = np.arange(light.modes)
    modes = every if modes is None else modes
    generating, weights = light.source.fine_bargmann.generating, tilt.detected
    if tilt.lost is not None or len(modes) < light.modes:
        is_unseen = np.ones(light.modes)
        is_unseen[modes] = 0
        unseen = weights * is_unseen + (0 if tilt.lost is None else tilt.lost)
        generating = generating.around(unseen)
    if modes.tolist() != every.tolist():
        generating, weights = generating.on(modes), gather(weights, modes)
    return generating, weights, -generating.log_partition(weights)


def amplitudes(light: Light) -> LoopMatrix | None:
    """The matrix whose loop hafnians are amplitudes, if the detected state is pure."""
    source, lost = light.source.fine_bargmann, light.tilt.lost
    if not source.pure or isbox(lost) or (lost is not None and agreed(lost.any(axis=-1))):
        return None
    return LoopMatrix(source.pairs, source.loops)
