"""Exact results, for `shots=None`."""

import math
from collections import defaultdict
from collections.abc import Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.lift import lift
from ..autodiff.tracing import scatter
from ..errors import LimitError
from ..frameworks import detach, is_live
from ..gaussian.bases import side_by_side
from ..gaussian.distributions import click_distribution, pattern_distribution
from ..gaussian.forms import Moments
from ..gaussian.moments import product_moments
from ..gaussian.state import GaussianState
from ..types import Array, Tensor
from .circuit import Circuit
from .expressions import Expression
from .polynomial import Polynomial, Terms, by_degree, multiply
from .readout import Measurement

WORK_LIMIT = 3e8
"""Arithmetic steps in the terms of a closed form beyond second degree, which are never refused."""

PATTERN_LIMIT = 300_000
"""Patterns of counts in an enumeration."""


def exact_statistics(circuit: Circuit, state: GaussianState, params: Sequence[Tensor]) -> Tensor:
    """The results of all measurements, joined in one vector."""
    circuit.check_observables(params)
    state = side_by_side([(state.check(), np.arange(circuit.modes))], circuit.modes + circuit.idle)

    results: dict[int, Tensor] = {}
    closed: dict[int, tuple[Tensor, int]] = {}
    polynomials: list[Polynomial] = []
    for index, measurement in enumerate(circuit.measurements):
        if not measurement.is_statistic:
            continue
        if measurement.expression is None:
            results[index] = _probs(state, measurement, circuit.detector)
            continue
        try:
            vacuum, powers = _closed_form(state, measurement.expression, measurement.kind, params)
        except LimitError as reason:
            results[index] = _enumerated(state, measurement, params, reason)
        else:
            closed[index] = vacuum, len(polynomials)
            polynomials += powers

    means = _means(state, polynomials)
    for index, (vacuum, at) in closed.items():
        variance = circuit.measurements[index].kind == "var"
        results[index] = means[at + 1] - means[at] ** 2 if variance else vacuum + means[at]
    return anp.concatenate([anp.ravel(results[index]) for index in sorted(results)])


def _closed_form(
    state: GaussianState, expression: Expression, kind: str, params: Sequence[Tensor]
) -> tuple[Tensor, list[Polynomial]]:
    """The observable's value in vacuum; its excess over that, and for a variance its square."""
    powers = [by_degree(expression.polynomial(params))]
    vacuum = expression.values(lambda columns: np.zeros((1, len(columns)), dtype=int), params)[0]
    powers[0].append(Terms.of(-vacuum))
    if kind == "var":
        powers.append(multiply(powers[0], powers[0]))
    width = state.moment_kernel.width
    work = sum(
        len(terms.coefficients) * (width * sum(terms.degree)) ** 3 * 8.0 ** terms.degree[1]
        + 1e3 * 8.0 ** terms.degree[1]
        for terms in powers[-1]
        if sum(terms.degree) > 2
    )
    if work > WORK_LIMIT:
        raise LimitError(
            f"its closed form takes {work:.2g} steps, past the limit of {WORK_LIMIT:.0e}"
        )
    return vacuum, powers


def _means(state: GaussianState, polynomials: list[Polynomial]) -> Tensor:
    """The mean of each polynomial less its value in vacuum. Like degrees are evaluated at once."""
    owners = defaultdict(list)
    for owner, polynomial in enumerate(polynomials):
        for terms in polynomial:
            owners[terms.degree].append(np.full(len(terms.coefficients), owner))
    means = np.zeros(len(polynomials))
    for terms in by_degree([terms for polynomial in polynomials for terms in polynomial]):
        if any(terms.degree):
            shares = terms.coefficients * product_moments(state, terms.dark, terms.counted)
            means = means + scatter(shares, np.concatenate(owners[terms.degree]), len(means))
    return means


def _all_patterns(levels: int, wires: int) -> Array:
    return np.indices((levels,) * wires, dtype=np.int16).reshape(wires, -1).T


