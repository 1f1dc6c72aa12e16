"""Shots of only 0 and 1, when nobody has said which detector took them."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from optics import qnode, state_of
from scipy.stats import unitary_group

import pennylane_gbs as gbs

TRANSFER = 0.8 * unitary_group.rvs(4, random_state=0)


def light(r):
    return state_of([("Squeezing", (r, 0), range(4)), ("Interferometer", (TRANSFER,), range(4))], 4)


def recorded(shots, state, **named):
    backend = gbs.backends.Recorded(shots, **named)
    gates = [("WAW", (np.ones(4), state), range(4))]
    return qnode(lambda: gates, gbs.means, 10, backend=backend)()


USES = {
    "fit": gbs.fit,
    "fit of statistics": lambda x, state, **named: gbs.fit(
        gbs.Statistics.from_samples(x), state, **named
    ),
    "validate": gbs.validate,
    "kl_cost": lambda x, state, **named: gbs.kl_cost(x, state, **named)(np.ones(4)),
    "nll_cost from dim weights": lambda x, state, **named: gbs.nll_cost(x, state, **named)(
        np.full(4, 1e-3)
    ),
    "log_prob": lambda x, state, **named: gbs.log_prob(x, np.ones(4), state, **named),
    "Recorded": recorded,
}
BRIGHT, DIM = light(0.7), light(0.03)
CLICKS = gbs.backends.Simulator().sample(BRIGHT, 3000, detector="threshold", seed=0)
COUNTS = gbs.backends.Simulator().sample(DIM, 30_000, seed=0)
COUNTS = COUNTS[COUNTS.max(axis=1) < 2]


@pytest.mark.parametrize("name", USES)
def test_clicks_are_refused_unless_a_detector_is_given(name):
    with pytest.raises(ValueError, match="look like clicks.*detector='threshold'"):
        USES[name](CLICKS, BRIGHT)
    USES[name](CLICKS, BRIGHT, detector="pnr")


@pytest.mark.parametrize("name", USES)
def test_dim_counts_are_counts(name):
    USES[name](COUNTS, DIM)


def test_dim_counts_beside_a_bright_start():
    assert np.isfinite(gbs.nll_cost(COUNTS, BRIGHT)(np.ones(4)))
    assert recorded(COUNTS, BRIGHT) == pytest.approx(COUNTS.mean(axis=0))
    assert recorded(COUNTS, np.ones((4, 4))) == pytest.approx(COUNTS.mean(axis=0))


def test_clicks_of_a_laser():
    laser = state_of([("Displacement", (1.0, 0), range(4))], 4)
    clicks = np.random.default_rng(0).poisson(1, (1000, 4)) > 0
    for use in (gbs.validate, gbs.fit):
        with pytest.raises(ValueError, match="look like clicks"):
            use(clicks, laser)
    assert gbs.validate(clicks, laser, detector="threshold").consistent


def test_calibrate():
    with pytest.raises(ValueError, match="look like clicks"):
        gbs.calibrate(CLICKS, np.full(4, 0.7), TRANSFER)


def test_a_list_of_outcomes_is_no_sample():
    rows = np.array(list(itertools.product([0, 1], repeat=8)))
    laser = state_of([("Displacement", (1.0, 0), range(8))], 8)
    assert qml.math.exp(gbs.log_prob(rows, np.ones(8), laser)) == pytest.approx(np.exp(-8))
