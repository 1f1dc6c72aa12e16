"""Which outcomes a base can produce at all, judged from its pattern of zeros in polynomial time."""

from contextlib import suppress

import numpy as np

from ..gaussian.light import Light
from ..numerics.rows import distinct_rows, has_source
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.base import Detector
from ..types import Array
from .moments.photons import click_means, photon_means

_MATCHED_PHOTONS = 128
"""Rows with more photons than this are not tested for a pairing."""

_MATRIX_ROOM = 2**22
"""About how many entries of Tutte matrices are held in memory at once."""

_SHIFT, _SINGULAR = 1e-13, 1e9
"""The shift that makes a singular matrix solvable, and the size of a solution that betrays one."""

_MANY_DOUBLES = 20
"""If the model expects more photons than this to share a detector, seeing none means clicks."""


def can_occur(rows: Array, light: Light, detector: Detector) -> Array:
    """False for rows of probability 0 at any weights. Zeros by interference are not seen."""
    base = light.emitted.bargmann
    driven = np.zeros(base.modes, dtype=bool) if base.loops is None else base.loops != 0
    possible = has_source(rows > 0, base.coupled, driven)
    if detector == CLICKS or not base.is_matrix:
        return possible
    totals = rows.sum(axis=1)
    possible &= totals % 2 == 0
    for total in np.unique(totals[possible & (totals > 0) & (totals <= _MATCHED_PHOTONS)]):
        chosen = np.flatnonzero(possible & (totals == total))
        for part in np.array_split(chosen, 1 + len(chosen) * total**2 // _MATRIX_ROOM):
            distinct, inverse = distinct_rows(rows[part])
            possible[part] = _can_be_paired(distinct, base.coupled)[inverse]
    return possible


def _can_be_paired(rows: Array, coupled: Array) -> Array:
    """Whether the photons of each row have a perfect matching along the links `coupled`.

    By Tutte's theorem, they do exactly if a skew matrix with generic entries on those links is
    invertible. All rows must have the same total.
    """
    lit = np.flatnonzero(rows)
    photons = np.repeat(lit % rows.shape[1], rows.flat[lit]).reshape(len(rows), -1)
    size = photons.shape[1]
    rng = np.random.default_rng(0)
    generic = np.triu(rng.uniform(1, 2, (size, size)) * rng.choice([-1, 1], (size, size)), 1)
    tutte = coupled[photons[:, :, None], photons[:, None, :]] * (generic - generic.T)
    solution = np.linalg.solve(tutte + _SHIFT * np.eye(size), rng.normal(size=(size, 1)))
    return np.abs(solution).max(axis=(1, 2)) < _SINGULAR


def refuse_clicks(
    rates: Array,
    shots: float,
    light: Light,
    remedy: str = "Pass detector='threshold'; or detector='pnr'",
) -> None:
    """Refuse shots of only 0 and 1, with these means, if counts would surely have held a 2.

    The model's photons that share a detector are scaled down to the brightness of the data, as
    pairs are. Light without displacement has at least as many as a lamp, whatever its weights.
    """
    if shots * rates.sum() <= _MANY_DOUBLES:
        return
    shared = rates**2 / (1 + rates) * (light.source.bargmann.loops is None)
    with suppress(ValueError):  # the base of recorded counts need not be physical
        clicks = click_means(light.check())
        dimming = np.minimum(rates / np.maximum(clicks, 1e-100), 1)
        shared = np.maximum(shared, (photon_means(light) - clicks) * dimming**2)
    if shots * shared.sum() > _MANY_DOUBLES:
        raise ValueError(
            f"The samples are all 0 or 1, but in such light {shots * shared.sum():.0f} photons or "
            f"more would have shared a detector. They look like clicks. {remedy} if they are "
            "counts after all."
        )
