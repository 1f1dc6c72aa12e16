"""The sampled gradient, in one expression.

Every sampled result is `Σ_i ω_i H(n_i)`. The share `ω_i` of a shot equals `1/N`, and depends on
the parameters through the likelihood ratio `L_i = P(n_i) / P₀(n_i)`, where `P₀` is the
distribution that was sampled. Differentiating gives `E[H · (n_k - ⟨n_k⟩) / w_k]`, and
differentiating again gives consistent higher derivatives. If `P₀` is a fixed reference, the same
ratio reweights its samples.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pennylane.operation import Operation

from .._core.errors import warn
from .._core.inputs import check_choice
from .._core.tracing import derivative_order, times
from .._core.types import Array, Table, Tensor
from ..gaussian.likelihood import log_probabilities
from ..gaussian.model import Model
from ..gaussian.moments import click_means, photon_means
from ..sampling.base import Draw

APPROXIMATIONS = ("x-<x>", "max", "x-<n>")
_COLLAPSE = 0.02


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
    """Whether shots were taken at unit weights, and whether the model is known to describe them."""

    reference: bool
    ideal: bool


def shares(
    model: Model, draw: Draw, detector: str, origin: Provenance, estimator: Estimator
) -> Tensor:
    """The share `ω_i` of each shot."""
    count = draw.seen.shape[0]
    order = derivative_order(model.weights, model.real, model.imag, model.transmission)
    if order:
        _check_derivative(model, detector, origin, estimator, order)
    if estimator.click_score != "auto" and detector == "threshold":
        draw = Draw(draw.outcomes(detector), resolved=False)
    if model.trains_matrix or not draw.resolved:
        draw = draw.dense()
    if origin.reference:
        return _reweighted(model, draw)
    if not order:
        return np.full(count, 1 / count)

    centred = estimator.centres(count)
    if estimator.click_score in APPROXIMATIONS:
        logs = _approximate(model, draw.seen, estimator.click_score)
    else:
        # A centred first derivative needs no ⟨n⟩, and a real machine has no trusted one.
        normalised = not centred or (order > 1 and origin.ideal)
        logs = _log_likelihood(model, draw, detector, normalised)
    ratios = anp.exp(logs - getval(logs))
    if not centred:
        return ratios / count
    if not origin.ideal:
        ratios = ratios / anp.mean(ratios)
    # The baseline of each shot is the mean of the others, which keeps the estimator unbiased.
    return 1 / count + (ratios - anp.mean(ratios)) / (count - 1)


def _power(counts: Table, rates: Tensor) -> Tensor:
    """`Σ_k counts_k · log rates_k` for each row, leaving out rates of zero."""
    return times(counts.astype(float), anp.log(anp.where(getval(rates) > 0, rates, 1.0)))


def _thinning(model: Model, draw: Draw) -> Tensor:
    """The part of the log-likelihood that depends on the transmission."""
    if not isbox(model.transmission):
        return 0.0
    assert draw.lost is not None
    return _power(draw.seen, model.transmission) + _power(draw.lost, 1 - model.transmission)


def _emitted(draw: Draw) -> Table:
    return draw.seen if draw.lost is None else draw.seen + draw.lost


def _log_likelihood(model: Model, draw: Draw, detector: str, normalised: bool) -> Tensor:
    """`log P` of all that is known about each shot, up to constants."""
    heterodyned = draw.lost is not None and draw.lost.dtype.kind == "f"
    if not draw.resolved or (model.trains_matrix and (heterodyned or detector == "threshold")):
        return _from_model(model, draw.outcomes(detector), detector)
    if model.trains_matrix:
        lossless = replace(model, transmission=None)
        return _from_model(lossless, _emitted(draw), "pnr") + _thinning(model, draw)
    if heterodyned:
        # In heterodyne outcomes, s^n reads exp((1 - 1/s) |α|²) / s.
        unseen = model.weights - model.seen
        unseen = anp.where(getval(unseen) > 0, unseen, 1.0)
        logs = _power(draw.seen, model.seen) - anp.dot(draw.lost, getval(unseen) / unseen)
        logs = logs - anp.sum(anp.log(unseen))
    else:
        logs = _power(_emitted(draw), model.weights) + _thinning(model, draw)
    return logs - model.log_partition if normalised else logs


def _from_model(model: Model, outcomes: Array, detector: str) -> Tensor:
    remedy = (
        "This gradient needs the probability of every shot. Lower the mean photon number, or "
        + ("keep the matrix fixed." if model.trains_matrix else "use click_score='x-<x>'.")
    )
    logs = log_probabilities(model, outcomes, detector, remedy)
    if impossible := np.isinf(getval(logs)).sum():
        raise ValueError(
            f"The model cannot produce {impossible} of the {len(outcomes)} shots, so it has no "
            "score for them. If the machine loses photons, say so with gbs.Loss."
        )
    return logs


def _approximate(model: Model, clicks: Array, name: str) -> Tensor:
    """A stand-in for the log-likelihood, whose derivative is one of the paper's click scores."""
    fixed = Model.of(getval(model.weights), model.base, getval(model.transmission))
    means = click_means(fixed) if name == "x-<x>" else photon_means(fixed)
    scores = np.maximum(means * (clicks - 1), clicks - means) if name == "max" else clicks - means
    return _power(scores, model.weights)


