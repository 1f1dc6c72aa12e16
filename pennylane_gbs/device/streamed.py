"""Run a circuit whose shots are too many to keep. The backward pass draws them again."""

from functools import partial
from itertools import accumulate, pairwise

import autograd.numpy as anp
import numpy as np

from ..autodiff.frameworks import detach
from ..autodiff.tracing import replayed
from ..circuits.circuit import Circuit
from ..gradients.options import ScoreOptions
from ..gradients.shifting import Shifting
from ..measurements.base import Average
from ..sampling.schedule import Job
from ..shots.base import Supply
from ..shots.fresh import Simulated
from ..types import Tensor
from .detections import Detections
from .run import Results, as_vector
from .sampled import SampledRun

STREAMING_ENTRIES = 2**23
"""Beyond this many shots × modes, statistics are taken from one span of shots at a time."""


class StreamedRun(SampledRun):
    supply: Simulated

    @staticmethod
    def suits(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> bool:
        return (
            circuit.shots.total_shots * circuit.modes > STREAMING_ENTRIES
            and all(isinstance(measurement, Average) for measurement in circuit.measurements)
            and isinstance(supply, Simulated)
            and isinstance(gradient, ScoreOptions)
            and not circuit.preparation.detector_slots
            and not circuit.selection
        )

    def results(self) -> Results:
        light = self.to_sample([np.asarray(detach(x), dtype=float) for x in self.tensors])
        if self.total * light.modes <= STREAMING_ENTRIES:  # only a few modes are sampled
            return super().results()
        job = self.supply.backend.job_for(light, self.request(light, self.supply.next_seed()))
        self.supply.tally.shots += self.total  # once, however often its spans are drawn
        return self.lifted(partial(self._merged, job), self.tensors, self.listed)

    def _merged(self, job: Job, *params: Tensor) -> Tensor:
        statistics, results = self.circuit.statistics, []

        def summary(span: tuple[int, int], *values: Tensor) -> Tensor:
            detections = Detections.of(self.circuit, job.draw(*span), job.request.seed, values)
            shots = self.weighted(detections, self.light(values), values)
            return as_vector(statistic.summary(shots) for statistic in statistics)

        edges = list(pairwise([0, *accumulate(each.summary_size for each in statistics)]))
        for rows in self.bins:
            spans = job.spans(rows.start, rows.stop, STREAMING_ENTRIES // self._width(job))
            summaries = anp.stack([replayed(partial(summary, span), *params) for span in spans])
            fractions = np.diff(spans).ravel() / (rows.stop - rows.start)
            for statistic, (start, stop) in zip(statistics, edges, strict=True):
                results.append(statistic.merge(summaries[:, start:stop], fractions))
        return as_vector(results)

    def _width(self, job: Job) -> int:
        """How many numbers one shot takes in memory. Sparse shots take few."""
        if job.request.for_source or self.options.click_score != "auto" or self.circuit.idle:
            return self.circuit.modes
        return max(32, job.sampler.entries, *(each.widest for each in self.circuit.statistics))
