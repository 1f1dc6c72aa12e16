"""The generating function behind every photon statistic. Everything here is differentiable.

A state's Husimi function is proportional to `exp(-r·r/2 + r·K r/2 + b·r)` in the quadratures
`r = (x, p)`. With `D = diag(w, w)`, the generating function of its photon counts is

    Z(w) = det(I - K D)^(-1/2) · exp(b·D (I - K D)⁻¹ b / 2).

Weights, loss, marginals and clicks all come down to `Z` at some argument. No square root of a
weight and no eigendecomposition appears, so derivatives are finite at zero weights and at
repeated eigenvalues. Each of `K`, `b` and `w` may have a leading axis for a batch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, defvjp_argnums, primitive

from ..autodiff.batches import Index, Shape, batch_of, chosen
from ..autodiff.stacks import (
    applied,
    block,
    column,
    identity,
    inner,
    joined,
    outer,
    product,
    transposed,
)
from ..autodiff.tracing import crop, gather, like, real_and_imaginary, submatrix
from ..types import Array, Tensor


class Sector(NamedTuple):
    """A diagonal block of `K`, and its part of `b` unless that is zero."""

    matrix: Tensor
    loops: Tensor | None


class LoopMatrix(NamedTuple):
    """The argument of a loop hafnian: a real or complex matrix, and its loops or None."""

    matrix: Tensor
    loops: Tensor | None = None

    @property
    def batch(self) -> Shape:
        return batch_of(self, (2, 1))

    def of(self, members: Index) -> "LoopMatrix":
        return LoopMatrix(*chosen(self, (2, 1), members))

    def on(self, rows: Array) -> "LoopMatrix":
        """These rows and columns, in this order."""
        matrix, loops = self
        if rows.tolist() == list(range(matrix.shape[-1])):
            return self
        return LoopMatrix(submatrix(matrix, rows), None if loops is None else gather(loops, rows))

    def scaled(self, roots: Tensor) -> "LoopMatrix":
        """Each row and column times its root."""
        matrix, loops = self
        if is_one(roots):
            return self
        return LoopMatrix(matrix * outer(roots, roots), None if loops is None else loops * roots)


class GeneratingFunction(NamedTuple):
    """`K` and `b`: two sectors of size m when x and p decouple, otherwise one of size 2m."""

    sectors: tuple[Sector, ...]

    @classmethod
    def of(
        cls, pairs: Tensor, thermal: Tensor | None = None, loops: Tensor | None = None
    ) -> "GeneratingFunction":
        """From the blocks `B` and `C` of the Bargmann matrix and its loop vector `γ`.

        The blocks of `K` are `K_xx = Re(C + B)`, `K_pp = Re(C - B)` and `K_xp = Im(B - C)`, and
        `b = √2 (Re γ, Im γ)`. None stands for zeros.
        """
        real, imag = real_and_imaginary(pairs)
        xx, pp = real, -real
        twist = None
        if thermal is not None:
            symmetric, twist = real_and_imaginary(thermal)
            xx, pp = symmetric + real, symmetric - real
        x = p = None
        if loops is not None:
            x, p = 2**0.5 * anp.real(loops), 2**0.5 * anp.imag(loops)
        if imag is None and twist is None:
            return cls((Sector(xx, x), Sector(pp, p)))
        xp = 0.0 if imag is None else imag
        if twist is not None:
            xp = xp - twist
        both = None if loops is None else joined([x, p])
        return cls((Sector(block(xx, xp, transposed(xp), pp), both),))

    @property
    def width(self) -> int:
        """Rows of a sector that belong to each mode."""
        return 2 // len(self.sectors)

    @property
    def modes(self) -> int:
        return self.sectors[0].matrix.shape[-1] // self.width

    def spread(self, values: Tensor) -> Tensor:
        """One value per mode, repeated to give one value per row of a sector."""
        return values if len(self.sectors) == 2 else _twice(values)

    def rows(self, modes: Array) -> Array:
        """The rows of a sector that belong to these modes, mode by mode along the first axis."""
        if self.width == 1:
            return modes
        x_and_p = np.stack([modes, modes + self.modes], axis=1)
        return x_and_p.reshape(2 * len(modes), *modes.shape[1:])

    def log_partition(self, weights: Tensor) -> Tensor:
        """`log Z(weights)`."""
        steps = self.spread(weights)
        first, *others = (_log_partition(matrix, loops, steps) for matrix, loops in self.sectors)
        return sum(others, first)

    def around(self, weights: Tensor) -> "GeneratingFunction":
        """The generating function `u -> Z(weights + u) / Z(weights)`.

        Its matrix is `R = (I - K D)⁻¹ K`, and its vector is `b + R D b`.
        """
        steps, sectors = self.spread(weights), []
        for matrix, loops in self.sectors:
            solved = resolved(matrix, steps)
            if loops is not None:
                loops = loops + applied(solved, loops * steps)
            sectors.append(Sector(solved, loops))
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
        if is_one(roots):
            return self
        root = self.spread(roots)
        both = outer(root, root)
        return GeneratingFunction(
            tuple(
                Sector(matrix * both, None if loops is None else loops * root)
                for matrix, loops in self.sectors
            )
        )

    def joined(self) -> Sector:
        """All of `K` and `b`, in xxpp order."""
        if self.width == 2:
            return self.sectors[0]
        (xx, x), (pp, p) = self.sectors
        zero = np.zeros(xx.shape[-2:])
        return Sector(block(xx, zero, zero, pp), None if x is None else joined([x, p]))

    def doubled(self) -> LoopMatrix:
        """`[[B, C], [Cᵀ, B̄]]` and `(γ, γ̄)`, whose loop hafnians are probabilities."""
        matrix, loops = self.joined()
        m = self.modes
        matrix = _turned(_turned(matrix / 2, False), False)  # W K Wᵀ / 2
        if loops is not None:
            x, p = loops[..., :m] / 2**0.5, 1j * loops[..., m:] / 2**0.5
            loops = joined([x + p, x - p])
        return LoopMatrix(matrix if self.width == 2 else anp.real(matrix), loops)


@primitive
def _twice(values: Array) -> Array:
    return np.concatenate([values, values], axis=-1)


defvjp(_twice, lambda ans, x: lambda g: anp.sum(anp.reshape(g, (*x.shape[:-1], 2, -1)), axis=-2))


@primitive
def _turned(matrix: Array, backward: bool) -> Array:
    """`(W matrix)ᵀ`, where `W` takes the rows `(x, p)` to `(x + ip, x - ip)`; or its adjoint."""
    m = matrix.shape[-1] // 2
    if backward:
        first, second = matrix.mT[..., :m, :], matrix.mT[..., m:, :]
        return np.concatenate([first + second, 1j * (first - second)], axis=-2)
    x, p = matrix[..., :m, :], 1j * matrix[..., m:, :]
    return np.concatenate([x + p, x - p], axis=-2).mT


defvjp(_turned, lambda ans, matrix, backward: lambda g: like(_turned(g, not backward), matrix))


def is_one(roots: Tensor) -> bool:
    """Whether these are the plain factors of light without filters, which change nothing."""
    return type(roots) is np.ndarray and roots.ndim == 1 and set(roots.tolist()) == {1}


def _gap(matrix: Tensor, steps: Tensor) -> Tensor:
    """`I - K D`"""
    return identity(matrix.shape[-1]) - matrix * steps[..., None, :]


@primitive
def resolved(matrix: Array, steps: Array) -> Array:
    """`R = (I - K D)⁻¹ K`, for which `dR = (I + R D) dK (I + D R) + R dD R`."""
    return np.linalg.solve(_gap(matrix, steps), matrix)


def _by_matrix(solved: Tensor, matrix: Tensor, steps: Tensor) -> Callable:
    def vjp(g: Tensor) -> Tensor:
        eye, turned = identity(solved.shape[-1]), transposed(solved)
        left, right = eye + column(steps) * turned, eye + turned * steps[..., None, :]
        return like(product(product(left, g), right), matrix)

    return vjp


def _by_steps(solved: Tensor, matrix: Tensor, steps: Tensor) -> Callable:
    return lambda g: like(inner(product(transposed(solved), g), solved), steps)


defvjp(resolved, _by_matrix, _by_steps)


@primitive
def _log_partition(matrix: Array, loops: Array | None, steps: Array) -> Array:
    """One sector's part of `log Z`: `(b·D (I - K D)⁻¹ b - log det(I - K D)) / 2`."""
    gap = _gap(matrix, steps)
    total = -np.linalg.slogdet(gap)[1] / 2
    if loops is None:
        return total
    centre = np.linalg.solve(gap, loops[..., None])[..., 0]
    return total + (loops * steps * centre).sum(axis=-1) / 2


