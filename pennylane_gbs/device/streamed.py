"""Run a circuit whose shots are too many to keep. The backward pass draws them again."""

from functools import partial
from itertools import accumulate, pairwise

import autograd.numpy as anp
import numpy as np

from ..autodiff.batches import Arrays, apart
from ..autodiff.tracing import replayed
from ..sampling.records import CountRecord
from ..types import Tensor
from .circuits.circuit import Circuit
from .circuits.members import Members
from .companions import weighted_shots, with_companions
from .detections import Detections
from .gradients.options import ScoreOptions
from .gradients.shifting import Shifting
from .measurements.base import Average
from .measurements.weighted import Shots
from .sampled import SampledRun
from .shots.base import Supply
from .shots.plan import Plan
from .shots.simulated import Simulated

STREAMING_ENTRIES = 2**23
"""Beyond this many shots × modes, statistics are taken from one span of shots at a time."""

_LEAST_WIDTH = 32
"""Each shot is reckoned to take at least this many numbers in memory."""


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
            and not circuit.readout.is_random
            and not circuit.selection
        )

    def values(self, members: Members) -> Tensor:
        apart(members.batch)
        circuit, drawing = self.circuit, self.drawing
        statistics = circuit.statistics
        plan = drawing.plan(drawing.light(members.detached))
        if drawing.rows * len(plan.modes) <= STREAMING_ENTRIES:  # only a few modes are sampled
            return super().values(members)
        job = self.supply.backend.job_for(plan.samplers, members.seed_list, plan.request)
        with drawing.counting_once(members.seed_list):
            self.supply.tally.shots += drawing.rows

        def summaries_of(shots: Shots) -> Tensor:
            return _end_to_end([statistic.summary(shots) for statistic in statistics])

        def summary(span: tuple[int, int], *values: Tensor) -> Tensor:
            member = members._replace(params=Arrays(values, members.params.ranks))
            detections = Detections.of(circuit, plan.modes, job.draw(*span)[0], member)
            scoring = self.scoring(plan, drawing.light(member), member)
            shots, more = weighted_shots(drawing, plan, detections, scoring, member, span[0])
            return with_companions(summaries_of, shots, more)

        edges = list(pairwise([0, *accumulate(each.summary_size for each in statistics)]))
        results = []
        for rows in self.bins:
            spans = job.spans(rows.start, rows.stop, STREAMING_ENTRIES // self._width(plan))
            summaries = anp.stack([replayed(partial(summary, x), *members.params) for x in spans])
            fractions = np.diff(spans).ravel() / (rows.stop - rows.start)
            for statistic, (start, stop) in zip(statistics, edges, strict=True):
                results.append(statistic.merge(summaries[:, start:stop], fractions))
        return _end_to_end(results)

    def _width(self, plan: Plan) -> int:
        """How many numbers one shot takes in memory. Sparse shots take few."""
        circuit = self.circuit
        stays_sparse = (
            plan.record is CountRecord
            and self.options.click_score == "auto"
            and not circuit.idle
            and circuit.readout.is_usual
        )
        if not stays_sparse:
            return max(_LEAST_WIDTH, circuit.modes, plan.samplers[0].entries)
        return max(
            _LEAST_WIDTH, plan.samplers[0].entries, *(each.widest for each in circuit.statistics)
        )


def _end_to_end(values: list[Tensor]) -> Tensor:
    return anp.concatenate([anp.ravel(value) for value in values])