def _probs(state: GaussianState, measurement: Measurement, detector: str) -> Tensor:
    columns = measurement.columns
    if detector == "threshold":
        return click_distribution(state, columns)
    if measurement.shape[0] > 10 * PATTERN_LIMIT:
        raise LimitError(
            f"Exact qml.probs has {measurement.shape[0]:.2g} entries, past the limit of "
            f"{10 * PATTERN_LIMIT:.0e}. Lower the cutoff, measure fewer wires, or set shots."
        )
    patterns = _all_patterns(measurement.levels, len(columns)).astype(np.int64)
    return pattern_distribution(state, columns, patterns)


def _enumerated(
    state: GaussianState, measurement: Measurement, params: Sequence[Tensor], reason: LimitError
) -> Tensor:
    """A mean or variance as a sum over outcomes."""
    columns, expression = measurement.columns, measurement.expression
    assert expression is not None
    position = np.zeros(state.modes, dtype=int)
    position[columns] = np.arange(len(columns))

    def summands(patterns: Array, probabilities: Tensor) -> Tensor:
        values = expression.values(lambda wanted: patterns[:, position[wanted]], params)
        if measurement.kind == "var":
            values = (values - anp.dot(probabilities, values)) ** 2
        return probabilities * values

    try:
        if not measurement.sees_counts:
            probabilities = click_distribution(state, columns)
            return anp.sum(summands(_all_patterns(2, len(columns)), probabilities))
        photons = _reach(state, columns)
        while True:  # until the outermost shells, and all that lies beyond them, round to nothing
            patterns = _up_to(photons, len(columns))
            probabilities = pattern_distribution(state, columns, patterns)
            terms = summands(patterns, probabilities)
            sizes, outer = np.abs(getval(terms)), patterns.sum(axis=1) > photons - 2
            if (
                getval(probabilities).sum() > 1 - 1e-12
                and sizes[outer].sum() <= 1e-12 * sizes.sum()
            ):
                return anp.sum(terms)
            photons += 2 + photons // 4
    except LimitError as error:
        raise LimitError(
            f"This {measurement.kind} cannot be computed exactly: {reason}, and its outcomes on "
            f"{len(columns)} wires are too many to enumerate. Set shots to estimate it from "
            "samples, as in qml.qnode(dev, shots=1000)."
        ) from error


def _reach(state: GaussianState, columns: Array) -> int:
    """About where the tail of the total photon number falls below 1e-12."""
    rows = np.concatenate([columns, columns + state.modes])
    values = np.linalg.eigvalsh(state.detached.moments.excess[np.ix_(rows, rows)])
    ratio = max(np.abs(values / (1 + values)).max(), 1e-3)
    return int(state.detached.mean_photons[columns].sum() - 28 / np.log(ratio)) + 2


def _up_to(photons: int, wires: int) -> Array:
    """All patterns with at most this many photons."""
    if math.comb(photons + wires, wires) > PATTERN_LIMIT:
        raise LimitError(f"More than the limit of {PATTERN_LIMIT} patterns matter.")
    patterns = np.zeros((1, 0), dtype=np.int64)
    for _ in range(wires):
        row, count = np.nonzero(patterns.sum(axis=1)[:, None] + np.arange(photons + 1) <= photons)
        patterns = np.column_stack([patterns[row], count])
    return patterns


def exact_state(circuit: Circuit, columns: Array, tensors: Sequence[Tensor]) -> GaussianState:
    """The state on all wires, in the order of `columns`. It is traced if the tensors are."""

    def state_at(*params: Tensor) -> GaussianState:
        state = circuit.state(params).check()
        return side_by_side([(state, np.argsort(columns)[: circuit.modes])], len(columns))

    if not any(map(is_live, tensors)):  # copies, so that it shares no memory with the caller
        return state_at(*(np.array(detach(tensor), dtype=float) for tensor in tensors))

    def moments(*params: Tensor) -> Tensor:
        excess, mean = state_at(*params).moments.parts
        return anp.vstack([excess, np.zeros(len(excess)) if mean is None else mean])

    both = lift(moments, tensors, (2 * len(columns) + 1, 2 * len(columns)))
    return GaussianState(Moments(both[:-1], both[-1]))
