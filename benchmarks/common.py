"""Timing, and states that several benchmarks use.

The peers are timed by these functions too, in environments that have no PennyLane.
"""

import time

import numpy as np
from numba.core import event


def seconds(function, repeats=7):
    """The median time of a call, after one call to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def timed_call(prepare, shots, seed):
    """(seconds, samples) of the call that `prepare(shots, seed)` returns.

    If Numba compiles or loads code during the call, it is made again with the same seed.
    """
    while True:
        call = prepare(shots, seed)
        with event.install_recorder("numba:compiler_lock") as compilations:
            start = time.perf_counter()
            samples = call()
            elapsed = time.perf_counter() - start
        if not compilations.buffer:
            return elapsed, samples


def time_shots(call, shots, budget):
    """(mean seconds a shot, totals of up to ten calls), where `call(shots, seed)` is a timed call.

    It makes as many whole calls as come nearest to `budget` seconds, and at least one.
    """
    spent, calls, totals = 0, 0, []
    while calls == 0 or spent + spent / calls / 2 < budget:
        elapsed, samples = call(shots, calls + 1)
        spent, calls = spent + elapsed, calls + 1
        if calls <= 10:
            totals += np.sum(samples, axis=1).tolist()
    return spent / (calls * shots), totals


def inverse_seconds(size):
    matrix = np.random.default_rng(0).normal(size=(size, size))
    return seconds(lambda: np.linalg.inv(matrix), 15)


def signed(modes, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(modes, modes))
    return matrix + matrix.T


def fresh_weights(modes, seed=0):
    """Weights within 1e-9 of 1 that differ on every call, so that no set-up is reused."""
    import pennylane as qml

    rng = np.random.default_rng(seed)
    return lambda: qml.numpy.array(1 - 1e-9 * rng.random(modes), requires_grad=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def best(function, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
