"""The nearest valid matrix of a gate, for one that is off by the rounding of its digits."""

import numpy as np

from ...inputs.checks import is_single
from ...inputs.printed import print_error
from ...types import Array


def gain_by_printing(matrix: Array) -> float:
    """How far printing can have moved a singular value."""
    error = print_error(matrix)
    return float(np.sqrt(error.sum(axis=0).max() * error.sum(axis=1).max()))


def nearest_passive(matrix: Array, rounding: float) -> Array:
    """Singular values above `1 - rounding` become 1."""
    left, gains, right = np.linalg.svd(matrix, full_matrices=False)
    return (left * np.where(gains > 1 - rounding, 1, gains)) @ right


def is_symplectic(matrix: Array, form: Array) -> bool:
    """Whether `S Ω Sᵀ = Ω`, to within the rounding of arithmetic or of its printed digits."""
    error, partners = np.abs(matrix @ form @ matrix.T - form), np.abs(form @ matrix.T)
    allowed = (1e-5 if is_single(matrix) else 1e-7) * (1 + np.abs(matrix) @ partners)
    if (error <= allowed).all():
        return True
    printing = print_error(matrix) @ partners
    return bool((error <= allowed + printing + printing.T).all())


def nearest_symplectic(matrix: Array, form: Array) -> Array:
    """Newton's steps of least norm are `Λ S Ω`, where `Λ S Sᵀ + S Sᵀ Λ` is the error."""
    for _ in range(2):
        error = matrix @ form @ matrix.T - form
        left, values, _ = np.linalg.svd(matrix)
        step = left.T @ error @ left / np.add.outer(values**2, values**2)
        matrix = matrix + left @ step @ left.T @ matrix @ form
    return matrix
