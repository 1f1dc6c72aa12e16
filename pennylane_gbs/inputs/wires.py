"""Wire labels, and the column that each has in states and samples."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sized
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from pennylane.exceptions import WireError
from pennylane.wires import Wires

from ..autodiff.frameworks import detach
from ..types import Array
from .sizes import check_modes


def plain_label(wire: Any) -> Hashable:
    """A 0-d tensor does not hash like the integer that it equals, so it becomes that integer."""
    return detach(wire).item() if getattr(wire, "shape", None) == () else wire


def as_wires(wires: Any, owner: str, count: int | None = None) -> Wires:
    """At least one wire, or exactly `count`, all different."""
    if type(wires) is range and 0 < len(wires) == (count or len(wires)):
        check_modes(len(wires), f"{owner}: wires")
        return _wires_in(wires)
    wires = plain_label(wires)
    if isinstance(wires, Sized) and not isinstance(wires, str):
        check_modes(len(wires), f"{owner}: wires")
    if isinstance(wires, str) or not isinstance(wires, Iterable):
        wires = [] if wires is None else [wires]
    labels = [wire if type(wire) is int else plain_label(wire) for wire in wires]
    if not labels:
        raise ValueError(f"{owner} needs at least one wire. Give wires=range(modes), or labels.")
    if count not in (None, len(labels)):
        raise ValueError(f"{owner} acts on {count} wires, but got {labels}. Give exactly {count}.")
    try:
        return Wires(labels)
    except WireError as error:
        repeated = [label for label, times in Counter(map(repr, labels)).items() if times > 1]
        cause = f"repeats {', '.join(repeated)}" if repeated else f"is not valid ({error})"
        raise RepeatedWires(f"{owner}: wires {cause}. Give each wire once.") from None


@lru_cache(64)
def _wires_in(labels: range) -> Wires:
    return Wires(labels)


class RepeatedWires(WireError, ValueError):
    """PennyLane's own error, which is also bad input like any other."""


class Columns:
    """Numbers the wires in the order in which they are first located."""

    def __init__(self, allowed: Collection[Hashable] | None) -> None:
        self.allowed = allowed
        self.index: dict[Hashable, int] = {}
        self.vertices: dict[Hashable, Hashable] = {}

    def names(self, columns: Iterable[int]) -> tuple[tuple, tuple]:
        """The vertex of a base on each of these columns, or else its wire; and the wires."""
        every = list(self.index)
        wires = tuple(every[k] for k in columns)
        return tuple(self.vertices.get(wire, wire) for wire in wires), wires

    def locate(self, wires: Collection[Hashable]) -> Array:
        wires = getattr(wires, "labels", wires)  # a tuple, which is quicker to go through
        with suppress(KeyError, TypeError):  # unless one is new, or is a tensor
            return np.array([self.index[wire] for wire in wires], np.int64)
        labels = [wire if type(wire) is int else plain_label(wire) for wire in wires]
        new = list(dict.fromkeys(label for label in labels if label not in self.index))
        if new and self.allowed is not None and (unknown := set(new) - set(self.allowed)):
            raise WireError(
                f"The circuit uses the wires {sorted(unknown, key=str)}, which the device does "
                "not have. Add them to its wires, or leave wires=None."
            )
        if new:
            check_modes(len(self.index) + len(new), "The circuit")
            self.index.update({label: k for k, label in enumerate(new, len(self.index))})
        return np.array([self.index[label] for label in labels], dtype=np.int64)

    def in_natural_order(self, wires: Iterable[Hashable]) -> list[Hashable]:
        """The device's order if it has one. Otherwise integers rise, and other labels stay put."""
        labels = dict.fromkeys(map(plain_label, wires))
        if self.allowed is not None:
            return list(dict.fromkeys([*(w for w in self.allowed if w in labels), *labels]))
        whole = [label for label in labels if isinstance(label, int)]
        return list(sorted(whole) if len(whole) == len(labels) else labels)
