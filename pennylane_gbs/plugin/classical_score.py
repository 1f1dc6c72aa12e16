"""The score in the source of classical light, in polynomial time and to first order.

A shot is a point `x = μ + √Σ ε` in phase space, then Poisson counts. Where `Σ` has noise, move `x`
at fixed `ε`. Where it has none, as when coherent light starts to be squeezed, use Price's theorem:
a change of `Σ` acts on a mean as half the second derivative in `x` does.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import root
from ..gaussian.state import GaussianState
from ..sampling.base import Draw
from ..types import Tensor

_NOISELESS = 1e-9


def log_classical(state: GaussianState, draw: Draw) -> Tensor:
    """`log P` of the emitted photons of each shot, normalised."""
    excess, mean = state.moment_kernel.scaled(root(state.tilt.weights)).joined()
    points = 2**0.5 * np.hstack([draw.amplitudes.real, draw.amplitudes.imag])
    intensities = np.tile(np.abs(draw.amplitudes) ** 2, 2)
    inverse = np.divide(1, intensities, np.zeros(points.shape), where=intensities > 0)
    ratios = np.tile(draw.counted, 2) * inverse
    slopes = (ratios - 1) * points  # of the log of the Poisson probabilities
    logs = np.zeros(draw.shots) if mean is None else anp.dot(slopes, mean)
    if not isbox(excess):
        return logs

    values, vectors = np.linalg.eigh(getval(excess))
    noisy = values > _NOISELESS * max(values[-1], 1)
    roots = np.sqrt(values * noisy)
    rotated = anp.dot(vectors.T, anp.dot(excess, vectors[:, noisy]))
    offsets = (points - (0 if mean is None else getval(mean))) @ vectors[:, noisy]
    moves = anp.dot(
        offsets / roots[noisy], anp.transpose(rotated / (roots[:, None] + roots[noisy]))
    )
    logs = logs + anp.sum(slopes @ vectors * moves, axis=1)
    if noisy.all():
        return logs

    quiet = vectors[:, ~noisy] @ vectors[:, ~noisy].T
    change, modes = anp.dot(quiet, anp.dot(excess, quiet)), state.modes
    curvatures = ratios * inverse * points
    second = anp.sum(anp.dot(slopes, change) * slopes, axis=1)
    second = second + anp.dot(ratios - 1 - curvatures * points, anp.diag(change))
    across = curvatures[:, :modes] * points[:, modes:]
    return logs + second / 2 - anp.dot(across, anp.diag(change[:modes, modes:]))
