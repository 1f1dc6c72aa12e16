"""Read a tape into what the device needs: parameters, a model and measurements."""

import operator
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.exceptions import DeviceError, WireError
from pennylane.measurements import CountsMP, ExpectationMP, ProbabilityMP, SampleMP, VarianceMP

from .._core.errors import LimitError
from .._core.frameworks import detach, is_abstract, is_complex, shape_of
from .._core.inputs import as_array, as_transmission
from .._core.lift import split_complex
from .._core.tracing import scatter
from .._core.types import Array, Tensor
from ..gaussian.model import Model
from . import expressions
from .estimator import Differentiate
from .observables import Clicks, Cost, Ising, Observable, Photons
from .operations import WAW, Loss

PROBS_LIMIT = 2**26
_KINDS = {
    ExpectationMP: "expval",
    VarianceMP: "var",
    ProbabilityMP: "probs",
    SampleMP: "sample",
    CountsMP: "counts",
}


class Slot(NamedTuple):
    """A real parameter: its name, its rank without broadcasting, and its index on the tape."""

    name: str
    ndim: int
    origin: int


@dataclass(frozen=True, eq=False)
class Measurement:
    """`levels` is the number of outcomes a wire in `probs`; `process` is PennyLane's own object."""

    kind: str
    columns: Array
    expression: expressions.Expression | None
    sees_counts: bool
    levels: int
    process: Any

    @property
    def is_statistic(self) -> bool:
        """Whether the result is a differentiable number or array."""
        return self.kind in ("expval", "var", "probs")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.levels ** len(self.columns),) if self.kind == "probs" else ()


