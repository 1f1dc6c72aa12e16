"""Whole 1000-shot QNode calls, beside piquasso and The Walrus at their defaults.

A peer gets 1000 shots too, or as many as it finishes in `--seconds`. Our time is the mean of at
least 10 calls and 3 seconds, so that rare, costly shots count, and so do the machine's slow spells.
"""

import argparse
import time

import networkx as nx
import numpy as np
import pennylane as qml
import piquasso as pq
from common import fresh_weights, header, row, signed
from scipy.stats import unitary_group
from thewalrus import samples as walrus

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


def ours(base, transmission, detector):
    wires, weights = range(base.modes), fresh_weights(base.modes)

    @qml.qnode(qml.device("gbs.waw", detector=detector, seed=0), shots=SHOTS)
    def circuit(w):
        gbs.WAW(w, base, wires)
        if transmission:
            gbs.Loss(transmission, wires)
        return qml.sample()

    circuit(weights())
    start, totals = time.perf_counter(), []
    while len(totals) < 10 or time.perf_counter() - start < 3:
        totals.append(circuit(weights()).sum(axis=1))
    return (time.perf_counter() - start) / (len(totals) * SHOTS), np.concatenate(totals[:10])


def piquasso(light, detector, shots, seed):
    order = np.arange(2 * light.modes).reshape(2, -1).T.ravel()
    measure = pq.ParticleNumberMeasurement if detector == "pnr" else pq.ThresholdMeasurement
    with pq.Program() as program:
        pq.Q() | pq.Vacuum()
        pq.Q() | pq.Covariance(light.covariance()[np.ix_(order, order)])
        pq.Q() | pq.Mean(light.mean(hbar=1)[order])
        pq.Q(all) | measure()
    simulator = pq.GaussianSimulator(d=light.modes, config=pq.Config(seed_sequence=1 + 1000 * seed))
    return np.array(simulator.execute(program, shots=shots).samples)


def the_walrus(light, detector, shots, seed):
    sample = walrus.hafnian_sample_state if detector == "pnr" else walrus.torontonian_sample_state
    return sample(light.covariance(), shots, light.mean())


def peer(sample, light, detector, budget):
    sample(light, detector, 5, 0)
    start, totals = time.perf_counter(), []
    while len(totals) < SHOTS and time.perf_counter() - start < budget:
        totals += sample(light, detector, 50, len(totals) + 1).sum(axis=1).tolist()
    return (time.perf_counter() - start) / len(totals), np.array(totals)


def true_mean(light, detector):
    if detector == "pnr":
        return light.mean_photons.sum()
    husimi, m = (light.covariance() + np.eye(2 * light.modes)) / 2, light.modes
    return m - sum(np.linalg.det(husimi[k::m, k::m]) ** -0.5 for k in range(m))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    args = parser.parse_args()
    np.random.seed(0)  # noqa: NPY002  (The Walrus has no other seed)
    header(
        "State",
        "Ours",
        "piquasso",
        "The Walrus",
        "Lead",
        "True mean",
        "Ours",
        "piquasso",
        "The Walrus",
    )
    for name, base, transmission, detector in cases():
        if args.only not in name:
            continue
        light = base.lossy(transmission) if transmission else base
        runs = [ours(base, transmission, detector)]
        runs += [peer(sample, light, detector, args.seconds) for sample in (piquasso, the_walrus)]
        row(
            name,
            f"{runs[0][0] * 1e6:.1f} µs",
            *(f"{time * 1e3:.1f} ms" for time, _ in runs[1:]),
            f"{min(runs[1][0], runs[2][0]) / runs[0][0]:.0f}×",
            f"{true_mean(light, detector):.2f}",
            *(f"{x.mean():.2f} ± {x.std() / len(x) ** 0.5:.2f}" for _, x in runs),
        )


if __name__ == "__main__":
    main()
