"""Everything that decides the rest of a training run, and the file that holds it."""

import copy
import weakref
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..files import archive
from ..sources.base import Source
from ..types import Array

VERSION = 2
"""Format 1 lacks `best` and `validation`."""


@dataclass(frozen=True)
class Checkpoint:
    """`settings` are the optimizer's numbers when the run began; `memory` is all of it now."""

    params: list[Array]
    history: Array
    optimizer: str
    settings: dict[str, float]
    memory: dict[str, Any]
    generator: np.random.Generator
    streams: list[tuple[int, int, dict]]
    best: tuple[list[Array], float] | None
    validation: Array

    def save(self, path: Path) -> None:
        try:
            archive.save(path, "checkpoint", VERSION, vars(self))
        except TypeError as error:
            raise ValueError(
                f"checkpoint cannot hold the state of {self.optimizer}: {error}. Use an optimizer "
                "whose attributes are numbers and arrays, or train without a checkpoint."
            ) from None

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        names, added = tuple(f.name for f in fields(cls)), {"best": None, "validation": np.zeros(0)}
        return cls(**archive.load(path, "checkpoint", VERSION, names, added))

    def restore(self, optimizer: Any, params: list[Array], path: Path) -> None:
        """Put the saved state into `optimizer`, except for settings that the user has changed."""
        ours = (type(optimizer).__name__, [x.shape for x in params])
        theirs = (self.optimizer, [np.shape(x) for x in self.params])
        if ours != theirs:
            raise ValueError(
                f"{path} belongs to another run: it has {theirs[0]} and parameters of shape "
                f"{theirs[1]}, not {ours[0]} and {ours[1]}. Give this run a checkpoint of its own."
            )
        changed = {k: v for k, v in settings_of(optimizer).items() if self.settings.get(k) != v}
        vars(optimizer).update(copy.deepcopy(self.memory) | changed)


def settings_of(optimizer: Any) -> dict[str, float]:
    return {
        name: value for name, value in vars(optimizer).items() if isinstance(value, int | float)
    }


class Streams:
    """The random streams of the devices that a cost uses, found as each first draws."""

    def __init__(self, saved: list[tuple[int, int, dict]]) -> None:
        self._waiting = list(saved)
        self._found: weakref.WeakKeyDictionary[Source, None] = weakref.WeakKeyDictionary()

    def notice(self, source: Source) -> None:
        """A seeded device is known again by its key, and any other by its turn."""
        if source not in self._found:
            self._found[source] = None
            if self._waiting:
                keys = [position[0] for position in self._waiting]
                turn = keys.index(source.key) if source.key in keys else 0
                source.position = self._waiting.pop(turn)

    def positions(self) -> list[tuple[int, int, dict]]:
        return [source.position for source in self._found] + self._waiting
