"""From an observable on a tape to an expression in columns and parameter slots."""

from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError

from ...autodiff.frameworks import detach, is_abstract, is_complex
from ...autodiff.lift import split_complex
from ...inputs.wires import Columns
from ...optics.detectors.banks import CLICKS
from ...optics.detectors.base import Detector
from ...types import Array, Tensor
from .expressions import ONE, ZERO, Expression, Product, Scaled, Sum, Total
from .parameters import Parameters
from .pennylane_gates import is_pennylanes


class Binder:
    """Reads one observable, and notes what it needs.

    Attributes:
        sees_counts: Whether it depends on more than the clicks.
        widest: The most wires whose outcomes it needs as a dense table.
    """

    def __init__(self, parameters: Parameters, columns: Columns, detector: Detector) -> None:
        self.parameters, self.columns, self.detector = parameters, columns, detector
        self.sees_counts, self.widest = False, 0

    def read(self, op: Any) -> Expression:
        if isinstance(op, qml.ops.Sum):
            return Sum([self.read(term) for term in op.operands] or [ZERO])
        if isinstance(op, qml.ops.Prod):
            return Product([self.read(factor) for factor in op.operands])
        if isinstance(op, qml.ops.SProd):
            return Scaled(self._coefficient(op.scalar), self.read(op.base))
        if isinstance(op, qml.ops.Pow) and not is_complex(op.z) and op.z == int(op.z) >= 0:
            return Product([self.read(op.base)] * int(op.z) + [ONE])
        if isinstance(op, qml.Identity):
            return ONE
        columns = self.columns.locate(op.wires)
        if isinstance(op, qml.Z):
            return Total(columns, factor=-2.0, offset=1.0)
        if is_pennylanes(op, "TensorN", "NumberOperator"):
            return Product([self.photons(column) for column in columns[:, None]])
        if hasattr(op, "expression"):
            return op.expression(self, columns)
        raise DeviceError(
            f"The observable {op.name} is not supported. Use sums and products of gbs.Photons, "
            "Clicks, Ising and qml.Z, or gbs.Cost for any other function of the outcome. For a "
            "quadrature or the like, use shots=None and compute it from qml.state(), or from "
            "qml.density_matrix if a post-selection heralds the state."
        )

    def photons(self, columns: Array) -> Expression:
        if self.detector == CLICKS:
            raise DeviceError(
                "A threshold detector cannot measure gbs.Photons. Use gbs.Clicks, or "
                "detector='pnr'."
            )
        self.sees_counts = True
        return Total(columns, photons=True)

    def _coefficient(self, scalar: Tensor) -> int:
        if is_complex(scalar):
            scalar, imaginary = split_complex(scalar)
            if is_abstract(imaginary) or detach(imaginary).any():
                raise DeviceError("An observable has a complex coefficient. Use real numbers.")
        return self.parameters.add(scalar, "A coefficient", 0)[0]
