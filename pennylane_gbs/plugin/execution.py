"""Run one circuit, and return its results in the caller's framework."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from pennylane import math
from pennylane.exceptions import DeviceError

from ..autodiff.lift import leading_framework, lift, without_derivative
from ..autodiff.tracing import Function, jacobians, replayed, unjoin
from ..backends import Simulator
from ..frameworks import detach, is_abstract, is_compiling, shape_of
from ..gaussian.state import GaussianState
from ..sampling.base import COUNT, Draw
from ..sizes import check_sample_entries
from ..types import Array, Tensor
from . import sampled
from .analytic import exact_state, exact_statistics
from .circuit import Circuit
from .estimator import Estimator
from .preparation import settings_of
from .readout import Measurement
from .supply import Supply

STREAMING_ENTRIES = 2**23
"""Beyond this many shots × modes, statistics are taken from one span of shots at a time."""

_HEADER = 6
_NO_DERIVATIVE = (
    "qml.sample and qml.counts have no derivative. Differentiate qml.expval(gbs.Cost(...)), or "
    "sample at parameters that are not being differentiated."
)


def execute(circuit: Circuit, supply: Supply, estimator: Estimator) -> Any:
    """Results nested as PennyLane expects: by shot count, by measurement, then broadcast."""
    batch = circuit.parameters.batch()
    if circuit.request is not None:
        estimator = circuit.request.hyperparameters["estimator"]
        if batch or not all(m.is_statistic for m in circuit.measurements):
            raise DeviceError(
                "On a tape, score_grad takes qml.expval, qml.var and qml.probs without "
                "broadcasting. Drop the other measurements, or apply it to the QNode."
            )
    runs = [
        _Run(circuit, supply, estimator, tensors).results()
        for tensors in batch or [circuit.parameters.tensors]
    ]
    bins = runs[0]
    if batch:
        bins = [
            [_stack(cell) for cell in zip(*rows, strict=True)] for rows in zip(*runs, strict=True)
        ]
    results = [row[0] if len(row) == 1 else tuple(row) for row in bins]
    return tuple(results) if circuit.shots.has_partitioned_shots else results[0]


def _stack(results: Sequence[Any]) -> Any:
    return list(results) if isinstance(results[0], dict | GaussianState) else math.stack(results)


class _Run:
    """One set of parameters, and the one run of shots that serves all its measurements."""

    def __init__(
        self, circuit: Circuit, supply: Supply, estimator: Estimator, tensors: list[Tensor]
    ) -> None:
        self.circuit, self.supply = circuit, supply
        self.estimator, self.tensors = estimator, tensors
        self.statistics = [m for m in circuit.measurements if m.is_statistic]
        self.sizes = list(circuit.shots)
        self.total = sum(self.sizes)
        self.rows = supply.rows(self.total)
        edges = [0, *(edge * self.rows // self.total for edge in accumulate(self.sizes))]
        self.bins = list(pairwise(edges))
        if any(start == stop for start, stop in self.bins):
            raise DeviceError(f"{self.rows} recorded shots are too few for this shot vector.")

    def results(self) -> list[list[Any]]:
        """One row a shot count, one cell a measurement."""
        if not self.sizes:
            rows = self._lifted(
                lambda *params: exact_statistics(self.circuit, params), self.tensors
            )
            return self._interleave(
                rows, lambda _, state: exact_state(self.circuit, state.columns, self.tensors)
            )
        if not self.statistics and leading_framework(self.tensors) == "jax":
            from ..autodiff import to_jax

            to_jax.forbid_derivative(self.tensors, _NO_DERIVATIVE)
        if any(map(is_abstract, self.tensors)) or is_compiling():
            return self._staged()

        params = [np.asarray(detach(tensor), dtype=float) for tensor in self.tensors]
        state, backend = self._checked_state(params), self.supply.backend
        seed = self.supply.next_seed()
        if (
            isinstance(backend, Simulator)
            and backend.follows_model
            and not self.circuit.origin.reference
            and self.statistics == self.circuit.measurements
            and self.total * state.modes > STREAMING_ENTRIES
        ):
            job = backend.job_for(state, self.total, self.circuit.detector, seed)
            return self._lifted(partial(self._streamed, job), self.tensors)

        draw = self.supply.draw(state, self.total, seed)

        def outcome(index: int, measurement: Measurement) -> Any:
            values = self._sample(draw, seed, index, measurement, params)
            if measurement.kind == "counts":
                return sampled.counts(measurement, values, self.circuit.detector)
            return without_derivative(values, self.tensors, _NO_DERIVATIVE)

        return self._interleave(self._lifted(partial(self._from_draw, draw), self.tensors), outcome)

    def _checked_state(self, params: Sequence[Array]) -> GaussianState:
        """The state to sample, once all that can be refused has been."""
        self.circuit.check_observables(params)
        state = self.circuit.state(params)
        if not self.circuit.origin.ideal:
            self.supply.backend.accept_gates(
                *settings_of(self.circuit.preparation.gates(params)[0])
            )
        return state

    def _summary(self, draw: Draw, *params: Tensor) -> Tensor:
        return sampled.summarise(self.circuit, draw, self.estimator, *params)

    def _from_draw(self, draw: Draw, *params: Tensor) -> Tensor:
        summaries = (self._summary(draw.part(*span), *params) for span in self.bins)
        return anp.concatenate([sampled.merge(self.circuit, [x], [1]) for x in summaries])

    def _streamed(self, job: Any, *params: Tensor) -> Tensor:
        """No shots are kept: the backward pass draws each span again from its seed."""

        def summary(span: tuple[int, int], *values: Tensor) -> Tensor:
            return self._summary(job.draw(*span), *values)

        # A sparse shot takes room in proportion to its photons, unless something spreads it out.
        state, results = self.circuit.state(params), []
        spread = state.trains_source or self.estimator.click_score != "auto" or self.circuit.idle
        width = state.modes if spread else max(self.circuit.widest, job.sampler.entries, 32)
        for start, stop in self.bins:
            spans = job.spans(start, stop, STREAMING_ENTRIES // width)
            summaries = [replayed(partial(summary, span), *params) for span in spans]
            results.append(sampled.merge(self.circuit, summaries, [b - a for a, b in spans]))
        return anp.concatenate(results)

    def _sample(
        self, draw: Draw, seed: int, index: int, measurement: Measurement, params: Sequence[Array]
    ) -> Array:
        part = draw.part(*self.bins[index])
        read = sampled.observed(self.circuit, part, self.sizes[index], seed + index, params)
        return sampled.sample(measurement, read, params)

    def _interleave(self, rows: list[list[Any]], outcome: Callable) -> list[list[Any]]:
        """Put `outcome(bin, measurement)` among the statistics, in the order of the circuit."""
        return [
            [next(cells) if m.is_statistic else outcome(k, m) for m in self.circuit.measurements]
            for k, cells in enumerate(map(iter, rows))
        ]

    def _staged(self) -> list[list[Any]]:
        """Under `jax.jit`, shots are drawn when the program runs and travel as one array."""
        import jax

        from ..autodiff import to_jax

        if any(m.kind == "counts" for m in self.circuit.measurements):
            raise DeviceError("qml.counts cannot be traced by jax. Use qml.sample or qml.probs.")

        latest: dict[int, Draw] = {}
        repeatable, modes = self.supply.is_repeatable, self.circuit.modes

        def draw(*params: Array) -> Array:
            state = self._checked_state(params)
            with self.supply.attempt():
                seed = self.supply.next_seed()
                shots = self.supply.draw(state, self.total, seed)
            latest.clear()
            latest[seed] = shots
            return _pack(seed, None if repeatable else shots)

        def unpack(*args: Tensor) -> tuple[Draw, int]:
            """Shots that can be drawn again travel as their seed alone."""
            seed, shots = _unpack(getval(args[-1]), modes)
            shots = shots or latest.get(seed)
            if shots is None:
                state = self.circuit.state([getval(x) for x in args[:-1]])
                shots = self.supply.draw(state, self.total, seed)
            return shots, seed

        check_sample_entries(self.rows, modes)
        size = _HEADER + (0 if repeatable else 2 * self.rows * modes)
        tensors = [*self.tensors, to_jax.at_run_time(draw, self.tensors, (size,))]

        def outcome(index: int, measurement: Measurement) -> Tensor:
            width = () if measurement.expression else (len(measurement.columns),)
            values = lift(
                lambda *args: self._sample(*unpack(*args), index, measurement, args[:-1]),
                [jax.lax.stop_gradient(x) if is_abstract(x) else detach(x) for x in tensors],
                (self.sizes[index], *width),
            )
            return values.astype(measurement.process.numeric_type)

        rows = self._lifted(lambda *args: self._from_draw(unpack(*args)[0], *args[:-1]), tensors)
        return self._interleave(rows, outcome)

    def _lifted(self, function: Function, tensors: list[Tensor]) -> list[list[Any]]:
        """Cut the vector of all statistics, or its Jacobian if that is asked for, into results."""
        bins = max(len(self.sizes), 1)
        shapes = [m.shape for m in self.statistics] * bins
        size = sum(int(np.prod(shape)) for shape in shapes)
        if not shapes:
            cells = []
        elif self.circuit.request is None:
            cells = unjoin(lift(function, tensors, (size,)), shapes)
        else:
            cells = _jacobian_cells(self.circuit, function, tensors, shapes)
        return [cells[k * len(cells) // bins : (k + 1) * len(cells) // bins] for k in range(bins)]


def _jacobian_cells(
    circuit: Circuit, function: Function, tensors: list[Tensor], shapes: list
) -> list:
    """For each statistic, its Jacobians in the tape parameters that the circuit asks for."""
    assert circuit.request is not None
    origins = [slot.origin for slot in circuit.parameters.slots]
    live = [k for k, x in enumerate(origins) if x in circuit.request.hyperparameters["argnums"]]
    edges = list(pairwise([0, *accumulate(int(np.prod(shape)) for shape in shapes)]))
    wanted = [shape + shape_of(tensors[k]) for shape in shapes for k in live]

    def joined(*args: Tensor) -> Tensor:
        found = jacobians(function, args, live)
        return anp.concatenate([anp.ravel(x[start:stop]) for start, stop in edges for x in found])

    size = sum(int(np.prod(shape)) for shape in wanted)
    blocks, cells = iter(unjoin(lift(joined, tensors, (size,)), wanted)), []
    for _ in shapes:
        parts: dict[int, Tensor] = {}
        for origin, block in zip((origins[k] for k in live), blocks, strict=False):
            parts[origin] = parts[origin] + 1j * block if origin in parts else block
        cells.append(tuple(parts.values()) if len(parts) > 1 else parts[origin])
    return cells


def _pack(seed: int, draw: Draw | None) -> Array:
    """Numbers small enough for single precision: the seed in four words, then any shots."""
    words = [seed >> shift & 0xFFFF for shift in range(0, 64, 16)]
    if draw is None:
        return np.array([*words, 0, 0])
    lost = 0 * draw.detected if draw.lost is None else draw.lost
    return np.hstack(
        [*words, draw.resolved, draw.lost is not None, draw.detected.ravel(), lost.ravel()]
    )


def _unpack(packed: Array, modes: int) -> tuple[int, Draw | None]:
    *words, resolved, lossy = packed[:_HEADER].astype(int).tolist()
    seed = sum(word << 16 * place for place, word in enumerate(words))
    if len(packed) == _HEADER:
        return seed, None
    detected, lost = packed[_HEADER:].reshape(2, -1, modes).astype(COUNT)
    return seed, Draw(detected, bool(resolved), lost if lossy else None)
