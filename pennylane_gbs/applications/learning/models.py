"""The families of states that `learn` trains. Any values of their parameters are physical."""

from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd import value_and_grad
from autograd.misc import flatten
from scipy.optimize import minimize

from ...autodiff.stacks import block
from ...errors import warn
from ...exact.moments.photons import click_means
from ...gaussian.forms import Moments
from ...gaussian.light import Light
from ...gaussian.state import GaussianState, light_of
from ...types import Array, Tensor


def classical(centre: Tensor, spread: Tensor) -> GaussianState:
    """Coherent light whose quadratures are `centre + spread @ ε`."""
    return GaussianState(Light(Moments(anp.dot(spread, anp.transpose(spread)), centre)))


def squeezed(centre: Tensor, spread: Tensor) -> GaussianState:
    """The x quadratures have the excess `F Fᵀ`, and the p quadratures are squeezed to match."""
    transposed, zero = anp.transpose(spread), np.zeros((len(spread),) * 2)
    gram = np.eye(spread.shape[1]) + 2 * anp.dot(transposed, spread)
    quiet = -anp.dot(spread, anp.dot(anp.linalg.inv(gram), transposed))
    excess = block(anp.dot(spread, transposed), zero, zero, quiet)
    return GaussianState(Light(Moments(excess, centre, pure=True)))


def general(centre: Tensor, spread: Tensor, stretch: Tensor, shear: Tensor) -> GaussianState:
    """Any Gaussian state: a pure one, in Siegel's form, with classical noise on top."""
    eye = np.eye(len(stretch))
    x, shear = eye + stretch, (shear + anp.transpose(shear)) / 2
    symplectic = block(x, 0 * eye, anp.dot(shear, x), anp.transpose(anp.linalg.inv(x)))
    pure = (anp.dot(symplectic, anp.transpose(symplectic)) - np.eye(2 * len(eye))) / 2
    return GaussianState(Light(Moments(pure + anp.dot(spread, anp.transpose(spread)), centre)))


MODELS: dict[str, Callable[..., GaussianState]] = {
    "classical": classical,
    "squeezed": squeezed,
    "general": general,
}


def start(model: str, rows: Array, rank: int, rng: np.random.Generator) -> tuple[Array, ...]:
    """Light with the data's means and, to first order, its leading principal components."""
    rates = (rows.sum(axis=0) + 0.5) / (len(rows) + 1)
    centre = np.sqrt(-2 * np.log1p(-rates))  # a click has the probability 1 - exp(-x²/2)
    some = rows[:5000]
    _, sizes, directions = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)
    count = min(rank, len(sizes))
    components = directions[:count].T * sizes[:count] / len(some) ** 0.5
    spread = rng.normal(0, 0.1 / rank**0.5, (2 * len(rates), rank))
    spread[: len(rates), :count] += (
        0.5 * components / np.maximum(centre * (1 - rates), 0.3)[:, None]
    )
    modes, centre = len(rates), np.concatenate([centre, rng.normal(0, 0.01, len(centre))])
    if model == "general":
        return centre, spread, *rng.normal(0, 0.02, (2, modes, modes))
    return centre, spread[:modes, :modes] if model == "squeezed" else spread


def independent(rates: Array) -> GaussianState:
    """Coherent light, whose clicks are independent and have these rates."""
    centre = np.sqrt(-2 * np.log1p(-rates.clip(0, 1 - 1e-9)))
    return classical(np.concatenate([centre, 0 * centre]), np.zeros((2 * len(rates), 1)))


def with_means(model: str, params: Sequence[Array], means: Array) -> tuple[Array, ...]:
    """The parameters, moved downhill if a click rate is over 0.016 from its column's mean.

    The MMD weighs single bits lightly, and would give them up for the shape of the data.
    """
    start, unflatten = flatten(tuple(map(np.asarray, params)))

    def misses(vector: Tensor) -> Tensor:
        rates = click_means(light_of(MODELS[model](*unflatten(vector))))
        return anp.maximum(anp.abs(rates - means) - 0.008, 0)

    if misses(start).max() <= 0.008:
        return unflatten(start)
    cost = value_and_grad(lambda vector: 1e4 * anp.sum(misses(vector) ** 2))
    found = minimize(
        cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 200, "gtol": 1e-3}
    ).x
    if (worst := misses(found).max() + 0.008) > 0.02:
        warn(f"The model misses the mean of a column by {worst:.2g}. Raise steps or rank.")
    return unflatten(found)
