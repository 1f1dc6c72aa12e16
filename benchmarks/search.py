"""What the clique search achieves: the shots until one of them is an optimal clique.

The trained searches are `find_clique(polish=False)` at its defaults, on a device that stops them at
the known optimum. The rivals without training get a million shots. Annealing gets the median time
that trained GBS took. DIMACS files are given as arguments; in the weighted problems, their vertex v
has the usual weight `v mod 200 + 1`.
"""

import argparse
import time
from contextlib import suppress
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from common import header, row
from dwave.samplers import SimulatedAnnealingSampler

import pennylane_gbs as gbs

SHOTS, UNTRAINED_SHOTS = 1000, 1_000_000
PHOTONS_PER_CLICK = 3  # as in find_clique
OPTIMA = {
    "MANN_a9": (16, None),
    "johnson8-4-4": (14, 511),
    "keller4": (11, 1153),
    "C125.9": (34, None),
    "brock200_2": (12, 1428),
}


class Found(Exception):
    """A shot was an optimal clique."""


class Referee:
    """Counts the shots until one is an optimal clique. The optimum takes no part in the search."""

    def __init__(self, adjacency, weights, optimum):
        self.non_edges = (1 - adjacency - np.eye(len(adjacency))).astype(np.float32)
        self.weights, self.optimum = weights, optimum
        self.shots, self.largest = 0, 2

    def watch(self, clicks, vertices=slice(None)):
        clicks = clicks.astype(np.float32)
        is_clique = ~(clicks @ self.non_edges[vertices][:, vertices] * clicks).any(axis=1)
        hits = is_clique & (clicks @ self.weights[vertices] > self.optimum - 1e-6)
        self.largest = max(self.largest, clicks[is_clique].sum(axis=1).max(initial=0))
        self.shots += hits.argmax() + 1 if hits.any() else len(clicks)
        if hits.any():
            raise Found


class Watched(type(qml.device("gbs.waw"))):
    """The device, with each shot shown to a referee."""

    def __init__(self, referee, seed):
        super().__init__(detector="threshold", seed=seed)
        self.referee = referee

    def execute(self, circuits, execution_config=None):
        (tape,) = circuits
        clicks = self.clicks(tape, execution_config)
        self.referee.watch(clicks, tape.measurements[0].wires.tolist())
        return (clicks,)

    def clicks(self, tape, execution_config):
        return super().execute([tape], execution_config)[0]


class IndependentBits(Watched):
    """A device with no graph in it. The odds of each bit are in proportion to its weight."""

    def __init__(self, referee, seed):
        super().__init__(referee, seed)
        self.rng = np.random.default_rng(seed)

    def clicks(self, tape, execution_config):
        weights, base = tape.operations[0].data
        photons = gbs.GaussianState.from_matrix(base).weighted(weights).mean_photons.sum()
        odds = weights / weights.max() * np.geomspace(1e-3, 1e14, 100)[:, None]
        chances = odds / (1 + odds)
        chosen = chances[np.abs(chances.sum(axis=1) - photons / PHOTONS_PER_CLICK).argmin()]
        return (self.rng.random((SHOTS, len(weights)), dtype=np.float32) < chosen).astype(int)


def find_clique(adjacency, weights, seed, **options):
    return gbs.find_clique(adjacency, weight=weights, seed=seed, progress=False, **options)


def trained(referee, adjacency, seed, device=Watched):
    find_clique(adjacency, referee.weights, seed, polish=False, device=device(referee, seed))


def trained_bits(referee, adjacency, seed):
    trained(referee, adjacency, seed, IndependentBits)


def untrained(referee, adjacency, seed):
    """As bright as the trained search would be, to find a clique that is larger by one."""
    rng, backend, states = np.random.default_rng(seed), gbs.backends.Simulator(progress=False), {}
    while referee.shots < UNTRAINED_SHOTS:
        photons = PHOTONS_PER_CLICK * (referee.largest + 1)
        if photons not in states:
            matrix = gbs.rescale(adjacency, mean_photons=float(photons))
            states[photons] = gbs.GaussianState.from_matrix(matrix)
        options = {"detector": "threshold", "seed": int(rng.integers(2**63))}
        referee.watch(backend.sample(states[photons], SHOTS, **options))


def uniform(referee, adjacency, seed):
    rng, modes = np.random.default_rng(seed), len(adjacency)
    while referee.shots < UNTRAINED_SHOTS:
        referee.watch(rng.random((SHOTS, modes), dtype=np.float32) < (referee.largest + 1) / modes)


def first_sight(search, adjacency, weights, optimum, seed):
    """The shots until the optimum, or infinity; and the seconds."""
    referee, start = Referee(adjacency, weights, optimum), time.perf_counter()
    with suppress(Found):
        search(referee, adjacency, seed)
        referee.shots = np.inf
    return referee.shots, time.perf_counter() - start


def polished(adjacency, weights, optimum, seed):
    if (weights == 1).all():  # the search ends once it has this size
        return gbs.find_clique(adjacency, optimum, seed=seed, progress=False).found
    return find_clique(adjacency, weights, seed).weight > optimum - 1e-6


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
        searches = (trained, untrained, trained_bits, uniform)
        if len(cases[0][0]) > 100 and "weighted" in name:  # the rivals would take ten minutes
            searches = searches[:1]
        runs = [[first_sight(each, *cases[seed], seed) for seed in seeds] for each in searches]
        cells = [*map(cell, runs), *["Not run"] * (4 - len(runs))]
        seconds = np.median([spent for _, spent in runs[0]])
        rival = sum(annealed(*cases[seed], seed, seconds) for seed in seeds)
        default = sum(polished(*cases[seed], seed) for seed in seeds)
        row(name, *cells, f"{seconds:.2g} s", rival, default)


if __name__ == "__main__":
    main()
