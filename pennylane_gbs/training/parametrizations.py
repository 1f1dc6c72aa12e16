"""The ways in which Banchi, Quesada and Arrazola keep a trained state physical."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from ..autodiff.frameworks import shape_of
from ..inputs.checks import (
    as_array,
    as_positive,
    as_symmetric,
    as_tensor,
    as_vector,
    check_length,
    flattened,
    real_tensor,
)
from ..inputs.labelled import Labels, labelled
from ..inputs.labels import columns_of, labels_of, positions, positions_beside, taken
from ..numerics.matrices.scaling import mean_asked, project, scale_for
from ..types import Array, Tensor


def exp_weights(theta: Any, features: Any = None) -> Tensor:
    r"""The weights :math:`w_k = e^{-\theta \cdot f_k}`, differentiable.

    Args:
        theta: Shape (d,), or (batch, d).
        features: Shape (modes, d), with `f_k` in row k. By default the identity.

    >>> gbs.exp_weights([0.0, 1.0]).round(3)
    array([1.   , 0.368])
    """
    if features is None:
        labels = labels_of(theta)
        return labelled(qml.math.exp(-real_tensor(theta, "theta", labels)), labels)
    labels, theta = labels_of(features), real_tensor(theta, "theta", columns_of(features))
    features = as_features(features, vertices=labels)
    if features.shape[1] > 1 and shape_of(theta) == (features.shape[1], 1):  # so it is no batch
        theta = flattened(theta)
    check_length(shape_of(theta)[-1:], features.shape[1], "theta", "column of features")
    transposed = qml.math.convert_like(features.T, theta)
    if qml.math.get_interface(theta) == "torch":
        transposed = transposed.to(theta.dtype) if theta.is_floating_point() else transposed
    weights = qml.math.exp(-qml.math.tensordot(theta, transposed, axes=1))
    return labelled(weights, *[()] * (weights.ndim - 1), labels)


def as_features(features: Any, modes: int | None = None, vertices: Labels = ()) -> Array:
    """One row for each mode, in the order of `vertices`. The labels of its columns mean nothing."""
    places = positions(labels_of(features), "The rows of features", vertices)
    numbers = np.asarray(features) if labels_of(features) else features
    matrix = taken(as_array(numbers, "features", real=True), places, axis=0)
    if matrix.ndim != 2 or not matrix.size or modes not in (None, len(matrix)):
        raise ValueError(
            f"features must have shape ({modes or 'modes'}, d), but has shape {matrix.shape}. "
            "Give one row per mode."
        )
    return matrix


def project_weights(
    weights: Any,
    base: Any,
    *,
    mean_photons: float | None = None,
    mean_clicks: float | None = None,
    wires: Any = None,
) -> Array:
    """The step that follows each update of direct weights: clip, normalise and rescale.

    Negative weights become 0, the rest are normalised to sum to 1, and all are multiplied by the
    `c` for which `WAW(weights, base)` has the given total mean. Use it as `project=` in `train`.

    Args:
        weights: Shape (modes,).
        base: A symmetric matrix or a graph.
        mean_photons: The total mean number of photons.
        mean_clicks: The total mean number of clicks. Give exactly one of the two.
        wires: Those of the `WAW`, if they are the vertices of `base` in another order.

    >>> gbs.project_weights([2, 2, -1], nx.complete_graph(3), mean_clicks=0.5).round(3)
    array([0.5, 0.5, 0. ])
    """
    labels = labels_of(weights)
    if wires is None:
        positions_beside(labels, "The weights, with no wires given,", labels_of(base))
    base = as_symmetric(
        as_tensor(base, "base", labels, None if wires is None else list(wires)), "base"
    )
    weights = as_vector(as_tensor(weights, "weights", labels), "weights")
    check_length(weights.shape, len(base), "weights")
    weights = normalised(weights)
    scale = scale_for(weighted(base, weights), *mean_asked(mean_photons, mean_clicks))
    return labelled(scale * weights, labels if labels or wires is None else tuple(wires))


def normalised(weights: Array) -> Array:
    clipped = np.maximum(weights, 0)
    if not clipped.any():
        raise ValueError("weights has no positive entry left to normalise. Lower the step size.")
    return clipped / clipped.sum()


def weighted(base: Array, weights: Array) -> Array:
    root = np.sqrt(weights)
    return base * np.outer(root, root)


class SubgradientOptimizer:
    """The projected subgradient method, which learns the matrix `A` itself.

    Its objective is `cost(weights, base)` and its parameter is the matrix. Each step starts from
    unit weights, takes one gradient step in `θ` for `w = exp(-θ·f)`, and replaces `A` by the
    physical matrix nearest to `W A W`. So it needs only the sampled gradient in the weights.

    Args:
        stepsize: The learning rate.
        features: As in `exp_weights`.
        bound: The largest singular value, as in `project`.

    >>> start, optimizer = [[0, 0.2], [0.2, 0]], gbs.SubgradientOptimizer(0.3)
    >>> cost = gbs.nll_cost([[0, 0], [1, 1]], start)
    >>> result = gbs.train(cost, start, optimizer=optimizer, steps=50, progress=False)
    >>> print(result.params[0, 1].round(3))  # 1 / √3
    0.577
    """

    def __init__(
        self, stepsize: float = 0.01, *, features: Any = None, bound: float = 0.99
    ) -> None:
        self.stepsize, self.bound = as_positive(stepsize, "stepsize"), as_positive(bound, "bound")
        self.features = None if features is None else as_features(features)

    def step_and_cost(self, cost: Callable[..., Any], matrix: Any) -> tuple[Array, float]:
        """The next matrix, and the cost before the step."""
        labels, matrix = labels_of(matrix), as_symmetric(matrix, "matrix")
        _check_takes_base(cost)
        size = len(matrix) if self.features is None else self.features.shape[1]

        def of_theta(theta: Tensor) -> Any:
            weights = labelled(exp_weights(theta, self.features), labels)
            return cost(weights, labelled(matrix, labels, labels))

        descent = qml.GradientDescentOptimizer(self.stepsize)
        theta, value = descent.step_and_cost(of_theta, qml.numpy.zeros(size))
        weights = exp_weights(np.asarray(theta), self.features)
        return labelled(project(weighted(matrix, weights), bound=self.bound), labels, labels), value

    def step(self, cost: Callable[..., Any], matrix: Any) -> Array:
        """The next matrix."""
        return self.step_and_cost(cost, matrix)[0]


def _check_takes_base(cost: Callable[..., Any]) -> None:
    try:
        inspect.signature(cost, follow_wrapped=False).bind("weights", "base")
    except TypeError:
        raise TypeError(
            "SubgradientOptimizer calls cost(weights, base), but cost does not take these two "
            "arguments. Pass both on to gbs.WAW."
        ) from None
    except ValueError:  # it has no signature
        pass
