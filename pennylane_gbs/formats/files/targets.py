"""A target distribution, given by its probabilities in place of samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...autodiff.frameworks import framework_of
from ...inputs.checks import as_array, flattened
from ...optics.detectors.base import Detector
from ...types import Array
from .samples import as_samples


def as_target(target: Any, modes: int | None, detector: Detector) -> tuple[Array, Array] | None:
    """The outcomes and their probabilities, from a dict or from a vector as `qml.probs` gives.

    None for anything else. Whole numbers stay counts in a dict, and a single shot in a vector.
    """
    if isinstance(target, Mapping):
        values: Any = list(target.values())
        if not any(np.asarray(x).dtype.kind == "f" for x in values):
            return None
    elif isinstance(target, list | tuple | np.ndarray) or framework_of(target):
        target = flattened(target)
        if getattr(target, "ndim", 1) != 1 or not len(target) or np.ndim(target[0]):
            return None
        values = target
        if (
            isinstance(target[0], str | bytes | np.void)
            or not (as_array(values, "samples", real=True) % 1).any()
        ):
            return None
    else:
        return None
    chances = as_array(values, "samples", real=True)
    if chances.min() < -1e-12 or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(
            f"samples has fractions, and so is taken as probabilities, but they add up to "
            f"{chances.sum():.7g} and the least is {chances.min():.3g}. Divide them by their sum; "
            "or give shots and their counts as whole numbers."
        )
    if isinstance(target, Mapping):
        rows = as_samples(dict.fromkeys(target, 1), modes, detector)
    else:
        rows = _outcomes(len(chances), modes, detector)
    return rows[chances > 0], chances[chances > 0] / chances[chances > 0].sum()


def _outcomes(size: int, modes: int | None, detector: Detector) -> Array:
    modes = modes or max(round(np.log2(size)), 1)
    levels = round(size ** (1 / modes)) if detector.counts_photons else 2
    if levels**modes != size:
        base = "cutoff" if detector.counts_photons else 2
        raise ValueError(
            f"samples has {size} probabilities, but {modes} modes have {base}^{modes} outcomes. "
            "List them as qml.probs does, or give a dict from outcomes to probabilities."
        )
    return np.indices((levels,) * modes).reshape(modes, -1).T
