"""The score in the source from each shot's loop hafnian, to first order and without its norm.

`leaked` is the heterodyned part of each mode's amplitude, with one row per shot; or 0.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ...autodiff.stacks import block
from ...autodiff.tracing import times
from ...gaussian.forms import Bargmann
from ...gaussian.light import Light
from ...numerics.hafnians import log_gradients
from ...types import Array, Tensor
from .clicks import check_possible

_PURE = 1e-12
"""Eigenvalues of the thermal block below this are rounding."""


def hafnian_seconds(light: Bargmann, counts: Array) -> Array:
    if light.pure:
        return log_gradients.seconds(light.pairs, counts)
    return log_gradients.seconds(light.coupled, counts * (counts + 2.0))  # it is doubled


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
    """The same for mixed light, at the noise that chose a pure state for each shot."""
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
    """To first order, `log |c|` for the coefficient `c` of `x^n` in `exp(z·Bz/2 + γ·z)`.

    Here `z = x + leaked`, and `γ` may have a row for each shot.
    """
    loops = numbers.loops
    if np.ndim(leaked):
        loops = leaked @ numbers.pairs + (0 if loops is None else loops)
    means, covariances, possible = log_gradients.log_gradients(
        numbers.pairs, loops, counts, max_terms
    )
    check_possible(possible)
    means, pairs = means + leaked, light.pairs + 0j
    logs = times(covariances, anp.ravel(pairs)) / 2
    if means.any():
        drives = anp.dot(means, pairs) / 2 + (0 if light.loops is None else light.loops)
        logs = logs + anp.sum(means * drives, axis=1)
    return anp.real(logs)


def _square_root(thermal: Array, moving: Tensor) -> tuple[Array, Tensor]:
    """The Hermitian root of `thermal`, and a matrix that moves as that root does with `moving`."""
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
    return Bargmann(
        matrix, None, None if loops is None else anp.concatenate([loops, anp.conj(loops)])
    )
