"""The Wigner function of a one-mode density matrix."""

import numpy as np
from scipy.special import gammaln, xlogy

from ..types import Array

_LARGE = 1e100


def wigner_function(rho: Array, points: Array) -> Array:
    """At the points `x + ip`, for ħ = 2. Each diagonal of `rho` gives a Laguerre series.

    Far from the origin the first term underflows, so each point has its own unit, `exp(logs)`.
    """
    squares, total = np.abs(points) ** 2, np.zeros(points.shape)
    for k in range(len(rho)):
        logs = (xlogy(k, squares) - squares - gammaln(k + 1)) / 2
        before, laguerre = np.zeros(points.shape), np.ones(points.shape)
        series = np.zeros(points.shape, complex)
        for n, entry in enumerate(np.trim_zeros(rho.diagonal(k), "b")):
            series += (-1) ** n * entry * laguerre
            after = (2 * n + k + 1 - squares) * laguerre - (n * (n + k)) ** 0.5 * before
            before, laguerre = laguerre, after / ((n + 1) * (n + k + 1)) ** 0.5
            if n % 8 == 0 and np.abs(laguerre).max() > _LARGE:
                unit = np.maximum(np.abs(laguerre) + np.abs(before), 1)
                before, laguerre, series = before / unit, laguerre / unit, series / unit
                logs = logs + np.log(unit)
        total += (2 if k else 1) * (series * np.exp(logs + 1j * k * np.angle(points))).real
    return total / (2 * np.pi)
