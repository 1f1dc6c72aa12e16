"""Numbers that were printed, and so are only as good as their digits."""

import numpy as np

from ..types import Array

_FEWEST_DIGITS, _MOST_DIGITS = 6, 12
"""Numbers with fewer digits count as padded with zeros, and those with more as exact."""


def print_error(array: Array) -> Array:
    """How far printing can have moved each entry: half its last digit, or 0 if it has all digits.

    All entries are taken to have the same number of decimals, or of significant digits.
    """
    if np.iscomplexobj(array):
        return np.hypot(*print_error(np.array([array.real, array.imag])))
    sizes = np.abs(array, dtype=float)
    leading = 10.0 ** (1 + np.floor(np.log10(np.where(sizes > 1e-200, sizes, 1e-200))))
    by_decimals = _last_digit(sizes, 1.0) if sizes.max() < 1e6 else 0.0
    return np.maximum(by_decimals, _last_digit(sizes, leading) * leading) / 2


def _last_digit(sizes: Array, unit: Array | float) -> float:
    """The largest power of ten, of which all are whole multiples in this unit."""
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        steps = sizes / unit * 10.0**digits
        if steps.max() < 1e13 and (np.abs(steps - np.rint(steps)) <= 1e-15 * steps).all():
            return 10.0**-digits
    return 0.0
