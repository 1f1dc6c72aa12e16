"""Which modes the gates of a circuit act on. That depends on its shape alone, and so is cached.

A layout is made from a `Footprint` of each gate, which is also the key of the cache. It never sees
the gates themselves, so nothing that changes in them can make it stale.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pennylane.exceptions import DeviceError

from ..gates.base import Reach
from ..inputs.wires import Columns
from ..types import Array


class Footprint(NamedTuple):
    """All that a layout knows of a gate. `kinds` tells the labels 1, 1.0 and True apart."""

    name: str
    wires: tuple[Hashable, ...]
    kinds: tuple[type, ...]
    reach: Reach
    ancillas: int
    is_filter: bool
    has_base: bool
    is_detector: bool
    inverse: bool


class Layout:
    """The checked numbering of a circuit's wires.

    Attributes:
        index: The mode of each wire that a gate touches.
        total: The number of those modes and of the ancillas, which follow them.
        modes: Those of each gate, with its ancillas.
    """

    def __init__(self, gates: tuple[Footprint, ...], allowed: tuple[Hashable, ...] | None) -> None:
        columns = Columns(allowed)
        touched = dict.fromkeys(wire for gate in gates for wire in gate.wires)
        has_one_base = gates[0].has_base and len(gates[0].wires) == len(touched)
        columns.locate(touched if has_one_base else columns.in_natural_order(touched))
        self.index, self.total, self.modes = columns.index, len(touched), list[Array]()
        for gate in gates:
            ancillas = self.total + np.arange(gate.ancillas)
            self.modes.append(np.concatenate([columns.locate(gate.wires), ancillas]))
            self.total += gate.ancillas
        located = list(zip(gates, self.modes, strict=True))
        _check_untouched(located, self.total)
        _check_detectors(located, self.total)
        self._dark = _dark_modes(located, len(touched), self.total)
        self._attenuated = {k for gate, own in located if gate.is_filter for k in own.tolist()}

    def unlit(self, measured: Array) -> list[int]:
        """The modes that are measured or attenuated, although no light can reach them."""
        dark = self._dark
        return sorted(dark & {*self._attenuated, *measured.tolist()}) if dark else []


layout_of = lru_cache(32)(Layout)


def _dark_modes(located: list[tuple[Footprint, Array]], outputs: int, total: int) -> set[int]:
    """The modes that no light reaches."""
    is_lit, is_noisy = np.zeros((2, total), dtype=bool)
    for gate, modes in located:
        if gate.is_detector:
            is_noisy[modes] = True
        elif gate.reach is Reach.ALL or (gate.reach is Reach.SPREADS and is_lit[modes].any()):
            is_lit[modes] = True
    # If every lit detector has dark counts, then those on further wires are meant, too.
    has_noise_throughout = (is_noisy | ~is_lit)[:outputs].all()
    return set(np.flatnonzero(~(is_lit | is_noisy & has_noise_throughout)).tolist())


def _check_detectors(located: list[tuple[Footprint, Array]], modes: int) -> None:
    ended = np.zeros(modes, dtype=bool)
    for gate, own in located:
        if gate.is_detector:
            ended[own] = True
            if gate.inverse:
                raise DeviceError("gbs.DarkCounts has no adjoint. Apply it outside of qml.adjoint.")
        elif ended[own].any():
            raise DeviceError(
                f"{gate.name} follows gbs.DarkCounts, or a program with dark_counts, on the wire "
                f"{gate.wires[int(ended[own].argmax())]!r}. Dark counts arise in the detectors, so "
                "put them last."
            )


def _check_untouched(located: list[tuple[Footprint, Array]], modes: int) -> None:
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
