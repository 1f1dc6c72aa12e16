"""Shots that a simulator draws anew at each call."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...autodiff.batches import Split
from ...autodiff.tracing import derivative_order
from ...backends.simulator import Simulator
from ...gaussian.light import Light
from ...inputs.sizes import check_sample_entries
from ...sampling.base import Request
from ...sampling.records import Record
from ...types import Array
from ..gradients.estimator import importance_weights
from ..gradients.options import ScoreOptions
from ..gradients.scores.base import Scoring
from ..measurements.weighted import ShotWeights
from .base import Supply
from .plan import Plan


class Simulated(Supply):
    """The shots follow the model, and the sampler tells all that it knows of them."""

    backend: Simulator

    def plan(self, light: Light, measured: Array, request: Request, options: ScoreOptions) -> Plan:
        modes, samplers = self.backend.modes_and_samplers(light.simplified, measured, request)
        records = [sampler.record for sampler in samplers]
        if len(set(records)) > 1:
            raise Split([records.index(record) for record in records])
        return Plan(request, modes, samplers, records[0], options.score_for(records[0]))

    def draw(self, plan: Plan, seeds: Sequence[int], lights: Iterable[Light]) -> list[Record]:
        shots = plan.request.shots
        check_sample_entries(shots, len(plan.modes))
        records = self.backend.job_for(plan.samplers, seeds, plan.request).draw(0, shots)
        return [self.tally.counted(record.dense()) for record in records]

    def weigh(
        self, plan: Plan, record: Record, scoring: Scoring, options: ScoreOptions
    ) -> ShotWeights:
        baseline = options.uses_baseline(record.shots)
        logs = np.zeros(record.shots)
        order = derivative_order(*scoring.light.traced, scoring.dark_logs)
        if order:
            options.check(scoring, order, fresh=True)
        if scoring.light.traced:
            needs_norm = order > 1 or not baseline  # a baseline cancels the norm to first order
            scoring = replace(scoring, needs_norm=needs_norm, threads=self.backend.thread_count)
            logs = plan.score(options.known(record, scoring.detector), scoring)
        logs = logs if scoring.dark_logs is None else logs + scoring.dark_logs
        return importance_weights(logs, baseline)
