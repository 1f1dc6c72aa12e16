"""How many levels a table has on each wire."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pennylane.exceptions import DeviceError

from ...inputs.checks import as_count
from ...inputs.labels import escaped
from ...inputs.wires import plain_label

Cutoff = int | dict[Hashable, int] | None


def as_cutoff(cutoff: Any, wires: Any) -> Cutoff:
    """The option of a device, which may have no `wires`."""
    if not isinstance(cutoff, Mapping):
        return None if cutoff is None else as_count(cutoff, "cutoff")
    found = {plain_label(k): as_count(x, f"cutoff[{k!a}]") for k, x in cutoff.items()}
    if wires is not None and (unknown := [k for k in found if k not in wires]):
        raise ValueError(
            f"cutoff names the wires {unknown!a}, which the device does not have. Check its keys."
        )
    return found


def cutoffs_on(cutoff: Cutoff, wires: Sequence[Hashable], name: str) -> tuple[int, ...]:
    """The cutoff of each of these wires, for the measurement of this name."""
    if cutoff is None:
        raise DeviceError(
            f"{name} needs a cutoff, since photon numbers have no upper bound. Use "
            "qml.device('gbs.waw', cutoff=...)" + (", or qml.counts." if "probs" in name else ".")
        )
    if isinstance(cutoff, int):
        return (cutoff,) * len(wires)
    if missing := [wire for wire in wires if wire not in cutoff]:
        raise DeviceError(
            escaped(f"{name} needs a cutoff for the wires {missing!r:.80}. Add them to the dict.")
        )
    return tuple(cutoff[wire] for wire in wires)