def _reweighted(model: Model, draw: Draw) -> Tensor:
    """Normalised by their own sum, the ratios of counts need no model of the machine."""
    emitted = _emitted(draw)
    if draw.resolved:
        logs = _power(emitted, model.weights) + (own := _thinning(model, draw)) - getval(own)
    else:
        reference = Model.of(np.ones(model.modes), model.base, getval(model.transmission))
        logs = -_from_model(reference, draw.seen, "threshold")
        logs = logs + log_probabilities(model, draw.seen, "threshold", "")
    logs = anp.where(emitted[:, getval(model.weights) == 0].any(axis=1), -np.inf, logs)
    if np.isinf(top := getval(logs).max()):
        raise ValueError(
            "Every reference shot has a photon in a mode of weight 0, so none is left to "
            "reweight. Use positive weights, or more shots."
        )
    ratios = anp.exp(logs - top)
    ratios = ratios / anp.sum(ratios)
    if 1 / np.square(getval(ratios)).sum() < max(_COLLAPSE * len(ratios), min(10, len(ratios) / 4)):
        warn(
            f"The effective sample size has collapsed: a few of the {len(ratios)} reference shots "
            "carry almost all the weight, so results and gradients are unreliable. Keep the "
            "weights nearer to 1, take more shots, or make the trained state the new base."
        )
    elif draw.resolved and _is_heavy_tailed(getval(logs), emitted, getval(model.weights)):
        warn(
            "The weights above 1 favour shots that are brighter than the reference shots, so "
            "results and gradients can be far off, even with many more shots. Keep the weights "
            "at most 1, from a brighter base, or use fresh samples."
        )
    return ratios


def _is_heavy_tailed(logs: Array, emitted: Table, weights: Array) -> bool:
    """Whether the ratios seem to have no variance, which their effective size cannot show.

    That is a tail index above 1/2, by Hill's estimate. Weights below 1 can mimic such a tail but
    not cause it, so it has to show in the factors above 1 as well.
    """
    if weights.max() <= 1:
        return False

    def index(values: Array) -> float:
        values = np.sort(values[np.isfinite(values)])
        size = int(min(len(values) / 5, 3 * np.sqrt(len(values))))
        return np.mean(values[-size:]) - values[-size - 1] if size else 0

    return index(logs) > 0.5 and index(_power(emitted, np.maximum(weights, 1))) > 0.5


def _check_derivative(
    model: Model, detector: str, origin: Provenance, estimator: Estimator, order: int
) -> None:
    """Refuse, or warn of, derivatives that samples cannot give."""
    if estimator.click_score in APPROXIMATIONS and (
        order > 1 or model.trains_matrix or isbox(model.transmission) or origin.reference
    ):
        raise ValueError(
            f"click_score={estimator.click_score!r} only approximates first derivatives in the "
            "weights, from fresh samples. Use click_score='exact'."
        )
    if estimator.click_score != "auto" and detector != "threshold":
        raise ValueError("click_score applies to clicks. Use detector='threshold', or drop it.")
    if model.trains_matrix and origin.reference:
        raise ValueError(
            "The matrix cannot be trained from reused samples, which belong to one base. Use "
            "reuse_samples=False, or keep the matrix fixed."
        )
    if model.trains_matrix and order > 1 and not model.base._pairs.all():
        raise ValueError(
            "Samples cannot give second derivatives in a matrix with zero entries: outcomes that "
            "never occur contribute to them. Use shots=None."
        )
    if isbox(model.weights) and not getval(model.weights).all():
        warn(
            "A weight is exactly 0. That mode never fires, so samples say nothing about it and "
            "its gradient is given as 0. Keep weights positive, or use shots=None."
        )
