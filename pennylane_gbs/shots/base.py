"""The contract of a supply of shots, and its random stream."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..backends.base import Backend
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..gaussian.light import Light
from ..gradients.options import ScoreOptions
from ..gradients.scores.base import Scoring
from ..inputs.checks import as_generator
from ..measurements.weighted import ShotWeights
from ..ops.queuing import unrecorded
from ..sampling.base import Limits
from ..sampling.records import Record
from ..sampling.schedule import Request
from ..types import Array, Tensor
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
    """It gives shots and their weights. All its randomness is `key` and the seeds it has `used`.

    Attributes:
        is_repeatable: Whether `draw` gives the same shots again for a seed, at no further cost.
        tally: Counts the shots that the backend gives. A subclass tells it of each.
    """

    is_repeatable = True

    @property
    def knows_lost_photons(self) -> bool:
        """Whether weights and loss can always be scored without `for_source`."""
        return True

    def __init__(self, backend: Backend, detector: str, seed: Any) -> None:
        self.backend, self.detector = backend, detector
        self.key, self.used = int(as_generator(seed).integers(2**63)), 0
        self.max_terms = getattr(backend, "sampler_limits", Limits()).max_terms
        self.tally = Tally()

    @abstractmethod
    def draw(self, light: Light, request: Request) -> Record:
        """Shots for light in plain numbers."""

    @abstractmethod
    def weigh(
        self, record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor
    ) -> ShotWeights:
        """The weight of each shot. `dark_logs` is the log-likelihood of its dark counts."""

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light, with only such filters as this supply can follow."""
        return circuit.light(params, gates)

    def accept(self, circuit: Circuit, params: Sequence[Array]) -> None:  # noqa: B027
        """Refuse a circuit that this supply cannot stand for."""

    def checked(self, light: Light) -> Light:
        return light.check()

    def to_sample(self, light: Light, modes: Array, shots: int, scored: bool) -> Light:
        """The light, or its marginal on the measured modes if that is the better one to sample."""
        return light

    def rows(self, shots: int) -> int:
        """How many rows `draw` gives when asked for `shots`."""
        return shots

    def as_fresh(self, weights: Callable[[], ShotWeights], shots: int, seed: int) -> slice | Array:
        """The rows that stand for this many shots of the circuit itself."""
        return slice(None)

    def draw_shifted(
        self, lights: Sequence[Light], requests: Sequence[Request]
    ) -> Iterator[Record]:
        """Shots of the circuits of one gradient. The requests differ at most in seeds and modes."""
        return map(self.draw, lights, requests)

    def shares_noise(self, light: Light, shifted: Sequence[Light]) -> bool:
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
        """Around a device call. If it fails, the next repeats its seeds and finds its jobs."""
        if watcher := _watcher.get():
            watcher(self)
        used = self.used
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

    def next_seed(self) -> int:
        self.used += 1
        return self.seed_number(self.used)

    def seed_number(self, number: int) -> int:
        sequence = np.random.SeedSequence(self.key, spawn_key=(number,))
        return int(sequence.generate_state(1, np.uint64)[0])


def shifted_seeds(seed: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed, spawn_key=(0, 0)).generate_state(count, np.uint64).tolist()
