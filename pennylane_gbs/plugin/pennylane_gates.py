"""PennyLane's own continuous-variable gates, known by name: 0.46 has none to import."""

from collections.abc import Callable, Sequence
from typing import Any

from ..checks import check_choice
from ..numerics.mesh import upper_modes
from ..programs.gates import Gate
from ..programs.meanings import MEANINGS, Site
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


def _embedding(name: str) -> Callable[..., list[Gate]]:
    return lambda modes, pairs: [Gate.each(name, modes, pairs[:, 0], pairs[:, 1])]


_PREPARATIONS = {
    "CoherentState": "Coherent",
    "DisplacedSqueezedState": "DisplacedSqueezed",
    "GaussianState": "Gaussian",
    "SqueezedState": "Squeezed",
    "ThermalState": "Thermal",
}
"""With their names in Strawberry Fields, whose arguments they have."""

_OTHERS: dict[str, Any] = {
    "DisplacementEmbedding": _embedding("Displacement"),
    "InterferometerUnitary": lambda modes, matrix: [Gate.across("Interferometer", modes, matrix)],
    "SqueezingEmbedding": _embedding("Squeezing"),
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

    NAMES = (*_SAME, *_PREPARATIONS, *_OTHERS, "Interferometer")
    ancillas = 0

    def __init__(self, op: Any) -> None:
        self.name, self.data, self.wires = op.name, op.data, op.wires
        self.ndim_params = _RANKS.get(op.name, (0,) * len(op.data))
        self._options = op.hyperparameters

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        if self.name in _SAME:
            return [Gate.across(self.name, modes, *values)]
        if self.name in _PREPARATIONS:
            return MEANINGS[_PREPARATIONS[self.name]].gates(Site(modes[None]), *values)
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
            uppers = [k for layer in upper_modes(size, len(theta)) for k in layer]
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
