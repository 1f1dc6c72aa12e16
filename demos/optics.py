"""Train the squeezers and the mesh of a lossy 24-mode machine toward dense subgraphs.

The graph is the TACE-AS docking graph, as in `docking.py`. Here it is not written into the light:
it enters only through the cost, and the machine starts from a random mesh.
"""

import numpy as np
import pennylane as qml

import pennylane_gbs as gbs

graph = gbs.sf.apps.data.TaceAs().adj
modes, photons, transmission = len(graph), 8, 0.7
wires, non_edges = range(modes), 1 - graph - np.eye(modes)
dev = qml.device("gbs.waw", detector="threshold", seed=1)


def machine(pump, theta, phi):
    """The squeezers share a fixed number of photons, so that brightness alone cannot win."""
    fractions = qml.math.exp(pump) / qml.math.sum(qml.math.exp(pump))
    gbs.Squeezing(qml.math.arcsinh(qml.math.sqrt(photons * fractions)), 0, wires=wires)
    gbs.Mesh(theta, phi, wires=wires)
    gbs.Loss(transmission, wires=wires)


@qml.qnode(dev)
def energy(*settings):
    """Each edge between two clicks gains 1, and each missing edge costs 2. No shots are needed."""
    machine(*settings)
    return qml.expval(gbs.Ising(np.zeros(modes), (graph - 2 * non_edges) / 2, wires=wires))


@qml.qnode(dev, shots=2000)
def sample(*settings):
    machine(*settings)
    return qml.sample()


def report(title, settings):
    shots = sample(*settings)
    shots = shots[shots.sum(axis=1) >= 5]
    sizes = shots.sum(axis=1)
    density = ((shots @ graph) * shots).sum(axis=1) / (sizes * (sizes - 1))
    print(
        f"{title}: {len(shots)} of 2000 shots have 5 or more clicks. Their mean density is "
        f"{density.mean():.2f}, and the largest clique has {sizes[density == 1].max(initial=0)} "
        "vertices."
    )
    return density.mean()


angles = np.random.default_rng(0).uniform(0, np.pi, (2, modes * (modes - 1) // 2))
start = (np.zeros(modes), *angles)
print(f"The graph's own density is {graph.sum() / (modes * (modes - 1)):.2f}.")
before = report("Before training", start)
result = gbs.train(energy, start, optimizer=qml.AdamOptimizer(0.05), steps=400)
after = report("After training", result.params)
