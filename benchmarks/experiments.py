"""The paper's experiments, the default solver beside them, and DIMACS graphs given as arguments.

Every run counts. The default method's settings were chosen on other seeds of the random graphs, and
on short trials with the named graphs other than brock200_2.
"""

import argparse
import itertools
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from common import header, row
from families import FAMILIES, maximum_cliques

import pennylane_gbs as gbs
from pennylane_gbs.solvers.cliques import as_adjacency, repaired
from pennylane_gbs.solvers.polish import Polisher

OPTIMA = {"MANN_a9": 16, "johnson8-4-4": 14, "keller4": 11, "C125.9": 34, "brock200_2": 12}


def spread(values, form):
    return f"{np.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def clicks_of(matrix, shots, seed):
    state = gbs.GaussianState.from_matrix(matrix)
    return gbs.backends.Simulator().sample(state, shots, detector="threshold", seed=seed)


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, progress=False, **options), time.perf_counter() - start


def small(seeds, files):
    """Shares are measured on 20,000 new shots of the trained matrix."""
    header(
        "Graphs", "The paper", "Method", "Cliques among K-click shots", "Cliques among all shots"
    )
    for (name, (make, claim)), method in itertools.product(FAMILIES.items(), ("paper", "elite")):
        among, overall, first = [], [], 0
        for seed in seeds:
            graph = make(seed)
            cliques = maximum_cliques(graph)
            size = len(cliques[0])
            result, _ = timed(gbs.find_clique, graph, size, seed=seed, method=method, polish=False)
            shots = clicks_of(result.matrix, 20_000, seed)
            hits = sum((shots == [v in c for v in graph]).all(axis=1).sum() for c in cliques)
            among.append(hits / max((shots.sum(axis=1) == size).sum(), 1))
            overall.append(hits / len(shots))
            first += np.sign(shots[:, :5].sum() - shots[:, 5:].sum()) * (among[-1] > 0.5) > 0
        wins = (
            f"; wins {first}:{np.sum(np.array(among) > 0.5) - first}"
            if name == "Two cliques"
            else ""
        )
        row(name, claim, method, spread(among, ".0%") + wins, spread(overall, ".0%"))


def recovery(seeds, files):
    """1000 click samples at 3 mean photons; the paper's descent from θ = 5 with η = 0.1."""
    header(
        "Graph and weights",
        "‖w - ŵ‖ at the start",
        "Paper's method, 2000 steps",
        "`fit` on clicks",
        "`fit` on counts",
        "Iterations on counts",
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
            found = [np.exp(-5), gbs.exp_weights(descent.params), *(f.weights for f in fits)]
            errors.append([np.linalg.norm(weights - truth) for weights in found])
            iterations.append(fits[1].iterations)
        row(
            name,
            *(spread(column, ".2f") for column in np.array(errors).T),
            f"at most {max(iterations)}",
        )


def shipped(seeds, files):
    header("Data set", "Detector", "Rows", "Iterations", "Time", "Spread of the fitted weights")
    for name, detector in [*((f"Mutag{k}", "pnr") for k in range(4)), ("TaceAs", "threshold")]:
        data, start = getattr(gbs.sf.apps.data, name)(), time.perf_counter()
        result = gbs.fit(data, data.adj, detector=detector)
        entries = result.matrix[data.adj > 0]
        row(
            name,
            detector,
            len(data),
            result.iterations,
            f"{time.perf_counter() - start:.1f} s",
            f"{entries.std() / entries.mean():.1%}",
        )


def raw(seeds, files):
    data = gbs.sf.apps.data
    cases = {
        "TACE-AS": (data.TaceAs().adj, 8),
        "Planted": (data.Planted().adj, 8),
        "p_hat300-1": (data.PHat().adj, 8),
    }
    cases |= {
        path.stem: (gbs.read_dimacs(path), OPTIMA[path.stem])
        for path in files
        if "johnson" in path.stem
    }
    makers = {name: lambda seed, case=case: case for name, case in cases.items()}
    for n in (40, 60, 80):
        makers[f"G({n}, 0.5)"] = lambda seed, n=n: (
            g := nx.gnp_random_graph(n, 0.5, seed),
            len(maximum_cliques(g)[0]),
        )
    header("Problem, without polish", "Optimum in raw samples", "Slowest run")
    for name, make in makers.items():
        runs = [
            (timed(gbs.find_clique, graph, seed=seed, polish=False), best)
            for seed in seeds
            for graph, best in [make(seed)]
        ]
        hits = sum(result.raw_size == best for (result, _), best in runs)
        row(name, f"{hits} of {len(runs)}", f"{max(t for (_, t), _ in runs):.0f} s")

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
    row("14-spin glasses", f"{hits} of {len(seeds)}", f"{slowest:.0f} s")


def rivals(adjacency, budget, seed):
    """The largest cliques from uniform starts with our polish, and from simulated annealing."""
    from dwave.samplers import SimulatedAnnealingSampler

    modes, rng = len(adjacency), np.random.default_rng(seed)
    strangers = 1 - adjacency - np.eye(modes)
    polish, annealer = Polisher(np.ones(modes), -strangers / 2, rng), SimulatedAnnealingSampler()
    qubo = dict.fromkeys(map(tuple, np.argwhere(np.triu(strangers)).tolist()), 1.0) | {
        (i, i): -1.0 for i in range(modes)
    }

    def anneal():
        found = annealer.sample_qubo(qubo, num_reads=50, seed=int(rng.integers(2**31))).first.sample
        return np.array([found[k] for k in range(modes)], dtype=bool)

    for attempt in (lambda: polish(rng.random(modes) < 0.5), anneal):
        best, deadline = 0, time.perf_counter() + budget
        while time.perf_counter() < deadline:
            best = max(best, repaired(attempt(), strangers).sum())
        yield best


def hard(seeds, files):
    header(
        "Graph",
        "Optimum",
        "Raw samples",
        "Time",
        "With polish",
        "Time",
        "Uniform starts, same polish",
        "Annealing",
    )
    for path in (path for path in files if "johnson" not in path.stem):
        graph, runs = gbs.read_dimacs(path), []
        for seed in seeds:
            (bare, slow), (full, quick) = (
                timed(gbs.find_clique, graph, seed=seed, polish=p) for p in (False, True)
            )
            runs.append(
                [
                    len(bare.nodes),
                    slow,
                    len(full.nodes),
                    quick,
                    *rivals(as_adjacency(graph)[0], quick, seed),
                ]
            )
        columns, best = np.array(runs).T, OPTIMA.get(path.stem)
        cells = [
            f"{c.mean():.0f} s" if k in (1, 3) else f"{c.mean():.1f} ({np.sum(c == best)} optimal)"
            for k, c in enumerate(columns)
        ]
        row(path.stem, best, *cells)


PARTS = {part.__name__: part for part in (small, recovery, shipped, raw, hard)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--parts", default=",".join(PARTS))
    args = parser.parse_args()
    for part in args.parts.split(","):
        PARTS[part](range(args.seeds), args.files)
