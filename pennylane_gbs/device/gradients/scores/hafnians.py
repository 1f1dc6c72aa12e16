"""The score in the source from each shot's loop hafnian, to first order and without its norm.

For pure light, `P(n) ∝ |c|²`, where `c` is the coefficient of `x^n` in `exp(z·Bz/2 + γ·z)` at
`z = x + leaked`. With `m` and `V` for the formal mean and covariance of `z` that
`numerics.hafnians.log_gradients` defines,

    d log c = tr(V dB) / 2 + m·(dB m / 2 + dγ).

The score is `2 Re d log c`. For mixed light, `P(n) ∝ c` for the matrix of `_doubled` and the counts
`(n, n)`, so the score is `Re d log c`. The functions here return the score with `B` and `γ` in
place of their changes. That value means nothing, but its derivative is the score.

`leaked` is the heterodyned part of each mode's amplitude, shape (shots, modes); or 0.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ....autodiff.stacks import block
from ....autodiff.tracing import times
from ....gaussian.forms import Bargmann
from ....gaussian.light import Light
from ....numerics.hafnians import log_gradients
from ....types import Array, Tensor
from .clicks import check_possible

_PURE = 1e-12
"""Eigenvalues of the thermal block below this are rounding."""


def hafnian_seconds(light: Bargmann, counts: Array) -> Array:
    """The rough time of the score of each row of `counts`."""
    if light.pure:
        return log_gradients.seconds(light.pairs, counts)
    # Each mode occurs twice, which gives as many terms as a count of (n + 1)² - 1.
    return log_gradients.seconds(light.coupled, counts * (counts + 2.0))


def log_mixed_hafnians(light: Light, counts: Array, leaked: Tensor, max_terms: float) -> Tensor:
    """The log-hafnians of any light. The hafnian of mixed light has twice the size."""
    moving, numbers = _emitted(light)
    if numbers.pure:
        return 2 * _log_hafnian(moving, numbers, counts, leaked, max_terms)
    leaked = np.hstack([leaked, leaked.conj()]) if np.ndim(leaked) else leaked
    return _log_hafnian(_doubled(moving), _doubled(numbers), np.tile(counts, 2), leaked, max_terms)


def log_purified_hafnians(
    noise: Array, light: Light, counts: Array, leaked: Tensor, max_terms: float
) -> Tensor:
    """The log-hafnians of mixed light, at the size of those of pure light.

    Given its `noise` ε, a shot is pure, with the loops `γ + √C ε`.
    """
    moving, numbers = _emitted(light)
    root, moving_root = _square_root(numbers.thermal, moving.thermal)
    moving = _displaced(moving, anp.dot(noise, anp.transpose(moving_root)))
    numbers = _displaced(numbers, noise @ root.T)
    return 2 * _log_hafnian(moving, numbers, counts, leaked, max_terms)


def _emitted(light: Light) -> tuple[Bargmann, Bargmann]:
    """The light before its loss: as it moves with the source, and in plain numbers."""
    return light.source.bargmann.weighted(getval(light.tilt.weights)), light.emitted.bargmann


def _log_hafnian(
    light: Bargmann, numbers: Bargmann, counts: Array, leaked: Tensor, max_terms: float
) -> Tensor:
    """To first order, `log |c|` of each shot.

    Args:
        light: `B` and `γ` as they are being differentiated. `γ` may have a row for each shot.
        numbers: The same in plain numbers.
        counts: The `n`, shape (shots, modes).
    """
    loops = numbers.loops
    if np.ndim(leaked):
        loops = leaked @ numbers.pairs + (0 if loops is None else loops)
    means, covariances, possible = log_gradients.log_gradients(
        numbers.pairs, loops, counts, max_terms
    )
    check_possible(possible)
    means = means + leaked
    pairs = light.pairs + 0j
    logs = times(covariances, anp.ravel(pairs)) / 2
    if means.any():
        drives = anp.dot(means, pairs) / 2 + (0 if light.loops is None else light.loops)
        logs = logs + anp.sum(means * drives, axis=1)
    return anp.real(logs)


def _square_root(thermal: Array, moving: Tensor) -> tuple[Array, Tensor]:
    """The Hermitian root of `thermal`, and a matrix that moves as that root does with `moving`.

    In the eigenbasis, `(d√C)_ij = dC_ij / (√λ_i + √λ_j)`. It is taken as 0 where both `λ` are 0.
    """
    values, vectors = np.linalg.eigh(thermal)
    roots = np.sqrt(np.maximum(values, 0))
    mixed = (values > _PURE)[:, None] | (values > _PURE)
    gains = np.divide(1, roots[:, None] + roots, np.zeros(mixed.shape), where=mixed)
    rotated = anp.dot(vectors.conj().T, anp.dot(moving, vectors)) * gains
    moving_root = anp.dot(vectors, anp.dot(rotated, vectors.conj().T))
    return (vectors * roots) @ vectors.conj().T, moving_root


def _displaced(light: Bargmann, shifts: Tensor) -> Bargmann:
    return Bargmann(light.pairs, None, shifts if light.loops is None else shifts + light.loops)


def _doubled(light: Bargmann) -> Bargmann:
    """`[[B, C], [Cᵀ, B̄]]` and `(γ, γ̄)`, whose loop hafnians are probabilities."""
    pairs, thermal, loops = (None if part is None else part + 0j for part in light.parts)
    matrix = block(pairs, thermal, anp.transpose(thermal), anp.conj(pairs))
    if loops is not None:
        loops = anp.concatenate([loops, anp.conj(loops)])
    return Bargmann(matrix, None, loops)
