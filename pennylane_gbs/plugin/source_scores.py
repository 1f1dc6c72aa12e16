"""The score in the source of the light, which gates and matrices move. It holds to first order.

There are three ways to it: the probability of a shot's clicks, its hafnian, and the steps of the
walks that made it. Each is the mean of the next, given less about the shot. So the earlier ones are
quieter, and a choice between two that looks only at that lesser knowledge adds no bias.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import place, times
from ..errors import LimitError
from ..gaussian.forms import Bargmann
from ..gaussian.state import GaussianState
from ..numerics import hafnian_slopes, torontonian
from ..numerics.kernel import block
from ..sampling.base import Draw
from ..types import Array, Tensor

HAFNIAN_SECONDS = 1e-5
"""A shot of a loop soup gets its hafnian if that takes no longer than this."""

_MOST_SECONDS = 0.05
"""A shot, on average, for hafnians that only zero entries ask for."""

_PURE = 1e-12
"""Eigenvalues of the thermal block below this are rounding."""


def by_clicks(state: GaussianState, draw: Draw, detector: str) -> bool:
    """Whether the probability of the clicks is affordable, or more so than the hafnians."""
    if detector != "threshold":
        return False
    clicks = draw.detected > 0
    seconds = torontonian.seconds(clicks)
    if draw.steps is None and draw.amplitudes is None:  # many photons a click make long hafnians
        bunched = state.emission.mean_photons.sum() > 3 * clicks.sum(axis=1).mean()
        return seconds < (np.inf if bunched else 0.01 + 5e-5 * draw.shots)
    return seconds < 0.01 + HAFNIAN_SECONDS * draw.shots


def check_affordable(state: GaussianState, draw: Draw, detector: str) -> None:
    """Refuse long hafnians for the shots of a loop soup, whose steps miss some trained entries."""
    draw = draw._replace(steps=None).dense()
    seconds = _seconds(state.emitted, draw.counted).sum()
    if seconds > max(_MOST_SECONDS * draw.shots, 10) and not by_clicks(state, draw, detector):
        raise LimitError(
            "Entries of the matrix that are exactly 0 are being trained. Their derivative needs "
            f"each shot's hafnian, and these have up to {draw.counted.sum(axis=1).max()} photons. "
            "Train only the other entries, in polynomial time, with gbs.WAW(..., mask=A != 0); or "
            "start all entries above 0; or use shots=None."
        )


def _seconds(light: Bargmann, counts: Array) -> Array:
    if light.pure:
        return hafnian_slopes.seconds(light.pairs, counts)
    return hafnian_slopes.seconds(light.coupled, counts * (counts + 2.0))  # it is doubled


def log_source(state: GaussianState, draw: Draw, max_terms: float) -> Tensor:
    """The part of each shot's log-likelihood that depends on the source, without its norm."""
    if draw.steps is None:
        return _by_hafnians(state, draw, max_terms)
    dim = _seconds(state.emitted, draw.counted) <= HAFNIAN_SECONDS
    logs, rows = _by_steps(state, draw) * ~dim, np.flatnonzero(dim)
    if not len(rows):
        return logs
    quieter = _by_hafnians(state, Draw(draw.counted[rows]), max(max_terms, 1e6))
    return logs + place(quieter, (rows,), dim.shape)


def _by_steps(state: GaussianState, draw: Draw) -> Tensor:
    """The weight of a soup holds each entry once for each step along it."""
    logs, start, modes = np.zeros(draw.shots), 0, state.modes
    for part, size in zip(state.source.bargmann.parts, (modes**2, modes**2, modes), strict=True):
        if isbox(part):
            numbers = getval(part)
            inverse = np.divide(1, numbers, np.zeros_like(numbers), where=numbers != 0)
            steps = draw.steps[:, start : start + size]
            logs = logs + times(steps, anp.ravel(anp.real(part * inverse)))
        start += size
    return logs


def _by_hafnians(state: GaussianState, draw: Draw, max_terms: float) -> Tensor:
    """A mixed state's has twice the size, unless the noise that chose a pure one is known."""
    light = state.source.bargmann.weighted(getval(state.tilt.weights))
    numbers, counts = state.emitted, draw.counted
    leaked: Tensor = 0.0
    if draw.fields is not None and state.transmission is not None:
        leaked = draw.fields * np.sqrt(1 - state.transmission)
    if numbers.thermal is not None and draw.noise is None:
        leaked = np.hstack([leaked, leaked.conj()]) if np.ndim(leaked) else leaked
        return _log_hafnian(
            _doubled(light), _doubled(numbers), np.tile(counts, 2), leaked, max_terms
        )
    if numbers.thermal is not None:
        root, moving_root = _square_root(numbers.thermal, light.thermal)
        light = _displaced(light, anp.dot(draw.noise, anp.transpose(moving_root)))
        numbers = _displaced(numbers, draw.noise @ root.T)
    return 2 * _log_hafnian(light, numbers, counts, leaked, max_terms)


def check_possible(possible: Array) -> None:
    if not possible.all():
        raise ValueError(
            f"The model cannot produce {np.sum(~possible)} of the {len(possible)} shots, so it has "
            "no score for them. For recorded or measured clicks, give the machine's own loss with "
            "gbs.Loss. For gates on a machine that differs from the model, use "
            "diff_method='parameter-shift' or 'finite-diff'."
        )


def _log_hafnian(
    light: Bargmann, numbers: Bargmann, counts: Array, leaked: Tensor, max_terms: float
) -> Tensor:
    """To first order, `log |c|` for the coefficient `c` of `x^n` in `exp(z·Bz/2 + γ·z)`.

    Here `z = x + leaked`, and `γ` may have a row for each shot.
    """
    loops = numbers.loops
    if np.ndim(leaked):
        loops = leaked @ numbers.pairs + (0 if loops is None else loops)
    means, covariances, possible = hafnian_slopes.log_slopes(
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
    return (vectors * roots) @ vectors.conj().T, anp.dot(
        vectors, anp.dot(rotated, vectors.conj().T)
    )


def _displaced(light: Bargmann, shifts: Tensor) -> Bargmann:
    return Bargmann(light.pairs, None, shifts if light.loops is None else shifts + light.loops)


def _doubled(light: Bargmann) -> Bargmann:
    """`[[B, C], [Cᵀ, B̄]]` and `(γ, γ̄)`, whose loop hafnians are probabilities."""
    pairs, thermal, loops = (None if part is None else part + 0j for part in light.parts)
    matrix = block(pairs, thermal, anp.transpose(thermal), anp.conj(pairs))
    return Bargmann(
        matrix, None, None if loops is None else anp.concatenate([loops, anp.conj(loops)])
    )
