"""`Postselect`, which keeps only some of the shots."""

from typing import Any

import numpy as np
from pennylane.operation import Operation

from ...inputs.checks import as_count, as_vector, check_length
from ...inputs.labels import escaped
from ...inputs.wires import as_wires


class Postselect(Operation):
    """Keep only the shots in which some detectors report an outcome, or a total.

    Every measurement of the circuit is then conditional on that, and `success_probability` gives
    its chance. With shots, the device takes them all and discards those that fail, as a machine
    does. It comes last on its wires. Several can stand in one circuit, and all have to hold.

    Args:
        outcome: What each detector reports: counts or clicks, as the device has it.
        wires: The detectors.
        total: What their reports add up to, in place of `outcome`.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def heralded(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     gbs.Postselect([2], wires=[0])
    ...     return qml.expval(gbs.Photons(1))
    >>> print(heralded(0.5).round(6))
    2.0
    """

    num_params = 0

    def __init__(
        self, outcome: Any = None, wires: Any = None, *, total: Any = None, _detector: Any = None
    ) -> None:
        wires = as_wires(wires, "Postselect")
        if (outcome is None) == (total is None):
            raise ValueError(
                "Postselect takes either an outcome, with one entry per wire, or total=."
            )
        if outcome is None:
            total = as_count(total, "Postselect: total", least=0)
        else:
            values = np.atleast_1d(as_vector(outcome, "Postselect: outcome"))
            check_length(values.shape, len(wires), "Postselect: outcome", "wire")
            if values.min() < 0 or values.max() >= 2**31 or (values % 1).any():
                raise ValueError(
                    f"Postselect: outcome must hold counts or clicks, but is {values.tolist()}. "
                    "Give whole numbers that are not negative."
                )
            outcome = tuple(map(int, values))
        # A program's own measurement says which kind of detector its outcome is for.
        self._hyperparameters = {"outcome": outcome, "total": total, "_detector": _detector}
        super().__init__(wires=wires)

    @classmethod
    def _unflatten(cls, data: Any, metadata: tuple) -> "Postselect":
        return cls(wires=metadata[0], **dict(metadata[1]))

    def __repr__(self) -> str:
        outcome, total, _ = self.hyperparameters.values()
        asked = f"total={total}" if outcome is None else list(outcome)
        return escaped(f"Postselect({asked}, wires={self.wires.tolist()})")
