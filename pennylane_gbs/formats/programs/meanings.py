"""What each operation of Strawberry Fields means, by its documentation, in our own gates.

Each function has the operation's own arguments, so that any other is refused by name.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ...autodiff.tracing import with_value
from ...inputs.checks import as_array, check_choice
from ...numerics.matrices.nearest import gain_by_printing
from ...numerics.matrices.uncertainty import check_covariance
from ...optics.gates.base import Gate, GaussianGate, TwoModeGate
from ...optics.gates.homodyne import Homodyne
from ...optics.gates.lossy import Loss, MeasuredSqueezing, Thermal, ThermalLoss, Vacuum
from ...optics.gates.matrices import (
    BipartiteGraphEmbed,
    Covariance,
    GaussianTransform,
    GraphEmbed,
    Interferometer,
)
from ...optics.gates.unitary import (
    Beamsplitter,
    ControlledAddition,
    ControlledPhase,
    Displacement,
    MachZehnder,
    QuadraticPhase,
    Rotation,
    Squeezing,
    SymmetricMachZehnder,
    TwoModeSqueezing,
)
from ...types import Array, Tensor
from .faults import Unsupported

NOT_GAUSSIAN = ("Bosonic", "CKgate", "Catstate", "DensityMatrix", "GKP", "Ket", "Kgate", "Vgate")
_MESHES = (
    *(f"rectangular{kind}" for kind in ("", "_phase_end", "_symmetric", "_compact")),
    *("triangular", "triangular_compact", "sun_compact"),
)


class Site(NamedTuple):
    """Where an operation acts: a row of `modes` for each use, and whether any holds light."""

    modes: Array
    hbar: float = 2.0
    lit: bool = False

    def gate(self, kind: type[GaussianGate], *params: Tensor) -> Gate:
        return Gate(kind, params, self.modes)


class Meaning(NamedTuple):
    """`modes` is None for an operation whose arguments are matrices."""

    gates: Callable[..., list[Gate]]
    modes: int | None


MEANINGS: dict[str, Meaning] = {}


def _means(modes: int | None, *names: str) -> Callable[[Callable], Callable]:
    def register(function: Callable) -> Callable:
        MEANINGS.update(dict.fromkeys(names, Meaning(function, modes)))
        return function

    return register


# Preparations


@_means(1, "Vacuum", "Vac")
def vacuum(on: Site) -> list[Gate]:
    return [on.gate(Vacuum, 0.0)]


@_means(1, "Fock")
def fock(on: Site, n: Any = 0) -> list[Gate]:
    if np.any(n != 0):
        raise ValueError("a Fock state with photons is not Gaussian")
    return vacuum(on)


@_means(1, "Coherent")
def coherent(on: Site, r: Any = 0.0, phi: Any = 0.0) -> list[Gate]:
    return [*vacuum(on), on.gate(Displacement, r, phi)]


@_means(1, "Squeezed")
def squeezed(on: Site, r: Any = 0.0, p: Any = 0.0) -> list[Gate]:
    return [*vacuum(on), on.gate(Squeezing, r, p)]


@_means(1, "DisplacedSqueezed")
def displaced_squeezed(
    on: Site, r_d: Any = 0.0, phi_d: Any = 0.0, r_s: Any = 0.0, phi_s: Any = 0.0
) -> list[Gate]:
    return [*squeezed(on, r_s, phi_s), on.gate(Displacement, r_d, phi_d)]


@_means(1, "Thermal")
def thermal(on: Site, n: Any = 0.0) -> list[Gate]:
    return [on.gate(Thermal, n)]


@_means(None, "Gaussian")
def gaussian(on: Site, V: Any, r: Any = None, decomp: Any = True, tol: Any = 1e-6) -> list[Gate]:
    """`decomp` and `tol` belong to a decomposition, which the state does not depend on."""
    size = 2 * on.modes.size
    cov = _shaped(V, (size, size), "V")
    cov = with_value(cov / on.hbar, check_covariance(getval(cov), on.hbar))
    gates = [on.gate(Covariance, cov - np.eye(size) / 2)]
    return (
        gates if r is None else gates + _shifts(on, _shaped(r, (size,), "r") / (2 * on.hbar) ** 0.5)
    )


# Gates


def _plain(name: str, kind: type[GaussianGate], function: Callable) -> None:
    """An operation that is one gate, whose arguments `function` gives."""

    @wraps(function)
    def gates(on: Site, *args: Any, **kwargs: Any) -> list[Gate]:
        return [on.gate(kind, *function(*args, **kwargs))]

    MEANINGS[name] = Meaning(gates, 2 if issubclass(kind, TwoModeGate) else 1)


_plain("Dgate", Displacement, lambda r, phi=0.0: (r, phi))
_plain("Sgate", Squeezing, lambda r, phi=0.0: (r, phi))
_plain("Rgate", Rotation, lambda theta: (theta,))
_plain("Pgate", QuadraticPhase, lambda s: (s,))
_plain("BSgate", Beamsplitter, lambda theta=math.pi / 4, phi=0.0: (theta, phi))
_plain("MZgate", MachZehnder, lambda phi_in, phi_ex: (phi_in, phi_ex))
_plain("sMZgate", SymmetricMachZehnder, lambda phi_in, phi_ex: (phi_in, phi_ex))
_plain("S2gate", TwoModeSqueezing, lambda r, phi=0.0: (r, phi))
_plain("CXgate", ControlledAddition, lambda s=1.0: (s,))
_plain("CZgate", ControlledPhase, lambda s=1.0: (s,))
_plain("ThermalLossChannel", ThermalLoss, lambda T, nbar: (T, nbar))


@_means(1, "Xgate")
def x_gate(on: Site, x: Any) -> list[Gate]:
    return [on.gate(Displacement, x / (2 * on.hbar) ** 0.5, 0.0)]


@_means(1, "Zgate")
def z_gate(on: Site, p: Any) -> list[Gate]:
    return [on.gate(Displacement, p / (2 * on.hbar) ** 0.5, math.pi / 2)]


@_means(1, "Fouriergate", "Fourier")
def fourier(on: Site, angle: Any = math.pi / 2, /) -> list[Gate]:
    """Strawberry Fields keeps the angle as a parameter, and writes it out."""
    if not np.allclose(getval(angle), math.pi / 2):
        raise ValueError("it takes no argument; use Rgate")
    return [on.gate(Rotation, math.pi / 2)]


@_means(None, "Ggate")
def g_gate(on: Site, S: Any, d: Any) -> list[Gate]:
    """Strawberry Fields takes `d` in the units of hbar = 2, whatever hbar is."""
    size = 2 * on.modes.size
    symplectic = on.gate(GaussianTransform, _shaped(S, (size, size), "S"))
    return [symplectic, *_shifts(on, _shaped(d, (size,), "d") / 2)]


# Channels


@_means(1, "LossChannel")
def loss(on: Site, T: Any) -> list[Gate]:
    return [on.gate(Loss, T)]


@_means(1, "MSgate")
def measured_squeezing(
    on: Site, r: Any, phi: Any = 0.0, r_anc: Any = 10.0, eta_anc: Any = 1.0, avg: Any = True
) -> list[Gate]:
    if not avg:
        raise ValueError("avg=False gives a random state for each shot; use avg=True")
    return [on.gate(MeasuredSqueezing, r, phi, r_anc, eta_anc)]


@_means(None, "PassiveChannel")
def passive_channel(on: Site, T: Any) -> list[Gate]:
    return [on.gate(Interferometer, _shaped(T, (on.modes.size,) * 2, "T"))]


SELECTED_QUADRATURE = "MeasureHomodyne with select"
"""Such a measurement is a gate here. No program can use this name itself."""


@_means(1, SELECTED_QUADRATURE)
def homodyne(on: Site, phi: Any, select: Any) -> list[Gate]:
    return [on.gate(Homodyne, select * (2 / on.hbar) ** 0.5, phi)]


# Decompositions. Their options `mesh` and `drop_identity` choose among circuits for one result.


@_means(None, "Interferometer")
def interferometer(
    on: Site, U: Any, mesh: Any = "rectangular", drop_identity: Any = True, tol: Any = 1e-6
) -> list[Gate]:
    check_choice(mesh, _MESHES, "mesh")
    matrix = _shaped(U, (on.modes.size,) * 2, "U")
    numbers = as_array(getval(matrix), "U")
    error = np.abs(numbers @ numbers.conj().T - np.eye(len(numbers))).max()
    if error > tol and error > 2 * gain_by_printing(numbers):
        raise ValueError(f"U is not unitary, by {error:.3g} > tol; for loss, use PassiveChannel")
    if error > 1e-10:
        left, _, right = np.linalg.svd(numbers)
        matrix = matrix + (left @ right - numbers)
    return [on.gate(Interferometer, matrix)]


@_means(None, "GaussianTransform")
def gaussian_transform(on: Site, S: Any, vacuum: Any = False, tol: Any = 1e-10) -> list[Gate]:
    if vacuum and on.lit:
        raise ValueError("vacuum=True is set, but its modes hold light; leave that option out")
    return [on.gate(GaussianTransform, _shaped(S, (2 * on.modes.size,) * 2, "S"))]


@_means(None, "GraphEmbed")
def graph_embed(
    on: Site, A: Any, mean_photon_per_mode: Any = 1.0, make_traceless: Any = False, tol: Any = 1e-6
) -> list[Gate]:
    size = on.modes.size
    matrix = as_array(_shaped(A, (size, size), "A"), "A")
    if np.abs(matrix - matrix.T).max() > tol:
        raise ValueError("A is not symmetric")
    matrix = (matrix + matrix.T) / 2 - bool(make_traceless) * np.trace(matrix) * np.eye(size) / size
    return _embedding(on, GraphEmbed, matrix, mean_photon_per_mode)


@_means(None, "BipartiteGraphEmbed")
def bipartite_graph_embed(
    on: Site,
    A: Any,
    mean_photon_per_mode: Any = 1.0,
    edges: Any = False,
    drop_identity: Any = True,
    tol: Any = 1e-6,
) -> list[Gate]:
    half, odd = divmod(on.modes.size, 2)
    if odd:
        raise ValueError("it needs an even number of modes")
    matrix = as_array(_shaped(A, (half if edges else 2 * half,) * 2, f"with edges={edges}, A"), "A")
    across = matrix if edges else matrix[:half, half:]
    whole = np.block([[0 * across, across], [across.T, 0 * across]])
    if not edges and np.abs(matrix - whole).max() > tol:
        raise ValueError("A is not the matrix of a bipartite graph")
    return _embedding(on, BipartiteGraphEmbed, across, mean_photon_per_mode)


def _embedding(on: Site, kind: type[GaussianGate], matrix: Array, mean: Any) -> list[Gate]:
    if on.lit:
        raise ValueError(
            "its modes already hold light, so the result depends on the choice of a "
            "decomposition; write the squeezers and the interferometer out"
        )
    return [on.gate(kind, matrix, as_array(mean, "mean_photon_per_mode", real=True))]


def _shifts(on: Site, amplitudes: Tensor) -> list[Gate]:
    """Displacements by the real parts of all modes, then by their imaginary parts."""
    modes = on.modes.ravel()
    real, imaginary = amplitudes[: len(modes)], amplitudes[len(modes) :]
    return [
        Displacement.each(modes, real, 0.0),
        Displacement.each(modes, imaginary, math.pi / 2),
    ]


def _shaped(value: Any, shape: tuple[int, ...], name: str) -> Tensor:
    """Blackbird writes a vector as a row, and a matrix of one entry may come as a number."""
    found = np.shape(getval(value))
    if [n for n in found if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have the shape {shape} on these modes, but has {found}")
    return anp.reshape(np.asarray(value) if isinstance(value, list | tuple) else value, shape)


# Measurements. Each gives the mean dark counts of its detectors, and the outcome that it selects.


def _of_quadratures(select: Any = None) -> tuple[None, None]:
    if select is not None:
        raise Unsupported("select is supported only on counts, clicks and homodyne measurements")
    return None, None


MEASUREMENTS: dict[str, Callable[..., tuple[Any, Any]]] = {
    "MeasureFock": lambda select=None, dark_counts=None: (dark_counts, select),
    "MeasureThreshold": lambda select=None: (None, select),
    "MeasureHomodyne": lambda phi, select=None: (None, None),
    "MeasureHeterodyne": _of_quadratures,
    **dict.fromkeys(("MeasureX", "MeasureP", "MeasureHD"), _of_quadratures),
}
