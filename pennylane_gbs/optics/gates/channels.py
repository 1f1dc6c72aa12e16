"""What a gate does to the moments of light, and the pieces that such maps are built from."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnums, primitive

from ...autodiff.stacks import product, transposed
from ...autodiff.tracing import like
from ...types import Array, Tensor


class Channel(NamedTuple):
    """`excess → X excess Xᵀ + Y` and `mean → X mean + d`, with a first axis over a gate's uses.

    The excess is the covariance minus that of the vacuum, for ħ = 1. An array that differs between
    the members of a batch has one more axis in front.

    Attributes:
        transform: `X`, on the quadratures `x₁ … xₖ p₁ … pₖ` of the gate's own modes.
        noise: `Y`, the excess that the gate makes of the vacuum, or None.
        shift: `d`, or None.
        lossless: Set by a lossy gate whose fixed arguments lose nothing, so pure light stays pure.
    """

    transform: Tensor
    noise: Tensor | None = None
    shift: Tensor | None = None
    lossless: bool = False

    def inverse(self) -> "Channel":
        """The inverse of a unitary gate, whose `X⁻¹` is `Ωᵀ Xᵀ Ω`."""
        form = symplectic_form(self.transform.shape[-1])
        transform = product(product(form.T, transposed(self.transform)), form)
        noise = None if self.noise is None else vacuum_noise(transform)
        shift = None if self.shift is None else -anp.sum(transform * self.shift[..., None, :], -1)
        return Channel(transform, noise, shift, self.lossless)


def stacked(entries: list[list[Tensor]]) -> Tensor:
    """A stack of matrices, from a matrix of vectors."""
    return _stacked(*(entry for row in entries for entry in row))


@primitive
def _stacked(*entries: Array) -> Array:
    size = math.isqrt(len(entries))
    return np.array(entries).T.reshape(-1, size, size)


def _stacked_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Callable:
    return lambda g: [like(g[:, *divmod(k, g.shape[-1])], args[k]) for k in argnums]


defvjp_argnums(_stacked, _stacked_vjp)


def scalings(factors: Tensor, size: int = 2) -> Tensor:
    """A multiple of the identity for each use of a gate, shape (uses, size, size)."""
    return per_use(factors) * np.eye(size)


def per_use(values: Tensor) -> Tensor:
    """One number for each use of a gate, in a shape that broadcasts against its matrices."""
    return anp.reshape(values, (-1, 1, 1))


def one_use(matrix: Tensor) -> Tensor:
    """The stack of a gate that acts once."""
    return anp.reshape(matrix, (*matrix.shape[:-2], 1, *matrix.shape[-2:]))


def reflection(phi: Tensor) -> Tensor:
    """`a → exp(iφ) a†`"""
    cos, sin = anp.cos(phi), anp.sin(phi)
    return stacked([[cos, sin], [sin, -cos]])


def vacuum_noise(transform: Tensor) -> Tensor:
    """The excess that symplectic matrices make of the vacuum."""
    return (product(transform, transposed(transform)) - np.eye(transform.shape[-1])) / 2


def symplectic_form(size: int) -> Array:
    """`Ω = [[0, I], [-I, 0]]`."""
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(size // 2))
