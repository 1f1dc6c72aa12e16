"""A device's supply of shots: its backend, its random stream and its reference samples."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._core.inputs import as_generator
from ..backends import Backend
from ..gaussian.model import Model
from ..gaussian.state import GaussianState
from ..sampling.base import Draw, thin
from .estimator import Provenance

_watcher: ContextVar[Callable[["Source"], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Callable[["Source"], None]) -> Iterator[None]:
    """Call back before any source is used. This is how a checkpoint finds a cost's devices."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


class Source:
    """All of a device's randomness is `key` and the number of seeds that it has `used`."""

    def __init__(self, backend: Backend, detector: str, seed: Any, reuse: bool) -> None:
        self.backend, self.detector = backend, detector
        self.key, self.used = int(as_generator(seed).integers(2**63)), 0
        self.origin = Provenance(reuse or backend._rows is not None, backend._ideal)
        self._references: dict[tuple, Draw] = {}

    @property
    def position(self) -> tuple[int, int, dict]:
        return self.key, self.used, self.backend._memory

    @position.setter
    def position(self, position: tuple[int, int, dict]) -> None:
        self.key, self.used, self.backend._memory = position

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Around a device call. If it fails, the next repeats its seeds and finds its jobs."""
        if watcher := _watcher.get():
            watcher(self)
        used = self.used
        try:
            yield
        except BaseException:
            self.used = used
            self.backend._settle(False)
            raise
        self.backend._settle(True)

    def next_seed(self) -> int:
        self.used += 1
        return self._seed(self.used)

    def _seed(self, number: int) -> int:
        return int(
            np.random.SeedSequence(self.key, spawn_key=(number,)).generate_state(1, np.uint64)[0]
        )

    def rows(self, shots: int) -> int:
        """How many rows `draw` gives when asked for `shots`."""
        return self.backend._rows or shots

    def draw(self, model: Model, shots: int, seed: int) -> Draw:
        if not self.origin.reference:
            return self.backend._draw(model.state, shots, self.detector, seed)

        # A copy, since the base may share its memory with the user's array.
        state, kept = model.base.weighted(np.ones(model.modes)), model.state._transmission
        thinned = kept is not None and self.backend._counts(self.detector)
        if kept is not None and not thinned:
            state = state.lossy(kept)
        draw = self._reference(state, self.rows(shots), "pnr" if thinned else self.detector)
        if self.origin.ideal or not draw.resolved:  # a lossy chip allows more than its model does
            model.state._check()
        if kept is None or not thinned:
            return draw
        return thin(draw.seen, kept, np.random.default_rng([self.key, 0]))

    def _reference(self, state: GaussianState, shots: int, detector: str) -> Draw:
        request = (state._digest, shots, detector, self.key)
        if request not in self._references:
            if self.backend._rows is None:
                try:
                    state._check()
                except ValueError as error:
                    raise ValueError(
                        f"reuse_samples=True samples the base at unit weights, which fails. {error}"
                    ) from None
            self._references[request] = self.backend._draw(state, shots, detector, self._seed(0))
        return self._references[request]
