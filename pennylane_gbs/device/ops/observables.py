"""Observables: functions of the detectors' outcome."""

from collections.abc import Callable
from typing import Any

from pennylane.operation import Operator

from ...inputs.checks import real_tensor
from ...inputs.hashing import HashedByBytes, Opaque
from ...inputs.labels import escaped, vertices_on
from ...inputs.wires import as_wires
from ...optics.gates.base import check_per_wire, unbatched
from ...types import Array
from .binding import Binder
from .expressions import Energy, Expression, Total, UserFunction


class Observable(HashedByBytes, Operator):
    """A real function of the outcome, and so Hermitian and diagonal in photon number."""

    num_params = 0

    @property
    def is_verified_hermitian(self) -> bool:
        return True

    def diagonalizing_gates(self) -> list:
        return []

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or self.name

    def __repr__(self) -> str:
        return escaped(super().__repr__())

    def expression(self, binder: Binder, columns: Array) -> Expression:
        """What it computes from the outcomes in these columns."""
        raise NotImplementedError


class Photons(Observable):
    r"""The total number of photons :math:`\sum_k n_k` on these wires. It needs `detector="pnr"`.

    Args:
        wires: One label, or several.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons([0, 1]))
    >>> print(circuit([1.0, 1.0]).round(3))
    0.667
    """

    def __init__(self, wires: Any) -> None:
        super().__init__(wires=as_wires(wires, "Photons"))

    def expression(self, binder: Binder, columns: Array) -> Expression:
        return binder.photons(columns)


class Clicks(Observable):
    r"""The number :math:`\sum_k [n_k > 0]` of these wires that hold at least one photon.

    Args:
        wires: One label, or several.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Clicks([0, 1]))
    >>> print(circuit([1.0, 1.0]).round(3))
    0.5
    """

    def __init__(self, wires: Any) -> None:
        super().__init__(wires=as_wires(wires, "Clicks"))

    def expression(self, binder: Binder, columns: Array) -> Expression:
        return Total(columns)


class Ising(Observable):
    r"""The energy :math:`H(x) = -h \cdot x - x^T J x` of the clicks :math:`x_k = [n_k > 0]`.

    Args:
        h: The field on each wire, shape (wires,). Trainable.
        J: Couplings, shape (wires, wires), or a graph. Trainable. The sum runs over all `i` and
            `j`, so a symmetric `J` counts each pair twice.
        wires: One label per spin.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Ising([1, 0], [[0, 3], [0, 0]], wires=[0, 1]))
    >>> print(circuit([1.0, 1.0]).round(3))  # both click in a quarter of the shots
    -1.0
    """

    num_params = 2
    ndim_params = (1, 2)

    def __init__(self, h: Any, J: Any, wires: Any) -> None:
        wires = as_wires(wires, "Ising")
        h = real_tensor(h, "h", vertices_on(J, wires.labels, "J"), wires.labels)
        J = real_tensor(J, "J", wires.labels)
        check_per_wire(h, len(wires), "h")
        if unbatched(J, 2) != (len(wires),) * 2:
            raise ValueError(
                f"J must be a square matrix of shape {(len(wires),) * 2}, but has shape "
                f"{tuple(J.shape)}. Give one row and one column per wire."
            )
        super().__init__(h, J, wires=wires)

    def expression(self, binder: Binder, columns: Array) -> Expression:
        binder.widest = max(binder.widest, len(columns))
        (fields,) = binder.parameters.add(self.data[0], "h", 1)
        (couplings,) = binder.parameters.add(self.data[1], "J", 2)
        return Energy(columns, fields, couplings)


class Cost(Observable):
    """Any real function of the outcome on these wires.

    Args:
        fn: Takes an integer vector of counts or clicks and returns a number. It is called once
            for each distinct outcome, and must not depend on trainable parameters.
        wires: The wires whose outcomes `fn` receives, in this order.
        vectorized: If true, `fn` takes an array of shape (shots, wires) and returns (shots,).

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Cost(lambda n: n[0] == 2, wires=[0, 1]))
    >>> print(circuit([1.0, 1.0]).round(4))
    0.0469
    """

    def __init__(self, fn: Callable | Opaque, wires: Any, vectorized: bool = False) -> None:
        if not isinstance(fn, Opaque):
            if not callable(fn):
                raise ValueError(f"fn must be a function of one outcome, but got {fn!r}.")
            fn = Opaque(fn)
        self._hyperparameters = {"fn": fn, "vectorized": bool(vectorized)}
        super().__init__(wires=as_wires(wires, "Cost"))

    def expression(self, binder: Binder, columns: Array) -> Expression:
        binder.widest = max(binder.widest, len(columns))
        binder.sees_counts = binder.detector.counts_photons
        options = self.hyperparameters
        return UserFunction(columns, options["fn"].value, options["vectorized"])

    def __repr__(self) -> str:
        name = getattr(self.hyperparameters["fn"].value, "__name__", "fn")
        return escaped(f"Cost({name}, wires={self.wires.tolist()})")
