"""The error rates of `validate`, and what `calibrate` and `learn` must not get wrong."""

import itertools

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from optics import qnode, state_of
from scipy.stats import unitary_group

import pennylane_gbs as gbs


def graph(matrix, photons):
    return gbs.GaussianState.from_matrix(gbs.rescale(matrix, mean_photons=photons))


def machine(r, transfer):
    inputs, outputs = transfer.shape[::-1]
    return [("Squeezing", (r, 0), range(inputs)), ("Interferometer", (transfer,), range(outputs))]


def report(source, model, shots, seed, detector="pnr"):
    data = gbs.backends.Simulator().sample(source, shots, detector=detector, seed=seed)
    return gbs.validate(data, model, detector=detector, seed=seed)


@pytest.mark.parametrize(
    ("state", "detector"),
    [
        (graph(nx.complete_graph(12), 6), "pnr"),
        (graph(nx.cycle_graph(10), 0.1).lossy(0.3), "threshold"),
    ],
    ids=["dense", "dim"],
)
def test_p_values_of_the_model_itself_are_uniform(state, detector):
    values = np.array([report(state, state, 2000, seed, detector).p_value for seed in range(60)])
    assert 0.4 < values.mean() < 0.68 and np.sum(values < 0.05) <= 7 and values.min() > 0.001


def test_a_little_more_loss_is_caught_and_named():
    model = state_of(machine(0.7, 0.6 * unitary_group.rvs(8, random_state=0)), 8)
    for seed in range(3):
        found = report(model.lossy(0.95), model, 20_000, seed)
        assert not found.consistent and "mainly by their mean total" in repr(found)


def test_the_noise_of_the_models_totals_is_shown_and_can_be_lowered():
    state = state_of(machine(0.6, 0.6 * unitary_group.rvs(24, random_state=0)), 24)
    totals = gbs.count_distribution(state, detector="threshold", seed=1, rtol=0.0005).probs.clip(0)
    means = qnode(
        lambda: [("WAW", (np.ones(24), state), range(24))], gbs.means, detector="threshold"
    )()
    data = gbs.Statistics(50_000_000, means, None, totals)
    rough, fine = (gbs.validate(data, state, detector="threshold", rtol=x) for x in (0.005, 0.001))
    assert rough.consistent and "conservative" in repr(rough) and "model's estimate" in repr(rough)
    assert 0 < fine.noise < rough.noise / 2


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize(
    "known", [x for x in itertools.product([0, 1, 2], [0, 1], [0, 1]) if any(x)]
)
def test_a_calibration_is_no_further_from_the_truth_than_its_start(known, detector):
    """Of the means none, half or all are known; and perhaps the variances, and the pairs."""
    transfer = 0.7 * unitary_group.rvs(4, random_state=0)
    truth = machine(0.9, 0.98 * transfer)
    means, pairs = qnode(
        lambda: truth, lambda: (gbs.means(), gbs.covariances()), detector=detector
    )()
    means = np.where(np.arange(4) < max(2 * known[0], 1), means, np.nan)
    pairs = np.where(np.where(np.eye(4), known[1], known[2]), pairs, np.nan)
    data = gbs.Statistics(10**6, means, pairs if any(known[1:]) else None)
    result = gbs.calibrate(data, [0.9] * 4, transfer, detector=detector)

    def distance(state):
        exact = gbs.count_distribution(state_of(truth, 4), detector=detector).probs[:20]
        return np.abs(gbs.count_distribution(state, detector=detector).probs[:20] - exact).sum()

    assert distance(result.state) <= distance(state_of(machine(0.9, transfer), 4))
    assert result.thermalisation < 0.01
    if not any(known[1:]):
        assert any("nominal values: " in note and "thermalisation" in note for note in result.notes)


@pytest.mark.parametrize("model", ["classical", "squeezed"])
def test_a_learnt_model_has_the_means_of_its_data(model):
    rng = np.random.default_rng(0)
    rows = rng.random((1000, 12)) < np.where(rng.random((1000, 1)) < 0.2, 0.8, 0.04)
    result = gbs.learn(rows, model=model, steps=150, terms=500, seed=0, progress=False)
    assert result.sample(50_000, seed=0).mean(axis=0) == pytest.approx(rows.mean(axis=0), abs=0.02)
    assert 0 < result.floor < result.independent and result.held_out < result.independent
    assert "independent bits" in repr(result) and "noise floor" in repr(result)


def test_a_model_that_cannot_be_sampled_says_so_before_it_is_trained():
    rows = np.random.default_rng(0).integers(2, size=(100, 120))
    with pytest.raises(gbs.AccuracyWarning, match="too many clicks.*model='classical'"):
        gbs.learn(rows, model="squeezed", steps=10**6)


@pytest.mark.parametrize("target", [{"00": 0.5, "01": 0.125, "11": 0.375}, [0.5, 0.125, 0, 0.375]])
def test_probabilities_act_as_endless_samples(target):
    counts, state = {"00": 40_000, "01": 10_000, "11": 30_000}, graph(np.ones((2, 2)), 1).lossy(0.8)
    for make in (gbs.kl_cost, gbs.nll_cost):
        given, expected = (make(x, state, detector="threshold") for x in (target, counts))
        assert given([1, 0.7]) == pytest.approx(expected([1, 0.7]))
    for shots in (None, 500):

        def gradient(data, shots=shots):
            node = qnode(lambda w: [("WAW", (w, state), [0, 1])], lambda: gbs.mmd(data, 1.0), shots)
            return [node([1, 0.7]), *qml.grad(node)(systems.trainable([1, 0.7]))]

        assert gradient(target) == pytest.approx(gradient(counts), abs=2e-5)
    with pytest.raises(ValueError, match="Divide them by their sum"):
        gbs.mmd([0.5, 0.25, 0, 0.1], 1.0)


def test_the_clicks_of_a_large_lossless_graph():
    """Its totals are hopeless in phase space."""
    state = graph(nx.cycle_graph(30), 4)
    assert all(report(state, state, 2000, seed, "threshold").consistent for seed in range(4))
    assert not report(state.lossy(0.85), state, 2000, 0, "threshold").consistent
