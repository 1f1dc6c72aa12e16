"""How many photons a table has to hold.

What lies at or beyond `L` photons in one detector adds at most

    P(n ≥ L) · max_(n ≥ L) P(k | n)

to the report `k`. The first factor has Chernoff's bound, `E[zⁿ] / z^L` for any `z ≥ 1`, in which
the mean is a closed form. The second is read off the detector's response.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import binom, poisson

from ..gaussian.forms import Moments
from ..numerics.rows import remembered
from ..optics.detectors.base import Detector
from ..optics.detectors.dark_counts import most_dark_counts
from ..types import Array
from .wanted import Modes

_DISTANCES = np.geomspace(1e-5, 3, 16)
"""The `z` that are tried, by their distance from the pole of `E[zⁿ]`, over the brightness."""

_FIRST_SIZE, _RESPONSE_ROOM = 64, 2**25
"""The photon numbers that are looked at first, and the most entries of a response."""


class Channel(NamedTuple):
    """The way from the photons of a table to some reports: a loss, dark counts and a detector."""

    kind: Detector
    reports: tuple[int, ...]
    transmission: float = 1.0
    dark_counts: float = 0.0

    def response(self, levels: int) -> Array:
        """`P(k | n)`, shape (reports, levels)."""
        return _tabulated(self, max(_FIRST_SIZE, 1 << (levels - 1).bit_length()))[0][:, :levels]


@remembered
def _tabulated(channel: Channel, size: int) -> tuple[Array, Array]:
    """The response below `size` photons, and the log of its largest entry from each number on."""
    kind, reports, transmission, rate = channel
    photons, most_dark = np.arange(size), most_dark_counts(rate) if rate else 0
    if kind.counts_photons:
        response = 1.0 * np.equal.outer(reports, np.arange(size + most_dark))
    else:
        response = kind.response(max(reports), size + most_dark - 1)[list(reports)]
    if rate:
        darks = poisson.pmf(np.arange(most_dark + 1), rate)
        response = np.lib.stride_tricks.sliding_window_view(response, len(darks), axis=1) @ darks
    if transmission < 1:
        response = response @ binom.pmf(photons[:, None], photons, transmission)
    peaks = np.maximum.accumulate(response[:, ::-1], axis=1)[:, ::-1]
    peaks[response[:, -1] > response[:, -2]] = 1  # it is still rising
    if kind.settles and transmission < 1:  # a later peak may lie beyond any size
        peaks[:] = 1
    with np.errstate(divide="ignore"):
        return response, np.log(peaks)


class Tails:
    """The bounds on the photons of some groups of modes, for each member of a batch."""

    def __init__(self, light: Moments, groups: Sequence[Modes], dark_counts: Array | None) -> None:
        width = max(map(len, groups))
        modes = np.array([group + group[:1] * (width - len(group)) for group in groups])
        is_own = np.arange(width) < np.array([[len(group)] for group in groups])
        rows, are_own = np.hstack([modes, modes + light.modes]), np.hstack([is_own, is_own])
        blocks = light.excess[..., rows[:, :, None], rows[:, None, :]]
        widths = np.linalg.eigvalsh(blocks * (are_own[:, :, None] & are_own[:, None, :]))
        widest = np.maximum(widths[..., -1:], 1e-300)
        laser = (light.displacement[..., rows] ** 2 * are_own).sum(axis=-1, keepdims=True) / 2
        dark = 0 if dark_counts is None else (dark_counts[..., modes] * is_own).sum(-1)[..., None]
        steps = 1 / (widest + (widest + widest**2 + laser + dark) * _DISTANCES)  # z - 1
        logs = -np.log1p(-steps[..., None] * np.minimum(widths, widest)[..., None, :]).sum(-1) / 2
        logs = logs + steps * (laser / (1 - steps * widest) + dark)
        shape = -1, len(groups), len(_DISTANCES), 1
        self._log_means, self._log_z = logs.reshape(shape), np.log1p(steps).reshape(shape)

    def beyond(self, group: int, size: int) -> Array:
        """The log of the bound on `P(n ≥ L)` for each `L` below `size`, shape (members, size)."""
        logs = self._log_means[:, group] - self._log_z[:, group] * np.arange(size)
        return np.minimum(logs.min(axis=1), 0)

    def levels(
        self, group: int, channel: Channel, log_errors: Array, above_report: bool = False
    ) -> float:
        """The fewest levels that keep within the errors, or infinity if those are too many.

        Args:
            log_errors: For each member and report. Either axis may have the length 1.
            above_report: Whether the levels are counted from each report on, and not from 0.
        """
        highest = max(channel.reports)
        size = max(_FIRST_SIZE, 1 << (2 * highest + channel.kind.settles + 2).bit_length() - 1)
        while size * (size if channel.transmission < 1 else highest + 1) <= _RESPONSE_ROOM:
            left_out = self.beyond(group, size)[:, None] + _tabulated(channel, size)[1]
            levels = (left_out > log_errors[..., None]).sum(axis=-1).max(axis=0)
            if levels.max() < size and size > channel.kind.settles + 1:
                return int((levels - np.array(channel.reports) * above_report).max())
            size *= 2
        return np.inf
