"""PennyLane's own continuous-variable gates. They are known by name, since 0.46 has none."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ...formats.programs.meanings import MEANINGS, Site
from ...inputs.checks import check_choice
from ...numerics.matrices.mesh import upper_modes
from ...optics.gates.base import Gate, GaussianGate, Reach, Stage
from ...optics.gates.matrices import Interferometer
from ...optics.gates.unitary import (
    Beamsplitter,
    ControlledAddition,
    ControlledPhase,
    Displacement,
    QuadraticPhase,
    Rotation,
    Squeezing,
    TwoModeSqueezing,
)
from ...types import Array, Tensor


class _Translation(NamedTuple):
    """`gates(modes, *data, **hyperparameters)`, and the rank of each array unless all are 0."""

    gates: Callable[..., list[Gate]]
    ranks: tuple[int, ...] = ()


def _same(kind: type[GaussianGate], *ranks: int) -> _Translation:
    return _Translation(lambda modes, *data, **_: [kind.across(modes, *data)], ranks)


def _embedding(kind: type[GaussianGate]) -> _Translation:
    return _Translation(
        lambda modes, pairs, **_: [kind.each(modes, pairs[..., 0], pairs[..., 1])], (2,)
    )


def _preparation(operation: str, *ranks: int) -> _Translation:
    """One that has the arguments of this operation of Strawberry Fields."""
    gates = MEANINGS[operation].gates
    return _Translation(lambda modes, *data, **_: gates(Site(modes[None]), *data), ranks)


def _interferometer(
    modes: Array, theta: Tensor, phi: Tensor, last: Tensor, *, mesh: str, beamsplitter: str
) -> list[Gate]:
    check_choice(beamsplitter, ("pennylane", "clements"), "beamsplitter")
    size = len(modes)
    if check_choice(mesh, ("rectangular", "triangular"), "mesh") == "rectangular":
        uppers = [k for layer in upper_modes(size, len(theta)) for k in layer]
    else:
        layers = range(2 * size - 3)
        uppers = [k for layer in layers for k in range(abs(layer + 2 - size), size - 1, 2)]
    gates = []
    for k, upper in enumerate(uppers):
        pair = modes[upper : upper + 2]
        if beamsplitter == "clements":
            gates += [Rotation.each(pair[:1], phi[k]), Beamsplitter.across(pair, theta[k], 0.0)]
        else:
            gates.append(Beamsplitter.across(pair, theta[k], phi[k]))
    return [*gates, Rotation.each(modes, last)]


TRANSLATIONS = {
    "Beamsplitter": _same(Beamsplitter),
    "ControlledAddition": _same(ControlledAddition),
    "ControlledPhase": _same(ControlledPhase),
    "Displacement": _same(Displacement),
    "QuadraticPhase": _same(QuadraticPhase),
    "Rotation": _same(Rotation),
    "Squeezing": _same(Squeezing),
    "TwoModeSqueezing": _same(TwoModeSqueezing),
    "InterferometerUnitary": _same(Interferometer, 2),
    "Interferometer": _Translation(_interferometer, (1, 1, 1)),
    "DisplacementEmbedding": _embedding(Displacement),
    "SqueezingEmbedding": _embedding(Squeezing),
    "CoherentState": _preparation("Coherent"),
    "DisplacedSqueezedState": _preparation("DisplacedSqueezed"),
    "GaussianState": _preparation("Gaussian", 2, 1),
    "SqueezedState": _preparation("Squeezed"),
    "ThermalState": _preparation("Thermal"),
}


def is_pennylanes(op: Any, *names: str) -> bool:
    return op.name in names and type(op).__module__.startswith("pennylane.")


class PennyLaneGate:
    """One of those gates, with the interface of our own."""

    ancillas, stage = 0, Stage.LIGHT
    is_filter = conditions = False

    def __init__(self, op: Any) -> None:
        self.name, self.data, self.wires = op.name, op.data, op.wires
        self.ndim_params = TRANSLATIONS[op.name].ranks or (0,) * len(op.data)
        self.takes_batch = op.name not in ("Interferometer", "GaussianState")
        self._options = op.hyperparameters
        self.unitary = self.name not in ("InterferometerUnitary", "GaussianState", "ThermalState")
        passive = self.name in ("Rotation", "Beamsplitter", "InterferometerUnitary")
        self.reach = Reach.SPREADS if passive else Reach.ALL

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return TRANSLATIONS[self.name].gates(modes, *values, **self._options)
