"""What each gate does to the light. Signs and phases are those of Strawberry Fields.

A gate is one function here. Its numbers arrive as vectors, with one entry for each time that the
gate is applied, so that a thousand beamsplitters cost one call. Autograd may be tracing them.
"""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from scipy.linalg import block_diag

from ..autodiff.tracing import root, with_value
from ..checks import as_positive, as_transmission, is_single
from ..numerics.mesh import mesh_symplectic, passive
from ..numerics.takagi import takagi
from ..types import Array, Tensor
from .covariance import check_covariance
from .scaling import scale_for


class Channel(NamedTuple):
    """`excess → X excess Xᵀ + Y` and `mean → X mean + d`, stacked along a first axis.

    Attributes:
        transform: `X`, on the quadratures `x₁ … xₖ p₁ … pₖ` of the gate's own modes.
        noise: `Y`, the excess covariance that the gate makes of the vacuum, or None.
        shift: `d`, or None.
        unitary: Whether pure light stays pure, wherever the parameters move.
    """

    transform: Tensor
    noise: Tensor | None = None
    shift: Tensor | None = None
    unitary: bool = True

    def inverse(self) -> "Channel":
        """For a unitary gate, whose `X⁻¹` is `Ωᵀ Xᵀ Ω`."""
        form = _symplectic_form(self.transform.shape[-1])
        transform = form.T @ _transposed(self.transform) @ form
        noise = None if self.noise is None else form.T @ _vacuum_noise(self.transform, True) @ form
        shift = None if self.shift is None else -anp.einsum("gij,gj->gi", transform, self.shift)
        return Channel(transform, noise, shift, self.unitary)


LOCAL: dict[str, Callable[..., Channel]] = {}
"""Gates whose arguments are numbers, by name."""

WIDE: dict[str, Callable[..., Channel]] = {}
"""Gates whose arguments are whole arrays, by name. They also get their number of modes."""


def _gate(table: dict, name: str) -> Callable[[Callable], Callable]:
    return lambda function: table.setdefault(name, function)


@_gate(LOCAL, "Rotation")
def rotation(phi: Tensor) -> Channel:
    """`a → exp(iφ) a`"""
    cos, sin = anp.cos(phi), anp.sin(phi)
    return Channel(_matrices([[cos, -sin], [sin, cos]]))


@_gate(LOCAL, "Displacement")
def displacement(a: Tensor, phi: Tensor) -> Channel:
    """`â → â + a exp(iφ)`"""
    shift = anp.transpose(2**0.5 * a * anp.array([anp.cos(phi), anp.sin(phi)]))
    return Channel(_scalings(np.ones(len(a))), shift=shift)


@_gate(LOCAL, "Squeezing")
def squeezing(r: Tensor, phi: Tensor) -> Channel:
    """`a → cosh r · a - exp(iφ) sinh r · a†`"""
    return _amplifier(r, -_reflection(phi))


@_gate(LOCAL, "TwoModeSqueezing")
def two_mode_squeezing(r: Tensor, phi: Tensor) -> Channel:
    """`a₁ → cosh r · a₁ + exp(iφ) sinh r · a₂†`, and the same with 1 and 2 swapped"""
    cos, sin, o = anp.cos(phi), anp.sin(phi), np.zeros(len(r))
    rows = [[o, cos, o, sin], [cos, o, sin, o], [o, sin, o, -cos], [sin, o, -cos, o]]
    return _amplifier(r, _matrices(rows))


@_gate(LOCAL, "Beamsplitter")
def beamsplitter(theta: Tensor, phi: Tensor) -> Channel:
    """`a₁ → t a₁ - r̄ a₂` and `a₂ → r a₁ + t a₂`, with `t = cos θ` and `r = exp(iφ) sin θ`"""
    t, o = anp.cos(theta), np.zeros(len(theta))
    x, y = anp.sin(theta) * anp.cos(phi), anp.sin(theta) * anp.sin(phi)
    return Channel(_matrices([[t, -x, o, -y], [x, t, -y, o], [o, y, t, -x], [y, o, x, t]]))


@_gate(LOCAL, "MachZehnder")
def mach_zehnder(phi_in: Tensor, phi_ex: Tensor) -> Channel:
    """The phase `φ_ex` on `a₁`, an even beamsplitter, the phase `φ_in` on `a₁`, and another"""
    inner, outer = anp.exp(1j * phi_in), anp.exp(1j * phi_ex)
    straight, across = (inner - 1) / 2, 1j * (inner + 1) / 2
    unitary = _matrices([[straight * outer, across], [across * outer, -straight]])
    return Channel(passive(anp.real(unitary), anp.imag(unitary)))


@_gate(LOCAL, "SymmetricMachZehnder")
def symmetric_mach_zehnder(phi_in: Tensor, phi_ex: Tensor) -> Channel:
    """The phases `φ_in - π/2` and `φ_ex - π/2` on the two arms between even beamsplitters"""
    first, second = anp.exp(1j * phi_in), anp.exp(1j * phi_ex)
    straight, across = -1j * (first - second) / 2, (first + second) / 2
    unitary = _matrices([[straight, across], [across, -straight]])
    return Channel(passive(anp.real(unitary), anp.imag(unitary)))


