"""Shots that are taken anew at each call: simulated, or from a machine."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.tracing import derivative_order
from ..backends.base import Backend
from ..backends.simulator import Simulator
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..errors import LimitError, warn
from ..files.samples import as_samples
from ..gaussian.light import Light
from ..gaussian.state import GaussianState
from ..gaussian.statistics.moments import click_means, photon_covariance, photon_means
from ..gradients.estimator import importance_weights
from ..gradients.options import ScoreOptions
from ..gradients.scores.base import Scoring
from ..inputs.sizes import check_sample_entries
from ..measurements.weighted import ShotWeights
from ..sampling.records import COUNT, ClickRecord, CountRecord, Record, thin
from ..sampling.schedule import Request
from ..types import Array, Tensor
from .base import Supply


class Simulated(Supply):
    """The shots follow the model, and the sampler tells all that it knows of them."""

    backend: Simulator

    def draw(self, light: Light, request: Request) -> Record:
        return self.tally.counted(self.backend.simulate(light, request))

    def to_sample(self, light: Light, modes: Array, shots: int, scored: bool) -> Light:
        """The light to sample. For gradients, unmeasured modes lower the noise and the cost."""
        if not 0 < len(modes) < light.modes:
            return light
        if self.backend.prefers_whole(light, scored):
            with suppress(LimitError):
                self.backend.sampler_for(light, Request(shots, self.detector, seed=0))
                return light
        return light.marginal(modes)

    @property
    def knows_lost_photons(self) -> bool:
        return self.backend.knows_lost_photons

    def weigh(
        self, record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor
    ) -> ShotWeights:
        baseline = options.uses_baseline(record.shots)
        order = derivative_order(*scoring.light.traced, dark_logs)
        scoring = replace(
            scoring, needs_norm=order > 1 or not baseline, threads=self.backend.thread_count
        )
        return importance_weights(_scored(record, scoring, options, dark_logs), baseline)


class Machine(Supply):
    """Only the outcomes are known, and they may not follow the model."""

    is_repeatable = False

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light. Software can apply loss to the shots only if it comes last."""
        return circuit.light(params, gates).with_loss_last

    def draw(self, light: Light, request: Request) -> Record:
        check_sample_entries(request.shots, light.modes)
        return next(self.draw_shifted([light.check()], [request]))

    def draw_shifted(
        self, lights: Sequence[Light], requests: Sequence[Request]
    ) -> Iterator[Record]:
        shots, seeds = max((x.shots for x in requests), default=0), [x.seed for x in requests]
        return map(self.tally.counted, ask(self.backend, lights, shots, self.detector, seeds))

    def weigh(
        self, record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor
    ) -> ShotWeights:
        """With a baseline, the shots' own mean stands in for `⟨n⟩`, which the model may miss."""
        baseline = options.uses_baseline(record.shots)
        logs = _scored(record, replace(scoring, needs_norm=not baseline), options, dark_logs)
        if scoring.light.trains_source:
            _check_model(scoring.light.detached, options.known(record, self.detector))
        if baseline:
            logs = logs - anp.log(anp.mean(anp.exp(logs - getval(logs))))
        return importance_weights(logs, baseline)


def _scored(record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor) -> Tensor:
    """The log-likelihood of each shot."""
    if order := derivative_order(*scoring.light.traced, dark_logs):
        options.check(scoring, order, fresh=True)
    if not scoring.light.traced:
        return dark_logs + np.zeros(record.shots)
    return dark_logs + options.log_likelihood(options.known(record, scoring.detector), scoring)


def ask(
    backend: Backend, lights: Sequence[Light], shots: int, detector: str, seeds: Sequence[int]
) -> Iterator[Record]:
    """A backend's checked shots. Counts lose their photons here, so the lost ones are known."""
    counting = backend.resolves_photons(detector)
    detector = "pnr" if counting else "threshold"
    states = [GaussianState(light.before_last_loss if counting else light) for light in lights]
    name = f"The result of {type(backend).__name__}.sample"
    results = backend.sample_batch(states, shots, detector, seeds)
    for light, seed, result in zip(lights, seeds, results, strict=True):
        rows = as_samples(result, light.modes, detector, name).astype(COUNT)
        if len(rows) != shots:
            raise ValueError(f"{name} has {len(rows)} rows. Return all {shots} shots.")
        if counting:
            yield thin(rows, light.transmission, np.random.default_rng([seed, 1]))
        else:
            yield ClickRecord(rows)


def _check_model(light: Light, record: Record) -> None:
    """Warn if the shots do not follow the model, on which the score in the source relies."""
    if isinstance(record, CountRecord):
        means, variances = photon_means(light), photon_covariance(light).diagonal()
    else:
        means = click_means(light)
        variances = means * (1 - means)
    excess = np.abs(record.detected.mean(axis=0) - means) * record.shots
    if (excess > 6 * np.sqrt(np.abs(variances) * record.shots) + 10).any():
        warn(
            "The machine's shots have other means than the model, so this gradient in the gates or "
            "the matrix is biased. Use diff_method='parameter-shift' or 'finite-diff', which need "
            "no model."
        )
