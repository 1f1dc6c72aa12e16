"""Run a circuit with shots: make the light, plan, draw, weigh, and estimate."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from pennylane.exceptions import DeviceError

from ..autodiff.batches import among, check_room, each_member, in_parts, members_of, without_member
from ..autodiff.frameworks import is_live
from ..autodiff.stacks import joined
from ..circuits.members import Members
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..gradients.scores.base import Scoring
from ..gradients.shifting import Shifting
from ..measurements.samples import Counts, Sample
from ..measurements.weighted import Shots, ShotWeights
from ..sampling.base import Purpose, Request
from ..sampling.records import Record
from ..shots.base import shifted_seeds
from ..shots.plan import Plan
from ..types import Array, Tensor
from .detections import Detections
from .postselection import kept_rows, kept_shots
from .run import Run, as_vector, for_each

_MACHINE_ROOM = 2**25
"""The most numbers in the states that go to a machine together."""


class Drawn(NamedTuple):
    """The shots of one member, and the plan that they were drawn by."""

    plan: Plan
    record: Record


class SampledRun(Run):
    """A run with shots. A shot vector cuts them into `bins`.

    Attributes:
        drawn: The shots of each seed. A framework may evaluate the run again for a derivative.
    """

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        circuit = self.circuit
        self.sizes, total = list(circuit.shots), circuit.shots.total_shots
        self.rows = self.supply.rows(total)
        edges = [0, *(edge * self.rows // total for edge in accumulate(self.sizes))]
        self.bins = [slice(start, stop) for start, stop in pairwise(edges)]
        if len(set(edges)) < len(edges):
            raise DeviceError(f"{self.rows} recorded shots are too few for this shot vector.")
        selected = circuit.selection.modes.tolist() if circuit.selection else []
        selected = [mode for mode in selected if mode < circuit.modes]
        self.request = Request(total, circuit.detector, self._purpose(), tuple(selected))
        self.drawn: dict[int, Drawn] = {}
        self._counted: set[int] = set()
        lists_shots = circuit.statistics != circuit.measurements
        self.needs_numbers = lists_shots or not self.supply.is_repeatable
        # Shots that nothing reads twice are dropped, so that a large batch takes no more memory.
        self._keeps_shots = self.needs_numbers or any(map(is_live, circuit.parameters.tensors))

    def _purpose(self) -> Purpose:
        circuit, tensors = self.circuit, self.circuit.parameters.tensors
        trained = [k for k in circuit.gate_slots if circuit.request or is_live(tensors[k])]
        if self.shifting or not trained:
            return Purpose.VALUES
        return Purpose.SOURCE if circuit.preparation.may_train_source(trained) else Purpose.FILTERS

    def values(self, members: Members) -> Tensor:
        circuit = self.circuit
        light, plan, record = self.light_and_shots(members)
        detections, vectors = Detections.of(circuit, plan.modes, record, members), []
        for rows in self.bins:
            shots = self.weighted(plan, detections.rows(rows), light, members)
            if circuit.selection:  # each member keeps another number of shots
                vectors.append(
                    each_member(lambda x: self._estimates(kept_shots(circuit, x)), shots)
                )
            else:
                vectors.append(self._estimates(shots))
        return for_each(members, joined(vectors))

    def light(self, members: Members) -> Light:
        return self.supply.light(self.circuit, members.params, members.gates)

    def checked_light(self, members: Members) -> Light:
        return self.supply.checked(self.light(members))

    # Taking shots.

    def plan(self, light: Light) -> Plan:
        return self.supply.plan(light, self.circuit.measured, self.request, self.options)

    def light_and_shots(self, members: Members) -> tuple[Light, Plan, Record]:
        """The shots are drawn, unless an earlier evaluation has done that."""
        check_room(members.batch, self.circuit.entries + self.rows * self.circuit.modes)
        self.circuit.check_readout(members.params)
        light, seeds = self.light(members), members.seed_list
        if not all(seed in self.drawn for seed in seeds):
            self.draw(self.plan(light), members)
        plans, records = zip(*(self.drawn[seed] for seed in seeds), strict=True)
        if not self._keeps_shots:
            self.drawn = {}
        return light, plans[0], Record.of_batch(records) if members.batch else records[0]

    def take_shots(self, members: Members) -> None:
        """Draw all shots that are still due, without estimating anything from them."""

        def take(group: Members) -> Array:
            self.light_and_shots(group)
            return np.zeros(group.batch)

        if not all(seed in self.drawn for seed in members.seed_list):
            in_parts(take, members)

    def draw(self, plan: Plan, members: Members) -> None:
        seeds, supply = members.seed_list, self.supply
        with self.counting_once(seeds):
            records = supply.draw(plan, seeds, self._each_light(members))
        plan = plan._replace(samplers=())  # their tables can be large
        self.drawn.update((seed, Drawn(plan, x)) for seed, x in zip(seeds, records, strict=True))

    def counting_once(self, seeds: list[int]) -> AbstractContextManager:
        """Around the drawing of shots, which the tracker may have counted before."""
        is_new = self._counted.isdisjoint(seeds)
        self._counted.update(seeds)
        return nullcontext() if is_new else self.supply.tally.redrawing()

    def _each_light(self, members: Members) -> Iterator[Light]:
        """The light of each member from plain numbers, just as a call of that member makes it."""
        for k, member in enumerate(members_of(members.detached)):
            with among([k]) if members.batch else nullcontext():
                self.circuit.check_readout(member.params)
                light = self.light(member)
                self.supply.accept(self.circuit, member.params)
                self.supply.checked(light)
            yield light

    def prepare(self, members: Members) -> None:
        """A machine gets all members together, and only once they have all been checked."""
        if self.supply.is_repeatable:
            return
        plan, together = self.machine_plan(), max(_MACHINE_ROOM // self.circuit.entries, 1)
        if members.seeds.size <= together:
            return self.draw(plan, members)
        for _ in self._each_light(members):
            pass
        for chosen in np.split(members.numbers, range(together, members.seeds.size, together)):
            with among(chosen):
                self.draw(plan, members.of(chosen))

    def machine_plan(self) -> Plan:
        """It is the same for any light."""
        return self.plan(Light(Bargmann(np.broadcast_to(0.0, (self.circuit.modes,) * 2))))

    def knowing(self, drawn: dict[int, Drawn]) -> Self:
        """The same run, for a call that has drawn just these shots."""
        other = copy.copy(self)
        other.drawn, other._counted = dict(drawn), set()  # noqa: SLF001
        return other

    def shifted_values(self, shifting: Shifting, member: Members, shifts: Members) -> Array:
        if not self.supply.shares_noise(self.light(member), map(self.light, members_of(shifts))):
            shifting.check_noise(self.rows)
        seeds = shifted_seeds(int(member.seeds), *shifts.batch)
        run, shifts = self.knowing({}), shifts._replace(seeds=seeds)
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

    # Results from shots.

    def weighted(self, plan: Plan, detections: Detections, light: Light, members: Members) -> Shots:
        """The shots with their weights, which carry the gradient."""

        def as_sampled(whole: Light) -> Light:
            return whole.marginal(plan.modes) if len(plan.modes) < whole.modes else whole

        scoring = Scoring(
            as_sampled(light) if light.traced else light,
            lambda params: as_sampled(self.supply.light(self.circuit, params, None)),
            members.params,
            self.circuit.detector,
            self.supply.max_terms,
        )
        dark_logs = detections.dark_logs(members.params)
        weights = self.supply.weigh(plan, detections.record, scoring, self.options, dark_logs)
        return Shots(detections.outcomes(), weights, members.params)

    def _estimates(self, shots: Shots) -> Tensor:
        statistics = self.circuit.statistics
        values = [
            x.estimate(shots) if x.broadcasts else each_member(x.estimate, shots)
            for x in statistics
        ]
        return as_vector(statistics, values)

    def other_result(self, members: Members, index: int, measurement: Sample) -> Any:
        """`qml.sample` and `qml.counts`. A post-selection leaves the members a list of tables."""
        tensors = self.circuit.parameters.tensors
        tables = self.listed(members, index, measurement)
        if not members.batch:
            return measurement.result(tables[0], tensors)
        if isinstance(measurement, Counts) or len({len(table) for table in tables}) > 1:
            return [measurement.result(table, tensors) for table in tables]
        return measurement.result(np.array(tables), tensors)

    def listed(self, members: Members, index: int, measurement: Sample) -> list[Array]:
        """For each member, the shots of one bin as a measurement lists them."""
        self.take_shots(members)
        tables = []
        for k, member in enumerate(members_of(members)):
            with among([k]) if members.batch else nullcontext():
                tables.append(self._listed(member, index, measurement))
        return tables

    def _listed(self, member: Members, index: int, measurement: Sample) -> Array:
        (seed,) = member.seed_list
        plan, record = self.drawn[seed]
        detections = Detections.of(self.circuit, plan.modes, record, member).rows(self.bins[index])

        def weights() -> ShotWeights:
            return self.weighted(plan, detections, self.light(member), member).weights

        outcomes = detections.outcomes()
        outcomes = outcomes.rows(self.supply.as_fresh(weights, self.sizes[index], seed + index))
        if self.circuit.selection:
            outcomes = outcomes.rows(kept_rows(self.circuit, outcomes, member.params))
        return measurement.values(outcomes, member.params)
