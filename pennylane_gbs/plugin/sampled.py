"""Results from shots."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.tracing import derivative_order, scatter, times, with_value
from ..gaussian.state import GaussianState
from ..numerics.rows import dense, distinct_rows
from ..sampling.base import Draw
from ..types import Array, Table, Tensor
from .boundaries import check_second_derivatives, moves_zero_entries
from .circuit import Circuit
from .discrepancy import from_shots
from .estimator import Estimator, shares
from .expressions import Read
from .readout import Measurement
from .shortfall import shortfall
from .source_scores import check_affordable


def _reader(table: Table, circuit: Circuit) -> Read:
    """The table has all modes, or only the measured ones. Idle wires are dark."""
    width = table.shape[1]
    places = np.arange(circuit.modes + circuit.idle)
    if width < circuit.modes:
        places[circuit.measured] = np.arange(width)
    if circuit.idle:
        table, places[circuit.modes :] = np.pad(dense(table), ((0, 0), (0, 1))), width
    every = np.arange(table.shape[1])
    by_column = cache(lambda: table if isinstance(table, np.ndarray) else table.tocsc())

    def read(columns: Array) -> Table:
        whole = np.array_equal(places[columns], every)
        return table if whole else by_column()[:, places[columns]]

    return read


def sampled_modes(circuit: Circuit, draw: Draw) -> Array:
    """The mode of each column of the shots."""
    return circuit.measured if draw.detected.shape[1] < circuit.modes else np.arange(circuit.modes)


def with_dark_counts(circuit: Circuit, draw: Draw, seed: int, params: Sequence[Tensor]) -> Draw:
    """The shots, and the dark counts that go with this seed."""
    rates = circuit.dark_counts([getval(x) for x in params])
    if rates is None:
        return draw
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 1)))
    return draw._replace(dark=rng.poisson(rates[sampled_modes(circuit, draw)], draw.detected.shape))


def summarise(
    circuit: Circuit,
    state: GaussianState,
    draw: Draw,
    estimator: Estimator,
    params: Sequence[Tensor],
) -> Tensor:
    """The statistics of some shots, joined in one vector. Each variance follows its mean."""
    origin = circuit.origin
    narrowed = draw.detected.shape[1] < state.modes

    def as_sampled(whole: GaussianState) -> GaussianState:
        return whole.marginal(circuit.measured) if narrowed else whole

    def state_at(values: Sequence[Tensor]) -> GaussianState:
        return as_sampled(circuit.state(values))

    state = as_sampled(state) if state.traced else state
    if state.trains_source and not origin.reference:
        if derivative_order(*state.traced) > 1:
            check_second_derivatives(state_at, params)
        elif draw.steps is not None and moves_zero_entries(state_at, params, state):
            check_affordable(state, draw, circuit.detector)
            draw = draw._replace(steps=None)
    rates = circuit.dark_counts(params)
    rates = None if rates is None else rates[sampled_modes(circuit, draw)]
    omega = shares(state, draw, circuit.detector, origin, estimator, rates)
    fresh = not origin.reference and estimator.centres(len(omega) - 1)
    read, parts = _reader(draw.outcomes(circuit.detector), circuit), []
    for measurement in circuit.measurements:
        if measurement.kind == "probs":
            parts.append(_histogram(dense(read(measurement.columns)), omega, measurement.levels))
        elif measurement.kind == "means":
            parts.append(times(read(measurement.columns).T, omega))
        elif measurement.kind in ("covariances", "mmd"):
            outcomes, options = dense(read(measurement.columns)), measurement.process.options
            paired = _paired(omega, fresh, origin.reference)
            if measurement.kind == "mmd":
                value = from_shots(outcomes, omega, paired, options["data"], options["bandwidth"])
            else:
                value = _covariance(outcomes, omega, paired)
            parts.append(anp.ravel(value))
        elif measurement.is_statistic and measurement.expression is not None:
            values = measurement.expression.values(read, params)
            if measurement.kind == "totals":
                parts.append(_histogram(values.astype(int)[:, None], omega, measurement.levels))
                continue
            if measurement.kind == "cvar":
                parts.append(anp.ravel(shortfall(values, omega, **measurement.process.options)))
                continue
            mean = _average(values, omega)
            if not origin.reference:  # without the rounding of 1/N, so that a constant is exact
                mean = with_value(mean, getval(values).mean())
            parts.append(anp.ravel(mean))
            if measurement.kind == "var":
                parts.append(anp.ravel(_variance(values - getval(mean), omega, fresh)))
    return anp.concatenate(parts)


def _average(values: Tensor, omega: Tensor) -> Tensor:
    """Not `dot`: BLAS would leave its threads spinning while the next shots are drawn."""
    return anp.sum(omega * values)


def _histogram(outcomes: Array, omega: Tensor, levels: int) -> Tensor:
    size = levels ** outcomes.shape[1]
    index = outcomes @ levels ** np.arange(outcomes.shape[1])[::-1]
    return scatter(omega, np.where((outcomes < levels).all(axis=1), index, size), size + 1)[:size]


def _in_pairs(omega: Tensor) -> Tensor:
    """Centred shares for a sum over pairs, where each shot's baseline holds its partner too."""
    count = len(omega)
    return 1 / count + (omega - 1 / count) * (count - 1) / (count - 2)


