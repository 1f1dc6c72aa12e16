"""The two ways of writing Gaussian light: its Bargmann matrix, and its moments.

Weights and probabilities are simple in the first, and gates in the second. Each gives the other
on request. Their arrays are plain, or traced by autograd, and each may be a batch.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from autograd.tracer import getval, isbox

from ..autodiff.batches import Index, Shape, batch_of, chosen
from ..autodiff.stacks import applied, block, outer, transposed
from ..autodiff.tracing import crop, embedded, root, with_value
from ..errors import LimitError
from ..inputs.sizes import PHOTON_LIMIT
from ..numerics.generating import GeneratingFunction, Sector
from ..numerics.matrices.triangular import inverse_factor_of_gap
from ..numerics.matrices.uncertainty import ROUNDING
from ..types import Array, Tensor

_LAST_BITS = 1e-15
"""The relative error that a few operations leave in a double."""

_FAINT = 1e-6
"""A mean photon number below this has too few digits if it is found by subtracting 1."""

_DIMMER = "Scale the matrix down with gbs.rescale, or lower the weights."


@dataclass(frozen=True, eq=False)
class Bargmann:
    """`⟨z̄|ρ|y⟩ ∝ exp(z·Bz/2 + z·Cy + y·B̄y/2 + γ·z + γ̄·y)`. It need not be physical.

    Attributes:
        pairs: The symmetric matrix `B`. For a graph, its scaled adjacency matrix.
        thermal: The Hermitian matrix `C`, or None for pure light.
        loops: The vector `γ`, or None without displacement.
    """

    pairs: Tensor
    thermal: Tensor = None
    loops: Tensor = None

    @classmethod
    def from_sector(
        cls,
        sector: Sector,
        rounding: Tensor = 0.0,
        loop_rounding: Tensor = None,
        is_pure: bool = False,
    ) -> "Bargmann":
        """Build it from `K` and `b`, whose blocks for the quadratures `x` and `p` give

            B = (K_xx - K_pp + i (K_xp + K_px)) / 2,
            C = (K_xx + K_pp + i (K_px - K_xp)) / 2,
            γ = (b_x + i b_p) / √2.

        Entries below `rounding` become 0, and an untraced `C` or `γ` that is all 0 becomes None.
        `rounding` broadcasts against the matrices. Unless it is a number, loops need their own.
        """

        matrix, loops = map(getval, sector)
        m = matrix.shape[-1] // 2
        half = (matrix + matrix.mT) / 4
        xx, xp, px, pp = half[..., :m, :m], half[..., :m, m:], half[..., m:, :m], half[..., m:, m:]
        pairs = _above(rounding, xx - pp, xp + px)
        thermal = None if is_pure else _above(rounding, xx + pp, px - xp)
        if loops is not None:
            smallest = rounding if loop_rounding is None else loop_rounding
            loops = _above(smallest, loops[..., :m] / 2**0.5, loops[..., m:] / 2**0.5)
        if isbox(sector.matrix):
            pairs = _block_of(sector.matrix, pairs, -1)
            thermal = None if is_pure else _block_of(sector.matrix, thermal, 1)
        if sector.loops is not None and isbox(sector.loops):
            moving = (sector.loops[..., :m] + 1j * sector.loops[..., m:]) / 2**0.5
            loops = with_value(moving, 0.0 if loops is None else loops)
        return cls(np.zeros((m, m)) if pairs is None else pairs, thermal, loops)

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return self.pairs, self.thermal, self.loops

    def with_parts(self, parts: Sequence[Tensor | None]) -> "Bargmann":
        return Bargmann(*parts)

    @property
    def modes(self) -> int:
        return self.pairs.shape[-1]

    @property
    def batch(self) -> Shape:
        return batch_of(self.parts, (2, 2, 1))

    def of(self, members: Index) -> "Bargmann":
        return Bargmann(*chosen(self.parts, (2, 2, 1), members)) if self.batch else self

    @property
    def pure(self) -> bool:
        return self.thermal is None

    @property
    def is_matrix(self) -> bool:
        """Whether the light is pure and undisplaced, so that `pairs` describes it fully."""
        return self.thermal is None and self.loops is None

    @property
    def bargmann(self) -> "Bargmann":
        return self

    fine_bargmann = bargmann

    @cached_property
    def generating(self) -> GeneratingFunction:
        return GeneratingFunction.of(*self.parts)

    def weighted(self, weights: Tensor) -> "Bargmann":
        roots = root(weights)
        both = outer(roots, roots)
        return Bargmann(
            self.pairs * both,
            None if self.thermal is None else self.thermal * both,
            None if self.loops is None else self.loops * roots,
        )

    def lossy(self, transmission: Tensor) -> "Bargmann":
        self.with_parts([getval(part) for part in self.parts]).check()
        generating = self.generating.around(1 - transmission).scaled(root(transmission))
        return Bargmann.from_sector(generating.joined())

    def placed(self, modes: Array, total: int) -> "Bargmann":
        """This light on `modes`, among `total` modes of vacuum."""
        return self.with_parts(_placed(self.parts, (2, 2, 1), modes, total))

    # What follows is for plain numbers.

    def simplified(self) -> "Bargmann":
        """The light without parts, or imaginary parts, that are all zero."""

        def simplest(part: Array | None) -> Array | None:
            if part is None or not part.any():
                return None
            return part.real if part.dtype.kind == "c" and not part.imag.any() else part

        if self.is_matrix and self.pairs.dtype.kind != "c":
            return self
        pairs, *others = parts = [simplest(part) for part in self.parts]
        if all(map(operator.is_, parts, self.parts)):
            return self
        return Bargmann(self.pairs.real if pairs is None else pairs, *others)

    def restricted(self, modes: Array) -> "Bargmann":
        """The light on some modes, in rising order, when all others have the weight 0."""
        if len(modes) == self.modes:
            return self

        def cut(part: Array | None) -> Array | None:
            part = None if part is None else part[np.ix_(*[modes] * part.ndim)]
            return part if part is not None and part.any() else None

        return Bargmann(self.pairs[np.ix_(modes, modes)], cut(self.thermal), cut(self.loops))

    @cached_property
    def coupled(self) -> Array:
        """Which pairs of modes are linked directly."""
        return (self.pairs != 0) | (False if self.thermal is None else self.thermal != 0)

    def inverse_factor_of(self, matrix: Array) -> Array:
        """`L⁻¹`, where `L L† = I - matrix`, which physical light has. `matrix` is overwritten."""
        try:
            return inverse_factor_of_gap(matrix)
        except np.linalg.LinAlgError:
            raise self._unphysical() from None

    @cached_property
    def inverse_factor(self) -> Array:
        """`L⁻¹`, where `L L† = I - B B̄`, for pure light."""
        return self.inverse_factor_of(self.pairs @ self.pairs.conj().mT)

    @cached_property
    def mean_photons(self) -> Array:
        """`⟨n_k⟩`. For pure, undisplaced light it is `G_kk - 1`, with `G = (I - B B̄)⁻¹`."""
        if self.pure:
            inverse = self.inverse_factor
            means = np.einsum("...ij,...ij->...j", inverse, inverse.conj()).real - 1
            if means.min() < _FAINT:  # the subtraction lost digits; G - I = B Ḡ B̄ keeps them
                means = np.square(np.abs(inverse.conj() @ self.pairs.conj())).sum(axis=-2)
            if self.loops is not None:
                drives = applied(inverse, self.loops + applied(self.pairs, self.loops.conj()))
                means = means + np.abs(applied(inverse.mT, drives.conj())) ** 2
        else:
            rows = []
            for matrix, loops in self.generating.sectors:
                inverse = self.inverse_factor_of(matrix.copy())
                husimi = inverse.mT @ inverse
                shifts = 0 if loops is None else applied(husimi, loops)
                rows.append((husimi * matrix).sum(axis=-2) + shifts**2)
            means = np.maximum(by_mode(np.concatenate(rows, axis=-1)) / 2, 0)
        _within_limit(means.sum(axis=-1), _DIMMER)
        return means

    @cached_property
    def total_photons(self) -> Array:
        """The sum of `mean_photons`, to within the rounding of 1."""
        if not self.is_matrix:
            return self.mean_photons.sum(axis=-1)
        entries = self.inverse_factor.reshape(*self.batch, -1)
        return _within_limit(np.vecdot(entries, entries).real - self.modes, _DIMMER)

    def check(self) -> None:
        """Refuse unphysical light."""
        self.total_photons  # noqa: B018

    def _unphysical(self) -> ValueError:
        if self.thermal is None:
            cause = f"its largest singular value is {np.linalg.svdvals(self.pairs).max():.6g}"
        else:
            top = np.linalg.eigvalsh(self.generating.joined().matrix).max()
            cause = f"the largest eigenvalue of its matrix K is {top:.6g}"
        return ValueError(
            f"The weighted state is not physical: {cause}, and must be below 1. Scale the base "
            "with gbs.rescale, lower the weights, or apply gbs.project."
        )


@dataclass(frozen=True, eq=False)
class Moments:
    """The normally ordered moments of the quadratures `x₁ … xₘ p₁ … pₘ`, for ħ = 1.

    Attributes:
        excess: The covariance minus that of the vacuum, which would swamp the digits of weak light.
        mean: The displacement, or None.
        pure: Whether the light is known to be pure, and to stay so as its parameters move.
    """

    excess: Tensor
    mean: Tensor = None
    pure: bool = False

    @classmethod
    def vacuum(cls, modes: int) -> "Moments":
        return cls(np.zeros((2 * modes, 2 * modes)), None, pure=True)

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return self.excess, self.mean

    def with_parts(self, parts: Sequence[Tensor | None]) -> "Moments":
        return Moments(parts[0], parts[1], self.pure)

    @cached_property
    def modes(self) -> int:
        return self.excess.shape[-1] // 2

    @property
    def batch(self) -> Shape:
        return batch_of(self.parts, (2, 1))

    def of(self, members: Index) -> "Moments":
        return self.with_parts(chosen(self.parts, (2, 1), members)) if self.batch else self

    def simplified(self) -> "Moments":
        return self

    @property
    def displacement(self) -> Tensor:
        """The mean, with zeros in place of None."""
        return np.zeros(2 * self.modes) if self.mean is None else self.mean

    @cached_property
    def moment_generating(self) -> GeneratingFunction:
        """The generating function `z - 1 -> E[Π z_k^n_k]`."""
        excess, mean = self.parts
        m = self.modes
        if isbox(excess) or excess[..., :m, m:].any():
            return GeneratingFunction((Sector(excess, mean),))
        x, p = (None, None) if mean is None else (mean[..., :m], mean[..., m:])
        return GeneratingFunction((Sector(excess[..., :m, :m], x), Sector(excess[..., m:, m:], p)))

    @cached_property
    def largest(self) -> Array:
        """The largest entry of the excess, by its modulus."""
        return np.abs(getval(self.excess)).max(axis=(-2, -1))

    @cached_property
    def bargmann(self) -> Bargmann:
        """With generous rounding, so that samplers see which modes are linked, and by what sign."""
        rounding = (ROUNDING * (0.5 + self.largest))[..., None]
        return Bargmann.from_sector(self._resolved, rounding[..., None], rounding, self.pure)

    @cached_property
    def fine_bargmann(self) -> Bargmann:
        """For exact results, in which a rare outcome can depend on a tiny entry.

        An entry counts as rounding only beside the rows of its own two modes. A mode is dark if
        it is linked to others, but by nothing more than rounding.
        """
        matrix, loops = map(getval, self._resolved)
        modes = self.modes
        links = np.abs(matrix).reshape(*matrix.shape[:-2], 2, modes, 2, modes).max(axis=(-4, -2))
        sizes, brightest = links.max(axis=-2), self.largest[..., None]
        is_dark = (sizes < _LAST_BITS * brightest) & ((links > 0).sum(axis=-2) > 1)
        roots = np.where(is_dark, 1.0, np.sqrt(sizes))
        largest_loop = 0.0 if loops is None else np.abs(loops).max(axis=-1, keepdims=True)
        rounding = outer(_LAST_BITS * (1 + brightest) * roots, roots)
        return Bargmann.from_sector(self._resolved, rounding, _LAST_BITS * largest_loop, self.pure)

    @cached_property
    def _resolved(self) -> Sector:
        """`K = E (I + E)⁻¹` and `b = (I + E)⁻¹ mean` of the Bargmann form, for the excess `E`."""
        self.check()
        return self.moment_generating.around(-np.ones(self.modes)).joined()

    @property
    def generating(self) -> GeneratingFunction:
        return self.bargmann.generating

    def weighted(self, weights: Tensor) -> Bargmann:
        return self.bargmann.weighted(weights)

    def lossy(self, transmission: Tensor) -> "Moments":
        return Moments(*self.moment_generating.scaled(root(transmission)).joined())

    def placed(self, modes: Array, total: int) -> "Moments":
        """This light on `modes`, among `total` modes of vacuum."""
        rows = np.concatenate([modes, modes + total])
        return self.with_parts(_placed(self.parts, (2, 1), rows, 2 * total))

    def marginal(self, modes: Array) -> "Moments":
        """The light on these modes, in this order, with the others ignored."""
        pure = self.pure and len(modes) == self.modes
        return Moments(*self.moment_generating.on(modes).joined(), pure)

    @cached_property
    def mean_photons(self) -> Array:
        """In plain numbers."""
        excess, mean = map(getval, self.parts)
        return by_mode(excess.diagonal(0, -2, -1) + (0 if mean is None else mean**2)) / 2

    def check(self) -> None:
        """Refuse moments that are too bright to be computed with."""
        _within_limit(self.mean_photons.sum(axis=-1), "Lower the squeezing or the displacement.")


Form = Bargmann | Moments


def _above(rounding: Tensor, real: Array, imag: Array) -> Array | None:
    """These entries without their rounding. They are real if they can be, and None if all are 0."""
    real, imag = (np.where(np.abs(part) > rounding, part, 0.0) for part in (real, imag))
    if imag.any():
        return real + 1j * imag
    return real if real.any() else None


@primitive
def _block_of(matrix: Array, value: Array | None, sign: int) -> Array:
    """`B` for the sign -1, or `C` for +1, as a function of `K`. Its rounded value is known.

    Both are `(xx + sign · pp + i (px - sign · xp)) / 2`.
    """
    m = matrix.shape[-1] // 2
    return np.zeros((*matrix.shape[:-2], m, m), complex) if value is None else value + 0j


def _block_of_vjp(ans: Array, matrix: Tensor, value: Array | None, sign: int) -> Callable:
    def vjp(g: Tensor) -> Tensor:
        real, imag = anp.real(g) / 4, anp.imag(g) / 4
        by_matrix = block(real, sign * imag, -imag, sign * real)
        return by_matrix + transposed(by_matrix)

    return vjp


defvjp(_block_of, _block_of_vjp)


def by_mode(values: Tensor) -> Tensor:
    """The sum of the entries for `x` and for `p`."""
    modes = values.shape[-1] // 2
    return crop(values, np.s_[..., :modes]) + crop(values, np.s_[..., modes:])


def _placed(parts: Sequence[Tensor], ranks: Sequence[int], rows: Array, size: int) -> list[Tensor]:
    pairs = zip(parts, ranks, strict=True)
    return [None if part is None else embedded(part, rows, size, rank) for part, rank in pairs]


def _within_limit(totals: Array, remedy: str) -> Array:
    photons = totals.max() if totals.ndim else totals
    if not photons <= PHOTON_LIMIT:
        raise LimitError(
            f"The state has {photons:.3g} mean photons, past the photon limit of "
            f"{PHOTON_LIMIT:.0e}: it is within rounding of unphysical. {remedy}"
        )
    return totals
