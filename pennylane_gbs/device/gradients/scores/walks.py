"""The score of a loop soup in its source, from the steps of its walks.

The weight of a soup holds each entry `e` of `B`, `C` and `γ` once for each of the `N_e` steps along
it. So the score is `Σ_e N_e Re(de / e) - d log Z`. It is blind to an entry that is 0.
"""

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ....autodiff.tracing import place, times
from ....errors import LimitError
from ....gaussian.light import Light
from ....sampling.loop_soup import Walks
from ....types import Tensor
from .base import Scoring, log_likelihood
from .clicks import clicks_take_under, of_outcomes
from .counts import log_filters, of_counts, prefers_clicks
from .hafnians import hafnian_seconds, log_mixed_hafnians
from .zeros import moves_zero_entries

HAFNIAN_SECONDS = 1e-5
"""A shot gets the less noisy score of its hafnian or clicks if that takes at most this long."""

_MOST_SECONDS = 0.05
"""The mean time allowed per shot for hafnians that are needed only because of zero entries."""

_PATIENCE = 10
"""The seconds that those hafnians may take in all, however few the shots are."""

_DIM_TERMS = 1e6
"""The terms that the hafnian of a dim shot may always have, whatever the sampler's limit."""


@log_likelihood.register
def of_walks(record: Walks, scoring: Scoring) -> Tensor:
    if not scoring.is_first_in_source:
        return of_counts(record, scoring)
    light, record = scoring.light, record.dense()
    seconds = hafnian_seconds(light.emitted.bargmann, record.photons)
    if moves_zero_entries(scoring):
        _check_affordable(seconds.sum(), record, scoring)
        return of_counts(record, scoring)
    if clicks_take_under(HAFNIAN_SECONDS, record, scoring):
        return of_outcomes(record, scoring)

    # Dim shots take the score of their hafnian, and the others that of their steps.
    dim = seconds <= HAFNIAN_SECONDS
    logs = log_filters(record, light) + _log_steps(record, light) * ~dim
    if dim.any():
        max_terms = max(scoring.max_terms, _DIM_TERMS)
        by_hafnians = log_mixed_hafnians(light, record.photons[dim], 0.0, max_terms)
        logs = logs + place(by_hafnians, (np.flatnonzero(dim),), dim.shape)
    return scoring.normalised(logs)


def _log_steps(record: Walks, light: Light) -> Tensor:
    """`Σ_e N_e Re(e / e₀)` for each shot, where `e₀` is the present value of the entry `e`."""
    modes = light.modes
    logs = np.zeros(record.shots)
    start = 0
    for part, size in zip(light.source.bargmann.parts, (modes**2, modes**2, modes), strict=True):
        if isbox(part):
            numbers = getval(part)
            inverse = np.divide(1, numbers, np.zeros_like(numbers), where=numbers != 0)
            steps = record.steps[:, start : start + size]
            logs = logs + times(steps, anp.ravel(anp.real(part * inverse)))
        start += size
    return logs


def _check_affordable(seconds: float, record: Walks, scoring: Scoring) -> None:
    allowed = max(_MOST_SECONDS * record.shots, _PATIENCE)
    if seconds > allowed and not prefers_clicks(record, scoring):
        raise LimitError(
            "Entries of the matrix that are exactly 0 are being trained. Their derivative needs "
            f"each shot's hafnian, and these have up to {record.photons.sum(axis=1).max()} "
            "photons. Train only the other entries, in polynomial time, with gbs.WAW(..., mask=A "
            "!= 0); or start all entries above 0; or use shots=None."
        )