def _paired(omega: Tensor, centred: bool, reweighted: bool) -> Tensor:
    """Factors whose products weigh the pairs of different shots."""
    own_pairs = anp.sum(omega**2) if reweighted else 1 / len(omega)
    return (_in_pairs(omega) if centred else omega) / anp.sqrt(1 - own_pairs)


def _covariance(outcomes: Array, omega: Tensor, paired: Tensor) -> Tensor:
    deviations = outcomes - getval(omega) @ outcomes
    mean = anp.dot(paired, deviations)
    return anp.dot(deviations.T * (omega + paired**2), deviations) - anp.outer(mean, mean)


def _variance(deviations: Tensor, omega: Tensor, unbias: bool) -> Tensor:
    """The plain sample variance, as in PennyLane. Its gradient is unbiased for the true one."""
    count = len(omega)
    if unbias:
        omega = _in_pairs(omega)
    variance = _average(deviations**2, omega) - _average(deviations, omega) ** 2
    return with_value(variance * count / (count - 1), getval(variance)) if unbias else variance


def merge(circuit: Circuit, summaries: Sequence[Tensor], sizes: Sequence[int]) -> Tensor:
    """The results of all statistics from the summaries of several runs of shots."""
    statistics = [m for m in circuit.measurements if m.is_statistic]
    weights = np.asarray(sizes) / sum(sizes)
    pooled = summaries[0] if len(sizes) == 1 else anp.dot(weights, anp.stack(summaries))
    if all(m.kind != "var" for m in statistics):
        return pooled
    results, at = [], 0
    for measurement in statistics:
        if measurement.kind == "var":
            offsets = anp.stack([summary[at] for summary in summaries]) - pooled[at]
            results.append(pooled[at + 1 : at + 2] + anp.dot(weights, offsets**2))
            at += 2
        else:
            size = int(np.prod(measurement.shape))
            results.append(pooled[at : at + size])
            at += size
    return anp.concatenate(results)


def observed(circuit: Circuit, draw: Draw, shots: int, seed: int, params: Sequence[Array]) -> Read:
    """`shots` outcomes of the circuit itself; reference shots are resampled by their weights."""
    outcomes = draw.outcomes(circuit.detector)
    if circuit.origin.reference:
        omega = shares(circuit.state(params), draw, circuit.detector, circuit.origin, Estimator())
        if shots != len(omega) or np.ptp(omega) > 1e-12 * omega[0]:
            outcomes = outcomes[np.random.default_rng(seed).choice(len(omega), shots, p=omega)]
    return _reader(outcomes, circuit)


def sample(measurement: Measurement, read: Read, params: Sequence[Array]) -> Array:
    if measurement.expression is None:
        values = read(measurement.columns).astype(np.int64)
    else:
        values = np.asarray(measurement.expression.values(read, params), dtype=float)
    return values.astype(getattr(measurement.process, "_dtype", None) or values.dtype, copy=False)


def counts(measurement: Measurement, values: Array, detector: str) -> dict[Any, int]:
    """Keys are values of an observable, bit strings of clicks, or tuples of photon counts."""
    if values.ndim == 1:
        return dict(zip(*(x.tolist() for x in np.unique(values, return_counts=True)), strict=True))
    rows, inverse = distinct_rows(values)
    tally = sorted(zip(map(tuple, rows.tolist()), np.bincount(inverse).tolist(), strict=True))
    if detector == "pnr":
        return dict(tally)
    unseen = product("01", repeat=values.shape[1]) if measurement.process.all_outcomes else ()
    return {"".join(bits): 0 for bits in unseen} | {"".join(map(str, row)): n for row, n in tally}
