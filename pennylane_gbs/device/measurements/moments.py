"""`gbs.means` and `gbs.covariances`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval

from ...autodiff.stacks import column, outer, product
from ...autodiff.tracing import by_column, times
from ...exact.model import Model
from ...numerics.rows import dense
from ...types import Array, Tensor
from .base import Average, MeasurementRequest, Statistic, check_pairs
from .weighted import Shots


def means(wires: Any = None) -> MeasurementRequest:
    r"""Measure the mean :math:`\langle x_k \rangle` of each detector's count or click.

    Args:
        wires: The wires, in the order of the result. By default, all.

    Returns:
        A measurement, whose result has shape (wires,).

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def circuit(a):
    ...     gbs.Displacement(a, 0, wires=[0, 1])
    ...     return gbs.means([0, 1])
    >>> circuit([1.0, 2.0]).round(3)
    array([1., 4.])
    """
    return Means.request(wires=wires)


class Means(Average):
    name, rank = "gbs.means", 1
    follows_selection = broadcasts = True

    def exact(self, model: Model) -> Tensor:
        return model.means(self.columns)

    def estimate(self, shots: Shots) -> Tensor:
        return times(by_column(shots.read(self.columns)), shots.weights.each)

    def photon_degree(self, params: Sequence[Array]) -> float:
        return 1 if self.setting.readout.count_photons(self.columns) else np.inf


def covariances(wires: Any = None) -> MeasurementRequest:
    r"""Measure :math:`\mathrm{Cov}(x_j, x_k)` of the counts or clicks, for all pairs.

    From shots it is the unbiased sample covariance, as `numpy.cov` gives.

    Args:
        wires: The wires, in the order of the result. By default, all.

    Returns:
        A measurement, whose result has shape (wires, wires).

    >>> @qml.qnode(qml.device("gbs.waw", detector="threshold"))
    ... def circuit(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     return gbs.covariances([0, 1])
    >>> circuit(1.0).round(3)
    array([[0.244, 0.244],
           [0.244, 0.244]])
    """
    return Covariances.request(wires=wires)


class Covariances(Statistic):
    name, rank = "gbs.covariances", 2
    follows_selection = broadcasts = True

    def check(self) -> None:
        check_pairs(self)

    def exact(self, model: Model) -> Tensor:
        return model.covariances(self.columns)

    def estimate(self, shots: Shots) -> Tensor:
        """`Σ_i w_i d_i d_iᵀ - Σ_(i≠j) p_i p_j d_i d_jᵀ`, for the deviations `d` from the mean.

        `w` are the weights of the shots, and `p` their factors in a mean over pairs.
        """
        outcomes = dense(shots.read(self.columns)).mT
        weights, paired = shots.weights.each, shots.weights.paired
        deviations = outcomes - column(times(outcomes, getval(weights)))
        mean = times(deviations, paired)
        factors = weights + paired**2  # which gives back the terms i = j of the outer product
        return product(deviations * factors[..., None, :], deviations.mT) - outer(mean, mean)
