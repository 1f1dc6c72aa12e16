"""Timing, and states that several benchmarks use."""

import time

import numpy as np
import pennylane as qml


def seconds(function, repeats=7):
    """The median time of a call, after one call to warm up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def inverse_seconds(size):
    matrix = np.random.default_rng(0).normal(size=(size, size))
    return seconds(lambda: np.linalg.inv(matrix), 15)


def signed(modes, seed=0):
    matrix = np.random.default_rng(seed).normal(size=(modes, modes))
    return matrix + matrix.T


def fresh_weights(modes, seed=0):
    """Weights within 1e-9 of 1 that differ on every call, so that no set-up is reused."""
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
