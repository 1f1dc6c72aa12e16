"""PennyLane's own continuous-variable gates, known by name: 0.46 has none to import."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..checks import check_choice
from ..gaussian.covariance import from_covariance
from ..numerics.mesh import layer_sizes
from ..programs.gates import Gate
from ..types import Array, Tensor

_SAME = (
    "Beamsplitter",
    "ControlledAddition",
    "ControlledPhase",
    "Displacement",
    "QuadraticPhase",
    "Rotation",
    "Squeezing",
    "TwoModeSqueezing",
)


def _any_state(modes: Array, cov: Tensor, mean: Tensor) -> list[Gate]:
    from_covariance(getval(cov), getval(mean), 2)
    excess = (cov + cov.T) / 4 - np.eye(len(cov)) / 2
    x, p = mean[: len(modes)] / 2, mean[len(modes) :] / 2
    return [
        Gate.across("Covariance", modes, excess),
        Gate.each("Displacement", modes, x, 0.0),
        Gate.each("Displacement", modes, p, np.pi / 2),
    ]


def _displaced_squeezed(modes: Array, *values: Tensor) -> list[Gate]:
    return [
        Gate.each("Loss", modes, 0.0),
        Gate.each("Squeezing", modes, *values[2:]),
        Gate.each("Displacement", modes, *values[:2]),
    ]


def _embedding(name: str) -> Callable[..., list[Gate]]:
    return lambda modes, pairs: [Gate.each(name, modes, pairs[:, 0], pairs[:, 1])]


_OTHERS: dict[str, Any] = {
    "CoherentState": lambda modes, a, phi: _displaced_squeezed(modes, a, phi, 0.0, 0.0),
    "DisplacedSqueezedState": _displaced_squeezed,
    "DisplacementEmbedding": _embedding("Displacement"),
    "GaussianState": _any_state,
    "InterferometerUnitary": lambda modes, matrix: [Gate.across("Interferometer", modes, matrix)],
    "SqueezedState": lambda modes, r, phi: _displaced_squeezed(modes, 0.0, 0.0, r, phi),
    "SqueezingEmbedding": _embedding("Squeezing"),
    "ThermalState": lambda modes, mean_photons: [Gate.each("Thermal", modes, mean_photons)],
}
_RANKS = {
    "DisplacementEmbedding": (2,),
    "GaussianState": (2, 1),
    "Interferometer": (1, 1, 1),
    "InterferometerUnitary": (2,),
    "SqueezingEmbedding": (2,),
}


def is_pennylanes(op: Any, *names: str) -> bool:
    return op.name in names and type(op).__module__.startswith("pennylane.")


class PennyLaneGate:
    """One of those gates, with the interface of our own."""

    NAMES = (*_SAME, *_OTHERS, "Interferometer")

    def __init__(self, op: Any) -> None:
        self.name, self.data, self.wires = op.name, op.data, op.wires
        self.ndim_params = _RANKS.get(op.name, (0,) * len(op.data))
        self._options = op.hyperparameters

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        if self.name in _SAME:
            return [Gate.across(self.name, modes, *values)]
        if self.name == "Interferometer":
            return self._interferometer(modes, *values)
        return _OTHERS[self.name](modes, *values)

    def _interferometer(self, modes: Array, theta: Tensor, phi: Tensor, last: Tensor) -> list[Gate]:
        size = len(modes)
        mesh = check_choice(self._options["mesh"], ("rectangular", "triangular"), "mesh")
        kind = check_choice(
            self._options["beamsplitter"], ("pennylane", "clements"), "beamsplitter"
        )
        if mesh == "rectangular":
            layers = range(len(layer_sizes(size, len(theta))))
            uppers = [k for layer in layers for k in range(layer % 2, size - 1, 2)]
        else:
            layers = range(2 * size - 3)
            uppers = [k for layer in layers for k in range(abs(layer + 2 - size), size - 1, 2)]
        gates = []
        for k, upper in enumerate(uppers):
            pair = modes[upper : upper + 2]
            if kind == "clements":
                gates.append(Gate.each("Rotation", pair[:1], phi[k]))
                gates.append(Gate.across("Beamsplitter", pair, theta[k], 0.0))
            else:
                gates.append(Gate.across("Beamsplitter", pair, theta[k], phi[k]))
        return [*gates, Gate.each("Rotation", modes, last)]
