"""Derivatives that samples cannot give.

A score is blind to outcomes that cannot occur yet. So it misses the first photons that a perfect
channel would lose, and the first that a dark mode would gain.
"""

from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.lift import split_complex
from ..autodiff.tracing import derivative_order, linearise
from ..checks import is_single
from ..errors import warn
from ..gaussian.forms import Bargmann, Moments
from ..gaussian.state import GaussianState
from ..programs.gates import Gate
from ..types import Array, Tensor


def visible(gate: Gate, shots: int) -> Gate:
    """The gate, with only such derivatives as samples can see."""
    if gate.name in ("Loss", "ThermalLoss"):
        _check_transmission(gate.params[0], f"{gate.name}: ", shots)
    if gate.name in ("Thermal", "ThermalLoss"):
        warmth = gate.params[-1]
        if isbox(warmth) and not np.all(getval(warmth)):
            raise ValueError(
                f"{gate.name}: samples say nothing about the derivative at mean_photons of exactly "
                "0. Start well above it, or use shots=None."
            )
        if isbox(warmth):
            _check_distance(getval(warmth), f"{gate.name}: mean_photons", shots)
    if gate.name == "Covariance" and isbox(gate.params[0]):
        check_base(GaussianState(Moments(gate.params[0])), shots)
    if gate.name == "Interferometer" and isbox(gate.params[0]):
        return gate._replace(params=(_along_unitaries(gate.params[0], shots),))
    return gate


def check_base(base: GaussianState, shots: int) -> None:
    """The same for a trained state."""
    for values, is_loss in base.filters:
        if is_loss:
            _check_transmission(values, "", shots)
    if isinstance(base.source, Moments) and isbox(base.source.excess):
        thermal = base.detached.source.bargmann.thermal
        if thermal is None or np.linalg.eigvalsh(thermal)[0] < 1e-6:
            warn(
                "The trained covariance is pure in some modes. Samples give its gradient along "
                "covariances that stay so, and are blind to added noise. If your parameters keep "
                "it pure, the gradient is right; otherwise start from a mixed state, or use "
                "shots=None."
            )


def _check_transmission(values: Tensor, prefix: str, shots: int) -> None:
    if isbox(values) and np.isin(getval(values), (0, 1)).any():
        raise ValueError(
            f"{prefix}Samples say nothing about the derivative at a transmission of exactly 0 or "
            "1. Start well between them, or use shots=None."
        )
    if isbox(values):
        _check_distance(
            np.minimum(getval(values), 1 - getval(values)), f"{prefix}transmission", shots
        )


def _check_distance(distances: Array, name: str, shots: int) -> None:
    """Just inside a boundary, the estimate is right only through outcomes that hardly ever come."""
    if np.min(distances, initial=1) < min(0.01, 5 / shots):
        warn(
            f"{name} is within {np.min(distances):.1g} of its boundary. Its gradient then rests on "
            f"outcomes that {shots} shots rarely hold, and is far off in most runs. Move away from "
            "the boundary, take more shots, or use shots=None."
        )


def _along_unitaries(matrix: Tensor, shots: int) -> Tensor:
    """The same matrix, held to lose nothing of the inputs of which it now loses nothing."""
    numbers = getval(matrix)
    if not np.isfinite(numbers).all():
        return matrix
    gains, vectors = np.linalg.eigh(numbers.conj().T @ numbers)
    lossless = np.abs(gains - 1) < (2e-5 if is_single(numbers) else 2e-7)
    _check_distance(1 - gains[~lossless & (gains < 1)], "Interferometer: the loss of matrix", shots)
    order = derivative_order(matrix)
    if not lossless.any() or gains[-1] > 1 + 2e-5 or (order > 1 and not lossless.all()):
        return matrix
    projector = vectors[:, lossless] @ vectors[:, lossless].conj().T
    for _ in range(order):  # each Newton-Schulz step makes more orders right
        gram = anp.dot(anp.conj(anp.transpose(matrix)), matrix)
        surplus = anp.dot(projector, anp.dot(gram - getval(gram), projector))
        matrix = matrix - anp.dot(matrix, surplus) / 2
    return matrix


def check_second_derivatives(
    state_at: Callable[[Sequence[Tensor]], GaussianState], params: Sequence[Tensor]
) -> None:
    """Refuse if the parameters move the amplitude of one or two photons away from 0."""
    numbers = [getval(x) for x in params]
    light = state_at(numbers).source.bargmann
    loops = np.zeros(light.modes) if light.loops is None else light.loops
    warmth = np.zeros(light.modes) if light.thermal is None else light.thermal.diagonal().real
    pairs = np.abs(light.pairs + np.outer(loops, loops)) ** 2
    pairs += np.outer(warmth, warmth + np.abs(loops) ** 2) + np.outer(np.abs(loops) ** 2, warmth)
    no_pair, no_single = pairs < 1e-24, warmth + np.abs(loops) ** 2 < 1e-24

    def dark_amplitudes(moved: Bargmann) -> list[Tensor]:
        pairs, thermal, loops = moved.parts
        parts = [(pairs if loops is None else pairs + anp.outer(loops, loops)) * no_pair]
        return parts + [x * no_single for x in (thermal, loops) if x is not None]

    if (no_pair.any() or no_single.any()) and _moves(dark_amplitudes, state_at, params):
        raise ValueError(
            "Samples cannot give second derivatives in a matrix with zero entries, nor at zero "
            "squeezing, displacement or mixing: outcomes that never occur contribute to them. "
            "Start away from those zeros, or use shots=None."
        )


def moves_zero_entries(
    state_at: Callable[[Sequence[Tensor]], GaussianState],
    params: Sequence[Tensor],
    state: GaussianState,
) -> bool:
    """Whether the parameters move an entry of the source that is 0, and so has no walk on it."""

    def zeros(moved: Bargmann) -> list[Tensor]:
        return [part * (getval(part) == 0) for part in moved.parts if isbox(part)]

    traced = [getval(part) for part in state.source.bargmann.parts if isbox(part)]
    return not all(part.all() for part in traced) and _moves(zeros, state_at, params)


def _moves(
    entries: Callable[[Bargmann], list[Tensor]],
    state_at: Callable[[Sequence[Tensor]], GaussianState],
    params: Sequence[Tensor],
) -> bool:
    """Whether a generic combination of some entries of the source has a gradient."""

    def combination(*values: Tensor) -> Tensor:
        rng, total = np.random.default_rng(0), 0.0
        for part in entries(state_at(values).source.bargmann):
            for real in split_complex(part):
                total = total + anp.sum(rng.uniform(1, 2, real.shape) * real)
        return total

    live = [k for k, x in enumerate(params) if isbox(x)]
    gradients = linearise(combination, [getval(x) for x in params], live)[0](1.0)
    return max(np.abs(gradient).max(initial=0) for gradient in gradients) > 1e-9


def check_dark_counts(rates: Tensor, shots: int) -> None:
    """The score of dark counts comes from the shots that hold one."""
    if isbox(rates) and not getval(rates).all():
        raise ValueError(
            "DarkCounts: a trained rate is exactly 0, where shots say nothing of its derivative. "
            "Start it above 0, or use shots=None."
        )
    if isbox(rates) and getval(rates).min() * shots < 3:
        warn(
            f"A trained rate of dark counts gives fewer than 3 of them in {shots} shots, so its "
            "gradient is mostly noise. Take more shots, or use shots=None."
        )
