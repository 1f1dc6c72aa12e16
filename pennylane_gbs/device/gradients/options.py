"""The options of `score_grad`, and the score that they select."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from autograd.tracer import isbox

from ...autodiff.batches import members_of
from ...exact.moments.photons import click_means, photon_means
from ...inputs.checks import check_choice
from ...optics.detectors.base import Detector
from ...sampling.records import ClickRecord, Record
from ...types import Tensor
from . import scores  # noqa: F401 (importing them registers them)
from .estimator import log_power
from .scores.base import Score, Scoring, score_for
from .scores.zeros import check_second_derivatives

APPROXIMATIONS = ("x-<x>", "max", "x-<n>")
"""The paper's scores for a click `x`, which are biased.

They are `x - ⟨x⟩`, `max(⟨n⟩ (x - 1), x - ⟨n⟩)` and `x - ⟨n⟩`.
"""


@dataclass(frozen=True)
class ScoreOptions:
    baseline: bool | None = None
    click_score: str = "auto"

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ScoreOptions":
        if not options:
            return cls()
        known = [option.name for option in fields(cls)]
        for name in options:
            check_choice(name, known, "An option of the gradient")
        found = cls(**options)
        check_choice(found.click_score, ("auto", "exact", *APPROXIMATIONS), "click_score")
        if found.baseline not in (None, True, False):
            raise ValueError(f"baseline must be True or False, but got {found.baseline!r}.")
        return found

    def uses_baseline(self, shots: int) -> bool:
        """The paper's approximations are defined without a baseline; one shot cannot have one."""
        default = self.click_score not in APPROXIMATIONS
        return shots > 1 and (default if self.baseline is None else self.baseline)

    def known(self, record: Record, detector: Detector) -> Record:
        """What the score may use of a record."""
        return record if self.click_score == "auto" or detector.counts_photons else record.clicks()

    def score_for(self, record: type[Record]) -> Score:
        """The score that reads the `known` part of such a record."""
        if self.click_score in APPROXIMATIONS:
            return self._approximation
        return score_for(record if self.click_score == "auto" else ClickRecord)

    def check(self, scoring: Scoring, order: int, fresh: bool) -> None:
        """Refuse derivatives of this order that the shots cannot give."""
        light = scoring.light
        trained = [each for each in light.filters if isbox(each.values)]
        only_weights = not light.trains_source and not any(each.is_loss for each in trained)
        if self.click_score in APPROXIMATIONS and not (order == 1 and fresh and only_weights):
            raise ValueError(
                f"click_score={self.click_score!r} only approximates first derivatives in the "
                "weights, from fresh samples. Use click_score='exact'."
            )
        if self.click_score != "auto" and scoring.detector.counts_photons:
            raise ValueError("click_score applies to clicks. Use detector='threshold', or drop it.")
        if fresh and light.trains_source and scoring.order > 1:
            for member in members_of(scoring):
                check_second_derivatives(member)

    def _approximation(self, record: Record, scoring: Scoring) -> Tensor:
        """A stand-in for the log-likelihood, whose derivative is one of the approximations."""
        light, clicks = scoring.light, record.detected
        means_of = click_means if self.click_score == "x-<x>" else photon_means
        means = means_of(light.detached)[..., None, :]
        score = clicks - means
        if self.click_score == "max":
            score = np.maximum(means * (clicks - 1), score)
        return log_power(score, light.tilt.detected)
