"""The life of a remote job: sent once, followed, and cancelled or fetched."""

import contextlib
import logging
import re
import time
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from ...errors import RemoteError, warn
from ...formats.files.samples import as_samples
from ...types import Array
from .cloud import Missing, Session, is_final, status_of
from .journal import Entry, Journal

_log = logging.getLogger("pennylane_gbs")
_PENDING = ("open", "queued", "cancel_pending")
_DEAD = ("failed", "cancelled")
_LONGEST_POLL = 2.0

_SURELY_LISTED, _MOST_LISTED = 100, 100_000
"""A server lists at least so many of its newest jobs, and is asked for at most so many."""


class RemoteTimeout(RemoteError, TimeoutError):
    """A job missed its deadline."""


class Order(NamedTuple):
    """One job: its Blackbird text, its shots, and how many modes it measures.

    For `request` and `seed`, see `Entry`.
    """

    text: str
    shots: int
    modes: int
    request: tuple[int, int]
    seed: int | None


class Jobs:
    """Runs programs on one target, and writes each stage of each job to the journal."""

    def __init__(self, target: str, session: Session, journal: Journal, timeout: float) -> None:
        self.target, self._session, self._timeout = target, session, timeout
        self.journal = journal
        self._ids: dict[str, None] = {}
        self._port = session.connection.port
        self._warned_of: set[int] = set()

    @property
    def ids(self) -> list[str]:
        return list(self._ids)

    def deadline(self) -> float:
        return time.monotonic() + self._timeout

    def obtain(self, orders: dict[str, Order]) -> dict[str, Array]:
        """The samples of some jobs: from the journal, from jobs sent before, or from new ones.

        All are in the queue before the first is waited for.
        """
        entries, samples = {}, {}
        try:
            for key, order in orders.items():
                entry = self.journal.read(key)
                if entry is None or entry.samples is None:
                    entry = self._started(key, entry, order, self.deadline())
                if entry.request is None or (entry.seed is None and order.seed is not None):
                    entry = entry._replace(
                        program=entry.program or order.text,
                        request=order.request,
                        seed=order.seed if entry.seed is None else entry.seed,
                    )
                    self.journal.amend(key, entry)
                entries[key] = entry
                self._report(entry)
            for key, entry in entries.items():
                if entry.samples is None:
                    self._wait(entry, self.deadline())
                    entry = entry._replace(samples=self._fetch(key, entry, orders[key]))
                    self.journal.write(key, entry)
                samples[key] = entry.samples
        except (KeyboardInterrupt, TimeoutError) as error:
            found = (self.journal.read(key) for key in orders)
            outcomes = [self._cancel(entry) for entry in found if entry and entry.samples is None]
            outcome = " ".join(
                outcomes[:3] + ["So were the others, where possible."] * bool(outcomes[3:])
            )
            if isinstance(error, KeyboardInterrupt):
                error.add_note(outcome or "No job was sent.")
                raise
            raise RemoteTimeout(
                f"No result came within timeout={self._timeout:g} s. {outcome} Raise timeout, or "
                "try again later."
            ) from None
        return samples  # type: ignore[return-value]

    def first_free(self, keys: Iterable[str], seed: int | None) -> str:
        """The first key whose job, if it has one, belongs to this experiment and this server."""
        elsewhere = None
        for key in keys:
            entry = self.journal.read(key)
            if entry is None:
                break
            if None in (seed, entry.seed) or seed == entry.seed:
                if entry.port in (None, self._port) or self._has_moved_here(key, entry):
                    return key
                elsewhere = entry.port, self.journal.stored(key)
        if elsewhere and (port := elsewhere[0]) and port not in self._warned_of:
            warn(
                f"New shots are about to be paid for. The journal has this request from the port "
                f"{port}, but the server on the port {self._port} does not know that job. If it is "
                f"the same machine, gbs.read_samples reads the shots in {elsewhere[1]}."
            )
            self._warned_of.add(port)
        return key

    def _has_moved_here(self, key: str, entry: Entry) -> bool:
        """Whether this server has a job that was sent to another port."""
        if entry.id is None:
            entry = self._find(entry, self.deadline())[0]
        with contextlib.suppress(Missing):
            if entry.id and entry.name == self._ask(
                entry, "look for", lambda job: job.name, self.deadline()
            ):
                self.journal.amend(key, entry._replace(port=self._port))
                return True
        return False

    def circuit_of(self, entry: Entry) -> str:
        """The text of a job, from the server."""
        return self._ask(entry, "read the program of", lambda job: job.circuit, self.deadline())

    def _report(self, entry: Entry) -> None:
        if entry.id is not None and entry.id not in self._ids:
            self._ids[entry.id] = None
            _log.info("Job %s on %s", entry.id, self.target)

    def _ask(
        self, entry: Entry, action: str, ask: Callable, deadline: float, remedy: str = ""
    ) -> Any:
        import xcc

        def request() -> Any:
            job = xcc.Job(entry.id, self._session.connection)
            try:
                return ask(job)
            finally:
                job.clear()  # xcc's class would hold on to the job and its answers for ever

        return self._session.read(f"{action} job {entry.id}", request, deadline, remedy)

    def _find(self, entry: Entry, deadline: float) -> tuple[Entry, bool]:
        """Look for a job that may have been accepted although no answer came.

        The flag tells whether the server's list goes back far enough to show that job.
        """
        import xcc

        def listed(limit: int) -> list[tuple[str, str]]:
            jobs = xcc.Job.list(self._session.connection, limit=limit)
            found = [(job.name, job.id) for job in jobs]
            for job in jobs:
                job.clear()
            return found

        remedy = f"The job {entry.name} may or may not exist, so it was not sent again."
        for limit in (_SURELY_LISTED, _MOST_LISTED):
            jobs = self._session.read("list the jobs", partial(listed, limit), deadline, remedy)
            ids = dict(jobs)
            if entry.name in ids or len(jobs) < _SURELY_LISTED or entry.after in ids.values():
                return entry._replace(id=ids.get(entry.name)), True
        return entry, False

    def _is_alive(self, entry: Entry, deadline: float) -> bool:
        try:
            return self._status(entry, deadline)[0] not in (*_DEAD, "cancel_pending")
        except Missing:
            warn(
                f"The server no longer knows the job {entry.id}, so a new one is sent in its place."
            )
            return False

    def _submit(self, name: str, order: Order) -> str:
        import xcc

        text = re.sub(r"(?m)^name .*", f"name {name}", order.text, count=1)
        header = f"target {self.target} (shots={order.shots})"
        text = re.sub(r"(?m)^target .*", header, text, count=1)
        job = xcc.Job.submit(self._session.connection, name, self.target, text, "blackbird:1.0")
        job.clear()
        return str(job.id)

    def _started(self, key: str, entry: Entry | None, order: Order, deadline: float) -> Entry:
        if entry is not None and entry.id is None:
            entry, is_certain = self._find(entry, deadline)
            if not is_certain:
                raise RemoteError(
                    f"The job {entry.name} got no answer when it was sent, and the server's list "
                    "may not go back that far, so it was not sent again. If the server has no such "
                    f"job, {self._how_to_give_up(key)}"
                )
            self.journal.write(key, entry)
        if entry is not None and entry.id is not None and self._is_alive(entry, deadline):
            return entry

        name = f"gbs_{uuid.uuid4().hex}"
        after = next(reversed(self._ids), None)
        entry = Entry(name, None, None, order.text, order.request, self._port, order.seed, after)
        self.journal.write(key, entry)
        for attempt in range(self._session.retries + 1):
            try:
                entry = entry._replace(id=self._submit(entry.name, order))
            except Exception as error:
                cause, final = self._session.scrub(error), is_final(error)
                declined = status_of(error) in (401, 429, 503)
            else:
                return self.journal.write(key, entry)
            if final:
                self.journal.discard(key)
                raise RemoteError(f"{self.target} refused the job: {cause}")
            self._session.pause(attempt, deadline)
            if (entry := self._find(entry, deadline)[0]).id is not None:
                return self.journal.write(key, entry)
            if not declined or time.monotonic() >= deadline:  # it could still turn up
                break
        if declined:
            self.journal.discard(key)
        raise RemoteError(
            f"Could not submit the job {entry.name} ({cause}). Trying again looks for it first."
        )

    def _status(self, entry: Entry, deadline: float) -> tuple[str, Any]:
        def state(job: Any) -> tuple[str, Any]:
            if job.status not in (*_PENDING, *_DEAD, "complete"):
                raise ValueError(f"unknown state {job.status!r}")
            return job.status, job.metadata if job.status == "failed" else None

        remedy = "The job was left running, and the same call will pick it up."
        return self._ask(entry, "read the state of", state, deadline, remedy)

    def _wait(self, entry: Entry, deadline: float) -> None:
        start = time.monotonic()
        while True:
            try:
                status, details = self._status(entry, deadline)
            except Missing:
                raise RemoteError(
                    f"The server no longer knows the job {entry.id}. Call again to send another."
                ) from None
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

    def _cancel(self, entry: Entry) -> str:
        deadline = time.monotonic() + 3
        with contextlib.suppress(RemoteError):
            found = entry if entry.id else self._find(entry, deadline)[0]
            if found.id is None:
                return "No job was accepted."
            self._ask(found, "cancel", lambda job: job.cancel(), deadline)
            return f"Job {found.id} was cancelled, unless it had just finished."
        return f"Job {entry.id or entry.name} could not be cancelled, and may still run."

    def _fetch(self, key: str, entry: Entry, order: Order) -> Array:
        def result(job: Any) -> Array:
            output = job.get_result()["output"][0]
            rows = as_samples(output.reshape(len(output), -1), order.modes, name="the result")
            if len(rows) != order.shots:
                raise ValueError(f"the result has {len(rows)} shots, not {order.shots}")
            return rows

        remedy = f"The same call will fetch it again; to give it up, {self._how_to_give_up(key)}"
        return self._ask(entry, "fetch the result of", result, self.deadline(), remedy)

    def _how_to_give_up(self, key: str) -> str:
        path = self.journal.stored(key)
        return f"delete {path}." if path else "make a new Remote."
