"""One fidelity with its gradient: three modes, heralded by (5, 7), at cutoff 30.

MrMustard needs an environment of its own, whose Python is `--peer`. Each time is the median of 30
calls after a warm-up. Both sides divide by the trace within the cutoff, and the script stops unless
their fidelities and gradients agree.
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np
import pennylane as qml
from common import header, row, seconds
from scipy.stats import poisson

import pennylane_gbs as gbs

CALLS = 30
POINT = np.array([0.8, -0.7, 0.6, 0.1, 0.2, 0.3, 0.7, 0.5, 0.9, 0.3, -0.4, 0.2])
CAT = poisson.pmf(np.arange(30), 4) ** 0.5 * (np.arange(30) % 2 == 0)
CAT /= np.linalg.norm(CAT)


def ours(transmission):
    """(seconds, fidelity, gradient)"""

    @qml.qnode(qml.device("gbs.waw", cutoff=len(CAT)))
    def heralded(x):
        gbs.Squeezing(x[:3], x[3:6], range(3))
        gbs.Mesh(x[6:9], x[9:], range(3))
        if transmission < 1:
            gbs.Loss(transmission, range(3))
        gbs.Postselect([5, 7], [0, 1])
        return qml.density_matrix([2])

    def fidelity(x):
        rho = heralded(x)
        return qml.math.real(CAT @ rho @ CAT / qml.math.trace(rho))

    gradient, x = qml.grad(fidelity), qml.numpy.array(POINT)
    return seconds(lambda: gradient(x), CALLS), fidelity(x), gradient(x)


def theirs(python, transmission):
    """(seconds, fidelity, gradient, seconds to compile)"""
    order = json.dumps([POINT.tolist(), transmission, CAT.tolist(), CALLS])
    command = [python, Path(__file__).with_name("heralding_peer.py"), order]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has MrMustard")
    python = parser.parse_args().peer
    header("Loss", "Ours", "MrMustard", "Its compilation", "We are", "Our fidelity", "Its fidelity")
    for transmission in (1, 0.95):
        own, value, gradient = ours(transmission)
        other, their_value, their_gradient, compilation = theirs(python, transmission)
        np.testing.assert_allclose(
            [their_value, *their_gradient], [value, *gradient], rtol=0, atol=1e-10
        )
        times = f"{1e3 * own:.1f} ms", f"{1e3 * other:.1f} ms", f"{compilation:.1f} s"
        ratio = f"{other / own:.1f}× faster" if own < other else f"{own / other:.1f}× slower"
        row(f"{1 - transmission:.0%}", *times, ratio, f"{value:.10f}", f"{their_value:.10f}")


if __name__ == "__main__":
    main()
