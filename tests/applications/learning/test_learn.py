"""`learn`, and the best parameters of `train`."""

import numpy as np
import pennylane as qml
import pytest

import pennylane_gbs as gbs
from pennylane_gbs.applications.learning import generative


def factor_data(rows, modes, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((rows, modes)) < np.where(rng.random((rows, 1)) < 0.5, 0.25, 0.75) ** (
        1 + np.arange(modes) % 2
    )


def learn(rows, **options):
    return gbs.learn(rows, **{"seed": 0, "progress": False, "steps": 120, "terms": 1000} | options)


@pytest.mark.parametrize(("model", "modes"), [("auto", 6), ("squeezed", 6), ("auto", 40)])
def test_it_learns_means_and_correlations(model, modes):
    rows = factor_data(4000, modes)
    result = learn(rows, model=model)
    assert result.model == ({6: "general", 40: "classical"}[modes] if model == "auto" else model)
    bits = result.sample(20_000, seed=0)
    assert np.abs(bits.mean(axis=0) - rows.mean(axis=0)).max() < 0.03
    pairs = np.triu_indices(modes, 1)
    assert (
        np.abs(np.cov(bits.T) - np.cov(rows.T))[pairs].mean() < 0.2 * np.cov(rows.T)[pairs].mean()
    )
    assert np.array_equal(result.sample(5, seed=1), result.sample(5, seed=1))


def test_the_squeezed_model_is_pure_and_exports_itself():
    result = learn(factor_data(100, 4), model="squeezed", steps=10)
    again = gbs.GaussianState.from_program(result.to_program())
    assert np.linalg.det(result.state.covariance()) == pytest.approx(1)
    assert np.allclose(again.covariance(), result.state.covariance(), atol=1e-7)
    assert np.allclose(again.mean(), result.state.mean(), atol=1e-7)


@pytest.mark.parametrize(
    "rows", [[[1, 0, 1]], [[1, 0, 1]] * 300, [[1] * 30, [1] * 29 + [0]], [[0]] * 3]
)
def test_odd_tables(rows):
    bits = learn(rows).sample(2000, seed=0)
    constant = np.ptp(rows, axis=0) == 0
    assert np.abs(bits.mean(axis=0) - np.mean(rows, axis=0))[constant].max() < 0.06


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    rows, path, step = factor_data(300, 4), tmp_path / "run", generative._Annealed.apply_grad  # noqa: SLF001
    whole = learn(rows, steps=20)

    def interrupted(self, *args):
        if self.t == 7:
            raise KeyboardInterrupt
        return step(self, *args)

    with monkeypatch.context() as patch:
        patch.setattr(
            "pennylane_gbs.applications.learning.generative._Annealed.apply_grad", interrupted
        )
        with pytest.raises(KeyboardInterrupt):
            learn(rows, steps=20, checkpoint=path)
    resumed = learn(rows, steps=20, checkpoint=path)
    assert resumed.state == whole.state
    assert np.array_equal(resumed.validation, whole.validation)


def test_train_keeps_the_best_parameters(tmp_path):
    options = {"optimizer": qml.MomentumOptimizer(0.3), "progress": False}
    gbs.train(lambda x: x**2, 1.0, steps=5, checkpoint=tmp_path / "run", **options)
    result = gbs.train(lambda x: x**2, 1.0, steps=7, checkpoint=tmp_path / "run", **options)
    assert result.best_params**2 == result.best_cost == result.history.min() < result.history[-1]

    options["optimizer"] = qml.GradientDescentOptimizer(0.05)
    held = gbs.train(
        lambda x: x**2,
        1.0,
        steps=99,
        validate=lambda x: abs(x - 0.9**6),
        validate_every=2,
        patience=4,
        **options,
    )
    assert (held.steps, held.stopped) == (10, True)
    assert held.best_params == pytest.approx(0.9**6)
