"""Gaussian states of light."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from .._core.errors import LimitError
from .._core.inputs import (
    as_array,
    as_positive,
    as_symmetric,
    as_transmission,
    as_weights,
    check_length,
)
from .._core.strawberry import strawberryfields
from .._core.types import Array
from .kernel import Kernel
from .program_export import program_of
from .program_import import prepared_by

PHOTON_LIMIT = 1e9
"""Brighter states are so close to unphysical that rounding their matrix changes the result."""


@dataclass(frozen=True, eq=False, repr=False)
class GaussianState:
    """A Gaussian state of light: pure or mixed, displaced or not.

    Build one with `from_matrix`, `from_covariance` or `from_program`, and pass it to `WAW` as the
    base. States never change; `weighted` and `lossy` return new ones.
    """

    # Up to its norm, ⟨z̄|ρ|y⟩ = exp(z·Bz/2 + z·Cy + y·B̄y/2 + γ·z + γ̄·y). Loss comes afterwards,
    # and is kept apart so that a sampler can still see the graph behind it.
    _pairs: Array
    _thermal: Array | None = None
    _loops: Array | None = None
    _transmission: Array | None = None

    @classmethod
    def from_matrix(cls, matrix: Any) -> "GaussianState":
        """The pure state with `P(n) ∝ |haf(matrix_n)|² / n!`."""
        return cls(as_symmetric(matrix, "matrix").copy())

    @classmethod
    def from_covariance(cls, cov: Any, mean: Any = None, hbar: float = 2) -> "GaussianState":
        """The state with this covariance and mean, both in the order `x₁ … xₘ p₁ … pₘ`.

        The vacuum has `cov = hbar / 2 · I`, as in Strawberry Fields and The Walrus.
        """
        hbar = as_positive(hbar, "hbar")
        cov = as_symmetric(cov, "cov", real=True) / hbar
        _check_uncertainty(cov)
        precision = np.linalg.inv(cov + np.eye(len(cov)) / 2)
        loops = None
        if mean is not None:
            mean = as_array(mean, "mean", real=True)
            if mean.shape != (len(cov),):
                raise ValueError(
                    f"mean must have length {len(cov)}, like cov, but has shape {mean.shape}. "
                    "Give the x of every mode, then the p of every mode."
                )
            loops = precision @ mean / hbar**0.5
        rounding = 1e-13 * np.abs(cov).max()
        return cls._from_kernel(np.eye(len(cov)) - precision, loops, rounding)

    @classmethod
    def from_program(cls, program: Any) -> "GaussianState":
        """The state that a Gaussian program prepares, before any final measurement.

        Args:
            program: An `sf.Program`, the path of a Blackbird file, or Blackbird text. The time bins
                of an `sf.TDMProgram` become the modes.
        """
        cov, mean, transmission = prepared_by(program)
        state = cls.from_covariance(cov, mean)
        return state if transmission is None else state.lossy(transmission)

    @classmethod
    def _from_kernel(cls, matrix: Array, loops: Array | None, rounding: float) -> "GaussianState":
        def combine(real: Array, imag: Array) -> Array | None:
            real, imag = (np.where(np.abs(part) > rounding, part, 0.0) for part in (real, imag))
            return real + 1j * imag if imag.any() else real if real.any() else None

        m, half = len(matrix) // 2, (matrix + matrix.T) / 4
        xx, xp, px, pp = half[:m, :m], half[:m, m:], half[m:, :m], half[m:, m:]
        pairs = combine(xx - pp, xp + px)
        return cls(
            np.zeros((m, m)) if pairs is None else pairs,
            combine(xx + pp, px - xp),
            None if loops is None else combine(loops[:m] / 2**0.5, loops[m:] / 2**0.5),
        )

    @property
    def modes(self) -> int:
        """The number of modes."""
        return len(self._pairs)

    @property
    def matrix(self) -> Array:
        """The symmetric matrix of a pure, undisplaced state."""
        if not self._is_matrix:
            raise ValueError(
                "A mixed, lossy or displaced state has no single matrix. "
                "Use .covariance() and .mean()."
            )
        return self._pairs.copy()

    @property
    def mean_photons(self) -> Array:
        """The mean photon number of each mode."""
        return self._emitted * (1.0 if self._transmission is None else self._transmission)

    def covariance(self, hbar: float = 2) -> Array:
        """The covariance matrix, in the order `x₁ … xₘ p₁ … pₘ`."""
        excess = self._normal_moments[0]
        return as_positive(hbar, "hbar") * ((excess + excess.T) / 2 + np.eye(len(excess)) / 2)

    def mean(self, hbar: float = 2) -> Array:
        """The mean quadratures, in the order `x₁ … xₘ p₁ … pₘ`."""
        return as_positive(hbar, "hbar") ** 0.5 * self._normal_moments[1]

    def weighted(self, weights: Any) -> "GaussianState":
        """The state with `P(n)` multiplied by `Π weights_k^n_k`, and normalised."""
        base, root = self._absorbed, np.sqrt(as_weights(weights, self.modes))
        outer = np.outer(root, root)
        return GaussianState(
            base._pairs * outer,
            None if base._thermal is None else base._thermal * outer,
            None if base._loops is None else base._loops * root,
        )

    def lossy(self, transmission: Any) -> "GaussianState":
        """The state after each photon has survived with this probability, one or one a mode."""
        kept = as_transmission(transmission)
        if kept.ndim:
            check_length(kept.shape, self.modes, "transmission")
        before = np.ones(self.modes) if self._transmission is None else self._transmission
        return replace(self, _transmission=before * kept)

    def to_program(self, *, detector: str | None = None, name: str = "gbs") -> Any:
        """An `sf.Program` that prepares this state and, given a `detector`, measures all modes."""
        return program_of(self, detector, name)

    def to_blackbird(self, *, detector: str | None = None, name: str = "gbs") -> str:
        """That program as Blackbird text."""
        program = self.to_program(detector=detector, name=name)
        return strawberryfields().io.to_blackbird(program).serialize()

    def __repr__(self) -> str:
        mixed = self._thermal is not None or self._transmission is not None
        kind = ("mixed" if mixed else "pure") + ("" if self._loops is None else ", displaced")
        return f"<GaussianState: {self.modes} modes, {kind}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GaussianState) and all(
            a is b or (a is not None and b is not None and np.array_equal(a, b))
            for a, b in zip(self._parts, other._parts, strict=True)
        )

    def __hash__(self) -> int:
        return hash(self._digest)

    # What follows is for the other layers of this package.

    @property
    def _parts(self) -> tuple[Array | None, ...]:
        return self._pairs, self._thermal, self._loops, self._transmission

    @property
    def _is_matrix(self) -> bool:
        return all(part is None for part in self._parts[1:])

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for part in self._parts:
            digest.update(b"-" if part is None else f"{part.dtype}{part.shape}".encode())
            digest.update(b"" if part is None else np.ascontiguousarray(part + 0.0).data)
        return digest.digest()

    @cached_property
    def _coupled(self) -> Array:
        """Which pairs of modes are linked directly."""
        return (self._pairs != 0) | (False if self._thermal is None else self._thermal != 0)

    def _restricted(self, modes: Array) -> "GaussianState":
        """The state of some modes, in rising order, when all others have the weight 0."""
        if len(modes) == self.modes:
            return self

        def cut(part: Array | None) -> Array | None:
            part = None if part is None else part[np.ix_(*[modes] * part.ndim)]
            return part if part is not None and part.any() else None

        kept = None if self._transmission is None else self._transmission[modes]
        pairs = self._pairs[np.ix_(modes, modes)]
        return GaussianState(pairs, cut(self._thermal), cut(self._loops), kept)

    @property
    def _lossless(self) -> "GaussianState":
        return self if self._transmission is None else replace(self, _transmission=None)

    @property
    def _kernel(self) -> Kernel:
        """The kernel before loss."""
        imag = self._pairs.imag if np.iscomplexobj(self._pairs) else None
        return Kernel.of(self._pairs.real, imag, self._thermal, self._loops)

    @property
    def _absorbed(self) -> "GaussianState":
        """The same state, with its loss worked into the other parts."""
        if self._transmission is None:
            return self
        self._check()
        seen = self._kernel.around(1 - self._transmission).scaled(np.sqrt(self._transmission))
        return self._from_kernel(*seen.joined(), rounding=0.0)

    @cached_property
    def _normal_moments(self) -> tuple[Array, Array]:
        """The covariance beyond that of the vacuum, and the mean, for hbar = 1."""
        self._check()
        ones = np.ones(self.modes)
        kept = ones if self._transmission is None else self._transmission
        excess, mean = self._kernel.around(ones).scaled(np.sqrt(kept)).joined()
        return excess, np.zeros(len(excess)) if mean is None else mean

    @cached_property
    def _inverse_factor(self) -> Array:
        """`L⁻¹`, where `L L†` is `I - B B̄`, or `I - K` for a mixed or displaced state."""
        if self._thermal is None and self._loops is None:
            gap = self._pairs @ self._pairs.conj().T
        else:
            gap = self._kernel.joined().matrix.copy()
        np.negative(gap, out=gap)
        gap.flat[:: len(gap) + 1] += 1
        try:
            factor = np.linalg.cholesky(gap)
        except np.linalg.LinAlgError:
            raise self._unphysical() from None
        return _invert_lower(factor)

    @cached_property
    def _emitted(self) -> Array:
        """The mean photon number of each mode before loss."""
        inverse = self._inverse_factor
        if self._thermal is None and self._loops is None:
            means = np.einsum("ij,ij->j", inverse, inverse.conj()).real - 1
            if means.min() < 1e-6:  # the subtraction lost digits; G - I = B Ḡ B̄ keeps them
                means = np.square(np.abs(inverse.conj() @ self._pairs.conj())).sum(axis=0)
        else:
            matrix, loops = self._kernel.joined()
            husimi = inverse.T @ inverse
            halves = (husimi * matrix).sum(axis=0) + (0 if loops is None else (husimi @ loops) ** 2)
            means = np.maximum(halves.reshape(2, -1).sum(axis=0) / 2, 0)
        if not means.sum() <= PHOTON_LIMIT:
            raise LimitError(
                f"The state has {means.sum():.3g} mean photons, past the photon limit of "
                f"{PHOTON_LIMIT:.0e}: it is within rounding of unphysical. Scale the matrix down "
                "with gbs.rescale, or lower the weights."
            )
        return means

    def _check(self) -> None:
        """Refuse an unphysical state."""
        self._emitted  # noqa: B018

    def _unphysical(self) -> ValueError:
        if self._thermal is None:
            cause = f"its largest singular value is {np.linalg.norm(self._pairs, 2):.6g}"
        else:
            top = np.linalg.eigvalsh(self._kernel.joined().matrix)[-1]
            cause = f"the largest eigenvalue of its kernel is {top:.6g}"
        return ValueError(
            f"The weighted state is not physical: {cause}, and must be below 1. Scale the base "
            "with gbs.rescale, lower the weights, or apply gbs.project."
        )


def _invert_lower(factor: Array) -> Array:
    """Invert by halves. SciPy's own BLAS threads would contend with NumPy's on large matrices."""
    half = len(factor) // 2
    if half < 32:
        return scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
    inverse = np.zeros_like(factor)
    inverse[:half, :half] = top = _invert_lower(factor[:half, :half])
    inverse[half:, half:] = bottom = _invert_lower(factor[half:, half:])
    inverse[half:, :half] = -bottom @ (factor[half:, :half] @ top)
    return inverse


def _check_uncertainty(cov: Array) -> None:
    if len(cov) % 2:
        raise ValueError(
            f"cov must have an even size, but has shape {cov.shape}. Give an x and a p a mode."
        )
    form = np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(len(cov) // 2))
    lowest = np.linalg.eigvalsh(cov + form)[0]
    if lowest < -1e-10 - 1e-13 * np.abs(cov).max():
        definite = np.linalg.eigvalsh(cov)[0] > 0
        cause = "breaks the uncertainty relation" if definite else "is not positive definite"
        raise ValueError(
            f"cov is not physical: it {cause} (cov / hbar + iΩ / 2 has the eigenvalue "
            f"{lowest:.3g}). Check hbar, and that the order is x₁ … xₘ p₁ … pₘ."
        )


def as_state(base: Any) -> GaussianState:
    """A base given as a state or as a matrix, with any loss absorbed."""
    if isinstance(base, GaussianState):
        return base._absorbed
    return GaussianState(as_symmetric(base, "base"))
