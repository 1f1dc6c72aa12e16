"""The probabilities of the reports of any detectors, by the method that suits them."""

from functools import partial

import numpy as np

from ..autodiff.tracing import scatter
from ..gaussian.light import Light
from ..optics.detectors.banks import CLICKS, COUNTER
from ..optics.detectors.readout import Readout
from ..types import Array, Tensor
from .click_patterns import click_patterns
from .detection import fock_steps
from .distributions import pattern_distribution
from .fock.tolerance import Tolerance
from .hafnians.expansion import fullest
from .sums.choice import Summation, Table, wanted_of

_QUICK_TABLE = 10**8
"""Up to so many steps, a list of probabilities comes from Fock entries, if it can. They give
even the smallest with all its digits, where a sum is only as exact as the tolerance."""


def report_distribution(
    light: Light,
    dark_counts: Tensor,
    readout: Readout,
    columns: Array,
    rows: Array,
    tolerance: Tolerance,
    remedy: str,
) -> Tensor:
    """The probability of each of the distinct rows of reports of these detectors."""
    kind = readout.common(columns)
    if kind != COUNTER:
        can_occur = (rows <= readout.most(columns)).all(axis=1)
        if not can_occur.all():  # a report above a detector's highest has the probability 0
            found = report_distribution(
                light, dark_counts, readout, columns, rows[can_occur], tolerance, remedy
            )
            return scatter(found, np.flatnonzero(can_occur), len(rows))
    if kind == CLICKS:
        return click_patterns(light, columns, rows, dark_counts, remedy)
    if not rows.any():
        modes = readout.modes(columns)
        vacuum = np.zeros((1, len(modes)), int)
        return pattern_distribution(modes, vacuum, remedy, light, dark_counts, tolerance)
    table = count_table(light, columns, rows, remedy) if kind == COUNTER else None
    if table and tolerance.unit is not None and table.steps <= _QUICK_TABLE:
        table = table._replace(steps=0)
    summation = Summation(partial(wanted_of, readout, columns, rows), remedy, table)
    return summation.result(light, dark_counts, tolerance)


def count_table(light: Light, modes: Array, rows: Array, remedy: str) -> Table:
    """The way to these counts through Fock entries."""
    steps = fock_steps(light, len(modes), rows.max(axis=0), fullest(rows), len(rows) == 1)
    return Table(steps, partial(pattern_distribution, modes, rows, remedy))
