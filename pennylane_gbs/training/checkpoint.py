"""Everything that decides the rest of a training run, and the file that holds it."""

import copy
import gc
import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..files import archive
from ..shots.base import Supply, watching
from ..types import Array

Position = tuple[int, int, dict]

VERSION = 2
"""Format 1 lacks `best` and `validation`. Older files of either format lack `users`."""


@dataclass(frozen=True)
class Checkpoint:
    """A run after a finished step.

    Attributes:
        settings: The optimizer's numbers when the run began.
        memory: All of the optimizer now.
        users: For each stream, the argument of `train` that used it first.
    """

    params: list[Array]
    history: Array
    optimizer: str
    settings: dict[str, float]
    memory: dict[str, Any]
    generator: np.random.Generator
    streams: list[Position]
    best: tuple[list[Array], float] | None
    validation: Array
    users: list[str] | None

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
        names = tuple(field.name for field in fields(cls))
        added = {"best": None, "validation": np.zeros(0), "users": None}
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
    """The random streams of the devices that a run uses, found as each first draws."""

    def __init__(self, positions: Sequence[Position] = (), users: list[str] | None = None) -> None:
        self._waiting = list(zip(positions, users or ["cost"] * len(positions), strict=True))
        self._found: weakref.WeakKeyDictionary[Supply, str] = weakref.WeakKeyDictionary()
        self._has_new = False

    def used_by(self, user: str) -> AbstractContextManager:
        """Around the call of one of the user's functions."""
        return watching(partial(self._notice, user))

    def _notice(self, user: str, supply: Supply) -> None:
        """Recognise a seeded device by its key, and any other by when it is first used."""
        if supply in self._found:
            return
        self._found[supply], self._has_new = user, True
        fits = [(position[0] == supply.key, own == user) for position, own in self._waiting]
        if fits and any(max(fits)):
            supply.position, self._found[supply] = self._waiting.pop(fits.index(max(fits)))

    def saved(self) -> tuple[list[Position], list[str]]:
        """The positions and their users. A device that was made for one call is left out."""
        if self._has_new:
            gc.collect()
            self._has_new = False
        pairs = [(supply.position, user) for supply, user in self._found.items()] + self._waiting
        return [position for position, _ in pairs], [user for _, user in pairs]
