"""Cholesky factors and their inverses."""

import numpy as np
import scipy.linalg

from ...types import Array
from ..compiled import vectorised

_SMALL = 32
"""Up to this size, calling LAPACK takes longer than the arithmetic."""


def inverse_factor_of_gap(matrix: Array) -> Array:
    """`L⁻¹`, where `L L† = I - matrix`. The matrix may be a batch, and is overwritten.

    Raises:
        LinAlgError: If `I - matrix` is not positive definite.
    """
    size = matrix.shape[-1]
    if size <= _SMALL:
        matrix = np.ascontiguousarray(matrix)
        if not _factor_and_invert(matrix.reshape(-1, size, size)):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return matrix
    np.negative(matrix, out=matrix)
    np.einsum("...ii->...i", matrix)[...] += 1
    return invert_lower(np.linalg.cholesky(matrix))


@vectorised
def _factor_and_invert(matrices: Array) -> bool:
    """Row i of `L` comes from the rows of `L⁻¹` above it, and then gives way to that of `L⁻¹`."""
    size = matrices.shape[1]
    row = np.empty(size, matrices.dtype)
    for own in matrices:
        for i in range(size):
            pivot = 1 - own[i, i].real
            for j in range(i):
                total = 0 * own[i, j]
                for k in range(j + 1):
                    total -= own[i, k] * np.conj(own[j, k])
                row[j] = total
                pivot -= total.real**2 + total.imag**2
            if not pivot > 0:
                return False
            scale = 1 / np.sqrt(pivot)
            for k in range(size):
                own[i, k] = 0
            for j in range(i):
                for k in range(j + 1):
                    own[i, k] -= scale * row[j] * own[j, k]
            own[i, i] = scale
    return True


def invert_lower(factor: Array) -> Array:
    """Invert by halves. SciPy's own BLAS threads would contend with NumPy's on large matrices."""
    if factor.ndim > 2:
        return np.array([invert_lower(member) for member in factor])
    half = len(factor) // 2
    if half < 32:
        return scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
    inverse = np.zeros_like(factor)
    inverse[:half, :half] = top = invert_lower(factor[:half, :half])
    inverse[half:, half:] = bottom = invert_lower(factor[half:, half:])
    inverse[half:, :half] = -bottom @ (factor[half:, :half] @ top)
    return inverse


def pivoted_cholesky(matrix: Array, rounding: float) -> tuple[Array, Array]:
    """`F` of full rank with `F F† = matrix`, but for pivots below `rounding`; and their rows."""
    cholesky = scipy.linalg.get_lapack_funcs("pstrf", (matrix,))
    packed, order, rank, _ = cholesky(matrix, tol=rounding, lower=True)
    rank = rank if matrix.diagonal().real.max() > rounding else 0
    return np.tril(packed[:, :rank])[np.argsort(order)], order[rank:] - 1
