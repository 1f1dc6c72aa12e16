"""Exact derivatives from shifted circuits.

Move some gates' arguments by `t` times given rates. The annihilation operator `a` of an output is
then a sum of terms `t^k exp(λt)`, whose exponents follow from the gates that it has passed. A
photon number is a product of two such sums, so a few values of it fix its derivative (Banchi,
Quesada and Arrazola, case II of the appendix; Wierichs et al., arXiv:2107.12390).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...optics.gates.arguments import Argument
from ...optics.gates.base import Gate, GaussianGate
from ...types import Array

Exponents = frozenset[tuple[complex, int]]
"""The pairs `(λ, k)`."""

MOST_TERMS = 129
"""The most terms that a rule may have to fit, the constant among them."""

_WIDTHS = np.geomspace(1e-3, 4, 37)
"""The half-widths that are tried for the range of shifts, as changes of the fastest argument."""

_TOLERANCE = 1e-9
"""The relative error with which a rule has to give the derivative of every term."""

_CONSTANT: Exponents = frozenset({(0j, 0)})


class NoRule(ValueError):
    """The message says what stands in the way."""


class Rule(NamedTuple):
    """`f'(0) = Σ coefficients · f(shifts)`."""

    shifts: Array
    coefficients: Array


def moved(gate: Gate, rates: Sequence[Array], shift: float) -> Gate:
    """The gate with each argument moved by `shift` times its rate."""
    params = list(gate.params)
    for k, argument in enumerate(gate.kind.arguments):
        if rates[k].any():
            params[k] = argument.shifted(
                params[k], shift * argument.shift_rate(params[k], rates[k])
            )
    return gate._replace(params=tuple(params))


def rule_for(gates: Sequence[Gate], rates: Sequence[Sequence[Array]], degree: int) -> Rule:
    """The rule for a product of `degree` photon numbers. `rates` has an array per argument."""
    ladder = _ladder_terms(gates, rates)
    number = _product(ladder, _conjugate(ladder))
    terms = number if degree == 1 else _product(number | _CONSTANT, number)
    terms |= _CONSTANT
    if terms == _CONSTANT:
        return Rule(np.zeros(0), np.zeros(0))
    exponents = np.array([exponent for exponent, _ in terms])
    powers = np.array([power for _, power in terms])
    fastest = max(np.abs(rate).max(initial=0) for own in rates for rate in own)
    low, high = _room(gates, rates)

    # Of the evenly spaced shifts that fit, take those whose sum has the least noise.
    reach = max(-low, high)
    widths = [width for width in _WIDTHS / fastest if width <= reach]
    half_period = np.pi / min(np.abs(exponents.imag[exponents.imag != 0]), default=np.inf)
    if half_period:  # of the slowest oscillation; 0 if there is none
        widths.append(min(half_period, reach))
    rules = [_solved(exponents, powers, max(-w, low), min(w, high)) for w in widths]
    found = [rule for rule in rules if rule is not None]
    if not found:
        raise NoRule(
            "its gates share a parameter at rates that would need too many shifted circuits"
        )
    return min(found, key=lambda rule: len(rule.shifts) * np.square(rule.coefficients).sum())


def _solved(exponents: Array, powers: Array, low: float, high: float) -> Rule | None:
    """The rule with evenly spaced shifts between `low` and `high`, or None if it is not exact.

    It solves `Σ_s coefficient_s f(shift_s) = f′(0)` for each term `f(t) = (t / reach)^k exp(λt)`.
    Shifts come in opposite pairs where there is room, and then the centre is not needed.
    """
    reach = max(-low, high)
    count = len(exponents)
    if low == -high:
        count -= count % 2
    shifts = low + (high - low) * (np.arange(count) + 0.5) / count
    values = (shifts / reach) ** powers[:, None] * np.exp(np.outer(exponents, shifts))
    derivatives = np.where(powers == 0, exponents, np.where(powers == 1, 1 / reach, 0.0))
    matrix = np.vstack([values.real, values.imag])
    wanted = np.hstack([derivatives.real, derivatives.imag])
    coefficients = np.linalg.lstsq(matrix, wanted, rcond=1e-13)[0]
    error = np.abs(matrix @ coefficients - wanted).max()
    return Rule(shifts, coefficients) if error <= _TOLERANCE * np.abs(wanted).max() else None


def _room(gates: Sequence[Gate], rates: Sequence[Sequence[Array]]) -> tuple[float, float]:
    """The shifts that keep channels valid, and change the brightness only moderately."""
    low, high = -np.inf, np.inf
    for gate, own in zip(gates, rates, strict=True):
        for argument, values, rate in zip(gate.kind.arguments, gate.params, own, strict=True):
            if not rate.any():
                continue
            moves = rate != 0
            values = np.broadcast_to(values, rate.shape)[moves]
            rate = argument.shift_rate(values, rate[moves])
            if not np.isfinite(rate).all():
                raise NoRule(f"a trained {argument.name} is exactly 0")
            shifts = np.array([end / rate for end in argument.room(values)])
            low = max(low, shifts.min(axis=0).max())
            high = min(high, shifts.max(axis=0).min())
    return low, high


def _ladder_terms(gates: Sequence[Gate], rates: Sequence[Sequence[Array]]) -> Exponents:
    """The terms in the `a` of any output. Only gates on one path of the light multiply."""
    terms: dict[int, Exponents] = defaultdict(lambda: _CONSTANT)
    for gate, own in zip(gates, rates, strict=True):
        for kind, use_rates, modes, inverse in _uses(gate._replace(params=tuple(own))):
            here = frozenset().union(*(terms[mode] for mode in modes.tolist()))
            if kind.is_weights and (here != _CONSTANT or any(use_rates)):
                raise NoRule("weights are trained, or follow a trained gate")
            if not kind.passive:  # it may add light, and mix in a†
                here |= _CONSTANT | _conjugate(here)
            for argument, rate in zip(kind.arguments, use_rates, strict=True):
                if rate:
                    here = _product(here, _factor(argument, rate, inverse, kind))
            terms.update(dict.fromkeys(modes.tolist(), here))
    return frozenset().union(*terms.values())


def _uses(gate: Gate) -> Iterator[Gate]:
    """Each use of a gate, in order. Its params are rates: one number for each argument."""
    kind, rates, rows, inverse = gate.kind.in_parts(gate)
    if kind.local:
        table = np.column_stack([np.broadcast_to(rate, len(rows)) for rate in rates]).tolist()
    else:
        table = [[rate.any() for rate in rates]] * len(rows)
    for modes, own in zip(rows, table, strict=True):
        yield Gate(kind, tuple(own), modes, inverse)


def _factor(argument: Argument, rate: float, inverse: bool, kind: type[GaussianGate]) -> Exponents:
    """The terms by which one argument, moving at this rate, multiplies `a`."""
    if argument.shift_terms is None or not kind.local:
        raise NoRule(f"it trains {argument.name} of {kind.__name__}, which has no shift rule")
    terms = frozenset((complex(exponent * rate), power) for exponent, power in argument.shift_terms)
    return terms | _conjugate(terms) if inverse else terms


def _conjugate(terms: Exponents) -> Exponents:
    return frozenset((exponent.conjugate(), power) for exponent, power in terms)


def _product(first: Exponents, second: Exponents) -> Exponents:
    """The terms of a product. Exponents are rounded, so that equal ones merge."""
    sums = ((a + b, j + k) for a, j in first for b, k in second)
    terms = frozenset((complex(round(z.real, 12), round(z.imag, 12)), power) for z, power in sums)
    if len(terms) > MOST_TERMS:
        raise NoRule(f"one parameter would need more than {MOST_TERMS - 1} shifted circuits")
    return terms
