"""Draw the shots of a call once, and keep them for as long as they can be asked for again."""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, Self

import numpy as np

from ..autodiff.batches import among, check_room, in_parts, numbered
from ..autodiff.frameworks import is_live
from ..gaussian.forms import Bargmann
from ..gaussian.light import Light
from ..inputs.sizes import check_sample_entries
from ..sampling.base import Purpose, Request
from ..sampling.records import Record
from ..types import Array
from .circuits.circuit import Circuit
from .circuits.members import Members
from .gradients.options import ScoreOptions
from .shots.base import Supply
from .shots.plan import Plan

_MACHINE_ROOM = 2**25
"""The most numbers in the states that go to a machine together."""


class Drawn(NamedTuple):
    """Shots, and the plan that they were drawn by."""

    plan: Plan
    record: Record


class Drawing:
    """The shots of one call. A framework may evaluate the call again, for a derivative.

    Attributes:
        rows: The number of shots that each member gets.
        drawn: The shots that have been drawn, by their seed.
    """

    def __init__(
        self, circuit: Circuit, supply: Supply, options: ScoreOptions, purpose: Purpose
    ) -> None:
        self.circuit, self.supply, self.options = circuit, supply, options
        selected = circuit.selection.modes.tolist() if circuit.selection else []
        selected = [mode for mode in selected if mode < circuit.modes]
        shots = circuit.shots.total_shots
        self.request = Request(shots, circuit.detector, purpose, tuple(selected))
        self.rows = supply.rows(shots)
        self.drawn: dict[int, Drawn] = {}
        self._counted: set[int] = set()
        # Shots that are read only once are dropped, so that a large batch takes no more memory.
        self._is_read_once = (
            supply.is_repeatable
            and circuit.statistics == circuit.measurements
            and not any(map(is_live, circuit.parameters.tensors))
        )

    def light(self, members: Members) -> Light:
        """The light, after checking the rest of the circuit and the room for the shots."""
        check_room(members.batch, self.circuit.entries + self.rows * self.circuit.modes)
        self.circuit.check_readout(members.params)
        return self.supply.light(self.circuit, members.params, members.gates)

    def plan(self, light: Light) -> Plan:
        return self.supply.plan(light, self.circuit.measured, self.request, self.options)

    def shots(self, members: Members, light: Light) -> Drawn:
        """The shots of all members. They are planned and drawn, unless that has been done."""
        seeds = members.seed_list
        if not all(seed in self.drawn for seed in seeds):
            self._draw(self.plan(light), members)
        plans, records = zip(*(self.drawn[seed] for seed in seeds), strict=True)
        if self._is_read_once:
            self.drawn = {}
        return Drawn(plans[0], Record.of_batch(records) if members.batch else records[0])

    def draw_all(self, members: Members) -> None:
        """Draw the shots that are still due, without estimating anything from them."""

        def draw(group: Members) -> Array:
            self._draw(self.plan(self.light(group)), group)
            if self._is_read_once:
                self.drawn = {}
            return np.zeros(group.batch)

        if not self.supply.is_repeatable:
            self.ask_machine(members)
        elif not all(seed in self.drawn for seed in members.seed_list):
            in_parts(draw, members)

    def ask_machine(self, members: Members) -> None:
        """A machine gets the members together, and only once they have all been checked."""
        if self.supply.is_repeatable or self.drawn:
            return
        together = max(_MACHINE_ROOM // self.circuit.entries, 1)
        if members.seeds.size <= together:
            return self._draw(self.machine_plan, members)
        for _ in self._each_light(members):  # which checks every member
            pass
        for chosen in np.split(members.numbers, range(together, members.seeds.size, together)):
            with among(chosen):
                self._draw(self.machine_plan, members.of(chosen))

    @property
    def machine_plan(self) -> Plan:
        """A machine's plan does not depend on the light, so it is made for the vacuum."""
        return self.plan(Light(Bargmann(np.broadcast_to(0.0, (self.circuit.modes,) * 2))))

    def _draw(self, plan: Plan, members: Members) -> None:
        seeds = members.seed_list
        if not self._is_read_once:
            self._check_kept(len(self.drawn.keys() | seeds), len(plan.modes))
        with self.counting_once(seeds):
            records = self.supply.draw(plan, seeds, self._each_light(members))
        plan = plan._replace(samplers=())  # their tables can be large
        self.drawn.update((seed, Drawn(plan, x)) for seed, x in zip(seeds, records, strict=True))

    def _check_kept(self, members: int, modes: int) -> None:
        """Refuse a batch whose shots could not all be kept, before its first member is drawn."""
        members = max(members, math.prod(self.circuit.parameters.batch))
        check_sample_entries(members * self.rows, modes)

    def counting_once(self, seeds: list[int]) -> AbstractContextManager:
        """A context for drawing shots, in which seeds that were drawn before are not counted."""
        is_new = self._counted.isdisjoint(seeds)
        self._counted.update(seeds)
        return nullcontext() if is_new else self.supply.tally.redrawing()

    def _each_light(self, members: Members) -> Iterator[Light]:
        """The light of each member from plain numbers, just as a call of that member makes it."""
        for member, naming in numbered(members.detached):
            with naming:
                light = self.light(member)
                self.supply.accept(self.circuit, member.params)
                self.supply.checked(light)
            yield light

    def knowing(self, drawn: dict[int, Drawn]) -> Self:
        """A copy for another call of the circuit, which has drawn just these shots."""
        other = copy.copy(self)
        other.drawn, other._counted = dict(drawn), set()  # noqa: SLF001
        return other
