"""`qml.probs`: of the patterns on some wires, or of their total."""

import math

import numpy as np
from pennylane.exceptions import DeviceError

from ...autodiff.tracing import scatter
from ...errors import LimitError
from ...exact.distributions import PATTERN_LIMIT, all_patterns
from ...exact.model import Model
from ...numerics.rows import dense
from ...types import Array, Tensor
from ..ops.observables import Clicks, Photons
from .base import Average, Setting
from .weighted import Shots

PROBS_LIMIT = 2**26
"""The most entries in a table of all outcomes."""


def levels_of(setting: Setting, wires: int) -> int:
    """How many outcomes of each wire a table lists."""
    levels = setting.cutoff if setting.readout.usual.counts_photons else 2
    if levels is None:
        raise DeviceError(
            "qml.probs needs a cutoff with detector='pnr', since photon counts have no upper "
            "bound. Use qml.device('gbs.waw', cutoff=...), or qml.counts."
        )
    check_table(levels, wires)
    return levels


def check_table(levels: int, wires: int) -> None:
    if levels**wires > PROBS_LIMIT:
        raise LimitError(
            f"A table of all outcomes would have {levels}^{wires} entries, past the limit of "
            f"2^26. Measure fewer wires, or use qml.counts or gbs.log_prob."
        )


class Probs(Average):
    """`qml.probs` of patterns. The first wire is the leading digit."""

    name = "qml.probs"
    follows_selection = broadcasts = True

    def check(self) -> None:
        self.levels = levels_of(self.setting, len(self.columns))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.levels ** len(self.columns),)

    def exact(self, model: Model) -> Tensor:
        if not model.readout.usual.counts_photons:
            return model.click_probabilities(self.columns)
        if self.shape[0] > 10 * PATTERN_LIMIT:
            raise LimitError(
                f"Exact qml.probs has {self.shape[0]:.2g} entries, past the limit of "
                f"{10 * PATTERN_LIMIT:.0e}. Lower the cutoff, measure fewer wires, or set shots."
            )
        patterns = all_patterns(self.levels, len(self.columns))
        return model.count_probabilities(self.columns, patterns)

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
        self.levels = levels_of(self.setting, 1) if self.sees_counts else len(self.columns) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.levels,)

    def exact(self, model: Model) -> Tensor:
        if self.sees_counts:
            return model.photon_totals(self.columns, self.levels)
        return model.click_totals(self.columns)

    def estimate(self, shots: Shots) -> Tensor:
        totals = shots.values(self.expression).astype(int)
        return _histogram(totals[..., None], shots.weights.each, self.levels)


def _histogram(outcomes: Array, weights: Tensor, levels: int) -> Tensor:
    """The total weight of each pattern, for `outcomes` of shape (..., shots, wires).

    Outcomes past the last level go to one more bin, which is dropped.
    """
    *batch, _, wires = outcomes.shape
    size, members = levels**wires, math.prod(batch)
    index = outcomes @ levels ** np.arange(wires)[::-1]
    index = np.where((outcomes < levels).all(axis=-1), index, size)
    if not batch:
        return scatter(weights, index, size + 1)[:size]
    index += (size + 1) * np.arange(members)[:, None]
    tallies = scatter(weights * np.ones(index.shape), index, members * (size + 1))
    return tallies.reshape(members, size + 1)[:, :size]
