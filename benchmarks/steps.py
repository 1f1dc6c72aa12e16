"""What one gradient costs, for one circuit and for a batch, beside the least that it could cost.

Each time is the median of several calls on one thread; set OMP_NUM_THREADS=1 for BLAS. A shared
machine changes its speed, so each row is run five times and the median ratio is shown.
Every call gets new values, so that no set-up is reused, and every argument is trained. The script
stops unless exact values and gradients agree with those of plain torch and of deepquantum.
"""

import argparse
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pennylane as qml
import torch
from common import header, row, seconds
from gates import mesh_unitary, pairs, parameters
from scipy.stats import poisson

import pennylane_gbs as gbs

BATCH, MODES, SHOTS, STARTS = 256, 14, 100, 64
REPEATS, RUNS = 15, 5


def uniform(low, high, *shape):
    return np.random.default_rng(0).uniform(low, high, shape)


def device(**options):
    return qml.device("gbs.waw", seed=0, backend=gbs.backends.Simulator(threads=1), **options)


def graph(modes):
    return gbs.rescale(nx.gnp_random_graph(modes, 0.5, 1), mean_clicks=modes / 2)


def angles(modes):
    return [x.detach().numpy() for x in parameters(modes)[1:]]


def nearby(arrays, tensor, calls):
    """Arguments for each call, made ahead of the timing, that are within 1e-9 of these."""
    rng = np.random.default_rng(1)
    return [[tensor(x * (1 - 1e-9 * rng.random(x.shape))) for x in arrays] for _ in range(calls)]


def autograd_seconds(function, *arrays, repeats=REPEATS):
    gradient, calls = qml.grad(function), nearby(arrays, qml.numpy.array, repeats + 1)
    return seconds(lambda: gradient(*calls.pop()), repeats)


def torch_step(function, tensors, factors):
    """The result, and the gradients of a sum in which each of its entries has its own factor."""
    result = function(*tensors)
    return result, *torch.autograd.grad(result, tensors, factors)


def torch_seconds(function, *arrays):
    calls = nearby(arrays, partial(torch.tensor, requires_grad=True), REPEATS + 2)
    factors = torch.rand_like(function(*calls.pop()))
    return seconds(lambda: torch_step(function, calls.pop(), factors), REPEATS)


def side_by_side(ours, theirs, *arrays, tolerance=1e-9):
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    factors = torch.rand_like(theirs(*tensors))
    found, wanted = (torch_step(function, tensors, factors) for function in (ours, theirs))
    torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)
    return torch_seconds(ours, *arrays), torch_seconds(theirs, *arrays)


# One circuit, beside PennyLane's own time.


class Idle(qml.devices.Device):
    """It reports backprop, and gives the sum of a circuit's first parameter."""

    def supports_derivatives(self, execution_config=None, circuit=None):
        return True

    def setup_execution_config(self, config=None, circuit=None):
        config = config or qml.devices.ExecutionConfig()
        return replace(
            config, gradient_method="backprop", use_device_gradient=True, grad_on_execution=False
        )

    def execute(self, circuits, execution_config=None):
        return tuple(tape.operations[0].data[0].sum() for tape in circuits)


def ising(shots):
    base, h, couplings = graph(10), uniform(-1, 1, 10), uniform(-1, 1, 10, 10)

    def energy(weights):
        gbs.WAW(weights, base, range(10))
        return qml.expval(gbs.Ising(h, couplings, range(10)))

    nodes = (qml.QNode(energy, x, shots=shots) for x in (device(detector="threshold"), Idle()))
    return [autograd_seconds(node, np.ones(10), repeats=301) for node in nodes]


# An exact batch, beside the same formula.


def click_rates():
    base = graph(MODES)
    matrix, eye = torch.tensor(base), torch.eye(MODES, dtype=torch.float64)

    @qml.qnode(device(detector="threshold"))
    def ours(weights):
        gbs.WAW(weights, base, range(MODES))
        return gbs.means()

    def plain(weights):
        """With `G = (1 - B²)⁻¹`, mode k is dark with probability `(G_kk² - (B G)_kk²)^(-1/2)`."""
        roots = weights.sqrt()
        weighted = roots[:, :, None] * matrix * roots[:, None]
        inverse = torch.linalg.inv(eye - weighted @ weighted)
        diagonal, paired = inverse.diagonal(dim1=1, dim2=2), (weighted * inverse).sum(dim=2)
        return 1 - (diagonal**2 - paired**2).rsqrt()

    return side_by_side(ours, plain, uniform(0.5, 1, BATCH, MODES))


def plain_covariances(r, theta, phi):
    """`|N|² + |M|² + diag N`, where `N = U sinh² r U†` and `M = U sinh r cosh r Uᵀ`.

    Each is one real product of the batch with a table of the mesh.
    """
    columns, sinh = mesh_unitary(theta, phi, MODES).T, torch.sinh(r)
    photons, total = sinh**2, 0
    for values, right in ((photons, columns.conj()), (sinh * torch.cosh(r), columns)):
        table = (columns[:, :, None] * right[:, None]).reshape(MODES, -1)
        total = total + (values @ table.real) ** 2 + (values @ table.imag) ** 2
    return total.reshape(-1, MODES, MODES) + torch.diag_embed(photons @ columns.abs() ** 2)


