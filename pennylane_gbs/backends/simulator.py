"""The built-in exact simulator."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..autodiff.batches import apart
from ..errors import LimitError, warn
from ..gaussian.bases import fixed_light
from ..gaussian.light import Light
from ..gaussian.state import GaussianState, light_of
from ..inputs.checks import as_count, as_generator, as_positive
from ..inputs.labelled import labelled
from ..inputs.labels import are_positions, labels_of
from ..inputs.sizes import check_sample_entries
from ..optics.detectors.banks import BY_NAME, as_detector
from ..sampling.base import Limits, Purpose, Request, Sampler
from ..sampling.choice import choose, deciding_part, is_plain_graph
from ..sampling.records import Record
from ..sampling.schedule import Job, available_cores
from ..types import Array
from .base import Backend


class Simulator(Backend):
    """Exact samples, with no cutoff and no redrawing. This is the default backend.

    It picks a sampler by the state. Graphs without negative edges get the loop soup, which draws
    random closed walks on the graph and counts their visits to each vertex. Classical light is
    drawn as a mixture of laser beams. Clicks on few modes come from a table of all patterns. Any
    other state gets the chain rule, which draws one mode after another and takes exponential time.

    Args:
        max_photons: The largest mean photon number for the loop soup and for classical light.
        max_table_modes: The most modes for the click table, which takes `8 · 2^modes` bytes.
        max_terms: The most work for one shot of the chain rule. A shot has `Π(n_k + 1)` terms, or
            `2^clicks` if only clicks are needed.
        threads: How many threads a large job uses. By default, one per core.
        executor: A `distributed.Client` or `concurrent.futures.Executor` to sample on instead.
        progress: Whether sampling that takes over two seconds shows a bar.

    >>> pair = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> shots = gbs.backends.Simulator().sample(pair, 100, seed=0)
    >>> print(np.array_equal(shots[:, 0], shots[:, 1]))
    True
    """

    detectors = tuple(BY_NAME)

    def __init__(
        self,
        *,
        max_photons: float = Limits.max_photons,
        max_table_modes: int = Limits.max_table_modes,
        max_terms: float = Limits.max_terms,
        threads: int | None = None,
        executor: Any = None,
        progress: bool = True,
    ) -> None:
        self.sampler_limits = Limits(
            as_positive(max_photons, "max_photons"),
            as_count(max_table_modes, "max_table_modes", least=0),
            as_positive(max_terms, "max_terms"),
        )
        if max_photons > 1e7 or max_table_modes > 30:
            raise ValueError(
                "max_photons can be at most 1e7 and max_table_modes at most 30, so that counts "
                f"and patterns fit 32-bit integers, but got {max_photons:g} and {max_table_modes}."
            )
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(
                "executor must be a distributed.Client or a concurrent.futures.Executor, but got "
                f"{type(executor).__name__}."
            )
        self._threads = None if threads is None else as_count(threads, "threads")
        self._executor, self._progress = executor, progress
        self._last: tuple[Light, tuple, list[Sampler]] | None = None

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        kind = as_detector(detector)
        seed = int(as_generator(seed).integers(2**63))
        request = Request(as_count(shots, "shots"), kind)
        given = isinstance(state, GaussianState)
        light = light_of(state).detached if given else fixed_light(state, "state")
        rows = self.simulate(light, request, seed).outcomes(kind).astype(np.int64)
        return rows if are_positions(labels_of(state)) else labelled(rows, (), labels_of(state))

    @property
    def follows_model(self) -> bool:
        """A subclass with its own `sample`, say with dark counts, is like any other machine."""
        return type(self).sample is Simulator.sample

    def simulate(self, light: Light, request: Request, seed: int) -> Record:
        """All the shots of all modes, with all that the sampler knows of them."""
        check_sample_entries(request.shots, light.modes)
        job = self.job_for(self.samplers_for(light, request), [seed], request)
        return job.draw(0, request.shots)[0].dense()

    def modes_and_samplers(
        self, light: Light, measured: Array, request: Request
    ) -> tuple[Array, list[Sampler]]:
        """Which modes to sample, and by what: all modes, or only those that are `measured`."""
        every = np.arange(light.modes)
        if not 0 < len(measured) < light.modes:
            return every, self.samplers_for(light, request)
        if self.gains_from_all_modes(light, request):
            try:
                return every, self.samplers_for(light, request)
            except LimitError:
                apart(light.batch)
        if request.purpose is Purpose.FILTERS:  # in a marginal, they are merged into the source
            request = request._replace(purpose=Purpose.SOURCE)
        selected = tuple(np.searchsorted(measured, request.selected).tolist())
        marginal = light.marginal(measured)
        return measured, self.samplers_for(marginal, request._replace(selected=selected))

    def gains_from_all_modes(self, light: Light, request: Request) -> bool:
        """Unmeasured modes lower the noise and the cost of a gradient, and keep a graph a graph."""
        return request.purpose is not Purpose.VALUES or is_plain_graph(light)

    def samplers_for(self, light: Light, request: Request) -> list[Sampler]:
        """One for each member of the light. The last set-up is reused if it would be the same."""
        last, key = self._last, self.deciding_part(light, request)
        if last is None or last[1] != key or not _same_light(last[0], light):
            last = self._last = light, key, self.new_samplers(light, key)
        if request.purpose is Purpose.SOURCE:
            return [sampler.with_history() for sampler in last[2]]
        return last[2]

    def deciding_part(self, light: Light, request: Request) -> Request:
        """All that `new_samplers` gets to see of a request."""
        return deciding_part(light, request, self.sampler_limits)

    def new_samplers(self, light: Light, request: Request) -> list[Sampler]:
        return choose(light, request, self.sampler_limits)

    def job_for(self, samplers: Sequence[Sampler], seeds: Sequence[int], request: Request) -> Job:
        """A job whose shots can be drawn in parts. The members may share one sampler."""
        for doubt in dict.fromkeys(doubt for sampler in samplers for doubt in sampler.doubts):
            warn(doubt)
        samplers = list(samplers) * (len(seeds) // len(samplers))
        return Job(samplers, seeds, request, self.thread_count, self._executor, self._progress)

    @property
    def thread_count(self) -> int:
        return self._threads or available_cores()

    def __deepcopy__(self, memo: dict) -> "Simulator":
        """The copy shares the executor, which cannot be copied, and the last sampler."""
        twin = memo[id(self)] = copy.copy(self)
        shared = ("_executor", "_last")
        own = {name: value for name, value in vars(self).items() if name not in shared}
        vars(twin).update(copy.deepcopy(own, memo))
        return twin

    def __repr__(self) -> str:
        return "<Simulator>"


def _same_light(first: Light, second: Light) -> bool:
    """Compare the arrays directly, which is quicker than hashing them."""
    if type(first.emitted) is not type(second.emitted) or first.batch != second.batch:
        return False
    arrays = ([*light.emitted.parts, light.transmission] for light in (first, second))
    return all(a is b or np.array_equal(a, b) for a, b in zip(*arrays, strict=True))
