"""Observables and `WAW` as operators of PennyLane."""

import copy

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from systems import WEIGHTS, draw, node, system

import pennylane_gbs as gbs

A = system("positive").base


def test_observables_and_their_algebra():
    def measure():
        cost = gbs.Cost(lambda n: n[0] ** 2 - n[1], wires=[2, 1])
        many = gbs.Cost(lambda n: n.max(axis=1), wires=range(3), vectorized=True)
        mixed = 2 * gbs.Photons([0, 1]) @ qml.Z(1) - gbs.Clicks(range(3)) ** 2 + 0.5 * qml.I(0) + 1
        return (
            qml.sample(),
            qml.sample(cost),
            qml.sample(many),
            qml.sample(mixed),
            qml.counts(qml.Z(0)),
        )

    n, cost, many, mixed, counts = node(A, measure, shots=300)(WEIGHTS)
    assert np.array_equal(cost, n[:, 2] ** 2 - n[:, 1])
    assert np.array_equal(many, n.max(axis=1))
    z = 1 - 2 * (n > 0)
    assert mixed == pytest.approx(2 * n[:, :2].sum(1) * z[:, 1] - (n > 0).sum(1) ** 2 + 1.5)
    assert counts == {-1: (z[:, 0] < 0).sum(), 1: (z[:, 0] > 0).sum()}


@pytest.mark.parametrize("shots", [None, 100_000])
def test_a_qaoa_hamiltonian(shots):
    cost, _ = qml.qaoa.max_clique(nx.path_graph(3), constrained=False)
    exact = (
        qml.matrix(cost, wire_order=range(3)).diagonal().real
        @ system("positive").outcomes("threshold").ravel()
    )
    value = node(A, lambda: qml.expval(cost), shots=shots, detector="threshold")(WEIGHTS)
    assert value == pytest.approx(exact, abs=0.02 if shots else 1e-9)


def test_hashes_tell_large_matrices_and_functions_apart():
    first = systems.random_matrix(40, "positive", 0.5)
    second = first.copy()
    second[20, 20] += 0.1
    assert hash(gbs.WAW(np.ones(40), first, range(40))) != hash(
        gbs.WAW(np.ones(40), second, range(40))
    )
    costs = [gbs.Cost(lambda n, k=k: k, wires=0) for k in (1, 2)]
    assert copy.deepcopy(costs[0]).hash == costs[0].hash != costs[1].hash
    assert copy.deepcopy(costs[0]) == costs[0] != costs[1]
    assert node(A, lambda: qml.expval(qml.simplify(costs[0] + costs[1])), shots=5)(WEIGHTS) == 3


def test_an_unmeasured_observable_is_no_gate():
    def measure():
        _ = 2 * gbs.Photons(0) + gbs.Clicks(1)
        return qml.sample()

    assert np.array_equal(node(A, measure, shots=20)(WEIGHTS), draw(A, 20, WEIGHTS))
