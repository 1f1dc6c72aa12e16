"""Train one QNode on the simulator, and then over HTTP, changing only `backend=`.

The server is `LocalCloud`, on this machine. No real chip is involved.
"""

import networkx as nx
import numpy as np
import pennylane as qml

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud

STEPS, SHOTS = 25, 4000
base = gbs.rescale(nx.wheel_graph(5), mean_photons=2)
wanted = gbs.Ising(h=[-1, 1, 1, -1, -1], J=np.zeros((5, 5)), wires=range(5))


def circuit(theta):
    gbs.WAW(gbs.exp_weights(theta), base, wires=range(5))
    return qml.expval(wanted)


def train(backend):
    dev = qml.device("gbs.waw", detector="threshold", seed=1, backend=backend)
    result = gbs.train(
        qml.QNode(circuit, dev, shots=SHOTS),
        np.zeros(5),
        optimizer=qml.GradientDescentOptimizer(0.5),
        steps=STEPS,
        project=lambda theta: -np.log(gbs.project_weights(np.exp(-theta), base, mean_photons=2)),
    )
    return qml.QNode(circuit, qml.device("gbs.waw"))(result.params)


local = train(None)
with LocalCloud(seed=2) as cloud:
    backend = gbs.backends.Remote("simulon_gaussian", cloud.connection)
    remote = train(backend)

print(f"Exact energy after training on the simulator: {local:.3f}")
print(f"Exact energy after training over HTTP:        {remote:.3f}")
print(f"{len(backend.job_ids)} jobs for {STEPS} steps; the sampling error is {SHOTS**-0.5:.3f}")
