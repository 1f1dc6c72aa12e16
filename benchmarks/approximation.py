"""How far `Approximate` can be off without a warning, on seeded circuits of every kind.

Each circuit gets the sampler that a call of `CALL` shots chooses. Unless that is exact, many more
shots are then taken from it, and compared with exact values. The noise of those shots is taken out
of each norm, which is lowered by two standard errors; by four where it is the worst of many modes.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pennylane as qml
from common import header, row
from scipy.stats import unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.sampling.moment_matching import MomentMatching

CALL, BATCHES = 10_000, 12


class Circuit(NamedTuple):
    r: np.ndarray
    phases: np.ndarray
    mixing: tuple
    displacements: np.ndarray
    transmission: float
    detector: str

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        modes = round(np.exp(rng.uniform(np.log(2), np.log(100))))
        r = np.clip(rng.uniform(0.1, 2) * rng.uniform(0.8, 1.2, modes), 0.1, 2)
        layers = rng.choice([2, 4])
        angles = sum((modes - layer % 2) // 2 for layer in range(layers))
        mixing = tuple(rng.uniform(0, [[np.pi / 2], [2 * np.pi]], (2, angles)))
        if rng.random() < 0.5:
            mixing = (unitary_group.rvs(modes, random_state=rng),)
        displacements = rng.uniform(0, 1.5, modes) * (rng.random() < 0.5)
        phases, transmission = rng.uniform(0, 2 * np.pi, modes), rng.uniform(0.1, 0.95)
        return cls(r, phases, mixing, displacements, transmission, ("pnr", "threshold")[seed % 2])

    @property
    def shots(self):
        """Those of one batch."""
        return min(25_000, 600_000 // len(self.r))

    def node(self, measure, shots=None, **device):
        wires = range(len(self.r))

        def circuit(r):
            gbs.Squeezing(r, self.phases, wires)
            (gbs.Mesh if len(self.mixing) > 1 else gbs.Interferometer)(*self.mixing, wires)
            if self.displacements.any():
                gbs.Displacement(self.displacements, 0, wires)
            gbs.Loss(self.transmission, wires)
            return measure()

        options = {"detector": self.detector, "seed": 0} | device
        return qml.QNode(circuit, qml.device("gbs.waw", **options), shots=shots)


class AsForOneCall(gbs.backends.Approximate):
    """It chooses as for a call of `CALL` shots, and tells whether any mode is approximated."""

    def new_samplers(self, light, request):
        (chosen,) = super().new_samplers(light, request._replace(shots=CALL))
        groups = getattr(chosen, "groups", [(None, chosen)])
        self.is_exact = not any(isinstance(sampler, MomentMatching) for _, sampler in groups)
        return [chosen]


def squared_norm(errors, axis, margin):
    """From independent batches along the first axis, with their noise taken out."""
    mean, noise = errors.mean(axis=0), errors.var(axis=0, ddof=1) / len(errors)
    left_out = (len(errors) * mean - errors) / (len(errors) - 1)
    scatter = (left_out**2).sum(axis=axis).std(axis=0) * (len(errors) - 1) ** 0.5  # the jackknife
    return np.maximum((mean**2 - noise).sum(axis=axis) - margin * scatter, 0)


def moment_errors(circuit, backend):
    """Of the worst click rate; of all covariances; and of the correlations of the worst mode."""
    exact = circuit.node(gbs.covariances)(circuit.r)
    rates = circuit.node(gbs.means, detector="threshold")(circuit.r)
    sample = circuit.node(qml.sample, circuit.shots, backend=backend)
    batches = [sample(circuit.r) for _ in range(BATCHES)]
    rate = np.abs(np.mean([(x > 0).mean(axis=0) for x in batches], axis=0) - rates).max()
    others, scales = 1 - np.eye(len(exact)), np.outer(*[exact.diagonal() ** -0.5] * 2)
    errors = np.array([np.cov(x.T) - exact for x in batches]) * others
    together = squared_norm(errors, (-1, -2), 2) / np.square(exact * others).sum()
    own = np.maximum(np.square(exact * others * scales).sum(axis=1), 0.03**2)
    return rate, together**0.5, (squared_norm(errors * scales, -1, 4) / own).max() ** 0.5


def gradient_error(circuit, backend):
    """Of a random Ising energy in all the squeezings, relative to its norm."""
    rng, modes = np.random.default_rng(0), len(circuit.r)
    h, J = rng.normal(size=modes), rng.normal(size=(modes, modes)) / modes**0.5

    def energy():
        return qml.expval(gbs.Ising(h, J, range(modes)))

    r = qml.numpy.array(circuit.r)
    exact = qml.grad(circuit.node(energy))(r)
    sampled = circuit.node(energy, circuit.shots // 2, backend=backend)
    errors = np.array([qml.grad(sampled)(r) - exact for _ in range(BATCHES)])
    return (squared_norm(errors, -1, 2) / (exact @ exact)) ** 0.5


def outcome(circuit):
    """How it was sampled, and its errors."""
    backend = AsForOneCall(progress=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gbs.AccuracyWarning)
        circuit.node(qml.sample, 2, backend=backend)(circuit.r)
        if backend.is_exact:
            return "exact", ()
        warned, errors = bool(caught), moment_errors(circuit, backend)
        if not warned:
            return "quiet", (*errors, gradient_error(circuit, backend))
    return "warned" if errors[0] > 0.02 or max(errors[1:]) > 0.1 else "needless", errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--circuits", type=int, default=240)
    parser.add_argument("--each", action="store_true", help="print a line for each circuit")
    args = parser.parse_args()
    found = {"exact": [], "quiet": [], "warned": [], "needless": []}
    for seed in range(args.circuits):
        circuit = Circuit.random(seed)
        kind, errors = outcome(circuit)
        found[kind].append(errors)
        if args.each:
            setting = len(circuit.r), f"{circuit.r.mean():.2f}", f"{circuit.transmission:.2f}"
            row(seed, *setting, circuit.detector, kind, np.round(errors, 3))
    header("Circuits", "Exact", "Approximate, with no warning", "Warned", "Of those, needlessly")
    warned = len(found["warned"]) + len(found["needless"])
    row(args.circuits, len(found["exact"]), len(found["quiet"]), warned, len(found["needless"]))
    header("With no warning", "Click rate", "All covariances", "Those of one mode", "Gradient")
    for name, statistic in (("Worst", np.max), ("Median", np.median)):
        rate, *others = statistic(found["quiet"], axis=0)
        row(name, f"{rate:.3f}", *(f"{error:.1%}" for error in others))


if __name__ == "__main__":
    main()
