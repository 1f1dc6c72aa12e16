"""A device's supply of shots: its backend, its random stream and its reference samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..backends import Backend, Simulator
from ..checks import as_generator
from ..errors import LimitError
from ..gaussian.state import GaussianState
from ..sampling.base import Draw, Limits, thin
from ..sampling.choice import is_graph
from ..sampling.schedule import Request
from ..sizes import check_sample_entries
from ..types import Array
from .estimator import Provenance
from .reweighting import at_unit_weights

_watcher: ContextVar[Callable[["Supply"], None] | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(callback: Callable[["Supply"], None]) -> Iterator[None]:
    """Call back before any supply is used. This is how a checkpoint finds a cost's devices."""
    token = _watcher.set(callback)
    try:
        yield
    finally:
        _watcher.reset(token)


class Supply:
    """All of a device's randomness is `key` and the number of seeds that it has `used`."""

    def __init__(self, backend: Backend, detector: str, seed: Any, reuse: bool) -> None:
        self.backend, self.detector = backend, detector
        self.key, self.used = int(as_generator(seed).integers(2**63)), 0
        limits = backend.sampler_limits if isinstance(backend, Simulator) else Limits()
        reference = reuse or backend.recorded_shots is not None
        self.origin = Provenance(reference, backend.follows_model, limits.max_terms)
        self._references: dict[tuple, Draw] = {}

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
            yield
        except BaseException:
            self.used = used
            self.backend.call_finished(False)
            raise
        self.backend.call_finished(True)

    def next_seed(self) -> int:
        self.used += 1
        return self._seed(self.used)

    def _seed(self, number: int) -> int:
        return int(
            np.random.SeedSequence(self.key, spawn_key=(number,)).generate_state(1, np.uint64)[0]
        )

    def rows(self, shots: int) -> int:
        """How many rows `draw` gives when asked for `shots`."""
        return self.backend.recorded_shots or shots

    @property
    def is_repeatable(self) -> bool:
        """Whether `draw` gives the same shots again for the same seed, at no further cost."""
        return self.origin.reference or self.origin.ideal

    @property
    def simulator(self) -> Simulator | None:
        """The backend, if it is the exact simulator and takes fresh shots."""
        exact = self.origin.ideal and not self.origin.reference
        return self.backend if exact and isinstance(self.backend, Simulator) else None

    def to_sample(
        self, state: GaussianState, modes: Array, shots: int, scored: bool
    ) -> GaussianState:
        """The state, or its marginal on the measured modes where that is the better one to sample.

        If the shots are `scored`, the other modes make the gradient quieter and cheaper.
        """
        if self.simulator is None or not 0 < len(modes) < state.modes:
            return state
        if scored or is_graph(state):
            with suppress(LimitError):
                self.simulator.sampler_for(state, shots, self.detector)
                return state
        return state.marginal(modes)

    def draw(self, state: GaussianState, shots: int, seed: int, steps: bool = False) -> Draw:
        """Shots of a state in plain numbers; or, if they are reused, of its source."""
        if self.simulator is not None:
            return self.simulator.simulate(state, Request(shots, self.detector, seed, steps))
        check_sample_entries(self.rows(shots), state.modes)
        if not self.origin.reference:
            return next(self.backend.checked_draws([state], shots, self.detector, [seed]))

        reference = GaussianState(state.source, settings=state.settings)
        if (
            state.settings is None
        ):  # a copy, since a base may share its memory with the user's array
            reference = reference.weighted(np.ones(state.modes))
        kept = state.transmission
        thinned = kept is not None and self.backend.resolves_photons(self.detector)
        if not thinned:
            reference = reference.filtered(*at_unit_weights(state).filters)
        draw = self._reference(reference, self.rows(shots), "pnr" if thinned else self.detector)
        if self.origin.ideal or not draw.resolved:  # a lossy chip allows more than its model does
            state.check()
        if kept is None or not thinned:
            return draw
        return thin(draw.detected, kept, np.random.default_rng([self.key, 0]))

    def draw_batch(self, states: Sequence[GaussianState], shots: int, seed: int) -> Iterator[Draw]:
        """Shots of the circuits that belong to the gradient of the run with this seed."""
        seeds = np.random.SeedSequence(seed, spawn_key=(0, 0)).generate_state(
            len(states), np.uint64
        )
        if self.origin.reference:
            return (self.draw(state, shots, seed) for state in states)
        return self.backend.checked_draws(states, shots, self.detector, seeds.tolist())

    def _reference(self, state: GaussianState, shots: int, detector: str) -> Draw:
        request = (state.digest, shots, detector, self.key)
        if request not in self._references:
            if self.backend.recorded_shots is None:
                try:
                    state.check()
                except ValueError as error:
                    raise ValueError(
                        f"reuse_samples=True samples the base at unit weights, which fails. {error}"
                    ) from None
            draws = self.backend.checked_draws([state], shots, detector, [self._seed(0)])
            self._references[request] = next(draws)
        return self._references[request]
