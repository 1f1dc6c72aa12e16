"""What to do with light that is too bright for the exact samplers."""

from contextlib import suppress

import numpy as np

from ..errors import LimitError
from ..gaussian.light import Light
from ..optics.detectors.banks import COUNTER
from .base import Limits
from .bias import measure_bias
from .moment_matching import MomentMatching

_MEASURED_MODES = 300
"""On more modes, measuring the approximation would hold up a refusal for seconds."""

_PATIENCE = 4 * 3600
"""Seconds of one core. No limit is suggested that would take longer."""

_MOST_TERMS = 1e30
"""Nor is a limit suggested that is as large as this."""


def ways_out(light: Light, enough_terms: float, seconds: float) -> str:
    """The remedies that would work for this light."""
    ways = []
    if light.modes > _MEASURED_MODES:
        ways.append(
            "For lossy light, try backend=gbs.backends.Approximate(), which warns if it errs."
        )
    elif _is_well_approximated(light.detached):
        ways.append(
            "This light is lossy enough for backend=gbs.backends.Approximate(), whose error "
            "gbs.approximation_error measures."
        )
    dimmer = "the mean with gbs.rescale" if light.is_matrix else "the squeezing or the weights"
    ways.append(
        "With shots=None, means, covariances and polynomials in Photons and Clicks are exact at "
        f"any brightness. For exact shots, measure fewer wires, or lower {dimmer}."
    )
    if seconds < _PATIENCE and enough_terms < _MOST_TERMS:
        ways.append(
            f"backend=gbs.backends.Simulator(max_terms={enough_terms:.0e}) would very likely do, "
            f"in about {max(seconds, 1):.0f} s of one core."
        )
    else:
        ways.append("No value of max_terms would finish in useful time.")
    return " ".join(ways)


def _is_well_approximated(light: Light) -> bool:
    with suppress(LimitError):
        sampler = MomentMatching(light, Limits())
        one_group = np.zeros(light.modes, int)
        return not measure_bias(sampler, light, COUNTER, one_group, shots=1).too_large.any()
    return False
