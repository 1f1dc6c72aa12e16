"""From a covariance matrix as users give it to the package's own forms."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import is_live, shape_of
from ..autodiff.lift import lift
from ..autodiff.tracing import with_value
from ..inputs.checks import as_array, as_positive, as_tensor, check_square, flattened, real_tensor
from ..numerics.generating import Sector
from ..numerics.matrices.uncertainty import ROUNDING, SINGLE_ROUNDING, check_covariance
from ..types import Tensor
from .forms import Bargmann, Form, Moments


def from_covariance(cov: Any, mean: Any, hbar: float) -> Form:
    """Checked light, as moments if they are traced and otherwise as a Bargmann matrix."""
    hbar, cov = as_positive(hbar, "hbar"), as_tensor(cov, "cov")
    size = check_square(shape_of(cov), "cov")
    if size % 2:
        raise ValueError(
            f"cov must have an even size, but has shape {(size, size)}. Give an x and a p for "
            "each mode."
        )
    mean = None if mean is None else flattened(as_tensor(mean, "mean"))
    if mean is not None and shape_of(mean) != (size,):
        raise ValueError(
            f"mean must have length {size}, like cov, but has shape {shape_of(mean)}. "
            "Give the x of every mode, then the p of every mode."
        )
    single = str(cov.dtype).endswith(("float32", "complex64"))
    if is_live(cov) or is_live(mean):
        return _traced(cov, mean, hbar, single)

    cov = check_covariance(cov, hbar, single)
    precision = np.linalg.inv(cov + np.eye(size) / 2)
    loops = None if mean is None else precision @ as_array(mean, "mean", real=True) / hbar**0.5
    sector = Sector(np.eye(size) - precision, loops)
    light = Bargmann.from_sector(sector, ROUNDING * np.abs(cov).max())
    if single and light.thermal is not None:
        uncertainty = SINGLE_ROUNDING * (np.abs(precision) @ np.abs(cov) @ np.abs(precision)).max()
        if np.abs(light.thermal).max() <= uncertainty:
            return Bargmann(light.pairs, None, light.loops)
    return light


def _traced(cov: Tensor, mean: Tensor | None, hbar: float, single: bool) -> Moments:
    size = len(cov)

    def excess(matrix: Tensor) -> Tensor:
        checked = check_covariance(getval(matrix), hbar, single)
        return with_value((matrix + anp.transpose(matrix)) / (2 * hbar), checked) - np.eye(size) / 2

    def displacement(vector: Tensor) -> Tensor:
        as_array(getval(vector), "mean")
        return vector / hbar**0.5

    def checked(function: Any, value: Tensor, name: str) -> Tensor:
        if is_live(value):
            return lift(function, [real_tensor(value, name)], shape_of(value))
        return function(as_array(value, name, real=True))

    pure = not is_live(cov) and from_covariance(cov, None, hbar).pure
    shift = None if mean is None else checked(displacement, mean, "mean")
    return Moments(checked(excess, cov, "cov"), shift, pure)