def deepquantum_covariances():
    """Its circuit maps over the squeezings alone, so that the mesh is shared."""
    import deepquantum as dq

    circuit = dq.QumodeCircuit(MODES, "vac", backend="gaussian")
    for mode in range(MODES):
        circuit.s(mode, encode=True)
    for wires in pairs(MODES):
        circuit.bs(list(wires), [0.0, 0.0])
    circuit.to(torch.double)

    def covariances(r, theta, phi):
        for gate, *values in zip(circuit.operators[MODES:], theta, phi, strict=True):
            gate.init_para(values)
        cov, _ = circuit(torch.stack([r, 0 * r], dim=2).flatten(1))
        return (cov**2).reshape(-1, 2, MODES, 2, MODES).sum(dim=(1, 3)) / 8 - torch.eye(MODES) / 4

    return covariances


def covariances(peer=False):
    @qml.qnode(device())
    def ours(r, theta, phi):
        gbs.Squeezing(r, 0, range(MODES))
        gbs.Mesh(theta, phi, range(MODES))
        return gbs.covariances()

    theirs, tolerance = (deepquantum_covariances(), 1e-6) if peer else (plain_covariances, 1e-9)
    r = uniform(0.2, 0.6, BATCH, MODES)
    return side_by_side(ours, theirs, r, *angles(MODES), tolerance=tolerance)


# A batch, beside one circuit.


def divided_shots(circuit, inputs, *shared):
    """The single input is the mean of the others, so that its shots are about as bright."""
    batch, single = (qml.QNode(circuit, device(), shots=x) for x in (SHOTS, BATCH * SHOTS))
    return torch_seconds(batch, inputs, *shared), torch_seconds(single, inputs.mean(0), *shared)


def sampled_weights():
    base = graph(MODES)

    def circuit(weights):
        gbs.WAW(weights, base, range(MODES))
        return gbs.means()

    return divided_shots(circuit, uniform(0.5, 1, BATCH, MODES))


def sampled_displacements():
    def circuit(a, theta, phi):
        gbs.Displacement(a, 0, range(8))
        gbs.Mesh(theta, phi, range(8))
        return gbs.means()

    return divided_shots(circuit, uniform(0.5, 1, BATCH, 8), *angles(8))


def heralded():
    """The cat of docs/postselection.md."""
    cat = poisson.pmf(np.arange(20), 1.5**2) ** 0.5 * (np.arange(20) % 2 == 0)
    projector = np.outer(cat, cat) / (cat @ cat)

    @qml.qnode(device(cutoff=len(cat)))
    def state(x):
        gbs.Squeezing(1.4 * qml.math.tanh(x[..., :3]), 0, range(3))
        gbs.Mesh(x[..., 3:6], x[..., 6:9], range(3))
        gbs.Rotation(x[..., 9:], 2)
        gbs.Postselect([2, 2], [0, 1])
        return qml.density_matrix([2])

    def fidelity(x):
        return qml.math.sum(qml.math.real(state(x)) * projector)

    starts = np.random.default_rng(0).normal(0, 0.5, (STARTS, 10))
    together, alone = (qml.grad(fidelity)(qml.numpy.array(x)) for x in (starts, starts[-1]))
    np.testing.assert_allclose(together[-1], alone, rtol=0, atol=1e-9)
    return autograd_seconds(fidelity, starts), autograd_seconds(fidelity, starts[-1], repeats=101)


IDLE, TORCH = "A device that does nothing", "Plain torch"
ONE_INPUT = f"One input with {BATCH * SHOTS:,} shots"
SQUEEZINGS = f"Exact covariances of {BATCH} sets of squeezings behind one `Mesh` on {MODES} modes"
SAMPLED = f"Means of {BATCH} inputs with {SHOTS} shots each"
CASES = [
    ("An `Ising` cost on G(10, 0.5) at 5 clicks, with 1000 shots", IDLE, partial(ising, 1000)),
    ("An `Ising` cost on G(10, 0.5) at 5 clicks, exact", IDLE, partial(ising, None)),
    (f"Exact click rates of {BATCH} sets of weights on {MODES} modes", TORCH, click_rates),
    (SQUEEZINGS, TORCH, covariances),
    (SQUEEZINGS, "deepquantum", partial(covariances, peer=True)),
    (f"{SAMPLED}: weights on a graph of {MODES} vertices", ONE_INPUT, sampled_weights),
    (f"{SAMPLED}: displacements before a `Mesh` on 8 modes", ONE_INPUT, sampled_displacements),
    (f"A heralded fidelity from {STARTS} starts", "One start", heralded),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    only = parser.parse_args().only
    torch.set_num_threads(1)
    header("Gradient of", "Our time", "Beside", "Its time", "Ratio")
    for name, rival, case in CASES:
        if only in f"{name}, beside {rival}":
            runs = sorted((case() for _ in range(RUNS)), key=lambda times: times[0] / times[1])
            own, other = runs[RUNS // 2]
            row(
                name, f"{1e3 * own:,.2f} ms", rival, f"{1e3 * other:,.2f} ms", f"{own / other:.2f}×"
            )


if __name__ == "__main__":
    main()
