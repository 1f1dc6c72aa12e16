"""Make a matrix physical: by scaling it, or by moving it as little as possible."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ...inputs.checks import as_array, as_positive, as_symmetric, check_square
from ...inputs.labelled import labelled
from ...inputs.labels import labels_of
from ...inputs.sizes import PHOTON_LIMIT
from ...types import Array


def rescale(
    matrix: Any, *, mean_photons: float | None = None, mean_clicks: float | None = None
) -> Array:
    """Multiply a matrix by the positive number that gives its state a wanted brightness.

    Args:
        matrix: A symmetric matrix or a graph.
        mean_photons: The mean number of photons in a shot.
        mean_clicks: The mean number of detectors that click in a shot. Give exactly one mean.

    Returns:
        A new array of shape (modes, modes), which keeps the labels of a graph or a data frame.

    >>> gbs.rescale(nx.path_graph(2), mean_clicks=0.5)[0].round(3)
    array([0. , 0.5])
    """
    target, unit = mean_asked(mean_photons, mean_clicks)
    labels, matrix = labels_of(matrix), as_symmetric(matrix, "matrix")
    return labelled(matrix * scale_for(matrix, target, unit), labels, labels)


def mean_asked(mean_photons: float | None, mean_clicks: float | None) -> tuple[float, str]:
    """The one mean that was given, and its unit."""
    if (mean_photons is None) == (mean_clicks is None):
        raise ValueError("Give exactly one of mean_photons and mean_clicks.")
    if mean_clicks is None:
        return as_positive(mean_photons, "mean_photons"), "photons"
    return as_positive(mean_clicks, "mean_clicks"), "clicks"


def scale_for(matrix: Array, target: float, unit: str, photon_cap: float | None = None) -> float:
    """The scale at which the mean of "photons" or "clicks" is `target`.

    With a `photon_cap`, the scale stops at that many mean photons instead of failing.
    """
    if not matrix.any():
        raise ValueError(
            f"matrix is zero, so it gives the vacuum at every scale and no scale reaches "
            f"mean_{unit}={target:g}. Use a graph with at least one edge."
        )
    top, photons, clicks = _means(matrix, with_clicks=unit == "clicks")
    mean = clicks if unit == "clicks" else photons

    def solve(function: Callable[[float], float], value: float, high: float) -> float:
        # The unknown is the log of the brightest eigenmode's mean, to suit weak and bright light.
        low = min(np.log(value / len(matrix)), high) - 1
        return brentq(lambda x: function(np.exp(x)) - value, low, high, xtol=1e-14)

    cap = PHOTON_LIMIT / 2 if photon_cap is None else photon_cap
    position = solve(photons, cap, np.log(cap) + 1)
    reach = mean(np.exp(position))
    if target < reach:
        position = solve(mean, target, position)
    elif photon_cap is None:
        raise ValueError(
            f"mean_{unit}={target:g} is out of reach: within the photon limit, this matrix gives "
            f"between 0 and {reach:.6g} mean {unit}. Ask for a value in that range."
        )
    singular_value = (1 + np.exp(-position)) ** -0.5  # the σ whose σ² / (1 - σ²) is that mean
    return float(singular_value / top)


def _means(matrix: Array, with_clicks: bool) -> tuple[float, Callable, Callable]:
    """The top singular value, and the mean photons and the mean clicks of the scaled matrix.

    The two means are functions of the mean photons in the brightest eigenmode. An eigenmode with
    the singular value `σ` has `σ² / (1 - σ²)` photons. A mode with `n = ⟨a†a⟩` and `m = |⟨aa⟩|`
    clicks with the chance `1 - ((1 + n)² - m²)^(-1/2)`.
    """
    if not with_clicks:
        values = np.linalg.svd(matrix, compute_uv=False, hermitian=not np.iscomplexobj(matrix))
    elif np.iscomplexobj(matrix):
        left, values, right = np.linalg.svd(matrix)
        numbers, pairs = np.abs(left) ** 2, left * right.T
    else:
        values, vectors = np.linalg.eigh(matrix)
        numbers = pairs = vectors**2
    top = float(np.abs(values).max())
    ratios = values / top

    def occupations(brightest: float) -> Array:
        return ratios**2 * brightest / (1 + brightest * (1 - ratios**2))

    def clicks(brightest: float) -> float:
        each = occupations(brightest)
        n = numbers @ each
        m = np.abs(pairs @ (np.sign(ratios) * np.sqrt(each * (1 + each))))
        excess = np.maximum(2 * n + (n - m) * (n + m), 0)  # (1 + n)² - m² - 1
        log_silences = -np.log1p(excess) / 2
        return -np.expm1(log_silences).sum()

    return top, lambda brightest: occupations(brightest).sum(), clicks


def project(matrix: Any, *, bound: float = 0.999) -> Array:
    """The nearest physical matrix: symmetrised, with its singular values clipped.

    Args:
        matrix: A real or complex square matrix. It need not be symmetric.
        bound: The largest singular value to allow, below 1. Physical matrices form an open set,
            so there is no nearest one without a margin. The default allows 500 mean photons in
            each eigenmode.

    Returns:
        A new symmetric array, nearest in the Frobenius norm among those within `bound`.

    >>> gbs.project([[2, 0], [0, 0.5]], bound=0.9).diagonal().round(3)
    array([0.9, 0.5])
    """
    if not as_positive(bound, "bound") < 1:
        raise ValueError(f"bound must be below 1 for the result to be physical, but is {bound}.")
    labels, matrix = labels_of(matrix), as_array(matrix, "matrix")
    check_square(matrix.shape, "matrix")
    matrix = (matrix + matrix.T) / 2
    left, values, right = np.linalg.svd(matrix)
    if values[0] > bound:
        clipped = (left * np.minimum(values, bound)) @ right
        matrix = (clipped + clipped.T) / 2
    return labelled(matrix, labels, labels)