@_gate(LOCAL, "QuadraticPhase")
def quadratic_phase(s: Tensor) -> Channel:
    """`p → p + s x`"""
    return _shear(s, np.array([[0, 0], [1, 0]]))


@_gate(LOCAL, "ControlledAddition")
def controlled_addition(s: Tensor) -> Channel:
    """`x₂ → x₂ + s x₁` and `p₁ → p₁ - s p₂`"""
    return _shear(s, np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 0, 0]]))


@_gate(LOCAL, "ControlledPhase")
def controlled_phase(s: Tensor) -> Channel:
    """`p₁ → p₁ + s x₂` and `p₂ → p₂ + s x₁`"""
    return _shear(s, np.array([[0, 0, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, 0]]))


@_gate(LOCAL, "Loss")
def loss(transmission: Tensor) -> Channel:
    """`a → √η a + √(1 - η) b`, with `b` in the vacuum"""
    return _attenuator(transmission, "Loss")


@_gate(LOCAL, "ThermalLoss")
def thermal_loss(transmission: Tensor, mean_photons: Tensor) -> Channel:
    """`a → √η a + √(1 - η) b`, with `b` thermal"""
    warmth = _warmth(mean_photons, "ThermalLoss")
    channel = _attenuator(transmission, "ThermalLoss")
    return channel._replace(noise=_scalings((1 - transmission) * warmth))


@_gate(LOCAL, "Thermal")
def thermal(mean_photons: Tensor) -> Channel:
    """Thermal light, in place of whatever was there"""
    nothing = _scalings(np.zeros(len(mean_photons)))
    return Channel(nothing, _scalings(_warmth(mean_photons, "Thermal")), unitary=False)


@_gate(LOCAL, "Vacuum")
def vacuum(transmission: Tensor) -> Channel:
    """The vacuum, in place of whatever was there. The transmission is 0"""
    return Channel(_scalings(transmission), unitary=False)


@_gate(LOCAL, "MeasuredSqueezing")
def measured_squeezing(r: Tensor, phi: Tensor, r_anc: Tensor, eta_anc: Tensor) -> Channel:
    """Squeezing by a squeezed ancilla, its homodyne measurement and feed-forward, on average"""
    if not as_transmission(getval(eta_anc), "MSgate: eta_anc").all():
        raise ValueError(
            "MSgate: eta_anc must be above 0. Give the ancilla's detection efficiency."
        )
    sign = np.where(getval(r) < 0, -1, 1)
    squeezed = -anp.expm1(-2 * sign * r) * anp.exp(-2 * r_anc) / 2
    stretched = anp.expm1(2 * sign * r) * (1 - eta_anc) / eta_anc / 2
    noise = _scalings((squeezed + stretched) / 2)
    noise = noise + _per_gate(sign * (squeezed - stretched) / 2) * _reflection(phi)
    ideal = squeezing(r, phi)
    return Channel(ideal.transform, ideal.noise + noise, unitary=False)


@_gate(WIDE, "Mesh")
def mesh(theta: Tensor, phi: Tensor, *, modes: int) -> Channel:
    """Layers of beamsplitters"""
    if theta.shape != phi.shape:  # one of them is a single number
        theta, phi = theta + 0 * getval(phi), phi + 0 * getval(theta)
    return Channel(mesh_symplectic(theta, phi, modes))


@_gate(WIDE, "Interferometer")
def interferometer(matrix: Tensor, *, modes: int) -> Channel:
    """`a → T a`, and vacuum in place of what `T` loses"""
    numbers = getval(matrix)
    gram = numbers.conj().T @ numbers
    gains, single = np.sqrt(np.abs(np.linalg.eigvalsh(gram))), is_single(numbers)
    if gains.max() > 1 + (1e-5 if single else 1e-7):
        raise ValueError(
            f"Interferometer: matrix amplifies, since its largest singular value is "
            f"{gains.max():.9g}. Give a unitary or a lossy transfer matrix of amplitudes; "
            "gain needs gbs.GaussianTransform."
        )
    rounding = max(1e-5 if single else 1e-9, 10 * (gains.max() - 1))
    lossless = gains.min() >= 1 - rounding
    if lossless:  # one Newton step removes the rounding
        matrix = with_value(matrix, numbers @ (1.5 * np.eye(len(gram)) - gram / 2))
    if len(gram) < modes:
        matrix = anp.concatenate([matrix, np.zeros((modes, modes - len(gram)))], axis=1)
    unitary = lossless and len(gram) == modes and not isbox(matrix)
    return Channel(passive(anp.real(matrix), anp.imag(matrix)), unitary=unitary)


