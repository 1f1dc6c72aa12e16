"""`Homodyne`, which measures a quadrature and keeps one outcome.

For the quadratures `Uᵀ r` of light with the covariance `V`, let `G = V U (Uᵀ V U)⁻¹`. Given the
outcomes `y`, the covariance loses `G (V U)ᵀ`, and the mean gains `G (y - Uᵀ mean)`.
"""

from collections.abc import Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ...autodiff.stacks import applied, column, join, product, transposed
from ...types import Tensor
from .arguments import Argument
from .base import Gate, Layer, Reach


class Homodyne(Layer):
    r"""Measure a quadrature, and keep only the light that goes with one outcome.

    .. math:: x \cos\varphi + p \sin\varphi = \text{outcome}, \qquad \hbar = 2

    The other wires stay Gaussian, the measured one is left in the vacuum, and gates may follow.
    All results are conditional on the outcome, and so is `success_probability`. A backend gets the
    conditional state; one that sets gates or replays shots refuses it.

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
    if any(gate.inverse for gate in gates):
        raise ValueError(
            "Homodyne is a measurement, and has no adjoint. Apply it outside of qml.adjoint."
        )
    uses = [len(gate.modes) for gate in gates]
    outcomes, angles = (join(uses, *(gate.params[k] for gate in gates)) for k in (0, 1))
    Homodyne.check([outcomes, angles])
    size, modes = excess.shape[-1], np.concatenate([gate.modes.ravel() for gate in gates])
    x, p = np.eye(size)[modes], np.eye(size)[modes + size // 2]
    directions = column(anp.cos(angles)) * x + column(anp.sin(angles)) * p  # Uᵀ
    links = product(directions, excess)  # beyond the measured modes, this is (V U)ᵀ
    variances = product(links, transposed(directions)) + np.eye(len(modes)) / 2
    gains = transposed(product(anp.linalg.inv(variances), links))
    stays = 1 - (x + p).sum(axis=0)
    excess = (excess - product(gains, links)) * np.outer(stays, stays)
    excess = (excess + transposed(excess)) / 2
    if mean is None and not isbox(outcomes) and not outcomes.any():
        return excess, None
    mean = np.zeros(size) if mean is None else mean
    # The outcomes are given for ħ = 2, and the moments have ħ = 1.
    surprises = outcomes / 2**0.5 - applied(directions, mean)
    return excess, (mean + applied(gains, surprises)) * stays
