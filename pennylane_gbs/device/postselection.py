"""Which shots a post-selection keeps, and what to say if they are too few."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from autograd.tracer import getval

from ..errors import warn
from ..exact.selection import cannot_occur
from ..gaussian.bases import side_by_side
from ..types import Array, Tensor
from .circuits.circuit import Circuit
from .measurements.weighted import Outcomes, Shots

_NEVER = 1e-15
"""No number of shots would show a rarer outcome."""

_FEW, _ENOUGH = 10, 100
"""With fewer kept shots than the first, a message says how many shots would keep the second."""

_FEWEST = 1.5
"""Conditional results are refused if the effective number of kept shots rounds to less than 2."""

_ROUGH_ERROR = 1e-3
"""The relative error of a success probability that is only quoted in a message."""

_ONE_SHOT = 1.1
"""An effective number of shots up to this is a single shot, whose weights cannot be centred."""

_ROUNDING = 1e-9
"""A margin for rounding, so that a whole number of shots or a certain success counts as such."""


def kept_shots(circuit: Circuit, shots: Shots) -> Shots:
    """The kept shots of one member, with weights that add up to 1."""
    kept = _is_kept(circuit, shots.read)
    rows = np.flatnonzero(kept)
    weights = getval(shots.weights.each)[kept]
    effective = 0.0  # Kish's effective sample size, (Σ w)² / Σ w²
    if weights.any():
        effective = weights.sum() ** 2 / (weights @ weights) + _ROUNDING
    _check_kept(circuit, shots.params, effective, int(np.count_nonzero(getval(shots.weights.each))))
    own = shots.weights.of_kept(rows) if effective > _ONE_SHOT else shots.weights
    success = shots.weights.mean(kept.astype(float))
    return Shots(shots.read.rows(rows), own, shots.params, success)


def kept_rows(circuit: Circuit, outcomes: Outcomes, params: Sequence[Array]) -> Array:
    kept = _is_kept(circuit, outcomes)
    _check_kept(circuit, params, kept.sum(), len(kept))
    return np.flatnonzero(kept)


def _is_kept(circuit: Circuit, outcomes: Outcomes) -> Array:
    assert circuit.selection is not None
    return circuit.selection.holds(outcomes(circuit.selection.columns))


def _check_kept(circuit: Circuit, params: Sequence[Tensor], kept: float, shots: int) -> None:
    """Warn or refuse if too few shots are kept. For reweighted shots, `kept` is effective."""
    if kept >= _FEW:
        return
    chance = _model_success(circuit, [getval(x) for x in params])
    needs_shots = any(measurement.is_conditional for measurement in circuit.measurements)
    if chance is not None and chance <= _NEVER and not kept:
        if needs_shots:
            raise cannot_occur(chance)
        return
    observed = max(kept, 1) / shots
    if chance:
        known = f"is {chance:.2g}"
    else:
        known = f"is {'about' if kept else 'below about'} {observed:.1g}"
    enough = float(f"{_ENOUGH / (chance or observed):.1g}")  # rounded to one digit
    message = (
        f"The post-selection kept only {kept:.0f} of {shots:,} shots. Its success probability "
        f"{known}, so about {enough:,.0f} shots would keep {_ENOUGH}. Take more, or use shots=None."
    )
    if kept < _FEWEST and needs_shots:
        raise ValueError(message)
    if chance is None or chance < 1 - _ROUNDING:
        warn(message)


def _model_success(circuit: Circuit, params: Sequence[Array]) -> float | None:
    """The model's success probability, or None if it is too costly or does not apply."""
    with suppress(ValueError):
        light = circuit.light(params).check()
        light = side_by_side([(light, np.arange(light.modes))], light.modes + circuit.idle)
        if circuit.selection:
            rates = circuit.dark_counts(params)
            return float(circuit.selection.probability(light, rates, error=_ROUGH_ERROR))
    return None
