"""Find shots in a journal by their state, when the text of their program differs.

An entry is named by a hash of its program's text, whose last digits depend on the processor and on
the libraries. So if no name fits, the states are compared. A fingerprint of each state picks the
few programs that are worth reading, and a large journal keeps those in the file `.index`, which
can be deleted at any time. Entries without a program get it from the server, if that still can.
"""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import warn
from ...formats.programs.reading import read_program
from ...gaussian.equivalence import fingerprint
from .cloud import Missing
from .jobs import Jobs
from .journal import Entry
from .outgoing import Detected

_ROUNDING = 1e-9
_FEWEST_INDEXED = 50
_MOST_FORGOTTEN = 20
"""Stop asking a server for programs once it has forgotten this many jobs."""


class _Summary(NamedTuple):
    """What is known of a circuit from the last job of its first request. None means unknown."""

    target: str | None = None
    fingerprint: float | None = None
    request: list[int] | None = None
    shots: int | None = None
    modes: int | None = None


class Lookup:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs, self._journal = jobs, jobs.journal
        self._starts: dict[str, set[int]] = defaultdict(set)
        self._summaries: dict[str, _Summary] = {}
        self._unindexed: list[str] = []
        self._asked: set[str] = set()
        self._forgotten = 0
        self._reported: set[str] = set()

    def circuit_for(self, circuit: str, text: str, sizes: dict[int, int]) -> str:
        """The hash under which this program's jobs are kept. `sizes` has their shots by start."""
        if not self._journal.folder or self._journal.stored(f"{circuit}-0-0"):
            if self._summaries.get(circuit) and self._summaries[circuit].request is None:
                self._summarise(circuit, text, _request(sizes))
            return circuit
        self._take_in_new_entries()
        wanted = Detected.of(read_program(text))
        found = self._match(wanted, _target(text), sizes)
        unknown = [] if found else self._without_program(wanted.state.modes, sizes)
        recalled = [old for old in unknown if self._recall(old)]
        if recalled:
            found = self._match(wanted, _target(text), sizes)
        if found and self._summaries[found].request is None:
            self._summarise(found, text, _request(sizes))
        self._write_index()
        if not found:
            self._report([old for old in unknown if self._summaries[old].fingerprint is None])
        return found or circuit

    def _match(self, wanted: Detected, target: str | None, sizes: dict[int, int]) -> str | None:
        mark = fingerprint(wanted.state)
        near = [
            circuit
            for circuit, summary in self._summaries.items()
            if summary.fingerprint is not None and abs(summary.fingerprint - mark) < 4 * _ROUNDING
        ]
        for circuit in sorted(near):
            if self._summaries[circuit].target == target and self._has_size(circuit, sizes):
                entry = self._entry(circuit)
                stored = _detected(entry.program if entry else None)
                if stored and wanted.matches(stored, _ROUNDING):
                    return circuit
        return None

    def _has_size(self, circuit: str, sizes: dict[int, int]) -> bool:
        summary, starts = self._summaries[circuit], sorted(self._starts[circuit])
        if summary.request is not None:
            return summary.request == _request(sizes)
        return starts == list(sizes)[: len(starts)] and summary.shots in (None, sizes[starts[-1]])

    def _without_program(self, modes: int, sizes: dict[int, int]) -> list[str]:
        return [
            circuit
            for circuit, summary in self._summaries.items()
            if summary.fingerprint is None and summary.modes in (None, modes)
            if self._has_size(circuit, sizes)
        ]

    def _recall(self, circuit: str) -> bool:
        """Whether an entry has now got its program from the server."""
        if circuit in self._asked or self._forgotten >= _MOST_FORGOTTEN:
            return False
        entry = self._entry(circuit)
        try:
            text = entry and entry.id and (entry.program or self._jobs.circuit_of(entry))
        except Missing:
            text, self._forgotten = None, self._forgotten + 1
        self._asked.add(circuit)
        if entry and text:
            self._journal.amend(self._key(circuit), entry._replace(program=text))
            self._summarise(circuit, text, None)
        return bool(text)

    def _report(self, unknown: list[str]) -> None:
        finished = [circuit for circuit in unknown if self._summaries[circuit].modes]
        if set(finished) - self._reported:
            warn(
                f"New shots are about to be paid for, although the journal has {len(finished)} "
                "older requests of the same size, whose programs are unknown and may be this one. "
                "To use their shots, pass gbs.read_samples(path) to gbs.backends.Recorded; one "
                f"such path is {self._journal.stored(self._key(finished[0]))}."
            )
            self._reported.update(finished)

    # What is known of the entries.

    def _key(self, circuit: str) -> str:
        return f"{circuit}-0-{max(self._starts[circuit])}"

    def _entry(self, circuit: str) -> Entry | None:
        """Read an entry. A damaged one is skipped here, and reported when it is requested."""
        with contextlib.suppress(ValueError):
            return self._journal.read(self._key(circuit))
        return None

    def _take_in_new_entries(self) -> None:
        jobs, is_first_look = self._journal.new_jobs(), not self._starts
        for circuit, start in jobs:
            self._starts[circuit].add(start)
        indexed = self._read_index() if is_first_look and jobs else {}
        for circuit in {circuit for circuit, _ in jobs} - self._summaries.keys():
            if circuit in indexed:
                self._summaries[circuit] = _Summary(*indexed[circuit])
            elif entry := self._entry(circuit):
                shape = (None, None) if entry.samples is None else entry.samples.shape
                self._summaries[circuit] = _Summary(None, None, None, *shape)
                self._summarise(circuit, entry.program, entry.request)

    def _summarise(self, circuit: str, text: str | None, request: Sequence[int] | None) -> None:
        summary = self._summaries[circuit]._replace(request=list(request) if request else None)
        if text and (detected := _detected(text)):
            shots = re.search(r"shots=([0-9]+)", text)
            summary = summary._replace(
                target=_target(text),
                fingerprint=fingerprint(detected.state),
                shots=summary.shots or (int(shots[1]) if shots else None),
            )
        self._summaries[circuit] = summary
        self._unindexed.append(circuit)

    def _read_index(self) -> dict[str, list]:
        """Each line is the JSON of a circuit and its summary. A damaged index is made again."""
        assert self._journal.folder
        path = self._journal.folder / ".index"
        try:
            rows = json.loads(f"[{','.join(path.read_text().splitlines())}]")
            return {row[0]: row[1:] for row in rows if len(row) == 1 + len(_Summary._fields)}
        except (OSError, ValueError, TypeError):
            with contextlib.suppress(OSError):
                path.unlink()
            return {}

    def _write_index(self) -> None:
        if self._journal.folder and self._unindexed and len(self._summaries) >= _FEWEST_INDEXED:
            lines = [json.dumps([x, *self._summaries[x]]) + "\n" for x in self._unindexed]
            with contextlib.suppress(OSError), (self._journal.folder / ".index").open("a") as file:
                file.write("".join(lines))
            self._unindexed = []


def _request(sizes: dict[int, int]) -> list[int]:
    return [sum(sizes.values()), sizes[0]]


def _target(text: str) -> str | None:
    match = re.search(r"(?m)^target (\w+)", text)
    return match[1] if match else None


def _detected(text: str | None) -> Detected | None:
    """The light of a stored program, or None if it is unreadable and so cannot be one of ours."""
    with contextlib.suppress(ValueError):
        return Detected.of(read_program(text)) if text and "\n" in text else None
    return None
