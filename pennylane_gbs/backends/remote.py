"""Samples from a remote device, through `sf.RemoteEngine` and xcc."""

import copy
import hashlib
import logging
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..checks import as_count, as_positive
from ..gaussian.state import GaussianState
from ..programs.strawberry import strawberryfields
from ..programs.writing import blackbird_text
from ..sizes import check_sample_entries
from ..types import Array
from .base import Backend
from .cloud import Session, open_connection
from .jobs import Jobs
from .journal import Journal
from .x_series import is_x_series, x_program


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
        self._engine = strawberryfields().RemoteEngine(target, connection=self._session.connection)
        self._engine.log = logging.getLogger("pennylane_gbs.engine")
        kept = Journal(None if journal is None else Path(journal).expanduser())
        self._jobs = Jobs(self._engine, self._session, kept, as_positive(timeout, "timeout"))
        self._delivered: list[str] = []

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs that were used, in order."""
        return list(self._jobs.ids)

    @property
    def device(self) -> Any:
        """The target's `sf.Device`: its specification and certificate."""
        action = f"read the specification of {self._engine.target}"
        return self._session.read(action, lambda: self._engine.device, self._jobs.deadline())

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        if is_x_series(self.device):
            program, columns = x_program(state.detached, self.device)
        else:
            program, columns = state.to_program(detector="pnr"), list(range(state.modes))
        counts = self._run(program, shots, seed)[:, columns]
        return np.minimum(counts, 1) if detector == "threshold" else counts

    def run(self, program: Any, shots: int) -> Array:
        """The samples of an `sf.Program` that ends in photon detection, shape (shots, modes).

        The time bins of a time-multiplexed program count as modes. Pass the result to `Recorded`.
        """
        return self._run(program, shots, None)

    def _run(self, program: Any, shots: int, seed: int | None) -> Array:
        """A request with the seed of an earlier one is that request again, and gets its jobs."""
        shots, compiled = as_count(shots, "shots"), self._compile(program)
        check_sample_entries(shots, compiled.num_subsystems * getattr(compiled, "timebins", 1))
        text = blackbird_text(compiled)
        circuit = hashlib.sha256(f"{text}{shots} {self._shots_per_job}".encode()).hexdigest()[:24]
        seeds = self.checkpoint_memory.get(circuit, [])
        turn = seeds.index(seed) if seed is not None and seed in seeds else len(seeds)
        jobs = {
            f"{circuit}-{turn}-{start}": min(self._shots_per_job, shots - start)
            for start in range(0, shots, self._shots_per_job)
        }
        samples = [self._jobs.obtain(key, compiled, size) for key, size in jobs.items()]
        self.checkpoint_memory = self.checkpoint_memory | {
            circuit: seeds + [seed] * (turn == len(seeds))
        }
        self._delivered += jobs
        if seed is None:
            self.call_finished(True)
        return np.concatenate(samples)

    def call_finished(self, succeeded: bool) -> None:
        for key in self._delivered if succeeded else ():
            self._jobs.journal.release(key)
        self._delivered = []

    def __repr__(self) -> str:
        return f"<Remote: {self._engine.target}, {len(self.job_ids)} jobs>"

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
