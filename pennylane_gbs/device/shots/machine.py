"""Shots that a machine takes anew at each call."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace

import autograd.numpy as anp
import numpy as np

from ...autodiff.batches import among
from ...autodiff.stacks import column, diagonal
from ...autodiff.tracing import derivative_order, exp_of_change
from ...backends.base import Backend
from ...errors import warn
from ...exact.moments.photons import click_means, photon_covariance, photon_means
from ...formats.files.samples import as_samples
from ...gaussian.light import Light
from ...gaussian.state import GaussianState
from ...inputs.sizes import check_sample_entries
from ...optics.detectors.banks import CLICKS, COUNTER, NamedBank
from ...sampling.base import Request
from ...sampling.records import COUNT, ClickRecord, CountRecord, Record, thin
from ...types import Array, Tensor
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..gradients.estimator import importance_weights
from ..gradients.options import ScoreOptions
from ..gradients.scores.base import Scoring
from ..measurements.weighted import ShotWeights
from .base import Supply
from .plan import Plan

_STANDARD_ERRORS, _SPARE_COUNTS = 6, 10
"""A mode's total over all shots may miss the model by this many standard errors, plus this many
counts. The second matters for rare counts, which are far from normally distributed."""

_LARGE_MISFIT = 0.1
"""A gradient from the model is refused if a mean also misses it by this fraction."""


class Machine(Supply):
    """Only the outcomes are known, and they may not follow the model."""

    is_repeatable = False

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light. Software can apply loss to the shots only if it comes last."""
        return circuit.light(params, gates).with_loss_last

    def plan(self, light: Light, measured: Array, request: Request, options: ScoreOptions) -> Plan:
        record = CountRecord if self.backend.resolves_photons(self.detector.name) else ClickRecord
        return Plan(request, np.arange(light.modes), (), record, options.score_for(record))

    def draw(self, plan: Plan, seeds: Sequence[int], lights: Iterable[Light]) -> list[Record]:
        check_sample_entries(plan.request.shots, len(plan.modes))
        records = ask(self.backend, list(lights), plan.request.shots, self.detector, seeds)
        return [self.tally.counted(record) for record in records]

    def weigh(
        self, plan: Plan, record: Record, scoring: Scoring, options: ScoreOptions
    ) -> ShotWeights:
        """With a baseline, the shots' own mean stands in for `⟨n⟩`, which the model may miss."""
        baseline = options.uses_baseline(record.shots)
        logs = np.zeros(record.shots)
        light = scoring.light
        record = options.known(record, self.detector)
        if order := derivative_order(*light.traced, scoring.dark_logs):
            options.check(scoring, order, fresh=True)
        if light.traced:
            logs = plan.score(record, replace(scoring, needs_norm=not baseline))
        if light.trains_source:
            _check_model(light.detached, record)
        logs = logs if scoring.dark_logs is None else logs + scoring.dark_logs
        if baseline:
            logs = logs - column(anp.log(anp.mean(exp_of_change(logs), axis=-1)))
        return importance_weights(logs, baseline)


def ask(
    backend: Backend, lights: Sequence[Light], shots: int, detector: NamedBank, seeds: Sequence[int]
) -> Iterator[Record]:
    """Ask a backend for shots of each light, and check them.

    If it counts photons, the last loss is applied here in software, so the lost photons are known.
    """
    counting = backend.resolves_photons(detector.name)
    detector = COUNTER if counting else CLICKS
    states = [GaussianState(light.before_last_loss if counting else light) for light in lights]
    name = f"The result of {type(backend).__name__}.sample"
    results = backend.sample_batch(states, shots, detector.name, seeds)
    for k, (light, seed, result) in enumerate(zip(lights, seeds, results, strict=True)):
        with among([k]) if len(lights) > 1 else nullcontext():
            rows = as_samples(result, light.modes, detector, name).astype(COUNT)
            if len(rows) != shots:
                raise ValueError(f"{name} has {len(rows)} rows. Return all {shots} shots.")
        if counting:
            yield thin(rows, light.transmission, np.random.default_rng([seed, 1]))
        else:
            yield ClickRecord(rows)


def _check_model(light: Light, record: Record) -> None:
    """Refuse shots that do not follow the model, on which the score in the source relies."""
    if isinstance(record, CountRecord):
        means, variances = photon_means(light), diagonal(photon_covariance(light))
    else:
        means = click_means(light)
        variances = means * (1 - means)
    excess = np.abs(record.detected.mean(axis=-2) - means) * record.shots
    standard_errors = np.sqrt(np.abs(variances) * record.shots)
    sure_excess = excess - _STANDARD_ERRORS * standard_errors - _SPARE_COUNTS
    if (sure_excess <= 0).all():
        return
    sizes = record.shots * np.maximum(means, means.mean(axis=-1, keepdims=True)) + _SPARE_COUNTS
    misfit = np.max(excess / sizes, where=sure_excess > 0, initial=0)
    cause = f"The machine's means differ from the model's by {misfit:.0%}"
    remedy = (
        "Correct the model, as gbs.calibrate does, or use diff_method='parameter-shift' or "
        "'finite-diff', which need none."
    )
    if misfit > _LARGE_MISFIT:
        raise ValueError(
            f"{cause}, so the model gives no gradient in its gates or matrix. {remedy}"
        )
    warn(f"{cause}, so this gradient in the gates or the matrix is only about that good. {remedy}")
