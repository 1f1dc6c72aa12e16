"""The score in the source of classical light, in polynomial time and to first order.

A shot is a point `x = μ + √Σ ε` in phase space, for standard normals `ε` and the excess covariance
`Σ`. Its counts are then Poisson, with the intensities `I_k = (x_k² + p_k²) / 2` as their means.
Their log-likelihood `Σ_k (n_k log I_k - I_k)` has this gradient and Hessian in `x`:

    g_i = (n/I - 1) x_i,    H_ij = (n/I - 1) δ_ij - (n/I²) x_i x_j,

where `n` and `I` belong to the mode of quadrature i, and `H` is 0 between different modes. The
score is

    g·dμ + g·(d√Σ) ε + tr[Q dΣ Q (g gᵀ + H)] / 2.

The first two terms move `x` at fixed `ε`, which is the reparametrisation gradient. In the
eigenbasis of `Σ`, `(d√Σ)_ij = dΣ_ij / (√λ_i + √λ_j)`. That fails on the null space of `Σ`, as when
coherent light starts to be squeezed. `Q` projects on that space, and the last term is Price's
theorem there: a change of `Σ` acts on a mean as half the second derivative in `x` does.
"""

import numpy as np
from autograd.tracer import getval, isbox

from ....autodiff.batches import each_array
from ....autodiff.stacks import diagonal, inner, product, transposed
from ....autodiff.tracing import root, times
from ....gaussian.light import Light
from ....sampling.classical import Amplitudes
from ....types import Array, Tensor
from .base import Scoring, broadcasts, log_likelihood
from .clicks import clicks_take_under, of_outcomes
from .counts import log_thinning, of_counts
from .walks import HAFNIAN_SECONDS

_NOISELESS = 1e-9
"""Eigenvalues of `Σ` below this, relative to the largest or to 1, count as 0."""


@log_likelihood.register
@broadcasts
def of_amplitudes(record: Amplitudes, scoring: Scoring) -> Tensor:
    if not scoring.is_first_in_source:
        return of_counts(record, scoring)
    if clicks_take_under(HAFNIAN_SECONDS, record, scoring):
        return of_outcomes(record, scoring)
    return _log_emitted(record, scoring.light) + log_thinning(record, scoring.light)


def _log_emitted(record: Amplitudes, light: Light) -> Tensor:
    """A stand-in for `log P` of the emitted photons of each shot, whose derivative is the score.

    It is linear in `μ` and `Σ`, and needs no normalisation.
    """
    excess, mean = light.moment_generating.scaled(root(light.tilt.weights)).joined()
    amplitudes = record.amplitudes
    intensities = amplitudes.real**2 + amplitudes.imag**2
    inverse = np.divide(1, intensities, np.zeros(intensities.shape), where=intensities > 0)
    ratios = record.photons * inverse
    complex_gradients = 2**0.5 * (ratios - 1) * amplitudes
    gradients = np.concatenate([complex_gradients.real, complex_gradients.imag], axis=-1)
    logs = np.zeros(record.shots) if mean is None else times(gradients, mean)
    if not isbox(excess):
        return logs
    points = 2**0.5 * np.concatenate([amplitudes.real, amplitudes.imag], axis=-1)
    offsets = points - (0 if mean is None else getval(mean)[..., None, :])
    shots = [points, offsets, gradients, np.tile(ratios, 2), np.tile(inverse, 2)]
    if excess.ndim == 2:
        return logs + _through_noise(excess, *shots)
    return logs + each_array(_through_noise, [excess, *shots], [2] * 6)  # six matrices a member


def _through_noise(
    excess: Tensor, points: Array, offsets: Array, gradients: Array, ratios: Array, inverse: Array
) -> Tensor:
    """The two terms of the score that are due to `Σ`.

    Args:
        excess: `Σ`, shape (2 modes, 2 modes). All other arrays have the shape (shots, 2 modes).
        points: `x`.
        offsets: `x - μ`.
        gradients: `g`.
        ratios: `n / I` of each quadrature's mode.
        inverse: `1 / I` likewise. Both are 0 where `I` is.
    """
    # g·(d√Σ) ε, in the eigenbasis. Where there is no noise, ε is unknown and has the mean 0.
    values, vectors = np.linalg.eigh(getval(excess))
    noisy = values > _NOISELESS * max(values[-1], 1)
    roots = np.sqrt(np.where(noisy, values, 0.0))
    rotated = product(vectors.T, product(excess, vectors[:, noisy]))
    root_change = rotated / (roots[:, None] + roots[noisy])
    normals = offsets @ vectors[:, noisy] / roots[noisy]
    moves = product(normals, transposed(root_change))
    logs = inner(gradients @ vectors, moves)
    if noisy.all():
        return logs

    # tr[Q dΣ Q (g gᵀ + H)] / 2. Each entry of H between an x and its p occurs twice.
    modes = len(excess) // 2
    projector = vectors[:, ~noisy] @ vectors[:, ~noisy].T
    change = product(projector, product(excess, projector))
    curvatures = ratios * inverse * points  # (n/I²) x_i
    hessian_diagonal = ratios - 1 - curvatures * points
    minus_hessian_xp = curvatures[..., :modes] * points[..., modes:]
    trace = inner(product(gradients, change), gradients)
    trace = trace + times(hessian_diagonal, diagonal(change))
    return logs + trace / 2 - times(minus_hessian_xp, diagonal(change[:modes, modes:]))
