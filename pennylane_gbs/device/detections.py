"""What the detectors make of a record: they add dark counts, and then report."""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.stacks import column
from ..numerics.rows import dense
from ..optics.detectors.dark_counts import drawn
from ..sampling.records import Record
from ..types import Array, Tensor
from .circuits.circuit import Circuit
from .circuits.members import Members
from .gradients.estimator import log_power
from .measurements.weighted import Outcomes

_DARK_COUNTS, _REPORTS = (0, 1), (0, 2)
"""The streams of a call's seed that the detectors use."""


class Detections(NamedTuple):
    """The detectors' outcomes.

    Attributes:
        modes: The mode of each column of the record.
        dark_counts: Those of each shot, or None.
        reports: What the detectors report, in the same columns; or None if the record says it.
    """

    circuit: Circuit
    modes: Array
    record: Record
    dark_counts: Array | None = None
    reports: Array | None = None

    @classmethod
    def of(cls, circuit: Circuit, modes: Array, record: Record, members: Members) -> "Detections":
        rates = circuit.dark_counts([getval(x) for x in members.params])
        if rates is None and circuit.readout.is_usual:
            return cls(circuit, modes, record)
        photons = dense(record.detected)
        dark_counts = None if rates is None else np.empty(photons.shape, np.int64)
        reports = photons.astype(photons.dtype if rates is None else np.int64)
        for k in np.ndindex(members.batch):
            seed = int(members.origins[k])
            if dark_counts is not None:
                rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=_DARK_COUNTS))
                own = rates[k] if rates.ndim > 1 else rates
                dark_counts[k] = drawn(own[modes], reports[k].shape, rng)
                reports[k] += dark_counts[k]
            stream = np.random.SeedSequence(seed, spawn_key=_REPORTS)
            circuit.readout.report(reports[k], modes, stream)
        return cls(circuit, modes, record, dark_counts, reports)

    def rows(self, chosen: slice) -> "Detections":
        tables = (
            None if x is None else x[..., chosen, :] for x in (self.dark_counts, self.reports)
        )
        return Detections(self.circuit, self.modes, self.record.rows(chosen), *tables)

    @property
    def arrivals(self) -> Array:
        """The photons and the dark counts together, in a new table."""
        photons = dense(self.record.detected).astype(np.int64)
        return photons if self.dark_counts is None else photons + self.dark_counts

    def reported(self, arrivals: Array, seed: int) -> "Detections":
        """What the same detectors make of other arrivals."""
        reports = arrivals.copy()
        self.circuit.readout.report(reports, self.modes, np.random.SeedSequence(seed))
        return self._replace(reports=reports)

    def dark_logs(self, rates: Tensor) -> Tensor | None:
        """The log-likelihood of each shot's dark counts, or None if their rates are not trained."""
        if not isbox(rates):
            return None
        return log_power(self.dark_counts, rates) - column(anp.sum(rates, axis=-1))

    def outcomes(self) -> Outcomes:
        """The reports by the circuit's columns. All idle wires read one further column of zeros."""
        circuit = self.circuit
        table = self.record.outcomes(circuit.detector) if self.reports is None else self.reports
        places = np.full(circuit.modes + circuit.idle, len(self.modes))
        places[self.modes] = np.arange(len(self.modes))
        if circuit.idle:
            table = dense(table)
            table = np.concatenate([table, np.zeros_like(table[..., :1])], axis=-1)
        return Outcomes(table, places)
