"""Measurements beyond PennyLane's own. `analytic` and `sampled` compute them."""

from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess

from ..checks import as_array, as_count, as_positive
from ..files.samples import as_bits
from ..numerics.bits import Bits
from .wires import as_wires


class Statistic(MeasurementProcess):
    """A differentiable result of some `kind`, with hashable `options`."""

    def __init__(self, obs: Any = None, wires: Any = None, *, kind: str, **options: Any) -> None:
        self.kind, self.options = kind, options
        self._shortname = kind
        super().__init__(obs, None if wires is None else as_wires(wires, f"gbs.{kind}"))

    def _flatten(self) -> tuple:
        named = {"wires": self.raw_wires, "kind": self.kind, **self.options}
        return (self.obs, None), tuple(named.items())

    def __hash__(self) -> int:
        return hash((self.obs, self._flatten()[1]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statistic) and self._flatten() == other._flatten()

    @property
    def hash(self) -> int:
        return hash(self)

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        rank = {"means": 1, "covariances": 2}.get(self.kind, 0)
        return (len(self.wires) or num_device_wires,) * rank


def means(wires: Any = None) -> Statistic:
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
    return Statistic(wires=wires, kind="means")


def covariances(wires: Any = None) -> Statistic:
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
    return Statistic(wires=wires, kind="covariances")


def mmd(samples: Any, bandwidth: Any, wires: Any = None, *, terms: int = 2000) -> Statistic:
    r"""Measure the squared maximum mean discrepancy between the clicks and a data set.

    .. math::
        \mathrm{MMD}^2 = E\,k(x, x') - 2 E\,k(x, y) + E\,k(y, y'), \qquad
        k(x, y) = e^{-|x - y|^2 / 2\sigma^2}

    for clicks :math:`x` of the circuit and rows :math:`y` of the data. Without shots it is
    estimated from `terms` random Z strings, drawn afresh from the device's seed at each call. With
    shots it is estimated from those. Values and gradients are unbiased either way, so a value can
    fall slightly below 0.

    Args:
        samples: Zeros and ones, shape (rows, wires), in any form that `read_samples` describes.
        bandwidth: :math:`\sigma`, or several to average over. A string has about
            :math:`\text{wires} / 4\sigma^2` modes, and costs twice as much with each.
        wires: One for each column. By default, all.
        terms: The number of Z strings.

    Returns:
        A measurement, whose result is a number.

    >>> @qml.qnode(qml.device("gbs.waw", seed=0))
    ... def distance(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     return gbs.mmd([[0, 0], [1, 1]] * 500, bandwidth=1.0)
    >>> print(f"{distance(0.2):.2f} {distance(0.8):.3f}")
    0.27 0.004
    """
    data = samples if isinstance(samples, Bits) else Bits(as_bits(samples))
    options = {
        "data": data,
        "bandwidth": as_bandwidth(bandwidth),
        "terms": as_count(terms, "terms"),
    }
    return Statistic(wires=wires, kind="mmd", **options)


def as_bandwidth(bandwidth: Any) -> tuple[float, ...]:
    values = np.atleast_1d(as_array(bandwidth, "bandwidth", real=True))
    if values.ndim > 1 or not values.size or not 1e-100 < values.min() <= values.max() < 1e100:
        raise ValueError(
            f"bandwidth must be a positive number or a list of them, but got {bandwidth!r}. The "
            "square root of the median distance between rows is a usual choice."
        )
    return tuple(values.tolist())


def cvar(observable: Any, alpha: float) -> Statistic:
    r"""Measure the mean of the lowest share `alpha` of an observable's outcomes.

    .. math:: \mathrm{CVaR}_\alpha = \max_t \left( t - E[(t - H)_+] / \alpha \right)

    Training this conditional value at risk rewards a few very good shots, which is what a search
    needs (Barkoutsos et al., 2020). Without shots it sums over all outcomes, and so needs few
    wires. With shots, the value and the gradient have a bias of the order `1 / (alpha · shots)`.

    Args:
        observable: Anything that `qml.expval` takes on this device.
        alpha: The share, above 0 and at most 1. At 1, the result is the mean.

    Returns:
        A measurement, whose result is a number.

    >>> @qml.qnode(qml.device("gbs.waw", detector="threshold"))
    ... def lowest(r):
    ...     gbs.TwoModeSqueezing(r, 0, wires=[0, 1])
    ...     return gbs.cvar(-1 * gbs.Clicks([0, 1]), alpha=0.5)
    >>> print(lowest(0.5).round(3))  # both click in 21% of shots
    -0.854
    """
    if not isinstance(observable, qml.operation.Operator):
        raise ValueError(
            f"observable must be an observable such as gbs.Ising, but got {observable!r}. Wrap a "
            "function of the outcome in gbs.Cost."
        )
    if as_positive(alpha, "alpha") > 1:
        raise ValueError(
            f"alpha must be at most 1, but got {alpha!r}. Give 0.1 for the best tenth."
        )
    return Statistic(observable, kind="cvar", alpha=float(alpha))
