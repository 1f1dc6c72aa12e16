"""`Approximate` is accurate, or exact, or says that it is neither."""

import numpy as np
import pennylane as qml
import pytest
import systems
from optics import qnode, state_of
from scipy.stats import unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.applications.experiments.approximation import AlwaysApproximate
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.optics.detectors.banks import as_detector
from pennylane_gbs.sampling.base import Limits
from pennylane_gbs.sampling.bias import Trial
from pennylane_gbs.sampling.moment_matching import MomentMatching

Approximate = gbs.backends.Approximate
BRIGHT = range(2, 42)


def machine(wires, r=1.1, transmission=0.33):
    mixing = unitary_group.rvs(len(wires), random_state=0)
    return [
        ("Squeezing", (r, 0), wires),
        ("Interferometer", (mixing,), wires),
        ("Loss", (transmission,), wires),
    ]


def pair(r, transmission):
    return [
        ("Squeezing", (r, [0, 3.0]), [0, 1]),
        ("Beamsplitter", (0.75, 0), [0, 1]),
        ("Loss", (transmission,), [0, 1]),
    ]


def assert_agrees(gates, measure, shots, point=None, **device):
    """Eight sampled runs beside the exact value, or the exact gradient at `point`."""

    def result(**options):
        node = qnode(gates, measure, **options, **device)
        return node() if point is None else qml.jacobian(node)(systems.trainable(point))

    runs = [result(shots=shots, backend=Approximate(), seed=seed) for seed in range(8)]
    systems.assert_unbiased(runs, result())


@pytest.mark.parametrize("beside", [[], machine(BRIGHT)], ids=["alone", "beside a bright machine"])
class TestThePairIsExact:
    def test_its_gradient(self, beside):
        def measure():
            return qml.expval(qml.Z(0) @ qml.Z(1)), gbs.means(BRIGHT if beside else 0)

        device = {"detector": "threshold", "backend": Approximate()}
        node = qnode(lambda r: pair(r, 0.75) + beside, measure, 20_000, **device)
        slope = qml.grad(lambda r: node(r)[0])(systems.trainable(1.0))
        assert slope == pytest.approx(0.042, abs=0.06)  # the approximation gives -0.6

    def test_its_click_rates(self, beside):
        state = state_of(pair(1.5, 0.9) + beside, 42 if beside else 2)
        clicks = Approximate().sample(state, 10_000, detector="threshold", seed=0)
        assert clicks[:, 1].mean() == pytest.approx(0.802, abs=0.015)

    def test_its_herald(self, beside):
        gates = [*pair(0.2, 0.33), *beside, ("Postselect", ([1],), [0])]
        shots = qnode(lambda: gates, qml.sample, 60_000, backend=Approximate())()[:, 1]
        assert np.mean(shots * (shots - 1)) == pytest.approx(0.0122, abs=0.025)


def test_rare_events_in_dim_light():
    def measure():
        return qml.probs(op=gbs.Photons(range(16)))

    assert_agrees(lambda: machine(range(16), 0.1), measure, 30_000, cutoff=4)


@pytest.mark.parametrize("displaced", [[0], [0, 2]])
def test_the_gradient_of_a_gate_between_an_exact_and_an_approximate_group(displaced):
    def gates(x):
        own = [*pair(0.15, 0.9), *machine(BRIGHT, 0.9), ("Displacement", (1.5, 0.3), displaced)]
        return [
            *own,
            ("Beamsplitter", (x[0], 0), [0, 2]),
            ("WAW", (x[1] * np.ones(42),), range(42)),
        ]

    def measure():
        return qml.expval(gbs.Photons(0) + 0.1 * gbs.Clicks(range(42)))

    assert_agrees(gates, measure, 3000, [0.0, 0.95])


def test_groups_keep_their_rows_through_blocks_and_shot_vectors():
    def gates(w):
        return [*pair(1.5, 0.9), *machine(BRIGHT), ("WAW", (w * np.ones(42),), range(42))]

    def total(shots, **device):
        node = qnode(gates, lambda: qml.expval(gbs.Photons(range(42))), shots, **device)
        return qml.grad(lambda w: qml.math.mean(qml.math.stack(node(w))) if shots else node(w))(
            systems.trainable(0.8)
        )

    assert total([7000, 9000], backend=Approximate()) == pytest.approx(total(None), rel=0.05)


