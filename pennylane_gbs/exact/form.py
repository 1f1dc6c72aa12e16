"""The light as some detectors and some kept modes see it, in one matrix.

Write the density matrix as `exp(z·Bz/2 + z·Cy + y·B̄y/2 + γ·z + γ̄·y)`, with a ket `z` and a bra `y`
for each mode. Let

    K = [[C, B, γ], [B̄, Cᵀ, γ̄], [γ̄, γ, 0]],

and let `D` hold a weight for the ket and the bra of each mode, and 0 for the last row. To sum over
the photons of some modes, with `D` as the weight of each photon, replaces `K` by `(I - K D)⁻¹ K`.
The sum also gives the factor `det(I - K D)^(-1/2)`, and the exponential of half the new corner.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp_argnums, primitive
from scipy.linalg import block_diag

from ..autodiff.stacks import column, diagonal, identity, outer, product, transposed
from ..autodiff.tracing import gather, like, root
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..numerics.generating import is_one, resolved
from ..types import Array, Tensor
from .wanted import Modes


class Form(NamedTuple):
    """`K` on the rows of some counted modes, then of the kept modes, and last the displacement's.

    The weight of a counted mode multiplies its two columns, and so needs no square root. A kept
    mode has the root of its weight on both sides. All kept kets come before their bras, and their
    columns are exchanged, so that the block is `[[B, C], [Cᵀ, B̄]]`.

    Attributes:
        log_vacuum: The log of the probability that no photon is counted or kept.
        is_displaced: Otherwise the last row and column are 0, and stay so.
    """

    matrix: Tensor
    log_vacuum: Tensor
    is_displaced: bool

    @classmethod
    def of(
        cls, light: Light, counted: Modes, kept: Modes, silent: Modes, summed: Modes = ()
    ) -> "Form":
        """Lost photons and all other modes are summed over.

        So are the modes `summed`, which stand before the counted ones. A later step can then give
        them another weight than 1.
        """
        source, (_, detected, lost, _) = light.source.fine_bargmann, light.tilt
        places = _places(light.modes, counted, kept, silent, summed)
        matrix = bordered(*source.parts)
        unseen = detected * places.is_unseen
        if lost is not None or places.is_unseen.any():
            matrix = resolved(matrix, for_each_row(unseen if lost is None else unseen + lost))
        log_vacuum = -log_partition(matrix, for_each_row(detected - unseen))
        factors = places.without_corner
        if not is_one(detected):
            weights = gather(detected, places.modes)
            roots = root(weights * places.is_kept) + ~places.is_kept
            factors = factors * outer(
                roots, roots * (weights * places.is_counted + ~places.is_counted)
            )
        matrix = gather(anp.reshape(matrix, (*matrix.shape[:-2], -1)), places.entries) * factors
        return cls(matrix, log_vacuum, source.loops is not None)

    @property
    def in_quadratures(self) -> Tensor:
        """For counted modes alone: a real matrix with the same sums. It has `x` and `p` as rows."""
        turn = block_diag(*[[[1, 1j], [1, -1j]]] * (self.matrix.shape[-1] // 2), 1)
        return anp.real(product(product(np.linalg.inv(turn), self.matrix), turn))


class _Places(NamedTuple):
    """Where a form's entries lie in the flattened `K`. The last three are by the form's rows."""

    entries: Array
    without_corner: Array
    is_unseen: Array
    modes: Array
    is_counted: Array
    is_kept: Array


@lru_cache(16)
def _places(modes: int, counted: Modes, kept: Modes, silent: Modes, summed: Modes) -> _Places:
    first = [row for mode in summed + counted for row in (mode, mode + modes)]
    kets, bras = list(kept), [mode + modes for mode in kept]
    rows, columns = (np.array([*first, *x, 2 * modes]) for x in (kets + bras, bras + kets))
    without_corner = np.ones((len(rows), len(rows)))
    without_corner[-1, -1] = 0
    is_unseen = ~np.isin(np.arange(modes), counted + kept + silent)
    is_counted = np.arange(len(rows)) < len(first)
    entries, is_kept = (
        np.add.outer(rows * (2 * modes + 1), columns),
        ~is_counted & (rows < 2 * modes),
    )
    return _Places(entries, without_corner, is_unseen, rows % modes, is_counted, is_kept)


def log_vacuum_amplitude(source: Bargmann, weights: Tensor) -> Tensor:
    """That of a pure source behind these weights."""
    return log_partition(bordered(*source.parts), for_each_row(weights)) * -0.5


def for_each_row(weights: Tensor) -> Tensor:
    """The diagonal of `D`."""
    return anp.concatenate([weights, weights, np.zeros((*weights.shape[:-1], 1))], axis=-1)


@primitive
def bordered(pairs: Array, thermal: Array | None, loops: Array | None) -> Array:
    """`K`, from `B`, `C` and `γ`."""
    m, given = pairs.shape[-1], [x for x in (pairs, thermal) if x is not None]
    batch = max([x.shape[:-2] for x in given] + [() if loops is None else loops.shape[:-1]])
    kind = np.result_type(*given, float if loops is None else loops)
    matrix = np.zeros((*batch, 2 * m + 1, 2 * m + 1), kind)
    kets, bras = slice(m), slice(m, 2 * m)
    matrix[..., kets, bras], matrix[..., bras, kets] = pairs, pairs.conj()
    if thermal is not None:
        matrix[..., kets, kets], matrix[..., bras, bras] = thermal, thermal.mT
    if loops is not None:
        matrix[..., kets, -1] = matrix[..., -1, bras] = loops
        matrix[..., bras, -1] = matrix[..., -1, kets] = loops.conj()
    return matrix


def _bordered_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Callable:
    m = args[0].shape[-1]
    kets, bras = slice(m), slice(m, 2 * m)

    def share(g: Tensor, k: int) -> Tensor:
        if k == 0:
            return g[..., kets, bras] + anp.conj(g[..., bras, kets])
        if k == 1:
            return g[..., kets, kets] + transposed(g[..., bras, bras])
        conjugated = g[..., bras, -1] + g[..., -1, kets]
        return g[..., kets, -1] + g[..., -1, bras] + anp.conj(conjugated)

    return lambda g: [like(share(g, k), args[k]) for k in argnums]


defvjp_argnums(bordered, _bordered_vjp)


@primitive
def log_partition(matrix: Array, steps: Array) -> Array:
    """The log of the factor that a sum with the weights `steps` gives."""
    gap = identity(matrix.shape[-1]) - matrix * steps[..., None, :]
    logs = -np.linalg.slogdet(gap)[1]
    if matrix[..., -1, :-1].any():
        centre = np.linalg.solve(gap, matrix[..., -1:])[..., 0]
        logs = logs + (matrix[..., -1, :] * steps * centre).sum(axis=-1).real
    return logs / 2


def _log_partition_vjp(argnums: Sequence[int], ans: Array, args: tuple, kwargs: dict) -> Callable:
    """With `G = (I - K D)⁻¹`, `R = G K` and the last unit vector `e`, twice the gradients are

    `Gᵀ D + Gᵀ e (e + D R e)ᵀ - e eᵀ` in `K`, and `diag(R) + (R e) · (Rᵀ e)` in `D`.
    """
    matrix, steps = args
    eye = identity(matrix.shape[-1])

    def vjp(g: Tensor) -> list[Tensor]:
        inverse = anp.linalg.inv(eye - matrix * steps[..., None, :])
        solved, half = product(inverse, matrix), column(g) / 2
        gradients = {}
        if 0 in argnums:
            corner = outer(inverse[..., -1, :], eye[-1] + steps * solved[..., -1])
            by_matrix = transposed(inverse) * steps[..., None, :] + corner - np.diag(eye[-1])
            gradients[0] = column(half) * by_matrix
        if 1 in argnums:
            gradients[1] = half * (diagonal(solved) + solved[..., -1] * solved[..., -1, :])
        return [like(gradients[k], args[k]) for k in argnums]

    return vjp


defvjp_argnums(log_partition, _log_partition_vjp)
