"""Counts of single modes, each outcome straight from its Fock entries.

Those are amplitudes if the light is pure and all of it is counted or kept. Otherwise they are
entries of the density matrix, whose table is the square of that. It then serves where nothing is
counted, and for few photons in many modes.
"""

import math
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.batches import batch_of, check_room
from ..autodiff.stacks import column, flat, outer, product, transposed
from ..autodiff.tracing import gather, root
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.generating import LoopMatrix
from ..numerics.rows import places_in, remembered, rows_below
from ..optics.detectors.banks import COUNTER
from ..optics.detectors.dark_counts import FAINTEST, added_to_counts
from ..types import Array, Tensor
from .accuracy import Tolerance
from .detection import amplitudes, detected
from .fock.entries import fock_entries, rough_steps
from .fock.table import ENTRY_LIMIT
from .form import log_vacuum_amplitude
from .hafnians.expansion import fullest
from .patterns import PATTERN_LIMIT, patterns_within
from .wanted import Wanted

_DOUBLING_STEPS = 3e5
"""What it takes to set up the entries of a density matrix."""


def steps_of_counts(wanted: Wanted, light: Light, has_dark_counts: bool) -> float:
    """The rough cost, or infinity if this method does not apply."""
    if not wanted.are_single(COUNTER):
        return np.inf
    seen = len(wanted.modes + wanted.silent + wanted.kept)
    copies = 1 if seen == light.modes and amplitudes(light) else 2
    is_large = len(wanted.rows) * math.prod(wanted.cutoffs) ** copies > ENTRY_LIMIT // 4
    if wanted.kept and (is_large or (wanted.kinds and (has_dark_counts or light.trains_a_zero))):
        return np.inf
    doubling = _DOUBLING_STEPS if copies == 2 and wanted.kinds else 0
    return _steps(wanted.rows, wanted.cutoffs, copies) + doubling


@remembered
def _steps(rows: Array, cutoffs: tuple[int, ...], copies: int) -> float:
    levels = np.array(cutoffs, int) - 1
    highest, hardest = (np.tile(np.append(levels, x), copies) for x in (rows.max(0), fullest(rows)))
    return rough_steps(highest, hardest, is_single=len(rows) == 1 and not cutoffs)


def of_counts(wanted: Wanted, light: Light, dark_counts: Tensor, tolerance: Tolerance) -> Tensor:
    """The result. It raises a `LimitError` if the entries turn out to be too costly."""
    rows = wanted.rows
    if wanted.kept:
        table = _states(wanted, light, tolerance)
    elif dark_counts is None:
        table = wanted.collected(column(_chances(wanted, rows, light, tolerance)))
    else:
        if (fewer := rows_below(rows, 10 * PATTERN_LIMIT)) is None:
            raise LimitError
        check_room(batch_of([dark_counts], [1]), len(fewer))
        rates = gather(dark_counts, np.array(wanted.modes, int))
        chances = added_to_counts(fewer, _chances(wanted, fewer, light, tolerance), rates)
        table = wanted.collected(column(gather(chances, places_in(fewer, rows))))
    if dark_counts is None:
        return table
    silence = anp.exp(-anp.sum(gather(dark_counts, np.array(wanted.silent, int)), axis=-1))
    return table * column(column(silence))


def _chances(wanted: Wanted, rows: Array, light: Light, tolerance: Tolerance) -> Tensor:
    check_room(light.batch, len(rows))
    modes = np.array(wanted.modes, int)
    weights = gather(light.tilt.detected, modes)
    # A root has no derivative at 0. There, the entries are taken at fixed weights, and the
    # dependence `Π wⁿ` of a probability on its weights is restored at the end.
    fixed = np.maximum(getval(weights), FAINTEST)
    form = _FockForm.of(
        light, modes, np.sqrt(fixed) if light.trains_a_zero else root(weights), wanted
    )
    if form.is_pure:
        entries = form.entries(rows, tolerance)
        table = anp.real(entries) ** 2 + anp.imag(entries) ** 2
    else:
        table = anp.real(form.entries(np.tile(rows, 2), tolerance))
    for k, counts in enumerate(rows.T) if light.trains_a_zero else ():
        table = table * (weights[..., k, None] / fixed[..., k, None]) ** counts
    return table


def _states(wanted: Wanted, light: Light, tolerance: Tolerance) -> Tensor:
    modes = np.array(wanted.kept + wanted.modes)
    form = _FockForm.of(light, modes, root(gather(light.tilt.detected, modes)), wanted)
    entries = form.entries(_rows(wanted.rows, wanted.cutoffs, form.is_pure), tolerance)
    entries = anp.reshape(entries, (*entries.shape[:-1], len(wanted.rows), -1))
    if not form.is_pure:
        return wanted.collected(entries)
    if wanted.is_summed and len(wanted.rows) > 1:
        return flat(product(transposed(entries), anp.conj(entries)))[..., None, :]
    return flat(outer(entries, anp.conj(entries)))


@remembered
def _rows(counts: Array, cutoffs: tuple[int, ...], is_pure: bool) -> Array:
    """For each row of counts, the photon numbers of each ket, or of each ket and each bra."""
    own, counts = patterns_within(cutoffs), counts.astype(np.int32)
    kets = np.hstack([np.tile(own, (len(counts), 1)), np.repeat(counts, len(own), axis=0)])
    if is_pure:
        return kets
    kets = kets.reshape(len(counts), len(own), 1, -1).repeat(len(own), axis=2)
    return np.concatenate([kets, kets.swapaxes(1, 2)], axis=3).reshape(-1, 2 * kets.shape[-1])


class _FockForm(NamedTuple):
    """The Gaussian function whose Fock entries are those of the light on some modes.

    Attributes:
        is_pure: Whether they are amplitudes. Otherwise the form has the rows of all kets, and then
            those of all bras.
    """

    form: LoopMatrix
    log_vacuum: Tensor
    is_pure: bool

    @classmethod
    def of(cls, light: Light, modes: Array, roots: Tensor, wanted: Wanted) -> "_FockForm":
        """`roots` are the square roots of the weights of `modes`."""
        every = np.append(modes, np.array(wanted.silent, int))
        if len(every) == light.modes and (pure := amplitudes(light)):
            log = log_vacuum_amplitude(light.source.fine_bargmann, light.tilt.detected)
            return cls(pure.on(modes).scaled(roots), log, is_pure=True)
        generating, _, log_vacuum = detected(light, every)
        generating = generating.on(np.arange(len(modes))) if wanted.silent else generating
        return cls(generating.scaled(roots).doubled(), log_vacuum, is_pure=False)

    def entries(self, rows: Array, tolerance: Tolerance) -> Tensor:
        """The entries in these rows. The tolerance is that of probabilities."""
        if self.is_pure and tolerance.unit is not None:
            tolerance = tolerance._replace(unit=tolerance.unit**0.5)
        if (found := fock_entries(self.form, self.log_vacuum, rows, tolerance)) is None:
            raise LimitError
        return found
