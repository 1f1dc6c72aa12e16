"""Keep operators off a tape that is being recorded, without harm to other threads.

PennyLane has one stack of queues for all threads, and a thread holds a lock while it records.
`QueuingManager.stop_recording` swaps that stack without the lock, and so corrupts the tapes of
other threads. Here a spare queue catches the operators instead.
"""

from contextlib import AbstractContextManager, nullcontext

from pennylane.queuing import AnnotatedQueue, QueuingManager


def unrecorded() -> AbstractContextManager:
    """A context whose operators stay off this thread's tape. No other thread has to wait for it."""
    return AnnotatedQueue() if _this_thread_records() else nullcontext()


def _this_thread_records() -> bool:
    lock = AnnotatedQueue._lock  # noqa: SLF001
    if not lock.acquire(blocking=False):  # it is re-entrant, so another thread has it
        return False
    try:
        return QueuingManager.recording()
    finally:
        lock.release()
