"""Time MrMustard for `heralding.py`. It has its own environment, and imports nothing of ours."""

import json
import sys
import time

import numpy as np
import tensorflow as tf
from mrmustard import math

math.change_backend("tensorflow")

from mrmustard.lab import Attenuator, BSgate, Fock, Sgate, Vacuum  # noqa: E402


def fidelity(x, transmission, target):
    state = Vacuum(3) >> Sgate(r=x[:3], phi=x[3:6])
    for k, pair in enumerate(([0, 1], [1, 2], [0, 1])):
        state = state >> BSgate(x[6 + k], x[9 + k])[pair]
    if transmission < 1:
        state = state >> Attenuator([transmission] * 3)
    herald = Fock([5, 7], modes=[0, 1])
    state._cutoffs = [6, 8, len(target)]  # noqa: SLF001
    kept = state << herald
    if transmission < 1:
        rho = kept.dm([len(target)])
        return tf.math.real(tf.einsum("i,ij,j", target, rho, target) / tf.linalg.trace(rho))
    ket = kept.ket([len(target)])
    return tf.abs(tf.reduce_sum(target * ket)) ** 2 / tf.reduce_sum(tf.abs(ket) ** 2)


def main():
    point, transmission, target = json.loads(sys.argv[1])
    x, target, times = tf.Variable(point, dtype=tf.float64), np.array(target, complex), []
    for _ in range(8):
        start = time.perf_counter()
        with tf.GradientTape() as tape:
            value = fidelity(x, transmission, target)
        tape.gradient(value, x)
        times.append(time.perf_counter() - start)
    print(json.dumps([min(times), float(value)]))


if __name__ == "__main__":
    main()
