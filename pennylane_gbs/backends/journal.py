"""What is known of each remote job, kept so that no shot is paid for twice."""

from pathlib import Path
from typing import NamedTuple

from ..files import archive
from ..types import Array

VERSION = 1


class Entry(NamedTuple):
    """A job is named before it is sent, gets its id once accepted, and its samples once done."""

    name: str
    id: str | None = None
    samples: Array | None = None


class Journal:
    """One file a job if there is a folder. Otherwise entries last until their request succeeds."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._open: dict[str, Entry] = {}
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def path(self, key: str) -> Path | None:
        return self.folder and self.folder / f"{key}.npz"

    def read(self, key: str) -> Entry | None:
        if key not in self._open and (path := self.path(key)) and path.exists():
            return Entry(**archive.load(path, "journal entry", VERSION, Entry._fields))
        return self._open.get(key)

    def write(self, key: str, entry: Entry) -> Entry:
        self._open[key] = entry
        if path := self.path(key):
            archive.save(path, "journal entry", VERSION, entry._asdict())
        return entry

    def release(self, key: str) -> None:
        self._open.pop(key, None)
