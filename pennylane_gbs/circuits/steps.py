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
    """Whether this is an unmeasured observable, which PennyLane queues as if it were a gate."""
    return _is_observable(op) or isinstance(op, qml.Identity | qml.Barrier | Differentiate)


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
    """Whether an operator is built from this package's observables."""
    parts = getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else [])
    return isinstance(op, Observable) or any(map(_is_observable, parts))


class Differentiate(Operation):
    """Asks the device for Jacobians in the tape parameters `argnums`, in place of results."""

    num_params = 0

    def __init__(self, options: Hashable, argnums: tuple[int, ...], wires: Any = ()) -> None:
        self._hyperparameters = {"options": options, "argnums": argnums}
        super().__init__(wires=wires)