def _log_partition_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Callable:
    """With `G = (I - K D)⁻¹` and `c = G b`, the gradients in `K`, `b` and the diagonal of `D` are

    `(D G + D c cᵀ D) / 2`, `D c` and `(diag(G K) + c²) / 2`.
    """
    matrix, loops, steps = args

    def vjp(g: Tensor) -> list[Tensor]:
        inverse = anp.linalg.inv(_gap(matrix, steps))
        centre = None if loops is None else applied(inverse, loops)
        half = column(g) / 2
        gradients = {}
        if 0 in argnums:
            second = column(steps) * inverse
            second = second if loops is None else second + outer(steps * centre, steps * centre)
            gradients[0] = column(half) * second
        if 1 in argnums:
            gradients[1] = column(g) * steps * centre
        if 2 in argnums:
            squares = 0 if centre is None else centre**2
            gradients[2] = half * (inner(inverse, transposed(matrix)) + squares)
        return [like(gradients[k], args[k]) for k in argnums]

    return vjp


defvjp_argnums(_log_partition, _log_partition_vjp)


def eliminate(sector: Sector, step: Tensor) -> tuple[Sector, Tensor, Tensor]:
    """Give the first row of many sectors the weight `step`, and drop it.

    The sectors lie along the last axes. Returns the remaining rows, `shift` and `exponent`; `Z`
    gains the factor `(1 + shift)^(-1/2) · exp(exponent)`. With the gain `g = step / (1 + shift)`,

        shift = -step K_00,    exponent = g b_0² / 2,    K_jk += g K_j0 K_k0,    b_j += g K_j0 b_0.
    """
    matrix, loops = sector
    shift = -step * crop(matrix, np.s_[0, 0])
    gain = step / (1 + shift)
    links = crop(matrix, np.s_[1:, 0])
    scaled = links * gain
    rest = crop(matrix, np.s_[1:, 1:]) + anp.expand_dims(scaled, 1) * anp.expand_dims(links, 0)
    if loops is None:
        return Sector(rest, None), shift, 0
    head = crop(loops, np.s_[0, :])
    return Sector(rest, crop(loops, np.s_[1:, :]) + scaled * head), shift, gain * head * head / 2
