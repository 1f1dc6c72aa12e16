"""Everything that decides the rest of a training run, and the file that holds it."""

import copy
import gc
import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite.binding import get_host_cpu_name

from .._version import __version__
from ..device.shots.base import Supply, watching
from ..formats.files import archive
from ..types import Array

Position = tuple[int, int, dict]

VERSION = 2
"""Format 1 lacks `best` and `validation`. Older files of either format lack `users` and `steps`."""


class Step(NamedTuple):
    """A finished step, with all that it takes to repeat it.

    Attributes:
        params: The parameters before it. The next four fields are as in a `Checkpoint` then.
        cost: Its entry in the history.
        move: One number that depends on how each parameter moved.
        conditions: See `Streams.conditions`.
    """

    params: list[Array]
    memory: dict[str, Any]
    generator: np.random.Generator
    streams: list[Position]
    users: list[str] | None
    cost: float = np.nan
    move: float = np.nan
    conditions: str | None = None


@dataclass(frozen=True)
class Checkpoint:
    """A run after a finished step.

    Attributes:
        settings: The optimizer's numbers when the run began.
        memory: All of the optimizer now.
        users: For each stream, the argument of `train` that used it first.
        steps: The first two steps and the last three, which tell if the cost is still the same.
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
    steps: list[Step]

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
        added: dict = {"best": None, "validation": np.zeros(0), "users": None, "steps": []}
        stored = archive.load(path, "checkpoint", VERSION, names, added)
        stored["steps"] = [Step(*step) for step in stored["steps"]]
        return cls(**stored)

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
    """The random streams of the devices that a run uses, found as each first draws.

    Attributes:
        new: The position and the user of each stream that was not given, as it was first used.
    """

    def __init__(self, positions: Sequence[Position] = (), users: list[str] | None = None) -> None:
        self._waiting = list(zip(positions, users or ["cost"] * len(positions), strict=True))
        self._found: weakref.WeakKeyDictionary[Supply, str] = weakref.WeakKeyDictionary()
        self._before: weakref.WeakKeyDictionary[Supply, Position] = weakref.WeakKeyDictionary()
        self._has_new = False
        self.new: list[tuple[Position, str]] = []

    def used_by(self, user: str) -> AbstractContextManager:
        """Around the call of one of the user's functions."""
        return watching(partial(self._notice, user))

    def _notice(self, user: str, supply: Supply) -> None:
        """Recognise a seeded device by its key, and any other by when it is first used."""
        if supply in self._found:
            return
        self._found[supply], self._has_new = user, True
        self._before[supply] = supply.position
        fits = [(position[0] == supply.key, own == user) for position, own in self._waiting]
        if fits and any(max(fits)):
            supply.position, self._found[supply] = self._waiting.pop(fits.index(max(fits)))
        else:
            self.new.append((supply.position, user))

    @property
    def conditions(self) -> str | None:
        """What decides the shots besides the streams. It is empty without shots.

        It is None for a machine, whose shots nothing decides.
        """
        sampled = [x for x, user in self._found.items() if user == "cost" and x.latest_shots]
        if not all(supply.is_repeatable for supply in sampled):
            return None
        software = f"{__version__} {np.__version__} {get_host_cpu_name()}"
        return "".join(sorted(f"{x.latest_shots} {x.backend!r} {software};" for x in sampled))

    def rewind(self) -> None:
        """Put each device back to where it was found."""
        for supply, position in reversed(list(self._before.items())):
            supply.position = position

    def saved(self) -> tuple[list[Position], list[str]]:
        """The positions and their users. A device that was made for one call is left out."""
        if self._has_new:
            gc.collect()
            self._has_new = False
        pairs = [(supply.position, user) for supply, user in self._found.items()] + self._waiting
        return [position for position, _ in pairs], [user for _, user in pairs]
