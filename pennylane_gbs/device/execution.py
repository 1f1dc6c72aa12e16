"""Choose how to run a circuit, run it in the caller's framework, and nest its results."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError

from ..autodiff.frameworks import detach
from ..autodiff.lift import join_stacked, leading_framework, lift
from ..autodiff.tracing import unjoin
from ..types import Array, Tensor
from .circuits.circuit import Circuit
from .circuits.members import Members
from .exact import ExactRun
from .gradients.options import ScoreOptions
from .gradients.shifting import Shifting
from .jit import Staged
from .measurements.base import Statistic
from .measurements.samples import NO_DERIVATIVE
from .run import Run
from .sampled import SampledRun
from .shifted import values_of_all
from .shots.base import Supply
from .streamed import StreamedRun
from .tape_jacobians import jacobian_cells


def execute(circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> Any:
    """Results by shot count, then by measurement, then along the broadcast axis."""
    run, parameters = _run_for(circuit, supply, gradient), circuit.parameters
    tensors, ranks = parameters.tensors, parameters.ranks
    if run.is_random and parameters.are_staged:
        staged = Staged(run)
        tensors, ranks = [*tensors, staged.seeds], [*ranks, 1]
        function: Callable = staged.statistics
        other_result: Callable = staged.other_result
    else:
        seeds = supply.next_seeds(parameters.batch) if run.is_random else 0
        members = None
        if run.needs_numbers:
            numbers = [np.asarray(detach(x), float) for x in tensors]
            members = Members.at(parameters.at(numbers), seeds)
            run.prepare(members)
        function = partial(_statistics, run, seeds)
        other_result = partial(run.other_result, members)

    shapes = [statistic.shape for statistic in circuit.statistics] * (circuit.shots.num_copies or 1)
    if circuit.request is not None:
        cells = jacobian_cells(circuit, function, tensors, shapes)
    elif shapes:
        shape = (*parameters.batch, sum(map(math.prod, shapes)))
        cells = unjoin(lift(function, tensors, shape, ranks), shapes)
    else:
        cells = []
    return _nested(circuit, iter(cells), other_result)


def _statistics(run: Run, seeds: Array | int, *params: Tensor) -> Tensor:
    return values_of_all(run, Members.at(run.circuit.parameters.at(params), seeds))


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


def _nested(circuit: Circuit, cells: Iterator[Tensor], other_result: Callable) -> Any:
    """All results as PennyLane expects them. `cells` has those of the statistics."""

    def result(index: int, measurement: Any) -> Any:
        if not isinstance(measurement, Statistic):
            return other_result(index, measurement)
        return join_stacked(next(cells)) if measurement.is_complex else next(cells)

    results = []
    for index in range(circuit.shots.num_copies or 1):
        row = [result(index, measurement) for measurement in circuit.measurements]
        results.append(row[0] if len(row) == 1 else tuple(row))
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]