@_gate(WIDE, "GaussianTransform")
def gaussian_transform(symplectic: Tensor, *, modes: int) -> Channel:
    """`(x, p) → S (x, p)`"""
    numbers, form = getval(symplectic), _symplectic_form(2 * modes)
    error = numbers @ form @ numbers.T - form
    scale = 1 + np.abs(numbers) @ np.abs(form) @ np.abs(numbers).T
    relative = np.abs(error / scale).max()
    if relative > (1e-5 if is_single(numbers) else 1e-7):
        raise ValueError(
            f"GaussianTransform: the matrix is not symplectic, since S Ω Sᵀ differs from Ω by "
            f"{np.abs(error).max():.3g}. Check that its order is x₁ … xₘ p₁ … pₘ; to train it, "
            "build it from parameters that keep it symplectic."
        )
    if relative > 1e-14:  # one Newton step removes the rounding
        symplectic = with_value(symplectic, numbers + error @ form @ numbers / 2)
    return Channel(symplectic[None], _vacuum_noise(symplectic[None]))


@_gate(WIDE, "Covariance")
def covariance(excess: Tensor, *, modes: int) -> Channel:
    """Light with this excess covariance, in place of whatever was there"""
    check_covariance(getval(excess) + np.eye(2 * modes) / 2, hbar=1)
    excess = (excess + anp.transpose(excess)) / 2
    return Channel(np.zeros((1, 2 * modes, 2 * modes)), excess[None], unitary=False)


@_gate(WIDE, "GraphEmbed")
def graph_embedding(matrix: Array, mean_photon_per_mode: Array, *, modes: int) -> Channel:
    """Squeezers and an interferometer that take the vacuum to a multiple of this matrix"""
    mean = as_positive(mean_photon_per_mode, "mean_photon_per_mode")
    values, unitary = takagi(matrix * scale_for(matrix, modes * mean, "photons"))
    stretch = np.arctanh(values)
    transform = passive(unitary.real, unitary.imag) * np.exp(np.concatenate([stretch, -stretch]))
    return Channel(transform, _vacuum_noise(transform))


@_gate(WIDE, "BipartiteGraphEmbed")
def bipartite_embedding(edges: Array, mean_photon_per_mode: Array, *, modes: int) -> Channel:
    """The same for `[[0, B], [Bᵀ, 0]]`, by two-mode squeezers and an interferometer on each half"""
    mean = as_positive(mean_photon_per_mode, "mean_photon_per_mode")
    scale = scale_for(np.block([[0 * edges, edges], [edges.T, 0 * edges]]), modes * mean, "photons")
    left, values, right = np.linalg.svd(scale * edges)
    unitary = block_diag(left, right.T)
    pairs = np.kron([[0, 1], [1, 0]], np.diag(np.sinh(np.arctanh(values))))
    squeezers = np.diag(np.tile((1 - values**2) ** -0.5, 4)) + block_diag(pairs, -pairs)
    transform = passive(unitary.real, unitary.imag) @ squeezers
    return Channel(transform, _vacuum_noise(transform))


def _matrices(entries: list[list[Tensor]]) -> Tensor:
    """A stack of matrices, from a matrix of vectors."""
    size = len(entries)
    columns = anp.concatenate([entry for row in entries for entry in row])
    return anp.transpose(anp.reshape(columns, (size, size, -1)), (2, 0, 1))


def _scalings(factors: Tensor, size: int = 2) -> Tensor:
    return _per_gate(factors) * np.eye(size)


def _per_gate(values: Tensor) -> Tensor:
    return anp.reshape(values, (-1, 1, 1))


def _transposed(stack: Tensor) -> Tensor:
    return anp.swapaxes(stack, 1, 2)


def _reflection(phi: Tensor) -> Tensor:
    """`a → exp(iφ) a†`"""
    cos, sin = anp.cos(phi), anp.sin(phi)
    return _matrices([[cos, sin], [sin, -cos]])


def _amplifier(r: Tensor, reflection: Tensor) -> Channel:
    """`X = cosh r + sinh r · R` for `R² = I`, so that `(X Xᵀ - I) / 2 = sinh r · R X`."""
    cosh, sinh = anp.cosh(_per_gate(r)), anp.sinh(_per_gate(r))
    eye = np.eye(reflection.shape[-1])
    return Channel(cosh * eye + sinh * reflection, sinh * (sinh * eye + cosh * reflection))


def _shear(s: Tensor, generator: Array) -> Channel:
    step = _per_gate(s) * generator
    noise = (step + _transposed(step) + step @ _transposed(step)) / 2
    return Channel(np.eye(len(generator)) + step, noise)


def _attenuator(transmission: Tensor, gate: str) -> Channel:
    kept = as_transmission(getval(transmission), f"{gate}: transmission")
    unitary = not isbox(transmission) and bool((kept == 1).all())
    return Channel(_scalings(root(transmission)), unitary=unitary)


def _warmth(mean_photons: Tensor, gate: str) -> Tensor:
    if getval(mean_photons).min() < 0:
        raise ValueError(
            f"{gate}: mean_photons must be non-negative, but got {getval(mean_photons).min():.6g}. "
            "To train it, pass a positive function of a parameter, such as its exponential."
        )
    return mean_photons


def _vacuum_noise(transform: Tensor, transposed: bool = False) -> Tensor:
    transform = _transposed(transform) if transposed else transform
    return (transform @ _transposed(transform) - np.eye(transform.shape[-1])) / 2


def _symplectic_form(size: int) -> Array:
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(size // 2))
