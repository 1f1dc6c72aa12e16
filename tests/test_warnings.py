"""Warnings that no other test names. Each is known by its own text."""

from pathlib import Path
from unittest import mock

import numpy as np
import optics
import pytest

import pennylane_gbs as gbs


def squeezers(modes, r):
    return [("Squeezing", (r, 0), range(modes))]


def noisy_click_totals():
    state = optics.state_of(squeezers(22, 1.0), 22)
    gbs.count_distribution(state, detector="threshold", seed=0, rtol=0.5)


def long_strings():
    """An estimate that is far out is rare, so each is made from a single draw."""
    distance = optics.qnode(lambda: squeezers(60, 0.2), lambda: gbs.mmd(np.eye(60), 0.3, terms=4))
    with mock.patch("pennylane_gbs.exact.clicks.phase_space._DRAWS_A_STRING", 1):
        for _ in range(50):
            distance()


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        (noisy_click_totals, "Phase space is noisy for strong squeezing"),
        (long_strings, "Z strings of over 14 modes, whose estimates are very noisy"),
    ],
)
def test_a_warning_says_its_cause_and_points_at_the_caller(cause, text):
    with pytest.warns(gbs.AccuracyWarning, match=text) as caught:
        cause()
    assert Path(caught[0].filename).parent == Path(__file__).parent
