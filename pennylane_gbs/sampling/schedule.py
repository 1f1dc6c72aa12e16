"""Spread the shots over threads or an executor, without changing them.

Shots are cut into blocks of 4 to 50 ms, by a formula. Each block has its own random
stream, made from the seed and the block's number. Who computes a block cannot matter.
"""

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..errors import LimitError
from .base import Sampler
from .records import Record

_BLOCK_SECONDS = (0.004, 0.05)
_BLOCK_ENTRIES = 2**19
_PARALLEL_BLOCKS = 4
_TASK_BLOCKS = 8
_QUIET_SECONDS = 2.0


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Request(NamedTuple):
    """What is asked of a sampler.

    Attributes:
        for_source: Whether the record has to serve a gradient in the source.
        wants_counts: Whether photons have to be counted behind clicks.
        selected: The modes that a post-selection reads.
    """

    shots: int
    detector: str
    seed: int
    for_source: bool = False
    wants_counts: bool = False
    selected: tuple[int, ...] = ()


class Job:
    """The shots of one sampler and one seed. Any span of them can be drawn, and drawn again."""

    def __init__(
        self, sampler: Sampler, request: Request, threads: int, executor: Any, progress: bool
    ) -> None:
        self.sampler, self.request = sampler, request
        self.threads, self.executor = threads, executor
        shots = request.shots
        # Threads lose time whenever they meet at the GIL, so large jobs get longer blocks.
        seconds = min(max(shots * sampler.seconds / 32, _BLOCK_SECONDS[0]), _BLOCK_SECONDS[1])
        most = _BLOCK_ENTRIES // max(sampler.entries, 1)
        self.shots, self.block = shots, max(1, min(int(seconds / sampler.seconds), most))
        self.progress = Progress(shots, progress, shots * sampler.seconds)

    def spans(self, start: int, stop: int, rows: int) -> list[tuple[int, int]]:
        """Cut a span into pieces of about `rows` shots, between blocks."""
        step = max(1, rows // self.block) * self.block
        cuts = [start, *range((start // step + 1) * step, stop, step), stop]
        return list(pairwise(cuts))

    def draw(self, start: int, stop: int) -> Record:
        """The shots from `start` up to `stop`."""
        first = start - start % self.block
        blocks = [(at, min(self.block, self.shots - at)) for at in range(first, stop, self.block)]
        if self.executor is not None:
            pieces = _on_executor(self.executor, self.sampler, self.request, blocks)
        elif self.threads > 1 and len(blocks) >= _PARALLEL_BLOCKS:
            pieces = _on_threads(self.threads, self.sampler, self.request, blocks)
        else:
            pieces = (piece for b in blocks for piece in _draw(self.sampler, self.request, [b]))

        done = {}
        try:
            for at, piece in pieces:
                done[at] = piece
                self.progress.advance(piece.shots)
        except BaseException as error:
            self.progress.close()
            pieces.close()
            if isinstance(error, LimitError):
                self._keep(error, [done[at] for at in sorted(done)])
            raise
        head, *others = (done[at] for at, _ in blocks)
        return head.followed_by(others).rows(slice(start - first, stop - first))

    def _keep(self, error: LimitError, pieces: list[Record]) -> None:
        """Hand the finished shots over with the refusal."""
        pieces += [vars(error).pop("finished")] if hasattr(error, "finished") else []
        rows = [piece.dense().outcomes(self.request.detector) for piece in pieces]
        error.biased_samples = (
            np.concatenate(rows, dtype=np.int64) if rows else np.zeros((0, 0), int)
        )
        error.args = (
            f"{error} The {len(error.biased_samples)} shots that were finished are in this error's "
            ".biased_samples. They are a biased subset, since they lack the brightest shots.",
        )


def _draw(
    sampler: Sampler, request: Request, blocks: Sequence[tuple[int, int]]
) -> list[tuple[int, Record]]:
    streams = (np.random.SeedSequence(request.seed, spawn_key=(start,)) for start, _ in blocks)
    return [
        (start, sampler.draw(np.random.default_rng(stream), size, request.for_source))
        for (start, size), stream in zip(blocks, streams, strict=True)
    ]


def _on_threads(threads: int, sampler: Sampler, request: Request, blocks: list) -> Generator:
    pool = ThreadPoolExecutor(threads)
    try:
        tasks = ([block] for block in blocks)
        yield from _finished(
            lambda task: pool.submit(_draw, sampler, request, task), tasks, 4 * threads
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_executor(executor: Any, sampler: Sampler, request: Request, blocks: list) -> Generator:
    if hasattr(executor, "get_executor"):  # a Dask client
        # As a task rather than scattered data, so that Dask can restore it if a worker dies.
        sampler = executor.submit(_same, sampler, pure=False)
        executor = executor.get_executor(pure=False)
    size = min(_TASK_BLOCKS, max(1, len(blocks) // 16))
    tasks = (blocks[start : start + size] for start in range(0, len(blocks), size))
    yield from _finished(lambda task: executor.submit(_draw, sampler, request, task), tasks, 1024)


def _same(sampler: Sampler) -> Sampler:
    return sampler


def _finished(submit: Callable[[list], Future], tasks: Iterator[list], window: int) -> Iterator:
    """Results as they come, with at most `window` tasks out; the rest are cancelled on exit."""
    pending: set[Future] = set()
    try:
        while True:
            for task in islice(tasks, window - len(pending)):
                pending.add(submit(task))
            if not pending:
                return
            done, pending = wait(pending, timeout=0.5, return_when=FIRST_COMPLETED)
            for future in done:
                yield from future.result()
    finally:
        for future in pending:
            future.cancel()


class Progress:
    """A bar with the time left. It appears once sampling has proved slow, or is expected to be."""

    def __init__(self, total: int, wanted: bool, expected: float) -> None:
        self.total, self.wanted, self.done = total, wanted, 0
        self.start: float | None = None
        self.bar: Any = None
        if wanted and expected > 5 * _QUIET_SECONDS:
            self._show(f"Sampling (expect about {expected:.0f} s of one core)")

    def _show(self, title: str) -> None:
        from tqdm import tqdm

        options = {"unit": "shot", "leave": False, "smoothing": 0}  # shots vary widely in cost
        self.bar = tqdm(desc=title, total=self.total, initial=self.done, ascii=True, **options)

    def advance(self, shots: int) -> None:
        self.done += shots
        self.start = self.start or time.monotonic()  # the first block may include compilation
        if self.done >= self.total:
            self.close()
        elif self.bar is not None:
            self.bar.update(shots)
        elif self.wanted and time.monotonic() - self.start > _QUIET_SECONDS:
            self._show("Sampling")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
