"""Samples from Strawberry Fields' own Gaussian engine."""

import warnings

import numpy as np

from ..errors import LimitError
from ..exact.totals import total_distribution
from ..formats.programs.strawberry import strawberryfields
from ..gaussian.light import Light
from ..gaussian.state import GaussianState, light_of
from ..inputs.checks import as_positive
from ..optics.detectors.banks import as_detector
from ..types import Array
from . import legacy_random
from .base import Backend

_MODE_LIMIT, _SHOT_LIMIT = 5, 30


class StrawberryFields(Backend):
    """Run each state as a program on `sf.Engine("gaussian")`.

    That engine is not exact: it renormalises each mode over 0 to 5 photons, and redraws shots of
    more than 30. Neither limit can be changed. Clicks are taken from its counts.

    Args:
        tolerance: The largest fraction of the shots that those limits may affect. Brighter light
            is refused; 1 allows any.

    >>> dim = gbs.GaussianState.from_matrix([[0.1]])
    >>> gbs.backends.StrawberryFields().sample(dim, 3, seed=0).shape
    (3, 1)
    """

    def __init__(self, *, tolerance: float = 1e-3) -> None:
        self._tolerated = as_positive(tolerance, "tolerance")

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        kind = as_detector(detector)
        program, engine = state.to_program(detector="pnr"), strawberryfields().Engine("gaussian")
        self._check_truncation(light_of(state).detached)
        with legacy_random.lend(np.random.default_rng(seed)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot simulate non-Gaussian")  # the state after
            result = engine.run(program, shots=shots, compile_options={"warn_connected": False})
        return kind.report(result.samples)

    def _check_truncation(self, light: Light) -> None:
        moments, means = light.moments, light.mean_photons
        marginals = (moments.marginal(np.array([mode])) for mode in range(light.modes))
        heads = [total_distribution(each, 0.0, _MODE_LIMIT + 1) for each in marginals]
        beyond = 1 - total_distribution(moments, 0.0, _SHOT_LIMIT + 1).sum()
        touched = min(beyond + sum(1 - head.sum() for head in heads), 1)
        if touched > self._tolerated:
            kept = sum(np.arange(len(head)) @ head / max(head.sum(), 1e-300) for head in heads)
            raise LimitError(
                f"Strawberry Fields truncates at {_MODE_LIMIT} photons per mode and {_SHOT_LIMIT} "
                f"per shot, which affects up to {touched:.1%} of these shots. The mean of "
                f"{means.sum():.3g} photons would come out near {min(kept, _SHOT_LIMIT):.3g}. "
                "Use the default backend, which is exact; lower the mean; or allow it with "
                "StrawberryFields(tolerance=...)."
            )

    def __repr__(self) -> str:
        return "<StrawberryFields>"
