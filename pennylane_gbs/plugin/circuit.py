"""Read a tape into what the device needs: parameters, a state and measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval
from pennylane.exceptions import DeviceError
from pennylane.measurements import StateMP

from ..checks import as_array
from ..gaussian.state import GaussianState
from ..types import Tensor
from .estimator import Differentiate, Provenance
from .observables import Observable
from .parameters import Parameters
from .preparation import Preparation, Step, as_step
from .readout import Readout
from .wires import Columns, plain_label


class Circuit:
    """A checked tape. Columns count the modes that gates touch, then idle wires in the vacuum."""

    def __init__(
        self, tape: Any, wires: Any, detector: str, cutoff: int | None, origin: Provenance
    ) -> None:
        self.detector, self.shots, self.origin = detector, tape.shots, origin
        self.parameters, columns = Parameters(), Columns(wires)
        self.request = next((op for op in tape.operations if isinstance(op, Differentiate)), None)
        with qml.QueuingManager.stop_recording():
            steps = steps_of(tape, self.parameters)
            keep_phases = any(isinstance(mp, StateMP) for mp in tape.measurements)
            self.preparation = Preparation(steps, columns, self.shots.total_shots or 0, keep_phases)
            self.modes, detectors = self.preparation.modes, self.preparation.detector_slots
            self.gate_slots = [k for k in range(len(self.parameters.slots)) if k not in detectors]
            if keep_phases and detectors:
                raise DeviceError(
                    "qml.state() cannot hold gbs.DarkCounts, which belong to the detectors and not "
                    "to the light. Leave them out of this circuit."
                )

            named = (plain_label(wire) for mp in tape.measurements for wire in mp.wires)
            everything = wires or list(dict.fromkeys([*columns.index, *named]))
            readout = Readout(self.parameters, columns, everything, detector, cutoff, self.shots)
            self.measurements = [readout.read(mp) for mp in tape.measurements]
        self.idle, self.widest = len(columns.index) - self.modes, readout.widest
        measured = np.zeros(len(columns.index), dtype=bool)
        for measurement in self.measurements:
            measured[measurement.columns] = True
        self.measured = np.flatnonzero(measured[: self.modes])

    def state(self, params: Sequence[Tensor], shifted: tuple | None = None) -> GaussianState:
        """The prepared state, whose filters are those that the origin of the shots can follow.

        Reused shots know only the tail, and hardware only the last weights and the loss after them.
        `shifted` takes the place of `preparation.gates(params)`.
        """
        gates, tail = shifted or self.preparation.gates(params)
        machine = self.preparation.machine(params, gates)
        if self.shots and self.origin.reference:
            return machine.absorbed.applied(tail)
        state = machine.applied(tail)
        return state if self.origin.ideal else state.folded

    def dark_counts(self, params: Sequence[Tensor]) -> Tensor:
        """Their mean on each column, or None."""
        return self.preparation.dark_counts(params, self.modes + self.idle)

    def check_observables(self, params: Sequence[Tensor]) -> None:
        for slot, value in zip(self.parameters.slots, params, strict=True):
            if slot.name in ("h", "J", "A coefficient") and not np.isfinite(getval(value)).all():
                as_array(getval(value), slot.name)
        self.dark_counts([getval(value) for value in params])


def steps_of(tape: Any, parameters: Parameters) -> list[Step]:
    """The gates of a tape. Their arrays go to `parameters`."""
    steps = []
    for op in tape.operations:
        step = as_step(op, parameters)
        if step is not None:
            steps.append(step)
        elif _is_observable(op) or op.name in ("Identity", "Barrier", "Differentiate"):
            parameters.skip(len(op.data))  # PennyLane queues an unmeasured observable as a gate
        else:
            raise DeviceError(
                f"The gate {op.name} is not supported: gbs.waw has no qubits, and runs Gaussian "
                "gates such as gbs.Squeezing, gbs.Mesh, gbs.Loss and gbs.WAW. If it is an "
                "observable that is not measured, build it outside the QNode."
            )
    return steps


def _is_observable(op: Any) -> bool:
    """Whether an operator is built from this package's observables."""
    parts = getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else [])
    return isinstance(op, Observable) or any(map(_is_observable, parts))
