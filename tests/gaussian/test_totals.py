"""The rough distribution of the total, from which a sampler's work is forecast."""

import numpy as np
import pytest
from scipy import stats

from pennylane_gbs.exact.totals import rough_head
from pennylane_gbs.gaussian.state import GaussianState, light_of

MOST = 4000


@pytest.mark.parametrize("tail", [0.5, 1e-3, 1e-9])
@pytest.mark.parametrize("photons", [1e-6, 0.3, 20, 400])
@pytest.mark.parametrize("is_laser", [False, True])
def test_the_head_of_thermal_and_of_laser_light(is_laser, photons, tail):
    if is_laser:
        state = GaussianState.from_covariance(np.eye(6), np.full(6, (2 * photons) ** 0.5))
        total = stats.poisson(3 * photons)
    else:
        state = GaussianState.from_covariance((1 + 2 * photons) * np.eye(6))
        total = stats.nbinom(3, 1 / (1 + photons))
    head = rough_head(light_of(state).moments, tail, MOST)
    fewest, most = (min(total.isf(share * tail) + 1, MOST) for share in (1.002, 0.998))
    assert fewest <= len(head) <= most
    error = np.abs(head - total.pmf(np.arange(len(head)))).sum()
    assert error < 2e-3 * total.sf(len(head) - 1) + 1e-10
