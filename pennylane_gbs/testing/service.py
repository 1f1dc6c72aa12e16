"""The cloud protocol: tokens, devices, jobs and injected faults, apart from HTTP."""

import io
import json
import re
import secrets
import threading
import time
import uuid
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import parse_qs

import numpy as np

from ..backends import Simulator
from ..types import Array
from . import scripts
from .machines import Experiment

TOKEN_PATH = "/auth/realms/platform/protocol/openid-connect/token"
_ROUTES = {
    "device": ("GET", r"/devices/(\w+)/(specifications|certificate)"),
    "submit": ("POST", r"/jobs"),
    "list": ("GET", r"/jobs"),
    "status": ("GET", r"/jobs/([\w-]+)"),
    "result": ("GET", r"/jobs/([\w-]+)/result"),
    "circuit": ("GET", r"/jobs/([\w-]+)/circuit"),
    "cancel": ("PATCH", r"/jobs/([\w-]+)"),
}
REQUESTS = tuple(_ROUTES)
FAULTS = {
    "401": None,
    "503": None,
    "lost reply": "submit",
    "slow": "submit",
    "failed": "submit",
    "unknown state": "status",
    "cut off": "result",
    "too few shots": "result",
}
"""Each fault, and the request that it strikes if that is fixed."""


class Reply(NamedTuple):
    status: int
    body: bytes

    @classmethod
    def of(cls, status: int = 200, /, **content: Any) -> "Reply":
        return cls(status, json.dumps(content).encode())


@dataclass
class Fault:
    kind: str
    on: str | None
    times: float
    seconds: float


@dataclass
class Job:
    """A job that the server accepted."""

    name: str
    target: str
    shots: int
    circuit: str = field(repr=False)
    samples: Future = field(repr=False)
    ready: float = field(repr=False)
    ending: str | None = field(repr=False)
    id: str = field(default_factory=lambda: str(uuid.uuid4()))

    @property
    def status(self) -> str:
        if self.ending:
            return self.ending
        if not self.samples.done() or time.monotonic() < self.ready:
            return "queued"
        return "failed" if self.samples.cancelled() or self.samples.exception() else "complete"

    def details(self) -> dict[str, Any]:
        status, meta = self.status, {}
        if status == "failed":
            meta["error"] = "injected fault" if self.ending else str(self.samples.exception())
        return {
            "id": self.id,
            "name": self.name,
            "target": self.target,
            "status": status,
            "meta": meta,
        }


class Service:
    def __init__(self, machines: list[Any], max_shots: int, rng: np.random.Generator) -> None:
        self.machines = {machine.specification["target"]: machine for machine in machines}
        self.max_shots, self.rng = max_shots, rng
        self.refresh_token, self.access_token = secrets.token_urlsafe(), secrets.token_urlsafe()
        self.jobs: dict[str, Job] = {}
        self.faults: list[Fault] = []
        self.lock, self.worker = threading.Lock(), ThreadPoolExecutor(1)
        self.simulator = Simulator(progress=False)

    def answer(self, method: str, url: str, authorization: str, body: bytes) -> Reply | None:
        """None means that the connection drops."""
        path, _, query = url.partition("?")
        with self.lock:
            if (method, path) == ("GET", "/healthz"):
                return Reply.of()
            if (method, path) == ("POST", TOKEN_PATH):
                if parse_qs(body.decode(errors="replace")).get("refresh_token") != [
                    self.refresh_token
                ]:
                    return Reply.of(400, error="invalid_grant")
                return Reply.of(access_token=self.access_token)
            for request, (verb, pattern) in _ROUTES.items():
                if verb == method and (match := re.fullmatch(pattern, path)):
                    if not secrets.compare_digest(
                        authorization.encode(), f"Bearer {self.access_token}".encode()
                    ):
                        return Reply.of(401, detail="The access token is missing or has expired.")
                    return self._route(request, match.groups(), query, body)
            return Reply.of(404, detail="No such path.")

    def _route(self, request: str, names: tuple, query: str, body: bytes) -> Reply | None:
        fault = next((f for f in self.faults if f.times > 0 and f.on in (None, request)), None)
        kind = fault and fault.kind
        if fault:
            fault.times -= 1
        if kind == "401":
            self.access_token = secrets.token_urlsafe()
            return Reply.of(401, detail="The access token has expired.")
        if kind == "503":
            return Reply.of(503, detail="The service is unavailable.")
        if request == "submit":
            reply = self._submit(body, fault)
            return None if kind == "lost reply" else reply
        if request == "list":
            size = re.search(r"size=([0-9]{1,6})", query)
            newest = list(self.jobs.values())[::-1][: int(size[1]) if size else 5]
            return Reply.of(data=[job.details() for job in newest])
        if names[0] not in (self.machines if request == "device" else self.jobs):
            return Reply.of(404, detail=f"No such {'device' if request == 'device' else 'job'}.")
        if request == "device":
            specification = self.machines[names[0]].specification
            return (
                Reply.of(**specification)
                if names[1] == "specifications"
                else Reply.of(target=names[0])
            )

        job = self.jobs[names[0]]
        if request == "circuit":
            return Reply.of(circuit=job.circuit)
        if request == "result":
            return self._result(job, kind)
        if request == "cancel" and job.status == "queued":
            job.ending = "cancelled"
            job.samples.cancel()
        details = job.details() | ({"status": "recalibrating"} if kind == "unknown state" else {})
        return Reply.of(**details)

    def _submit(self, body: bytes, fault: Fault | None) -> Reply:
        try:
            order = json.loads(body)
            script = scripts.parse(str(order["circuit"]))
            if order["language"] != "blackbird:1.0":
                raise ValueError("language must be blackbird:1.0")
            if order["target"] != script.target or script.target not in self.machines:
                raise ValueError(
                    f"the job and its circuit must name one target of {list(self.machines)}"
                )
            if not 1 <= script.shots <= self.max_shots:
                raise ValueError(
                    f"shots must be between 1 and {self.max_shots}; lower shots_per_job"
                )
            experiment = self.machines[script.target].accept(script.operations)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            return Reply.of(400, code="validation-error", meta={"circuit": [str(error)[:300]]})
        kind, delay = (fault.kind, fault.seconds) if fault else (None, 0)
        samples = self.worker.submit(
            self._run, experiment, script.shots, int(self.rng.integers(2**63))
        )
        ready = time.monotonic() + (delay if kind == "slow" else 0)
        job = Job(
            order.get("name"),
            *script[:2],
            order["circuit"],
            samples,
            ready,
            kind if kind == "failed" else None,
        )
        self.jobs[job.id] = job
        return Reply.of(201, **job.details())

    def _run(self, experiment: Experiment, shots: int, seed: int) -> Array:
        samples = self.simulator.sample(
            experiment.state(), shots, detector=experiment.detector, seed=seed
        )
        return samples[:, experiment.measured].astype(np.min_scalar_type(samples.max()))

    def _result(self, job: Job, fault: Any) -> Reply:
        if job.status != "complete":
            return Reply.of(409, detail="The job is not complete.")
        buffer = io.BytesIO()
        np.savez(buffer, job.samples.result()[: -1 if fault == "too few shots" else None])
        content = buffer.getvalue()
        return Reply(200, content[: len(content) // 2] if fault == "cut off" else content)
