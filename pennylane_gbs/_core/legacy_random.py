"""Give code that draws from NumPy's global generator a private one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_lock = threading.RLock()


@contextmanager
def lend(generator: np.random.Generator) -> Iterator[None]:
    """Inside, `np.random.*` draws from `generator`. The caller's own state is put back after."""
    with _lock:
        bits, state = np.random.get_bit_generator(), np.random.get_state(legacy=False)  # noqa: NPY002
        np.random.set_bit_generator(generator.bit_generator)
        try:
            yield
        finally:
            np.random.set_bit_generator(bits)
            np.random.set_state(state)  # noqa: NPY002
