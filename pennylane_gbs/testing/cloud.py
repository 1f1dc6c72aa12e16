"""`LocalCloud`: the cloud protocol, served over HTTP on the loopback interface."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ..formats.programs.strawberry import strawberryfields
from ..inputs.checks import as_array, as_count, as_generator, as_positive, check_choice, unwrapped
from .machines import X8, Simulon
from .scripts import MOST_CHARACTERS
from .service import FAULTS, REQUESTS, Fault, Job, Reply, Service

_HOST = "127.0.0.1"


class LocalCloud:
    """A server on a free port of 127.0.0.1 that the unmodified Strawberry Fields client talks to.

    It offers "simulon_gaussian" and "X8", checks tokens, and samples each job exactly. Use it as a
    context manager, and pass its `connection` to `backends.Remote` or `sf.RemoteEngine`.

    Args:
        seed: Fixes the samples and the faults of the X8.
        transmission: The fraction of the X8's photons that reach its detectors: one number, or one
            per mode.
        miscalibration: The standard deviation of the X8's errors. It is relative for the squeezing,
            and in radians for the phases.
        max_shots: The most shots that a job may ask for.

    >>> from pennylane_gbs.testing import LocalCloud
    >>> with LocalCloud() as cloud:
    ...     cloud.connection.host
    '127.0.0.1'
    """

    def __init__(
        self,
        *,
        seed: Any = None,
        transmission: Any = 1.0,
        miscalibration: float = 0.0,
        max_shots: int = 100_000,
    ) -> None:
        rng, width = (
            as_generator(seed),
            float(as_array(unwrapped(miscalibration), "miscalibration", real=True)),
        )
        machines = [Simulon(), X8(transmission, width, rng)]
        self._service = Service(machines, as_count(max_shots, "max_shots"), rng)
        self._server: ThreadingHTTPServer | None = None

    def __enter__(self) -> "LocalCloud":
        if self._server is not None:
            raise RuntimeError("This LocalCloud is already running. Make another one.")
        strawberryfields()  # imported here, so that no request has to wait for it
        self._service.worker = ThreadPoolExecutor(1)
        handler = type("Handler", (_Handler,), {"service": self._service})
        self._server = ThreadingHTTPServer((_HOST, 0), handler)
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._server is not None:
            self._server.shutdown()
            self._server.server_close()
            self._service.worker.shutdown(wait=False, cancel_futures=True)
            self._server = None

    @property
    def connection(self) -> Any:
        """A new `xcc.Connection` to this server, with a valid token."""
        import xcc

        if self._server is None:
            raise RuntimeError(
                "The server is not running. Use it as `with LocalCloud() as cloud:`."
            )
        token, port = self._service.refresh_token, self._server.server_port
        return xcc.Connection(refresh_token=token, host=_HOST, port=port, tls=False)

    @property
    def jobs(self) -> list[Job]:
        """The accepted jobs, with `id`, `name`, `target`, `shots`, `circuit` and `status`."""
        with self._service.lock:
            return list(self._service.jobs.values())

    def inject(
        self, fault: str, *, times: int = 1, on: str | None = None, seconds: float = 1.0
    ) -> None:
        """Make the next requests go wrong. Faults strike in the order of injection.

        Args:
            fault: "401" (the access token expires), "503", "lost reply" (the job is accepted, then
                the connection drops), "slow", "failed", "unknown state", "cut off" (half of the
                result's bytes) or "too few shots".
            times: How many requests, or jobs, it strikes.
            on: For "401" and "503", strike only "device", "submit", "list", "status", "result",
                "circuit" or "cancel" requests.
            seconds: How long a slow job stays queued.
        """
        fixed = FAULTS[check_choice(fault, FAULTS, "fault")]
        on = fixed if on is None else check_choice(on, [fixed] if fixed else REQUESTS, "on")
        with self._service.lock:
            self._service.faults.append(
                Fault(fault, on, as_count(times, "times"), as_positive(seconds, "seconds"))
            )

    def heal(self) -> None:
        """Drop the faults that have not struck yet."""
        with self._service.lock:
            self._service.faults.clear()

    def __repr__(self) -> str:
        return (
            f"<LocalCloud: {f'{_HOST}:{self._server.server_port}' if self._server else 'stopped'}>"
        )


class _Handler(BaseHTTPRequestHandler):
    service: Service
    timeout = 10

    def _serve(self) -> None:
        length = self.headers.get("Content-Length", "0")
        reply: Reply | None = Reply.of(413, detail="The request is too large.")
        if length.isdecimal() and len(length) < 10 and int(length) <= 2 * MOST_CHARACTERS:
            authorization, body = (
                self.headers.get("Authorization", ""),
                self.rfile.read(int(length)),
            )
            reply = self.service.answer(self.command, self.path, authorization, body)
        if reply is not None:
            with contextlib.suppress(ConnectionError):  # the client was interrupted
                self.send_response(reply.status)
                self.send_header("Content-Length", str(len(reply.body)))
                self.end_headers()
                self.wfile.write(reply.body)

    do_GET = do_POST = do_PATCH = _serve

    def log_message(self, format: str, *args: Any) -> None:
        """Stay quiet."""
