"""Whole 1000-shot QNode calls, beside piquassoboost, piquasso and The Walrus at their defaults.

A peer gets 1000 shots too, or as many as it finishes in `--seconds`. If it finishes none in six
times that, its time is a bound. Ours is the mean over at least 3 seconds, so that rare, costly
shots count. piquassoboost needs an environment of its own, whose Python is `--boost`.
"""

import argparse
import json
import os
import select
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from common import fresh_weights, header, row, signed
from scipy.stats import unitary_group

import pennylane_gbs as gbs

SHOTS = 1000


def haar(modes):
    unitary = unitary_group.rvs(modes, random_state=0)
    return unitary @ unitary.T


def state(matrix, **mean):
    return gbs.GaussianState.from_matrix(gbs.rescale(matrix, **mean))


def cases():
    """(name, base, transmission, detector)"""
    yield (
        "G(10, 0.5), 5 clicks",
        state(nx.gnp_random_graph(10, 0.5, 1), mean_clicks=5),
        None,
        "threshold",
    )
    yield (
        "G(16, 2/3), 3 photons",
        state(nx.gnp_random_graph(16, 2 / 3, 1), mean_photons=3),
        None,
        "pnr",
    )
    yield "Signed 16, 3 photons", state(signed(16), mean_photons=3), None, "pnr"
    yield "Signed 16, 6 photons", state(signed(16), mean_photons=6), None, "pnr"
    yield "Signed 16, 5 clicks", state(signed(16), mean_clicks=5), None, "threshold"
    yield "Haar 16, 6 photons", state(haar(16), mean_photons=6), None, "pnr"
    yield "Haar 16, 12 photons, half lost", state(haar(16), mean_photons=12), 0.5, "pnr"
    cov = state(haar(16), mean_photons=3).covariance()
    yield (
        "Haar 16, 3 photons, α = 0.4",
        gbs.GaussianState.from_covariance(cov, np.repeat([0.8, 0], 16)),
        None,
        "pnr",
    )
    for modes in (30, 60, 100):
        yield f"Haar {modes}, 6 clicks", state(haar(modes), mean_clicks=6), None, "threshold"
    yield (
        "TACE-AS, 8 clicks",
        state(gbs.sf.apps.data.TaceAs().adj, mean_clicks=8),
        None,
        "threshold",
    )
    graph = nx.gnp_random_graph(100, 0.3, 1)
    yield "G(100, 0.3), 15 clicks", state(graph, mean_clicks=15), None, "threshold"
    yield "Haar 60, 12 photons", state(haar(60), mean_photons=12), None, "pnr"
    yield "Haar 60, 12 clicks", state(haar(60), mean_clicks=12), None, "threshold"
    yield "Haar 72, 23 photons of 66", state(haar(72), mean_photons=23 / 0.35), 0.35, "pnr"


def ours(base, transmission, detector):
    """(seconds a shot, totals). The heaviest state gets 100 shots, which take a while."""
    wires, weights = range(base.modes), fresh_weights(base.modes)
    backend = gbs.backends.Simulator(progress=False, max_terms=2**50)
    device = qml.device("gbs.waw", detector=detector, seed=0, backend=backend)

    def circuit(w):
        gbs.WAW(w, base, wires)
        if transmission:
            gbs.Loss(transmission, wires)
        return qml.sample()

    heavy = base.modes == 72
    node = qml.QNode(circuit, device, shots=100 if heavy else SHOTS)
    qml.set_shots(node, 5 if heavy else SHOTS)(weights())
    start, calls, kept = time.perf_counter(), 0, []
    while time.perf_counter() - start < 3:
        samples, calls = node(weights()), calls + 1
        kept += [samples] * (calls <= 10)
    return (time.perf_counter() - start) / (calls * len(samples)), np.vstack(kept).sum(axis=1)


