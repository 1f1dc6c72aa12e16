"""Samples from a remote device, through `sf.RemoteEngine` and xcc."""

import contextlib
import copy
import hashlib
import logging
import os
import re
import time
import uuid
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._core.errors import RemoteError
from .._core.inputs import as_count, as_positive
from .._core.samples import as_samples
from .._core.strawberry import strawberryfields
from .._core.types import Array
from ..gaussian.state import GaussianState
from .base import Backend
from .cloud import Session, is_final, open_connection, status_of
from .journal import Entry, Journal
from .x_series import is_x_series, x_program

_log = logging.getLogger("pennylane_gbs")
_PENDING = ("open", "queued", "cancel_pending")
_DEAD = ("failed", "cancelled")
_LONGEST_POLL = 2.0


class Remote(Backend):
    """Run each state as a job on a server that speaks the Xanadu Cloud protocol.

    Xanadu closed its own cloud in January 2026. This backend is tested against
    `pennylane_gbs.testing.LocalCloud`, and has never run on a chip.

    Jobs always count photons; clicks are taken from the counts. After a `RemoteError`, the same
    call picks up the jobs that were already sent.

    Args:
        target: The device, such as "X8" or "simulon_gaussian".
        connection: An `xcc.Connection`. By default, one from your xcc settings.
        journal: A folder that keeps every job, so that a restarted program gets its finished and
            pending jobs back. The k-th request for a circuit gets the k-th job of that circuit.
        timeout: Seconds to wait for a job before cancelling it.
        shots_per_job: Larger requests are split into jobs of this many shots.
        retries: How often a failed read is repeated, after waits that double from 0.05 s.

    Attributes:
        job_ids: The ids of the jobs that were used, in order.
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
        self._timeout = as_positive(timeout, "timeout")
        self._shots_per_job = as_count(shots_per_job, "shots_per_job")
        self._session = Session(open_connection(connection), as_count(retries, "retries", least=0))
        self._engine = strawberryfields().RemoteEngine(target, connection=self._session.connection)
        self._engine.log = logging.getLogger("pennylane_gbs.engine")
        self._journal = Journal(None if journal is None else Path(journal).expanduser())
        self._served: Counter[str] = Counter()
        self.job_ids: list[str] = []

    @property
    def device(self) -> Any:
        """The target's `sf.Device`: its specification and certificate."""
        action = f"read the specification of {self._engine.target}"
        return self._session.read(action, lambda: self._engine.device, self._deadline())

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        if is_x_series(self.device):
            program, columns = x_program(state, self.device)
        else:
            program, columns = state.to_program(detector="pnr"), list(range(state.modes))
        counts = self.run(program, shots)[:, columns]
        return np.minimum(counts, 1) if detector == "threshold" else counts

    def run(self, program: Any, shots: int) -> Array:
        """The samples of an `sf.Program` that ends in photon detection, shape (shots, modes).

        The time bins of a time-multiplexed program count as modes. Pass the result to `Recorded`.
        """
        shots, compiled = as_count(shots, "shots"), self._compile(program)
        text = strawberryfields().io.to_blackbird(compiled).serialize()
        circuit = hashlib.sha256(f"{text}{shots} {self._shots_per_job}".encode()).hexdigest()[:24]
        jobs = {
            f"{circuit}-{self._served[circuit]}-{start}": min(self._shots_per_job, shots - start)
            for start in range(0, shots, self._shots_per_job)
        }
        samples = np.concatenate([self._obtain(key, compiled, size) for key, size in jobs.items()])
        self._served[circuit] += 1
        for key in jobs:
            self._journal.release(key)
        return samples

    def __repr__(self) -> str:
        return f"<Remote: {self._engine.target}, {len(self.job_ids)} jobs>"

    def _deadline(self) -> float:
        return time.monotonic() + self._timeout

    def _compile(self, program: Any) -> Any:
        sf, device = strawberryfields(), self.device
        if not isinstance(program, sf.Program):
            raise ValueError(f"program must be an sf.Program, not a {type(program).__name__}.")
        try:
            sf.compilers.compiler_db[device.default_compiler].reset_circuit()  # it keeps a layout
            compiled = copy.deepcopy(program)  # compiling locks a program
            compiled = compiled.compile(device=device, warn_connected=False)
        except (sf.program_utils.CircuitError, ValueError, KeyError) as error:
            raise ValueError(
                f"The program does not compile for {device.target}: {error} If the device has "
                "fixed settings, take samples of a program that it accepts with Remote.run, and "
                "train on them with gbs.backends.Recorded."
            ) from None
        for command in compiled.circuit:  # Blackbird drops the .H, which S2gate compiles into
            if getattr(command.op, "dagger", False):
                command.op = op = command.op.H
                op.p = [-op.p[0], *op.p[1:]]
        compiled.name = "gbs"
        return compiled

    def _obtain(self, key: str, program: Any, shots: int) -> Array:
        """The samples of one job: from the journal, from a job sent before, or from a new one."""
        entry, deadline = self._journal.read(key), self._deadline()
        if entry is None or entry.samples is None:
            try:
                entry = self._started(key, entry, program, shots, deadline)
                self._report(entry)
                self._wait(entry, deadline)
            except (KeyboardInterrupt, TimeoutError) as error:
                outcome = self._cancel(self._journal.read(key))
                if isinstance(error, KeyboardInterrupt):
                    error.add_note(outcome)
                    raise
                raise RemoteTimeout(
                    f"No result came within timeout={self._timeout:g} s. {outcome} Raise timeout, "
                    "or try again later."
                ) from None
            entry = self._journal.write(
                key, entry._replace(samples=self._fetch(key, entry, program, shots))
            )
        self._report(entry)
        assert entry.samples is not None
        return entry.samples

    def _report(self, entry: Entry) -> None:
        if entry.id is not None and entry.id not in self.job_ids[-100:]:
            self.job_ids.append(entry.id)
            _log.info("Job %s on %s", entry.id, self._engine.target)

    def _job(self, entry: Entry) -> Any:
        import xcc

        return xcc.Job(entry.id, self._session.connection)

    def _find(self, entry: Entry, deadline: float) -> Entry:
        """Look for a job that may have been accepted although no answer came."""
        import xcc

        def listed() -> dict[str, str]:
            return {job.name: job.id for job in xcc.Job.list(self._session.connection, limit=100)}

        remedy = f"The job {entry.name} may or may not exist, so it was not sent again."
        return entry._replace(
            id=self._session.read("list the jobs", listed, deadline, remedy).get(entry.name)
        )

    def _started(
        self, key: str, entry: Entry | None, program: Any, shots: int, deadline: float
    ) -> Entry:
        if entry is not None and entry.id is None:
            entry = self._journal.write(key, self._find(entry, deadline))
        if (
            entry is not None
            and entry.id is not None
            and self._status(entry, deadline)[0] not in (*_DEAD, "cancel_pending")
        ):
            return entry

        entry = self._journal.write(key, Entry(f"gbs_{uuid.uuid4().hex}"))
        program.name = entry.name
        for attempt in range(self._session.retries + 1):
            try:
                entry = entry._replace(id=str(self._engine.run_async(program, shots=shots).id))
            except Exception as error:
                cause, final = self._session.scrub(error), is_final(error)
                declined = status_of(error) in (401, 429, 503)
            else:
                return self._journal.write(key, entry)
            if final:
                raise RemoteError(f"{self._engine.target} refused the job: {cause}")
            self._session.pause(attempt, deadline)
            if (entry := self._find(entry, deadline)).id is not None:
                return self._journal.write(key, entry)
            if not declined or time.monotonic() >= deadline:  # it could still turn up
                break
        raise RemoteError(
            f"Could not submit the job {entry.name} ({cause}). Trying again looks for it first."
        )

    def _status(self, entry: Entry, deadline: float) -> tuple[str, Any]:
        def request() -> tuple[str, Any]:
            job = self._job(entry)
            if job.status not in (*_PENDING, *_DEAD, "complete"):
                raise ValueError(f"unknown state {job.status!r}")
            return job.status, job.metadata if job.status == "failed" else None

        remedy = "The job was left running, and the same call will pick it up."
        return self._session.read(f"read the state of job {entry.id}", request, deadline, remedy)

    def _wait(self, entry: Entry, deadline: float) -> None:
        start = time.monotonic()
        while True:
            try:
                status, details = self._status(entry, deadline)
            except RemoteError:
                if time.monotonic() < deadline:
                    raise
                raise TimeoutError from None
            if status == "complete":
                return
            if status in _DEAD:
                reason = f" ({self._session.scrub(details)})" if details else ""
                raise RemoteError(
                    f"Job {entry.id} {status}{reason}. The same call will send a new one."
                )
            if (now := time.monotonic()) >= deadline:
                raise TimeoutError
            time.sleep(min(0.005 + (now - start) / 4, _LONGEST_POLL, deadline - now))

    def _cancel(self, entry: Entry | None) -> str:
        if entry is None:
            return "No job was sent."
        deadline = time.monotonic() + 3
        with contextlib.suppress(RemoteError):
            found = entry if entry.id else self._find(entry, deadline)
            if found.id is None:
                return "No job was accepted."
            self._session.read("cancel", lambda: self._job(found).cancel(), deadline)
            return f"Job {found.id} was cancelled, unless it had just finished."
        return f"Job {entry.id or entry.name} could not be cancelled, and may still run."

    def _fetch(self, key: str, entry: Entry, program: Any, shots: int) -> Array:
        measured = sum(len(c.reg) for c in program.circuit if "Measure" in type(c.op).__name__)
        modes = measured * getattr(program, "timebins", 1)

        def request() -> Array:
            output = self._job(entry).get_result()["output"][0]
            rows = as_samples(output.reshape(len(output), -1), modes, name="the result")
            if len(rows) != shots:
                raise ValueError(f"the result has {len(rows)} shots, not {shots}")
            return rows

        path = self._journal.path(key)
        remedy = "The same call will fetch it again; to give it up, " + (
            f"delete {path}." if path else "make a new Remote."
        )
        return self._session.read(
            f"fetch the result of job {entry.id}", request, self._deadline(), remedy
        )


class RemoteTimeout(RemoteError, TimeoutError):
    """A job missed its deadline."""
