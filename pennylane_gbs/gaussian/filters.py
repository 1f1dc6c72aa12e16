"""Weights and loss, which act on each photon alone and so can be kept apart from the light.

However they alternate, together they give each emitted photon one weight if it is detected and
another if it is lost. So a graph stays a graph behind any number of them.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np
from autograd.tracer import getval

from ..autodiff.tracing import embedded
from ..optics.gates.arguments import check_root
from ..types import Array, Tensor
from .forms import Form


class Filter(NamedTuple):
    """One value per mode: its transmission if `is_loss`, and otherwise its weight."""

    values: Tensor
    is_loss: bool

    def placed(self, modes: Array, total: int) -> "Filter":
        """This filter on `modes`, among `total` modes that it leaves alone."""
        if modes.tolist() == list(range(total)):
            return self
        others = ~np.isin(np.arange(total), modes)
        return self._replace(values=embedded(self.values, modes, total, 1) + others)


class Tilt(NamedTuple):
    """`P(detected, lost) ∝ P_source(n) · Π binomial(n, detected) · d^detected · l^lost`.

    Attributes:
        weights: The weight `d + l` of an emitted photon.
        detected: The weight `d` of one that reaches its detector.
        lost: The weight `l` of one that does not, or None without loss.
        transmission: `d / (d + l)` in plain numbers, or None without loss.
    """

    weights: Tensor
    detected: Tensor
    lost: Tensor | None
    transmission: Array | None


def tilt_of(filters: Sequence[Filter], modes: int) -> Tilt:
    """What these filters do together."""
    weights = detected = ones = np.ones(modes)
    lost = transmission = None
    for values, is_loss in filters:
        if is_loss:
            lost = (0.0 if lost is None else lost) + detected * (1 - values)
            transmission = (1.0 if transmission is None else transmission) * getval(values)
            detected = detected * values
        elif lost is None:
            weights = detected = values if detected is ones else detected * values
        else:
            detected = detected * values
            weights = detected + lost
            total = getval(weights)
            transmission = np.divide(getval(detected), total, np.ones(total.shape), where=total > 0)
    return Tilt(weights, detected, lost, transmission)


def merged_into(source: Form, filters: Sequence[Filter]) -> Form:
    """The light behind these filters."""
    check_roots(filters)
    for is_loss, run in groupby(filters, lambda each: each.is_loss):
        if is_loss:
            source = source.lossy(reduce(operator.mul, (values for values, _ in run)))
        else:
            for weights, _ in run:
                source = source.weighted(weights)
    return source


def check_roots(filters: Sequence[Filter], modes: Array | slice = slice(None)) -> None:
    """Refuse filters whose square roots have no derivative on these modes."""
    for values, is_loss in filters:
        check_root(values[..., modes], "transmission" if is_loss else "weight")
