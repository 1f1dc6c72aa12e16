"""Read a tape into what the device needs: parameters, light and measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval
from pennylane.exceptions import DeviceError

from ...autodiff.frameworks import shape_of
from ...errors import warn
from ...gaussian.light import Light
from ...inputs.checks import as_array
from ...inputs.wires import Columns, plain_label
from ...optics.detectors.banks import NamedBank
from ...types import Tensor
from ..measurements.base import Setting, Statistic
from ..measurements.cutoffs import Cutoff
from ..measurements.reading import kind_of
from ..measurements.state import State
from ..ops.parameters import Parameters
from .layout import check_not_absorbed
from .preparation import Gates, Preparation
from .selections import selection_of
from .steps import Differentiate, decomposed, is_selection, steps_of


class Circuit:
    """A checked tape. Columns count the modes that gates touch, then idle wires in the vacuum.

    Attributes:
        request: The tape's request for Jacobians, if it has one.
        gate_slots: The parameters that the light depends on.
        readout: The detectors. `detector` is the kind that the backend is asked for.
        idle: The number of wires that are read although no gate touches them.
        measured: The modes that some measurement or post-selection reads.
        result_entries: How many numbers the statistics of one member have.
        entries: About how many numbers the light and the results of one member take.
    """

    def __init__(self, tape: Any, wires: Any, detector: NamedBank, cutoff: Cutoff) -> None:
        tape = decomposed(tape)
        self.detector, self.shots = detector, tape.shots
        self.parameters, columns = Parameters(), Columns(wires)
        steps = steps_of(tape, self.parameters)
        kinds = [kind_of(process) for process in tape.measurements]
        _check_no_eigvals(tape.measurements)
        keep_phases = any(kind.sees_phases for kind in kinds)
        self.preparation = Preparation(steps, columns, self.shots.total_shots or 0, keep_phases)
        self.modes = self.preparation.modes
        detector_slots = self.preparation.detector_slots
        self._first_observable = len(self.parameters.slots)
        self.gate_slots = [k for k in range(self._first_observable) if k not in detector_slots]
        if State in kinds and (detection := self.preparation.detection):
            raise DeviceError(
                f"qml.state() cannot hold gbs.{detection[0][0].op.name}, which belongs to the "
                "detectors and not to the light. Leave it out of this circuit."
            )

        self.readout = self.preparation.readout(detector)
        absorbed = self.preparation.layout.absorbed
        if absorbed:
            for each in (*filter(is_selection, tape.operations), *tape.measurements):
                check_not_absorbed(repr(each), each.wires, absorbed)
        self.selection = selection_of(tape.operations, columns, self.readout)

        # A measurement without wires reads the device's wires, or else all that the tape names.
        all_wires = wires or []
        if not wires and not all(process.wires for process in tape.measurements):
            named = (plain_label(wire) for process in tape.measurements for wire in process.wires)
            all_wires = list(dict.fromkeys([*columns.index, *named]))
        if absorbed:
            all_wires = [wire for wire in all_wires if wire not in absorbed]
        density = self.preparation.homodyne_density if self.preparation.conditions else None
        rest = self.readout, cutoff, self.shots, self.selection, density
        setting = Setting(self.parameters, columns, all_wires, *rest)
        pairs = zip(kinds, tape.measurements, strict=True)
        self.measurements: list[Any] = [kind(process, setting) for kind, process in pairs]
        self.statistics: list[Any] = [m for m in self.measurements if isinstance(m, Statistic)]
        self.request = _request_of(tape, self.parameters)

        self.idle = len(columns.index) - self.modes
        measured = {
            k for each in self.measurements for k in self.readout.modes(each.columns).tolist()
        }
        if self.selection:
            measured.update(self.selection.modes.tolist())
        self.measured = np.array(sorted(k for k in measured if k < self.modes), dtype=np.int64)
        self.result_entries = sum(math.prod(x.shape) for x in self.statistics)
        self.entries = (2 * self.modes) ** 2 + self.result_entries
        if wires is None:
            self._warn_of_unlit(list(columns.index))

    def _warn_of_unlit(self, labels: list) -> None:
        unlit = [labels[mode] for mode in self.preparation.layout.unlit(self.measured)]
        unlit += labels[self.modes :]
        if unlit:
            lit = [label for label in labels if label not in unlit]
            warn(
                f"No light can reach the wires {unlit!r:.80}, which are measured or attenuated. "
                f"The others are {lit!r:.80}. Check the labels: range(n) counts from 0. If you "
                "mean the vacuum, list all wires in qml.device('gbs.waw', wires=...)."
            )

    def light(self, params: Sequence[Tensor], gates: Gates | None = None) -> Light:
        """The prepared light. `gates` take the place of the circuit's own."""
        machine, tail = gates or self.preparation.gates(params)
        return self.preparation.machine(params, machine).applied(tail)

    def dark_counts(self, params: Sequence[Tensor]) -> Tensor:
        """The mean dark counts on each column, or None."""
        return self.preparation.dark_counts(params, self.modes + self.idle)

    @property
    def batched_observables(self) -> list[Tensor]:
        """The arrays of observables that have a batch, if no gate has one."""
        pairs = enumerate(zip(self.parameters.tensors, self.parameters.ranks, strict=True))
        batched = {k: x for k, (x, rank) in pairs if len(shape_of(x)) > rank}
        return list(batched.values()) if min(batched, default=-1) >= self._first_observable else []

    def check_readout(self, params: Sequence[Tensor]) -> None:
        """Refuse faulty numbers in the observables and the dark counts."""
        for k in range(self._first_observable, len(params)):
            if not np.isfinite(getval(params[k])).all():
                as_array(getval(params[k]), self.parameters.slots[k].name)
        self.dark_counts([getval(value) for value in params])


def _check_no_eigvals(processes: Sequence[Any]) -> None:
    for process in processes:
        if process.obs is None and process.eigvals() is not None:
            raise DeviceError(
                f"The measurement {process} has eigvals in place of an observable, but gbs.waw has "
                "no qubits. Measure the observable itself, as with to_eigvals=False."
            )


def _request_of(tape: Any, parameters: Parameters) -> Differentiate | None:
    """The tape's request for Jacobians, if it has one."""
    requests = [op for op in tape.operations if isinstance(op, Differentiate)]
    if not requests:
        return None
    if len(requests) > 1:
        raise DeviceError(
            "score_grad was applied twice, but on a tape it gives first derivatives only. For "
            "higher ones, differentiate a QNode, as with qml.jacobian(qml.grad(qnode))."
        )
    used = {slot.origin for slot in parameters.slots}
    if unused := sorted(set(requests[0].hyperparameters["argnums"]) - used):
        raise DeviceError(
            f"score_grad was asked for the tape's parameters {unused}, which belong to a global "
            "phase or an unmeasured observable. Leave them out of tape.trainable_params."
        )
    return requests[0]
