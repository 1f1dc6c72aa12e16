"""The operators of a tape, with their arrays taken out as parameters."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operation

from ..gates.base import GaussianGate
from ..ops.observables import Observable
from ..ops.parameters import Parameters, Place
from ..ops.pennylane_gates import TRANSLATIONS, PennyLaneGate, is_pennylanes
from ..ops.selection import Postselect
from ..ops.weighting import WAW


class Step(NamedTuple):
    """A gate of the tape: ours, or one with the same interface."""

    op: Any
    places: list[Place]
    inverse: bool

    @property
    def has_base(self) -> bool:
        return isinstance(self.op, WAW) and self.op.has_base


def steps_of(tape: Any, parameters: Parameters) -> list[Step]:
    """The gates of a tape. Their arrays go to `parameters`."""
    steps = []
    for op in tape.operations:
        step = _as_step(op, parameters)
        if step is not None:
            steps.append(step)
        elif does_nothing(op) or is_selection(op):
            parameters.skip(len(op.data))
        else:
            raise DeviceError(
                f"The gate {op.name} is not supported: gbs.waw has no qubits, and runs Gaussian "
                "gates such as gbs.Squeezing, gbs.Mesh, gbs.Loss and gbs.WAW. If it is an "
                "observable that is not measured, build it outside the QNode."
            )
    return steps


def does_nothing(op: Any) -> bool:
    """Whether no result depends on it. PennyLane queues an unmeasured observable like a gate."""
    while isinstance(op, qml.ops.op_math.Adjoint):
        op = op.base
    if isinstance(op, qml.GlobalPhase):
        return op.batch_size is None  # a batch of phases would give the results an axis
    markers = qml.Identity | qml.Barrier | qml.WireCut | qml.Snapshot | Differentiate
    return isinstance(op, markers) or _is_observable(op)


def is_selection(op: Any) -> bool:
    return isinstance(op, Postselect) or type(op).__name__ in ("MidMeasure", "MidMeasureMP")


def _as_step(op: Any, parameters: Parameters) -> Step | None:
    """The step for an operator, or None if it is not a Gaussian gate."""
    inverse = False
    while isinstance(op, qml.ops.op_math.Adjoint):
        op, inverse = op.base, not inverse
    if not isinstance(op, GaussianGate):
        if not is_pennylanes(op, *TRANSLATIONS):
            return None
        op = PennyLaneGate(op)
    ranks = zip(op.data, op.ndim_params, strict=True)
    return Step(op, [parameters.add(array, op.name, ndim) for array, ndim in ranks], inverse)


def _is_observable(op: Any) -> bool:
    """Whether it is a polynomial in our observables. Their exponential, say, is a gate."""
    parts = _parts_of(op)
    others = [part for part in parts if not isinstance(part, Observable)]
    return len(others) < len(parts) and all(map(_is_pennylanes_observable, others))


def _parts_of(op: Any) -> list:
    """The operators that sums, products, multiples and powers combine into this one."""
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        return [part for operand in op.operands for part in _parts_of(operand)]
    if isinstance(op, qml.ops.SProd | qml.ops.Pow | qml.ops.op_math.Adjoint):
        return _parts_of(op.base)
    return [op]


def _is_pennylanes_observable(op: Any) -> bool:
    return isinstance(op, qml.Identity | qml.Z) or is_pennylanes(op, "TensorN", "NumberOperator")


class Differentiate(Operation):
    """Asks the device for Jacobians in the tape parameters `argnums`, in place of results."""

    num_params = 0

    def __init__(self, options: Hashable, argnums: tuple[int, ...], wires: Any = ()) -> None:
        self._hyperparameters = {"options": options, "argnums": argnums}
        super().__init__(wires=wires)
