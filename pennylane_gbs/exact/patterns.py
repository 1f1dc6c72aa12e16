"""Lists of patterns of reports."""

import math

import numpy as np

from ..errors import LimitError
from ..numerics.rows import runs
from ..types import Array

PATTERN_LIMIT = 300_000
"""The most patterns that a sum over outcomes may list."""


def all_patterns(levels: int, wires: int) -> Array:
    """Each pattern of counts below `levels`. The first wire is the leading digit."""
    return patterns_within((levels,) * wires)


def patterns_within(levels: tuple[int, ...]) -> Array:
    """The same, with a number of levels for each wire."""
    kind = np.int16 if max(levels, default=0) < 2**15 else np.int32
    lit = [k for k, own in enumerate(levels) if own > 1]  # NumPy allows only 64 axes
    counts = np.indices([levels[k] for k in lit], dtype=kind)
    patterns = np.zeros((math.prod(levels), len(levels)), kind)
    patterns[:, lit] = counts.reshape(len(lit), len(patterns)).T
    return patterns


def patterns_up_to(photons: int, most: Array) -> Array:
    """All patterns whose total is at most `photons`, for detectors with these highest reports."""
    patterns = np.zeros((1, 0), dtype=np.int64)
    for highest in most:
        sizes = np.minimum(photons - patterns.sum(axis=1), highest).astype(int) + 1
        if sizes.sum() > PATTERN_LIMIT:
            raise LimitError(
                f"Listing up to {photons} photons on {len(most)} wires takes more than the limit "
                f"of {PATTERN_LIMIT:,} patterns. Lower the cutoff, measure fewer wires, or set "
                "shots."
            )
        row, count = runs(sizes)
        patterns = np.column_stack([patterns[row], count])
    return patterns
