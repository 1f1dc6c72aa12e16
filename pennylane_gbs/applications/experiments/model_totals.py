"""The distribution of a model's total, as well as it can be had for a validation."""

from typing import Any

import numpy as np

from ...exact.click_patterns import TABLE_LIMIT
from ...exact.counting import CountDistribution, count_distribution
from ...gaussian.light import Light
from ...gaussian.state import GaussianState
from ...inputs.checks import as_generator, as_positive
from ...optics.detectors.banks import CLICKS, NamedBank
from ...optics.detectors.dark_counts import with_dark_counts
from ...sampling.base import Limits, Request
from ...sampling.choice import choose, is_polynomial
from ...sampling.schedule import Job, available_cores
from ...types import Array

_MOST_SHOTS = 10**8


def model_totals(
    light: Light, detector: NamedBank, dark_counts: Array, shots: int, seed: Any, rtol: float | None
) -> tuple[CountDistribution, bool]:
    """The distribution, and whether its standard errors can be trusted.

    Phase space is at its worst for lossless graphs, so those get exact shots instead.
    """
    wanted = (
        float(np.clip(shots**-0.5, 0.002, 0.005)) if rtol is None else as_positive(rtol, "rtol")
    )
    if detector == CLICKS and light.modes > TABLE_LIMIT and is_polynomial(light):
        size = min(10 / wanted**2, _MOST_SHOTS if rtol else max(20 * shots, 20_000))
        return _sampled(light, dark_counts, max(int(size), 100), as_generator(seed)), True
    found = count_distribution(
        GaussianState(light),
        detector=detector.name,
        dark_counts=dark_counts,
        seed=seed,
        rtol=wanted,
    )
    settled = found.stderr.max() <= max(1.5 * wanted, 0.005) * min(found.probs.max(), 1)
    return found, bool(settled and (found.probs >= -5 * found.stderr - 1e-12).all())


def _sampled(
    light: Light, dark_counts: Array, shots: int, rng: np.random.Generator
) -> CountDistribution:
    request, seeds = Request(shots, CLICKS), [int(rng.spawn(1)[0].integers(2**63))]
    job = Job(choose(light, request, Limits(1e9)), seeds, request, available_cores(), None, False)
    tally = np.zeros(light.modes + 1)
    for span in job.spans(0, shots, 2**22 // light.modes):
        counts = with_dark_counts(job.draw(*span)[0].dense().detected, dark_counts, rng)
        tally += np.bincount((counts > 0).sum(axis=1), minlength=len(tally))
    return CountDistribution(tally / shots, np.sqrt((tally + 1) * (1 - tally / shots)) / shots)
