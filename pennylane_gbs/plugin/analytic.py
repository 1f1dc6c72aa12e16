"""Exact results, for `shots=None`."""

import math
from collections import defaultdict
from collections.abc import Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.lift import lift
from ..autodiff.tracing import gather, scatter
from ..errors import LimitError
from ..frameworks import detach, is_live
from ..gaussian.bases import side_by_side
from ..gaussian.distributions import (
    all_patterns,
    click_distribution,
    click_totals,
    pattern_distribution,
)
from ..gaussian.forms import Moments
from ..gaussian.moments import outcome_covariance, outcome_means, product_moments
from ..gaussian.state import GaussianState
from ..gaussian.totals import total_law
from ..types import Array, Tensor
from .circuit import Circuit
from .discrepancy import from_strings
from .expressions import Expression
from .polynomial import Polynomial, Terms, by_degree, multiply
from .readout import Measurement
from .shortfall import shortfall

WORK_LIMIT = 3e8
"""Arithmetic steps in the terms of a closed form beyond second degree, which are never refused."""

PATTERN_LIMIT = 300_000
"""Patterns of counts in an enumeration."""


def exact_statistics(
    circuit: Circuit, state: GaussianState, params: Sequence[Tensor], seed: int
) -> Tensor:
    """The results of all measurements, joined in one vector. `seed` draws the strings of an MMD."""
    circuit.check_observables(params)
    state = side_by_side([(state.check(), np.arange(circuit.modes))], circuit.modes + circuit.idle)

    noise = circuit.dark_counts(params)
    results: dict[int, Tensor] = {}
    closed: dict[int, tuple[Tensor, int]] = {}
    polynomials: list[Polynomial] = []
    for index, measurement in enumerate(circuit.measurements):
        if not measurement.is_statistic:
            continue
        if measurement.kind == "cvar":
            reason = LimitError("it has no closed form")
            results[index] = _enumerated(state, noise, measurement, params, reason)
            continue
        if measurement.expression is None or measurement.kind == "totals":
            results[index] = _table(state, noise, measurement, circuit.detector, [seed, index])
            continue
        try:
            vacuum, powers = _closed_form(state, measurement.expression, measurement.kind, params)
        except LimitError as reason:
            results[index] = _enumerated(state, noise, measurement, params, reason)
        else:
            closed[index] = vacuum, len(polynomials)
            polynomials += powers

    means = _means(state, noise, polynomials)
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


def _means(state: GaussianState, noise: Tensor, polynomials: list[Polynomial]) -> Tensor:
    """The mean of each polynomial less its value in vacuum. Like degrees are evaluated at once."""
    owners = defaultdict(list)
    for owner, polynomial in enumerate(polynomials):
        for terms in polynomial:
            owners[terms.degree].append(np.full(len(terms.coefficients), owner))
    means = np.zeros(len(polynomials))
    for terms in by_degree([terms for polynomial in polynomials for terms in polynomial]):
        if any(terms.degree):
            shares = terms.coefficients * product_moments(state, terms.dark, terms.counted, noise)
            means = means + scatter(shares, np.concatenate(owners[terms.degree]), len(means))
    return means


def _table(
    state: GaussianState, noise: Tensor, measurement: Measurement, detector: str, seed: list[int]
) -> Tensor:
    """The results that are not moments of one observable."""
    kind, columns = measurement.kind, measurement.columns
    if kind == "means":
        return gather(outcome_means(state, detector, noise), columns)
    if kind == "covariances":
        return outcome_covariance(state, columns, detector, noise)
    if kind == "mmd":
        noise, rng = np.zeros(state.modes) if noise is None else noise, np.random.default_rng(seed)
        return from_strings(state, noise, columns, rng, **measurement.process.options)
    if kind == "totals" and measurement.sees_counts:
        dark = 0.0 if noise is None else anp.sum(noise[columns])
        return total_law(state.moments.marginal(columns), dark, measurement.levels)
    if kind == "totals":
        return click_totals(state, [columns], noise)
    if detector == "threshold":
        return click_distribution(state, columns, noise)
    if measurement.shape[0] > 10 * PATTERN_LIMIT:
        raise LimitError(
            f"Exact qml.probs has {measurement.shape[0]:.2g} entries, past the limit of "
            f"{10 * PATTERN_LIMIT:.0e}. Lower the cutoff, measure fewer wires, or set shots."
        )
    patterns = all_patterns(measurement.levels, len(columns)).astype(np.int64)
    return pattern_distribution(state, columns, patterns, noise)


def _enumerated(
    state: GaussianState,
    noise: Tensor,
    measurement: Measurement,
    params: Sequence[Tensor],
    reason: LimitError,
) -> Tensor:
    """A statistic of one observable, as a sum over outcomes."""
    columns, expression = measurement.columns, measurement.expression
    assert expression is not None
    position = np.zeros(state.modes, dtype=int)
    position[columns] = np.arange(len(columns))

    def summed(patterns: Array, probabilities: Tensor) -> tuple[Tensor, Array]:
        """The statistic, and the size of each outcome's term."""
        values = expression.values(lambda wanted: patterns[:, position[wanted]], params)
        if measurement.kind == "var":
            values = (values - anp.dot(probabilities, values)) ** 2
        alpha = measurement.process.options["alpha"] if measurement.kind == "cvar" else 1
        return shortfall(values, probabilities, alpha), np.abs(getval(probabilities * values))

    try:
        if not measurement.sees_counts:
            probabilities = click_distribution(state, columns, noise)
            return summed(all_patterns(2, len(columns)), probabilities)[0]
        photons = _reach(state, columns)
        while True:  # until the outermost shells, and all that lies beyond them, round to nothing
            patterns = _up_to(photons, len(columns))
            probabilities = pattern_distribution(state, columns, patterns, noise)
            result, sizes = summed(patterns, probabilities)
            outer = sizes[patterns.sum(axis=1) > photons - 2].sum()
            if getval(probabilities).sum() > 1 - 1e-12 and outer <= 1e-12 * sizes.sum():
                return result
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
