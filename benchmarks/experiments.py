"""The paper's experiments, and the default solver on spin glasses. Every run counts."""

import argparse
import itertools
import time
import warnings

import networkx as nx
import numpy as np
import pennylane as qml
from common import header, row
from families import FAMILIES, maximum_cliques

import pennylane_gbs as gbs


def spread(values, form):
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def clicks_of(matrix, shots, seed):
    state = gbs.GaussianState.from_matrix(matrix)
    return gbs.backends.Simulator().sample(state, shots, detector="threshold", seed=seed)


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, progress=False, **options), time.perf_counter() - start


def small(seeds):
    """Fractions are measured on 20,000 new shots of the trained matrix."""
    header("Graphs", "The paper", "Its method here")
    for name, (make, claim) in FAMILIES.items():
        among, first = [], 0
        for seed in seeds:
            graph = make(seed)
            cliques = maximum_cliques(graph)
            size = len(cliques[0])
            result, _ = timed(gbs.find_clique, graph, size, seed=seed, method="paper", polish=False)
            shots = clicks_of(result.matrix, 20_000, seed)
            hits = sum((shots == [v in c for v in graph]).all(axis=1).sum() for c in cliques)
            among.append(hits / max((shots.sum(axis=1) == size).sum(), 1))
            first += np.sign(shots[:, :5].sum() - shots[:, 5:].sum()) * (among[-1] > 0.5) > 0
        wins = (
            f"; wins {first}:{np.sum(np.array(among) > 0.5) - first}"
            if name == "Two cliques"
            else ""
        )
        row(name, claim, spread(among, ".0%") + wins)


def recovery(seeds):
    """1000 click samples at 3 mean photons; the paper's descent from θ = 5 with η = 0.1."""
    header(
        "Graph and weights",
        "Paper's method",
        "`fit` on clicks",
        "`fit` on counts",
        "Newton steps",
    )
    ramp = np.linspace(0.1, 1, 16)
    for name, make in {
        "Circulant (1, 2), rising": lambda seed: (nx.circulant_graph(16, [1, 2]), ramp),
        "Circulant (1, 2, 3), falling": lambda seed: (
            nx.circulant_graph(16, [1, 2, 3]),
            ramp[::-1],
        ),
        "G(16, 2/3), random": lambda seed: (
            nx.gnp_random_graph(16, 2 / 3, seed),
            np.random.default_rng(seed).random(16),
        ),
    }.items():
        errors, iterations = [], []
        for seed in seeds:
            graph, truth = make(seed)
            base = (
                nx.to_numpy_array(graph)
                * gbs.project_weights(truth, graph, mean_photons=3)[0]
                / truth[0]
            )
            state = gbs.GaussianState.from_matrix(base).weighted(truth)
            counts = gbs.backends.Simulator().sample(state, 1000, seed=seed)
            cost = gbs.kl_cost(counts > 0, base, detector="threshold", click_score="x-<x>")
            descent, _ = timed(
                gbs.train,
                lambda theta, cost=cost: cost(gbs.exp_weights(theta)),
                np.full(16, 5.0),
                optimizer=qml.GradientDescentOptimizer(0.1),
                steps=2000,
            )
            fits = gbs.fit(counts > 0, base, detector="threshold"), gbs.fit(counts, base)
            found = [gbs.exp_weights(descent.params), *(f.weights for f in fits)]
            errors.append([np.linalg.norm(weights - truth) for weights in found])
            iterations += [fitted.iterations for fitted in fits]
        row(
            name,
            *(spread(column, ".2f") for column in np.array(errors).T),
            f"at most {max(iterations)}",
        )


def shipped(seeds):
    """The spread is the standard deviation of the fitted matrix's edges, over their mean."""
    header("Data set", "Detector", "Rows", "Iterations", "Impossible rows", "Spread of the edges")
    for name, detector in [*((f"Mutag{k}", "pnr") for k in range(4)), ("TaceAs", "threshold")]:
        data = getattr(gbs.sf.apps.data, name)()
        with warnings.catch_warnings(action="ignore", category=gbs.AccuracyWarning):
            result = gbs.fit(data, data.adj, detector=detector)
        entries = result.matrix[data.adj > 0]
        row(
            name,
            detector,
            len(data),
            result.iterations,
            len(result.impossible),
            f"{entries.std() / entries.mean():.1%}",
        )


def glasses(seeds):
    header("Problem, without polish", "Runs with an optimal shot", "Slowest run")
    spins, hits, slowest = 1 - 2 * np.array(list(itertools.product([0, 1], repeat=14))), 0, 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        couplings, fields = np.triu(rng.normal(size=(14, 14)), 1), rng.normal(size=14)
        pairs = list(itertools.combinations(range(14), 2))
        terms = [*(qml.Z(i) @ qml.Z(j) for i, j in pairs), *map(qml.Z, range(14))]
        result, spent = timed(
            gbs.solve_ising,
            qml.dot([*(couplings[p] for p in pairs), *fields], terms),
            seed=seed,
            polish=False,
        )
        hits += np.isclose(
            result.raw_energy, (((spins @ couplings) * spins).sum(axis=1) + spins @ fields).min()
        )
        slowest = max(slowest, spent)
    row("14-spin glasses", f"{hits} of {len(seeds)}", f"{slowest:.1f} s")


PARTS = {part.__name__: part for part in (small, recovery, shipped, glasses)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--parts", default=",".join(PARTS))
    args = parser.parse_args()
    for part in args.parts.split(","):
        PARTS[part](range(args.seeds))
