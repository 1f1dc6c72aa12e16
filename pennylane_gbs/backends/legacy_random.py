"""Give code that draws from NumPy's global generator a private one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_lock = threading.RLock()
_legacy: Any = np.random


@contextmanager
def lend(generator: np.random.Generator) -> Iterator[None]:
    """Inside, `np.random.*` draws from `generator`. The caller's own state is put back after."""
    with _lock:
        bits, state = _legacy.get_bit_generator(), _legacy.get_state(legacy=False)
        _legacy.set_bit_generator(generator.bit_generator)
        try:
            yield
        finally:
            _legacy.set_bit_generator(bits)
            _legacy.set_state(state)
