"""The sampled gradient, in one expression.

Every sampled result is `Σ_i ω_i H(n_i)`. The share `ω_i` of a shot equals `1/N`, and depends on
the parameters through the likelihood ratio `L_i = P(n_i) / P₀(n_i)`, where `P₀` is the
distribution that was sampled. Differentiating gives `E[H · (n_k - ⟨n_k⟩) / w_k]`, and
differentiating again gives consistent higher derivatives. If `P₀` is a fixed reference, the same
ratio reweights its samples.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pennylane.operation import Operation

from ..autodiff.tracing import derivative_order, times
from ..checks import check_choice
from ..errors import warn
from ..gaussian.moments import click_means, photon_covariance, photon_means
from ..gaussian.state import GaussianState
from ..sampling.base import Draw
from ..types import Array, Tensor
from .reweighting import reweighted
from .scores import log_likelihood, log_power

APPROXIMATIONS = ("x-<x>", "max", "x-<n>")
ONLY_REWEIGHTED = (
    "The matrix and the gates cannot be trained from reused samples, which belong to one setting "
    "of them. Use reuse_samples=False and a backend that prepares states, or train only the last "
    "weights and the loss after them."
)


@dataclass(frozen=True)
class Estimator:
    """The options of `score_grad`."""

    baseline: bool | None = None
    click_score: str = "auto"

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Estimator":
        known = [option.name for option in fields(cls)]
        for name in options:
            check_choice(name, known, "An option of the gradient")
        estimator = cls(**options)
        check_choice(estimator.click_score, ("auto", "exact", *APPROXIMATIONS), "click_score")
        if estimator.baseline not in (None, True, False):
            raise ValueError(f"baseline must be True or False, but got {estimator.baseline!r}.")
        return estimator

    def centres(self, shots: int) -> bool:
        """The paper's approximations are defined without a baseline; one shot cannot have one."""
        default = self.click_score not in APPROXIMATIONS
        return shots > 1 and (default if self.baseline is None else self.baseline)


class Differentiate(Operation):
    """Asks the device for Jacobians in the tape parameters `argnums`, in place of results."""

    num_params = 0

    def __init__(self, estimator: Estimator, argnums: tuple[int, ...], wires: Any = ()) -> None:
        self._hyperparameters = {"estimator": estimator, "argnums": argnums}
        super().__init__(wires=wires)


class Provenance(NamedTuple):
    """Where shots come from.

    Attributes:
        reference: Whether they were taken at unit weights.
        ideal: Whether the model is known to describe them.
        max_terms: The most sub-patterns in the hafnian of one of them.
    """

    reference: bool
    ideal: bool
    max_terms: float


def shares(
    state: GaussianState,
    draw: Draw,
    detector: str,
    origin: Provenance,
    estimator: Estimator,
    rates: Tensor = None,
) -> Tensor:
    """The share `ω_i` of each shot. `rates` are the means of its dark counts."""
    count, order = draw.shots, derivative_order(*state.traced, rates)
    logs = (
        times(draw.dark, anp.log(rates + (getval(rates) == 0))) - anp.sum(rates)
        if isbox(rates)
        else 0.0
    )
    draw = draw._replace(dark=None)
    if order:
        _check_derivative(state, detector, origin, estimator, order)
    if estimator.click_score != "auto" and detector == "threshold":
        draw = Draw(draw.outcomes(detector), resolved=False)
    if state.trains_source or not draw.resolved:
        draw = draw.dense()
    if origin.reference:
        omega = reweighted(state, draw) * anp.exp(logs - getval(logs))
        return omega / anp.sum(omega) if isbox(logs) else omega
    if not order:
        return np.full(count, 1 / count)

    centred = estimator.centres(count)
    if state.traced and estimator.click_score in APPROXIMATIONS:
        logs = logs + _approximate(state, draw.detected, estimator.click_score)
    elif state.traced:
        # A centred first derivative needs no ⟨n⟩, and a real machine has no trusted one.
        normalised = not centred or (order > 1 and origin.ideal)
        logs = logs + log_likelihood(state, draw, detector, normalised, origin.max_terms)
    if state.trains_source and not origin.ideal:
        _check_model(state.detached, draw)
    ratios = anp.exp(logs - getval(logs))
    if not centred:
        return ratios / count
    if not origin.ideal:
        ratios = ratios / anp.mean(ratios)
    # The baseline of each shot is the mean of the others, which keeps the estimator unbiased.
    return 1 / count + (ratios - anp.mean(ratios)) / (count - 1)


def _approximate(state: GaussianState, clicks: Array, name: str) -> Tensor:
    """A stand-in for the log-likelihood, whose derivative is one of the paper's click scores."""
    means = click_means(state.detached) if name == "x-<x>" else photon_means(state.detached)
    scores = np.maximum(means * (clicks - 1), clicks - means) if name == "max" else clicks - means
    return log_power(scores, state.tilt.detected)


def _check_model(state: GaussianState, draw: Draw) -> None:
    """The score in the source is that of the model, so the shots have to follow it."""
    if draw.resolved:
        means, variances = photon_means(state), photon_covariance(state).diagonal()
    else:
        means = click_means(state)
        variances = means * (1 - means)
    excess = np.abs(draw.detected.mean(axis=0) - means) * draw.shots
    if (excess > 6 * np.sqrt(np.abs(variances) * draw.shots) + 10).any():
        warn(
            "The machine's shots have other means than the model, so this gradient in the gates or "
            "the matrix is biased. Use diff_method='parameter-shift' or 'finite-diff', which need "
            "no model."
        )


def _check_derivative(
    state: GaussianState, detector: str, origin: Provenance, estimator: Estimator, order: int
) -> None:
    """Refuse, or warn of, derivatives that samples cannot give."""
    trained = [each for each in state.filters if isbox(each.values)]
    only_weights = not state.trains_source and not any(each.is_loss for each in trained)
    if estimator.click_score in APPROXIMATIONS and (
        order > 1 or origin.reference or not only_weights
    ):
        raise ValueError(
            f"click_score={estimator.click_score!r} only approximates first derivatives in the "
            "weights, from fresh samples. Use click_score='exact'."
        )
    if estimator.click_score != "auto" and detector != "threshold":
        raise ValueError("click_score applies to clicks. Use detector='threshold', or drop it.")
    if state.trains_source and origin.reference:
        raise ValueError(ONLY_REWEIGHTED)
    if not all(getval(each.values).all() for each in trained):
        warn(
            "A weight is exactly 0. That mode never fires, so samples say nothing about it and "
            "its gradient is given as 0. Keep weights positive, or use shots=None."
        )
