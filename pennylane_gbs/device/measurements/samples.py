"""`qml.sample` and `qml.counts`, which list the shots themselves."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError

from ...autodiff.lift import without_derivative
from ...inputs.labelled import labelled
from ...numerics.rows import distinct_rows
from ...types import Array, Tensor
from ..ops.expressions import Read
from .base import Measurement
from .probs import check_table

NO_DERIVATIVE = (
    "qml.sample and qml.counts have no derivative. Differentiate qml.expval(gbs.Cost(...)), or "
    "gbs.cvar for the best shots, or sample at parameters that are not being differentiated."
)


class Sample(Measurement):
    name = "qml.sample"

    def check(self) -> None:
        if not self.setting.shots:
            raise DeviceError(f"{self.name} needs shots. Set them with qml.qnode(dev, shots=1000).")

    def values(self, read: Read, params: Sequence[Array]) -> Array:
        """One row per shot."""
        if self.expression is None:
            values = read(self.columns).astype(np.int64)
        else:
            values = np.asarray(self.expression.values(read, params), dtype=float)
        return values.astype(getattr(self.process, "_dtype", None) or values.dtype, copy=False)

    def result(self, values: Array, tensors: Sequence[Tensor]) -> Any:
        """What the QNode returns for them, in the framework of the tensors."""
        shots = without_derivative(values, tensors, NO_DERIVATIVE)
        if self.expression is None and self.setting.columns.vertices:
            vertices = self.setting.columns.names(self.columns)[0]
            return labelled(shots, *[()] * (values.ndim - 1), vertices)
        return shots

    def traced_shape(self, shots: int) -> tuple[int, ...]:
        """The shape of the result, which jax has to know before any shot is taken."""
        if self.setting.selection:
            raise DeviceError(
                "With post-selection the number of shots in qml.sample is random, which jax.jit "
                "cannot trace. Call it outside of jax.jit, or use qml.probs."
            )
        return (shots,) if self.expression else (shots, len(self.columns))


class Counts(Sample):
    """Keys are values of an observable, bit strings of clicks, or tuples of photon counts."""

    name = "qml.counts"

    def check(self) -> None:
        super().check()
        if self.process.all_outcomes:
            if np.isinf(self._most).any() or self.expression is not None:
                raise DeviceError(
                    "all_outcomes=True needs a finite list of outcomes. Use it on wires with "
                    "detector='threshold' or gbs.Multiplexed, or use qml.probs."
                )
            check_table((int(self._most.max()) + 1,) * len(self.columns))

    @property
    def _most(self) -> Array:
        return self.setting.readout.most(self.columns)

    def result(self, values: Array, tensors: Sequence[Tensor]) -> Any:
        if values.ndim == 1:
            keys, tallies = np.unique(values, return_counts=True)
            return dict(zip(keys.tolist(), tallies.tolist(), strict=True))
        rows, inverse = distinct_rows(values)
        tally = sorted(zip(map(tuple, rows.tolist()), np.bincount(inverse).tolist(), strict=True))
        if self.process.all_outcomes:
            every = product(*(range(int(most) + 1) for most in self._most))
            tally = [*((row, 0) for row in every), *tally]
        if self.setting.readout.usual.counts_photons:
            return dict(tally)
        return {"".join(map(str, row)): n for row, n in tally}

    def traced_shape(self, shots: int) -> tuple[int, ...]:
        raise DeviceError("qml.counts cannot be traced by jax. Use qml.sample or qml.probs.")
