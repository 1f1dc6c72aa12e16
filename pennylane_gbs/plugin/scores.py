"""The log-likelihood of all that is known about each shot. Its derivative is the score."""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import derivative_order, times
from ..gaussian.forms import Bargmann
from ..gaussian.likelihood import log_probabilities
from ..gaussian.state import GaussianState
from ..numerics import hafnian_slopes, torontonian
from ..numerics.kernel import block
from ..sampling.base import Draw
from ..types import Array, Table, Tensor

_PURE = 1e-12
"""Eigenvalues of the thermal block below this are rounding."""


def log_likelihood(
    state: GaussianState, draw: Draw, detector: str, normalised: bool, max_terms: float
) -> Tensor:
    """Up to constants, and to the normalisation unless that is asked for."""
    if not draw.resolved:
        return log_observed(state, draw.detected, "threshold")
    if not state.trains_source:
        logs = log_filters(state, draw)
    elif derivative_order(*state.traced) > 1:
        return _to_any_order(state, draw, detector)
    elif detector == "threshold" and _clicks_are_cheaper(draw):
        return log_observed(state, draw.outcomes(detector), detector)
    else:
        logs = log_filters(state, draw) + _log_source(state, draw, max_terms)
    return logs - state.log_partition if normalised else logs


def log_power(counts: Table, rates: Tensor) -> Tensor:
    """`Σ_k counts_k · log rates_k` for each row, leaving out rates of zero."""
    return times(counts.astype(float), anp.log(anp.where(getval(rates) > 0, rates, 1.0)))


def log_filters(state: GaussianState, draw: Draw) -> Tensor:
    """The part that depends on the weights and the loss."""
    trained = [k for k, each in enumerate(state.filters) if isbox(each.values)]
    if draw.fields is None and not any(
        f.is_loss for f in state.filters[: max(trained, default=0) + 1]
    ):
        return log_power(draw.counted, state.tilt.weights)  # lost photons have the same score
    logs, lost = log_power(draw.detected, state.tilt.detected), state.tilt.lost
    if isbox(lost) and draw.lost is not None:
        logs = logs + log_power(draw.lost, lost)
    if isbox(lost) and draw.fields is not None:
        # In heterodyne outcomes, s^n reads exp((1 - 1/s) |α|²) / s.
        lost = anp.where((getval(lost) > 0) & draw.fields.any(axis=0), lost, 1.0)
        logs = (
            logs - anp.dot(np.abs(draw.fields) ** 2, getval(lost) / lost) - anp.sum(anp.log(lost))
        )
    return logs


def log_observed(state: GaussianState, outcomes: Array, detector: str) -> Tensor:
    """`log P` of what the detectors reported, from the model alone and to any order."""
    remedy = "This gradient needs the probability of every shot. Lower the mean photon number, or "
    remedy += "use shots=None." if state.trains_source else "use click_score='x-<x>'."
    logs = log_probabilities(state, outcomes, detector, remedy)
    _check_possible(np.isfinite(getval(logs)))
    return logs


def _check_possible(possible: Array) -> None:
    if not possible.all():
        raise ValueError(
            f"The model cannot produce {np.sum(~possible)} of the {len(possible)} shots, so it has "
            "no score for them. If the machine loses photons, say so with gbs.Loss."
        )


def _to_any_order(state: GaussianState, draw: Draw, detector: str) -> Tensor:
    if detector == "threshold" or draw.fields is not None:
        return log_observed(state, draw.outcomes(detector), detector)
    # Where the lost photons were counted, the hafnians are those of the light before the loss.
    lossless = GaussianState(state.source).weighted(state.tilt.weights)
    thinning = log_filters(state, draw) - log_power(draw.counted, state.tilt.weights)
    return log_observed(lossless, draw.counted, "pnr") + thinning


def _clicks_are_cheaper(draw: Draw) -> bool:
    """Their score is also the quieter one, so it wins when both are quick."""
    return torontonian.seconds(draw.detected > 0) < hafnian_slopes.seconds(draw.counted) + 5e-3


def _log_source(state: GaussianState, draw: Draw, max_terms: float) -> Tensor:
    """The part that depends on the source, to first order.

    Given the noise that chose a pure state, and the fields of the lost light, a shot's amplitude
    is a loop hafnian of its counted photons alone. That is half the size of a mixed state's.
    """
    light = state.source.bargmann.weighted(getval(state.tilt.weights))
    numbers, counts = state.emitted, draw.counted
    if numbers.thermal is not None and draw.noise is None:  # hardware does not tell its noise
        return _log_hafnian(_doubled(light), _doubled(numbers), np.tile(counts, 2), 0.0, max_terms)

    if numbers.thermal is not None and draw.noise is not None:
        root, moving_root = _square_root(numbers.thermal, light.thermal)
        light = _displaced(light, anp.dot(draw.noise, anp.transpose(moving_root)))
        numbers = _displaced(numbers, draw.noise @ root.T)
    leaked: Tensor = 0.0
    if draw.fields is not None and state.transmission is not None:
        leaked = draw.fields * np.sqrt(1 - state.transmission)
    return 2 * _log_hafnian(light, numbers, counts, leaked, max_terms)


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
    _check_possible(possible)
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
