"""The optical gates. Their signs and phases are those of Strawberry Fields."""

from typing import Any

from ..checks import as_tensor, real_tensor
from ..frameworks import is_complex, shape_of
from ..numerics.mesh import layer_sizes
from .operations import GaussianGate, Layer, unbatched
from .wires import as_wires


class Squeezing(Layer):
    """Squeeze each wire: `a → cosh r · a - exp(iφ) sinh r · a†`.

    Args:
        r: The squeezing, which gives the vacuum `sinh² r` photons. One number, or one a wire.
        phi: Its phase; 0 squeezes `x`. One number, or one a wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Squeezing([0.5, 1.0], 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.272, 1.381])
    """

    def __init__(self, r: Any, phi: Any, wires: Any) -> None:
        super().__init__(wires, r=r, phi=phi)


class Displacement(Layer):
    """Displace each wire: `â → â + a exp(iφ)`.

    Args:
        a: The amplitude, which gives the vacuum `a²` photons. One number, or one a wire.
        phi: Its phase. One number, or one a wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(0.5, np.pi / 2, wires=0)
    ...     return qml.state()
    >>> light().mean().round(3)
    array([0., 1.])
    """

    def __init__(self, a: Any, phi: Any, wires: Any) -> None:
        if is_complex(as_tensor(a, "Displacement: a")):
            raise ValueError(
                "Displacement: a must be real. For a complex α, give abs(α), angle(α)."
            )
        super().__init__(wires, a=a, phi=phi)


class Rotation(Layer):
    """Shift the phase of each wire: `a → exp(iφ) a`.

    Args:
        phi: One number, or one a wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(0.5, 0, wires=0)
    ...     gbs.Rotation(np.pi / 3, wires=0)
    ...     return qml.state()
    >>> light().mean().round(3)
    array([0.5  , 0.866])
    """

    def __init__(self, phi: Any, wires: Any) -> None:
        super().__init__(wires, phi=phi)


class ThermalLoss(Layer):
    """Loss into a warm bath: `a → √η a + √(1 - η) b`, with `b` thermal.

    Args:
        transmission: `η`, from 0 to 1. One number, or one a wire.
        mean_photons: Those of the bath. One number, or one a wire.
        wires: Any number of wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.ThermalLoss(0.75, 2.0, wires=0)
    ...     return qml.state()
    >>> light().mean_photons
    array([0.5])
    """

    def __init__(self, transmission: Any, mean_photons: Any, wires: Any) -> None:
        super().__init__(wires, transmission=transmission, mean_photons=mean_photons)


class _TwoModeGate(GaussianGate):
    ndim_params = (0, 0)

    def __init__(self, wires: Any, **arguments: Any) -> None:
        params = [self.number(value, name) for name, value in arguments.items()]
        for name, shape in zip(arguments, map(shape_of, params), strict=True):
            if len(shape) > 1:
                raise ValueError(
                    f"{type(self).__name__}: {name} must be one number, but has shape {shape}. "
                    "To broadcast, give shape (batch,)."
                )
        super().__init__(*params, wires=as_wires(wires, type(self).__name__, 2))


class Beamsplitter(_TwoModeGate):
    """`a₁ → t a₁ - r̄ a₂` and `a₂ → r a₁ + t a₂`, with `t = cos θ` and `r = exp(iφ) sin θ`.

    Args:
        theta: The mixing angle; π/4 splits evenly.
        phi: The phase of the reflection.
        wires: Two wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Beamsplitter(np.pi / 6, 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.75, 0.25])
    """

    def __init__(self, theta: Any, phi: Any, wires: Any) -> None:
        super().__init__(wires, theta=theta, phi=phi)


class TwoModeSqueezing(_TwoModeGate):
    """Make photons in pairs: `a₁ → cosh r · a₁ + exp(iφ) sinh r · a₂†`, and likewise for `a₂`.

    Args:
        r: The squeezing, which gives each mode of the vacuum `sinh² r` photons.
        phi: Its phase.
        wires: Two wires.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.TwoModeSqueezing(1.0, 0, wires=[0, 1])
    ...     return qml.state()
    >>> light().matrix.round(3)
    array([[0.   , 0.762],
           [0.762, 0.   ]])
    """

    def __init__(self, r: Any, phi: Any, wires: Any) -> None:
        super().__init__(wires, r=r, phi=phi)


