"""Unbiased estimates for any Gaussian light, by its positive-P representation.

Draw quadratures with the normally ordered covariance, which makes them imaginary where the light is
squeezed. Given these, the modes are independent, with the complex intensities `(x² + p²) / 2` in
the formulas of coherent light (Drummond and Gardiner, 1980; Drummond et al., 2022). The draws are
not shots: only their averages mean anything.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...types import Array, Tensor
from .z_strings import Local, assembled, rows_of

_DRAWS_A_STRING = 64
"""The draws from phase space that estimate the mean of one Z string."""

_NEGLIGIBLE = 1e-14
"""Eigenvalues of the excess covariance below this fraction of the largest are rounding."""

_NEARLY_ZERO = 1e-100
"""It stands in for a factor of exactly 0 in a product, so that the factor can be divided out."""


class PositiveP:
    """Draws from the positive-P distribution of plain moments."""

    def __init__(self, excess: Array, mean: Array | None) -> None:
        values, vectors = np.linalg.eigh(excess)
        sizes = np.sqrt(np.abs(values))
        kept = np.abs(values) > _NEGLIGIBLE * np.abs(values).max()
        self._real = (vectors * sizes)[:, kept & (values > 0)]
        self._imag = (vectors * sizes)[:, kept & (values < 0)]
        self._mean = 0.0 if mean is None else mean[:, None]

    def quadratures(self, rng: np.random.Generator, draws: int) -> Array:
        """Shape (2 modes, draws)."""
        real = self._real @ rng.standard_normal((self._real.shape[1], draws))
        imag = self._imag @ rng.standard_normal((self._imag.shape[1], draws))
        return self._mean + real + 1j * imag

    def intensities(self, rng: np.random.Generator, draws: int) -> Array:
        """Shape (modes, draws)."""
        x, p = np.split(self.quadratures(rng, draws), 2)
        return (x * x + p * p) / 2


def z_estimates(
    excess: Tensor,
    mean: Tensor,
    dark_counts: Tensor,
    groups: Sequence[Array],
    width: int,
    rng: np.random.Generator,
) -> Tensor:
    """As `z_means`, for strings of any length. Values and first derivatives are unbiased."""

    def local(excess: Array, mean: Array, dark_counts: Array, strings: Array) -> Local:
        found = []
        for modes, rows in zip(strings.T, rows_of(strings, len(dark_counts)).T, strict=True):
            light = PositiveP(excess[np.ix_(rows, rows)], mean[rows])
            found.append(_string(light, dark_counts[modes], width, rng))
        values, by_excess, by_mean, by_dark = (np.stack(x, -1) for x in zip(*found, strict=True))
        return values, by_excess, by_mean, by_dark

    def refuse(*_: Any) -> None:
        raise ValueError(
            "gbs.mmd drew Z strings that are too long to be computed exactly, and their estimates "
            "have no second derivative. Widen the bandwidth, or set shots."
        )

    return assembled(local, refuse, groups)(excess, mean, dark_counts)


def _string(light: PositiveP, dark_counts: Array, width: int, rng: np.random.Generator) -> Local:
    """The mean of one Z string, and its derivatives in the excess, the mean and the dark counts.

    The light has `width` modes for each detector, with `x` and `p` of each mode side by side. At a
    point `r`, detector `d` has the intensity `I_d`, and the string is `f = Π_d (2 exp(-I_d) - 1)`.
    With the ratios `q_d = 2 exp(-I_d) / (2 exp(-I_d) - 1)`, and row `i` on `d` and `j` on `e`,

        ∂_i f = -q_d r_i f,
        ∂_i ∂_j f = q_d q_e r_i r_j f  if d ≠ e,    and  q_d (r_i r_j - δ_ij) f  if d = e.

    By Price's theorem, the derivative in the covariance is half the mean of that Hessian.
    """
    points = light.quadratures(rng, _DRAWS_A_STRING)
    intensities = (points[::2] ** 2 + points[1::2] ** 2) / 2 + dark_counts[:, None]
    twice_silent = 2 * np.exp(-intensities.reshape(-1, width, _DRAWS_A_STRING).sum(axis=1))
    factors = np.where(twice_silent == 1, _NEARLY_ZERO, twice_silent - 1)
    ratios = np.repeat(twice_silent / factors, 2 * width, axis=0)
    values = factors.prod(axis=0) / _DRAWS_A_STRING
    gradients = -ratios * points  # of log f
    same_detector = np.kron(np.eye(len(factors)), np.ones((2 * width, 2 * width))) > 0
    within = -(gradients * values) @ points.T - np.diag(ratios @ values)
    hessian = np.where(same_detector, within, (gradients * values) @ gradients.T)
    return (
        values.sum().real,
        hessian.real / 2,
        (gradients @ values).real,
        -(ratios[::2] @ values).real,
    )
