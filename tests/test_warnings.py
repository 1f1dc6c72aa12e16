"""Warnings that no other test names. Each is known by its own text."""

from pathlib import Path
from unittest import mock

import numpy as np
import optics
import pennylane as qml
import pytest
import systems

import pennylane_gbs as gbs

EDGE = np.array([[0, 0.6], [0.6, 0]])


def squeezers(modes, r):
    return [("Squeezing", (r, 0), range(modes))]


def few_dark_counts():
    gates = lambda rate: [("DarkCounts", (rate,), [0])]  # noqa: E731
    qml.grad(optics.qnode(gates, lambda: qml.expval(gbs.Clicks(0)), 100))(systems.trainable(0.01))


def noisy_click_totals():
    state = optics.state_of(squeezers(22, 1.0), 22)
    gbs.count_distribution(state, detector="threshold", seed=0, rtol=0.5)


def long_strings():
    """An estimate that is far out is rare, so each is made from a single draw."""
    distance = optics.qnode(lambda: squeezers(60, 0.2), lambda: gbs.mmd(np.eye(60), 0.3, terms=4))
    with mock.patch("pennylane_gbs.gaussian.statistics.phase_space._DRAWS_A_STRING", 1):
        for _ in range(50):
            distance()


def heavy_tail():
    systems.draw(EDGE, 2000, np.full(2, 1.4), reuse_samples=True)


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        (few_dark_counts, "dark counts gives fewer than 3 of them in 100 shots"),
        (noisy_click_totals, "Phase space is noisy for strong squeezing"),
        (long_strings, "Z strings of over 14 modes, whose estimates are very noisy"),
        (heavy_tail, "The weights above 1 favour shots that are brighter"),
    ],
)
def test_a_warning_says_its_cause_and_points_at_the_caller(cause, text):
    with pytest.warns(gbs.AccuracyWarning, match=text) as caught:
        cause()
    assert Path(caught[0].filename).parent == Path(__file__).parent
