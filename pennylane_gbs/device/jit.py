"""Run a circuit under `jax.jit`. Shots are drawn at run time, and travel as one array."""

import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import detach, is_abstract
from ..autodiff.lift import lift
from ..inputs.sizes import check_sample_entries
from ..measurements.samples import Sample
from ..sampling.records import COUNT, ClickRecord, CountRecord, Record
from ..types import Array, Tensor
from .run import Results
from .sampled import SampledRun

SEED_WORDS = 4


def packed_seed(seed: int) -> Array:
    """The seed, as integers that are small enough for single precision."""
    return np.array([seed >> 16 * place & 0xFFFF for place in range(SEED_WORDS)])


def unpacked_seed(packed: Array) -> int:
    return sum(int(word) << 16 * place for place, word in enumerate(packed[:SEED_WORDS]))


class JitRun(SampledRun):
    """A run under jit. Simulated shots are passed on as their seed, and a machine's in full."""

    def results(self) -> Results:
        import jax

        from ..autodiff import to_jax

        self._latest: dict[int, Record] = {}
        entries = 0 if self.supply.is_repeatable else 2 * self.rows * self.circuit.modes
        check_sample_entries(self.rows, self.circuit.modes)
        tensors = [
            *self.tensors,
            to_jax.at_run_time(self._packed, self.tensors, (SEED_WORDS + entries,)),
        ]

        def statistics(*args: Tensor) -> Tensor:
            return self.statistics(*self._unpacked(*args), *args[:-1])

        def listed(index: int, measurement: Sample) -> Tensor:
            def values(*args: Array) -> Array:
                return self.listed(*self._unpacked(*args), index, measurement, args[:-1])

            shape = measurement.traced_shape(self.sizes[index])
            fixed = [jax.lax.stop_gradient(x) if is_abstract(x) else detach(x) for x in tensors]
            return lift(values, fixed, shape).astype(measurement.process.numeric_type)

        return self.lifted(statistics, tensors, listed)

    def _packed(self, *params: Array) -> Array:
        light = self.to_sample(params)
        with self.supply.attempt():
            seed = self.supply.next_seed()
            record = self.draw(light, seed)
        self.supply.tally.report(sampled=True, executions=1)
        self._latest = {seed: record}
        if self.supply.is_repeatable:
            return packed_seed(seed)
        lost = record.tables.get("lost", 0 * record.detected)
        return np.hstack([packed_seed(seed), record.detected.ravel(), lost.ravel()])

    def _unpacked(self, *args: Tensor) -> tuple[Record, int]:
        """The shots and their seed, from the parameters and what `_packed` gave for them."""
        *params, packed = map(getval, args)
        seed = unpacked_seed(packed)
        if self.supply.is_repeatable:
            with self.supply.tally.redrawing():
                return self._latest.get(seed) or self.draw(self.to_sample(params), seed), seed
        detected, lost = packed[SEED_WORDS:].reshape(2, self.rows, -1).astype(COUNT)
        counted = self.supply.backend.resolves_photons(self.supply.detector)
        return (CountRecord(detected, lost) if counted else ClickRecord(detected)), seed
