"""Small states solved by brute force, and other oracles that share no code with the package."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pennylane as qml
from scipy import stats

import pennylane_gbs as gbs

NAMES = ["positive", "signed", "complex", "displaced", "mixed", "mixed_real"]
MATRICES = NAMES[:3]
WEIGHTS = np.array([0.9, 0.6, 1.05])
H = np.array([0.7, -1.1, 0.4])
J = np.array([[0.2, 1.0, -0.5], [0.3, 0.0, 0.8], [-0.5, 0.1, -0.4]])


def random_matrix(modes, kind, top, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(modes, modes))
    if kind == "complex":
        matrix = matrix + 1j * rng.normal(size=(modes, modes))
    matrix = np.abs(matrix + matrix.T) if kind == "positive" else matrix + matrix.T
    return top * matrix / np.linalg.norm(matrix, 2)


def fock_probabilities(matrix, cutoff, loops=None):
    """Sum the power series of exp(a†·Aa†/2 + γ·a†) on the vacuum. Not normalised."""
    modes = len(matrix)
    loops = np.zeros(modes) if loops is None else loops

    def create(state, k):
        moved = np.moveaxis(state, k, -1)
        raised = np.zeros_like(moved)
        raised[..., 1:] = moved[..., :-1] * np.sqrt(np.arange(1, cutoff))
        return np.moveaxis(raised, -1, k)

    term = np.zeros((cutoff,) * modes, dtype=complex)
    term[(0,) * modes] = 1
    total, order = term.copy(), 0
    while np.abs(term).max() > 1e-17:
        order += 1
        once = [create(term, k) for k in range(modes)]
        term = sum(
            create(loops[j] * term + sum(matrix[j, k] / 2 * once[k] for k in range(modes)), j)
            for j in range(modes)
        )
        term /= order
        total += term
    return np.abs(total) ** 2


def quadratures(matrix, loops):
    """Covariance and mean (hbar = 2) from the nullifiers a - A a† - γ of a pure state."""
    eye = np.eye(len(matrix))
    graph = 1j * (eye - matrix) @ np.linalg.inv(eye + matrix)
    v, inverse = graph.real, np.linalg.inv(graph.imag)
    cov = np.block([[inverse, inverse @ v], [v @ inverse, graph.imag + v @ inverse @ v]])
    alpha = np.linalg.solve(eye - matrix @ matrix.conj(), loops + matrix @ loops.conj())
    return cov, 2 * np.concatenate([alpha.real, alpha.imag])


@dataclass
class System:
    base: object
    table: np.ndarray
    cov: np.ndarray
    mean: np.ndarray

    def counts(self, weights=WEIGHTS, transmission=None):
        """P(n) as an array with one axis a mode."""
        table, levels = self.table, np.arange(len(self.table))
        for k, weight in enumerate(weights):
            table = np.moveaxis(np.moveaxis(table, k, -1) * weight**levels, -1, k)
        return lose(table / table.sum(), transmission)

    def outcomes(self, detector, weights=WEIGHTS, transmission=None):
        table = self.counts(weights, transmission)
        return table if detector == "pnr" else clicks(table)


def lose(table, transmission):
    levels = np.arange(len(table))
    for k, kept in enumerate([] if transmission is None else transmission):
        channel = stats.binom.pmf(levels, levels[:, None], kept)
        table = np.moveaxis(np.moveaxis(table, k, -1) @ channel, -1, k)
    return table


def clicks(table):
    for k in range(table.ndim):
        table = np.stack([table.take(0, k), table.sum(k) - table.take(0, k)], axis=k)
    return table


@cache
def system(name):
    loops = {"displaced": [0.3, -0.2j, 0.1 + 0.2j], "mixed": [0.2, 0.1j, -0.2, 0.1]}.get(name)
    modes = 4 if name.startswith("mixed") else 3
    kind = {"displaced": "complex", "mixed": "complex", "mixed_real": "signed"}.get(name, name)
    matrix = random_matrix(modes, kind, 0.42 if modes == 4 else 0.55, seed=len(name))
    loops = np.zeros(modes) if loops is None else np.array(loops)
    table = fock_probabilities(matrix, 25 if modes == 4 else 44, loops)
    cov, mean = quadratures(matrix, loops)
    if modes == 4:
        kept = [0, 1, 2, 4, 5, 6]
        table, cov, mean = table.sum(axis=3), cov[np.ix_(kept, kept)], mean[kept]
    base = matrix if name in MATRICES else gbs.GaussianState.from_covariance(cov, mean)
    return System(base, table, cov, mean)


def patterns(table):
    return np.indices(table.shape).reshape(table.ndim, -1).T


def expectation(table, function):
    return table.ravel() @ function(patterns(table))


def energy(rows, h=H, couplings=J):
    x = (rows > 0).astype(float)
    return -x @ h - np.einsum("si,ij,sj->s", x, couplings, x)


def differences(function, point, step=1e-5):
    """Central differences; the point's axes come last."""
    point = np.asarray(point, dtype=float)
    shifts = step * np.eye(point.size).reshape(-1, *point.shape)
    columns = [(np.asarray(function(point + s)) - function(point - s)) / (2 * step) for s in shifts]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + point.shape)


