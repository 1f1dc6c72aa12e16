"""Molecular docking as a clique search: train GBS weights on the TACE-AS binding graph.

The graph is that of Banchi et al., "Molecular docking with Gaussian boson sampling" (2020), as
Strawberry Fields ships it. Its vertices are possible contacts between a ligand and a protein, and
a clique is a set of contacts that can all hold at once. The largest has 8. The picture is saved as
docking.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from tqdm import trange

import pennylane_gbs as gbs

graph = gbs.sf.apps.data.TaceAs().adj
modes, large = len(graph), 6
non_edges = 1 - graph - np.eye(modes)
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
    return qml.expval(gbs.Ising(np.ones(modes), -0.75 * non_edges, wires=range(modes)))


@qml.qnode(dev, shots=10_000)
def sample(w):
    gbs.WAW(w, base, wires=range(modes))
    return qml.sample()


def report(title, w):
    shots = sample(w)
    sizes = shots.sum(axis=1) * (((shots @ non_edges) * shots).sum(axis=1) == 0)
    print(f"{title}: {np.mean(sizes >= large):.1%} of shots are cliques of {large} or more")
    return np.flatnonzero(shots[sizes.argmax()]), np.bincount(sizes, minlength=9) / len(sizes)


_, before = report("Before training", np.ones(modes))
theta = qml.numpy.zeros(modes, requires_grad=True)
optimizer = qml.AdamOptimizer(0.1)
for _ in (steps := trange(300, desc="Training")):
    theta, value = optimizer.step_and_cost(energy, theta)
    steps.set_postfix(energy=f"{value:.2f}", refresh=False)
clique, after = report("After training ", weights(theta))
print(f"Largest clique found: {len(clique)} vertices, {clique.tolist()} (the maximum is 8)")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
gbs.plot.graph(graph, weights=weights(theta), nodes=clique, ax=left)
left.set_title("Trained weights, and the best shot")
sizes = np.arange(2, 9)
right.bar(sizes - 0.2, 100 * before[2:], 0.4, color="#999999", label="Before training")
right.bar(sizes + 0.2, 100 * after[2:], 0.4, color="#ee6677", label="After training")
right.set(title="Training makes large cliques likely", xlabel="Clique size", ylabel="% of shots")
right.legend(frameon=False)
right.spines[["top", "right"]].set_visible(False)
figure.savefig("docking.png", dpi=130)
print("The picture is in docking.png")