class Circuit:
    """A checked tape. Columns count the modes of the `WAW`, then any idle wires in the vacuum."""

    def __init__(self, tape: Any, wires: Any, detector: str, cutoff: int | None) -> None:
        self.detector, self.shots = detector, tape.shots
        self.tensors: list[Tensor] = []
        self.slots: list[Slot] = []
        self.request: Differentiate | None = None
        self._allowed, self._cutoff, self._origin = wires, cutoff, 0
        self._columns: dict[Hashable, int] = {}
        self._losses: list[tuple[int, Array]] = []
        self._base: Any = None
        self._checked: tuple[list, Any] = [None], None
        self.widest = 0
        """The most wires whose outcomes a measurement needs as a dense table."""
        self._weights, self.modes, self._sees_counts = 0, 0, False

        for op in tape.operations:
            self._apply(op)
        if self._base is None:
            raise DeviceError("The circuit prepares no state. Begin it with gbs.WAW.")
        everything = wires or list(self._columns) + [
            w for w in tape.wires if w not in self._columns
        ]
        self.measurements: list[Measurement] = [
            self._measurement(mp, everything) for mp in tape.measurements
        ]
        self.idle: int = len(self._columns) - self.modes

    def batch(self) -> list[list[Tensor]]:
        """The parameters of each broadcast circuit, if there is broadcasting."""
        shapes = [shape_of(tensor) for tensor in self.tensors]
        wide = [len(shape) > slot.ndim for shape, slot in zip(shapes, self.slots, strict=True)]
        sizes = {shape[0] for shape, batched in zip(shapes, wide, strict=True) if batched}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"Broadcast parameters have batch sizes {sorted(sizes)}. Give them one common, "
                "positive size."
            )
        return [
            [x[row] if batched else x for x, batched in zip(self.tensors, wide, strict=True)]
            for row in range(max(sizes, default=0))
        ]

    def model(self, params: Sequence[Tensor]) -> Model:
        transmission = None
        for slot, columns in self._losses:
            kept = as_transmission(getval(params[slot]))
            if self.shots and isbox(params[slot]) and np.isin(kept, (0, 1)).any():
                raise ValueError(
                    "Samples say nothing about the derivative at a transmission of exactly 0 or 1. "
                    "Start strictly between them, or use shots=None."
                )
            factor = scatter(params[slot] * np.ones(len(columns)), columns, self.modes)
            factor = anp.where(np.isin(np.arange(self.modes), columns), factor, 1.0)
            transmission = factor if transmission is None else transmission * factor
        base = [params[k] for k in self._base] if isinstance(self._base, list) else self._base
        if isinstance(base, list) and not any(map(isbox, base)):
            checked = self._checked
            if not all(map(operator.is_, base, checked[0])):  # checking costs O(modes²)
                checked = self._checked = base, Model.of(None, base).base
            base = checked[1]
        return Model.of(params[self._weights], base, transmission)

    def check_observables(self, params: Sequence[Tensor]) -> None:
        for slot, value in zip(self.slots, params, strict=True):
            if slot.name in ("h", "J", "A coefficient") and not np.isfinite(getval(value)).all():
                as_array(getval(value), slot.name)

    def _add(self, tensor: Tensor, name: str, ndim: int) -> list[int]:
        parts = split_complex(tensor)
        if name == "A coefficient" and len(parts) == 2:
            if is_abstract(tensor) or detach(parts[1]).any():
                raise DeviceError("An observable has a complex coefficient. Use real numbers.")
            parts.pop()
        self.tensors += parts
        self.slots += [Slot(name, ndim, self._origin)] * len(parts)
        self._origin += 1
        return list(range(len(self.tensors) - len(parts), len(self.tensors)))

    def _locate(self, wires: Iterable[Hashable]) -> Array:
        new = [wire for wire in wires if wire not in self._columns]
        if new and self._allowed is not None and (unknown := set(new) - set(self._allowed)):
            raise WireError(
                f"The circuit uses the wires {sorted(unknown, key=str)}, which the device does "
                "not have. Add them to its wires, or leave wires=None."
            )
        self._columns.update({wire: k for k, wire in enumerate(new, len(self._columns))})
        return np.array([self._columns[wire] for wire in wires], dtype=int)

    def _apply(self, op: Any) -> None:
        if isinstance(op, WAW):
            if self._base is not None:
                raise DeviceError(
                    "A circuit takes one gbs.WAW. Multiply successive weights together, and join "
                    "separate bases with scipy.linalg.block_diag."
                )
            self.modes = len(self._locate(op.wires))
            self._weights = self._add(op.data[0], "weights", 1)[0]
            state = op.hyperparameters.get("base")
            self._base = self._add(op.data[1], "base", 2) if state is None else state
        elif isinstance(op, Loss):
            if any(self._columns.get(wire, self.modes) >= self.modes for wire in op.wires):
                raise DeviceError("gbs.Loss must come after gbs.WAW, and act on its wires.")
            slot = self._add(op.data[0], "transmission", op.ndim_params[0])[0]
            self._losses.append((slot, self._locate(op.wires)))
        elif isinstance(op, Differentiate):
            self.request = op
        elif _is_ours(op) or op.name in ("Identity", "Barrier"):
            self._origin += len(op.data)  # PennyLane queues an unmeasured observable as a gate
        else:
            raise DeviceError(
                f"The gate {op.name} is not supported: gbs.waw has no qubits, and its gates are "
                "gbs.WAW and gbs.Loss. Put other optics in the base with "
                "GaussianState.from_program, and build unmeasured observables outside the QNode."
            )

    def _measurement(self, mp: Any, everything: Iterable[Hashable]) -> Measurement:
        kind = _KINDS.get(type(mp))
        if kind is None or mp.mv is not None or (mp.obs is None and kind in ("expval", "var")):
            raise DeviceError(
                f"The measurement {mp} is not supported. Use qml.expval, qml.var, qml.probs, "
                "qml.sample or qml.counts."
            )
        if kind in ("sample", "counts") and not self.shots:
            raise DeviceError(f"qml.{kind} needs shots. Set them with qml.qnode(dev, shots=1000).")
        if kind == "probs" and mp.obs is not None:
            raise DeviceError("qml.probs takes no observable on gbs.waw. Give it wires instead.")
        columns, self._sees_counts = self._locate(mp.wires or everything), False
        expression = None if mp.obs is None else self._expression(mp.obs)
        levels = self._levels(len(columns)) if kind == "probs" else 0
        if getattr(mp, "all_outcomes", False):
            if self.detector == "pnr" or mp.obs is not None:
                raise DeviceError(
                    "all_outcomes=True needs a finite list of outcomes. Use it on wires with "
                    "detector='threshold', or use qml.probs."
                )
            self._levels(len(columns))
        return Measurement(kind, columns, expression, self._sees_counts, levels, mp)

    def _levels(self, wires: int) -> int:
        levels = 2 if self.detector == "threshold" else self._cutoff
        if levels is None:
            raise DeviceError(
                "qml.probs needs a cutoff with detector='pnr', since photon counts have no upper "
                "bound. Use qml.device('gbs.waw', cutoff=...), or qml.counts."
            )
        if levels**wires > PROBS_LIMIT:
            raise LimitError(
                f"A table of all outcomes would have {levels}^{wires} entries, past the limit of "
                f"2^26. Measure fewer wires, or use qml.counts or gbs.log_prob."
            )
        return levels

    def _expression(self, op: Any) -> expressions.Expression:
        if isinstance(op, qml.ops.Sum):
            return expressions.Sum([self._expression(x) for x in op.operands] or [_ZERO])
        if isinstance(op, qml.ops.Prod):
            return expressions.Product([self._expression(x) for x in op.operands])
        if isinstance(op, qml.ops.SProd):
            scalar = self._add(op.scalar, "A coefficient", 0)[0]
            return expressions.Scaled(scalar, self._expression(op.base))
        if isinstance(op, qml.ops.Pow) and not is_complex(op.z) and op.z == int(op.z) >= 0:
            return expressions.Product([self._expression(op.base)] * int(op.z) + [expressions.ONE])
        if isinstance(op, qml.Identity):
            return expressions.ONE
        columns = self._locate(op.wires)
        if isinstance(op, qml.Z):
            return expressions.Total(columns, slope=-2.0, offset=1.0)
        if isinstance(op, Clicks):
            return expressions.Total(columns)
        if isinstance(op, Ising | Cost):
            self.widest = max(self.widest, len(columns))
        if isinstance(op, Ising):
            h, J = self._add(op.data[0], "h", 1), self._add(op.data[1], "J", 2)
            return expressions.Energy(columns, h[0], J[0])
        self._sees_counts = self.detector == "pnr"
        if isinstance(op, Cost):
            options = op.hyperparameters
            return expressions.Function(columns, options["fn"].call, options["vectorized"])
        if isinstance(op, Photons):
            if self.detector == "threshold":
                raise DeviceError(
                    "A threshold detector cannot measure gbs.Photons. Use gbs.Clicks, or "
                    "detector='pnr'."
                )
            return expressions.Total(columns, photons=True)
        raise DeviceError(
            f"The observable {op.name} is not supported. Use sums and products of gbs.Photons, "
            "Clicks, Ising and qml.Z, or gbs.Cost for any other function of the outcome."
        )


_ZERO = expressions.Total(np.zeros(0, dtype=int))


def _is_ours(op: Any) -> bool:
    """Whether an operator is built from this package's observables."""
    parts = getattr(op, "operands", None) or ([op.base] if hasattr(op, "base") else [])
    return isinstance(op, Observable) or any(map(_is_ours, parts))
