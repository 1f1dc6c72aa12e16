"""The two ways of writing Gaussian light: its Bargmann matrix, and its moments.

Weights and probabilities are simple in the first, and gates in the second. Each gives the other
on request. Their arrays are plain, or traced by autograd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import place, root, with_value
from ..errors import LimitError
from ..inputs.sizes import PHOTON_LIMIT
from ..numerics.generating import GeneratingFunction, Sector
from ..numerics.matrices.triangular import invert_lower
from ..numerics.matrices.uncertainty import ROUNDING
from ..types import Array, Tensor

_LAST_BITS = 1e-15
"""The relative error that a few operations leave in a double."""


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
        cls, sector: Sector, rounding: Tensor = 0.0, loop_rounding: float | None = None
    ) -> "Bargmann":
        """Build it from `K` and `b`. Plain entries below `rounding` become 0, and empty parts None.

        `rounding` is one number, or one for each pair of modes if the loops have their own.
        """

        def combine(real: Tensor, imag: Tensor, rounding: Tensor = rounding) -> Tensor | None:
            if isbox(real) or isbox(imag):
                return real + 1j * imag
            real, imag = (np.where(np.abs(part) > rounding, part, 0.0) for part in (real, imag))
            if imag.any():
                return real + 1j * imag
            return real if real.any() else None

        matrix, loops = sector
        m, half = len(matrix) // 2, (matrix + anp.transpose(matrix)) / 4
        xx, xp, px, pp = half[:m, :m], half[:m, m:], half[m:, :m], half[m:, m:]
        pairs = combine(xx - pp, xp + px)
        if loops is not None:
            smallest = rounding if loop_rounding is None else loop_rounding
            loops = combine(loops[:m] / 2**0.5, loops[m:] / 2**0.5, smallest)
        return cls(np.zeros((m, m)) if pairs is None else pairs, combine(xx + pp, px - xp), loops)

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return self.pairs, self.thermal, self.loops

    def with_parts(self, parts: Sequence[Tensor | None]) -> "Bargmann":
        return Bargmann(*parts)

    @property
    def modes(self) -> int:
        return len(self.pairs)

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
        outer = anp.outer(roots, roots)
        return Bargmann(
            self.pairs * outer,
            None if self.thermal is None else self.thermal * outer,
            None if self.loops is None else self.loops * roots,
        )

    def lossy(self, transmission: Tensor) -> "Bargmann":
        self.with_parts([getval(part) for part in self.parts]).check()
        generating = self.generating.around(1 - transmission).scaled(root(transmission))
        return Bargmann.from_sector(generating.joined())

    def placed(self, modes: Array, total: int) -> "Bargmann":
        """This light on `modes`, among `total` modes of vacuum."""
        return self.with_parts([_placed(part, modes, total) for part in self.parts])

    # What follows is for plain numbers.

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
        np.negative(matrix, out=matrix)
        matrix.flat[:: len(matrix) + 1] += 1
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise self._unphysical() from None
        return invert_lower(factor)

    @cached_property
    def inverse_factor(self) -> Array:
        """`L⁻¹`, where `L L† = I - B B̄`, for pure light."""
        return self.inverse_factor_of(self.pairs @ self.pairs.conj().T)

    @cached_property
    def mean_photons(self) -> Array:
        if self.pure:
            inverse = self.inverse_factor
            means = np.einsum("ij,ij->j", inverse, inverse.conj()).real - 1
            if means.min() < 1e-6:  # the subtraction lost digits; G - I = B Ḡ B̄ keeps them
                means = np.square(np.abs(inverse.conj() @ self.pairs.conj())).sum(axis=0)
            if self.loops is not None:
                drives = inverse @ (self.loops + self.pairs @ self.loops.conj())
                means = means + np.abs(drives.conj() @ inverse) ** 2
        else:
            halves = []
            for matrix, loops in self.generating.sectors:
                inverse = self.inverse_factor_of(matrix.copy())
                husimi = inverse.T @ inverse
                shifts = 0 if loops is None else husimi @ loops
                halves.append((husimi * matrix).sum(axis=0) + shifts**2)
            means = np.maximum(np.reshape(halves, (2, -1)).sum(axis=0) / 2, 0)
        return _within_limit(means, "Scale the matrix down with gbs.rescale, or lower the weights.")

    def check(self) -> None:
        """Refuse unphysical light."""
        self.mean_photons  # noqa: B018

    def _unphysical(self) -> ValueError:
        if self.thermal is None:
            cause = f"its largest singular value is {np.linalg.norm(self.pairs, 2):.6g}"
        else:
            top = np.linalg.eigvalsh(self.generating.joined().matrix)[-1]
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

    @property
    def modes(self) -> int:
        return len(self.excess) // 2

    @property
    def displacement(self) -> Tensor:
        """The mean, with zeros in place of None."""
        return np.zeros(len(self.excess)) if self.mean is None else self.mean

    @cached_property
    def moment_generating(self) -> GeneratingFunction:
        """The generating function `z - 1 -> E[Π z_k^n_k]`."""
        (excess, mean), m = self.parts, self.modes
        if isbox(excess) or excess[:m, m:].any():
            return GeneratingFunction((Sector(excess, mean),))
        x, p = (None, None) if mean is None else (mean[:m], mean[m:])
        return GeneratingFunction((Sector(excess[:m, :m], x), Sector(excess[m:, m:], p)))

    @cached_property
    def bargmann(self) -> Bargmann:
        """With generous rounding, so that samplers see which modes are linked, and by what sign."""
        return self._rounded(ROUNDING * (0.5 + np.abs(getval(self.excess)).max()))

    @cached_property
    def fine_bargmann(self) -> Bargmann:
        """For exact results, in which a rare outcome can depend on a tiny entry.

        An entry counts as rounding only beside the rows of its own two modes. A mode is dark if
        it is linked to others, but by nothing more than rounding.
        """
        (matrix, loops), modes = map(getval, self._resolved), self.modes
        links = np.abs(matrix).reshape(2, modes, 2, modes).max(axis=(0, 2))
        sizes, brightest = links.max(axis=0), np.abs(getval(self.excess)).max()
        is_dark = (sizes < _LAST_BITS * brightest) & (np.count_nonzero(links, axis=0) > 1)
        roots = np.where(is_dark, 1.0, np.sqrt(sizes))
        largest_loop = 0.0 if loops is None else np.abs(loops).max()
        rounding = _LAST_BITS * (1 + brightest) * np.outer(roots, roots)
        return self._rounded(rounding, _LAST_BITS * largest_loop)

    @cached_property
    def _resolved(self) -> Sector:
        self.with_parts([getval(part) for part in self.parts]).check()
        return self.moment_generating.around(-np.ones(self.modes)).joined()

    def _rounded(self, *rounding: Tensor) -> Bargmann:
        matrix, loops = self._resolved
        numbers = Bargmann.from_sector(Sector(getval(matrix), getval(loops)), *rounding)
        parts = list(numbers.parts)
        if isbox(matrix) or isbox(loops):
            for k, part in enumerate(Bargmann.from_sector(Sector(matrix, loops)).parts):
                if isbox(part):
                    parts[k] = with_value(part, 0.0 if parts[k] is None else parts[k])
        return Bargmann(parts[0], None if self.pure else parts[1], parts[2])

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
        return self.with_parts([_placed(part, rows, 2 * total) for part in self.parts])

    def marginal(self, modes: Array) -> "Moments":
        """The light on these modes, in this order, with the others ignored."""
        pure = self.pure and len(modes) == self.modes
        return Moments(*self.moment_generating.on(modes).joined(), pure)

    @property
    def mean_photons(self) -> Tensor:
        halves = anp.diag(self.excess) + (0 if self.mean is None else self.mean**2)
        return anp.sum(anp.reshape(halves, (2, -1)), axis=0) / 2

    def check(self) -> None:
        """Refuse plain moments that are too bright to be computed with."""
        _within_limit(self.mean_photons, "Lower the squeezing or the displacement.")


Form = Bargmann | Moments


def _placed(part: Tensor | None, rows: Array, size: int) -> Tensor | None:
    if part is None:
        return None
    return place(part, np.ix_(*[rows] * part.ndim), (size,) * part.ndim)


def _within_limit(means: Array, remedy: str) -> Array:
    if not means.sum() <= PHOTON_LIMIT:
        raise LimitError(
            f"The state has {means.sum():.3g} mean photons, past the photon limit of "
            f"{PHOTON_LIMIT:.0e}: it is within rounding of unphysical. {remedy}"
        )
    return means
