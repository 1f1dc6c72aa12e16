"""Choose how to run a circuit, run it in the caller's framework, and nest its results."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError

from ..autodiff.frameworks import detach
from ..autodiff.lift import join_stacked, leading_framework, lift
from ..autodiff.tracing import unjoin
from ..circuits.circuit import Circuit
from ..circuits.members import Members
from ..gradients.options import ScoreOptions
from ..gradients.shifting import Shifting
from ..measurements.base import Statistic
from ..measurements.samples import NO_DERIVATIVE
from ..shots.base import Supply
from ..types import Tensor
from .exact import ExactRun
from .jit import Staged
from .run import Run
from .sampled import SampledRun
from .shifted import statistics
from .streamed import StreamedRun
from .tape_jacobians import jacobian_cells


def execute(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> Any:
    """Results by shot count, then by measurement, then along the broadcast axis."""
    parameters = circuit.parameters
    run, tensors, ranks = _run_for(circuit, supply, gradient), parameters.tensors, parameters.ranks
    if run.is_random and circuit.parameters.are_staged:
        staged = Staged(run)
        cells = _cells(circuit, staged.statistics, [*tensors, staged.seeds], [*ranks, 1])
        return _nested(circuit, cells, staged.other_result)

    seeds = supply.next_seeds(parameters.batch) if run.is_random else 0
    members = None
    if run.needs_numbers:
        members = Members.at(parameters.at([np.asarray(detach(x), float) for x in tensors]), seeds)
        run.prepare(members)

    def of_params(*params: Tensor) -> Tensor:
        return statistics(run, Members.at(parameters.at(params), seeds))

    cells = _cells(circuit, of_params, tensors, ranks)
    return _nested(circuit, cells, partial(run.other_result, members))


def runs_later(circuit: Circuit) -> bool:
    """Whether its shots are drawn only when jax runs the caller."""
    return bool(circuit.shots) and circuit.parameters.are_staged


def _run_for(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> Run:
    if circuit.request is not None:
        gradient = circuit.request.hyperparameters["options"]
        real = [statistic for statistic in circuit.statistics if not statistic.is_complex]
        if circuit.parameters.batch or real != circuit.measurements:
            raise DeviceError(
                "On a tape, score_grad takes qml.expval, qml.var and qml.probs without "
                "broadcasting. Drop the other measurements, or apply it to the QNode."
            )
    if not circuit.shots:
        return ExactRun(circuit, supply, gradient)
    if not circuit.statistics and leading_framework(circuit.parameters.tensors) == "jax":
        from ..autodiff import to_jax

        to_jax.forbid_derivative(circuit.parameters.tensors, NO_DERIVATIVE)
    is_streamed = StreamedRun.suits(circuit, supply, gradient) and not runs_later(circuit)
    return (StreamedRun if is_streamed else SampledRun)(circuit, supply, gradient)


def _cells(circuit: Circuit, function: Callable, tensors: list[Tensor], ranks: list[int]) -> list:
    """The value of each statistic for each shot count, in the framework of the tensors."""
    measurements = circuit.statistics * (circuit.shots.num_copies or 1)
    shapes = [statistic.shape for statistic in measurements]
    if not shapes:
        return []
    if circuit.request is not None:
        return jacobian_cells(circuit, function, tensors, shapes)
    shape = (*circuit.parameters.batch, sum(map(math.prod, shapes)))
    cells = unjoin(lift(function, tensors, shape, ranks), shapes)
    return [
        join_stacked(cell) if statistic.is_complex else cell
        for cell, statistic in zip(cells, measurements, strict=True)
    ]


def _nested(circuit: Circuit, cells: list, other_result: Callable) -> Any:
    """All results as PennyLane expects them."""
    found, results = iter(cells), []
    for index in range(circuit.shots.num_copies or 1):
        row = [
            next(found) if isinstance(each, Statistic) else other_result(index, each)
            for each in circuit.measurements
        ]
        results.append(row[0] if len(row) == 1 else tuple(row))
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]
