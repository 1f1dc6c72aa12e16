"""`gbs.learn` at its defaults, beside independent bits and a restricted Boltzmann machine.

The haplotypes are simulated with msprime. `--data` names a folder with the Ising and blob sets of
Recio-Armengol et al. (arXiv:2503.02934), which are not shipped. Each MMD² is the unbiased kernel
sum between 8 million sampled bits and the test rows; the floor is that of the training rows.
"""

import argparse
import resource
import time
from itertools import combinations, islice
from pathlib import Path

import msprime
import numpy as np
import pennylane as qml
import torch
from common import header, row
from scipy.spatial.distance import pdist
from scipy.special import expit
from sklearn.neural_network import BernoulliRBM

import pennylane_gbs as gbs

ENTRIES = 8_000_000


def haplotypes(rows=5000, sites=800):
    """Unlinked common variants in five populations, as in an ancestry panel."""
    loci = msprime.sim_ancestry(
        dict.fromkeys(range(5), rows // 10),
        demography=msprime.Demography.island_model([10_000] * 5, 1e-5),
        sequence_length=1e4,
        num_replicates=2 * sites,
        random_seed=1,
    )
    columns = []
    for seed, trees in enumerate(loci, 1):
        variants = msprime.sim_mutations(trees, 1e-8, random_seed=seed).variants()
        alleles = (variant.genotypes > 0 for variant in variants)
        columns += islice((x for x in alleles if abs(x.mean() - 0.5) < 0.4), 1)
        if len(columns) == sites:
            break
    table = np.transpose(columns[:sites]).astype(int)
    return np.split(np.random.default_rng(0).permutation(table), [3000])


def kernel_mean(a, b, sigma):
    (a, left), (b, right) = (np.unique(x, axis=0, return_counts=True) for x in (a, b))
    a, b, total = a.astype(np.float32), b.astype(np.float32), 0.0
    for start in range(0, len(a), 500):
        part = a[start : start + 500]
        distances = part.sum(axis=1)[:, None] + b.sum(axis=1) - 2 * part @ b.T
        total += left[start : start + 500] @ np.exp(distances / (-2 * sigma**2)) @ right
    return total / (left.sum() * right.sum())


def mmd(a, b, sigma):
    within = sum((len(x) * kernel_mean(x, x, sigma) - 1) / (len(x) - 1) for x in (a, b))
    return within - 2 * kernel_mean(a, b, sigma)


def boltzmann(train, sigma, rng):
    """The best of four settings, by the MMD² on the training rows."""
    candidates = []
    for hidden, rate in ((32, 0.05), (32, 0.005), (128, 0.05), (128, 0.005)):
        rbm = BernoulliRBM(hidden, learning_rate=rate, batch_size=64, n_iter=100, random_state=0)
        rbm.fit(train)
        bits = rng.random((5000, train.shape[1])) < train.mean(axis=0)
        for _ in range(200):
            inner = rng.random((len(bits), hidden)) < rbm.transform(bits.astype(float))
            bits = rng.random(bits.shape) < expit(inner @ rbm.components_ + rbm.intercept_visible_)
        candidates.append(bits)
    return min(candidates, key=lambda bits: mmd(bits, train, sigma))


def torch_step(train, bandwidth, terms, rng):
    """The same model and strings in plain torch: a batch of determinants for each subset size."""
    modes, signs = train.shape[1], torch.tensor(1 - 2.0 * train.T, dtype=torch.float32)
    spread = torch.tensor(rng.normal(0, 0.1, (2 * modes, 32)), requires_grad=True)
    centre = torch.ones(2 * modes, dtype=torch.float64, requires_grad=True)
    chances = -np.expm1(-0.5 / np.square(bandwidth)) / 2
    lengths = rng.binomial(modes, rng.choice(chances, 4 * terms))
    lengths = lengths[(lengths > 0) & (lengths <= 10)][:terms]  # it is spared the longest
    start = time.perf_counter()
    husimi, loss = spread @ spread.T + torch.eye(2 * modes), 0
    for length, count in zip(*np.unique(lengths, return_counts=True), strict=True):
        strings = torch.tensor(rng.random((count, modes)).argpartition(length)[:, :length])
        z = (-1.0) ** length
        for size in range(1, length + 1):
            rows = strings[:, torch.tensor(list(combinations(range(length), size)))]
            rows = torch.cat([rows, rows + modes], -1)
            factor = torch.linalg.cholesky(husimi[rows[..., None], rows[..., None, :]])
            solved = torch.linalg.solve_triangular(factor, centre[rows][..., None], upper=False)
            logs = -solved.square().sum((-1, -2)) / 2 - factor.diagonal(0, -1, -2).log().sum(-1)
            z = z + (-1.0) ** (length - size) * 2.0**size * logs.exp().sum(-1)
        loss = loss + (z - signs[strings].prod(1).mean(1)).square().sum()
    loss.backward()
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    folder, rng = parser.parse_args().data, np.random.default_rng(0)
    train, test = haplotypes()
    sets = [("800 unlinked sites", train, test, np.median(pdist(train[:1000], "cityblock")) ** 0.5)]
    for name, stem in (
        (("4×4 Ising", "ising_4_4_T_3"), ("8 blobs", "16_spins_8_blobs")) if folder else ()
    ):
        parts = (gbs.read_samples(folder / f"{stem}_{part}.csv") for part in ("train", "test"))
        sets.append((name, *parts, 1.3))
    header("Data", "σ", "Default", "Time", "Squeezed", "Independent bits", "RBM", "Floor")
    for name, train, test, sigma in sets:
        start = time.perf_counter()
        result = gbs.learn(train, seed=0, progress=False)
        seconds = time.perf_counter() - start
        if name == sets[0][0]:
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            steps = (
                seconds / len(result.history),
                min(torch_step(train, result.bandwidth, 8000, rng) for _ in range(3)),
            )
        squeezed = gbs.learn(train, model="squeezed", seed=0, progress=False).state

        @qml.qnode(qml.device("gbs.waw", seed=0))
        def exact(state=squeezed, test=test, sigma=sigma):
            gbs.WAW(np.ones(state.modes), state, range(state.modes))
            return gbs.mmd(test, sigma, terms=200_000)

        shots = ENTRIES // train.shape[1]
        independent = rng.random((shots, train.shape[1])) < train.mean(axis=0)
        drawn = result.sample(shots, seed=0), independent, boltzmann(train, sigma, rng), train
        ours, *others = (f"{mmd(bits, test, sigma):.1e}" for bits in drawn)
        row(name, f"{sigma:.3g}", ours, f"{seconds:.0f} s", f"{exact():.1e}", *others)
    print(f"\nOne step at 800 sites: {steps[0]:.2f} s; in torch {steps[1]:.1f} s; {memory:.1f} GB.")


if __name__ == "__main__":
    main()
