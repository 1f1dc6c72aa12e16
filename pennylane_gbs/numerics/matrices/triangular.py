"""The inverse of a triangular matrix."""

import numpy as np
import scipy.linalg

from ...types import Array


def invert_lower(factor: Array) -> Array:
    """Invert by halves. SciPy's own BLAS threads would contend with NumPy's on large matrices."""
    half = len(factor) // 2
    if half < 32:
        return scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True)[0]
    inverse = np.zeros_like(factor)
    inverse[:half, :half] = top = invert_lower(factor[:half, :half])
    inverse[half:, half:] = bottom = invert_lower(factor[half:, half:])
    inverse[half:, :half] = -bottom @ (factor[half:, :half] @ top)
    return inverse
