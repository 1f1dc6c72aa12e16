"""Read the post-selections of a tape."""

from functools import lru_cache
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.queuing import AnnotatedQueue

from ...exact.selection import Selection
from ...inputs.wires import Columns, plain_label
from ...optics.detectors.banks import as_detector
from ...optics.detectors.readout import Readout
from ..ops.selection import Postselect
from .steps import does_nothing, is_selection


def selection_of(operations: list, columns: Columns, readout: Readout) -> Selection | None:
    conditions: list[tuple[tuple[int, ...], int]] = []
    ended: set = set()
    for op in operations:
        if is_selection(op):
            ended.update(map(plain_label, op.wires))
            conditions += _conditions(op, columns.locate(op.wires).tolist(), readout)
        elif ended and not does_nothing(op) and (both := ended & set(map(plain_label, op.wires))):
            raise DeviceError(
                f"{op.name} follows a post-selection on the wire {both.pop()!r}, whose light the "
                "detector has taken. Put the post-selection last, after the detectors."
            )
    return _selection(tuple(conditions), readout) if conditions else None


_selection = lru_cache(4)(Selection)
"""A selection keeps the list of its patterns, which the next call can then use too."""


def _conditions(op: Any, modes: list[int], readout: Readout) -> list[tuple[tuple[int, ...], int]]:
    """The conditions of one post-selection: some modes, and the total that they must report."""
    if not isinstance(op, Postselect):
        if op.postselect is None or op.reset:
            raise DeviceError(
                "qml.measure is supported only as a post-selection, with postselect= and without "
                "reset. To see a wire's outcomes, return qml.sample or qml.probs."
            )
        with AnnotatedQueue():  # a spare queue keeps it off the tapes of all threads
            op = Postselect([op.postselect], op.wires)
    outcome, total, meant = op.hyperparameters.values()
    found = [(tuple(modes), total)]
    if outcome is not None:
        found = [((mode,), value) for mode, value in zip(modes, outcome, strict=True)]
    if meant is not None and any(outcome) and as_detector(meant) != readout.usual:
        raise DeviceError(
            f"The program's select= is for {meant} detectors, but the device has "
            f"detector={readout.usual.name!r}. Use qml.device('gbs.waw', detector={meant!r})."
        )
    has_highest = readout.unusual or not readout.usual.counts_photons
    for own, value in found:
        if has_highest and value > (most := readout.most(np.array(own)).sum()):
            cause = "a threshold detector reports 0 or 1. Use detector='pnr' for photon counts"
            if readout.usual.counts_photons:
                cause = f"its detectors report at most {most:.0f}. Give them more bins or rows"
            raise DeviceError(f"The outcome of {op} cannot occur: {cause}.")
    return found
