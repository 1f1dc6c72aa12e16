"""What is known of each remote job, kept so that no shot is paid for twice.

An entry is the file `CIRCUIT-TURN-START@HOST.npz`: hashes of the program and of the host's name,
how often that program had been asked for before, and the job's first shot. Entries of format 1
have no `@HOST`, and serve any host.
"""

import hashlib
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ..files import archive
from ..types import Array

VERSION = 2
_KIND = "journal entry"


class Entry(NamedTuple):
    """A job is named before it is sent, gets its id once accepted, and its samples once done."""

    name: str
    id: str | None = None
    samples: Array | None = None


class Journal:
    """One file a job if there is a folder. Otherwise entries last until their request succeeds."""

    def __init__(self, folder: Path | None, host: str) -> None:
        self.folder, self.host = folder, host.strip().lower().rstrip(".") if folder else ""
        self._open: dict[str, Entry] = {}
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def path(self, key: str) -> Path | None:
        tag = hashlib.sha256(self.host.encode()).hexdigest()[:8]
        return self.folder and self.folder / f"{key}@{tag}.npz"

    def stored(self, key: str) -> Path | None:
        """The file that answers for this key, if there is one."""
        paths = [self.path(key), self.folder and self.folder / f"{key}.npz"]
        return next((path for path in paths if path and path.exists()), None)

    def read(self, key: str) -> Entry | None:
        path = None if key in self._open else self.stored(key)
        if path is None:
            return self._open.get(key)
        return Entry(**archive.load(path, _KIND, VERSION, Entry._fields))

    def write(self, key: str, entry: Entry) -> Entry:
        self._open[key] = entry
        if path := self.path(key):
            archive.save(path, _KIND, VERSION, entry._asdict() | {"host": self.host})
        return entry

    def release(self, key: str) -> None:
        self._open.pop(key, None)

    def hostless(self) -> dict[str, list[int]]:
        """For each program in format 1, where the jobs of its first request start."""
        starts = defaultdict(list)
        for path in self.folder.iterdir() if self.folder else ():
            if match := re.fullmatch(r"([0-9a-f]+)-0-([0-9]+)\.npz", path.name):
                starts[match[1]].append(int(match[2]))
        return {circuit: sorted(own) for circuit, own in starts.items()}
