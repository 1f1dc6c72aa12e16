"""`Homodyne`, which measures a quadrature and keeps one outcome.

For the quadratures `Uᵀ r` of light with the covariance `V`, let `G = V U (Uᵀ V U)⁻¹`. Given the
outcomes `y`, the covariance loses `G (V U)ᵀ`, and the mean gains `G (y - Uᵀ mean)`.
"""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ...autodiff.stacks import applied, column, inner, join, product, transposed
from ...types import Array, Tensor
from .arguments import Argument
from .base import Gate, Layer, Reach


class Homodyne(Layer):
    r"""Measure a quadrature, and keep only the light that goes with one outcome.

    .. math:: x \cos\varphi + p \sin\varphi = \text{outcome}, \qquad \hbar = 2

    The other wires stay Gaussian, the measured one is left in the vacuum, and gates may follow.
    All results are conditional on the outcome, and so is `success_probability`; see also
    `homodyne_density`. A backend gets the conditional state; one that sets gates or replays shots
    refuses it.

    Args:
        outcome: The value of the quadrature: one number, or one per wire.
        phi: Its angle, which is 0 for :math:`x`: one number, or one per wire.
        wires: The measured modes.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def other_half(outcome):
    ...     gbs.TwoModeSqueezing(1.0, 0, wires=[0, 1])
    ...     gbs.Homodyne(outcome, 0, wires=0)
    ...     return qml.state()
    >>> print(other_half(1.0).mean()[1].round(3))  # tanh 2r
    0.964
    """

    arguments = Argument("outcome"), Argument("phi")
    conditions = True

    def __init__(self, outcome: Any, phi: Any, wires: Any) -> None:
        super().__init__(outcome, phi, wires=wires)

    @property
    def reach(self) -> Reach:
        return Reach.NONE


def conditioned(excess: Tensor, mean: Tensor, gates: Sequence[Gate]) -> tuple[Tensor, Tensor]:
    """The moments after each `Homodyne`, in the units of `Moments`. All are on different modes."""
    links, variances, surprises = _measured(excess, mean, gates)
    gains = transposed(product(anp.linalg.inv(variances), links))
    stays = np.ones((2, excess.shape[-1] // 2))
    stays[:, _modes_of(gates)] = 0
    excess = (excess - product(gains, links)) * np.outer(stays, stays)
    excess = (excess + transposed(excess)) / 2
    if mean is None and not isbox(surprises) and not surprises.any():
        return excess, None
    return excess, ((0 if mean is None else mean) + applied(gains, surprises)) * stays.ravel()


def log_density(excess: Tensor, mean: Tensor, gates: Sequence[Gate]) -> Tensor:
    """The log of the probability density of their outcomes, for ħ = 2."""
    _, variances, surprises = _measured(excess, mean, gates)
    exponent = inner(surprises, applied(anp.linalg.inv(variances), surprises))
    return -(exponent + anp.linalg.slogdet(4 * np.pi * variances)[1]) / 2


def _modes_of(gates: Sequence[Gate]) -> Array:
    return np.concatenate([gate.modes.ravel() for gate in gates])


def _measured(excess: Tensor, mean: Tensor, gates: Sequence[Gate]) -> tuple[Tensor, Tensor, Tensor]:
    """`(V U)ᵀ` beyond the measured modes, `Uᵀ V U`, and `y - Uᵀ mean`."""
    if any(gate.inverse for gate in gates):
        raise ValueError(
            "Homodyne is a measurement, and has no adjoint. Apply it outside of qml.adjoint."
        )
    uses = [len(gate.modes) for gate in gates]
    outcomes, angles = (join(uses, *(gate.params[k] for gate in gates)) for k in (0, 1))
    Homodyne.check([outcomes, angles])
    size, modes = excess.shape[-1], _modes_of(gates)
    x, p = np.eye(size)[modes], np.eye(size)[modes + size // 2]
    directions = column(anp.cos(angles)) * x + column(anp.sin(angles)) * p  # Uᵀ
    links = product(directions, excess)
    variances = product(links, transposed(directions)) + np.eye(len(modes)) / 2
    outcomes = outcomes / 2**0.5  # they are given for ħ = 2, and the moments have ħ = 1
    return links, variances, outcomes if mean is None else outcomes - applied(directions, mean)
