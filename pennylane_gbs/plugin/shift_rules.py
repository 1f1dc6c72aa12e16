"""Exact derivatives from shifted circuits.

Move some gates' arguments by `t` times given rates. An output's `a` is then a sum of terms
`t^k exp(λt)`, whose exponents follow from the gates that it has passed. A photon number is a
product of two such sums, so a few values of it fix its derivative (Banchi, Quesada and Arrazola,
case II of the appendix; Wierichs et al., arXiv:2107.12390).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..numerics.mesh import upper_modes
from ..programs.gates import Gate
from ..types import Array

Terms = frozenset[tuple[complex, int]]
"""The pairs `(λ, k)`."""

MOST_TERMS = 129

_CONSTANT: Terms = frozenset({(0j, 0)})
_LINEAR, _PHASE, _MIXING, _GAIN = None, (0, 1j), (1j, -1j), (1, -1)
_EXPONENTS: dict[str, tuple] = {
    "Beamsplitter": (_MIXING, (0, 1j, -1j)),
    "ControlledAddition": (_LINEAR,),
    "ControlledPhase": (_LINEAR,),
    "Displacement": (_LINEAR, _PHASE),
    "Loss": (_LINEAR,),
    "MachZehnder": (_PHASE, _PHASE),
    "QuadraticPhase": (_LINEAR,),
    "Rotation": ((1j,),),
    "Squeezing": (_GAIN, _PHASE),
    "SymmetricMachZehnder": (_PHASE, _PHASE),
    "Thermal": (_LINEAR,),
    "ThermalLoss": (_LINEAR, _LINEAR),
    "TwoModeSqueezing": (_GAIN, _PHASE),
}
"""For each argument, the `λ` that a gate brings in at the rate 1. Loss moves in `√transmission`."""

_PASSIVE = ("Beamsplitter", "MachZehnder", "Rotation", "SymmetricMachZehnder")


class NoRule(ValueError):
    """The message says what stands in the way."""


class Rule(NamedTuple):
    """`f'(0) = Σ coefficients · f(shifts)`."""

    shifts: Array
    coefficients: Array


def is_transmission(gate: Gate, position: int) -> bool:
    return gate.name in ("Loss", "ThermalLoss") and position == 0


def moved(gate: Gate, rates: Sequence[Array], shift: float) -> Gate:
    """The gate with each argument moved by `shift` times its rate."""
    params = list(gate.params)
    for k, rate in enumerate(rates):
        if rate.any() and is_transmission(gate, k):
            amplitude = np.sqrt(params[k]) + shift * _amplitude_rate(params[k], rate)
            params[k] = np.minimum(amplitude**2, 1)
        elif rate.any():
            params[k] = params[k] + shift * rate
    return gate._replace(params=tuple(params))


def rule_for(gates: Sequence[Gate], rates: Sequence[Sequence[Array]], degree: int) -> Rule:
    """For a product of `degree` photon numbers. `rates` has an array for each gate's argument."""
    ladder = _ladder_terms(gates, rates)
    number = _product(ladder, _conjugate(ladder))
    terms = (number if degree == 1 else _product(number | _CONSTANT, number)) | _CONSTANT
    if terms == _CONSTANT:
        return Rule(np.zeros(0), np.zeros(0))
    exponents = np.array([exponent for exponent, _ in terms])
    powers = np.array([power for _, power in terms])
    fastest = max(np.abs(rate).max(initial=0) for own in rates for rate in own)
    low, high = _room(gates, rates)

    # Of the evenly spaced shifts that fit, take those whose sum has the least noise.
    period = np.pi / min(np.abs(exponents.imag[exponents.imag != 0]), default=np.inf)
    widths = [width for width in np.geomspace(1e-3, 4, 37) / fastest if width <= max(-low, high)]
    widths += [min(period, max(-low, high))] if period else []
    rules = [_solved(exponents, powers, max(-w, low), min(w, high)) for w in widths]
    found = [rule for rule in rules if rule is not None]
    if not found:
        raise NoRule("its gates share a parameter at rates that no few shifts can tell apart")
    return min(found, key=lambda rule: len(rule.shifts) * np.square(rule.coefficients).sum())


def _solved(exponents: Array, powers: Array, low: float, high: float) -> Rule | None:
    """Shifts come in opposite pairs where there is room, and then the centre is not needed."""
    size, paired = len(exponents), low == -high
    count = size - size % 2 if paired else size
    shifts = low + (high - low) * (np.arange(count) + 0.5) / count
    values = (shifts / max(-low, high)) ** powers[:, None] * np.exp(np.outer(exponents, shifts))
    slopes = np.where(powers == 0, exponents, (powers == 1) / max(-low, high))
    matrix, wanted = np.vstack([values.real, values.imag]), np.hstack([slopes.real, slopes.imag])
    coefficients = np.linalg.lstsq(matrix, wanted, rcond=1e-13)[0]
    error = np.abs(matrix @ coefficients - wanted).max()
    return Rule(shifts, coefficients) if error <= 1e-9 * np.abs(wanted).max() else None


