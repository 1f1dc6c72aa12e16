"""`qml.probs`: of the patterns on some wires, or of their total."""

import math

import numpy as np
from pennylane.exceptions import DeviceError

from ...autodiff.tracing import scatter
from ...errors import LimitError
from ...exact.model import Model
from ...exact.patterns import PATTERN_LIMIT, patterns_within
from ...numerics.rows import dense
from ...types import Array, Tensor
from ..ops.observables import Clicks, Photons
from .base import Average, Setting
from .weighted import Shots

PROBS_LIMIT = 2**26
"""The most entries in a table of all outcomes."""


def levels_of(setting: Setting, columns: Array, name: str = "qml.probs") -> tuple[int, ...]:
    """How many outcomes of each wire a table lists."""
    if setting.readout.usual.counts_photons:
        return setting.cutoffs(columns, name)
    return (2,) * len(columns)


def check_table(levels: tuple[int, ...]) -> None:
    if math.prod(levels) > PROBS_LIMIT:
        size = f"{levels[0]}^{len(levels)}" if len(set(levels)) == 1 else f"{math.prod(levels):,}"
        raise LimitError(
            f"A table of all outcomes would have {size:.60} entries, past the limit of 2^26. "
            "Measure fewer wires, or use qml.counts or gbs.log_prob."
        )


class Probs(Average):
    """`qml.probs` of patterns. The first wire is the leading digit."""

    name = "qml.probs"
    follows_selection = broadcasts = True

    def check(self) -> None:
        self.levels = levels_of(self.setting, self.columns)
        check_table(self.levels)

    @property
    def shape(self) -> tuple[int, ...]:
        return (math.prod(self.levels),)

    def exact(self, model: Model) -> Tensor:
        if not model.readout.usual.counts_photons:
            return model.click_probabilities(self.columns)
        if self.shape[0] > 10 * PATTERN_LIMIT:
            raise LimitError(
                f"Exact qml.probs has {self.shape[0]:.2g} entries, past the limit of "
                f"{10 * PATTERN_LIMIT:.0e}. Lower the cutoff, measure fewer wires, or set shots."
            )
        return model.count_probabilities(self.columns, patterns_within(self.levels))

    def estimate(self, shots: Shots) -> Tensor:
        return _histogram(dense(shots.read(self.columns)), shots.weights.each, self.levels)


class Totals(Average):
    """`qml.probs(op=...)`: the distribution of the total of photons or of clicks."""

    name = "qml.probs"
    follows_selection = broadcasts = True

    def check(self) -> None:
        if not isinstance(self.process.obs, Photons | Clicks):
            raise DeviceError(
                f"qml.probs takes no observable but gbs.Photons or gbs.Clicks, and got "
                f"{self.process.obs.name}. Give it wires instead."
            )
        self.levels = len(self.columns) + 1
        if self.sees_counts:
            self.levels = max(levels_of(self.setting, self.columns))
            check_table((self.levels,))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.levels,)

    def exact(self, model: Model) -> Tensor:
        if self.sees_counts:
            return model.photon_totals(self.columns, self.levels)
        return model.click_totals(self.columns)

    def estimate(self, shots: Shots) -> Tensor:
        totals = shots.values(self.expression).astype(int)
        return _histogram(totals[..., None], shots.weights.each, (self.levels,))


def _histogram(outcomes: Array, weights: Tensor, levels: tuple[int, ...]) -> Tensor:
    """The total weight of each pattern, for `outcomes` of shape (..., shots, wires).

    Outcomes past the last level go to one more bin, which is dropped.
    """
    batch = outcomes.shape[:-2]
    size, members = math.prod(levels), math.prod(batch)
    index = outcomes @ (size // np.cumprod(levels))
    index = np.where((outcomes < levels).all(axis=-1), index, size)
    if not batch:
        return scatter(weights, index, size + 1)[:size]
    index += (size + 1) * np.arange(members)[:, None]
    tallies = scatter(weights * np.ones(index.shape), index, members * (size + 1))
    return tallies.reshape(members, size + 1)[:, :size]
