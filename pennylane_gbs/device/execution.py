"""Choose how to run a circuit, and nest its results as PennyLane expects."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml
from pennylane.exceptions import DeviceError

from ..autodiff.frameworks import is_staged
from ..circuits.circuit import Circuit
from ..gaussian.state import GaussianState
from ..gradients.options import ScoreOptions
from ..gradients.shifting import Shifting
from ..shots.base import Supply
from .exact import ExactRun
from .jit import JitRun
from .run import Run
from .sampled import SampledRun
from .streamed import StreamedRun


def execute(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> Any:
    """Results by shot count, then by measurement, then along the broadcast axis."""
    batch = circuit.parameters.batch()
    if circuit.request is not None:
        gradient = circuit.request.hyperparameters["options"]
        real = [statistic for statistic in circuit.statistics if not statistic.is_complex]
        if batch or real != circuit.measurements:
            raise DeviceError(
                "On a tape, score_grad takes qml.expval, qml.var and qml.probs without "
                "broadcasting. Drop the other measurements, or apply it to the QNode."
            )
    kind = _way_to_run(circuit, supply, gradient)
    runs = [
        kind(circuit, supply, gradient, tensors).results()
        for tensors in batch or [circuit.parameters.tensors]
    ]
    bins = runs[0]
    if batch:
        bins = [
            [_stack(cell) for cell in zip(*rows, strict=True)] for rows in zip(*runs, strict=True)
        ]
    results = [row[0] if len(row) == 1 else tuple(row) for row in bins]
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]


def runs_later(circuit: Circuit) -> bool:
    """Whether its shots are drawn only when jax runs the caller."""
    return bool(circuit.shots) and is_staged(circuit.parameters.tensors)


def _way_to_run(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> type[Run]:
    if not circuit.shots:
        return ExactRun
    if runs_later(circuit):
        return JitRun
    return StreamedRun if StreamedRun.suits(circuit, supply, gradient) else SampledRun


def _stack(results: Sequence[Any]) -> Any:
    return (
        list(results) if isinstance(results[0], dict | GaussianState) else qml.math.stack(results)
    )
