"""Probabilities of click patterns, differentiable. The first mode is the leading digit.

A pattern's probability is a signed sum over subsets of the modes, which can be written in two ways.
Weights against the vacuum (Torontonians) are compiled in 31 digits, which rare patterns need, but
overflow in bright light. The probabilities that a subset is silent never do. Those are summed in
doubles, or in MPFR where that would cancel.
"""

from collections.abc import Sequence
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import agreed, batch_of, check_room, each_member
from ..autodiff.stacks import column
from ..autodiff.tracing import crop, gather, root, scatter, with_value
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.precision import precisely
from ..optics.detectors.banks import CLICKS
from ..optics.detectors.dark_counts import added_to_clicks
from ..types import Array, Tensor
from .clicks.subsets import moebius
from .clicks.torontonian import (
    CANCELLING_BITS,
    all_torontonians,
    bordered,
    cancels,
    partitions_of,
    torontonians,
)
from .detection import detected
from .likelihood import log_probabilities
from .patterns import all_patterns

TABLE_LIMIT = 20
"""Most modes in a table of clicks."""

_DIM = -300.0
"""The log of the smallest vacuum probability against which Torontonians keep their digits."""

_FEW_LIT = 16
"""If no more detectors than this ever click, single patterns are read off their whole table."""

_NONE = np.zeros(0, int)


def click_totals(light: Light, groups: Sequence[Array], dark_counts: Tensor = None) -> Tensor:
    """The joint distribution of the clicks in disjoint groups, flattened."""
    modes = np.concatenate(groups)
    if len(modes) > TABLE_LIMIT:
        raise LimitError(
            f"The exact distribution of clicks on {len(modes)} wires is past the limit of "
            f"{TABLE_LIMIT}. Set shots, or use gbs.count_distribution, which estimates it at any "
            "size."
        )
    index = np.zeros(1, dtype=int)
    for group in groups:
        index = np.add.outer(index * (len(group) + 1), all_patterns(2, len(group)).sum(axis=1))
    return scatter(click_distribution(light, modes, dark_counts), index.ravel(), index.max() + 1)


def click_patterns(
    light: Light, modes: Array, rows: Array, dark_counts: Tensor, remedy: str
) -> Tensor:
    """The probabilities of distinct rows of clicks, with errors that are small beside their sum."""
    lit = rows.any(axis=0)
    if lit.sum() <= _FEW_LIT or dark_counts is not None:
        check_click_wires(lit.sum())
        kept = rows[:, lit] @ 2 ** np.arange(lit.sum())[::-1]
        return gather(click_distribution(light, modes[lit], dark_counts, modes[~lit], kept), kept)
    generating, weights, log_vacuum = detected(light, modes)
    if agreed(getval(log_vacuum) < _DIM) or light.trains_a_zero:
        logs = partial(log_probabilities, outcomes=rows, detector=CLICKS, remedy=remedy)
        return anp.exp(each_member(logs, light.marginal(modes)))
    matrix = bordered(generating.scaled(root(weights)))
    return torontonians(rows, matrix, remedy) * column(anp.exp(log_vacuum))


def click_distribution(
    light: Light,
    modes: Array,
    dark_counts: Tensor = None,
    silent: Array = _NONE,
    kept: Array | slice = slice(None),
) -> Tensor:
    """The probability of every click pattern on `modes`, with so many mean dark counts.

    The detectors on the modes `silent` must not click. The errors are small beside the total
    probability of the patterns `kept`.
    """
    check_click_wires(len(modes))
    batch = light.batch or batch_of([dark_counts], [1])
    check_room(batch, 2 ** len(modes))
    backwards = modes[::-1]  # in a table of subsets, the first mode is the lowest bit
    generating, weights, log_vacuum = detected(light, np.concatenate([backwards, silent]))

    def with_dark_counts(table: Tensor) -> Tensor:
        if dark_counts is None:
            return table
        table = added_to_clicks(table, gather(dark_counts, modes))
        return table * column(anp.exp(-anp.sum(gather(dark_counts, silent), axis=-1)))

    def from_silences(precise: bool) -> Tensor:
        table = partial(_from_silences, modes=backwards, silent=silent, precise=precise)
        return with_dark_counts(each_member(table, light))

    is_dim = agreed(getval(log_vacuum) > _DIM)
    if is_dim:
        matrix = bordered(generating.scaled(root(weights)).on(np.arange(len(modes))))
        table = with_dark_counts(all_torontonians(matrix, kept) * column(anp.exp(log_vacuum)))
        if not light.trains_a_zero:
            return with_value(table, np.maximum(getval(table), 0))
    else:
        table = from_silences(precise=False)
    numbers = getval(table)
    is_rare = agreed(cancels(numbers[..., kept].sum(axis=-1), numbers.shape[-1]))
    if is_dim or is_rare:
        # Dim light gets here only if a weight is trained at 0. It keeps the Torontonians' values,
        # and takes the derivatives from this table, which needs no root of the weights.
        table = from_silences(precise=is_rare)
    return with_value(table, np.maximum(numbers if is_dim else getval(table), 0))


def _from_silences(light: Light, modes: Array, silent: Array, precise: bool) -> Tensor:
    """The table by inclusion and exclusion, from the probability that each subset is silent."""
    every = np.concatenate([modes, silent])
    count = len(modes)
    generating = light.moment_generating.on(every)
    steps = -gather(light.tilt.detected, every)  # w (z - 1) at z = 0
    factor = 1.0
    if len(silent):
        silencing = steps * (np.arange(len(every)) >= count)
        factor = anp.exp(generating.log_partition(silencing))
        generating = generating.around(silencing).on(np.arange(count))
    if not count:
        return factor * np.ones(1)

    def table(matrix: Tensor, steps: Tensor) -> Tensor:
        return moebius(crop(partitions_of(matrix, steps), np.s_[::-1,]))

    function = partial(precisely, table, CANCELLING_BITS) if precise else table
    return factor * function(bordered(generating), steps[:count])


def check_click_wires(wires: int) -> None:
    if wires > TABLE_LIMIT:
        raise LimitError(
            f"The exact distribution of {wires} detectors has 2^{wires} entries; the limit is "
            f"{TABLE_LIMIT} wires. Measure or post-select fewer wires, or set shots."
        )
