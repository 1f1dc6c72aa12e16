"""A checkpoint goes on with its own cost, however noisy or scheduled, and with no other."""

import itertools
import subprocess
import sys

import numpy as np
import pennylane as qml
import pytest
from optics import qnode

import pennylane_gbs as gbs
from pennylane_gbs.formats.files import archive
from pennylane_gbs.training.checkpoint import Checkpoint


@pytest.fixture
def train(tmp_path):
    def run(cost, steps, start=0.0, optimizer=None, **options):
        optimizer = optimizer or qml.AdamOptimizer(0.1)
        options = {"checkpoint": tmp_path / "run.npz", "progress": False} | options
        return gbs.train(cost, start, optimizer=optimizer, steps=steps, **options)

    return run


def first(x):
    return (x - 1) ** 2


def sampled(shots=500, factor=1, **device):
    node = qnode(lambda x: [("Displacement", (x - 1, 0), 0)], gbs.means, shots, **device)
    return lambda x: factor * node(x)[0]


@pytest.mark.parametrize("steps", [1, 2, 5, 60])
@pytest.mark.parametrize("callback", [None, lambda _: None], ids=["alone", "with a callback"])
@pytest.mark.parametrize("other", [lambda x: (x + 3) ** 2, lambda x: (x + 1) ** 2, qml.math.sin])
def test_another_cost_is_refused_and_the_file_is_kept(train, other, callback, steps, tmp_path):
    train(first, steps, callback=callback)
    stored = (tmp_path / "run.npz").read_bytes()
    for total in (steps, steps + 5):
        with pytest.raises(ValueError, match="another cost.*check_cost=False"):
            train(other, total, callback=callback)
    assert (tmp_path / "run.npz").read_bytes() == stored
    assert train(other, steps + 5, check_cost=False).steps == steps + 5


def test_a_penalty_that_vanishes_at_the_start_is_another_cost(train):
    train(first, 10)
    with pytest.raises(ValueError, match="another cost"):
        train(lambda x: first(x) + 0.01 * x**2, 20)


def test_a_change_far_below_the_noise_of_the_shots_is_seen(train):
    train(sampled(), 5)
    with pytest.raises(ValueError, match="another cost"):
        train(sampled(factor=1.001), 10)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("shots", [3, 5000])
def test_other_shots_resume_the_same_cost(train, shots, seed):
    train(sampled(seed=seed), 12)
    assert train(sampled(shots, seed=None), 14).steps == 14


@pytest.mark.parametrize("seed", range(20))
def test_a_cost_with_noise_of_its_own(train, seed):
    rng = np.random.default_rng(seed)
    train(lambda x: first(x + rng.normal(0, 0.05)), 10, rng.normal())
    with pytest.raises(ValueError, match="another cost"):
        train(lambda x: first(x + 4 + rng.normal(0, 0.05)), 20)
    assert train(lambda x: first(x + rng.normal(0, 0.05)), 20, rng.normal()).steps == 20


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("by_callback", [False, True])
@pytest.mark.parametrize("target", [lambda k: 1 + 0.1 * k, lambda k: 0.9**k, lambda k: 1 + k // 7])
def test_a_schedule(train, target, by_callback, restarts):
    def scheduled():
        calls, done = itertools.count(), [0]
        if by_callback:
            return lambda x: (x - target(done[0])) ** 2, lambda run: done.insert(0, run.steps)
        return lambda x: (x - target(next(calls))) ** 2, None

    cost, callback = scheduled()
    train(cost, 9, callback=callback)
    cost, callback = scheduled() if restarts else (cost, callback)
    assert train(cost, 12, callback=callback).steps == 12


def test_a_new_start_and_a_finished_run_leave_the_device_alone(train):
    whole = train(sampled(), 8, checkpoint=None)
    train(sampled(), 4)
    cost = sampled()
    assert train(cost, 4, 0.7).steps == 4 and cost(0.0) == whole.history[0]
    assert np.array_equal(train(sampled(), 8, -0.3).history, whole.history)


@pytest.mark.parametrize("cost", [lambda: first, sampled], ids=["exact", "sampled"])
def test_a_checkpoint_without_its_steps(train, cost, tmp_path):
    train(cost(), 10)
    older = vars(Checkpoint.load(tmp_path / "run.npz")).copy()
    del older["steps"]
    archive.save(tmp_path / "run.npz", "checkpoint", 2, older)
    with pytest.raises(ValueError, match="another cost"):
        train(lambda x: (x + 3) ** 2, 20)
    assert np.array_equal(
        train(cost(), 14, 0.5).history, train(cost(), 14, checkpoint=None).history
    )


def test_the_next_write_removes_what_a_killed_one_left(train, tmp_path):
    code = """
import os, pathlib
from pennylane_gbs.formats.files import archive
os.fsync = lambda _: os.kill(os.getpid(), 9)
archive.save(pathlib.Path("run.npz"), "checkpoint", 2, {})
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path)
    assert [path.suffix for path in tmp_path.iterdir()] == [".partial"]
    train(first, 1)
    assert [path.name for path in tmp_path.iterdir()] == ["run.npz"]


def mirrored(sign, shots=300, **device):
    """Two costs that agree at the start, and lead apart."""
    gates = lambda x: [("Displacement", (1 + sign * x, 0), 0)]  # noqa: E731
    node = qnode(gates, gbs.means, shots, **device)
    return lambda x: node(x)[0]


@pytest.mark.parametrize("callback", [None, lambda _: None], ids=["alone", "with a callback"])
@pytest.mark.parametrize("shots", [300, 400, None])
def test_noise_does_not_pass_for_a_schedule(train, shots, callback):
    train(mirrored(1), 8, callback=callback)
    with pytest.raises(ValueError, match="another cost"):
        train(mirrored(-1, shots), 10, callback=callback)
    assert train(mirrored(1, shots), 10, callback=callback).steps == 10


@pytest.mark.parametrize("callback", [None, lambda _: None], ids=["alone", "with a callback"])
@pytest.mark.parametrize("more", [lambda x: 5 * x**2, lambda x: qml.math.maximum(x - 0.5, 0) ** 2])
def test_a_cost_that_differs_only_later_is_no_schedule(train, more, callback):
    train(first, 10, callback=callback)
    with pytest.raises(ValueError, match="another cost"):
        train(lambda x: first(x) + more(x), 20, callback=callback)


def test_a_schedule_that_starts_afresh_is_told_where_it_was(train):
    def run(steps, **options):
        done = [0]
        cost, callback = (lambda x: (x - 0.9 ** done[0]) ** 2), lambda r: done.insert(0, r.steps)
        return train(cost, steps, callback=callback, **options).history

    run(9)
    assert np.array_equal(run(12), run(12, checkpoint=None))


def test_another_validation_is_refused(train):
    train(first, 10, validate=lambda x: (x - 0.5) ** 2)
    with pytest.raises(ValueError, match="another validate"):
        train(first, 20, validate=lambda x: first(x) + 1)
