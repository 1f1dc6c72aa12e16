"""The real quadratic form behind every photon statistic. Everything here is differentiable.

A state's Husimi function is proportional to `exp(-r·r/2 + r·K r/2 + b·r)` in the quadratures
`r = (x, p)`. With `D = diag(w, w)`, the generating function of its photon counts is

    Z(w) = det(I - K D)^(-1/2) · exp(b·D (I - K D)⁻¹ b / 2).

Weights, loss, marginals and clicks all come down to `Z` at some argument. No square root of a
weight and no eigendecomposition appears, so derivatives are finite at zero weights and at
repeated eigenvalues.
"""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from ..autodiff.tracing import crop, gather, real_and_imaginary, submatrix
from ..types import Array, Tensor


class Sector(NamedTuple):
    """A diagonal block of `K`, and its part of `b` unless that is zero."""

    matrix: Tensor
    loops: Tensor | None


class LoopMatrix(NamedTuple):
    """The argument of a loop hafnian, in real and imaginary parts. None stands for zero."""

    real: Tensor
    imag: Tensor | None = None
    loops_real: Tensor | None = None
    loops_imag: Tensor | None = None

    def on(self, rows: Array) -> "LoopMatrix":
        """These rows and columns, in this order."""
        if np.array_equal(rows, np.arange(len(self.real))):
            return self
        cuts = submatrix, submatrix, gather, gather
        pairs = zip(cuts, self, strict=True)
        return LoopMatrix(*(None if part is None else cut(part, rows) for cut, part in pairs))

    def scaled(self, roots: Tensor) -> "LoopMatrix":
        """Each row and column times its root."""
        outer = anp.outer(roots, roots)
        pairs = zip(self, (outer, outer, roots, roots), strict=True)
        return LoopMatrix(*(None if part is None else part * factor for part, factor in pairs))

    def as_complex(self) -> tuple[Tensor, Tensor]:
        """The matrix and the loops."""
        matrix = self.real + (0j if self.imag is None else 1j * self.imag)
        if self.loops_imag is None:
            return matrix, np.zeros(len(matrix), complex)
        return matrix, self.loops_real + 1j * self.loops_imag


