"""One fidelity with its gradient: three modes, heralded by (5, 7), at cutoff 30.

MrMustard needs an environment of its own, whose Python is `--peer`. It divides by the trace within
the cutoff, and we by the exact success probability, so the fidelities differ in their last digits.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pennylane as qml
from common import header, row
from scipy.stats import poisson

import pennylane_gbs as gbs

POINT = np.array([0.8, -0.7, 0.6, 0.1, 0.2, 0.3, 0.7, 0.5, 0.9, 0.3, -0.4, 0.2])
CAT = poisson.pmf(np.arange(30), 4) ** 0.5 * (np.arange(30) % 2 == 0)
CAT /= np.linalg.norm(CAT)


def ours(transmission):
    @qml.qnode(qml.device("gbs.waw", cutoff=len(CAT)))
    def heralded(x):
        gbs.Squeezing(x[:3], x[3:6], range(3))
        gbs.Mesh(x[6:9], x[9:], range(3))
        if transmission < 1:
            gbs.Loss(transmission, range(3))
        gbs.Postselect([5, 7], [0, 1])
        return qml.density_matrix([2])

    gradient, times = qml.grad(lambda x: qml.math.real(CAT @ heralded(x) @ CAT)), []
    for _ in range(30):
        start = time.perf_counter()
        gradient(qml.numpy.array(POINT))
        times.append(time.perf_counter() - start)
    return min(times), gradient.forward


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has MrMustard")
    command = [parser.parse_args().peer, Path(__file__).with_name("heralding_peer.py")]
    header("Loss", "Ours", "MrMustard", "Lead", "Our fidelity", "Its fidelity")
    for transmission in (1, 0.95):
        order = json.dumps([POINT.tolist(), transmission, CAT.tolist()])
        output = subprocess.run([*command, order], stdout=subprocess.PIPE, check=True).stdout
        (theirs, their_value), (own, value) = (
            json.loads(output.splitlines()[-1]),
            ours(transmission),
        )
        times = f"{1e3 * own:.1f} ms", f"{1e3 * theirs:.0f} ms", f"{theirs / own:.1f}×"
        row(f"{1 - transmission:.0%}", *times, f"{value:.5f}", f"{their_value:.5f}")


if __name__ == "__main__":
    main()
