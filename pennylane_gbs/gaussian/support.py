"""Which outcomes a base can produce at all, judged from its pattern of zeros in polynomial time."""

import numpy as np

from .._core.samples import distinct_rows
from .._core.types import Array
from .state import GaussianState

_MATCHED_PHOTONS = 128


def has_source(clicks: Array, coupled: Array, driven: Array) -> Array:
    """For each row: is every lit mode displaced, or coupled to a lit mode (perhaps itself)?

    For clicks this decides whether the row can occur.
    """
    fed = clicks.astype(np.float32) @ coupled.astype(np.float32) > 0
    return (fed | driven | (clicks == 0)).all(axis=1)


def can_occur(rows: Array, base: GaussianState, detector: str) -> Array:
    """False for rows of probability 0 at any weights. Zeros by interference are not seen."""
    driven = np.zeros(base.modes, dtype=bool) if base._loops is None else base._loops != 0
    possible = has_source(rows > 0, base._coupled, driven)
    if detector == "threshold" or not base._is_matrix:
        return possible
    totals = rows.sum(axis=1)
    possible &= totals % 2 == 0
    for total in np.unique(totals[possible & (totals > 0) & (totals <= _MATCHED_PHOTONS)]):
        chosen = np.flatnonzero(possible & (totals == total))
        for part in np.array_split(chosen, 1 + len(chosen) * total**2 // 2**22):
            distinct, inverse = distinct_rows(rows[part])
            possible[part] = _can_be_paired(distinct, base._coupled)[inverse]
    return possible


def _can_be_paired(rows: Array, coupled: Array) -> Array:
    """Tutte: a generic skew matrix on the photons is invertible exactly if they can be paired."""
    lit = np.flatnonzero(rows)
    photons = np.repeat(lit % rows.shape[1], rows.flat[lit]).reshape(len(rows), -1)
    size, rng = photons.shape[1], np.random.default_rng(0)
    generic = np.triu(rng.uniform(1, 2, (size, size)) * rng.choice([-1, 1], (size, size)), 1)
    tutte = coupled[photons[:, :, None], photons[:, None, :]] * (generic - generic.T)
    solution = np.linalg.solve(tutte + 1e-13 * np.eye(size), rng.normal(size=(size, 1)))
    return np.abs(solution).max(axis=(1, 2)) < 1e9
