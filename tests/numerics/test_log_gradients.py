from functools import cache

import numpy as np
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st

import pennylane_gbs as gbs
from pennylane_gbs.numerics.hafnians import log_gradients


def problem(seed, modes):
    rng = np.random.default_rng(seed)
    return systems.random_matrix(modes, "complex", 0.7, seed), rng.normal(size=(modes, 2)) @ [
        0.4,
        0.4j,
    ]


@pytest.mark.parametrize("road", ["table", "sieve", "recurrence"])
@given(st.integers(0, 10**6), st.lists(st.integers(0, 3), min_size=1, max_size=6), st.booleans())
def test_against_brute_force(road, seed, counts, split):
    (pairs, loops), counts = problem(seed, len(counts)), np.array(counts)
    if split:
        pairs[0, 1:] = pairs[1:, 0] = 0
    with pytest.MonkeyPatch.context() as patch:
        if road != "table":
            patch.setattr(log_gradients, "TABLE_ENTRIES", 1)
            patch.setattr(
                log_gradients, *{"sieve": ("_by_recurrence", None)}.get(road, ("MOST_PHOTONS", 0))
            )
        means, covariances, possible = log_gradients.log_gradients(
            pairs, loops, counts[None], 2**40
        )

    @cache
    def expanded(rows):
        """Match the first photon with itself, or with each of the others."""
        if not rows:
            return 1
        rest = rows[1:]
        matched = (
            pairs[rows[0], k] * expanded(rest[:a] + rest[a + 1 :]) for a, k in enumerate(rest)
        )
        return loops[rows[0]] * expanded(rest) + sum(matched)

    def hafnian(*removed):
        rest, ways = counts.copy(), 1
        for mode in removed:
            ways, rest[mode] = ways * rest[mode], rest[mode] - 1
        return ways * expanded(tuple(np.repeat(np.arange(len(rest)), np.maximum(rest, 0))))

    modes = range(len(counts))
    second = np.array([[hafnian(i, j) for j in modes] for i in modes]) / hafnian()
    assert possible.all() and np.allclose(means[0], [hafnian(i) / hafnian() for i in modes])
    assert np.allclose(covariances.toarray().reshape(second.shape) + np.outer(means, means), second)


@pytest.mark.parametrize("counts", [[1] * 26, [150, 90, 3]])
def test_large_shots_obey_eulers_identity(counts):
    pairs, loops = problem(0, len(counts))
    means, covariances, _ = log_gradients.log_gradients(pairs, loops, np.array([counts]), 2**40)
    second = covariances.toarray().reshape(pairs.shape) + np.outer(means, means)
    assert loops * means[0] + (pairs * second).sum(axis=1) == pytest.approx(counts)


def test_impossible_and_oversized_shots():
    path = np.eye(3, k=1) + np.eye(3, k=-1)
    rows = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1]])
    assert log_gradients.log_gradients(path, None, rows, 100).possible.tolist() == [
        True,
        False,
        False,
    ]
    with pytest.raises(gbs.LimitError, match="max_terms"):
        log_gradients.log_gradients(path, None, 10 * rows, 100)
