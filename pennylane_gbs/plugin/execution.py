"""Run one circuit, and return its results in the caller's framework."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pennylane import math
from pennylane.exceptions import DeviceError

from ..autodiff.lift import leading_framework, lift, without_derivative
from ..autodiff.tracing import Function, derivative_order, replayed, unjoin, with_jacobian
from ..frameworks import detach, is_abstract, is_compiling, is_live
from ..gaussian.state import GaussianState
from ..sampling.base import Draw
from ..sampling.schedule import Request
from ..sizes import check_sample_entries
from ..types import Array, Tensor
from . import packing, sampled
from .analytic import exact_state, exact_statistics
from .circuit import Circuit
from .estimator import Estimator
from .preparation import settings_of
from .readout import Measurement
from .shifting import Shifting
from .supply import Supply
from .tape_jacobians import jacobian_cells

STREAMING_ENTRIES = 2**23
"""Beyond this many shots × modes, statistics are taken from one span of shots at a time."""

_NO_DERIVATIVE = (
    "qml.sample and qml.counts have no derivative. Differentiate qml.expval(gbs.Cost(...)), or "
    "gbs.cvar for the best shots, or sample at parameters that are not being differentiated."
)


def execute(circuit: Circuit, supply: Supply, gradient: Estimator | Shifting) -> Any:
    """Results nested as PennyLane expects: by shot count, by measurement, then broadcast."""
    batch = circuit.parameters.batch()
    if circuit.request is not None:
        gradient = circuit.request.hyperparameters["estimator"]
        if batch or not all(m.is_statistic for m in circuit.measurements):
            raise DeviceError(
                "On a tape, score_grad takes qml.expval, qml.var and qml.probs without "
                "broadcasting. Drop the other measurements, or apply it to the QNode."
            )
    runs = [
        _Run(circuit, supply, gradient, tensors).results()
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
        self,
        circuit: Circuit,
        supply: Supply,
        gradient: Estimator | Shifting,
        tensors: list[Tensor],
    ) -> None:
        self.circuit, self.supply = circuit, supply
        self.estimator = gradient if isinstance(gradient, Estimator) else Estimator()
        self.shifting = gradient if isinstance(gradient, Shifting) else None
        self.tensors, self._jacobians = tensors, dict[tuple, Array]()
        # The gates' parameters whose derivative may be asked of the shots' score.
        live = (k for k in circuit.gate_slots if circuit.request or is_live(tensors[k]))
        self.scored = [] if self.shifting else list(live)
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
        if self.shifting and any(is_live(self.tensors[k]) for k in self.circuit.gate_slots):
            self.shifting.check(self.circuit, [np.ones(np.shape(x)) for x in self.tensors])
        if not self.sizes:
            return self._interleave(
                self._exact(),
                lambda _, state: exact_state(self.circuit, state.columns, self.tensors),
            )
        if not self.statistics and leading_framework(self.tensors) == "jax":
            from ..autodiff import to_jax

            to_jax.forbid_derivative(self.tensors, _NO_DERIVATIVE)
        if any(map(is_abstract, self.tensors)) or is_compiling():
            return self._staged()

        params = [np.asarray(detach(tensor), dtype=float) for tensor in self.tensors]
        state, simulator = self._to_sample(params), self.supply.simulator
        seed = self.supply.next_seed()
        steps = self._keeps_steps(state)
        averages = all(m.is_average for m in self.circuit.measurements) and not self.shifting
        streams = averages and not self.circuit.preparation.detector_slots
        if simulator and streams and self.total * state.modes > STREAMING_ENTRIES:
            job = simulator.job_for(state, Request(self.total, self.circuit.detector, seed, steps))
            return self._lifted(partial(self._streamed, job), self.tensors)

        draw = self.supply.draw(state, self.total, seed, steps)

        def outcome(index: int, measurement: Measurement) -> Any:
            values = self._sample(draw, seed, index, measurement, params)
            if measurement.kind == "counts":
                return sampled.counts(measurement, values, self.circuit.detector)
            return without_derivative(values, self.tensors, _NO_DERIVATIVE)

        rows = self._lifted(partial(self._statistics, draw, seed), self.tensors)
        return self._interleave(rows, outcome)

    def _exact(self) -> list[list[Any]]:
        """The statistics without shots. An MMD needs a new seed at each call, also under jit."""
        strings = any(m.kind == "mmd" for m in self.statistics)
        if strings and (any(map(is_abstract, self.tensors)) or is_compiling()):
            from ..autodiff import to_jax

            def statistics(*args: Tensor) -> Tensor:
                return self._statistics(None, packing.unpack(getval(args[-1]), 0)[0], *args[:-1])

            def fresh(*_: Array) -> Array:
                return packing.pack(self.supply.next_seed(), None)

            packed = to_jax.at_run_time(fresh, self.tensors, (packing.HEADER,))
            return self._lifted(statistics, [*self.tensors, packed])
        seed = self.supply.next_seed() if self.shifting or strings else 0
        return self._lifted(partial(self._statistics, None, seed), self.tensors)

    def _to_sample(self, params: Sequence[Array]) -> GaussianState:
        """The state to sample, once all that can be refused has been."""
        self.circuit.check_observables(params)
        state = self.circuit.state(params)
        if not self.circuit.origin.ideal:
            self.supply.backend.accept_gates(
                *settings_of(self.circuit.preparation.settings(params))
            )
        return self._narrowed(state)

    def _narrowed(self, state: GaussianState) -> GaussianState:
        return self.supply.to_sample(state, self.circuit.measured, self.total, bool(self.scored))

    def _keeps_steps(self, sampled: GaussianState) -> bool:
        """Whether the score may be one in the source of the state that is sampled."""
        narrowed = bool(self.scored) and sampled.modes < self.circuit.modes
        return narrowed or self.circuit.preparation.may_train_source(self.scored)

    def _results_of(
        self, state: GaussianState, draw: Draw | None, seed: int, params: Sequence
    ) -> Tensor:
        """All statistics as one vector: exact, or from these shots."""
        if draw is None:
            return exact_statistics(self.circuit, state, params, seed)
        draw = sampled.with_dark_counts(self.circuit, draw, seed, params)
        parts = (draw.part(*span) for span in self.bins)
        summaries = (
            sampled.summarise(self.circuit, state, x, self.estimator, params) for x in parts
        )
        return anp.concatenate([sampled.merge(self.circuit, [x], [1]) for x in summaries])

    def _statistics(self, draw: Draw | None, seed: int, *params: Tensor) -> Tensor:
        """The same, with the derivative that was asked for."""
        live = [k for k in self.circuit.gate_slots if isbox(params[k])]
        if self.shifting is None or not live:
            return self._results_of(self.circuit.state(params), draw, seed, params)
        if derivative_order(*params) > 1:
            raise ValueError(
                f"diff_method={self.shifting.method!r} gives first derivatives only. Use the "
                "default diff_method for higher ones."
            )
        numbers = [getval(x) for x in params]
        own = [numbers[k] if k in live else x for k, x in enumerate(params)]
        value = self._results_of(self.circuit.state(numbers), draw, seed, own)
        jacobian = partial(self._shifted_jacobian, numbers, live, seed, len(value))
        return with_jacobian(value, jacobian, *(params[k] for k in live))

    def _shifted_jacobian(
        self, params: list[Array], live: list[int], seed: int, size: int
    ) -> Array:
        """It is kept, since jax asks again for each result."""
        request = (seed, tuple(live), b"".join(x.tobytes() for x in params))
        if request not in self._jacobians and self.shifting:
            # Under jit a seed without shots is constant, so SPSA also draws on the parameters.
            entropy = [seed, zlib.crc32(request[2])]
            states, matrix = self.shifting.plan(self.circuit, params, live, entropy)
            results = self._shifted_results(states, seed, params)
            self._jacobians = {request: matrix @ np.reshape(results, (len(states), size))}
        return self._jacobians[request]

    def _shifted_results(self, states: list[GaussianState], seed: int, params: list[Array]) -> list:
        if not self.sizes:
            return [self._results_of(state, None, seed, params) for state in states]
        try:
            with self.supply.attempt():
                draws = self.supply.draw_batch(
                    [self._narrowed(x) for x in states], self.total, seed
                )
                return [
                    self._results_of(*run, seed, params) for run in zip(states, draws, strict=True)
                ]
        except ValueError as error:
            error.args = (
                f"A shifted circuit of the gradient failed. {error} Gates that have to move "
                "together, as on the two halves of an X8, can share a parameter in gbs.from_sf.",
            )
            raise

    def _streamed(self, job: Any, *params: Tensor) -> Tensor:
        """No shots are kept: the backward pass draws each span again from its seed."""

        def summary(span: tuple[int, int], *values: Tensor) -> Tensor:
            state = self.circuit.state(values)
            return sampled.summarise(self.circuit, state, job.draw(*span), self.estimator, values)

        # A sparse shot takes room in proportion to its photons, unless something spreads it out.
        results = []
        spread = job.request.steps or self.estimator.click_score != "auto" or self.circuit.idle
        width = self.circuit.modes if spread else max(self.circuit.widest, job.sampler.entries, 32)
        for start, stop in self.bins:
            spans = job.spans(start, stop, STREAMING_ENTRIES // width)
            summaries = [replayed(partial(summary, span), *params) for span in spans]
            results.append(sampled.merge(self.circuit, summaries, [b - a for a, b in spans]))
        return anp.concatenate(results)

    def _sample(
        self, draw: Draw, seed: int, index: int, measurement: Measurement, params: Sequence[Array]
    ) -> Array:
        part = sampled.with_dark_counts(self.circuit, draw, seed, params).part(*self.bins[index])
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
            state = self._to_sample(params)
            with self.supply.attempt():
                seed = self.supply.next_seed()
                shots = self.supply.draw(state, self.total, seed, self._keeps_steps(state))
            latest.clear()
            latest[seed] = shots
            return packing.pack(seed, None if repeatable else shots)

        def unpack(*args: Tensor) -> tuple[Draw, int]:
            """Shots that can be drawn again travel as their seed alone."""
            seed, shots = packing.unpack(getval(args[-1]), modes)
            shots = shots or latest.get(seed)
            if shots is None:
                state = self._to_sample([getval(x) for x in args[:-1]])
                shots = self.supply.draw(state, self.total, seed, self._keeps_steps(state))
            return shots, seed

        check_sample_entries(self.rows, modes)
        size = packing.HEADER + (0 if repeatable else 2 * self.rows * modes)
        tensors = [*self.tensors, to_jax.at_run_time(draw, self.tensors, (size,))]

        def outcome(index: int, measurement: Measurement) -> Tensor:
            width = () if measurement.expression else (len(measurement.columns),)
            values = lift(
                lambda *args: self._sample(*unpack(*args), index, measurement, args[:-1]),
                [jax.lax.stop_gradient(x) if is_abstract(x) else detach(x) for x in tensors],
                (self.sizes[index], *width),
            )
            return values.astype(measurement.process.numeric_type)

        rows = self._lifted(lambda *args: self._statistics(*unpack(*args), *args[:-1]), tensors)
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
            cells = jacobian_cells(self.circuit, function, tensors, shapes)
        return [cells[k * len(cells) // bins : (k + 1) * len(cells) // bins] for k in range(bins)]
