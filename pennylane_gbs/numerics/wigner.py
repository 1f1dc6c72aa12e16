"""The Wigner function of a one-mode density matrix."""

import numpy as np
from scipy.special import gammaln, xlogy

from ..types import Array


def wigner_function(rho: Array, points: Array) -> Array:
    """At the points `x + ip`, for ħ = 2. Each diagonal of `rho` gives a Laguerre series."""
    squares, total = np.abs(points) ** 2, np.zeros(points.shape)
    for k in range(len(rho)):
        before, series = 0.0, np.zeros(points.shape, complex)
        laguerre = np.exp((xlogy(k, squares) - squares - gammaln(k + 1)) / 2)
        for n, entry in enumerate(rho.diagonal(k)):
            series += (-1) ** n * entry * laguerre
            after = (2 * n + k + 1 - squares) * laguerre - (n * (n + k)) ** 0.5 * before
            before, laguerre = laguerre, after / ((n + 1) * (n + k + 1)) ** 0.5
        total += (2 if k else 1) * (series * np.exp(1j * k * np.angle(points))).real
    return total / (2 * np.pi)
