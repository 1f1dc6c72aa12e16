"""Molecular docking as a clique search: train GBS weights on the TACE-AS binding graph.

The graph is that of Banchi et al., "Molecular docking with Gaussian boson sampling" (2020), as
Strawberry Fields ships it. Its vertices are possible contacts between a ligand and a protein, and
a clique is a set of contacts that can all hold at once. The largest has 8.
"""

import numpy as np
import pennylane as qml
from tqdm import trange

import pennylane_gbs as gbs

graph = gbs.sf.apps.data.TaceAs().adj
modes, large = len(graph), 6
strangers = 1 - graph - np.eye(modes)
base = gbs.rescale(graph, mean_clicks=8)
dev = qml.device("gbs.waw", detector="threshold", seed=1)


def weights(theta):
    """Positive weights, scaled to hold the largest singular value of W A W at 0.99."""
    root = qml.math.exp(-theta / 2)
    matrix = base * qml.math.outer(root, root)
    return 0.99 * root**2 / qml.math.linalg.eigh(matrix)[0][-1]


@qml.qnode(dev, shots=1000)
def energy(theta):
    """Each contact gains 1, and each pair of contacts that clash costs 1.5."""
    gbs.WAW(weights(theta), base, wires=range(modes))
    return qml.expval(gbs.Ising(np.ones(modes), -0.75 * strangers, wires=range(modes)))


@qml.qnode(dev, shots=10_000)
def sample(w):
    gbs.WAW(w, base, wires=range(modes))
    return qml.sample()


def report(title, w):
    shots = sample(w)
    sizes = shots.sum(axis=1) * (((shots @ strangers) * shots).sum(axis=1) == 0)
    print(f"{title}: {np.mean(sizes >= large):.1%} of shots are cliques of {large} or more")
    return np.flatnonzero(shots[sizes.argmax()])


report("Before training", np.ones(modes))
theta = qml.numpy.zeros(modes, requires_grad=True)
optimizer = qml.AdamOptimizer(0.1)
for _ in (steps := trange(300, desc="Training")):
    theta, value = optimizer.step_and_cost(energy, theta)
    steps.set_postfix(energy=f"{value:.2f}", refresh=False)
clique = report("After training ", weights(theta))
print(f"Largest clique found: {len(clique)} vertices, {clique.tolist()} (the maximum is 8)")
