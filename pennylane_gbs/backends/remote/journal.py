"""What is known of each remote job, kept so that no shot is paid for twice.

An entry is the file `CIRCUIT-TURN-START@HOST.npz`: hashes of the program and of the host's name,
how often that program had been asked for before, and the job's first shot. Entries of format 1
have no `@HOST`, and serve any host. Older entries of either format lack some of their fields.
"""

import contextlib
import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple

from ...formats.files import archive
from ...types import Array


class Entry(NamedTuple):
    """A job is named before it is sent, gets its id once accepted, and its samples once done.

    Attributes:
        request: The number of shots of the whole request, and that of its first job.
        port: That of the server. Without one, the entry serves any port.
        seed: That of the experiment. Without one, the entry goes to the first seed that asks.
        after: The id of a job that was sent before this one.
    """

    name: str
    id: str | None = None
    samples: Array | None = None
    program: str | None = None
    request: tuple[int, int] | None = None
    port: int | None = None
    seed: int | None = None
    after: str | None = None


class Journal:
    """One file per job. Without a folder, entries last until their request succeeds."""

    def __init__(self, folder: Path | None, host: str) -> None:
        self.folder, self.host = folder, host.strip().lower().rstrip(".") if folder else ""
        self._tag = hashlib.sha256(self.host.encode()).hexdigest()[:8]
        self._open: dict[str, Entry] = {}
        self._seen: set[str] = set()
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def path(self, key: str) -> Path | None:
        return self.folder and self.folder / f"{key}@{self._tag}.npz"

    def stored(self, key: str) -> Path | None:
        """The file that answers for this key, if there is one."""
        paths = [self.path(key), self.folder and self.folder / f"{key}.npz"]
        return next((path for path in paths if path and path.exists()), None)

    def read(self, key: str) -> Entry | None:
        path = None if key in self._open else self.stored(key)
        if path is None:
            return self._open.get(key)
        return Entry(
            **archive.load(
                path,
                archive.JOURNAL_ENTRY,
                archive.JOURNAL_VERSION,
                Entry._fields,
                Entry._field_defaults,
            )
        )

    def write(self, key: str, entry: Entry) -> Entry:
        self._open[key] = entry
        if path := self.path(key):
            self._save(path, entry)
        return entry

    def release(self, key: str) -> None:
        self._open.pop(key, None)

    def discard(self, key: str) -> None:
        """Forget a job that the server did not accept."""
        self.release(key)
        if path := self.path(key):
            path.unlink(missing_ok=True)

    def amend(self, key: str, entry: Entry) -> None:
        """Add to a stored entry, under the name that it has. A read-only journal stays as it is."""
        if key in self._open:
            self._open[key] = entry
        if path := self.stored(key):
            with contextlib.suppress(OSError):
                self._save(path, entry)

    def _save(self, path: Path, entry: Entry) -> None:
        """Write an entry. A file without a host in its name serves all hosts, and records none."""
        host = {"host": self.host} if "@" in path.name else {}
        archive.save(path, archive.JOURNAL_ENTRY, archive.JOURNAL_VERSION, entry._asdict() | host)

    def new_jobs(self) -> list[tuple[str, int]]:
        """The circuit and first shot of each job of a first request that was not listed before."""
        names = set(os.listdir(self.folder)) - self._seen if self.folder else set()  # noqa: PTH208
        self._seen |= names
        pattern = re.compile(rf"([0-9a-f]+)-0-([0-9]+)(?:@{self._tag})?\.npz")
        return [(match[1], int(match[2])) for match in map(pattern.fullmatch, names) if match]
