"""`gbs.success_probability` and `qml.density_matrix`."""

from collections.abc import Callable

import numpy as np
from autograd.extend import defvjp, primitive
from pennylane.exceptions import DeviceError

from ...autodiff.stacks import transposed
from ...autodiff.tracing import like
from ...exact.density import RESULT_LIMIT, check_size
from ...exact.model import Model
from ...types import Array, Tensor
from .base import MeasurementRequest, Statistic
from .weighted import Shots

_NO_SHOTS = "qml.density_matrix is not supported with shots, which show no phases. Use shots=None."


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


class DensityMatrix(Statistic):
    """`qml.density_matrix`. Its real and imaginary parts are stacked in one real array."""

    name = "qml.density_matrix"
    follows_selection = sees_phases = is_complex = broadcasts = True

    def check(self) -> None:
        if self.setting.shots:
            raise DeviceError(_NO_SHOTS)
        if self.setting.cutoff is None:
            raise DeviceError(
                "qml.density_matrix needs a cutoff, since photon numbers have no upper bound. Use "
                "qml.device('gbs.waw', cutoff=...)."
            )
        selection = self.setting.selection
        if selection and set(self.columns.tolist()) & set(selection.modes.tolist()):
            raise DeviceError(
                "qml.density_matrix names a wire that is post-selected, whose light the detector "
                "has taken. Name only the other wires."
            )
        readout = self.setting.readout
        if readout.common(self.columns) != readout.usual:
            raise DeviceError(
                "qml.density_matrix names a wire that ends in gbs.SharedDetector or "
                "gbs.Multiplexed, which report clicks or counts and leave no state. Name only the "
                "other wires, or use qml.probs."
            )
        self.cutoff = self.setting.cutoff
        check_size(self.shape[1] ** 2, RESULT_LIMIT)

    @property
    def shape(self) -> tuple[int, ...]:
        return 2, self.cutoff ** len(self.columns), self.cutoff ** len(self.columns)

    def exact(self, model: Model) -> Tensor:
        matrix = model.density_matrix(self.columns, self.cutoff)
        return _hermitian_parts(matrix)

    def estimate(self, shots: Shots) -> Tensor:
        raise DeviceError(_NO_SHOTS)


@primitive
def _hermitian_parts(matrix: Array) -> Array:
    """The real and the imaginary part of `(matrix + matrix†) / 2`, stacked."""
    return np.stack([matrix.real + matrix.real.mT, matrix.imag - matrix.imag.mT], axis=-3) / 2


def _hermitian_parts_vjp(ans: Array, matrix: Tensor) -> Callable:
    def vjp(g: Tensor) -> Tensor:
        real, imag = g[..., 0, :, :], g[..., 1, :, :]
        return like((real + transposed(real)) / 2 - 0.5j * (imag - transposed(imag)), matrix)

    return vjp


defvjp(_hermitian_parts, _hermitian_parts_vjp)
