"""`save` and `load`."""

from dataclasses import fields
from pathlib import Path

import networkx as nx
import numpy as np
import optics
import pennylane as qml
import pytest

import pennylane_gbs as gbs

PAIR = gbs.GaussianState.from_matrix([[0.1, 0.5j], [0.5j, 0]])


def trained(optimizer):
    start = qml.numpy.array([1.0, 2.0]), qml.numpy.array(3.0, requires_grad=False)
    return gbs.train(
        lambda x, y: qml.math.sum(x * x) * y, start, optimizer=optimizer, steps=3, progress=False
    )


THINGS = {
    "filtered": lambda: PAIR.weighted([1, 0.5]).lossy(0.8),
    "gates": lambda: optics.state_of(optics.everything(optics.POINT), 3),
    "train": lambda: trained(qml.AdamOptimizer()),
    "fit": lambda: gbs.fit([[0, 0], [1, 1], [2, 0]], PAIR),
    "learn": lambda: gbs.learn(["01", "10"], steps=2, progress=False),
    "clique": lambda: gbs.find_clique(nx.grid_2d_graph(2, 2), seed=0, restarts=1),
    "ising": lambda: gbs.solve_ising(qml.Z("a") @ qml.Z("b"), seed=0, restarts=1),
    "validation": lambda: gbs.validate([[0, 0], [1, 1], [2, 0]], PAIR),
}


def assert_same(a, b):
    assert type(a) is type(b) or np.ndim(a) == 0
    if isinstance(a, gbs.GaussianState):
        assert a == b
    elif hasattr(a, "__dataclass_fields__"):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    else:
        np.testing.assert_equal(*(vars(x) if hasattr(x, "step") else x for x in (a, b)))


@pytest.mark.parametrize("name", THINGS)
def test_round_trip(name, tmp_path):
    thing = THINGS[name]()
    gbs.save(thing, tmp_path / "thing")
    assert_same(thing, gbs.load(tmp_path / "thing"))
    assert [path.name for path in tmp_path.iterdir()] == ["thing"]


def test_a_loaded_run_goes_on(tmp_path):
    gbs.save(result := trained(qml.MomentumOptimizer()), tmp_path / "run")
    loaded = gbs.load(tmp_path / "run")
    assert [x.requires_grad for x in loaded.params] == [True, False]
    assert np.array_equal(trained(loaded.optimizer).history, trained(result.optimizer).history)


def test_refusals_leave_the_file_as_it_was(tmp_path):
    gbs.save(PAIR, path := tmp_path / "state")
    odd = gbs.find_clique(nx.complete_graph([frozenset("a"), frozenset("b")]), seed=0)
    for thing in (np.ones(2), odd):
        with pytest.raises(ValueError, match="thing"):
            gbs.save(thing, path)
    assert gbs.load(path) == PAIR
    path.write_bytes(path.read_bytes()[:-30])
    for faulty in (path, Path(__file__).parent / "released/ec8b854/checkpoint_exact.npz"):
        with pytest.raises(ValueError, match="damaged, or is not"):
            gbs.load(faulty)


@pytest.mark.parametrize("name", ["shots.npz", "shots.npy", "shots.csv", "run.npz"])
def test_only_its_own_files_are_replaced(name, tmp_path):
    np.savez(tmp_path / "shots.npz", header=[1], samples=[[0, 1]])
    np.save(tmp_path / "shots.npy", [[0, 1]])
    (tmp_path / "shots.csv").write_text("0,1")
    adam = qml.AdamOptimizer()
    gbs.train(qml.math.sin, 0.0, optimizer=adam, steps=0, checkpoint=tmp_path / "run.npz")
    before = (path := tmp_path / name).read_bytes()
    with pytest.raises(ValueError, match="would be lost.*overwrite=True"):
        gbs.save(PAIR, path)
    assert path.read_bytes() == before
    gbs.save(PAIR.lossy(0.5), path, overwrite=True)
    gbs.save(PAIR, path)
    assert gbs.load(path) == PAIR
