"""What is cached of a circuit never goes stale."""

import warnings

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import torch
from batches import (
    CLICKS,
    GRAPH,
    MEMBERS,
    ON_GRAPH,
    PATH,
    SHOT_COUNTS,
    THETA,
    WEIGHTS,
    WIRES,
    R,
    assert_close,
    assert_equals,
    each,
    evaluate,
    graph,
    lasers,
    loop_of,
    machine,
    measured,
    qnode,
    unitary,
)
from systems import H, J

import pennylane_gbs as gbs


def with_base(base):
    gbs.WAW(WEIGHTS.values, base, WIRES)
    return gbs.covariances()


def with_matrix(matrix):
    gbs.Squeezing(each(3).values, 0, WIRES)
    gbs.Interferometer(matrix, WIRES)
    return gbs.covariances()


def with_angles(theta):
    machine(each(3).values, theta)
    return gbs.covariances()


def with_couplings(couplings):
    gbs.WAW(WEIGHTS.values, GRAPH, WIRES)
    return qml.expval(gbs.Ising(H, couplings, WIRES))


@SHOT_COUNTS
@pytest.mark.parametrize("kind", [np.array, torch.tensor, np.ndarray.tolist])
@pytest.mark.parametrize(
    ("circuit", "before", "after"),
    [
        (with_base, GRAPH, graph(1)),
        (with_matrix, unitary(0), unitary(1)),
        (with_angles, THETA, R),
        (with_couplings, J, J.T + 1),
    ],
    ids=["base", "Interferometer", "Mesh", "Ising"],
)
def test_an_array_that_changes_in_place(circuit, before, after, kind, shots):
    node, other, array = qnode(circuit, shots), qnode(circuit, shots), kind(before)
    wanted = [other(before), other(after)]
    assert not np.allclose(*wanted)
    assert_close(node(array), wanted[0])
    array[:] = kind(after)
    assert_close(node(array), wanted[1])


def test_a_base_that_becomes_invalid_in_place():
    node, base = qnode(with_base), GRAPH.copy()
    node(base)
    base[0, 1] += 0.1
    with pytest.raises(ValueError, match="symmetric"):
        node(base)


def test_a_graph_that_changes_in_place():
    node, path = qnode(with_base), nx.Graph([(0, 1, {"weight": 0.3}), (1, 2, {"weight": 0.3})])
    before = node(path)
    path[0][1]["weight"] = 0.5
    assert_close(node(path), node(nx.to_numpy_array(path)))
    assert not np.allclose(node(path), before)


def test_a_mask_that_changes_in_place():
    mask = PATH != 0
    node = qnode(measured(lambda matrix: gbs.WAW(WEIGHTS.values, matrix, WIRES, mask=mask)))
    for _ in range(2):
        assert np.array_equal(evaluate(node, [GRAPH], np.arange(MEMBERS))[1][0] != 0, mask)
        mask[:] = ~mask


PHOTONS = (np.array([[1.0, 2, 3], [4, 5, 6]]) / 4) ** 2


def test_wires_that_change_in_place():
    node, wires, read = qnode(lasers), [0, 1, 2], [0, 1, 2]
    assert_close(node(wires, read), PHOTONS)
    wires.reverse()
    assert_close(node(wires, read), PHOTONS[:, ::-1])
    read[:2] = 1, 0
    assert_close(node(wires, read), PHOTONS[:, [1, 2, 0]])


def test_the_same_gates_on_other_wires_and_devices():
    assert_close(qnode(lasers)(WIRES), PHOTONS)
    assert_close(qnode(lasers)([2, 0, 1]), PHOTONS[:, [1, 2, 0]])
    assert_close(qnode(lasers)(["2", "0", "1"]), PHOTONS)
    assert_close(qnode(lasers, wires=[2, 1, 0])(WIRES), PHOTONS[:, ::-1])
    assert_close(qnode(lasers, wires=4)(WIRES), np.pad(PHOTONS, ((0, 0), (0, 1))))
    assert_close(qnode(lasers, **CLICKS)(WIRES), 1 - np.exp(-PHOTONS))
    circuit = measured(ON_GRAPH[0], lambda: qml.probs([0]))
    shapes = [qnode(circuit, cutoff=cutoff)(WEIGHTS.values).shape for cutoff in (2, 4)]
    assert shapes == [(MEMBERS, 2), (MEMBERS, 4)]


def test_one_qnode_with_other_batch_sizes_and_trained_arguments():
    node, r, theta = qnode(measured(machine)), each(3), each(3, high=1)
    for args in ([r, THETA], [R, theta], [r._replace(trained=False), theta], [r, theta]):
        loop = loop_of(node, args, 3)
        for size in (3, 1):
            assert_equals(evaluate(node, args, np.arange(size)), loop[:size], args)


def test_the_warning_of_unlit_wires_comes_at_each_call():
    node = qnode(lasers)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            node(WIRES, [1, 2, 3])
    assert ["No light can reach the wires [3]" in str(x.message) for x in caught] == [True] * 3