def fit_p_value(samples, table):
    """χ² over all outcomes. Rare ones are pooled by total photon number, to keep the tail."""
    inside = (samples < table.shape).all(axis=1)
    index = np.ravel_multi_index(samples[inside].T, table.shape)
    seen, expected = np.bincount(index, minlength=table.size), table.ravel() * len(samples)
    assert not seen[expected < 1e-9].any(), "an impossible outcome was sampled"
    rare, totals = expected < 10, patterns(table).sum(axis=1)
    seen = np.concatenate([seen[~rare], np.bincount(totals[rare], seen[rare])])
    expected = np.concatenate([expected[~rare], np.bincount(totals[rare], expected[rare])])
    kept = expected >= 5
    seen = np.append(seen[kept], len(samples) - seen[kept].sum())
    expected = np.append(expected[kept], max(len(samples) - expected[kept].sum(), 0))
    if expected[-1] < 1:
        assert seen[-1] <= 5
        seen, expected = seen[:-1], expected[:-1]
    return stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), len(seen) - 1)


def node(base, measure, *, shots=None, loss=None, options=None, **device):
    """The QNode of the weights alone."""
    modes = base.modes if isinstance(base, gbs.GaussianState) else len(base)

    @qml.qnode(qml.device("gbs.waw", **{"seed": 1} | device), shots=shots, **(options or {}))
    def circuit(weights):
        gbs.WAW(weights, base, wires=range(modes))
        if loss is not None:
            gbs.Loss(loss, wires=range(modes))
        return measure()

    return circuit


def draw(base, shots, weights=None, **options):
    modes = base.modes if isinstance(base, gbs.GaussianState) else len(base)
    return node(base, qml.sample, shots=shots, **options)(
        np.ones(modes) if weights is None else weights
    )


def mean_energy():
    return qml.expval(gbs.Ising(H, J, wires=range(3)))


def gate_counts(circuit, *args):
    """By `qml.specs`, whose resources PennyLane 0.46 names anew."""
    resources = qml.specs(circuit)(*args)["resources"]
    names = ("gate_types", "quantum_operations", "counts")
    return dict(next(getattr(resources, name) for name in names if hasattr(resources, name)))


def trainable(values):
    return qml.numpy.array(values, requires_grad=True)


def assert_unbiased(estimates, truth):
    """The mean of independent estimates is within 4.5 standard errors, and those are small."""
    estimates = np.asarray(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - truth) <= 4.5 * error + 1e-9)
    assert error.max() < 0.06 * np.abs(truth).max()


def derivative(framework, function, point, order=1):
    """The Jacobian or Hessian of a function of one array, by the named framework."""
    if framework == "autograd":
        for _ in range(order):
            function = qml.jacobian(function)
        return np.asarray(function(trainable(point)))
    if framework == "torch":
        import torch

        tools = torch.autograd.functional
        return (tools.jacobian if order == 1 else tools.hessian)(
            function, torch.tensor(point)
        ).numpy()
    import jax

    function = jax.jacrev(function) if order == 1 else jax.hessian(function)
    return np.asarray(
        (jax.jit(function) if framework == "jit" else function)(jax.numpy.array(point))
    )


FRAMEWORKS = ["autograd", "torch", "jax", "jit"]
