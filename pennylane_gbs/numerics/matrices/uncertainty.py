"""The uncertainty relation, which a covariance has to obey."""

from typing import Any

import numpy as np

from ...checks import as_symmetric
from ...types import Array

ROUNDING = 1e-13
"""Entries of a Bargmann matrix below this fraction of the covariance are rounding, and become 0."""

SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def check_covariance(cov: Any, hbar: float, single: bool = False) -> Array:
    """The symmetric `cov / hbar`, if it obeys the uncertainty relation to within its rounding."""
    cov = as_symmetric(cov, "cov", real=True) / hbar
    form = np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(len(cov) // 2))
    lowest = np.linalg.eigvalsh(cov + form)[0]
    rounding = SINGLE_ROUNDING * np.linalg.norm(cov) if single else ROUNDING * np.abs(cov).max()
    if lowest < -1e-10 - rounding:
        definite = np.linalg.eigvalsh(cov)[0] > 0
        cause = "breaks the uncertainty relation" if definite else "is not positive definite"
        raise ValueError(
            f"cov is not physical: it {cause} (cov / hbar + iΩ / 2 has the eigenvalue "
            f"{lowest:.3g}). Check hbar, and that the order is x₁ … xₘ p₁ … pₘ."
        )
    return cov
