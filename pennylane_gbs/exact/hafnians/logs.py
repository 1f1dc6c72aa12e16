"""Logarithms of loop hafnians, each good to 1e-9 however small the hafnian is."""

from collections.abc import Iterator
from functools import partial

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.tracing import scatter
from ...errors import LimitError
from ...numerics import precision
from ...numerics.generating import LoopMatrix
from ...types import Array, Tensor
from .expansion import (
    TERM_LIMIT,
    Expansion,
    entries_and_support,
    evaluate,
    expand,
    fullest,
    is_hopeless,
)

_BATCH_TERMS = 2_000_000

_LOG_RANGE, _MOST_PHOTONS, _LOG_CANCELLED = 300, 300, 14
"""Doubles suffice if these are limits on `|log bound|`, on the photons, and on
`log(bound / |hafnian|)`. The bound is the sum of the sizes of the hafnian's terms.
"""

_DOUBLE_BITS, _WANTED_BITS = 53, 50


def _batches(rows: Array, support: Array, remedy: str) -> Iterator[tuple[Array, Expansion]]:
    """Consecutive runs of rows, each with its expansion."""
    hopeless, expansion = is_hopeless(rows, support, TERM_LIMIT), None
    if not hopeless:
        expansion = expand(rows, support, _BATCH_TERMS if len(rows) > 1 else TERM_LIMIT)
    if expansion is not None:
        yield rows, expansion
    elif len(rows) > 1 and not hopeless:
        for half in np.array_split(rows, 2):
            yield from _batches(half, support, remedy)
    else:
        raise LimitError(
            f"The hafnian of a pattern of size {fullest(rows).sum()} needs more than "
            f"the limit of {TERM_LIMIT:.0e} terms, which is about 28 photons in distinct modes, "
            f"or 14 in a mixed state. {remedy}"
        )


def _log_modulus(expansion: Expansion, *entries: Tensor) -> Tensor:
    return precision.log(sum(part * part for part in evaluate(expansion, *entries))) / 2


def log_hafnians(rows: Array, form: LoopMatrix, remedy: str) -> Tensor:
    """`log |lhaf(form, repeated as in each row)|`, good to 1e-9, and -inf where that vanishes."""
    entries, support = entries_and_support(form)
    return anp.concatenate(
        [_log_batch(*batch, entries, support) for batch in _batches(rows, support, remedy)]
    )


def _log_batch(rows: Array, expansion: Expansion, entries: list[Tensor], support: Array) -> Tensor:
    """Log-hafnians, in doubles where those provably suffice and otherwise in more bits.

    The hafnian of the moduli of the entries is a `bound` on the terms, and so on their rounding.
    """
    numbers = [getval(part) for part in entries]
    moduli = np.abs(numbers[0]) if len(numbers) == 1 else np.hypot(*numbers)
    with np.errstate(all="ignore"):
        logs, bound = _log_modulus(expansion, *numbers), _log_modulus(expansion, moduli)
        is_in_range = (np.abs(bound) < _LOG_RANGE) & (rows.sum(axis=1) < _MOST_PHOTONS)
        quick = is_in_range & (logs > bound - _LOG_CANCELLED)
        possible = quick if quick.all() else evaluate(expansion, np.sign(moduli))[0] != 0

    def only(chosen: Array) -> Expansion:
        return expand(rows[chosen], support, TERM_LIMIT)  # type: ignore[return-value]

    result = np.where(quick, 0.0, -np.inf)
    if quick.any():
        found = logs[quick]
        if any(map(isbox, entries)):
            found = _log_modulus(expansion if quick.all() else only(quick), *entries)
        result = result + scatter(found, np.flatnonzero(quick), len(rows))

    open_rows = np.flatnonzero(possible & ~quick)
    # Squeezed, displaced light cancels by under a bit for each photon. What is still noise after
    # the last precision is zero by interference.
    for bits in (192, 768, 3072 + 2 * int(rows.sum(axis=1).max())):
        if not len(open_rows):
            break
        function = partial(_log_modulus, only(open_rows))
        bound = precision.precisely(function, _DOUBLE_BITS, moduli)
        logs = precision.precisely(function, bits, *numbers)
        settled = logs > bound - (bits - _WANTED_BITS) * np.log(2)
        done, found, open_rows = open_rows[settled], logs[settled], open_rows[~settled]
        if len(done) and any(map(isbox, entries)):
            found = precision.precisely(partial(_log_modulus, only(done)), bits, *entries)
        result = anp.where(np.isin(np.arange(len(rows)), done), 0.0, result)
        result = result + scatter(found, done, len(rows))
    return result
