"""Count the shots that a backend gives, and report them to `qml.Tracker`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pennylane as qml

from ...sampling.records import Record


class Tally:
    """Shots are counted where they arrive, and go into the tracker's next entry for a circuit.

    Attributes:
        tracker: The device's present tracker. A backward pass or a compiled function reports to
            it even if it was set after the call.
        shots: Those that are not reported yet.
    """

    def __init__(self) -> None:
        self.tracker, self.shots = qml.Tracker(), 0

    def counted(self, record: Record) -> Record:
        self.shots += record.shots
        return record

    @contextmanager
    def redrawing(self) -> Iterator[None]:
        """Do not count the shots drawn within: they repeat a seed, and were counted before."""
        shots = self.shots
        try:
            yield
        finally:
            self.shots = shots

    def report(self, *, sampled: bool = False, **entry: Any) -> None:
        """Make one entry in the tracker. With `sampled`, it takes the shots not yet reported."""
        if sampled:
            entry["shots"], self.shots = self.shots, 0
        if self.tracker.active:
            self.tracker.update(**entry)
            self.tracker.record()
