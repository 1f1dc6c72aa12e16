"""The inverse of a triangular matrix."""

import numpy as np
import scipy.linalg

from ...types import Array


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
