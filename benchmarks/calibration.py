"""Statistics and calibration at the size of published experiments, on simulated laboratories."""

import time

import numpy as np
import pennylane as qml
from common import best, header, row
from scipy.stats import unitary_group
from thewalrus.grouped_click_probabilities import grouped_click_probabilities

import pennylane_gbs as gbs


def machine(transfer, measure, detector="pnr", **options):
    @qml.qnode(qml.device("gbs.waw", detector=detector, **options))
    def circuit(r):
        gbs.Squeezing(r, 0, range(transfer.shape[1]))
        gbs.Interferometer(transfer, range(len(transfer)))
        return measure()

    return circuit


def main():
    rng = np.random.default_rng(0)
    transfer, r = 0.6 * unitary_group.rvs(288, random_state=0), rng.uniform(0.9, 1.1, 288)
    state = machine(transfer, qml.state)(r)
    inverse = best(lambda: np.linalg.inv(state.covariance()), 10) - best(state.covariance, 10)
    header("288 modes, 140 photons", "Time", "Inverses of the covariance")
    tasks = {"The distribution of the total": lambda: gbs.count_distribution(state)}
    for detector in ("pnr", "threshold"):
        node = machine(transfer, gbs.covariances, detector)
        grad = qml.grad(lambda r, node=node: qml.math.sum(node(r) ** 2))
        tasks[f"Covariances and their gradient, {detector}"] = lambda g=grad: g(qml.numpy.array(r))
    for name, task in tasks.items():
        seconds = best(task)
        row(name, f"{1e3 * seconds:.0f} ms", f"{seconds / inverse:.1f}")

    transfer, r = 0.7 * unitary_group.rvs(144, random_state=0)[:, :50], np.resize([1.4, -1.4], 50)
    state = machine(transfer, qml.state)(r)
    distribution = gbs.count_distribution(state, detector="threshold", rtol=0.01, seed=0)
    ours = best(lambda: gbs.count_distribution(state, detector="threshold", rtol=0.01))
    arguments = np.sinh(r) ** 2, np.sinh(2 * r) / 2, transfer, 20_000, 100
    probs, errors = grouped_click_probabilities(*arguments)
    theirs = best(lambda: grouped_click_probabilities(*arguments), 1)
    theirs *= (
        errors[probs.argmax()] / 10 / probs.max() / 0.01
    ) ** 2  # it gives the scatter of 100 groups
    print(
        f"\nClick totals at 144 modes: {ours:.2f} s to "
        f"{distribution.stderr.max() / distribution.probs.max():.1%}; "
        f"The Walrus {theirs:.2f} s to 1%; they differ by "
        f"{abs(probs - distribution.probs).max():.1g}."
    )

    header("Calibration of 144 modes", "Time", "Largest error of r", "Mean standard error")
    for inputs, detector in ((50, "threshold"), (144, "pnr")):
        transfer = 0.6 * unitary_group.rvs(144, random_state=0)[:, :inputs]
        r, true = rng.uniform(0.9, 1.1, inputs), rng.uniform(0.9, 1.1, (144, 1)) * transfer
        moments = machine(true, lambda: (gbs.means(), gbs.covariances()), detector)(r)
        start = time.perf_counter()
        data = gbs.Statistics(10**6, *moments)
        result = gbs.calibrate(data, np.ones(inputs), transfer, detector=detector)
        row(
            f"{inputs} inputs, {detector}",
            f"{time.perf_counter() - start:.1f} s",
            f"{abs(result.squeezing - r).max():.1g}",
            f"{result.stderr['squeezing'].mean():.1g}",
        )


if __name__ == "__main__":
    main()
