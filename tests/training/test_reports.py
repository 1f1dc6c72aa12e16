"""What a run reports, and what it has stored, is true."""

import os
import stat

import numpy as np
import pennylane as qml
import pytest
from optics import qnode

import pennylane_gbs as gbs
from pennylane_gbs.training.checkpoint import Checkpoint


def photons(shots=None, measure=None, **device):
    measure = measure or (lambda: qml.expval((gbs.Photons(0) - 2 * qml.Identity(0)) ** 2))
    return qnode(lambda r: [("Squeezing", (r, 0), 0)], measure, shots, **device)


def train(cost, optimizer=None, steps=6, params=1.0, **options):
    optimizer = optimizer or qml.AdamOptimizer(0.05)
    return gbs.train(cost, params, optimizer=optimizer, steps=steps, progress=False, **options)


class ReportsAfter(qml.GradientDescentOptimizer):
    def step_and_cost(self, cost, x):
        return (x := self.step(cost, x)), cost(x)


@pytest.mark.parametrize(
    "kind",
    [ReportsAfter]
    + [
        getattr(qml, f"{name}Optimizer")
        for name in (
            "Adagrad",
            "Adam",
            "GradientDescent",
            "Momentum",
            "NesterovMomentum",
            "RMSProp",
            "SPSA",
        )
    ],
)
def test_the_best_cost_is_the_cost_at_the_best_parameters(kind):
    result = train(photons(), kind(10 if kind is qml.SPSAOptimizer else 0.01), seed=0)
    assert result.best_cost == pytest.approx(photons()(result.best_params), rel=1e-12)
    assert result.best_cost == result.history.min()


@pytest.mark.parametrize("seeds", [(1, 1, 1), (1, 2, 3)])
@pytest.mark.parametrize("broken_at", [1, 4])
@pytest.mark.parametrize("fresh", [False, True])
def test_a_resumed_run_is_unbroken_whichever_devices_it_uses(seeds, broken_at, fresh, tmp_path):
    def run(steps, **options):
        cost, held, watched = (photons(50, seed=seed) for seed in seeds)
        validate = (lambda r: photons(50, seed=seeds[1])(r)) if fresh else held
        seen = []
        result = train(
            cost,
            steps=steps,
            validate=validate,
            validate_every=3,
            callback=lambda run: seen.append(watched(run.params)),
            **options,
        )
        return result.history.tolist(), result.validation.tolist(), result.best_cost, seen[-1]

    run(broken_at, checkpoint=tmp_path / "run.npz")
    assert run(9, checkpoint=tmp_path / "run.npz") == run(9)


def test_a_callback_that_fails_leaves_as_many_steps_as_the_error_says(tmp_path):
    with pytest.raises(ZeroDivisionError, match="3 finished steps"):
        train(photons(), checkpoint=tmp_path / "run.npz", callback=lambda run: 1 / (3 - run.steps))
    assert train(photons(), steps=0, checkpoint=tmp_path / "run.npz").steps == 3


@pytest.mark.parametrize(
    ("cost", "options", "words"),
    [
        (photons(), {"optimizer": qml.RotosolveOptimizer()}, "Fourier series"),
        (photons(), {"optimizer": qml.RotoselectOptimizer()}, "qubit"),
        (photons(measure=lambda: (gbs.means(), gbs.means())), {}, "one number"),
        (
            photons(measure=lambda: qml.probs(op=gbs.Clicks(0))),
            {"optimizer": qml.SPSAOptimizer(3)},
            "one number",
        ),
        (lambda a, b: a @ b, {"params": [np.ones(2), np.ones(2)]}, "tuple"),
        (lambda x: x[0], {"params": [np.ones(2), np.ones(3)]}, "tuple"),
    ],
)
def test_slips_are_named(cost, options, words):
    with pytest.raises(ValueError, match=words):
        train(cost, **options)


ROWS = np.random.default_rng(0).integers(2, size=(300, 3))


@pytest.mark.parametrize(
    "change",
    [{"samples": 1 - ROWS}, {"seed": 1}, {"bandwidth": 3.0}, {"terms": 9}, {"holdout": 0.2}],
)
def test_a_checkpoint_of_learn_knows_its_run(change, tmp_path):
    options = {"samples": ROWS, "seed": 0, "steps": 2, "terms": 50, "checkpoint": tmp_path / "run"}
    gbs.learn(**options)
    with pytest.raises(ValueError, match=f"differs in {next(iter(change))}"):
        gbs.learn(**options | change)
    assert len(gbs.learn(**options | {"steps": 3}).history) == 3


@pytest.mark.parametrize("holdout", [0, 0.1])
def test_an_older_checkpoint_of_learn_is_tried_on_the_data(holdout, tmp_path):
    path = tmp_path / "run"
    options = {"seed": 0, "steps": 5, "terms": 50, "holdout": holdout, "checkpoint": path}
    gbs.learn(ROWS, **options)
    saved = Checkpoint.load(path)
    del saved.memory["about"]
    saved.save(path)
    gbs.learn(ROWS, **options)
    with pytest.raises(ValueError, match="other samples"):
        gbs.learn(ROWS * [1, 1, 0], **options)


def test_files_are_missing_or_have_the_users_permissions(tmp_path):
    with pytest.raises(ValueError, match="is missing"):
        gbs.load(tmp_path / "state.npz")
    before = os.umask(0o027)
    try:
        gbs.save(gbs.GaussianState.from_matrix([[0.5]]), tmp_path / "state.npz")
    finally:
        os.umask(before)
    assert stat.S_IMODE((tmp_path / "state.npz").stat().st_mode) == 0o640
