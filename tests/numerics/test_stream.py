"""The compiled seeds and random numbers, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import kstest

from pennylane_gbs.numerics import stream


def seeded(seed, number):
    state = np.empty(4, np.uint64)
    stream.seed_state(state, np.uint64(seed), number)
    return state


@given(st.integers(0, 2**63 - 1), st.sampled_from([0, 1, 1000, 2**32 - 2, 2**40]))
def test_spawned_seeds_are_those_of_numpy(key, first):
    sequences = (np.random.SeedSequence(key, spawn_key=(first + k,)) for k in range(3))
    wanted = [sequence.generate_state(1, np.uint64)[0] for sequence in sequences]
    assert stream.spawned(np.random.SeedSequence(key).pool, first, 3).tolist() == wanted


@given(st.integers(0, 2**64 - 1), st.integers(0, 10**9))
def test_the_generator_is_sfc64(seed, number):
    state, bits = seeded(seed, number), np.random.SFC64()
    bits.state = bits.state | {"state": {"state": state.copy()}}
    wanted = np.random.Generator(bits).random(20)
    assert [stream.uniform(state) for _ in wanted] == wanted.tolist()


@pytest.mark.parametrize("varied", ["seed", "number"])
def test_neighbouring_streams_are_independent(varied):
    keys = [(k, 0) if varied == "seed" else (7, k) for k in range(20_000)]
    firsts = np.array([stream.uniform(seeded(seed, k)) for seed, k in keys])
    assert kstest(firsts, "uniform").pvalue > 1e-3
    assert kstest(np.diff(firsts) % 1, "uniform").pvalue > 1e-3
