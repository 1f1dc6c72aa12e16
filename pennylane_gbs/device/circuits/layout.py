"""Which modes the gates of a circuit act on. That depends on its shape alone, and so is cached.

A layout is made from a `Footprint` of each gate, which is also the key of the cache. It never sees
the gates themselves, so nothing that changes in them can make it stale.
"""

from collections.abc import Hashable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError

from ...inputs.wires import Columns, plain_label
from ...optics.gates.base import Reach, Stage
from ...types import Array


class Footprint(NamedTuple):
    """All that a layout knows of a gate. `kinds` tells the labels 1, 1.0 and True apart."""

    name: str
    wires: tuple[Hashable, ...]
    kinds: tuple[type, ...]
    reach: Reach
    ancillas: int
    is_filter: bool
    has_base: bool
    stage: Stage
    inverse: bool


class Layout:
    """The checked numbering of a circuit's wires.

    Attributes:
        index: The mode of each wire that a gate touches.
        total: The number of those modes and of the ancillas, which follow them.
        modes: Those of each gate, with its ancillas.
        shared: The groups of modes that fall on one detector, each with its column first.
        absorbed: For each wire whose light is reported on another, that other wire.
    """

    def __init__(self, gates: tuple[Footprint, ...], allowed: tuple[Hashable, ...] | None) -> None:
        columns = Columns(allowed)
        touched = dict.fromkeys(wire for gate in gates for wire in gate.wires)
        has_one_base = gates[0].has_base and len(gates[0].wires) == len(touched)
        columns.locate(touched if has_one_base else columns.in_natural_order(touched))
        self.index = columns.index
        self.total = len(touched)
        self.modes: list[Array] = []
        for gate in gates:
            ancillas = self.total + np.arange(gate.ancillas)
            self.modes.append(np.concatenate([columns.locate(gate.wires), ancillas]))
            self.total += gate.ancillas
        located = list(zip(gates, self.modes, strict=True))
        _check_untouched(located, self.total)
        _check_order(located, self.total)
        groups = _shared_wires(gates)
        self.shared = tuple(tuple(columns.locate(group).tolist()) for group in groups)
        self.absorbed = {wire: group[0] for group in groups for wire in group[1:]}
        self._dark = _dark_modes(located, len(touched), self.total)
        self._attenuated = {k for gate, own in located if gate.is_filter for k in own.tolist()}

    def unlit(self, measured: Array) -> list[int]:
        """The modes that are measured or attenuated, although no light can reach them."""
        dark = self._dark
        return sorted(dark & {*self._attenuated, *measured.tolist()}) if dark else []


layout_of = lru_cache(32)(Layout)


def _dark_modes(located: list[tuple[Footprint, Array]], outputs: int, total: int) -> set[int]:
    """The modes that no light reaches. The first `outputs` of all modes are not ancillas."""
    is_lit, is_noisy = np.zeros((2, total), dtype=bool)
    for gate, modes in located:
        if gate.stage:
            is_noisy[modes] |= gate.stage is Stage.DARK_COUNTS
        elif gate.reach is Reach.ALL or (gate.reach is Reach.SPREADS and is_lit[modes].any()):
            is_lit[modes] = True
    # If every lit detector has dark counts, an unlit one that has them too is no mistake.
    has_noise_throughout = (is_noisy | ~is_lit)[:outputs].all()
    is_meant = is_lit | is_noisy if has_noise_throughout else is_lit
    return set(np.flatnonzero(~is_meant).tolist())


def _check_order(located: list[tuple[Footprint, Array]], modes: int) -> None:
    """Refuse a gate that follows a later stage of the detectors on one of its wires."""
    if not any(gate.stage for gate, _ in located):
        return
    latest, stages = np.zeros(modes, dtype=int), np.zeros(modes, dtype=int)
    for number, (gate, own) in enumerate(located):
        if gate.stage and gate.inverse:
            raise DeviceError(f"gbs.{gate.name} has no adjoint. Apply it outside of qml.adjoint.")
        is_late = (stages[own] > gate.stage) | (stages[own] == Stage.REPORT)
        if is_late.any():
            earlier = located[latest[own[is_late.argmax()]]][0]
            is_dark = earlier.stage is Stage.DARK_COUNTS
            program = ", or a program with dark_counts," if is_dark else ""
            raise DeviceError(
                f"{gate.name} follows gbs.{earlier.name}{program} on the wire "
                f"{gate.wires[int(is_late.argmax())]!r}. Those belong to the detectors, so put "
                "them last. The order on a wire is gates, DarkCounts, SharedDetector, one "
                "Multiplexed or Response, and Postselect."
            )
        latest[own], stages[own] = number, gate.stage


def _shared_wires(gates: tuple[Footprint, ...]) -> list[tuple[Hashable, ...]]:
    """The wires of each shared detector. One that names the first wire of another joins them."""
    groups: dict[Hashable, tuple] = {}
    absorbed: dict[Hashable, Hashable] = {}
    for gate in gates:
        if gate.stage > Stage.DARK_COUNTS:
            check_not_absorbed(gate.name, gate.wires, absorbed)
        if gate.stage is Stage.SHARED and len(gate.wires) > 1:
            group = tuple(each for wire in gate.wires for each in groups.pop(wire, (wire,)))
            groups[group[0]] = group
            absorbed |= dict.fromkeys(group[1:], group[0])
    return list(groups.values())


def check_not_absorbed(name: str, wires: Iterable[Hashable], absorbed: dict) -> None:
    for wire in map(plain_label, wires if absorbed else ()):
        if wire in absorbed:
            raise DeviceError(
                f"{name} names the wire {wire!r}, whose light a gbs.SharedDetector has taken. "
                f"That detector reports on the wire {absorbed[wire]!r}, so name that one."
            )


def _check_untouched(located: list[tuple[Footprint, Array]], modes: int) -> None:
    """Refuse a base on a wire that an earlier gate has touched."""
    if not any(gate.has_base for gate, _ in located[1:]):
        return
    touched = np.zeros(modes, dtype=bool)
    for gate, own in located:
        if gate.has_base and touched[own].any():
            raise DeviceError(
                "A wire takes only one gbs.WAW with a base, before any other gate, but the wire "
                f"{gate.wires[int(touched[own].argmax())]!r} already holds light. To weight "
                "that light, leave the base out: gbs.WAW(weights, wires=...)."
            )
        touched[own] = True
