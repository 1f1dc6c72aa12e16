"""Exact results, for `shots=None`."""

import math
from collections import defaultdict
from collections.abc import Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from .._core.errors import LimitError
from .._core.tracing import scatter
from .._core.types import Array, Tensor
from ..gaussian.distributions import click_distribution, count_distribution
from ..gaussian.model import Model
from ..gaussian.moments import product_moments
from .circuit import Circuit, Measurement
from .expressions import Expression
from .polynomial import Polynomial, Terms, by_degree, multiply

WORK_LIMIT = 3e8
"""Arithmetic steps in the terms of a closed form beyond second degree, which are never refused."""

PATTERN_LIMIT = 300_000
"""Patterns of counts in an enumeration."""


def exact_statistics(circuit: Circuit, params: Sequence[Tensor]) -> Tensor:
    """The results of all measurements, joined in one vector."""
    circuit.check_observables(params)
    model = circuit.model(params)
    model.state._check()
    model = model.padded(circuit.idle)

    results: dict[int, Tensor] = {}
    closed: dict[int, tuple[Tensor, int]] = {}
    polynomials: list[Polynomial] = []
    for index, measurement in enumerate(circuit.measurements):
        if measurement.expression is None:
            results[index] = _probs(model, measurement, circuit.detector)
            continue
        try:
            vacuum, powers = _closed_form(model, measurement.expression, measurement.kind, params)
        except LimitError as reason:
            results[index] = _enumerated(model, measurement, params, reason)
        else:
            closed[index] = vacuum, len(polynomials)
            polynomials += powers

    means = _means(model, polynomials)
    for index, (vacuum, at) in closed.items():
        variance = circuit.measurements[index].kind == "var"
        results[index] = means[at + 1] - means[at] ** 2 if variance else vacuum + means[at]
    return anp.concatenate([anp.ravel(results[index]) for index in sorted(results)])


def _closed_form(
    model: Model, expression: Expression, kind: str, params: Sequence[Tensor]
) -> tuple[Tensor, list[Polynomial]]:
    """The observable's value in vacuum; its excess over that, and for a variance its square."""
    powers = [by_degree(expression.polynomial(params))]
    vacuum = expression.values(lambda columns: np.zeros((1, len(columns)), dtype=int), params)[0]
    powers[0].append(Terms.of(-vacuum))
    if kind == "var":
        powers.append(multiply(powers[0], powers[0]))
    width = model.kernel.width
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


def _means(model: Model, polynomials: list[Polynomial]) -> Tensor:
    """The mean of each polynomial less its value in vacuum. Like degrees are evaluated at once."""
    owners = defaultdict(list)
    for owner, polynomial in enumerate(polynomials):
        for terms in polynomial:
            owners[terms.degree].append(np.full(len(terms.coefficients), owner))
    means = np.zeros(len(polynomials))
    for terms in by_degree([terms for polynomial in polynomials for terms in polynomial]):
        if any(terms.degree):
            shares = terms.coefficients * product_moments(model, terms.dark, terms.counted)
            means = means + scatter(shares, np.concatenate(owners[terms.degree]), len(means))
    return means


def _all_patterns(levels: int, wires: int) -> Array:
    return np.indices((levels,) * wires, dtype=np.int16).reshape(wires, -1).T


def _probs(model: Model, measurement: Measurement, detector: str) -> Tensor:
    columns = measurement.columns
    if detector == "threshold":
        return click_distribution(model, columns)
    if measurement.shape[0] > 10 * PATTERN_LIMIT:
        raise LimitError(
            f"Exact qml.probs has {measurement.shape[0]:.2g} entries, past the limit of "
            f"{10 * PATTERN_LIMIT:.0e}. Lower the cutoff, measure fewer wires, or set shots."
        )
    patterns = _all_patterns(measurement.levels, len(columns)).astype(np.int64)
    return count_distribution(model, columns, patterns)


def _enumerated(
    model: Model, measurement: Measurement, params: Sequence[Tensor], reason: LimitError
) -> Tensor:
    """A mean or variance as a sum over outcomes."""
    columns, expression = measurement.columns, measurement.expression
    assert expression is not None
    position = np.zeros(model.modes, dtype=int)
    position[columns] = np.arange(len(columns))

    def summands(patterns: Array, probabilities: Tensor) -> Tensor:
        values = expression.values(lambda wanted: patterns[:, position[wanted]], params)
        if measurement.kind == "var":
            values = (values - anp.dot(probabilities, values)) ** 2
        return probabilities * values

    try:
        if not measurement.sees_counts:
            probabilities = click_distribution(model, columns)
            return anp.sum(summands(_all_patterns(2, len(columns)), probabilities))
        photons = _reach(model, columns)
        while True:  # until the outermost shells, and all that lies beyond them, round to nothing
            patterns = _up_to(photons, len(columns))
            probabilities = count_distribution(model, columns, patterns)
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


def _reach(model: Model, columns: Array) -> int:
    """About where the tail of the total photon number falls below 1e-12."""
    rows = np.concatenate([columns, columns + model.modes])
    values = np.linalg.eigvalsh(model.state._normal_moments[0][np.ix_(rows, rows)])
    ratio = max(np.abs(values / (1 + values)).max(), 1e-3)
    return int(model.state.mean_photons[columns].sum() - 28 / np.log(ratio)) + 2


def _up_to(photons: int, wires: int) -> Array:
    """All patterns with at most this many photons."""
    if math.comb(photons + wires, wires) > PATTERN_LIMIT:
        raise LimitError(f"More than the limit of {PATTERN_LIMIT} patterns matter.")
    patterns = np.zeros((1, 0), dtype=np.int64)
    for _ in range(wires):
        row, count = np.nonzero(patterns.sum(axis=1)[:, None] + np.arange(photons + 1) <= photons)
        patterns = np.column_stack([patterns[row], count])
    return patterns
