"""The contract of a supply of shots, and its random stream."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
from pennylane.exceptions import DeviceError

from ...autodiff.batches import Arrays, Shape
from ...backends.base import Backend
from ...gaussian.light import Light
from ...inputs.checks import as_generator
from ...numerics.stream import spawned
from ...optics.detectors.banks import COUNTER, NamedBank
from ...sampling.base import Limits, Purpose, Request
from ...sampling.records import Record
from ...types import Array, Tensor
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..gradients.options import ScoreOptions
from ..gradients.scores.base import Scoring
from ..measurements.weighted import ShotWeights
from ..ops.queuing import unrecorded
from .plan import Plan
from .tally import Tally

_watcher: ContextVar[Callable[["Supply"], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Callable[["Supply"], None]) -> Iterator[None]:
    """Call back before any supply is used. This is how a checkpoint finds a cost's devices."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


class Supply(ABC):
    """A source of shots and their weights. Its random state is `key` and the count of seeds `used`.

    Attributes:
        is_repeatable: Whether `draw` gives the same shots again for a seed, at no further cost.
        latest_shots: How many the latest circuit asked for, or 0.
        tally: Counts the shots that the backend gives. A subclass tells it of each.
    """

    is_repeatable = True

    def __init__(self, backend: Backend, detector: NamedBank, seed: Any) -> None:
        self.backend, self.detector = backend, detector
        self.key = int(as_generator(seed).integers(2**63))
        self.used, self.is_seeded = 0, seed is not None
        self.max_terms = getattr(backend, "sampler_limits", Limits()).max_terms
        self.latest_shots, self.tally = 0, Tally()

    @abstractmethod
    def plan(self, light: Light, measured: Array, request: Request, options: ScoreOptions) -> Plan:
        """How to take shots of this light, which may be a batch, and how to score them."""

    @abstractmethod
    def draw(self, plan: Plan, seeds: Sequence[int], lights: Iterable[Light]) -> list[Record]:
        """The shots of each member.

        `lights` makes the light of each again, in plain numbers. A supply that finds its shots by a
        hash needs that, since a batch or a derivative can change the last bit.
        """

    @abstractmethod
    def weigh(
        self, plan: Plan, record: Record, scoring: Scoring, options: ScoreOptions
    ) -> ShotWeights:
        """The weight of each shot. It carries the gradient."""

    def counts_of(self, light: Light, shots: int, seed: int) -> tuple[Record, Array]:
        """Further shots of plain light, and their weights. They are counts, if those can be had."""
        options, modes = ScoreOptions(), np.arange(light.modes)
        plan = self.plan(light, modes, Request(shots, COUNTER, Purpose.FILTERS), options)
        with self.attempt():
            (record,) = self.draw(plan, [seed], [light])
        scoring = Scoring(light, lambda _: light, Arrays([], []), None, COUNTER, self.max_terms)
        return record, self.weigh(plan, record, scoring, options).each

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light, with only such filters as this supply can follow."""
        return circuit.light(params, gates)

    def accept(self, circuit: Circuit, params: Sequence[Array]) -> None:
        """Refuse a circuit that this supply cannot stand for."""
        if circuit.preparation.conditions and not self.backend.takes_any_state:
            raise DeviceError(
                f"{self.backend!r} sets gates or replays shots, and cannot prepare the state that "
                "gbs.Homodyne leaves. Use a backend that takes any state, such as the default one."
            )

    def checked(self, light: Light) -> Light:
        return light.check()

    def rows(self, shots: int) -> int:
        """How many rows `draw` gives when asked for `shots`."""
        return shots

    def as_fresh(self, weights: Callable[[], ShotWeights], shots: int, seed: int) -> slice | Array:
        """Which rows `qml.sample` lists. Reweighted shots have to be drawn by their weights."""
        return slice(None)

    def shares_noise(self, light: Light, shifted: Iterable[Light]) -> bool:
        """Whether shifted circuits get the same shots, so that small differences mean something."""
        return False

    # The random stream.

    @property
    def position(self) -> tuple[int, int, dict]:
        return self.key, self.used, self.backend.checkpoint_memory

    @position.setter
    def position(self, position: tuple[int, int, dict]) -> None:
        self.key, self.used, self.backend.checkpoint_memory = position

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Wrap a device call. If it fails, the next call gets its seeds, and so finds its jobs."""
        if watcher := _watcher.get():
            watcher(self)
        used = self.used
        self.backend.call_started(self.key if self.is_seeded else None)
        try:
            with unrecorded():
                yield
        except BaseException:
            self.used = used
            self.backend.call_finished(False)
            if self.tally.shots:  # they were taken, although they gave no result
                self.tally.report(sampled=True)
            raise
        self.backend.call_finished(True)

    def next_seeds(self, batch: Shape) -> Array:
        """A seed for each member of a batch: the same as if each member were a call of its own."""
        first, count = self.used + 1, math.prod(batch)
        self.used += count
        return spawned(_pool(self.key), first, count).reshape(batch)

    @property
    def fixed_seed(self) -> int:
        """A seed that no call gets, for shots that stay the same from call to call."""
        return int(spawned(_pool(self.key), 0, 1)[0])


@lru_cache(16)
def _pool(key: int) -> Array:
    return np.random.SeedSequence(key).pool


def shifted_seeds(seed: int, count: int) -> Array:
    """The seeds for the shifted circuits of the call that has this seed."""
    return np.random.SeedSequence(seed, spawn_key=(0, 0)).generate_state(count, np.uint64)
