"""The operators of a tape, with their arrays taken out as parameters."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.operation import Operation

from ...autodiff.batches import Arrays, members_of
from ...autodiff.stacks import column
from ...inputs.wires import plain_label
from ...optics.gates.base import Gate, GaussianGate, batch_of_gates, inverted
from ...types import Array, Tensor
from ..ops.observables import Observable
from ..ops.parameters import Parameters, Place, values_at
from ..ops.pennylane_gates import TRANSLATIONS, PennyLaneGate, is_pennylanes
from ..ops.queuing import unrecorded
from ..ops.selection import Postselect
from ..ops.weighting import WAW
from .layout import Footprint


class Step(NamedTuple):
    """A gate of the tape.

    Attributes:
        op: One of our gates, or an object with the same interface.
        places: Where each of its arguments is among the circuit's parameters.
        ranks: The number of axes of each argument, without a batch.
        inverse: Whether its adjoint is applied.
    """

    op: Any
    places: list[Place]
    ranks: tuple[int, ...]
    inverse: bool

    @property
    def footprint(self) -> Footprint:
        op, wires = self.op, self.op.wires.labels
        kinds = tuple(map(type, wires))
        if set(kinds) != {int}:
            wires = tuple(map(plain_label, wires))
        return Footprint(
            op.name,
            wires,
            kinds,
            op.reach,
            op.ancillas,
            op.is_filter,
            self.has_base,
            op.stage,
            self.inverse,
        )

    def gates(self, params: Sequence[Tensor], modes: Array) -> list[Gate]:
        """What it does at these parameters. A batch of numbers is passed on as a column."""
        op = self.op
        values = Arrays(values_at(self.places, params), self.ranks)
        if not values.batch:
            gates = op.gates(values, modes)
        elif op.takes_batch:
            gates = op.gates(self.as_columns(values), modes)
        else:
            gates = batch_of_gates([op.gates(own, modes) for own in members_of(values)])
        if self.inverse and op.ancillas:
            raise ValueError("A program that discards light has no adjoint.")
        return inverted(gates) if self.inverse else gates

    def as_columns(self, values: Sequence[Tensor]) -> list[Tensor]:
        """The values, with each batch of numbers as a column that broadcasts over the wires."""
        pairs = zip(values, self.ranks, strict=True)
        return [column(x) if x.ndim and not rank else x for x, rank in pairs]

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
        elif is_selection(op) or does_nothing(op):
            parameters.skip(len(op.data))
        elif isinstance(op, qml.ops.Conditional):
            raise DeviceError(
                "qml.cond on a measurement is not supported: a gate that depends on a count leaves "
                "light that is not Gaussian. Run one circuit for each outcome, with gbs.Postselect."
            )
        else:
            raise DeviceError(
                f"The gate {op.name} is not supported: gbs.waw has no qubits, and runs Gaussian "
                "gates such as gbs.Squeezing, gbs.Mesh, gbs.Loss and gbs.WAW. If it is an "
                "observable that is not measured, build it outside the QNode."
            )
    return steps


def decomposed(tape: Any) -> Any:
    """The tape, with each operator that decomposes into our gates replaced by those."""
    if all(map(_is_supported, tape.operations)):
        return tape
    if any(isinstance(op, Differentiate) for op in tape.operations):
        return tape  # it names its parameters by their places
    with unrecorded():
        parts = [_our_gates(op) for op in tape.operations]
    pairs = zip(tape.operations, parts, strict=True)
    return tape.copy(operations=[x for op, own in pairs for x in ([op] if own is None else own)])


def _our_gates(op: Any) -> list | None:
    """What an operator decomposes into, or None if some of that is not supported."""
    if _is_supported(op):
        return [op]
    if not op.has_decomposition or isinstance(op, qml.GlobalPhase):
        return None
    gates = []
    for part in op.decomposition():
        if _is_observable(part) or (own := _our_gates(part)) is None:
            return None
        gates += own
    return gates


def _is_supported(op: Any) -> bool:
    if isinstance(op, GaussianGate | Postselect):
        return True
    return _is_gate(_without_adjoints(op)[0]) or does_nothing(op) or is_selection(op)


def _is_gate(op: Any) -> bool:
    return isinstance(op, GaussianGate) or is_pennylanes(op, *TRANSLATIONS)


def _without_adjoints(op: Any) -> tuple[Any, bool]:
    """The operator inside any adjoints, and whether those invert it."""
    inverse = False
    while isinstance(op, qml.ops.op_math.Adjoint):
        op, inverse = op.base, not inverse
    return op, inverse


def does_nothing(op: Any) -> bool:
    """Whether no result depends on it. PennyLane queues an unmeasured observable like a gate."""
    op, _ = _without_adjoints(op)
    if isinstance(op, qml.GlobalPhase):
        return op.batch_size is None  # a batch of phases would give the results an axis
    markers = qml.Identity | qml.Barrier | qml.WireCut | qml.Snapshot | Differentiate
    return isinstance(op, markers) or _is_observable(op)


def is_selection(op: Any) -> bool:
    return isinstance(op, Postselect) or type(op).__name__ in ("MidMeasure", "MidMeasureMP")


def _as_step(op: Any, parameters: Parameters) -> Step | None:
    """The step for an operator, or None if it is not a Gaussian gate."""
    op, inverse = _without_adjoints(op)
    if not _is_gate(op):
        return None
    op = op if isinstance(op, GaussianGate) else PennyLaneGate(op)
    ranks = tuple(op.ndim_params)
    places = [parameters.add(x, op.name, rank) for x, rank in zip(op.data, ranks, strict=True)]
    return Step(op, places, ranks, inverse)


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
