"""From the measurements on a tape to what the device has to compute."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    ProbabilityMP,
    SampleMP,
    StateMP,
    VarianceMP,
)

from ..autodiff.lift import split_complex
from ..errors import LimitError
from ..frameworks import detach, is_abstract, is_complex
from ..types import Array, Tensor
from . import expressions
from .measurements import Statistic
from .observables import Clicks, Cost, Ising, Photons
from .parameters import Parameters
from .pennylane_gates import is_pennylanes
from .wires import Columns

PROBS_LIMIT = 2**26
_KINDS = {
    ExpectationMP: "expval",
    VarianceMP: "var",
    ProbabilityMP: "probs",
    SampleMP: "sample",
    CountsMP: "counts",
    StateMP: "state",
}
_ZERO = expressions.Total(np.zeros(0, dtype=int))


@dataclass(frozen=True, eq=False)
class Measurement:
    """`levels` counts the outcomes of a wire or of a total; `process` is PennyLane's own object."""

    kind: str
    columns: Array
    expression: expressions.Expression | None
    sees_counts: bool
    levels: int
    process: Any

    @property
    def is_statistic(self) -> bool:
        """Whether the result is a differentiable number or array."""
        return self.kind not in ("sample", "counts", "state")

    @property
    def is_average(self) -> bool:
        """Whether it can be merged from the results of parts of the shots."""
        return self.kind in ("expval", "var", "probs", "totals", "means")

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.process, Statistic):
            return self.process.shape(num_device_wires=len(self.columns))
        if self.kind == "totals":
            return (self.levels,)
        return (self.levels ** len(self.columns),) if self.kind == "probs" else ()


class Readout:
    """Reads measurements. Those without wires of their own get `everything`."""

    def __init__(
        self,
        parameters: Parameters,
        columns: Columns,
        everything: Sequence[Hashable],
        detector: str,
        cutoff: int | None,
        shots: Any,
    ) -> None:
        self._parameters, self._columns, self._everything = parameters, columns, everything
        self._detector, self._cutoff, self._shots = detector, cutoff, shots
        self._sees_counts = False
        self.widest = 0
        """The most wires whose outcomes a measurement needs as a dense table."""

    def read(self, mp: Any) -> Measurement:
        kind = mp.kind if isinstance(mp, Statistic) else _KINDS.get(type(mp))
        if kind is None or mp.mv is not None or (mp.obs is None and kind in ("expval", "var")):
            raise DeviceError(
                f"The measurement {mp} is not supported. Use qml.expval, qml.var, qml.probs, "
                "qml.sample, qml.counts, qml.state, or one of gbs.means, covariances, mmd and cvar."
            )
        if kind in ("sample", "counts") and not self._shots:
            raise DeviceError(f"qml.{kind} needs shots. Set them with qml.qnode(dev, shots=1000).")
        if kind == "state" and (self._shots or mp.wires):
            raise DeviceError(
                "qml.state() is not supported with shots, nor is a density matrix. It gives the "
                "exact GaussianState of all wires, so use it with shots=None."
            )
        if kind == "probs" and mp.obs is not None:
            kind = "totals"
            if not isinstance(mp.obs, Photons | Clicks):
                raise DeviceError(
                    f"qml.probs takes no observable but gbs.Photons or gbs.Clicks, and got "
                    f"{mp.obs.name}. Give it wires instead."
                )
        if kind in ("mmd", "covariances") and min(self._shots, default=3) < 3:
            raise DeviceError(f"gbs.{kind} compares shots in pairs. Take at least 3.")
        columns, self._sees_counts = self._columns.locate(mp.wires or self._everything), False
        expression = None if mp.obs is None else self._expression(mp.obs)
        levels = self._levels(len(columns)) if kind == "probs" else 0
        if kind == "totals":
            levels = self._levels(1) if isinstance(mp.obs, Photons) else len(columns) + 1
        if kind == "mmd" and mp.options["data"].columns != len(columns):
            raise DeviceError(
                f"gbs.mmd: samples has {mp.options['data'].columns} columns, but {len(columns)} "
                "wires are measured. Give one row a sample, and name one wire a column in wires=."
            )
        if getattr(mp, "all_outcomes", False):
            if self._detector == "pnr" or mp.obs is not None:
                raise DeviceError(
                    "all_outcomes=True needs a finite list of outcomes. Use it on wires with "
                    "detector='threshold', or use qml.probs."
                )
            self._levels(len(columns))
        return Measurement(kind, columns, expression, self._sees_counts, levels, mp)

    def _levels(self, wires: int) -> int:
        levels = 2 if self._detector == "threshold" else self._cutoff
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

    def _coefficient(self, scalar: Tensor) -> int:
        if is_complex(scalar):
            scalar, imaginary = split_complex(scalar)
            if is_abstract(imaginary) or detach(imaginary).any():
                raise DeviceError("An observable has a complex coefficient. Use real numbers.")
        return self._parameters.add(scalar, "A coefficient", 0)[0]

    def _expression(self, op: Any) -> expressions.Expression:
        if isinstance(op, qml.ops.Sum):
            return expressions.Sum([self._expression(x) for x in op.operands] or [_ZERO])
        if isinstance(op, qml.ops.Prod):
            return expressions.Product([self._expression(x) for x in op.operands])
        if isinstance(op, qml.ops.SProd):
            scalar = self._coefficient(op.scalar)
            return expressions.Scaled(scalar, self._expression(op.base))
        if isinstance(op, qml.ops.Pow) and not is_complex(op.z) and op.z == int(op.z) >= 0:
            return expressions.Product([self._expression(op.base)] * int(op.z) + [expressions.ONE])
        if isinstance(op, qml.Identity):
            return expressions.ONE
        columns = self._columns.locate(op.wires)
        if isinstance(op, qml.Z):
            return expressions.Total(columns, slope=-2.0, offset=1.0)
        if isinstance(op, Clicks):
            return expressions.Total(columns)
        if isinstance(op, Ising | Cost):
            self.widest = max(self.widest, len(columns))
        if isinstance(op, Ising):
            h = self._parameters.add(op.data[0], "h", 1)
            J = self._parameters.add(op.data[1], "J", 2)
            return expressions.Energy(columns, h[0], J[0])
        self._sees_counts = self._detector == "pnr"
        if isinstance(op, Cost):
            options = op.hyperparameters
            return expressions.Function(columns, options["fn"].value, options["vectorized"])
        if is_pennylanes(op, "TensorN"):
            return expressions.Product([self._expression(Photons(wire)) for wire in op.wires])
        if isinstance(op, Photons) or is_pennylanes(op, "NumberOperator"):
            if self._detector == "threshold":
                raise DeviceError(
                    "A threshold detector cannot measure gbs.Photons. Use gbs.Clicks, or "
                    "detector='pnr'."
                )
            return expressions.Total(columns, photons=True)
        raise DeviceError(
            f"The observable {op.name} is not supported. Use sums and products of gbs.Photons, "
            "Clicks, Ising and qml.Z, or gbs.Cost for any other function of the outcome."
        )
