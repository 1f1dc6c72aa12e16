"""Whole 1000-shot calls: our QNode beside piquassoboost, piquasso and The Walrus.

Each program warms up on the state, and then repeats whole calls for about `--seconds`. Its time is
the mean, so that rare, costly shots count. A peer that is too slow for 1000 shots in that time gets
the largest call that fits. A call that takes four times as long is stopped. The time is then that
of the largest call that finished, marked "stalled", or a lower bound if none did. Each peer keeps
its default cutoffs, and is shown in the quickest of its modes.

All programs may use every core. Set OPENBLAS_NUM_THREADS=1, which holds for them all, and use an
idle machine: threads of BLAS and other work both slow the peers' own threads.
piquassoboost needs an environment of its own, whose Python is `--boost`.
"""

import argparse
import json
import os
import select
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pennylane as qml
from common import fresh_weights, header, row, signed, time_shots, timed_call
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


class Run(NamedTuple):
    """The time of a shot, in calls of `shots`. Without totals, it is a lower bound."""

    seconds: float
    totals: list
    shots: int
    mode: str = ""
    stalled: bool = False

    def __str__(self):
        units = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
        size, unit = next((pair for pair in units if self.seconds >= 0.9995 * pair[0]), units[-1])
        time = f"{'' if self.totals else 'over '}{self.seconds / size:.3g} {unit}"
        notes = [f"{self.shots} a call"] if self.totals and self.shots < SHOTS else []
        notes += [self.mode] if self.mode else []
        notes += ["stalled"] if self.stalled else []
        return f"{time} ({', '.join(notes)})" if notes else time


def ours(base, transmission, detector, budget):
    """The heaviest state gets 100 shots, which overrun the budget: fewer would miss costly ones."""
    wires, weights = range(base.modes), fresh_weights(base.modes)
    backend = gbs.backends.Simulator(progress=False, max_terms=2**50)

    def circuit(w):
        gbs.WAW(w, base, wires)
        if transmission:
            gbs.Loss(transmission, wires)
        return qml.sample()

    def prepare(shots, seed):
        device = qml.device("gbs.waw", detector=detector, seed=seed, backend=backend)
        return partial(qml.QNode(circuit, device, shots=shots), weights())

    call = partial(timed_call, prepare)
    warm_up, shots = (5, 100) if base.modes == 72 else (SHOTS, SHOTS)
    call(warm_up, 0)
    return Run(*time_shots(call, shots, budget), shots)


class Peer:
    """`peer_worker.py` for one detector, in a process that can be stopped."""

    def __init__(self, name, python, detector, modes):
        self.name, self.python, self.detector, self.modes = name, python, detector, modes
        self.process, self.cache = None, tempfile.TemporaryDirectory()

    def start(self):
        env = dict(os.environ)
        if self.name == "piquassoboost":  # it runs only with its own allocator and an empty cache
            proxy = next(Path(self.python).parents[1].rglob("libtbbmalloc_proxy*"))
            env |= {"LD_PRELOAD": str(proxy), "LD_LIBRARY_PATH": str(proxy.parent)}
            env["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=self.cache.name)
        worker = Path(__file__).with_name("peer_worker.py")
        command = [self.python, worker, self.name, self.detector]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = subprocess.Popen(command, env=env, **pipes)

    def read(self):
        line = self.process.stdout.readline()
        if not line:
            raise RuntimeError(f"{self.name} ended with status {self.process.wait()}")
        return json.loads(line)

    def time(self, light, budget):
        """The run of the quickest mode."""
        runs = [self.time_mode(light, mode, budget) for mode in self.modes]
        return min(runs, key=lambda run: run.seconds)

    def time_mode(self, light, mode, budget):
        if self.process is None:
            self.start()
        order = [light.covariance().tolist(), light.mean().tolist(), mode, SHOTS, budget]
        with open(os.dup(self.process.stdin.fileno()), "w") as pipe:
            print(json.dumps(order), file=pipe)
        patience, report = 4 * budget, self.read()  # the first line comes once it has compiled
        while not report["finished"]:
            if not select.select([self.process.stdout], [], [], patience)[0]:
                self.stop()
                if report["run"] is None:
                    return Run(patience, [], 1, mode)
                return Run(*report["run"], mode, stalled=True)
            report = self.read()
        return Run(*report["run"], mode)

    def stop(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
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


def compare(name, base, transmission, detector, peers, budget):
    """Print the row of times, and return that of the second table."""
    light = base.lossy(transmission) if transmission else base
    own = ours(base, transmission, detector, budget)
    others = [peer.time(light, budget) for peer in peers if peer.detector == detector]
    best = min(others, key=lambda run: run.seconds)
    lead = best.seconds / own.seconds
    digits = 0 if lead >= 10 else 2 if lead < 1 else 1
    row(name, own, *others, f"{'' if best.totals else 'over '}{lead:,.{digits}f}×")
    means = (
        f"{np.mean(x):.2f} ± {np.std(x) / len(x) ** 0.5:.2f}" if len(x) > 9 else "–"
        for x in (own.totals, best.totals)
    )
    return [name, f"{true_mean(light, detector):.2f}", *means, *cut_off(light, detector)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--boost", required=True, help="a Python that has piquassoboost")
    parser.add_argument("--dask", action="store_true", help="also try the peers' Dask threads")
    args = parser.parse_args()
    print("Threads of BLAS:", os.environ.get("OPENBLAS_NUM_THREADS", "all, which slows the peers"))
    modes = ["", "dask"] if args.dask else [""]
    peers = []
    for detector, more in (("pnr", []), ("threshold", ["torontonian"])):
        peers += [
            Peer("piquassoboost", args.boost, detector, [""]),
            Peer("piquasso", sys.executable, detector, modes + more),
            Peer("The Walrus", sys.executable, detector, modes),
        ]
    header("State", "Ours", *(peer.name for peer in peers[:3]), "Lead")
    try:
        accuracy = [compare(*case, peers, args.seconds) for case in cases() if args.only in case[0]]
    finally:
        for peer in peers:
            peer.stop()
    header("State", "True mean", "Ours", "Fastest peer", "Cut off: piquasso", "The Walrus")
    for cells in accuracy:
        row(*cells)


if __name__ == "__main__":
    main()
