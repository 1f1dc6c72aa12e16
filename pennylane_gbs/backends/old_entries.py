"""Find paid shots whose program has since changed in its last digits.

Entries of format 1 were written when Strawberry Fields computed the state of an imported program.
Its rounding differs from ours, and so does the hash of the text. The server still has that text.
"""

import logging
import re

from ..programs.reading import read_program
from .cloud import Missing
from .jobs import Jobs
from .outgoing import Detected

_log = logging.getLogger("pennylane_gbs")
_ROUNDING = 1e-9


class OldEntries:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._starts = jobs, jobs.journal.hostless()
        self._known: dict[str, tuple[Detected, int] | None] = {}

    def circuit_for(self, circuit: str, text: str, sizes: dict[int, int]) -> str:
        """The hash under which this program's jobs are kept. `sizes` are by their first shots."""
        if not self._starts or self._jobs.journal.stored(f"{circuit}-0-0"):
            return circuit
        wanted = Detected.of(read_program(text))
        for old, starts in self._starts.items():
            if starts != list(sizes)[: len(starts)]:
                continue
            if old not in self._known:
                self._known[old] = self._recalled(f"{old}-0-{starts[-1]}")
            known = self._known[old]
            if known and known[1] == sizes[starts[-1]] and wanted.matches(known[0], _ROUNDING):
                return old
        return circuit

    def _recalled(self, key: str) -> tuple[Detected, int] | None:
        """What a job detected, and its shots."""
        entry = self._jobs.journal.read(key)
        try:
            text = self._jobs.circuit_of(entry) if entry and entry.id else ""
            shots = re.search(r"shots=([0-9]+)", text)
            return (Detected.of(read_program(text)), int(shots[1])) if shots else None
        except Missing:
            _log.warning("The server no longer has the program of the journal entry %s.", key)
        except ValueError:  # a program that we cannot read is not one that we would send
            pass
        return None
