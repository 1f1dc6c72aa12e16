"""Each compiled kernel on its own, against brute force, The Walrus or long arithmetic."""

import signal
import threading
from itertools import product
from math import factorial, prod

import mpmath
import numba
import numpy as np
import optics
import pytest
import thewalrus.reference
from autograd import grad
from hypothesis import given
from hypothesis import strategies as st
from systems import differences, random_matrix
from thewalrus import symplectic

from pennylane_gbs.exact.clicks import bits, double_double, subsets_compiled, z_strings
from pennylane_gbs.numerics.compiled import interruptible
from pennylane_gbs.numerics.hafnians import fock_recurrence, sieve, sieve_moments, taylor_table
from pennylane_gbs.numerics.matrices import congruence, mesh, phases

SEEDS = st.integers(0, 10**6)
COUNTS = st.lists(st.integers(1, 3), min_size=1, max_size=4).map(np.array)


def problem(modes, seed):
    loops = np.random.default_rng(seed).normal(size=(modes, 2)) @ [0.5, 0.5j]
    return random_matrix(modes, "complex", 0.8, seed), loops


def coefficient(pairs, loops, counts):
    """That of `x^counts` in `exp(x·Bx/2 + γ·x)`."""
    if min(counts) < 0:
        return 0
    rows = np.repeat(np.arange(len(counts)), counts)
    matrix = pairs[np.ix_(rows, rows)]
    np.fill_diagonal(matrix, loops[rows])
    return (
        thewalrus.reference.hafnian(matrix, loop=True) / prod(map(factorial, counts))
        if len(rows)
        else 1
    )


@given(COUNTS.filter(lambda n: n.sum() < 8), SEEDS)
def test_the_three_ways_to_a_loop_hafnian(counts, seed):
    pairs, loops = problem(len(counts), seed)
    truth = coefficient(pairs, loops, counts)

    table, size = np.ones(np.prod(counts + 1), complex), 1
    for axis, count in enumerate(counts):
        taylor_table.extend(table, size, pairs[axis], loops[axis], counts, axis)
        size *= count + 1
    assert table[-1] == pytest.approx(truth)

    by_power = sieve.polynomial(pairs, loops, pairs[0], counts)
    shifted = coefficient(pairs, loops + 0.7 * pairs[0], counts)
    assert [by_power[0], np.polyval(by_power[::-1], 0.7)] == pytest.approx([truth, shifted])

    layers = fock_recurrence.first_layers(np.prod(counts[:-1] + 1), loops)
    vacuum, corners = layers[0, 0], np.empty(counts[-1] + 1, complex)
    fock_recurrence.advance(pairs, loops, counts[:-1], layers, 0, corners)
    assert corners[-1] / vacuum == pytest.approx(truth * prod(map(factorial, counts)) ** 0.5)


@given(COUNTS.filter(lambda n: n.sum() < 7), SEEDS)
def test_the_sieve_run_backward(counts, seed):
    pairs, loops = problem(len(counts), seed)
    removed = np.eye(len(counts) + 1, dtype=int)[:, 1:]
    truth = [[coefficient(pairs, loops, counts - a - b) for a in removed] for b in removed]
    assert sieve_moments.second_moments(pairs, loops, counts) == pytest.approx(
        np.array(truth), abs=1e-10
    )


@given(st.floats(0.01, 30), st.floats(-30, 30))
def test_pairs_of_doubles_keep_thirty_digits(a, b):
    x, y = complex(a, a * 1e-17), complex(b, b * -3e-17)
    with mpmath.workdps(50):
        p, q = (mpmath.mpf(z.real) + z.imag for z in (x, y))
        for found, truth, size in [
            (double_double.add(x, y), p + q, a + abs(b)),
            (double_double.multiply(x, y), p * q, a * abs(b) + 1e-200),
            (double_double.reciprocal(x), 1 / p, 1 / a),
            (double_double.sqrt(x), mpmath.sqrt(p), a**0.5),
            (double_double.exp(x), mpmath.exp(p), 100 * np.exp(a)),
        ]:
            assert abs(mpmath.mpf(found.real) + found.imag - truth) < 1e-30 * size