class Peer:
    """`peer_worker.py`, in a process that can be stopped."""

    def __init__(self, name, python):
        self.name, self.python, self.process = name, python, None
        self.cache = tempfile.TemporaryDirectory()

    def start(self):
        env = dict(os.environ)
        if self.name == "piquassoboost":  # it runs only with its own allocator and an empty cache
            proxy = next(Path(self.python).parents[1].rglob("libtbbmalloc_proxy*"))
            env |= {"LD_PRELOAD": str(proxy), "LD_LIBRARY_PATH": str(proxy.parent)}
            env["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=self.cache.name)
        command = [self.python, Path(__file__).with_name("peer_worker.py"), self.name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen(command, env=env, **pipes)
        self.process.stdout.readline()  # once it has compiled

    def time(self, light, detector, budget):
        """(seconds a shot, totals). Without totals, the time is a lower bound."""
        if self.process is None:
            self.start()
        order = [light.covariance().tolist(), light.mean().tolist(), detector, SHOTS, budget]
        with open(os.dup(self.process.stdin.fileno()), "w") as pipe:
            print(json.dumps(order), file=pipe)
        start, seconds, totals = time.perf_counter(), 0, []
        while select.select(
            [self.process.stdout], [], [], max(start + 6 * budget - time.perf_counter(), 0)
        )[0]:
            seconds, more, finished = json.loads(self.process.stdout.readline())
            totals += more
            if finished:
                return seconds / len(totals), np.array(totals)
        self.stop()
        return (seconds / len(totals), np.array(totals)) if totals else (6 * budget, np.zeros(0))

    def stop(self):
        if self.process is not None:
            self.process.kill()
            self.process = None


def true_mean(light, detector):
    if detector == "pnr":
        return light.mean_photons.sum()
    husimi, m = (light.covariance() + np.eye(2 * light.modes)) / 2, light.modes
    return m - sum(np.linalg.det(husimi[k::m, k::m]) ** -0.5 for k in range(m))


def cut_off(light, detector):
    """The fraction of exact shots that piquasso and The Walrus cannot give, at their defaults.

    The first lists 0 to 4 photons a mode, also behind clicks. The second lists 0 to 5, and redraws
    shots with over 30 photons or clicks.
    """
    backend = gbs.backends.Simulator(progress=False, max_terms=2**50)
    counts = backend.sample(light, 100 if light.modes == 72 else 1000, seed=0)
    brightest = counts.max(axis=1)
    if detector == "threshold":
        return f"{np.mean(brightest > 4):.1%}", f"{np.mean((counts > 0).sum(axis=1) > 30):.1%}"
    return (
        f"{np.mean(brightest > 4):.1%}",
        f"{np.mean((brightest > 5) | (counts.sum(axis=1) > 30)):.1%}",
    )


def duration(seconds, totals):
    units = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
    size, unit = next((pair for pair in units if seconds >= pair[0]), units[-1])
    return f"{'' if len(totals) else 'over '}{seconds / size:.3g} {unit}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--boost", required=True, help="a Python that has piquassoboost")
    args = parser.parse_args()
    pythons = {
        "piquassoboost": args.boost,
        "piquasso": sys.executable,
        "The Walrus": sys.executable,
    }
    peers = [Peer(*pair) for pair in pythons.items()]
    header("State", "Ours", *pythons, "Lead")
    accuracy = []
    for name, base, transmission, detector in cases():
        if args.only not in name:
            continue
        light = base.lossy(transmission) if transmission else base
        own, *others = (
            ours(base, transmission, detector),
            *(p.time(light, detector, args.seconds) for p in peers),
        )
        best = min(others, key=lambda run: run[0])
        lead = f"{'' if len(best[1]) else 'over '}{best[0] / own[0]:,.0f}×"
        means = (
            f"{x.mean():.2f} ± {x.std() / len(x) ** 0.5:.2f}" if len(x) > 9 else "–"
            for _, x in (own, best)
        )
        row(name, *(duration(*run) for run in (own, *others)), lead)
        truth = f"{true_mean(light, detector):.2f}"
        accuracy.append([name, truth, *means, *cut_off(light, detector)])
    for peer in peers:
        peer.stop()
    header("State", "True mean", "Ours", "Fastest peer", "Cut off: piquasso", "The Walrus")
    for cells in accuracy:
        row(*cells)


if __name__ == "__main__":
    main()
