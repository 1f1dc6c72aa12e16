"""Derivatives in the source that shots cannot give, since an amplitude is exactly 0.

`gradients.boundaries` has those that are due to loss, weights and dark counts.
"""

from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ....autodiff.lift import split_complex
from ....autodiff.tracing import linearise
from ....gaussian.forms import Bargmann
from ....types import Tensor
from .base import Scoring

_NEVER = 1e-24
"""An outcome with less than this weight, relative to the vacuum, counts as impossible."""

_STILL = 1e-9
"""A gradient up to this size is rounding."""


def check_second_derivatives(scoring: Scoring) -> None:
    """Refuse if the parameters move the amplitude of one or two photons away from 0.

    Relative to the vacuum, one photon in mode j has the weight `C_jj + |γ_j|²`. A pair in j and k
    is impossible if `|B_jk + γ_j γ_k|² + C_jj (C_kk + |γ_k|²) + |γ_j|² C_kk` is 0.
    """
    light = scoring.light.detached.source.bargmann
    loops = np.zeros(light.modes) if light.loops is None else light.loops
    thermal_photons = (
        np.zeros(light.modes) if light.thermal is None else light.thermal.diagonal().real
    )
    pairs = np.abs(light.pairs + np.outer(loops, loops)) ** 2
    singles = thermal_photons + np.abs(loops) ** 2
    pairs += np.outer(thermal_photons, singles) + np.outer(np.abs(loops) ** 2, thermal_photons)
    no_pair, no_single = pairs < _NEVER, singles < _NEVER

    def absent_amplitudes(moved: Bargmann) -> list[Tensor]:
        pairs, thermal, loops = moved.parts
        parts = [(pairs if loops is None else pairs + anp.outer(loops, loops)) * no_pair]
        return parts + [x * no_single for x in (thermal, loops) if x is not None]

    if (no_pair.any() or no_single.any()) and moves(absent_amplitudes, scoring):
        raise ValueError(
            "Samples cannot give second derivatives in a matrix with zero entries, nor at zero "
            "squeezing, displacement or mixing: outcomes that never occur contribute to them. "
            "Start away from those zeros, or use shots=None."
        )


def moves_zero_entries(scoring: Scoring) -> bool:
    """Whether the parameters move an entry of the source that is 0, and so has no walk on it."""

    def zeros(moved: Bargmann) -> list[Tensor]:
        return [part * (getval(part) == 0) for part in moved.parts if isbox(part)]

    traced = [getval(part) for part in scoring.light.source.bargmann.parts if isbox(part)]
    return not all(part.all() for part in traced) and moves(zeros, scoring)


def moves(
    entries: Callable[[Bargmann], list[Tensor]], scoring: Scoring, slots: Sequence[int] = ()
) -> bool:
    """Whether some entries of the source have a gradient: in these parameters, or else in any."""

    def combination(*values: Tensor) -> Tensor:
        rng = np.random.default_rng(0)
        total = 0.0
        for part in entries(scoring.light_at(values).source.bargmann):
            for real in split_complex(part):
                total = total + anp.sum(rng.uniform(1, 2, real.shape) * real)
        return total

    live = slots or [k for k, x in enumerate(scoring.params) if isbox(x)]
    backward = linearise(combination, [getval(x) for x in scoring.params], live)[0]
    gradients = backward(1.0)
    return max(np.abs(gradient).max(initial=0) for gradient in gradients) > _STILL
