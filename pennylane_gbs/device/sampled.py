"""Run a circuit with shots: make the light, plan and draw, weigh, and estimate."""

import copy
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
from pennylane.exceptions import DeviceError

from ..autodiff.batches import each_member, in_parts, members_of, numbered, without_member
from ..autodiff.frameworks import is_live
from ..autodiff.stacks import joined
from ..gaussian.light import Light
from ..sampling.base import Purpose
from ..types import Array, Tensor
from .circuits.members import Members
from .companions import weighted_shots, with_companions
from .detections import Detections
from .drawing import Drawing, Drawn
from .gradients.scores.base import Scoring
from .gradients.shifting import Shifting
from .measurements.samples import Counts, Sample
from .measurements.weighted import Shots, ShotWeights
from .postselection import kept_rows, kept_shots
from .run import Run, as_vector, for_each
from .shots.base import shifted_seeds
from .shots.plan import Plan


class SampledRun(Run):
    """A run with shots. A shot vector cuts them into `bins`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        circuit = self.circuit
        self.drawing = Drawing(circuit, self.supply, self.options, self._purpose())
        self.sizes = list(circuit.shots)
        # A recording may have another number of rows than was asked for. The bins scale with it.
        rows = self.drawing.rows
        edges = [0, *(edge * rows // circuit.shots.total_shots for edge in accumulate(self.sizes))]
        self.bins = [slice(start, stop) for start, stop in pairwise(edges)]
        if len(set(edges)) < len(edges):
            raise DeviceError(f"{rows} recorded shots are too few for this shot vector.")
        lists_shots = circuit.statistics != circuit.measurements
        self.needs_numbers = lists_shots or not self.supply.is_repeatable

    def _purpose(self) -> Purpose:
        """Which derivatives the shots serve: none, of weights and loss, or of the source."""
        circuit, tensors = self.circuit, self.circuit.parameters.tensors
        trained = [k for k in circuit.gate_slots if circuit.request or is_live(tensors[k])]
        if self.shifting or not trained:
            return Purpose.VALUES
        return Purpose.SOURCE if circuit.preparation.may_train_source(trained) else Purpose.FILTERS

    def values(self, members: Members) -> Tensor:
        light = self.drawing.light(members)
        plan, record = self.drawing.shots(members, light)
        detections = Detections.of(self.circuit, plan.modes, record, members)
        scoring = self.scoring(plan, light, members)
        estimates = []
        for rows in self.bins:
            seen = detections.rows(rows)
            shots, more = weighted_shots(self.drawing, plan, seen, scoring, members, rows.start)
            estimates.append(with_companions(self._estimates, shots, more))
        return for_each(members, joined(estimates))

    def scoring(self, plan: Plan, light: Light, members: Members) -> Scoring:
        """The model under which the shots are scored."""
        circuit, params = self.circuit, members.params

        def as_sampled(whole: Light) -> Light:
            return whole.off_zero.marginal(plan.modes) if len(plan.modes) < whole.modes else whole

        return Scoring(
            as_sampled(light) if light.traced else light,
            lambda values: as_sampled(self.supply.light(circuit, values, None)),
            params,
            None,
            circuit.detector,
            self.supply.max_terms,
        )

    def _estimates(self, shots: Shots) -> Tensor:
        circuit = self.circuit
        if circuit.selection and shots.batch:  # each member keeps another number of shots
            return each_member(self._estimates, shots)
        shots = kept_shots(circuit, shots) if circuit.selection else shots
        values = [
            each.estimate(shots) if each.broadcasts else each_member(each.estimate, shots)
            for each in circuit.statistics
        ]
        return as_vector(circuit.statistics, values)

    def prepare(self, members: Members) -> None:
        self.drawing.ask_machine(members)

    def knowing(self, drawn: dict[int, Drawn]) -> Self:
        """The same run, for another call that has drawn just these shots."""
        other = copy.copy(self)
        other.drawing = self.drawing.knowing(drawn)
        return other

    # Shifted circuits.

    def checked_light(self, members: Members) -> Light:
        return self.supply.checked(self.supply.light(self.circuit, members.params, members.gates))

    def shifted_values(self, shifting: Shifting, member: Members, shifts: Members) -> Array:
        lights = map(self.drawing.light, members_of(shifts))
        if not self.supply.shares_noise(self.drawing.light(member), lights):
            shifting.check_noise(self.drawing.rows)
        run = self.knowing({})
        shifts = shifts._replace(seeds=shifted_seeds(int(member.seeds), *shifts.batch))
        try:
            with self.supply.attempt():
                run.prepare(shifts)
                return in_parts(run.values, shifts)
        except ValueError as error:
            error.args = (
                f"A shifted circuit of the gradient failed. {without_member(error)} Gates that "
                "have to move together, as on the two halves of an X8, can share a parameter: give "
                "them the very same variable, or use gbs.from_sf.",
            )
            raise

    # The shots themselves.

    def other_result(self, members: Members, index: int, measurement: Sample) -> Any:
        """`qml.sample` and `qml.counts`. Tables of unequal length give a list."""
        tensors = self.circuit.parameters.tensors
        tables = self.listed(members, index, measurement)
        if not members.batch:
            return measurement.result(tables[0], tensors)
        if isinstance(measurement, Counts) or len(set(map(len, tables))) > 1:
            return [measurement.result(table, tensors) for table in tables]
        return measurement.result(np.array(tables), tensors)

    def listed(self, members: Members, index: int, measurement: Sample) -> list[Array]:
        """For each member, the shots of one bin as a measurement lists them."""
        self.drawing.draw_all(members)
        tables = []
        for member, naming in numbered(members):
            with naming:
                tables.append(self._listed(member, index, measurement))
        return tables

    def _listed(self, member: Members, index: int, measurement: Sample) -> Array:
        (seed,) = member.seed_list
        plan, record = self.drawing.drawn[seed]
        own = Detections.of(self.circuit, plan.modes, record, member).rows(self.bins[index])

        def weights() -> ShotWeights:
            scoring = self.scoring(plan, self.drawing.light(member), member)
            return self.supply.weigh(plan, own.record, scoring, self.options)

        rows = self.supply.as_fresh(weights, self.sizes[index], seed + index)
        outcomes = own.outcomes().rows(rows)
        if self.circuit.selection:
            outcomes = outcomes.rows(kept_rows(self.circuit, outcomes, member.params))
        return measurement.values(outcomes, member.params)
