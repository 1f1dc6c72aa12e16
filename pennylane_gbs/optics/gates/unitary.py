"""Unitary gates on one or two modes. Their signs and phases are those of Strawberry Fields."""

from typing import Any

import autograd.numpy as anp
import numpy as np

from ...autodiff.frameworks import is_complex
from ...autodiff.stacks import identity, transposed
from ...inputs.checks import as_tensor
from ...numerics.matrices.mesh import passive_symplectic
from ...types import Array, Tensor
from .arguments import Angle, Gain, Linear
from .base import Layer, TwoModeGate
from .channels import Channel, per_use, reflection, scalings, stacked


class Squeezing(Layer):
    """Squeeze each wire: `a → cosh r · a - exp(iφ) sinh r · a†`.

    Args:
        r: The squeezing, which turns the vacuum into `sinh² r` mean photons. `r = 1` is 8.7 dB. One
            number, or one per wire.
        phi: Its phase in radians; 0 squeezes `x`. One number, or one per wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Squeezing([0.5, 1.0], 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.272, 1.381])
    """

    arguments = Gain("r"), Angle("phi", 0, 1)
    unitary = True
    sf_name = "Sgate"

    def __init__(self, r: Any, phi: Any, wires: Any) -> None:
        super().__init__(r, phi, wires=wires)

    @staticmethod
    def channel(r: Tensor, phi: Tensor) -> Channel:
        return _amplifier(r, -reflection(phi))


class Displacement(Layer):
    """Displace each wire: `â → â + a exp(iφ)`.

    Args:
        a: The amplitude, which turns the vacuum into `a²` mean photons. One number, or one per
            wire.
        phi: Its phase in radians. One number, or one per wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(0.5, np.pi / 2, wires=0)
    ...     return qml.state()
    >>> light().mean().round(3)
    array([0., 1.])
    """

    arguments = Linear("a"), Angle("phi", 0, 1)
    unitary = True
    sf_name = "Dgate"

    def __init__(self, a: Any, phi: Any, wires: Any) -> None:
        if is_complex(as_tensor(a, "Displacement: a")):
            raise ValueError(
                "Displacement: a must be real. For a complex alpha, give abs(alpha), angle(alpha)."
            )
        super().__init__(a, phi, wires=wires)

    @staticmethod
    def channel(a: Tensor, phi: Tensor) -> Channel:
        shift = anp.transpose(2**0.5 * a * anp.array([anp.cos(phi), anp.sin(phi)]))
        return Channel(scalings(np.ones(len(a))), shift=shift)


class Rotation(Layer):
    """Shift the phase of each wire: `a → exp(iφ) a`.

    Args:
        phi: The phase in radians. One number, or one per wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(0.5, 0, wires=0)
    ...     gbs.Rotation(np.pi / 3, wires=0)
    ...     return qml.state()
    >>> light().mean().round(3)
    array([0.5  , 0.866])
    """

    arguments = (Angle("phi", 1),)
    unitary = passive = only_phases = True
    sf_name = "Rgate"

    def __init__(self, phi: Any, wires: Any) -> None:
        super().__init__(phi, wires=wires)

    @staticmethod
    def channel(phi: Tensor) -> Channel:
        cos, sin = anp.cos(phi), anp.sin(phi)
        return Channel(stacked([[cos, -sin], [sin, cos]]))


class Beamsplitter(TwoModeGate):
    """`a₁ → t a₁ - r̄ a₂` and `a₂ → r a₁ + t a₂`, with `t = cos θ` and `r = exp(iφ) sin θ`.

    Args:
        theta: The mixing angle in radians; π/4 splits evenly.
        phi: The phase of the reflection in radians.
        wires: Two wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Beamsplitter(np.pi / 6, 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.75, 0.25])
    """

    arguments = Angle("theta", 1, -1), Angle("phi", 0, 1, -1)
    unitary = passive = True
    sf_name = "BSgate"

    def __init__(self, theta: Any, phi: Any, wires: Any) -> None:
        super().__init__(theta, phi, wires=wires)

    @staticmethod
    def channel(theta: Tensor, phi: Tensor) -> Channel:
        t, o = anp.cos(theta), np.zeros(len(theta))
        x, y = anp.sin(theta) * anp.cos(phi), anp.sin(theta) * anp.sin(phi)
        return Channel(stacked([[t, -x, o, -y], [x, t, -y, o], [o, y, t, -x], [y, o, x, t]]))


