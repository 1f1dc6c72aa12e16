"""Gates on any number of modes, whose arguments are whole arrays."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from scipy.linalg import block_diag

from ...autodiff.batches import each_array
from ...autodiff.frameworks import shape_of
from ...autodiff.stacks import transposed
from ...autodiff.tracing import with_value
from ...inputs.checks import as_positive, as_tensor, is_single, real_tensor
from ...inputs.wires import as_wires
from ...numerics.matrices.mesh import layer_sizes, mesh_symplectic, passive_symplectic, upper_modes
from ...numerics.matrices.nearest import (
    gain_by_printing,
    is_symplectic,
    nearest_passive,
    nearest_symplectic,
)
from ...numerics.matrices.scaling import scale_for
from ...numerics.matrices.takagi import takagi
from ...numerics.matrices.uncertainty import check_covariance
from ...types import Array, Tensor
from .arguments import Argument
from .base import Gate, GaussianGate, inverted, no_inverse, unbatched
from .channels import Channel, one_use, symplectic_form, vacuum_noise
from .unitary import Beamsplitter

_GAIN, _SINGLE_GAIN = 1e-7, 1e-5
"""The gain in amplitude that is put down to rounding, in double and in single precision."""

_LOSS, _SINGLE_LOSS = 1e-9, 1e-5
"""The same for a loss in amplitude."""

_PRINTED_LOSS = 1e-4
"""A loss in amplitude below this may come from a unitary that was printed with few digits."""

_NO_GAIN = 1e-13
"""A gain below this is only the rounding of a computation in doubles."""

_SYMPLECTIC_ROUNDING = 1e-14
"""A relative error in `S Ω Sᵀ = Ω` below this is not corrected."""


class Mesh(GaussianGate):
    """Layers of beamsplitters: layer `l` couples `(k, k + 1)` for `k = l % 2, l % 2 + 2, …`.

    On `m` wires, `m (m - 1) / 2` beamsplitters make the universal mesh of Clements et al., which
    reaches every interferometer up to phases at its ends.

    Args:
        theta: The angle of each `Beamsplitter` in radians, layer after layer, for any whole number
            of layers. Shape (beamsplitters,), or (batch, beamsplitters) to broadcast.
        phi: Their phases in radians, of the same shape, or one number for all.
        wires: The wires, in the order in which they are coupled.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Mesh([np.pi / 4] * 2, [0, 0], wires=range(3))
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.5 , 0.25, 0.25])
    """

    arguments, ranks = Beamsplitter.arguments, (1, 1)
    unitary = passive = broadcasts = True

    def __init__(self, theta: Any, phi: Any, wires: Any) -> None:
        wires = as_wires(wires, "Mesh")
        theta, phi = real_tensor(theta, "Mesh: theta"), real_tensor(phi, "Mesh: phi")
        shapes = {unbatched(theta, 1), unbatched(phi, 1)} - {()}
        if [len(shape) for shape in shapes] != [1]:
            raise ValueError(
                "Mesh: theta and phi must be vectors of one length, but have the shapes "
                f"{shape_of(theta)} and {shape_of(phi)}. Give one entry per beamsplitter."
            )
        count, modes = shapes.pop()[0], len(wires)
        sizes = layer_sizes(modes, count)
        shape = max(shape_of(theta), shape_of(phi), key=len)
        if count == 1 and modes > 3 and len(shape) == 2 and shape[0] > 1:
            raise ValueError(
                f"Mesh: angles of the shape {shape} are a batch of {shape[0]} meshes with one "
                f"beamsplitter each. For one mesh, give the shape ({shape[0]},), as .ravel() does."
            )
        if sum(sizes) != count:
            nearest = " or ".join(map(str, sorted({sum(sizes[:-1]), sum(sizes)})))
            raise ValueError(
                f"Mesh: theta and phi have {count} entries, which is not a whole number of layers "
                f"on {modes} wires. Give {nearest}; the universal mesh has "
                f"{modes * (modes - 1) // 2}."
            )
        super().__init__(theta, phi, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(min(len(shape_of(array)), 1) for array in self.data)

    @staticmethod
    def channel(theta: Tensor, phi: Tensor, *, modes: int) -> Channel:
        return Channel(one_use(mesh_symplectic(theta, phi, modes)))

    @classmethod
    def in_parts(cls, gate: Gate) -> Gate:
        params = np.broadcast_arrays(*gate.params)
        layers = upper_modes(gate.modes.size, len(params[0]))
        upper = np.concatenate([np.zeros(0, int), *layers])
        parts = Gate(Beamsplitter, tuple(params), gate.modes[0][upper[:, None] + [0, 1]])
        return inverted([parts])[0] if gate.inverse else parts


class Interferometer(GaussianGate):
    """Any passive optics: `a → matrix @ a`, with vacuum in place of what is lost.

    Args:
        matrix: A unitary, or a transfer matrix of amplitudes whose norm is at most 1. Shape
            (wires, inputs); with fewer inputs than wires, the first wires are the inputs and any
            light on the others is discarded. A leading axis broadcasts.
        wires: One label per output.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Interferometer([[0.6], [0.5j]], wires=[0, 1])
    ...     return qml.state()
    >>> light().mean_photons.round(3)
    array([0.36, 0.25])
    """

    arguments = (Argument("matrix", real=False),)
    passive = broadcasts = True
    sf_name = "Interferometer"
    ndim_params = (2,)

    def __init__(self, matrix: Any, wires: Any) -> None:
        wires = as_wires(wires, "Interferometer")
        matrix = as_tensor(matrix, "Interferometer: matrix", wires)
        shape = unbatched(matrix, 2)
        if len(shape) != 2 or shape[0] != len(wires) or not 0 < shape[1] <= len(wires):
            raise ValueError(
                f"Interferometer: matrix must have {len(wires)} rows and at most as many columns, "
                f"but has shape {shape_of(matrix)}. Give one row per output wire and one column "
                "per input; it may be transposed."
            )
        super().__init__(matrix, wires=wires)

    @staticmethod
    def channel(matrix: Tensor, *, modes: int) -> Channel:
        numbers, inputs = getval(matrix), matrix.shape[-1]
        valid, lossless = zip(*map(_passive, numbers.reshape(-1, modes, inputs)), strict=True)
        matrix = with_value(matrix, np.reshape(valid, numbers.shape))
        if inputs < modes:
            matrix = anp.concatenate([matrix, np.zeros((*matrix.shape[:-1], modes - inputs))], -1)
        unitary = all(lossless) and inputs == modes and not isbox(matrix)
        transform = passive_symplectic(anp.real(matrix), anp.imag(matrix))
        return Channel(one_use(transform), lossless=unitary)

    @classmethod
    def inverse_of(cls, channel: Channel) -> Channel:
        """The inverse, if the matrix is unitary. The class is not, since training may add loss."""
        numbers = getval(channel.transform)
        if not np.allclose(numbers @ transposed(numbers), np.eye(numbers.shape[-1])):
            raise no_inverse("Interferometer")
        return channel.inverse()


def _passive(matrix: Array) -> tuple[Array, bool]:
    """The matrix without any gain that is due to rounding, and whether it is lossless."""
    gram = matrix.conj().T @ matrix
    gains = np.sqrt(np.abs(np.linalg.eigvalsh(gram)))  # the singular values
    single = is_single(matrix)
    if gains.max() > 1 + (_SINGLE_GAIN if single else _GAIN):
        printing = gain_by_printing(matrix)
        if gains.max() <= 1 + printing:
            return _passive(nearest_passive(matrix, printing))
        raise ValueError(
            f"Interferometer: matrix amplifies, since its largest singular value is "
            f"{gains.max():.9g}. Give a unitary or a lossy transfer matrix of amplitudes, "
            "with at least 6 digits; gain needs gbs.GaussianTransform."
        )
    # Passive optics has no gain. So any gain shows how large the rounding is, and a loss of about
    # that size is rounding too.
    has_gain = gains.max() > 1 + _NO_GAIN
    rounding = max(_SINGLE_LOSS if single else _LOSS, 10 * (gains.max() - 1))
    if has_gain and rounding < 1 - gains.min() < _PRINTED_LOSS:
        rounding = max(rounding, gain_by_printing(matrix))
    if gains.min() >= 1 - rounding:  # one Newton step removes the rounding
        return matrix @ (1.5 * np.eye(len(gram)) - gram / 2), True
    if has_gain:
        matrix = nearest_passive(matrix, 0)
    return matrix, False


class GaussianTransform(GaussianGate):
    """Any Gaussian unitary without displacement: `(x, p) → symplectic @ (x, p)`.

    Args:
        symplectic: Real, of shape (2 · wires, 2 · wires), in the order `x₁ … xₘ p₁ … pₘ`. A leading
            axis broadcasts. To train it, build it from parameters that keep it symplectic.
        wires: One label per mode.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def light():
    ...     gbs.GaussianTransform([[0.5, 0], [0, 2]], wires=0)
    ...     return qml.state()
    >>> light().covariance().diagonal()
    array([0.25, 4.  ])
    """

    unitary = broadcasts = True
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

    @staticmethod
    def channel(symplectic: Tensor, *, modes: int) -> Channel:
        valid = each_array(_symplectic, [getval(symplectic)], [2])
        transform = one_use(with_value(symplectic, valid))
        return Channel(transform, vacuum_noise(transform))


def _symplectic(matrix: Array) -> Array:
    """The matrix without the errors of its rounding."""
    form = symplectic_form(len(matrix))
    error = matrix @ form @ matrix.T - form
    if not is_symplectic(matrix, form):
        raise ValueError(
            "GaussianTransform: the matrix is not symplectic, since S Omega S^T differs from "
            f"Omega by {np.abs(error).max():.3g}. Check that its order is x1 ... xm p1 ... pm, "
            "and that it has 6 digits or more; to train it, build it from parameters that keep "
            "it symplectic."
        )
    if (
        np.abs(error) > _SYMPLECTIC_ROUNDING * (1 + np.abs(matrix) @ np.abs(form @ matrix.T))
    ).any():
        return nearest_symplectic(matrix, form)
    return matrix


class Covariance(GaussianGate):
    """Light with this excess covariance, in place of whatever was there"""

    ranks = (2,)

    @staticmethod
    def channel(excess: Tensor, *, modes: int) -> Channel:
        check_covariance(getval(excess) + np.eye(2 * modes) / 2, hbar=1)
        excess = (excess + anp.transpose(excess)) / 2
        return Channel(np.zeros((1, 2 * modes, 2 * modes)), excess[None])


class _Embedding(GaussianGate):
    """Only its effect on the vacuum is defined, so it cannot be undone."""

    arguments = Argument("matrix", real=False), Argument("mean_photon_per_mode")
    ranks = (2, 0)

    @classmethod
    def inverse_of(cls, channel: Channel) -> Channel:
        raise ValueError(f"{cls.__name__} has no inverse. Write its squeezers and its mesh out.")


class GraphEmbed(_Embedding):
    """Squeezers and an interferometer that take the vacuum to a multiple of this matrix"""

    arguments, unitary = _Embedding.arguments, True

    @staticmethod
    def channel(matrix: Array, mean_photon_per_mode: Array, *, modes: int) -> Channel:
        mean = as_positive(mean_photon_per_mode, "mean_photon_per_mode")
        values, unitary = takagi(matrix * scale_for(matrix, modes * mean, "photons"))
        stretch = np.arctanh(values)
        squeezers = np.exp(np.concatenate([stretch, -stretch]))
        transform = passive_symplectic(unitary.real, unitary.imag) * squeezers
        return Channel(transform[None], vacuum_noise(transform[None]))


class BipartiteGraphEmbed(_Embedding):
    """The same for `[[0, B], [Bᵀ, 0]]`, by two-mode squeezers and an interferometer on each half"""

    arguments, unitary = _Embedding.arguments, True

    @staticmethod
    def channel(edges: Array, mean_photon_per_mode: Array, *, modes: int) -> Channel:
        mean = as_positive(mean_photon_per_mode, "mean_photon_per_mode")
        adjacency = np.block([[0 * edges, edges], [edges.T, 0 * edges]])
        scale = scale_for(adjacency, modes * mean, "photons")
        left, values, right = np.linalg.svd(scale * edges)
        unitary = block_diag(left, right.T)
        # The singular values are tanh r, so that cosh r = (1 - tanh² r)^(-1/2).
        pairs = np.kron([[0, 1], [1, 0]], np.diag(np.sinh(np.arctanh(values))))
        squeezers = np.diag(np.tile((1 - values**2) ** -0.5, 4)) + block_diag(pairs, -pairs)
        transform = passive_symplectic(unitary.real, unitary.imag) @ squeezers
        return Channel(transform[None], vacuum_noise(transform[None]))


class Discard(GaussianGate):
    """The last modes are ancillas, and are ignored from here on."""

    arguments = ()
