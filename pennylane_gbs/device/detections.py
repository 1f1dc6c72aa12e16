"""What the detectors make of a record: they add dark counts, and idle wires stay silent."""

from collections.abc import Sequence
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..circuits.circuit import Circuit
from ..gradients.estimator import log_power
from ..numerics.rows import dense
from ..ops.expressions import Read
from ..sampling.records import CountRecord, Record
from ..types import Array, Table, Tensor


@dataclass(frozen=True)
class Detections:
    """The detectors' outcomes. `modes` gives the mode of each column of the record."""

    circuit: Circuit
    record: Record
    modes: Array
    dark_counts: Array | None

    @classmethod
    def of(cls, circuit: Circuit, record: Record, seed: int, params: Sequence) -> "Detections":
        narrowed = record.detected.shape[1] < circuit.modes
        modes = circuit.measured if narrowed else np.arange(circuit.modes)
        rates = circuit.dark_counts([getval(x) for x in params])
        if rates is None:
            return cls(circuit, record, modes, None)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 1)))
        return cls(circuit, record, modes, rng.poisson(rates[modes], record.detected.shape))

    def rows(self, chosen: slice | Array) -> "Detections":
        dark_counts = None if self.dark_counts is None else self.dark_counts[chosen]
        return Detections(self.circuit, self.record.rows(chosen), self.modes, dark_counts)

    def dark_logs(self, params: Sequence[Tensor]) -> Tensor:
        """The log-likelihood of each shot's dark counts, or 0 if their rates are not trained."""
        rates = self.circuit.dark_counts(params)
        if not isbox(rates):
            return 0.0
        return log_power(self.dark_counts, rates[self.modes]) - anp.sum(rates[self.modes])

    def reader(self) -> Read:
        """The function from some of the circuit's columns to their outcomes."""
        circuit, record = self.circuit, self.record
        if self.dark_counts is not None:
            record = CountRecord(dense(record.detected) + self.dark_counts)
        table = record.outcomes(circuit.detector)
        places = np.full(circuit.modes + circuit.idle, len(self.modes))
        places[self.modes] = np.arange(len(self.modes))
        if circuit.idle:
            table = np.pad(dense(table), ((0, 0), (0, 1)))
        by_column: list[Table] = []

        def read(columns: Array) -> Table:
            if np.array_equal(places[columns], np.arange(table.shape[1])):
                return table
            if not by_column:
                by_column.append(table if isinstance(table, np.ndarray) else table.tocsc())
            return by_column[0][:, places[columns]]

        return read
