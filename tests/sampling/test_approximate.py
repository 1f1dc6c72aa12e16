"""The approximate sampler, its score and its error report, beside exact values.

The backend would sample most of this light exactly, so here it is made to approximate.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import systems
from optics import qnode, state_of
from scipy.special import rel_entr
from scipy.stats import chisquare, unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.applications.experiments.approximation import AlwaysApproximate as Approximate
from pennylane_gbs.gaussian.splitting import Split
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.numerics.moment_matching import filtering
from pennylane_gbs.numerics.moment_matching.tiles import padded
from pennylane_gbs.sampling.base import Limits
from pennylane_gbs.sampling.moment_matching import MomentMatching


def machine(modes, r=0.9, transmission=0.4):
    mixing = unitary_group.rvs(modes, random_state=0)
    wires = range(modes)
    return [
        ("Squeezing", (r, 0), wires),
        ("Interferometer", (mixing,), wires),
        ("Loss", (transmission,), wires),
    ]


def pairs_error(samples, exact):
    """Of the pair covariances, relative to their norm. The two halves have independent noise."""
    upper = np.triu_indices(len(exact), 1)
    first, second = ((np.cov(half.T) - exact)[upper] for half in np.split(samples, 2))
    return max(first @ second, 0) ** 0.5 / np.linalg.norm(exact[upper])


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_moments_with_displacement_heat_and_dark_counts(detector):
    gates = [
        *machine(18),
        ("Displacement", (0.5, 1.0), [2, 3]),
        ("ThermalLoss", (0.9, 0.5), [3, 4]),
        ("DarkCounts", (0.05,), range(18)),
    ]
    means, pairs = qnode(
        lambda: gates, lambda: (gbs.means(), gbs.covariances()), detector=detector
    )()
    samples = qnode(lambda: gates, qml.sample, 200_000, detector=detector, backend=Approximate())()
    assert samples.mean(axis=0) == pytest.approx(means, abs=0.009)
    assert pairs_error(samples, pairs) < 0.05


@pytest.mark.parametrize("amplitude", [0, 1.5, 40])
def test_one_mode_is_exact_at_any_brightness(amplitude):
    state = state_of(
        [("Squeezing", (0.8, 1), 0), ("Displacement", (amplitude, 0.3), 0), ("Loss", (0.9,), 0)], 1
    )
    counts = (
        MomentMatching(light_of(state), Limits()).draw(np.random.default_rng(0), 50_000).detected
    )
    expected = 50_000 * gbs.count_distribution(state).probs
    found, common = np.bincount(counts.ravel(), minlength=len(expected)), expected > 5
    cells = [[*x[common], 50_000 - x[common].sum()] for x in (found, expected)]
    assert chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("transmission", [0.3, np.linspace(0, 1, 6), 1])
def test_the_noise_of_the_split_is_not_negative(transmission):
    light = light_of(state_of(machine(6, np.linspace(0, 1.2, 6), transmission), 6))
    pure, noise = Split.of(light)
    assert np.linalg.eigvalsh(noise)[0] > -1e-10
    assert pure.mean_photons.sum() <= (light.mean_photons * transmission).sum() + 1e-9


@pytest.mark.parametrize("modes", [2, 4, 21, 35])
def test_the_sweep_back_gives_the_derivative_of_the_filter(modes):
    rng, size, weights = np.random.default_rng(0), 2 * modes, np.array([1.0, 2, -1])
    sampler = MomentMatching(light_of(state_of(machine(modes), modes)), Limits())
    centres, counts, _ = sampler.draw_with_likelihoods(rng, 3)
    centres, work = centres[:, :size].copy(), filtering.Workspace.of(modes)
    change, shift = padded(size, size), rng.normal(size=size).astype(np.float32)
    change[:size, :size] = (x := rng.normal(size=(size, size))) + x.T

    def value(step):
        logs, step = np.zeros(3), np.float32(step)
        moved = sampler.covariance + step * change, centres + step * shift
        filtering.filter_shots(*moved, counts, -np.ones(counts.shape), logs, work)
        return logs @ weights

    by_matrix, by_mean = padded(size, size), np.zeros(size)
    filtering.add_gradients(
        sampler.covariance, centres, counts, weights, work, padded(size, size), by_matrix, by_mean
    )
    found = np.sum((np.triu(by_matrix) + np.triu(by_matrix, 1)) * change) + by_mean @ shift
    assert found == pytest.approx((value(1e-4) - value(-1e-4)) / 2e-4, rel=0.01, abs=0.05)


def trained(x):
    gates = machine(6, x[0], x[1])
    gates.insert(2, ("WAW", ([x[2] ** k for k in range(6)], None), range(6)))
    return [
        *gates[:2],
        ("Displacement", (x[3], 0), 1),
        *gates[2:],
        ("WAW", ([x[4] ** k for k in range(6)], None), range(6)),
    ]


def energy():
    return qml.expval(gbs.Ising(np.ones(6), np.triu(np.ones((6, 6)), 1) / 2, range(6)))


POINT = np.array([0.8, 0.4, 0.98, 0.3, 0.95])


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax"])
def test_gradients_in_gates_loss_and_weights(interface):
    exact = qml.grad(qnode(trained, energy))(systems.trainable(POINT))
    found = systems.derivative(
        interface, qnode(trained, energy, 200_000, backend=Approximate()), POINT
    )
    assert found == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("baseline", [True, False])
@pytest.mark.parametrize("place", ["before the loss", "last"])
def test_gradients_in_the_weights_of_a_base(place, baseline):
    base = state_of(machine(6, 0.7, 1 if place != "last" else 0.4), 6)
    loss = [("Loss", (0.4,), range(6))] * (place != "last")
    gates = lambda w: [("WAW", (w, base), range(6)), *loss]  # noqa: E731
    options = {"gradient_kwargs": {"baseline": baseline}}
    exact = qml.grad(qnode(gates, energy))(systems.trainable(np.ones(6)))
    found = qml.grad(qnode(gates, energy, 200_000, options, backend=Approximate()))
    assert found(systems.trainable(np.ones(6))) == pytest.approx(exact, rel=0.08)


def test_a_seed_fixes_the_shots_wherever_they_are_drawn():
    state = state_of(machine(20), 20)
    with ThreadPoolExecutor(2) as pool:
        backends = Approximate(1), Approximate(3), Approximate(executor=pool)
        first, *others = (backend.sample(state, 20_000, seed=3) for backend in backends)
    assert all(np.array_equal(first, other) for other in others)


def test_easy_states_stay_exact():
    graph = gbs.GaussianState.from_matrix(np.ones((5, 5)) / 8)
    exact = gbs.backends.Simulator().sample(graph, 500, seed=0)
    assert np.array_equal(gbs.backends.Approximate().sample(graph, 500, seed=0), exact)
    assert gbs.approximation_error(graph, shots=500).kl == 0


@pytest.mark.parametrize("transmission", [0.4, 0.7])
def test_the_bound_is_above_the_true_divergence(transmission):
    gates = [*machine(3, 0.7, transmission), ("Displacement", (0.3, 1), 0)]
    state = state_of(gates, 3)
    exact = qnode(lambda: gates, qml.probs, cutoff=4)()
    counts = (
        MomentMatching(light_of(state), Limits()).draw(np.random.default_rng(0), 10**6).detected
    )
    found = np.bincount(counts[counts.max(axis=1) < 4] @ [16, 4, 1], minlength=64) / 10**6
    divergence = rel_entr([*found, 1 - found.sum()], [*exact, 1 - exact.sum()]).sum()
    report = gbs.approximation_error(state, shots=4000, seed=0)
    assert divergence < report.kl + 2 * report.kl_stderr < 0.02 + 0.5 * transmission**4
    assert "nats" in repr(report) and not report.left_out


def test_the_exact_probabilities_of_the_bound():
    from pennylane_gbs.applications.experiments.approximation import _log_exact

    amplitudes, rows = (
        np.array([0.3 + 0.5j, -0.2j, 0.4]),
        np.array([[0, 0, 0], [1, 0, 0], [2, 1, 3]]),
    )
    shift = ("Displacement", (abs(amplitudes), np.angle(amplitudes)), range(3))
    pure, displaced = (state_of(machine(3, 0.5, 1) + more, 3) for more in ([], [shift]))
    found = _log_exact(Split.of(light_of(pure)).pure, np.tile(amplitudes, (3, 1)), rows)
    assert found == pytest.approx(gbs.log_prob(rows, np.ones(3), displaced))


def test_reports_without_a_finite_bound():
    assert gbs.approximation_error(state_of(machine(5, 0.6, 1), 5), shots=500, seed=0).kl == np.inf
    report = gbs.approximation_error(state_of(machine(60, 1.6, 0.3), 60), shots=300, seed=0)
    assert report.kl is None and report.kl_stderr is None and "too bright" in repr(report)
    assert report.squeezed_photons < 0.05 * report.photons


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("transmission", [0.3, 0.95])
def test_a_refusal_suggests_only_what_works(transmission, detector):
    state = state_of(machine(150, 1.2, transmission), 150)
    with pytest.raises(gbs.LimitError, match="No value of max_terms") as caught:
        gbs.backends.Simulator().sample(state, 100, detector=detector)
    assert "rescale" not in str(caught.value)
    assert ("Approximate" in str(caught.value)) == (transmission < 0.5)


def test_a_weight_of_zero_before_the_loss():
    base = state_of(machine(6, 0.7, 1), 6)
    gates = lambda w: [("WAW", (w, base), range(6)), ("Loss", (0.25,), range(6))]  # noqa: E731
    node, point = (
        qnode(gates, energy, 20_000, backend=Approximate()),
        systems.trainable([0, *[1.0] * 5]),
    )
    truth = qml.grad(qnode(gates, energy))(point)
    systems.assert_unbiased([qml.grad(node)(point) for _ in range(10)], truth)


def test_a_report_can_be_saved(tmp_path):
    report = gbs.approximation_error(state_of(machine(4), 4), shots=300, seed=0)
    gbs.save(report, tmp_path / "report")
    assert repr(gbs.load(tmp_path / "report")) == repr(report)
