"""What the clique search achieves: the shots until one of them is an optimal clique.

Each search has the default budget of `find_clique(polish=False)`, and stops at the known optimum.
The rivals without training get 10 steps for each of its restarts, which is about what it takes.
Annealing gets the median time that trained GBS took. DIMACS files are given as arguments; weighted,
their vertex v has the usual weight `v mod 200 + 1`.
"""

import argparse
import time
from pathlib import Path

import networkx as nx
import numpy as np
from common import header, row
from dwave.samplers import SimulatedAnnealingSampler

import pennylane_gbs as gbs
from pennylane_gbs.solvers import methods
from pennylane_gbs.solvers.clique_record import CliqueRecord
from pennylane_gbs.solvers.machine import Machine

SHOTS = 1000
OPTIMA = {
    "MANN_a9": (16, None),
    "johnson8-4-4": (14, 511),
    "keller4": (11, 1153),
    "C125.9": (34, None),
    "brock200_2": (12, 1428),
}


class Watched(CliqueRecord):
    """Stops at the optimum, which takes no other part in the search."""

    def __init__(self, adjacency, weights, optimum, rng, polish):
        super().__init__(adjacency, weights, None, rng, polish)
        self.weights, self.optimum, self.shots, self.solved = weights, optimum, 0, False

    solved = False

    def observe(self, clicks, searching):
        hits = (clicks @ self.weights > self.optimum - 1e-6) & (self.missing(clicks) == 0)
        self.shots += hits.argmax() + 1 if hits.any() else len(clicks)
        ranked = super().observe(clicks, searching)
        polished = self.polisher and self.best @ self.weights > self.optimum - 1e-6
        self.solved = bool(hits.any() or polished)
        return ranked


class IndependentBits:
    """A machine with no graph in it, whose mean number of ones is the wanted clique size."""

    reuses_shots = False

    def __init__(self, modes, rng):
        self.modes, self.rng = modes, rng

    def aim(self, weights, photons, unit):
        odds = weights * np.geomspace(1e-3, 1e14, 100)[:, None]
        chances = odds / (1 + odds)
        self.chances = chances[np.abs(chances.sum(axis=1) - photons / 3).argmin()]

    def clicks(self):
        return self.rng.random((SHOTS, self.modes), dtype=np.float32) < self.chances


def first_sight(kind, adjacency, weights, optimum, seed):
    """(shots, or infinity; seconds)"""
    rng, start, modes = np.random.default_rng(seed), time.perf_counter(), len(adjacency)
    machine = Machine(adjacency, None, None, rng.integers(2**63), SHOTS, 200, False)
    record = Watched(adjacency, weights, optimum, rng, kind == "polished")
    restarts = methods.as_restarts(None, modes, kind == "polished")
    if kind in ("trained", "bits", "polished"):
        source = IndependentBits(modes, rng) if kind == "bits" else machine
        methods.search(source, record, restarts, 100)
    else:
        for _ in range(10 * restarts):
            if kind == "untrained":
                machine.aim(np.ones(modes), 3 * record.clicks_wanted, "photons")
                clicks = machine.clicks()
            else:  # of about the wanted size
                clicks = rng.random((SHOTS, modes), dtype=np.float32) < record.clicks_wanted / modes
            record.observe(clicks, searching=True)
            if record.solved:
                break
    return record.shots if record.solved else np.inf, time.perf_counter() - start


def annealed(adjacency, weights, optimum, seed, seconds):
    clashes = np.triu(1 - adjacency, 1) * np.maximum.outer(weights, weights) * 1.01
    qubo = {(i, j): clashes[i, j] for i, j in np.argwhere(clashes).tolist()}
    qubo |= {(i, i): -weight for i, weight in enumerate(weights)}
    rng, deadline = np.random.default_rng(seed), time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        found = SimulatedAnnealingSampler().sample_qubo(
            qubo, num_reads=20, seed=int(rng.integers(2**31))
        )
        if -found.first.energy > optimum - 1e-6:
            return True
    return False


def solved_exactly(graph, weights):
    nx.set_node_attributes(graph, dict(zip(graph, weights.tolist(), strict=True)), "weight")
    return nx.to_numpy_array(graph, weight=None), weights * 1.0, nx.max_weight_clique(graph)[1]


def problems(files):
    """(name, the problem of each seed)"""
    tace = nx.from_numpy_array(gbs.sf.apps.data.TaceAs().adj)
    for label, high in (("", 2), (", weighted", 201)):
        for name, make in (
            ("TACE-AS", lambda _: tace),
            ("G(60, 0.5)", lambda s: nx.gnp_random_graph(60, 0.5, s)),
        ):

            def problem(seed, make=make, high=high):
                graph = make(seed)
                return solved_exactly(
                    graph, np.random.default_rng(seed).integers(1, high, len(graph))
                )

            yield name + label, problem
    for path in files:
        adjacency = nx.to_numpy_array(gbs.read_dimacs(path))
        usual = np.arange(1, len(adjacency) + 1) % 200 + 1.0
        for label, weights, best in zip(
            ("", ", weighted"), (usual**0, usual), OPTIMA[path.stem], strict=True
        ):
            if best:
                yield path.stem + label, lambda _, found=(adjacency, weights, best): found


def cell(runs):
    shots = np.sort([shots for shots, _ in runs])
    median = "–" if np.isinf(np.median(shots)) else f"{float(f'{np.median(shots):.2g}'):,.0f}"
    return f"{median} ({np.isfinite(shots).sum()})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", help="starts of the names to run, joined by +")
    args = parser.parse_args()
    seeds = range(args.seeds)
    header(
        "Graph",
        "Trained GBS",
        "Untrained GBS",
        "Trained bits",
        "Uniform",
        "Time",
        "Annealing",
        "Polished",
    )
    for name, make in problems(args.files):
        if not name.startswith(tuple(args.only.split("+"))):
            continue
        cases = [make(seed) for seed in seeds]
        kinds = ("trained", "untrained", "bits", "uniform")
        if len(cases[0][0]) > 100 and "weighted" in name:  # the rivals would take ten minutes
            kinds = kinds[:1]
        runs = [[first_sight(kind, *cases[seed], seed) for seed in seeds] for kind in kinds]
        cells = [*map(cell, runs), *[""] * (4 - len(runs))]
        seconds = np.median([spent for _, spent in runs[0]])
        rival = sum(annealed(*cases[seed], seed, seconds) for seed in seeds)
        polished = sum(first_sight("polished", *cases[seed], seed)[0] < np.inf for seed in seeds)
        row(name, *cells, f"{seconds:.2g} s", rival, polished)


if __name__ == "__main__":
    main()