class TwoModeSqueezing(TwoModeGate):
    """Make photons in pairs: `a₁ → cosh r · a₁ + exp(iφ) sinh r · a₂†`, and likewise for `a₂`.

    Args:
        r: The squeezing, which turns the vacuum into `sinh² r` mean photons in each mode. `r = 1`
            is 8.7 dB.
        phi: Its phase in radians.
        wires: Two wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.TwoModeSqueezing(1.0, 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().matrix.round(3)
    array([[0.   , 0.762],
           [0.762, 0.   ]])
    """

    arguments = Gain("r"), Angle("phi", 0, 1)
    unitary = True
    sf_name = "S2gate"

    def __init__(self, r: Any, phi: Any, wires: Any) -> None:
        super().__init__(r, phi, wires=wires)

    @staticmethod
    def channel(r: Tensor, phi: Tensor) -> Channel:
        cos, sin, o = anp.cos(phi), anp.sin(phi), np.zeros(len(r))
        rows = [[o, cos, o, sin], [cos, o, sin, o], [o, sin, o, -cos], [sin, o, -cos, o]]
        return _amplifier(r, stacked(rows))


# The gates below come only from programs, and from PennyLane's own operators.


class MachZehnder(TwoModeGate):
    """The phase `φ_ex` on `a₁`, an even beamsplitter, the phase `φ_in` on `a₁`, and another"""

    arguments = Angle("phi_in", 0, 1), Angle("phi_ex", 0, 1)
    unitary = passive = True
    sf_name = "MZgate"

    @staticmethod
    def channel(phi_in: Tensor, phi_ex: Tensor) -> Channel:
        inner, outer = anp.exp(1j * phi_in), anp.exp(1j * phi_ex)
        straight, across = (inner - 1) / 2, 1j * (inner + 1) / 2
        unitary = stacked([[straight * outer, across], [across * outer, -straight]])
        return Channel(passive_symplectic(anp.real(unitary), anp.imag(unitary)))


class SymmetricMachZehnder(TwoModeGate):
    """The phases `φ_in - π/2` and `φ_ex - π/2` on the two arms between even beamsplitters"""

    arguments = MachZehnder.arguments
    unitary = passive = True

    @staticmethod
    def channel(phi_in: Tensor, phi_ex: Tensor) -> Channel:
        first, second = anp.exp(1j * phi_in), anp.exp(1j * phi_ex)
        straight, across = -1j * (first - second) / 2, (first + second) / 2
        unitary = stacked([[straight, across], [across, -straight]])
        return Channel(passive_symplectic(anp.real(unitary), anp.imag(unitary)))


class QuadraticPhase(Layer):
    """`p → p + s x`"""

    arguments = (Linear("s"),)
    unitary = True

    @staticmethod
    def channel(s: Tensor) -> Channel:
        return _shear(s, np.array([[0, 0], [1, 0]]))


class ControlledAddition(TwoModeGate):
    """`x₂ → x₂ + s x₁` and `p₁ → p₁ - s p₂`"""

    arguments = (Linear("s"),)
    unitary = True

    @staticmethod
    def channel(s: Tensor) -> Channel:
        return _shear(s, np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 0, 0]]))


class ControlledPhase(TwoModeGate):
    """`p₁ → p₁ + s x₂` and `p₂ → p₂ + s x₁`"""

    arguments = (Linear("s"),)
    unitary = True

    @staticmethod
    def channel(s: Tensor) -> Channel:
        return _shear(s, np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, 0]]))


def _amplifier(r: Tensor, mirror: Tensor) -> Channel:
    """`X = cosh r + sinh r · R` for `R² = I`, so that `(X Xᵀ - I) / 2 = sinh r · R X`."""
    r, eye = per_use(r), identity(mirror.shape[-1])
    cosh, sinh = anp.cosh(r), anp.sinh(r)
    return Channel(cosh * eye + sinh * mirror, sinh * (sinh * eye + cosh * mirror))


def _shear(s: Tensor, generator: Array) -> Channel:
    step = per_use(s) * generator
    noise = (step + transposed(step) + step @ transposed(step)) / 2
    return Channel(np.eye(len(generator)) + step, noise)