@pytest.mark.parametrize("border", [0, 1])
def test_click_weights_and_their_gradient(border):
    bordered, patterns = random_matrix(6 + border, "signed", 0.6), np.array([1, 5, 6, 7])
    bordered[6:, 6:] = 0

    def brute_force(matrix):
        matrix = (matrix + matrix.T) / 2

        def partition(subset):
            rows = [row for row in range(6) if subset >> row // 2 & 1]
            gap, loops = np.eye(len(rows)) - matrix[np.ix_(rows, rows)], border * matrix[-1, rows]
            return np.exp(loops @ np.linalg.solve(gap, loops) / 2) / np.linalg.det(gap) ** 0.5

        signs = [
            [(-1) ** (x ^ s).bit_count() * (s & x == s) for s in range(8)]
            for x in patterns.tolist()
        ]
        return signs @ np.array([partition(subset) for subset in range(8)])

    assert subsets_compiled.click_weights(bordered, patterns)[0] == pytest.approx(
        brute_force(bordered)
    )
    found = subsets_compiled.click_weights_gradient(bordered, patterns, np.arange(4.0))
    truth = differences(lambda x: np.arange(4) @ brute_force(x), bordered)
    assert found[:6] == pytest.approx(truth[:6], abs=1e-7)


def test_z_strings_and_their_gradient():
    cov, mean = map(np.real, optics.moments(optics.everything(optics.POINT), 3))
    rates, strings = np.array([0.1, 0.0, 0.3]), [np.array([[2], [0]]), np.array([[0], [1], [2]])]

    def found(t):
        light = t[0] * (cov - np.eye(6)) / 2, t[1] * mean / 2**0.5, t[2] * rates
        return z_strings.z_means(*light, strings) @ np.array([1.0, -2.0])

    def truth(t):
        light = np.eye(6) + t[0] * (cov - np.eye(6)), t[1] * mean

        def string(modes):
            total = (-1) ** len(modes)
            for chosen in list(product([False, True], repeat=len(modes)))[1:]:
                own = modes[list(chosen)]
                silent = optics.dark(*light, own.tolist()) * np.exp(-t[2] * rates[own].sum())
                total += (-1) ** (len(modes) - len(own)) * 2 ** len(own) * silent
            return total

        return string(strings[0].ravel()) - 2 * string(strings[1].ravel())

    assert found(np.ones(3)) == pytest.approx(truth(np.ones(3)))
    assert grad(found)(np.ones(3)) == pytest.approx(differences(truth, np.ones(3)))


@given(st.integers(1, 140), st.integers(1, 140), SEEDS)
def test_packed_bits(rows, columns, seed):
    rng = np.random.default_rng(seed)
    table, strings = rng.integers(2, size=(rows, columns)), rng.integers(columns, size=(3, 5))
    packed = bits.Bits(table)
    assert packed.z_means(strings) == pytest.approx(
        (1 - 2 * table[:, strings]).prod(axis=1).mean(axis=0)
    )
    words, inverse, counts = packed.distinct
    kernel = rng.random(columns + 1)
    truth = kernel[(table[:, None] != table).sum(axis=2)].sum(axis=1)
    assert bits.kernel_sums(words, words, kernel, counts)[inverse] == pytest.approx(truth)


@given(st.integers(2, 6), SEEDS)
def test_the_mesh_and_its_gradient(modes, seed):
    rng, count = np.random.default_rng(seed), modes * (modes - 1) // 2
    angles, mix = rng.uniform(0, 6, (2, count)), rng.normal(size=(2 * modes, 2 * modes))

    def truth(x):
        total = np.eye(2 * modes)
        for theta, phi, pair in zip(*x, optics.mesh_pairs(modes, count), strict=True):
            total = (
                symplectic.expand(symplectic.beam_splitter(theta, phi), list(pair), modes) @ total
            )
        return (mix * total).sum()

    def found(x):
        return (mix * mesh.mesh_symplectic(x[0], x[1], modes)).sum()

    assert found(angles) == pytest.approx(truth(angles))
    assert grad(found)(angles) == pytest.approx(differences(truth, angles), abs=1e-7)


@given(SEEDS)
def test_sweeps_of_maps_and_their_gradient(seed):
    rng = np.random.default_rng(seed)
    rows, turns = np.array([rng.permutation(5)[:2] for _ in range(4)]), rng.permutation(4)
    start, mix = random_matrix(5, "signed", 1, seed), rng.normal(size=(6, 5))
    parts = rng.normal(size=(3, 4, 2, 2))

    def pieces(x):
        return x[0], x[1] + x[1].swapaxes(1, 2), x[2, :, 0]

    def truth(x):
        matrix, vector = start, np.ones(5)
        for k in np.argsort(turns):
            transform, noise, shift = (piece[k] for piece in pieces(x))
            whole, chosen = np.eye(5), np.eye(5)[rows[k]]
            whole[np.ix_(rows[k], rows[k])] = transform
            matrix = whole @ matrix @ whole.T + chosen.T @ noise @ chosen
            vector = whole @ vector + shift @ chosen
        return (mix[:5] * matrix).sum() + mix[5] @ vector

    def found(x):
        maps = congruence.Maps(turns, rows, *pieces(x), False)
        matrix, vector = congruence.apply_all(start, np.ones(5), [maps])
        return (mix[:5] * matrix).sum() + (mix[5] * vector).sum()

    assert found(parts) == pytest.approx(truth(parts))
    assert grad(found)(parts) == pytest.approx(differences(truth, parts), rel=1e-6, abs=1e-6)


@given(st.integers(1, 9), SEEDS)
def test_phases_are_removed_along_a_forest(size, seed):
    rng = np.random.default_rng(seed)
    moduli = np.triu(rng.random((size, size)) * (rng.random((size, size)) < 0.4))
    moduli, turns = moduli + moduli.T, np.exp(6j * rng.random(size))
    assert phases.levelled(np.outer(turns, turns.conj()) * moduli)[1] == pytest.approx(moduli)


def test_ctrl_c_stays_ctrl_c_while_several_arrays_are_returned(ctrl_c):
    @interruptible
    @numba.njit(nogil=True)
    def slow(steps):
        total = 0.0
        for step in range(steps):
            total += np.sin(step)
        return np.full(1, total), np.full(2, total)

    slow(1)
    threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(100):
            slow(20_000_000)
