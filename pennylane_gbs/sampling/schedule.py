"""Spread the shots over threads or an executor, without changing them.

Shots are cut into blocks of 4 to 50 ms, by a formula. Each block has its own random
stream, made from the seed and the block's number. Who computes a block cannot matter.
"""

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice, pairwise
from typing import Any

import numpy as np

from .base import Draw, Sampler

_BLOCK_SECONDS = (0.004, 0.05)
_BLOCK_ENTRIES = 2**19
_PARALLEL_BLOCKS = 4
_TASK_BLOCKS = 8
_QUIET_SECONDS = 2.0


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Job:
    """The shots of one sampler and one seed. Any span of them can be drawn, and drawn again."""

    def __init__(
        self, sampler: Sampler, seed: int, shots: int, threads: int, executor: Any, progress: bool
    ) -> None:
        self.sampler, self.seed, self.threads, self.executor = sampler, seed, threads, executor
        # Threads lose time whenever they meet at the GIL, so large jobs get longer blocks.
        seconds = float(np.clip(shots * sampler.seconds / 32, *_BLOCK_SECONDS))
        most = _BLOCK_ENTRIES // max(sampler.entries, 1)
        self.shots, self.block = shots, max(1, min(int(seconds / sampler.seconds), most))
        self.progress = Progress(shots, progress)

    def spans(self, start: int, stop: int, rows: int) -> list[tuple[int, int]]:
        """Cut a span into pieces of about `rows` shots, between blocks."""
        step = max(1, rows // self.block) * self.block
        cuts = [start, *range((start // step + 1) * step, stop, step), stop]
        return list(pairwise(cuts))

    def draw(self, start: int, stop: int) -> Draw:
        """The shots from `start` up to `stop`."""
        first = start - start % self.block
        blocks = [(at, min(self.block, self.shots - at)) for at in range(first, stop, self.block)]
        if self.executor is not None:
            pieces = _on_executor(self.executor, self.sampler, self.seed, blocks)
        elif self.threads > 1 and len(blocks) >= _PARALLEL_BLOCKS:
            pieces = _on_threads(self.threads, self.sampler, self.seed, blocks)
        else:
            pieces = (piece for b in blocks for piece in _draw(self.sampler, self.seed, [b]))

        done = {}
        try:
            for at, piece in pieces:
                done[at] = piece
                self.progress.advance(piece.shots)
        except BaseException:
            self.progress.close()
            pieces.close()
            raise
        return Draw.joined([done[at] for at, _ in blocks]).part(start - first, stop - first)


def _draw(sampler: Sampler, seed: int, blocks: Sequence[tuple[int, int]]) -> list[tuple[int, Draw]]:
    streams = (np.random.SeedSequence(seed, spawn_key=(start,)) for start, _ in blocks)
    return [
        (start, sampler.draw(np.random.default_rng(stream), size))
        for (start, size), stream in zip(blocks, streams, strict=True)
    ]


def _on_threads(threads: int, sampler: Sampler, seed: int, blocks: list) -> Generator:
    pool = ThreadPoolExecutor(threads)
    try:
        tasks = ([block] for block in blocks)
        yield from _finished(
            lambda task: pool.submit(_draw, sampler, seed, task), tasks, 4 * threads
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_executor(executor: Any, sampler: Sampler, seed: int, blocks: list) -> Generator:
    if hasattr(executor, "get_executor"):  # a Dask client
        # As a task rather than scattered data, so that Dask can restore it if a worker dies.
        sampler = executor.submit(_same, sampler, pure=False)
        executor = executor.get_executor(pure=False)
    size = min(_TASK_BLOCKS, max(1, len(blocks) // 16))
    tasks = (blocks[start : start + size] for start in range(0, len(blocks), size))
    yield from _finished(lambda task: executor.submit(_draw, sampler, seed, task), tasks, 1024)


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
    """A bar that appears only once sampling has proved slow."""

    def __init__(self, total: int, wanted: bool) -> None:
        self.total, self.wanted, self.done = total, wanted, 0
        self.start: float | None = None
        self.bar: Any = None

    def advance(self, shots: int) -> None:
        self.done += shots
        self.start = self.start or time.monotonic()  # the first block may include compilation
        if self.done >= self.total:
            self.close()
        elif self.bar is not None:
            self.bar.update(shots)
        elif self.wanted and time.monotonic() - self.start > _QUIET_SECONDS:
            from tqdm import tqdm

            self.bar = tqdm(
                desc="Sampling", total=self.total, initial=self.done, unit="shot", leave=False
            )

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
