"""What a gate does to the moments of light, and the pieces that such maps are built from."""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np

from ..types import Array, Tensor


class Channel(NamedTuple):
    """`excess → X excess Xᵀ + Y` and `mean → X mean + d`, with a first axis over a gate's uses.

    The excess is the covariance minus that of the vacuum, for ħ = 1.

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
        transform = form.T @ transposed(self.transform) @ form
        noise = None if self.noise is None else vacuum_noise(transform)
        shift = None if self.shift is None else -anp.einsum("gij,gj->gi", transform, self.shift)
        return Channel(transform, noise, shift, self.lossless)


def stacked(entries: list[list[Tensor]]) -> Tensor:
    """A stack of matrices, from a matrix of vectors."""
    size = len(entries)
    columns = anp.concatenate([entry for row in entries for entry in row])
    return anp.transpose(anp.reshape(columns, (size, size, -1)), (2, 0, 1))


def scalings(factors: Tensor, size: int = 2) -> Tensor:
    return per_use(factors) * np.eye(size)


def per_use(values: Tensor) -> Tensor:
    return anp.reshape(values, (-1, 1, 1))


def transposed(stack: Tensor) -> Tensor:
    return anp.swapaxes(stack, 1, 2)


def reflection(phi: Tensor) -> Tensor:
    """`a → exp(iφ) a†`"""
    cos, sin = anp.cos(phi), anp.sin(phi)
    return stacked([[cos, sin], [sin, -cos]])


def vacuum_noise(transform: Tensor) -> Tensor:
    """The excess that symplectic matrices make of the vacuum."""
    return (transform @ transposed(transform) - np.eye(transform.shape[-1])) / 2


def symplectic_form(size: int) -> Array:
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(size // 2))
