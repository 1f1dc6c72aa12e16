"""Send light through a list of gates."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cache

import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import join, place
from ..checks import as_array, as_transmission, as_weights
from ..errors import warn
from ..numerics.congruence import Maps, apply_all, apply_one
from ..programs.gates import Gate
from ..types import Array, Tensor
from .channels import LOCAL, WIDE, Channel
from .filters import Filter, check_amplitude
from .forms import Moments

FILTERS = ("WAW", "Loss")


def split_trailing(
    gates: Sequence[Gate], names: Collection[str] = FILTERS
) -> tuple[list[Gate], list[Gate]]:
    """Move to the end the gates of these names that no other gate follows on their modes."""
    body, trailing, busy = [], [], set[int]()
    for gate in reversed(gates):
        modes = gate.modes.ravel().tolist()
        if gate.name in names and busy.isdisjoint(modes):
            trailing.append(gate)
        else:
            body.append(gate)
            busy.update(modes)
    return body[::-1], trailing[::-1]


def without_idle_resets(gates: Sequence[Gate]) -> list[Gate]:
    """Leave out resets of modes that are still in the vacuum, so that pure light stays so."""
    kept, touched = [], set[int]()
    for gate in gates:
        modes = gate.modes.ravel().tolist()
        if gate.name != "Vacuum" or not touched.isdisjoint(modes):
            kept.append(gate)
            touched.update(modes)
    return kept


def discarding(first: int, modes: int) -> list[Gate]:
    """What ends the gates of a state whose modes from `first` on are ancillas."""
    return [Gate.across("Discard", np.arange(first, modes))] if first < modes else []


def filter_of(gate: Gate, modes: int) -> Filter:
    """A checked `WAW` or `Loss`, with the value 1 on the modes that it leaves alone."""
    if gate.inverse:
        raise _no_inverse(gate.name)
    own, is_loss = gate.modes.ravel(), gate.name == "Loss"
    values = gate.params[0] * np.ones(len(own))
    if is_loss:
        as_transmission(getval(values), "Loss: transmission")
    else:
        as_weights(getval(values), len(own))
    if not np.array_equal(own, np.arange(modes)):
        values = place(values, (own,), (modes,)) + ~np.isin(np.arange(modes), own)
    return Filter(values, is_loss)


def evolved(light: Moments, gates: Sequence[Gate]) -> Moments:
    """The light after these gates, none of which is a `WAW`.

    Gates on few modes are gathered into runs, and each run takes one compiled sweep.
    """
    run, gains = list[Gate](), [1.0]
    with np.errstate(over="ignore", invalid="ignore"):  # the check of the result names overflow
        for gate in gates:
            if gate.name == "Discard":
                light, run = _swept(light, run, gains).marginal(np.arange(gate.modes.min())), []
                continue
            if gate.name in LOCAL or 4 * gate.modes.size <= light.modes:
                run.append(gate)
                continue
            light, run, channel = _swept(light, run, gains), [], _channel([gate])
            gains.append(np.abs(getval(channel.transform)).max())
            noise = None if channel.noise is None else channel.noise[0]
            rows = _rows(gate.modes, light.modes)[0]
            parts = apply_one(light.excess, light.mean, rows, channel.transform[0], noise)
            light = Moments(*parts, light.pure and channel.unitary)
        light = _swept(light, run, gains)
        light.with_parts([getval(part) for part in light.parts]).check()
    if 1e-16 * max(gains) ** 4 > 1e-6 * (1 + np.abs(getval(light.excess)).max()):
        warn(
            f"A gate stretches the light {max(gains):.0f}-fold, and most of that is undone later. "
            "Rounding may then spoil the result. Keep such squeezing below r = 5."
        )
    return light


def _swept(light: Moments, gates: Sequence[Gate], gains: list[float]) -> Moments:
    if not gates:
        return light
    groups: dict[object, list[Gate]] = defaultdict(list)
    turns: dict[object, list[int]] = defaultdict(list)
    turn = 0
    for gate in gates:
        key: object = (gate.name, gate.inverse) if gate.name in LOCAL else turn
        groups[key].append(gate)
        turns[key] += range(turn, turn + len(gate.modes))
        turn += len(gate.modes)

    stacks, pure = [], light.pure
    for key, group in groups.items():
        transform, noise, shift, unitary = _channel(group)
        rows = _rows(np.concatenate([gate.modes for gate in group]), light.modes)
        gains.append(np.abs(getval(transform)).max())
        orthogonal = unitary and noise is None and shift is None
        stacks.append(Maps(np.array(turns[key]), rows, transform, noise, shift, orthogonal))
        pure = pure and unitary
    return Moments(*apply_all(light.excess, light.mean, stacks), pure)


def _channel(group: Sequence[Gate]) -> Channel:
    """The stacked channels of gates that share a name and a direction."""
    name, params, modes, inverse = group[0]
    if name in LOCAL:
        sizes = [len(gate.modes) for gate in group]
        params = tuple(
            join(sizes, *parts) for parts in zip(*(g.params for g in group), strict=True)
        )
        check_finite(name, params)
        for gate in group if name.endswith("Loss") and isbox(params[0]) else ():
            check_amplitude(gate.params[0], "transmission")
        channel = LOCAL[name](*params)
    else:
        params = tuple(x if isbox(x) else np.asarray(x) for x in params)
        check_finite(name, params)
        channel = WIDE[name](*params, modes=modes.size)
    if not inverse:
        return channel
    # A trained unitary matrix could move toward loss, so it is not marked, but has an inverse.
    numbers = getval(channel.transform)
    orthogonal = np.allclose(numbers @ numbers.transpose(0, 2, 1), np.eye(numbers.shape[1]))
    if name.endswith("Loss") or not (channel.unitary or orthogonal):
        raise _no_inverse(name)
    return channel.inverse()


def check_finite(name: str, params: Sequence[Tensor]) -> None:
    """Refuse NaN and infinity, by the names of the gate and of its argument."""
    for position, values in enumerate(map(getval, params)):
        if not np.isfinite(values).all():
            as_array(values, f"{name}: {_arguments((LOCAL | WIDE)[name])[position]}")


@cache
def _arguments(function: Callable) -> list[str]:
    return list(inspect.signature(function).parameters)


def _rows(modes: Array, total: int) -> Array:
    return np.hstack([modes, modes + total])


def _no_inverse(name: str) -> ValueError:
    return ValueError(
        f"{name} loses or filters light here, so it has no adjoint that undoes it. Apply "
        "qml.adjoint to unitary gates only."
    )