class Mesh(GaussianGate):
    """Layers of beamsplitters: layer `l` couples `(k, k + 1)` for `k = l % 2, l % 2 + 2, …`.

    On `m` wires, `m (m - 1) / 2` beamsplitters make the universal mesh of Clements et al., which
    reaches every interferometer up to phases at its ends.

    Args:
        theta: The angle of each `Beamsplitter`, layer after layer, for any whole number of
            layers. Shape (beamsplitters,), or (batch, beamsplitters) to broadcast.
        phi: Their phases, of the same shape, or one number for all.
        wires: The wires, in the order in which they are coupled.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Mesh([np.pi / 4] * 2, [0, 0], wires=range(3))
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.5 , 0.25, 0.25])
    """

    def __init__(self, theta: Any, phi: Any, wires: Any) -> None:
        wires = as_wires(wires, "Mesh")
        theta, phi = real_tensor(theta, "Mesh: theta"), real_tensor(phi, "Mesh: phi")
        shapes = {unbatched(theta, 1), unbatched(phi, 1)} - {()}
        if [len(shape) for shape in shapes] != [1]:
            raise ValueError(
                f"Mesh: theta and phi must be vectors of one length, but have the shapes "
                f"{shape_of(theta)} and {shape_of(phi)}. Give one entry a beamsplitter."
            )
        ((count,),), modes = shapes, len(wires)
        sizes = layer_sizes(modes, count)
        if sum(sizes) != count:
            nearest = " or ".join(map(str, sorted({sum(sizes[:-1]), sum(sizes)})))
            raise ValueError(
                f"Mesh: theta and phi have {count} entries, which is no whole number of layers on "
                f"{modes} wires. Give {nearest}; the universal mesh has {modes * (modes - 1) // 2}."
            )
        super().__init__(theta, phi, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(min(len(shape_of(array)), 1) for array in self.data)


class Interferometer(GaussianGate):
    """Any passive optics: `a → matrix @ a`, with vacuum in place of what is lost.

    Args:
        matrix: A unitary, or a transfer matrix of amplitudes whose norm is at most 1. Shape
            (wires, inputs); with fewer inputs than wires, the first wires are the inputs and any
            light on the others is discarded. A leading axis broadcasts.
        wires: One label an output.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Interferometer([[0.6], [0.5j]], wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.36, 0.25])
    """

    ndim_params = (2,)

    def __init__(self, matrix: Any, wires: Any) -> None:
        wires, matrix = (
            as_wires(wires, "Interferometer"),
            as_tensor(matrix, "Interferometer: matrix"),
        )
        shape = unbatched(matrix, 2)
        if len(shape) != 2 or shape[0] != len(wires) or not 0 < shape[1] <= len(wires):
            raise ValueError(
                f"Interferometer: matrix must have {len(wires)} rows and at most as many columns, "
                f"but has shape {shape_of(matrix)}. Give one row an output wire and one column an "
                "input; it may be transposed."
            )
        super().__init__(matrix, wires=wires)


class GaussianTransform(GaussianGate):
    """Any Gaussian unitary without displacement: `(x, p) → symplectic @ (x, p)`.

    Args:
        symplectic: Real, of shape (2 · wires, 2 · wires), in the order `x₁ … xₘ p₁ … pₘ`. A leading
            axis broadcasts. To train it, build it from parameters that keep it symplectic.
        wires: One label a mode.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.GaussianTransform([[0.5, 0], [0, 2]], wires=0)
    ...     return qml.state()
    >>> light().covariance().diagonal()
    array([0.25, 4.  ])
    """

    ndim_params = (2,)

    def __init__(self, symplectic: Any, wires: Any) -> None:
        wires = as_wires(wires, "GaussianTransform")
        symplectic = real_tensor(symplectic, "GaussianTransform: symplectic")
        if unbatched(symplectic, 2) != (2 * len(wires),) * 2:
            raise ValueError(
                f"GaussianTransform: symplectic must have shape {(2 * len(wires),) * 2}, but has "
                f"shape {shape_of(symplectic)}. Give an x and a p for each wire."
            )
        super().__init__(symplectic, wires=wires)
