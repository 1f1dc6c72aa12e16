"""The bias and the noise of each click gradient, on a 6-vertex clique cost.

Each row is the mean of 200 estimates of 1000 shots, beside the exact gradient in log w.
"""

import networkx as nx
import numpy as np
import pennylane as qml
from common import header, row

import pennylane_gbs as gbs

graph = nx.to_numpy_array(nx.Graph([*nx.complete_graph(4).edges, (3, 4), (4, 5), (5, 0)]))
K = 4
OPTIONS = {
    '`"auto"`, the default': {},
    '`"auto"`, `baseline=False`': {"baseline": False},
    **{f'`"{name}"`': {"click_score": name} for name in ("exact", "x-<x>", "max", "x-<n>")},
}


def energy(x):
    edges = ((x @ graph) * x).sum(axis=1) / 2
    return 2 * K * (K - x.sum(axis=1)) ** 2 + K * (K - 1) / 2 - edges


def gradient(clicks, shots, options):
    base = gbs.rescale(graph, mean_clicks=clicks)
    counting = gbs.backends.Simulator(max_table_modes=0)  # so that "auto" has the hidden counts
    dev = qml.device("gbs.waw", detector="threshold", seed=0, backend=counting)

    @qml.qnode(dev, shots=shots, gradient_kwargs=options)
    def cost(logs):
        gbs.WAW(qml.math.exp(logs), base, wires=range(6))
        return qml.expval(gbs.Cost(energy, wires=range(6), vectorized=True))

    return lambda: qml.grad(cost)(qml.numpy.zeros(6))


header("`click_score`", *(f"{what}, {n} clicks" for n in (0.3, 3) for what in ("Bias", "Noise")))
for name, options in OPTIONS.items():
    cells = []
    for clicks in (0.3, 3):
        truth, estimate = gradient(clicks, None, {})(), gradient(clicks, 1000, options)
        found = np.array([estimate() for _ in range(200)])
        errors = (found.mean(axis=0) - truth, found.std(axis=0))
        cells += [f"{np.linalg.norm(error) / np.linalg.norm(truth):.0%}" for error in errors]
    row(name, *cells)
