"""Heralded states, and how often they come."""

import math
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive
from pennylane.exceptions import DeviceError

from ...autodiff.tracing import like
from ...errors import LimitError
from ...exact.model import Model
from ...exact.patterns import patterns_within
from ...inputs.wires import as_wires
from ...types import Array, Tensor
from .base import MeasurementRequest, Statistic
from .probs import levels_of
from .weighted import Shots

_MATRIX_LIMIT, _RESULT_LIMIT = 2**22, 2**24
"""The most entries in a density matrix, and in those of all patterns together."""


def success_probability() -> MeasurementRequest:
    """Measure the chance that all post-selections hold.

    It is exact without shots. With shots, it is the fraction that is kept.

    Returns:
        A measurement, whose result is a number.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def one_pair(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     gbs.Postselect([1], wires=[0])
    ...     return gbs.success_probability()
    >>> print(one_pair(np.arcsinh(1)).round(6))
    0.25
    """
    return Success.request()


class Success(Statistic):
    name = "gbs.success_probability"
    follows_selection = broadcasts = True
    is_conditional = reads_wires = False

    def exact(self, model: Model) -> Tensor:
        return model.success

    def estimate(self, shots: Shots) -> Tensor:
        return shots.success


def homodyne_density() -> MeasurementRequest:
    """Measure the joint probability density of the outcomes of all `Homodyne` gates.

    It is exact, also with shots, and does not heed post-selections. Times `success_probability`,
    and integrated over a batch of outcomes, it gives the rate of an acceptance window.

    Returns:
        A measurement, whose result is a number. The outcomes are in units with ħ = 2.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def density(outcome):
    ...     gbs.Squeezing(np.log(2), 0, wires=0)
    ...     gbs.Homodyne(outcome, 0, wires=0)
    ...     return gbs.homodyne_density()
    >>> print(density(0.0).round(4))  # 2 / √(2π)
    0.7979
    """
    return HomodyneDensity.request()


class HomodyneDensity(Statistic):
    name = "gbs.homodyne_density"
    follows_selection = broadcasts = True
    is_conditional = reads_wires = False

    def check(self) -> None:
        if self.setting.homodyne_density is None:
            raise DeviceError(
                f"{self.name} needs a gbs.Homodyne, but the circuit has none. Add one."
            )
        self.density = self.setting.homodyne_density

    def exact(self, model: Model) -> Tensor:
        return self.density(model.params)

    def estimate(self, shots: Shots) -> Tensor:
        return self.density(shots.params)


def heralded_states(wires: Any, heralds: Any) -> MeasurementRequest:
    """Measure the state that each pattern of reports heralds, times the chance of that pattern.

    Nothing is divided, so a pattern that cannot occur gives zeros. It needs `shots=None`.

    Args:
        wires: The modes whose density matrix is wanted, each up to the device's cutoff.
        heralds: The detectors. Their patterns are in the order of `qml.probs(heralds)`.

    Returns:
        A measurement, whose result is complex and has the shape (patterns, levels, levels).

    >>> @qml.qnode(qml.device("gbs.waw", cutoff={0: 2, 1: 3}))
    ... def twins():
    ...     gbs.TwoModeSqueezing(np.arcsinh(1), 0, wires=[0, 1])
    ...     return gbs.heralded_states([1], heralds=[0])
    >>> twins().diagonal(axis1=1, axis2=2).real.round(6)
    array([[0.5 , 0.  , 0.  ],
           [0.  , 0.25, 0.  ]])
    """
    kept, heralds = as_wires(wires, HeraldedStates.name), as_wires(heralds, "heralds")
    if both := [wire for wire in kept if wire in heralds]:
        raise ValueError(
            f"gbs.heralded_states: {both!a} is among both wires and heralds, but a detector takes "
            "the light of its wire. Name each wire once."
        )
    return HeraldedStates.request(wires=[*kept, *heralds], kept=len(kept))


class DensityMatrix(Statistic):
    """`qml.density_matrix`. Its real and imaginary parts are stacked in one real array."""

    name = "qml.density_matrix"
    follows_selection = sees_phases = is_complex = broadcasts = True

    def check(self) -> None:
        self.keep(self.columns)

    def keep(self, columns: Array) -> None:
        """Take these as the modes whose state is wanted."""
        selection, readout = self.setting.selection, self.setting.readout
        if self.setting.shots:
            self.estimate(None)
        self.kept, self.cutoffs = tuple(columns.tolist()), self.setting.cutoffs(columns, self.name)
        self.levels = math.prod(self.cutoffs)
        if selection and set(self.kept) & set(selection.modes.tolist()):
            raise DeviceError(
                f"{self.name} names a wire that is post-selected, whose light the detector has "
                "taken. Name only the other wires."
            )
        if readout.common(columns) != readout.usual:
            raise DeviceError(
                f"{self.name} names a wire that ends in gbs.SharedDetector, gbs.Multiplexed or "
                "gbs.Response, which report clicks or counts and leave no state. Name only the "
                "other wires, or use qml.probs."
            )
        self.check_size(self.levels**2, _MATRIX_LIMIT)

    def check_size(self, entries: int, limit: int) -> None:
        if entries > limit:
            raise LimitError(
                f"{self.name} needs {min(entries, 1e300):.3g} entries, past the limit of "
                f"{limit:,}. Lower the cutoff, or name fewer wires."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.levels, self.levels

    def exact(self, model: Model) -> Tensor:
        entries = self.entries(model)
        return _hermitian_parts(
            anp.reshape(entries, (*entries.shape[:-1], self.levels, self.levels))
        )

    def entries(self, model: Model) -> Tensor:
        return model.density_matrix(self.kept, self.cutoffs)

    def estimate(self, shots: Shots | None) -> Tensor:
        raise DeviceError(
            f"{self.name} is not supported with shots, which show no phases. Use shots=None."
        )


class HeraldedStates(DensityMatrix):
    name = "gbs.heralded_states"

    def check(self) -> None:
        kept, self.heralds = np.split(self.columns, [self.process.options["kept"]])
        self.keep(kept)
        self.reports = levels_of(self.setting, self.heralds, self.name)
        self.check_size(math.prod(self.shape) // 2, _RESULT_LIMIT)

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.reports), 2, self.levels, self.levels

    def entries(self, model: Model) -> Tensor:
        rows = patterns_within(self.reports)
        return model.heralded_states(self.kept, self.cutoffs, self.heralds, rows)


@primitive
def _hermitian_parts(matrix: Array) -> Array:
    """The real and the imaginary part of `(matrix + matrix†) / 2`, stacked."""
    parts = np.empty((*matrix.shape[:-2], 2, *matrix.shape[-2:]))
    np.add(matrix.real, matrix.real.mT, out=parts[..., 0, :, :])
    np.subtract(matrix.imag, matrix.imag.mT, out=parts[..., 1, :, :])
    parts *= 0.5
    return parts


@primitive
def _from_parts(parts: Array) -> Array:
    """Its adjoint, in autograd's convention for complex numbers."""
    real, imag = parts[..., 0, :, :], parts[..., 1, :, :]
    matrix = np.empty(real.shape, complex)
    np.add(real, real.mT, out=matrix.real)
    np.subtract(imag.mT, imag, out=matrix.imag)
    matrix.view(float)[...] *= 0.5
    return matrix


defvjp(_hermitian_parts, lambda ans, matrix: lambda g: like(_from_parts(g), matrix))
defvjp(_from_parts, lambda ans, parts: _hermitian_parts)
