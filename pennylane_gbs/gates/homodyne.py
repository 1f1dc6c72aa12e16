"""`Homodyne`, which measures a quadrature and keeps one outcome.

For the quadrature `u·r` of light with the covariance `V`, let `g = V u / (u·V u)`. Given the
outcome `y`, the covariance loses `g (V u)ᵀ`, and the mean gains `g (y - u·mean)`.
"""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.stacks import applied, column, inner, outer
from ..autodiff.tracing import embedded
from ..errors import warn
from ..numerics.arithmetic.precision import PROMISED
from ..types import Tensor
from .arguments import Argument
from .base import Gate, Layer, Reach

_ROUNDING = 1e-16
"""The relative rounding error of a double."""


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


def conditioned(excess: Tensor, mean: Tensor, gate: Gate) -> tuple[Tensor, Tensor]:
    """The moments after a `Homodyne`, in the units of `Moments`."""
    if gate.inverse:
        raise ValueError(
            "Homodyne is a measurement, and has no adjoint. Apply it outside of qml.adjoint."
        )
    Homodyne.check(gate.params)
    size, modes = excess.shape[-1], gate.modes.ravel()
    outcomes, angles = (x * np.ones(len(modes)) for x in gate.params)
    is_centred = mean is None and not isbox(outcomes) and not outcomes.any()
    mean = np.zeros(size) if mean is None else mean
    for use, mode in enumerate(modes.tolist()):
        rows = np.array([mode, mode + size // 2])
        angle = angles[..., use]
        direction = embedded(anp.stack([anp.cos(angle), anp.sin(angle)], axis=-1), rows, size, 1)
        links = applied(excess, direction)  # beyond its own mode, this is `V u`
        variance = column(inner(direction, links) + 0.5)  # `u·V u`; the vacuum's part is 1/2
        widest = np.abs(getval(excess).diagonal(0, -2, -1)[..., rows]).max(axis=-1, keepdims=True)
        _check_rounding(widest / getval(variance))
        stays = 1.0 - np.isin(np.arange(size), rows)
        # The outcome is given for ħ = 2, and the moments have ħ = 1.
        surprise = column(outcomes[..., use] / 2**0.5 - inner(direction, mean))
        mean = (mean + links / variance * surprise) * stays
        links = links * stays / anp.sqrt(variance)
        excess = excess * np.outer(stays, stays) - outer(links, links)
    return excess, None if is_centred else mean


def _check_rounding(ratios: Tensor) -> None:
    """`ratios` compare the widest quadrature of the measured mode with the measured one."""
    if not 0 <= np.min(ratios) <= np.max(ratios) < PROMISED / _ROUNDING:
        warn(
            "Homodyne measures a quadrature that is squeezed so far that rounding costs the result "
            "digits. Keep that squeezing below r = 3.4."
        )
