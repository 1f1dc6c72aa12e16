"""Time one peer for `peers.py`. It imports no PennyLane, since it may have its own environment.

Its arguments are the peer and the detector. Each line of input is a state to sample. A line of
output precedes each call, with the result to use if that call never ends, and one follows the last.
"""

import json
import sys
from functools import partial

import numpy as np
from common import time_shots, timed_call


def piquasso(cov, mean, detector, mode, shots, seed):
    import piquasso as pq

    simulator, config = pq.GaussianSimulator, pq.Config
    if sys.argv[1] == "piquassoboost":
        from piquassoboost import BoostConfig as config
        from piquassoboost import BoostedGaussianSimulator as simulator

    order = np.arange(len(cov)).reshape(2, -1).T.ravel()
    measure = pq.ParticleNumberMeasurement if detector == "pnr" else pq.ThresholdMeasurement
    with pq.Program() as program:
        pq.Q() | pq.Vacuum()
        pq.Q() | pq.Covariance(cov[np.ix_(order, order)])
        pq.Q() | pq.Mean(mean[order] / 2**0.5)
        pq.Q(all) | measure()
    options = {
        "": {},
        "dask": {"use_dask": True},
        "torontonian": {"use_torontonian": True, "cache_size": 2**20},
    }[mode]
    first_seed = 1 + 1000 * seed  # each shot takes the next one
    machine = simulator(
        d=len(cov) // 2, config=config(seed_sequence=first_seed, validate=False, **options)
    )
    return lambda: machine.execute(program, shots=shots).samples


def the_walrus(cov, mean, detector, mode, shots, seed):
    from thewalrus import samples

    np.random.seed(seed)  # noqa: NPY002  (it has no other seed)
    sample = samples.hafnian_sample_state if detector == "pnr" else samples.torontonian_sample_state
    return partial(sample, cov, shots, mean, parallel=mode == "dask")


def send(**report):
    print(json.dumps(report), flush=True)


def warm_up(call, most, budget):
    """The most shots that fit in one call of `budget` seconds, judged from growing calls.

    The last call is extended by what a further shot costs, so that its set-up counts only once.
    """
    shots, elapsed = 1, call(1, 0)[0]
    further = elapsed
    # One shot cannot tell set-up from sampling, so it must be slower to end the warm-up.
    while shots < most and elapsed < (budget / 2 if shots == 1 else budget / 6):
        fewer, before = shots, elapsed
        shots = min(most, 4 * shots)
        elapsed = call(shots, 0)[0]
        further = max((elapsed - before) / (shots - fewer), elapsed / shots / 2)  # against noise
    return int(np.clip(shots + (budget - elapsed) / further, 1, most))


def run(prepare, most, budget):
    largest, times, totals = 0, [], []  # of the largest calls that have finished

    def call(shots, seed):
        nonlocal largest, times, totals
        send(finished=False, run=[np.mean(times) / largest, totals, largest] if times else None)
        elapsed, samples = timed_call(prepare, shots, seed)
        if shots > largest:
            largest, times, totals = shots, [], []
        if shots == largest:
            times.append(elapsed)
            totals = np.sum(samples, axis=1).tolist()
        return elapsed, samples

    shots = warm_up(call, most, budget)
    send(finished=True, run=[*time_shots(call, shots, budget), shots])


def main():
    name, detector = sys.argv[1:]
    prepare = the_walrus if name == "The Walrus" else piquasso
    prepare(2 * np.eye(8) + 0.1, np.zeros(8), detector, "", 100, 0)()  # compile before any deadline
    for line in sys.stdin:
        cov, mean, mode, most, budget = json.loads(line)
        run(partial(prepare, np.array(cov), np.array(mean), detector, mode), most, budget)


if __name__ == "__main__":
    main()
