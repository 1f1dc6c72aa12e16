"""The life of a remote job: sent once, followed, and cancelled or fetched."""

import contextlib
import logging
import time
import uuid
from typing import Any

from ..errors import RemoteError
from ..files.samples import as_samples
from ..types import Array
from .cloud import Session, is_final, status_of
from .journal import Entry, Journal

_log = logging.getLogger("pennylane_gbs")
_PENDING = ("open", "queued", "cancel_pending")
_DEAD = ("failed", "cancelled")
_LONGEST_POLL = 2.0


class RemoteTimeout(RemoteError, TimeoutError):
    """A job missed its deadline."""


class Jobs:
    """Runs compiled programs on one engine, and writes each stage of each job to the journal."""

    def __init__(self, engine: Any, session: Session, journal: Journal, timeout: float) -> None:
        self._engine, self._session, self._timeout = engine, session, timeout
        self.journal = journal
        self.ids: list[str] = []

    def deadline(self) -> float:
        return time.monotonic() + self._timeout

    def obtain(self, key: str, program: Any, shots: int) -> Array:
        """The samples of one job: from the journal, from a job sent before, or from a new one."""
        entry, deadline = self.journal.read(key), self.deadline()
        if entry is None or entry.samples is None:
            try:
                entry = self._started(key, entry, program, shots, deadline)
                self._report(entry)
                self._wait(entry, deadline)
            except (KeyboardInterrupt, TimeoutError) as error:
                outcome = self._cancel(self.journal.read(key))
                if isinstance(error, KeyboardInterrupt):
                    error.add_note(outcome)
                    raise
                raise RemoteTimeout(
                    f"No result came within timeout={self._timeout:g} s. {outcome} Raise timeout, "
                    "or try again later."
                ) from None
            entry = self.journal.write(
                key, entry._replace(samples=self._fetch(key, entry, program, shots))
            )
        self._report(entry)
        assert entry.samples is not None
        return entry.samples

    def _report(self, entry: Entry) -> None:
        if entry.id is not None and entry.id not in self.ids[-100:]:
            self.ids.append(entry.id)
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
            entry = self.journal.write(key, self._find(entry, deadline))
        if (
            entry is not None
            and entry.id is not None
            and self._status(entry, deadline)[0] not in (*_DEAD, "cancel_pending")
        ):
            return entry

        entry = self.journal.write(key, Entry(f"gbs_{uuid.uuid4().hex}"))
        program.name = entry.name
        for attempt in range(self._session.retries + 1):
            try:
                entry = entry._replace(id=str(self._engine.run_async(program, shots=shots).id))
            except Exception as error:
                cause, final = self._session.scrub(error), is_final(error)
                declined = status_of(error) in (401, 429, 503)
            else:
                return self.journal.write(key, entry)
            if final:
                raise RemoteError(f"{self._engine.target} refused the job: {cause}")
            self._session.pause(attempt, deadline)
            if (entry := self._find(entry, deadline)).id is not None:
                return self.journal.write(key, entry)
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

        path = self.journal.path(key)
        remedy = "The same call will fetch it again; to give it up, " + (
            f"delete {path}." if path else "make a new Remote."
        )
        return self._session.read(
            f"fetch the result of job {entry.id}", request, self.deadline(), remedy
        )
