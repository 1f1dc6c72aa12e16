"""The polynomial samplers beside a pure graph, and the matrix gradient beside the weights'."""

import networkx as nx
import numpy as np
import pennylane as qml
from common import fresh_weights, header, row, seconds
from scipy.stats import unitary_group

import pennylane_gbs as gbs

State = gbs.GaussianState


def states(modes, photons):
    """Each has about this many photons, and is given by its covariance alone."""
    graph, eye = nx.gnp_random_graph(modes, 0.3 if modes <= 100 else 0.1, seed=1), np.eye(2 * modes)
    yield "Pure graph", State.from_matrix(gbs.rescale(graph, mean_photons=photons))
    lossy = State.from_matrix(gbs.rescale(graph, mean_photons=photons / 0.8)).lossy(0.8)
    yield "Lossy graph", lossy
    yield "Lossy graph, from its covariance", State.from_covariance(lossy.covariance())
    matrix = gbs.rescale(graph, mean_photons=0.7 * photons)
    alpha = np.linalg.solve(np.eye(modes) - matrix, np.ones(modes))
    mean = 2 * np.append(alpha, 0 * alpha) * (0.3 * photons / (alpha @ alpha)) ** 0.5
    yield "Displaced graph", State.from_covariance(State.from_matrix(matrix).covariance(), mean)
    unitary = unitary_group.rvs(modes, random_state=0)
    passive = np.block([[unitary.real, -unitary.imag], [unitary.imag, unitary.real]])
    for name, noise in (("Thermal", [4, 4]), ("Squashed", [8, 0])):
        noise = np.outer(noise, np.arange(modes) < modes // 2).ravel() * photons / modes
        yield (
            f"{name} light on half the inputs",
            State.from_covariance(eye + passive * noise @ passive.T),
        )


def call(base):
    @qml.qnode(qml.device("gbs.waw", seed=0), shots=1000)
    def circuit(weights):
        gbs.WAW(weights, base, wires=range(base.modes))
        return qml.sample()

    weights = fresh_weights(base.modes)
    return seconds(lambda: circuit(weights()), 15)


def samplers():
    header("1000 shots of", "100 modes, 30 photons", "1000 modes, 100 photons")
    columns = [
        {name: call(base) for name, base in states(*size)} for size in ((100, 30), (1000, 100))
    ]
    for name in columns[0]:
        row(name, *(f"{1e3 * t[name]:.0f} ms, {t[name] / t['Pure graph']:.1f}×" for t in columns))


def gradients():
    header("100 modes, 20 photons, 1000 shots", "In the weights", "In the matrix", "Ratio")
    dense = np.random.default_rng(0).uniform(0.2, 1, (100, 100))
    graph = nx.to_numpy_array(nx.gnp_random_graph(100, 0.3, seed=1))
    for name, matrix, mask in (
        ("Dense", dense + dense.T, None),
        ("G(100, 0.3), its edges", graph, graph),
    ):
        base, weights = gbs.rescale(matrix, mean_photons=20), fresh_weights(100)

        @qml.qnode(qml.device("gbs.waw", seed=0), shots=1000)
        def cost(weights, base, mask=mask):
            gbs.WAW(weights, base, wires=range(100), mask=mask)
            return qml.expval(gbs.Clicks(range(50)) - gbs.Clicks(range(50, 100)))

        by_weights = seconds(lambda: qml.grad(cost)(weights(), base), 25)  # noqa: B023
        by_matrix = seconds(lambda: qml.grad(cost)(weights().numpy(), qml.numpy.array(base)), 25)  # noqa: B023
        times = (f"{1e3 * time:.1f} ms" for time in (by_weights, by_matrix))
        row(name, *times, f"{by_matrix / by_weights:.1f}×")


if __name__ == "__main__":
    samplers()
    gradients()
