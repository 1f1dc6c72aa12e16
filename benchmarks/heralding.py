"""The fidelity of a heralded state with a cat, and its gradient in all gates, on one thread.

MrMustard needs an environment of its own, whose Python is `--peer`. Each time is the median of 15
calls after a warm-up, or of 3 for a batch. Both sides divide by the trace within the cutoff, and
the script stops unless their fidelities and gradients agree. Each of our rows runs in a new
process, to show its memory.
"""

import argparse
import json
import resource
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from common import fresh_weights, header, inverse_seconds, row, seconds
from scipy.stats import poisson

import pennylane_gbs as gbs

CALLS, BATCH_CALLS, STARTS = 15, 3, 32


class Herald(NamedTuple):
    """`lost` has the photons that MrMustard's table adds on each heralding mode, and on the last.

    Those are the smallest multiples of 2 with which it agrees with us to 1e-10. `middle` has
    the transmissions between the squeezers and the mesh.
    """

    reports: tuple[int, ...]
    r: float
    transmission: float
    cutoff: int
    lost: tuple[int, int] | None
    bins: int | None = None
    second_colour: float = 0
    middle: tuple[float, ...] = ()
    displacement: float = 0

    @property
    def point(self):
        """The squeezings, their phases, and the two angles of each beamsplitter."""
        modes = len(self.reports) + 1
        angles = np.linspace(0.6, 1.0, modes * (modes - 1) // 2)
        squeezings = self.r * (-1.0) ** np.arange(modes)
        return np.concatenate([squeezings, 0.1 * np.arange(modes), angles, angles - 0.5])

    @property
    def starts(self):
        """Points that are squeezed up to 10% less, and whose angles differ by up to 0.2."""
        rng, modes = np.random.default_rng(0), len(self.reports) + 1
        starts = self.point + rng.uniform(-0.2, 0.2, (STARTS, len(self.point)))
        starts[:, :modes] = self.point[:modes] * rng.uniform(0.9, 1, (STARTS, modes))
        return starts

    @property
    def cat(self):
        amplitudes = poisson.pmf(np.arange(self.cutoff), 4) ** 0.5
        amplitudes[1 - sum(self.reports) % 2 :: 2] = 0
        return amplitudes / np.linalg.norm(amplitudes)


HERALDS = {
    "(5, 7), lossless": Herald((5, 7), 0.8, 1, 30, (0, 0)),
    "(5, 7)": Herald((5, 7), 0.8, 0.95, 30, (10, 4)),
    "(7, 7, 7)": Herald((7, 7, 7), 1.5, 0.9, 40, (14, 20)),
    "4 clicks of 10, twice": Herald((4, 4), 1.0, 0.9, 30, (24, 10), bins=10),
    "Totals (5, 7) of two colours": Herald((5, 7), 1.3, 0.9, 80, None, second_colour=0.4),
    "(5, 7), loss in the middle": Herald((5, 7), 0.8, 0.95, 30, (0, 0), middle=(0.97, 0.93, 0.9)),
    "The same, displaced": Herald((5, 7), 0.8, 0.95, 30, (0, 0), None, 0, (0.97, 0.93, 0.9), 0.5),
}


def fidelity_of(herald):
    modes, cat = len(herald.reports) + 1, herald.cat
    strengths = [1, herald.second_colour] if herald.second_colour else [1]
    readers = np.stack([np.outer(cat, cat).ravel(), np.eye(len(cat)).ravel()], axis=1)

    @qml.qnode(qml.device("gbs.waw", cutoff=herald.cutoff))
    def heralded(x):
        half = modes + x.shape[-1] // 2
        r, angles, theta, phi = (
            x[..., a:b] for a, b in pairwise((0, modes, 2 * modes, half, None))
        )
        for colour, strength in enumerate(strengths):
            wires = range(colour * modes, (colour + 1) * modes)
            gbs.Squeezing(strength * r if colour else r, angles, wires)
            if herald.displacement:
                gbs.Displacement(herald.displacement, 0, wires)
            if herald.middle:
                gbs.Loss(herald.middle, wires)
            gbs.Mesh(theta, phi, wires)
            if herald.transmission < 1:
                gbs.Loss(herald.transmission, wires)
        for wire in range(modes - 1) if herald.second_colour else ():
            gbs.SharedDetector([wire, wire + modes])
        if herald.bins:
            gbs.Multiplexed(herald.bins, range(modes - 1))
        gbs.Postselect(herald.reports, range(modes - 1))
        return qml.density_matrix([modes - 1])

    def fidelity(x):
        rho = heralded(x)
        if x.ndim == 1:
            return qml.math.real(cat @ rho @ cat / qml.math.trace(rho))
        overlap, trace = qml.math.real(rho.reshape(len(x), -1) @ readers).T
        return qml.math.sum(overlap / trace)

    return fidelity


def timed(function, point, calls):
    """The seconds of the value, and of its gradient."""
    gradient, near_one = qml.grad(function), fresh_weights(point.shape[-1])
    points = [point * near_one() for _ in range(2 * calls + 2)]  # so that no set-up is reused
    value = seconds(lambda: function(points.pop().numpy()), calls)
    return value, seconds(lambda: gradient(points.pop()), calls)


def peak():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def ours(herald):
    """For one start and for many: the seconds of a step, and its results. Then the memory."""
    fidelity, found = fidelity_of(herald), []
    for x, calls in ((herald.point, CALLS), (herald.starts, BATCH_CALLS)):
        gradient = qml.grad(fidelity)(qml.numpy.array(x))
        found.append((timed(fidelity, x, calls)[1], [float(fidelity(x)), *gradient.ravel()]))
    return *found, peak()


def theirs(python, herald):
    """The same, each with the name of the way that was quickest."""
    arrays = {name: getattr(herald, name).tolist() for name in ("point", "starts", "cat")}
    order = json.dumps([herald._asdict() | arrays, CALLS, BATCH_CALLS])
    command = [python, Path(__file__).with_name("heralding_peer.py"), order]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def all_patterns(reports, cutoff, r, transmission, bins):
    """The seconds for the sum of all patterns' overlaps with a cat; and the memory."""
    herald = Herald((reports - 1,) * 3, r, transmission, cutoff, None)
    reader = np.outer(herald.cat, herald.cat).ravel()

    @qml.qnode(qml.device("gbs.waw", cutoff={0: reports, 1: reports, 2: reports, 3: cutoff}))
    def states(x):
        gbs.Squeezing(x[:4], x[4:8], range(4))
        gbs.Mesh(x[8:14], x[14:], range(4))
        gbs.Loss(transmission, range(4))
        if bins:
            gbs.Multiplexed(bins, range(3))
        return gbs.heralded_states([3], heralds=range(3))

    def overlap(x):
        return qml.math.real(qml.math.sum(states(x).reshape(reports**3, -1) @ reader))

    return *timed(overlap, herald.point, CALLS), peak()


def own_calls(herald):
    """The package's own Python calls in one value."""
    fidelity, files = fidelity_of(herald), []
    fidelity(herald.point)
    sys.setprofile(
        lambda frame, event, _: event == "call" and files.append(frame.f_code.co_filename)
    )
    fidelity(herald.point * 1.001)
    sys.setprofile(None)
    return sum(file.startswith(gbs.__path__[0]) for file in files)


def apart(function, *args):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has MrMustard")
    python = parser.parse_args().peer
    columns = "MrMustard", "Our share"
    header("Herald", "One start", *columns, f"{STARTS} starts", *columns, "Its way", "Memory")
    for name, herald in HERALDS.items():
        *own, memory = apart(ours, herald)
        rivals = [(np.nan, None, "")] * 2 if herald.lost is None else theirs(python, herald)
        cells = []
        for (time, results), (rival, others, _), error in zip(
            own, rivals, (1e-10, 1e-5), strict=True
        ):
            if others:  # its cutoffs on lost photons were chosen for the one start
                np.testing.assert_allclose(others, results, rtol=0, atol=error)
            compared = (f"{1e3 * rival:.1f} ms", f"{time / rival:.2g}") if others else ("", "")
            cells += f"{1e3 * time:.1f} ms", *compared
        row(name, *cells, rivals[1][2], memory)

    header("Patterns", "Value", "With its gradient", "In inverses", "Memory")
    tables = {"512 of counts": (8, 40, 1.5, 0.9, None), "125 of banks": (5, 30, 1.15, 0.95, 16)}
    for name, setting in tables.items():
        value, step, memory = apart(all_patterns, *setting)
        inverses = f"{step / inverse_seconds(1000):.1f}"
        row(name, f"{1e3 * value:.0f} ms", f"{1e3 * step:.0f} ms", inverses, memory)
    print(f"\nOur own calls in the value of a lossy (5, 7): {own_calls(HERALDS['(5, 7)'])}")


if __name__ == "__main__":
    main()
