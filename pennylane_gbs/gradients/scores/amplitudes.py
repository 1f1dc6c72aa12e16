"""The score in the source of classical light, in polynomial time and to first order.

A shot is a point `x = μ + √Σ ε` in phase space, then Poisson counts. Where `Σ` has noise, move `x`
at fixed `ε`. Where it has none, as when coherent light starts to be squeezed, use Price's theorem:
a change of `Σ` acts on a mean as half the second derivative in `x` does.
"""

import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.batches import each_array
from ...autodiff.stacks import diagonal, inner, product, transposed
from ...autodiff.tracing import root, times
from ...gaussian.light import Light
from ...sampling.classical import Amplitudes
from ...types import Array, Tensor
from .base import Scoring, broadcasts, log_likelihood
from .clicks import clicks_take_under, of_outcomes
from .counts import log_thinning, of_counts
from .walks import HAFNIAN_SECONDS

_NOISELESS = 1e-9


@log_likelihood.register
@broadcasts
def of_amplitudes(record: Amplitudes, scoring: Scoring) -> Tensor:
    if not scoring.is_first_in_source:
        return of_counts(record, scoring)
    if clicks_take_under(HAFNIAN_SECONDS, record, scoring):
        return of_outcomes(record, scoring)
    return _log_emitted(record, scoring.light) + log_thinning(record, scoring.light)


def _log_emitted(record: Amplitudes, light: Light) -> Tensor:
    """`log P` of the emitted photons of each shot, normalised."""
    excess, mean = light.moment_generating.scaled(root(light.tilt.weights)).joined()
    amplitudes = record.amplitudes
    intensities = amplitudes.real**2 + amplitudes.imag**2
    inverse = np.divide(1, intensities, np.zeros(intensities.shape), where=intensities > 0)
    ratios = record.photons * inverse
    pull = 2**0.5 * (ratios - 1) * amplitudes
    gradients = np.concatenate([pull.real, pull.imag], -1)  # of the log Poisson probabilities
    logs = np.zeros(record.shots) if mean is None else times(gradients, mean)
    if not isbox(excess):
        return logs
    points = 2**0.5 * np.concatenate([amplitudes.real, amplitudes.imag], axis=-1)
    offsets = points - (0 if mean is None else getval(mean)[..., None, :])
    shots = [points, offsets, gradients, np.tile(ratios, 2), np.tile(inverse, 2)]
    if excess.ndim == 2:
        return logs + _through_noise(excess, *shots)
    return logs + each_array(_through_noise, [excess, *shots], [2] * 6)


def _through_noise(
    excess: Tensor, points: Array, offsets: Array, gradients: Array, ratios: Array, inverse: Array
) -> Tensor:
    """The part that is due to `Σ`. All other arguments have a row for each shot."""
    values, vectors = np.linalg.eigh(getval(excess))
    noisy = values > _NOISELESS * max(values[-1], 1)
    roots = np.sqrt(values * noisy)
    rotated = product(vectors.T, product(excess, vectors[:, noisy]))
    normals = offsets @ vectors[:, noisy] / roots[noisy]
    moves = product(normals, transposed(rotated / (roots[:, None] + roots[noisy])))
    logs = inner(gradients @ vectors, moves)
    if noisy.all():
        return logs

    quiet = vectors[:, ~noisy] @ vectors[:, ~noisy].T
    change, modes = product(quiet, product(excess, quiet)), len(excess) // 2
    curvatures = ratios * inverse * points
    second = inner(product(gradients, change), gradients)
    second = second + times(ratios - 1 - curvatures * points, diagonal(change))
    across = curvatures[..., :modes] * points[..., modes:]
    return logs + second / 2 - times(across, diagonal(change[:modes, modes:]))
