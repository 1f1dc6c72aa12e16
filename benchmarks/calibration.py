"""Statistics and calibration at the size of published experiments, on simulated laboratories."""

import math
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pennylane as qml
from common import best, header, row
from scipy.stats import unitary_group
from thewalrus.grouped_click_probabilities import grouped_click_probabilities

import pennylane_gbs as gbs
from pennylane_gbs.exact.moments.triples import expected_triples
from pennylane_gbs.formats.files.triples import all_triples
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.optics.detectors.banks import as_detector


def machine(transfer, measure, detector="pnr", **options):
    @qml.qnode(qml.device("gbs.waw", detector=detector, **options))
    def circuit(r):
        gbs.Squeezing(r, 0, range(transfer.shape[1]))
        gbs.Interferometer(transfer, range(len(transfer)))
        return measure()

    return circuit


def noisy_statistics(state, detector, shots, rng):
    """A model's own statistics, each with independent noise of its standard error."""
    modes = state.modes
    zeros = np.zeros(modes), np.zeros((modes, modes)), None, np.zeros(math.comb(modes, 3))
    with warnings.catch_warnings(action="ignore", category=gbs.AccuracyWarning):  # of the zeros
        report = gbs.validate(gbs.Statistics(shots, *zeros), state, detector=detector)
    found = []
    for name in ("means", "covariances", "triples"):
        exact, z = getattr(report.model, name), getattr(report, name)
        found.append(exact + np.abs(exact / z) * rng.normal(size=exact.shape))
    means, pairs, triples = found
    return gbs.Statistics(shots, means, np.triu(pairs) + np.triu(pairs, 1).T, None, triples)


def learn_matrix(outputs, inputs, detector, error):
    """One row. It runs in a new process, to show its memory."""
    rng, r = np.random.default_rng(0), np.resize([1.2, -1.2], inputs)
    transfer = 0.7 * unitary_group.rvs(outputs, random_state=0)[:, :inputs]
    errors = error * rng.normal(size=(outputs, inputs, 2)) @ [1, 1j] / 2**0.5
    data = noisy_statistics(machine(transfer * (1 + errors), qml.state)(r), detector, 10**7, rng)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=gbs.AccuracyWarning):
        result = gbs.calibrate(data, r, transfer, detector=detector, matrix=True, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    costs = f"{time.perf_counter() - start:.1f} s", f"{peak:.2f} GB"
    return f"{result.held_out_before:.2f}", f"{result.held_out:.2f}", *costs


def matrices():
    header("Machine", "Errors", "Held-out χ² without `matrix`", "With it", "Time", "Memory")
    for outputs, inputs, error in ((48, 16, 0.05), (48, 16, 0), (144, 50, 0.05)):
        for detector in ("threshold", "pnr"):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                cells = pool.submit(learn_matrix, outputs, inputs, detector, error).result()
            row(f"{outputs} × {inputs}, {detector}", f"{error:.0%}", *cells)


def triples():
    header("All 487,344 triples of 144 modes", "Time")
    state = machine(0.7 * unitary_group.rvs(144, random_state=0)[:, :50], qml.state)(
        np.full(50, 1.4)
    )
    light, sets = light_of(state), all_triples(144)
    for detector in ("threshold", "pnr"):
        setting = light, as_detector(detector), np.zeros(144), sets, 10**7
        seconds = best(lambda setting=setting: expected_triples(*setting))
        row(f"Predicted with their errors, {detector}", f"{seconds:.2f} s")
    clicks = np.random.default_rng(0).integers(100, size=(10**6, 144), dtype=np.int8) < 45
    seconds = best(lambda: gbs.Statistics.from_samples(clicks, order=3), 1)
    row("From a million shots in which 45% of the detectors click", f"{seconds:.1f} s")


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
    theirs = best(lambda: grouped_click_probabilities(*arguments))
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
    matrices()
    main()
    triples()
