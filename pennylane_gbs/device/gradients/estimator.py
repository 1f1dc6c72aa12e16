"""The gradient of a cost from shots (Banchi, Quesada and Arrazola, arXiv:2004.04770):

    ∂⟨H⟩ / ∂ log w_k = E[(H − b)·(n_k − ⟨n_k⟩)]

The code does not write this product out. It estimates `⟨H⟩` as `Σ_i weight_i · H(n_i)`, with
weights that equal `1/N` but depend on the parameters as the probability of their shot does.
Differentiating that sum, in any framework and to any order, then yields the formula.
"""

import autograd.numpy as anp
from autograd.extend import defvjp, primitive
from autograd.tracer import getval

from ...autodiff.stacks import column
from ...autodiff.tracing import exp_of_change, times
from ...gaussian.light import Light
from ...types import Array, Table, Tensor
from ..measurements.weighted import CentredWeights, ShotWeights


def log_weighted(photons: Table, light: Light) -> Tensor:
    """`Σ_k n_k log w_k` for each shot. Its derivative in `log w_k` is `n_k`."""
    return log_power(photons, light.tilt.weights)


def normalised(logs: Tensor, light: Light) -> Tensor:
    """Subtract `log Z`, whose derivative is `⟨n_k⟩`. This is `log P(n)`, up to a constant."""
    return logs - column(light.log_partition)


def importance_weights(logs: Tensor, baseline: bool) -> ShotWeights:
    """The weight of each shot in every result, from its `log P(n)`."""
    shots = logs.shape[-1]
    # Each ratio equals 1, and its derivative is the score, n_k − ⟨n_k⟩.
    ratios = exp_of_change(logs)
    if not baseline:
        return ShotWeights(ratios / shots)  # the mean of H·(n_k − ⟨n_k⟩)
    # Σ_i H_i (score_i − mean score) / (N − 1) is the mean of (H_i − b_i)·score_i, where b_i is the
    # mean of H over the other shots. That adds no bias, and ⟨n_k⟩ drops out of it.
    return CentredWeights(_centred(ratios, shots - 1, 1 / shots))


@primitive
def _centred(ratios: Array, divisor: int, mean: float) -> Array:
    """`mean + (ratios - their mean) / divisor`, as one step for autograd."""
    return mean + (ratios - ratios.sum(axis=-1, keepdims=True) / ratios.shape[-1]) / divisor


defvjp(_centred, lambda ans, ratios, divisor, mean: lambda g: _centred(g, divisor, 0.0))


def log_power(counts: Table, rates: Tensor) -> Tensor:
    """`Σ_k counts_k · log rates_k` for each row, leaving out rates of zero."""
    is_positive = getval(rates) > 0
    rates = rates if is_positive.all() else anp.where(is_positive, rates, 1.0)
    return times(counts.astype(float), anp.log(rates))
