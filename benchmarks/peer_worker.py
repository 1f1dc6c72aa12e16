"""Time one peer for `peers.py`. It imports nothing of ours, since it may have its own environment.

Each line of input is a state to sample. Each line of output is the time so far and more totals.
"""

import json
import sys
import time

import numpy as np


def piquasso(cov, mean, detector, shots, seed):
    import piquasso as pq

    simulator = pq.GaussianSimulator
    if sys.argv[1] == "piquassoboost":
        from piquassoboost import BoostedGaussianSimulator as simulator

    order = np.arange(len(cov)).reshape(2, -1).T.ravel()
    measure = pq.ParticleNumberMeasurement if detector == "pnr" else pq.ThresholdMeasurement
    with pq.Program() as program:
        pq.Q() | pq.Vacuum()
        pq.Q() | pq.Covariance(cov[np.ix_(order, order)])
        pq.Q() | pq.Mean(mean[order] / 2**0.5)
        pq.Q(all) | measure()
    config = simulator._config_class(seed_sequence=1 + 1000 * seed)  # noqa: SLF001
    return np.array(simulator(d=len(cov) // 2, config=config).execute(program, shots=shots).samples)


def the_walrus(cov, mean, detector, shots, seed):
    from thewalrus import samples

    np.random.seed(seed)  # noqa: NPY002  (it has no other seed)
    sample = samples.hafnian_sample_state if detector == "pnr" else samples.torontonian_sample_state
    return sample(cov, shots, mean)


def main():
    sample = the_walrus if sys.argv[1] == "The Walrus" else piquasso
    for detector in ("pnr", "threshold"):
        sample(2 * np.eye(8) + 0.1, np.zeros(8), detector, 100, 0)
    print(flush=True)
    for line in sys.stdin:
        cov, mean, detector, shots, budget = json.loads(line)
        cov, mean, spent, done, size = np.array(cov), np.array(mean), 0, 0, 1
        while done < shots and spent < budget:
            start = time.perf_counter()
            totals = sample(cov, mean, detector, size, done + 1).sum(axis=1)
            spent, done = spent + time.perf_counter() - start, done + size
            print(
                json.dumps([spent, totals.tolist(), done >= shots or spent >= budget]), flush=True
            )
            size = int(
                np.clip(budget / 2 / (spent / done), 1, max(min(30 * done, shots - done), 1))
            )


if __name__ == "__main__":
    main()
