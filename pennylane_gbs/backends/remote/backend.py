"""Samples from a remote device, through xcc, the client of the Xanadu Cloud protocol."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...autodiff.batches import among
from ...formats.programs.strawberry import strawberryfields
from ...gaussian.state import GaussianState, light_of
from ...inputs.checks import as_count, as_positive, counted
from ...inputs.labels import escaped
from ...inputs.sizes import check_sample_entries
from ...optics.detectors.banks import as_detector
from ...types import Array
from ..base import Backend
from .cloud import Session, open_connection
from .jobs import Jobs, Order
from .journal import Journal
from .lookup import Lookup
from .outgoing import Outgoing, for_program, for_state
from .x_series import is_x_series

_PASSED_OVER = -1
"""In place of a seed, for a job that belongs to another experiment or server."""


class Remote(Backend):
    """Run each state as a job on a server that speaks the Xanadu Cloud protocol.

    Xanadu closed its own cloud in January 2026. This backend is tested against
    `pennylane_gbs.testing.LocalCloud`, and has never run on a chip.

    Each outgoing program is read back and compared with what was asked for before it is sent.
    Jobs always count photons; clicks are taken from the counts. After a `RemoteError`, the same
    call picks up the jobs that were already sent.

    Args:
        target: The device, such as "X8" or "simulon_gaussian".
        connection: An `xcc.Connection`. By default, one from your xcc settings.
        journal: A folder that keeps every job, so that a restarted script gets its finished and
            pending jobs back. The k-th request for a state gets the k-th job with that state,
            server and seed. `read_samples` reads the shots in its files.
        timeout: Seconds to wait for a job before cancelling it.
        shots_per_job: Larger requests are split into jobs of this many shots.
        retries: How often a failed read is repeated, after waits that double from 0.05 s.

    >>> from pennylane_gbs.testing import LocalCloud
    >>> pair = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> with LocalCloud() as cloud:
    ...     gbs.backends.Remote("simulon_gaussian", cloud.connection).sample(pair, 10).shape
    (10, 2)
    """

    def __init__(
        self,
        target: str,
        connection: Any = None,
        *,
        journal: str | os.PathLike | None = None,
        timeout: float = 3600,
        shots_per_job: int = 100_000,
        retries: int = 8,
    ) -> None:
        if not isinstance(target, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", target):
            raise ValueError(
                "target must be the name of a device, such as 'X8' or 'simulon_gaussian'."
            )
        self._shots_per_job = as_count(shots_per_job, "shots_per_job")
        self._session = Session(open_connection(connection), as_count(retries, "retries", least=0))
        target = strawberryfields().RemoteEngine.DEFAULT_TARGETS.get(target, target)
        folder = None if journal is None else Path(journal).expanduser()
        kept = Journal(folder, self._session.connection.host)
        self._jobs = Jobs(target, self._session, kept, as_positive(timeout, "timeout"))
        self._lookup = Lookup(self._jobs)
        self._delivered: list[str] = []
        self._seed_of_call: tuple[int | None, ...] = ()

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs that were used, in order."""
        return self._jobs.ids

    @cached_property
    def device(self) -> Any:
        """The target's `sf.Device`: its specification and certificate."""
        import xcc

        def request() -> Any:
            device = xcc.Device(self._jobs.target, self._session.connection)
            try:
                return strawberryfields().Device(device.specification, device.certificate)
            finally:
                device.clear()  # xcc's class would hold on to it for ever

        action = f"read the specification of {self._jobs.target}"
        return self._session.read(action, request, self._jobs.deadline())

    @property
    def takes_any_state(self) -> bool:
        return not (self.device.layout or is_x_series(self.device))

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        outgoing = for_state(light_of(state).detached, self.device)
        outgoing = outgoing._replace(detector=as_detector(detector))
        return self._run([outgoing], shots, [seed])[0]

    def sample_batch(
        self, states: Sequence[GaussianState], shots: int, detector: str, seeds: Sequence[int]
    ) -> Iterable[Any]:
        if type(self).sample is not Remote.sample:  # a subclass has to be asked itself
            return super().sample_batch(states, shots, detector, seeds)
        batch = []
        for k, state in enumerate(states):
            with among([k]) if states[1:] else nullcontext():
                batch.append(for_state(light_of(state), self.device))
        return self._run(batch, shots, seeds)

    def run(self, program: Any, shots: int) -> Array:
        """The samples of a program that ends in photon detection, shape (shots, measured modes).

        The time bins of a time-multiplexed program count as modes. Pass the result to `Recorded`.

        Args:
            program: Anything that `GaussianState.from_program` takes.
            shots: How many samples to take.
        """
        return self._run([for_program(program, self.device)], shots, [None])[0]

    def _run(self, batch: list[Outgoing], shots: int, seeds: Sequence[int | None]) -> list[Array]:
        """Run requests. One that repeats an earlier seed is a retry, and gets the same jobs."""
        shots, step = as_count(shots, "shots"), self._shots_per_job
        check_sample_entries(shots, sum(outgoing.measured for outgoing in batch))
        sizes = {start: min(step, shots - start) for start in range(0, shots, step)}
        memory, orders, keys = dict(self.checkpoint_memory), dict[str, Order](), []
        for (text, measured, *_), seed in zip(batch, seeds, strict=True):
            circuit = hashlib.sha256(f"{text}{shots} {step}".encode()).hexdigest()[:24]
            circuit = self._lookup.circuit_for(circuit, text, sizes)
            (experiment,) = self._seed_of_call or (None if seed is None else int(seed),)
            turn, memory[circuit] = self._turn(circuit, memory.get(circuit, []), seed, experiment)
            request = shots, sizes[0]
            own = {
                f"{circuit}-{turn}-{start}": Order(text, size, measured, request, experiment)
                for start, size in sizes.items()
            }
            orders |= own
            keys.append(own)

        samples = self._jobs.obtain(orders)
        self.checkpoint_memory = memory
        self._delivered += orders
        if None in seeds:
            self.call_finished(True)
        results = []
        for outgoing, own in zip(batch, keys, strict=True):
            counts = np.concatenate([samples[key] for key in own])[:, outgoing.columns]
            results.append(outgoing.detector.report(counts))
        return results

    def _turn(
        self, circuit: str, earlier: list, seed: int | None, experiment: int | None
    ) -> tuple[int, list]:
        """Which of a circuit's jobs a request gets, and the seed that has then used each job."""
        if seed is not None and seed in earlier:
            return earlier.index(seed), earlier
        unused = (k for k in count() if k >= len(earlier) or earlier[k] == _PASSED_OVER)
        key = self._jobs.first_free((f"{circuit}-{k}-0" for k in unused), experiment)
        turn = int(key.split("-")[1])
        used = earlier + [_PASSED_OVER] * (turn + 1 - len(earlier))
        used[turn] = seed
        return turn, used

    def call_started(self, seed: int | None) -> None:
        self._seed_of_call = (seed,)

    def call_finished(self, succeeded: bool) -> None:
        self._seed_of_call = ()
        for key in self._delivered if succeeded else ():
            self._jobs.journal.release(key)
        self._delivered = []

    def __repr__(self) -> str:
        return escaped(f"<Remote: {self._jobs.target}, {counted(len(self.job_ids), 'job')}>")
