"""Gates on one mode that lose light, add noise or reweight the outcomes."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import root
from ...inputs.checks import as_transmission
from ...types import Tensor
from .arguments import ThermalPhotons, Transmission, Weight
from .base import Layer
from .channels import Channel, per_use, reflection, scalings
from .unitary import Squeezing


class Loss(Layer):
    """Lose each photon independently: `a → √η a + √(1 - η) b`, with `b` in the vacuum.

    Args:
        transmission: The probability `η` that a photon survives: one number, or one per wire. To
            broadcast, use shape (batch, wires).
        wires: The lossy modes.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons():
    ...     gbs.Displacement(2, 0, wires=0)
    ...     gbs.Loss(0.25, wires=0)
    ...     return qml.expval(gbs.Photons(0))
    >>> print(photons().round(3))
    1.0
    """

    arguments = (Transmission("transmission"),)
    passive = is_filter = True
    sf_name = "LossChannel"

    def __init__(self, transmission: Any, wires: Any) -> None:
        super().__init__(transmission, wires=wires)

    @staticmethod
    def channel(transmission: Tensor) -> Channel:
        lossless = not isbox(transmission) and bool((transmission == 1).all())
        return Channel(scalings(root(transmission)), lossless=lossless)


class ThermalLoss(Layer):
    """Loss that lets thermal light in: `a → √η a + √(1 - η) b`, with `b` thermal.

    Args:
        transmission: `η`, from 0 to 1. One number, or one per wire.
        mean_photons: The mean photon number of `b`. One number, or one per wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.ThermalLoss(0.75, 2.0, wires=0)
    ...     return qml.state()
    >>> light().mean_photons
    array([0.5])
    """

    arguments = Transmission("transmission"), ThermalPhotons("mean_photons")

    def __init__(self, transmission: Any, mean_photons: Any, wires: Any) -> None:
        super().__init__(transmission, mean_photons, wires=wires)

    @staticmethod
    def channel(transmission: Tensor, mean_photons: Tensor) -> Channel:
        return Loss.channel(transmission)._replace(
            noise=scalings((1 - transmission) * mean_photons)
        )


class Weights(Layer):
    """Multiply the probability of `n` photons by `weight^n`, and normalise. Users write `WAW`."""

    arguments = (Weight("weights"),)
    is_filter = is_weights = True


class Thermal(Layer):
    """Thermal light, in place of whatever was there"""

    arguments = (ThermalPhotons("mean_photons"),)
    sf_name = "Thermal"

    @staticmethod
    def channel(mean_photons: Tensor) -> Channel:
        return Channel(scalings(np.zeros(len(mean_photons))), scalings(mean_photons))


class Vacuum(Layer):
    """The vacuum, in place of whatever was there. The transmission is 0"""

    passive = resets = True

    @staticmethod
    def channel(transmission: Tensor) -> Channel:
        return Channel(scalings(transmission))


class MeasuredSqueezing(Layer):
    """Squeezing by a squeezed ancilla, its homodyne measurement and feed-forward, on average"""

    @staticmethod
    def channel(r: Tensor, phi: Tensor, r_anc: Tensor, eta_anc: Tensor) -> Channel:
        """Ideal squeezing, plus noise in the variances of its two axes (for ħ = 1).

        The squeezed axis gains `(1 - exp(-2|r|)) exp(-2 r_anc) / 2` from the ancilla, and the
        stretched one `(exp(2|r|) - 1) (1 - η) / 2η` from its detector of efficiency `η`.
        """
        if not as_transmission(getval(eta_anc), "MSgate: eta_anc").all():
            raise ValueError(
                "MSgate: eta_anc must be above 0. Give the ancilla's detection efficiency."
            )
        sign = np.where(getval(r) < 0, -1, 1)
        squeezed = -anp.expm1(-2 * sign * r) * anp.exp(-2 * r_anc) / 2
        stretched = anp.expm1(2 * sign * r) * (1 - eta_anc) / eta_anc / 2
        noise = scalings((squeezed + stretched) / 2)
        noise = noise + per_use(sign * (squeezed - stretched) / 2) * reflection(phi)
        ideal = Squeezing.channel(r, phi)
        return Channel(ideal.transform, ideal.noise + noise)
