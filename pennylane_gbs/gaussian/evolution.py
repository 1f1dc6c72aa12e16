"""Send light through a list of gates."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.stacks import outer
from ..autodiff.tracing import crop
from ..numerics.matrices.congruence import Maps, apply_all, apply_one
from ..numerics.precision import warn_or_refuse
from ..optics.gates.base import Gate, no_inverse
from ..optics.gates.homodyne import conditioned
from ..optics.gates.matrices import Discard
from ..types import Array, Tensor
from .filters import Filter
from .forms import Moments
from .stretches import ROUNDING, Stretches

_NARROW = 4
"""A gate counts as narrow if the light has at least this many times its modes."""

_REPEATS = 2
"""How often the gates are run again, to measure an error."""


def split_trailing(
    gates: Sequence[Gate], with_phases: bool = False
) -> tuple[list[Gate], list[Gate]]:
    """Move to the end the filters, and perhaps the phases, that no other gate follows."""
    body, trailing = [], []
    busy: set[int] = set()
    for gate in reversed(gates):
        modes = gate.modes.ravel().tolist()
        movable = gate.kind.is_filter or (with_phases and gate.kind.only_phases)
        if movable and busy.isdisjoint(modes):
            trailing.append(gate)
        else:
            body.append(gate)
            busy.update(modes)
    return body[::-1], trailing[::-1]


def without_idle_resets(gates: Sequence[Gate]) -> list[Gate]:
    """Leave out resets of modes that are still in the vacuum, so that pure light stays so."""
    kept = []
    touched: set[int] = set()
    for gate in gates:
        modes = gate.modes.ravel().tolist()
        if not gate.kind.resets or not touched.isdisjoint(modes):
            kept.append(gate)
            touched.update(modes)
    return kept


def discarding(first: int, modes: int) -> list[Gate]:
    """What ends the gates of a state whose modes from `first` on are ancillas."""
    return [Discard.across(np.arange(first, modes))] if first < modes else []


def filter_of(gate: Gate, modes: int) -> Filter:
    """A checked filter, with the value 1 on the modes that the gate leaves alone."""
    if gate.inverse:
        raise no_inverse("WAW" if gate.kind.is_weights else gate.kind.__name__)
    own = gate.modes.ravel()
    (values,) = gate.params
    if not isbox(values) or values.shape[-1:] != own.shape:
        values = values * np.ones(len(own))  # which also parts it from the caller's array
    gate.kind.check([values])
    return Filter(values, is_loss=not gate.kind.is_weights).placed(own, modes)


def evolved(light: Moments, gates: Sequence[Gate]) -> Moments:
    """The light after these gates, none of which are weights.

    Rounding is relative to the widest light on the way, and a gate that squeezes that light back
    stretches the error. Where this could cost digits, the error is measured.
    """
    stretches = Stretches(light)
    with np.errstate(over="ignore", invalid="ignore"):  # the check of the result names overflow
        result = _through(light, gates, stretches)
        if stretches.may_cost_digits and np.isfinite(getval(result.excess)).all():
            warn_or_refuse(
                _rounding_error(light, gates, result),
                "Strongly squeezed light is squeezed back, unmixed or measured by Homodyne",
                "Keep the total of such squeezing below r = 3.4.",
            )
        result.check()
    return result


def _through(light: Moments, gates: Sequence[Gate], stretches: Stretches) -> Moments:
    """Gates on few modes are gathered into runs, and each run takes one compiled sweep."""
    run: list[Gate] = []
    for conditions, group in groupby(gates, lambda gate: gate.kind.conditions):
        for measurements in on_distinct_modes(group) if conditions else ():
            light, run = _swept(light, run, stretches), []
            light = Moments(*conditioned(light.excess, light.mean, measurements), light.pure)
        for gate in () if conditions else group:
            if gate.batch and not (light.batch or any(x.batch for x in run[:1])):
                light, run = _swept(light, run, stretches), []  # once for all members
            if gate.kind is Discard:
                light, run = _swept(light, run, stretches), []
                light = light.marginal(np.arange(gate.modes.min()))
            elif gate.kind.local or _NARROW * gate.modes.size <= light.modes:
                run.append(gate)
            else:
                light, run = _swept(light, run, stretches), []
                light = _multiplied(light, gate, stretches)
    return _swept(light, run, stretches)


def on_distinct_modes(gates: Iterable[Gate]) -> list[list[Gate]]:
    """The gates in runs, none of which has a mode twice."""
    runs: list[list[Gate]] = [[]]
    taken: set[int] = set()
    for gate in gates:
        modes = gate.modes.ravel().tolist()
        if not taken.isdisjoint(modes):
            runs, taken = [*runs, []], set()
        runs[-1].append(gate)
        taken.update(modes)
    return runs


def _rounding_error(light: Moments, gates: Sequence[Gate], result: Moments) -> float:
    """The largest relative change of the result, when all numbers move in their last bits."""
    rng = np.random.default_rng(0)

    def nudged(values: Tensor, size: float = ROUNDING) -> Array:
        return getval(values) * (1 - size * rng.integers(1, 5, np.shape(getval(values))))

    excess, mean = getval(result.excess), getval(result.displacement)
    widths = np.sqrt(1 + np.abs(excess.diagonal(0, -2, -1)))
    errors = []
    for _ in range(_REPEATS):
        given = nudged(light.excess, 16 * ROUNDING)  # it has been rounded many times
        start = Moments((given + given.mT) / 2, getval(light.mean), light.pure)
        moved = [gate._replace(params=tuple(map(nudged, gate.params))) for gate in gates]
        other = _through(start, moved, Stretches(start))
        errors.append(np.max(np.abs(other.excess - excess) / outer(widths, widths)))
        errors.append(np.max(np.abs(other.displacement - mean) / (widths + np.abs(mean))))
    return 2 * float(np.max(errors))


def _multiplied(light: Moments, gate: Gate, stretches: Stretches) -> Moments:
    """One wide gate, by matrix products."""
    *stacks, lossless = gate.kind.channel_of([gate])
    stretches.measure([gate], stacks[0])
    stretches.add([gate])
    pairs = zip(stacks, (np.s_[..., 0, :, :], np.s_[..., 0, :, :], np.s_[..., 0, :]), strict=True)
    transform, noise, shift = (None if x is None else crop(x, only_use) for x, only_use in pairs)
    rows = _rows(gate.modes, light.modes)[0]
    parts = apply_one(light.excess, light.mean, rows, transform, noise, shift)
    return Moments(*parts, light.pure and (gate.kind.unitary or lossless))


def _swept(light: Moments, gates: Sequence[Gate], stretches: Stretches) -> Moments:
    """Narrow gates. The channels of all local ones of a kind are computed at once."""
    if not gates:
        return light
    groups: dict[object, list[Gate]] = defaultdict(list)
    turns: dict[object, list[int]] = defaultdict(list)
    turn = 0
    for gate in gates:
        key: object = (gate.kind, gate.inverse, gate.batch) if gate.kind.local else turn
        groups[key].append(gate)
        turns[key] += range(turn, turn + len(gate.modes))
        turn += len(gate.modes)

    stacks, pure = [], light.pure
    for key, group in groups.items():
        transform, noise, shift, lossless = group[0].kind.channel_of(group)
        unitary = group[0].kind.unitary or lossless
        rows = _rows(np.concatenate([gate.modes for gate in group]), light.modes)
        stretches.measure(group, transform)
        orthogonal = unitary and noise is None and shift is None
        stacks.append(Maps(np.array(turns[key]), rows, transform, noise, shift, orthogonal))
        pure = pure and unitary
    stretches.add(gates)
    return Moments(*apply_all(light.excess, light.mean, stacks), pure)


def _rows(modes: Array, total: int) -> Array:
    return np.concatenate([modes, modes + total], axis=1)
