"""Samples from Strawberry Fields' own Gaussian engine."""

import warnings

import numpy as np

from .. import legacy_random
from ..checks import as_positive
from ..errors import warn
from ..gaussian.state import GaussianState
from ..programs.strawberry import strawberryfields
from ..sampling.work import total_photons
from ..types import Array
from .base import Backend

_MODE_LIMIT, _SHOT_LIMIT = 5, 30


class StrawberryFields(Backend):
    """Run each state as a program on `sf.Engine("gaussian")`.

    That engine is not exact: it renormalises each mode over 0 to 5 photons, and redraws shots of
    more than 30. Neither limit can be changed. Clicks are taken from its counts.

    Args:
        tolerance: Warn when those limits touch more than this share of the shots.

    >>> dim = gbs.GaussianState.from_matrix([[0.1]])
    >>> gbs.backends.StrawberryFields().sample(dim, 3, seed=0).shape
    (3, 1)
    """

    def __init__(self, *, tolerance: float = 1e-3) -> None:
        self._tolerated = as_positive(tolerance, "tolerance")

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        state = state.detached
        program, engine = state.to_program(detector="pnr"), strawberryfields().Engine("gaussian")
        self._report_truncation(state)
        with legacy_random.lend(np.random.default_rng(seed)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot simulate non-Gaussian")  # the state after
            result = engine.run(program, shots=shots, compile_options={"warn_connected": False})
        return np.minimum(result.samples, 1) if detector == "threshold" else result.samples

    def _report_truncation(self, state: GaussianState) -> None:
        excess, mean = state.moments.excess, state.mean(hbar=1)
        modes, means = state.modes, state.mean_photons
        heads = [
            total_photons(excess[k::modes, k::modes], mean[k::modes], 0, _MODE_LIMIT + 1)
            for k in range(modes)
        ]
        beyond = 1 - total_photons(excess, mean, 0, _SHOT_LIMIT + 1).sum()
        share = min(beyond + sum(1 - head.sum() for head in heads), 1)
        if share > self._tolerated:
            self._tolerated = 2 * share  # so that a training run does not warn at every step
            kept = sum(np.arange(len(head)) @ head / max(head.sum(), 1e-300) for head in heads)
            warn(
                f"Strawberry Fields truncates at {_MODE_LIMIT} photons a mode and {_SHOT_LIMIT} a "
                f"shot, which touches up to {share:.1%} of these shots. The mean of "
                f"{means.sum():.3g} photons will come out near {min(kept, _SHOT_LIMIT):.3g}. Lower "
                "the mean, or use the default backend, which is exact."
            )

    def __repr__(self) -> str:
        return "<StrawberryFields>"
