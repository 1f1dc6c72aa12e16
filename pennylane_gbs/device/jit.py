"""Run a circuit under `jax.jit` or `jax.vmap`. Its seeds and shots are drawn when jax runs it."""

import math
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import detach, is_abstract
from ..autodiff.lift import lift
from ..inputs.sizes import check_sample_entries
from ..sampling.records import COUNT, CountRecord
from ..types import Array, Tensor
from .circuits.members import Members
from .drawing import Drawn
from .run import Run
from .sampled import SampledRun
from .shifted import values_of_all

_SEED_WORDS, _WORD_BITS = 4, 16
"""A seed travels as integers that are small enough for single precision."""

_SHIFTS = np.arange(_SEED_WORDS, dtype=np.uint64) * _WORD_BITS


class Staged:
    """A run whose randomness goes through jax as one more array, with a row for each member.

    Attributes:
        seeds: That array. Simulated shots are passed on as their seed, and a machine's in full.
    """

    def __init__(self, run: Run) -> None:
        from ..autodiff import to_jax

        self.run, self.parameters = run, run.circuit.parameters
        self._latest: dict[int, Drawn] = {}
        entries = 0
        if isinstance(run, SampledRun):
            check_sample_entries(
                math.prod(self.parameters.batch) * run.drawing.rows, run.circuit.modes
            )
            if not run.supply.is_repeatable:  # the tables of detected and of lost photons
                entries = 2 * run.drawing.rows * run.circuit.modes
        shape = (*self.parameters.batch, _SEED_WORDS + entries)
        tensors, ranks = self.parameters.tensors, self.parameters.ranks
        self.seeds = to_jax.at_run_time(self._packed, tensors, shape, ranks)

    def statistics(self, *args: Tensor) -> Tensor:
        run, members = self._unpacked(*args)
        with run.supply.tally.redrawing():
            return values_of_all(run, members)

    def other_result(self, index: int, measurement: Any) -> Tensor:
        import jax

        if not isinstance(self.run, SampledRun):
            return self.run.other_result(None, index, measurement)

        def listed(*args: Array) -> Array:
            run, members = self._unpacked(*args)
            with run.supply.tally.redrawing():
                tables = run.listed(members, index, measurement)
            return np.array(tables) if members.batch else tables[0]

        shape = (*self.parameters.batch, *measurement.traced_shape(self.run.sizes[index]))
        tensors = [*self.parameters.tensors, self.seeds]
        fixed = [jax.lax.stop_gradient(x) if is_abstract(x) else detach(x) for x in tensors]
        found = lift(listed, fixed, shape, [*self.parameters.ranks, 1])
        return found.astype(measurement.process.numeric_type)

    def _packed(self, *params: Array) -> Array:
        """Draw the seeds, and any shots. This happens once for each run of the caller."""
        run, supply = self.run, self.run.supply
        values = self.parameters.at(params)
        with supply.attempt():
            members = Members.at(values, supply.next_seeds(values.batch))
            words = (members.seeds[..., None] >> _SHIFTS) & (2**_WORD_BITS - 1)
            if not isinstance(run, SampledRun):
                return words
            drawing = run.drawing.knowing({})
            drawing.draw_all(members)
        supply.tally.report(sampled=True, executions=members.seeds.size)
        self._latest = drawing.drawn
        if supply.is_repeatable:
            return words
        records = [drawing.drawn[seed].record for seed in members.seed_list]
        tables = [(x.detected, x.tables.get("lost", 0 * x.detected)) for x in records]
        return np.concatenate([words, np.reshape(tables, (*values.batch, -1))], axis=-1)

    def _unpacked(self, *args: Tensor) -> tuple[Any, Members]:
        """The run and its members, from the parameters and what `_packed` gave for them."""
        run, packed = self.run, getval(args[-1])
        seeds = (packed[..., :_SEED_WORDS].astype(np.uint64) << _SHIFTS).sum(axis=-1)
        members = Members.at(self.parameters.at(args[:-1]), seeds)
        if not isinstance(run, SampledRun):
            return run, members
        if run.supply.is_repeatable:
            return run.knowing(self._latest), members
        plan, drawn = run.drawing.machine_plan, {}
        tables = packed[..., _SEED_WORDS:].reshape(-1, 2, run.drawing.rows, run.circuit.modes)
        for seed, own in zip(members.seed_list, tables.astype(COUNT), strict=True):
            record = CountRecord(*own) if plan.record is CountRecord else plan.record(own[0])
            drawn[seed] = Drawn(plan, record)
        return run.knowing(drawn), members
