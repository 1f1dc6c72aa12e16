"""What to do with light that is too bright for the exact samplers."""

from ..gaussian.light import Light
from ..gaussian.splitting import Split
from .moment_matching import LARGEST_SHARE

_PATIENCE = 4 * 3600
"""Seconds of one core. No limit is suggested that would take longer."""


def ways_out(light: Light, enough_terms: float, seconds: float) -> str:
    """The remedies that would work for this light."""
    ways = []
    if Split.of(light.detached).purest_share <= LARGEST_SHARE:
        ways.append(
            "This light is lossy enough for backend=gbs.backends.Approximate(), whose error "
            "gbs.approximation_error measures."
        )
    dimmer = "the mean with gbs.rescale" if light.is_matrix else "the squeezing or the weights"
    ways.append(
        "With shots=None, means, covariances and polynomials in Photons and Clicks are exact at "
        f"any brightness. For exact shots, measure fewer wires, or lower {dimmer}."
    )
    if seconds < _PATIENCE and enough_terms < 1e30:
        ways.append(
            f"backend=gbs.backends.Simulator(max_terms={enough_terms:.0e}) would very likely do, "
            f"in about {max(seconds, 1):.0f} s of one core."
        )
    else:
        ways.append("No value of max_terms would finish in useful time.")
    return " ".join(ways)