class GeneratingFunction(NamedTuple):
    """`K` and `b`: two sectors of size m when x and p decouple, otherwise one of size 2m."""

    sectors: tuple[Sector, ...]

    @classmethod
    def of(
        cls, pairs: Tensor, thermal: Tensor | None = None, loops: Tensor | None = None
    ) -> "GeneratingFunction":
        """From the blocks `B` and `C` of the Bargmann matrix and its loop vector `γ`."""
        real, imag = real_and_imaginary(pairs)
        xx, pp, twist = real, -real, None
        if thermal is not None:
            symmetric, twist = real_and_imaginary(thermal)
            xx, pp = symmetric + real, symmetric - real
        x = p = None
        if loops is not None:
            x, p = 2**0.5 * anp.real(loops), 2**0.5 * anp.imag(loops)
        if imag is None and twist is None:
            return cls((Sector(xx, x), Sector(pp, p)))
        xp = (0.0 if imag is None else imag) - (0.0 if twist is None else twist)
        both = None if loops is None else anp.concatenate([x, p])
        return cls((Sector(block(xx, xp, anp.transpose(xp), pp), both),))

    @property
    def width(self) -> int:
        """Rows of a sector that belong to each mode."""
        return 2 // len(self.sectors)

    @property
    def modes(self) -> int:
        return len(self.sectors[0].matrix) // self.width

    def spread(self, values: Tensor) -> Tensor:
        """One value per mode, repeated to give one value per row of a sector."""
        return values if self.width == 1 else anp.concatenate([values, values])

    def rows(self, modes: Array) -> Array:
        """The rows of a sector that belong to these modes, mode by mode along the first axis."""
        if self.width == 1:
            return modes
        return np.stack([modes, modes + self.modes], axis=1).reshape(
            2 * len(modes), *modes.shape[1:]
        )

    def log_partition(self, weights: Tensor) -> Tensor:
        """`log Z(weights)`."""
        diagonal, total = self.spread(weights), 0.0
        for matrix, loops in self.sectors:
            gap = np.eye(len(matrix)) - matrix * diagonal
            total = total - anp.linalg.slogdet(gap)[1] / 2
            if loops is not None:
                total = total + anp.dot(loops * diagonal, anp.linalg.solve(gap, loops)) / 2
        return total

    def around(self, weights: Tensor) -> "GeneratingFunction":
        """The generating function `u -> Z(weights + u) / Z(weights)`."""
        diagonal, sectors = self.spread(weights), []
        for matrix, loops in self.sectors:
            resolved = _resolve(matrix, diagonal)
            if loops is not None:
                loops = loops + anp.dot(resolved, loops * diagonal)
            sectors.append(Sector(resolved, loops))
        return GeneratingFunction(tuple(sectors))

    def on(self, modes: Array) -> "GeneratingFunction":
        """The generating function `Z` with the weights of all other modes at zero."""
        rows = modes if self.width == 1 else np.concatenate([modes, modes + self.modes])
        return GeneratingFunction(
            tuple(
                Sector(submatrix(matrix, rows), None if loops is None else gather(loops, rows))
                for matrix, loops in self.sectors
            )
        )

    def scaled(self, roots: Tensor) -> "GeneratingFunction":
        """The generating function `u -> Z(roots² · u)`."""
        root = self.spread(roots)
        return GeneratingFunction(
            tuple(
                Sector(matrix * anp.outer(root, root), None if loops is None else loops * root)
                for matrix, loops in self.sectors
            )
        )

    def joined(self) -> Sector:
        """All of `K` and `b`, in xxpp order."""
        if self.width == 2:
            return self.sectors[0]
        (xx, x), (pp, p) = self.sectors
        zero = np.zeros(anp.shape(xx))
        return Sector(block(xx, zero, zero, pp), None if x is None else anp.concatenate([x, p]))

    def doubled(self) -> LoopMatrix:
        """`[[B, C], [Cᵀ, B̄]]` and `(γ, γ̄)`, whose loop hafnians are probabilities."""
        (matrix, loops), m = self.joined(), self.modes
        xx, xp, px, pp = matrix[:m, :m], matrix[:m, m:], matrix[m:, :m], matrix[m:, m:]
        real = block(xx - pp, xx + pp, xx + pp, xx - pp) / 2
        imag = block(xp + px, px - xp, xp - px, -xp - px) / 2 if self.width == 2 else None
        if loops is None:
            return LoopMatrix(real, imag)
        x, p = loops[:m] / 2**0.5, loops[m:] / 2**0.5
        return LoopMatrix(real, imag, anp.concatenate([x, x]), anp.concatenate([p, -p]))


@primitive
def _resolve(matrix: Array, diagonal: Array) -> Array:
    """`R = (I - K D)⁻¹ K`, for which `dR = (I + R D) dK (I + D R) + R dD R`."""
    return np.linalg.solve(np.eye(len(matrix)) - matrix * diagonal, matrix)


def _by_matrix(resolved: Tensor, matrix: Tensor, diagonal: Tensor) -> Tensor:
    eye, transposed = np.eye(len(resolved)), anp.transpose(resolved)
    left, right = eye + diagonal[:, None] * transposed, eye + transposed * diagonal
    return lambda g: anp.dot(anp.dot(left, g), right)


def _by_diagonal(resolved: Tensor, matrix: Tensor, diagonal: Tensor) -> Tensor:
    return lambda g: anp.sum(anp.dot(anp.transpose(resolved), g) * resolved, axis=1)


defvjp(_resolve, _by_matrix, _by_diagonal)


def block(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """The matrix `[[a, b], [c, d]]`, or a stack of them."""
    return anp.concatenate(
        [anp.concatenate([a, b], axis=-1), anp.concatenate([c, d], axis=-1)], axis=-2
    )


def eliminate(sector: Sector, step: Tensor) -> tuple[Sector, Tensor, Tensor]:
    """Give the first row of a batch of sectors the weight `step`, and drop it.

    The batch is the last axis. Returns the remaining rows, `shift` and `exponent`; `Z` gains the
    factor `(1 + shift)^(-1/2) · exp(exponent)`.
    """
    matrix, loops = sector
    shift = -step * crop(matrix, np.s_[0, 0])
    gain = step / (1 + shift)
    column = crop(matrix, np.s_[1:, 0])
    scaled = column * gain
    rest = crop(matrix, np.s_[1:, 1:]) + anp.expand_dims(scaled, 1) * anp.expand_dims(column, 0)
    if loops is None:
        return Sector(rest, None), shift, 0
    head = crop(loops, np.s_[0, :])
    return Sector(rest, crop(loops, np.s_[1:, :]) + scaled * head), shift, gain * head * head / 2
