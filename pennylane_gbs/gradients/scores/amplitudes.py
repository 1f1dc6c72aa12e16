"""The score in the source of classical light, in polynomial time and to first order.

A shot is a point `x = μ + √Σ ε` in phase space, then Poisson counts. Where `Σ` has noise, move `x`
at fixed `ε`. Where it has none, as when coherent light starts to be squeezed, use Price's theorem:
a change of `Σ` acts on a mean as half the second derivative in `x` does.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import root
from ...gaussian.light import Light
from ...sampling.classical import Amplitudes
from ...types import Tensor
from .base import Scoring, log_likelihood
from .clicks import clicks_take_under, of_outcomes
from .counts import log_thinning, of_counts
from .walks import HAFNIAN_SECONDS

_NOISELESS = 1e-9


@log_likelihood.register
def of_amplitudes(record: Amplitudes, scoring: Scoring) -> Tensor:
    if not scoring.is_first_in_source:
        return of_counts(record, scoring)
    if clicks_take_under(HAFNIAN_SECONDS, record, scoring):
        return of_outcomes(record, scoring)
    return _log_emitted(record, scoring.light) + log_thinning(record, scoring.light)


def _log_emitted(record: Amplitudes, light: Light) -> Tensor:
    """`log P` of the emitted photons of each shot, normalised."""
    excess, mean = light.moment_generating.scaled(root(light.tilt.weights)).joined()
    points = 2**0.5 * np.hstack([record.amplitudes.real, record.amplitudes.imag])
    intensities = np.tile(np.abs(record.amplitudes) ** 2, 2)
    inverse = np.divide(1, intensities, np.zeros(points.shape), where=intensities > 0)
    ratios = np.tile(record.photons, 2) * inverse
    gradients = (ratios - 1) * points  # of the log of the Poisson probabilities
    logs = np.zeros(record.shots) if mean is None else anp.dot(gradients, mean)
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
    logs = logs + anp.sum(gradients @ vectors * moves, axis=1)
    if noisy.all():
        return logs

    quiet = vectors[:, ~noisy] @ vectors[:, ~noisy].T
    change, modes = anp.dot(quiet, anp.dot(excess, quiet)), light.modes
    curvatures = ratios * inverse * points
    second = anp.sum(anp.dot(gradients, change) * gradients, axis=1)
    second = second + anp.dot(ratios - 1 - curvatures * points, anp.diag(change))
    across = curvatures[:, :modes] * points[:, modes:]
    return logs + second / 2 - anp.dot(across, anp.diag(change[:modes, modes:]))
