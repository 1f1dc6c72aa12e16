"""Clicks by first arrival, beside the exact distribution and its gradient."""

from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import systems
from optics import qnode, state_of
from scipy.stats import chi2, chisquare, unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.sampling import conditional
from pennylane_gbs.sampling.base import Limits
from pennylane_gbs.sampling.chain_rule import ChainRule
from pennylane_gbs.sampling.first_arrival import FirstArrival


class ByArrival(gbs.backends.Simulator):
    def new_samplers(self, light, request):
        return [FirstArrival(light, self.sampler_limits, request.shots)]


def gates(kind, r=0.7, loss=0.7, weight=0.9, modes=5):
    wires = range(modes)
    found = [("Squeezing", (r * np.linspace(0.5, 1.2, modes), 0), wires)]
    found += [("ThermalLoss", (0.8, 0.4), [0, 1])] * (kind == "mixed")
    found += [("Interferometer", (unitary_group.rvs(modes, random_state=1),), wires)]
    found += [("Displacement", (0.6, 1), [1, 2])] * (kind != "pure")
    found += [("WAW", (weight ** np.arange(modes), None), wires)]
    return found + [("Loss", (loss,), wires)] * (kind in ("lossy", "mixed"))


@pytest.mark.parametrize("kind", ["pure", "displaced", "lossy", "mixed"])
@pytest.mark.parametrize(
    ("road", "shots"), [("table", 300_000), ("sieve", 3000), ("recurrence", 3000)]
)
def test_the_joint_clicks(kind, road, shots, monkeypatch):
    if road != "table":
        monkeypatch.setattr(conditional, "TABLE_ENTRIES", 1)
    if road == "recurrence":
        monkeypatch.setattr(ChainRule, "_by_sieve", lambda self, shot, first, *_: first)
    expected = shots * qnode(lambda: gates(kind), qml.probs, detector="threshold")()
    clicks = ByArrival().sample(state_of(gates(kind), 5), shots, detector="threshold", seed=0)
    found = np.bincount(clicks @ 2 ** np.arange(5)[::-1], minlength=32)
    assert chisquare(found, expected).pvalue > 1e-3


def test_the_total_with_its_tail():
    state = state_of(gates("pure", 0.6, weight=1, modes=16), 16)
    expected = 40_000 * gbs.count_distribution(state, detector="threshold").probs
    totals = ByArrival().sample(state, 40_000, detector="threshold", seed=0).sum(axis=1)
    top = np.flatnonzero(expected > 5)[-1]
    cells = np.bincount(totals.clip(0, top)), [*expected[:top], expected[top:].sum()]
    assert top > 11 and chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("kind", ["pure", "lossy", "mixed"])
@pytest.mark.parametrize("trains_gates", [False, True])
def test_the_gradient_is_unbiased(kind, trains_gates, monkeypatch):
    monkeypatch.setattr(
        "pennylane_gbs.device.gradients.scores.first_arrival.clicks_take_under", lambda *_: False
    )

    def gradient(shots, **device):
        circuit = lambda x: gates(kind, x[0] if trains_gates else 0.7, x[1], x[2])  # noqa: E731
        cost = lambda: qml.expval(gbs.Clicks([0, 1]) @ gbs.Clicks([2, 3, 4]))  # noqa: E731
        node = qnode(circuit, cost, shots, detector="threshold", **device)
        return qml.grad(node)(systems.trainable([0.7, 0.7, 0.9]))

    estimates = [gradient(15_000, backend=ByArrival(), seed=seed) for seed in range(20)]
    systems.assert_unbiased(np.array(estimates), gradient(None))


def test_limits_count_clicks_and_not_the_photons_behind_them():
    bright = [*gates("pure", 0.15, weight=1, modes=26), ("Displacement", (5, 1), range(6))]
    state, backend = state_of(bright, 26), gbs.backends.Simulator(max_terms=2**22)
    with pytest.raises(gbs.LimitError):
        backend.sample(state, 500)
    clicks = backend.sample(state, 500, detector="threshold", seed=0)
    assert clicks.mean(axis=0) == pytest.approx(
        qnode(lambda: bright, gbs.means, detector="threshold")(), abs=0.03
    )
    with pytest.raises(gbs.LimitError, match=r"clicks on 26 modes.*max_terms"):
        FirstArrival(light_of(state), Limits(max_terms=8), 500)


@pytest.mark.parametrize("hidden", [2000, 4070])
def test_a_click_that_hides_thousands_of_photons_has_the_right_phase(hidden):
    """In bright squeezed vacuum, `Im u` is normal with the variance 1/4, whatever the count."""
    r, shots = 3.6, 40
    quantile = chi2.cdf(hidden / np.sinh(r) ** 2, 1)
    fixed = SimpleNamespace(standard_normal=np.zeros, random=lambda shape: np.full(shape, quantile))
    points, intensities = np.zeros((shots, 1), complex), np.zeros((shots, 1))
    sampler = FirstArrival(light_of(gbs.GaussianState.from_matrix([[np.tanh(r)]])), Limits(), shots)
    sampler.follow(fixed, shots, (np.random.default_rng(0), points, intensities))
    assert intensities.mean() == pytest.approx(hidden, rel=0.01)
    assert points.imag.std() == pytest.approx(0.5, abs=0.15)


def test_amplitudes_past_the_range_of_doubles_are_refused_by_name():
    light = state_of([("Squeezing", (0.01, 0), [0]), ("Displacement", (60.0, 0), [0])], 1)
    with pytest.raises(gbs.LimitError, match="range of doubles.*Lower the displacement"):
        ByArrival().sample(light, 3, detector="threshold", seed=0)