def _room(gates: Sequence[Gate], rates: Sequence[Sequence[Array]]) -> tuple[float, float]:
    """The shifts that keep channels valid, and change the brightness only moderately."""
    low, high = -np.inf, np.inf
    for gate, own in zip(gates, rates, strict=True):
        for k, rate in enumerate(own):
            moving = rate != 0
            if not moving.any() or gate.name == "Mesh":
                continue
            value, kind = np.broadcast_to(gate.params[k], rate.shape), _EXPONENTS[gate.name][k]
            if is_transmission(gate, k):
                rate, ends = _amplitude_rate(value, rate), (-np.sqrt(value), 1 - np.sqrt(value))
            elif gate.name.startswith("Thermal"):
                ends = -value, 1 + value
            elif kind in (_GAIN, _LINEAR):
                ends = 0 * value - 0.5, 0 * value + 0.5
            else:
                continue
            shifts = np.array([end[moving] / rate[moving] for end in ends])
            low, high = max(low, shifts.min(axis=0).max()), min(high, shifts.max(axis=0).min())
    return low, high


def _amplitude_rate(transmission: Array, rate: Array) -> Array:
    if np.any((transmission == 0) & (rate != 0)):
        raise NoRule("a trained transmission is exactly 0")
    return rate / (2 * np.sqrt(np.where(rate != 0, transmission, 1)))


def _ladder_terms(gates: Sequence[Gate], rates: Sequence[Sequence[Array]]) -> Terms:
    """Those in the `a` of any output. Gates that no light passes in a row do not multiply."""
    terms: dict[int, Terms] = defaultdict(lambda: _CONSTANT)
    for name, modes, own, inverse in _applications(gates, rates):
        here = frozenset().union(*(terms[mode] for mode in modes))
        if name == "WAW" and (here != _CONSTANT or any(own)):
            raise NoRule("weights are trained, or follow a trained gate")
        if name not in _PASSIVE:  # it may add light, and unless it is passive it mixes in a†
            here |= (
                _CONSTANT if name in ("Interferometer", "Loss") else _CONSTANT | _conjugate(here)
            )
        for k, rate in enumerate(own):
            if rate and name not in _EXPONENTS:
                raise NoRule(f"it trains {name}, whose entries cannot be shifted one by one")
            if rate:
                here = _product(here, _factor(_EXPONENTS[name][k], rate, inverse))
        terms.update(dict.fromkeys(modes, here))
    return frozenset().union(*terms.values())


def _applications(gates: Sequence[Gate], rates: Sequence[Sequence[Array]]) -> Iterator[tuple]:
    """(name, modes, the rate of each argument, inverse) for each use of a gate, in order."""
    for gate, own in zip(gates, rates, strict=True):
        name, rows = gate.name, gate.modes
        if name == "Mesh":
            count = max(rate.size for rate in own)
            upper = np.concatenate([np.zeros(0, int), *upper_modes(rows.size, count)])
            name, rows = "Beamsplitter", rows[0][upper[:, None] + [0, 1]]
        if name in (*_EXPONENTS, "WAW"):
            table = np.column_stack([np.broadcast_to(rate, len(rows)) for rate in own]).tolist()
        else:
            table = [[rate.any() for rate in own]] * len(rows)
        uses = list(zip(rows.tolist(), table, strict=True))
        for modes, values in uses[::-1] if gate.name == "Mesh" and gate.inverse else uses:
            yield name, modes, values, gate.inverse


def _factor(exponents: tuple | None, rate: float, inverse: bool) -> Terms:
    if exponents is None:
        return frozenset({(0j, 0), (0j, 1)})
    terms = frozenset((complex(exponent * rate), 0) for exponent in exponents)
    return terms | _conjugate(terms) if inverse else terms


def _conjugate(terms: Terms) -> Terms:
    return frozenset((exponent.conjugate(), power) for exponent, power in terms)


def _product(first: Terms, second: Terms) -> Terms:
    sums = ((a + b, j + k) for a, j in first for b, k in second)
    terms = frozenset((complex(round(z.real, 12), round(z.imag, 12)), power) for z, power in sums)
    if len(terms) > MOST_TERMS:
        raise NoRule(f"one parameter would need more than {MOST_TERMS - 1} shifted circuits")
    return terms