def linked(gates):
    """The pair, with a weak link to a machine that is too bright for exact shots."""
    return [*gates, *machine(BRIGHT, 1.4), ("Beamsplitter", (0.02, 0), [1, 2])]


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_two_faulty_modes_of_a_bright_machine_are_found_at_every_call(detector):
    state, backend = state_of(linked(pair(1.5, 0.9)), 42), Approximate()
    for _ in range(2):
        with pytest.warns(gbs.AccuracyWarning, match="click rates are off by up to about 0.[01]"):
            backend.sample(state, 1000, detector=detector)


def test_faulty_covariances_are_found_where_the_click_rates_are_right():
    state = state_of(linked(machine([0, 1, 42, 43], 0.2, 0.9)), 44)
    with pytest.warns(gbs.AccuracyWarning, match="light: pair covariances are off"):
        Approximate().sample(state, 10)


def test_bright_noise_does_not_hide_lossless_light():
    gates = [*machine(range(60), 0.8, 1), ("ThermalLoss", (0.5, 100), range(60, 65))]
    with pytest.warns(gbs.AccuracyWarning, match="too strongly squeezed for their loss"):
        Approximate().sample(state_of([*gates, ("Displacement", (9, 0), 0)], 65), 100)


@pytest.mark.parametrize("options", [{}, {"reuse_samples": True}])
def test_a_post_selection_of_approximated_modes_is_not_vouched_for(options):
    gates = [*machine(range(60)), ("Postselect", ([1],), [7])]
    with pytest.warns(gbs.AccuracyWarning, match="cannot vouch for this post-selection"):
        qnode(
            lambda: gates, lambda: gbs.means(range(3, 60)), 500, backend=Approximate(), **options
        )()


@pytest.mark.parametrize(
    ("modes", "r", "transmission", "detector"),
    [(72, 1.1, 0.33, "pnr"), (144, 1.0, 0.5, "threshold"), (216, 1.1, 0.33, "pnr")],
)
def test_large_lossy_machines_are_approximated_without_a_word(modes, r, transmission, detector):
    state, options = state_of(machine(range(modes), r, transmission), modes), {"seed": 0}
    found, plain = (
        kind().sample(state, 50, detector=detector, **options)
        for kind in (Approximate, AlwaysApproximate)
    )
    assert np.array_equal(found, plain)


@pytest.mark.parametrize(("detector", "slack"), [("pnr", 0.15), ("threshold", 0.3)])
def test_the_measured_bias_is_that_of_the_shots(detector, slack):
    gates = [*machine(range(5), 0.8, 0.9), ("Displacement", (0.4, 1), [2])]
    light = light_of(state_of(gates, 5))
    rates = qnode(lambda: gates, gbs.means, detector="threshold")()
    pairs, others = qnode(lambda: gates, gbs.covariances, detector=detector)(), 1 - np.eye(5)
    shots = AlwaysApproximate().sample(gbs.GaussianState(light), 10**6, detector=detector, seed=0)
    trial = Trial(MomentMatching(light, Limits()), light, as_detector(detector))
    trial.run(3000)
    assert trial.rates.result()[0] == pytest.approx((shots > 0).mean(axis=0) - rates, abs=0.003)
    errors = (np.cov(shots.T) - pairs) * others
    assert np.linalg.norm(errors) > 0.1 * np.linalg.norm(pairs * others)
    assert np.linalg.norm(trial.pairs.result()[0] * others - errors) < slack * np.linalg.norm(
        errors
    )


class TestReusedShots:
    def test_lossy_light_is_not_approximated_before_its_loss(self):
        def node(**options):
            return qnode(lambda: machine(range(6), 0.8, 0.3), gbs.covariances, **options)

        reused = node(shots=200_000, backend=Approximate(), reuse_samples=True)
        assert reused() == pytest.approx(node()(), abs=0.008)

    @pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
    def test_weights_train_on_either_side_of_the_loss(self, order):
        def gates(w):
            *optics, loss = machine(range(40), 0.9)
            return optics + [("WAW", (w * np.ones(40),), range(40)), loss][order]

        def node(**options):
            return qnode(gates, lambda: qml.expval(gbs.Clicks(range(40))), **options)

        reused, w = node(shots=8000, backend=Approximate(), reuse_samples=True), 0.97
        assert reused(w) == reused(w) == pytest.approx(node()(w), rel=0.02)
        found, exact = (qml.grad(f)(systems.trainable(w)) for f in (reused, node()))
        assert found == pytest.approx(exact, rel=0.08)


def test_the_report_measures_the_approximation_where_the_backend_is_exact():
    report = gbs.approximation_error(state_of(pair(1.5, 0.9), 2), shots=3000, seed=0)
    assert report.kl > 0.3
