"""The density matrix of some modes in the Fock basis, with or without a herald on others.

A herald is a sum of Fock projectors, with dark counts too. A click is instead the identity less
the vacuum, except in weak light, where that would cancel and its few photon numbers are listed.
"""

import math
from itertools import product

import autograd.numpy as anp
import numpy as np
from scipy.special import gammaln

from ..autodiff.lift import join_complex
from ..autodiff.tracing import gather, root
from ..errors import LimitError, warn
from ..numerics.hafnians.fock_table import fock_entries
from ..numerics.kernel import LoopMatrix
from ..numerics.rows import distinct_rows
from ..types import Array, Tensor
from .detection import amplitudes, detected
from .distributions import all_patterns
from .filters import check_roots
from .light import Light
from .moments import click_means
from .selection import Selection

ENTRY_LIMIT = 2**26
"""Entries of a table of Fock amplitudes, which take 16 bytes each."""

RESULT_LIMIT = 2**22
_TRACED = -1
_CANCELS = 1e-7
"""A signed sum of terms near 1 keeps nine digits down to this size."""


def check_size(entries: float, limit: float = ENTRY_LIMIT) -> None:
    if entries > limit:
        raise LimitError(
            f"qml.density_matrix needs a table of {min(entries, 1e300):.2g} entries, past the "
            f"limit of {limit:.2g}. Lower the cutoff, or keep or post-select fewer wires and "
            "photons."
        )


def heralded(
    light: Light,
    modes: Array,
    cutoff: int,
    selection: Selection,
    dark_counts: Tensor,
    chance: float,
) -> Tensor:
    """The density matrix of `modes`, times the probability of the selection."""
    heralds = selection.modes
    rates = np.zeros(len(heralds)) if dark_counts is None else dark_counts[heralds]
    if selection.detector == "pnr":
        terms = selection.patterns if dark_counts is None else selection.patterns_or_fewer
    else:
        levels = _click_levels(light.detached, selection, chance)
        check_size(math.prod(map(len, levels)) * len(selection.patterns), 2**18)
        terms = np.array(list(product(*levels)))
    factors = np.ones(len(terms))
    if selection.detector == "threshold" or dark_counts is not None:
        check_size(len(terms) * len(selection.patterns))
        factors = _factors(selection, terms, rates)

    groups, group_of = distinct_rows((terms == _TRACED).astype(np.int64))
    check_size(len(groups) * 2**16)
    total = 0.0
    for group, traced in enumerate(groups > 0):
        own = np.flatnonzero(group_of == group)
        listed = terms[own][:, ~traced]
        total = total + projected(
            light, modes, cutoff, heralds[~traced], listed, gather(factors, own)
        )
    return total


def _click_levels(light: Light, selection: Selection, chance: float) -> list[list[int]]:
    """For each herald, the photon numbers to project on, and perhaps the identity."""
    chances, may_click = click_means(light)[selection.modes], selection.patterns.sum(axis=0) > 0
    levels, size = [[_TRACED, 0] if clicks else [0] for clicks in may_click], chance
    for k in np.argsort(chances):
        if size < _CANCELS and may_click[k] and chances[k] < 0.02:
            excess = light.moments.marginal(selection.modes[k : k + 1]).excess
            ratio = max(np.linalg.norm(excess, 2) + 2 * chances[k], 1e-30)  # of P(n + 1) to P(n)
            levels[k] = list(range(2 + int(np.log(1e-9 * chance) / np.log(ratio))))
            size /= max(chances[k], 1e-30)
    if size < _CANCELS / 100:
        warn(
            f"The clicks that herald this state are rare by interference, so its density matrix is "
            f"only good to about {1e-15 / size:.0e}. Herald with detector='pnr' for all digits."
        )
    return levels


def _factors(selection: Selection, terms: Array, rates: Tensor) -> Tensor:
    """The factor of each term in the operator of the selection."""
    table = 1.0
    for k, (reports, level) in enumerate(zip(selection.patterns.T, terms.T, strict=True)):
        reports, rate = reports[:, None], rates[k]
        if selection.detector == "pnr":
            added = np.maximum(reports - level, 0)
            powers = anp.stack([rate**n if n else 1.0 for n in range(added.max() + 1)])
            poisson = gather(powers, added) * anp.exp(-rate - gammaln(added + 1))
            table = table * poisson * (reports >= level)
        else:
            silent = anp.exp(-rate) * (level == 0)
            listed = (level > 0) - anp.expm1(-rate) * (level == 0)
            click = (level == _TRACED) - silent if _TRACED in level else listed
            table = table * (reports * click + (1 - reports) * silent)
    return anp.sum(table, axis=0)


def projected(
    light: Light, modes: Array, cutoff: int, heralds: Array, counts: Array, factors: Tensor
) -> Tensor:
    """`Σ_t factors[t] · ⟨counts[t]| ρ |counts[t]⟩` on `modes`. All other modes are traced out."""
    check_roots(light.filters)
    every, size = np.concatenate([modes, heralds]).astype(int), cutoff ** len(modes)
    box = size * math.prod((counts.max(axis=0) + 1).tolist())
    check_size(box)
    own = all_patterns(cutoff, len(modes))
    kets = np.hstack([np.tile(own, (len(counts), 1)), np.repeat(counts, size, axis=0)])
    pure_form = amplitudes(light) if len(every) == light.modes else None
    if pure_form is not None:
        form = _complex(pure_form, root(light.tilt.detected))
        vectors = anp.reshape(fock_entries(*form, kets[:, np.argsort(every)]), (len(counts), size))
        return anp.dot(vectors.T * factors, anp.conj(vectors)) * anp.exp(-light.log_partition)

    check_size(box**2)
    check_size(len(counts) * size**2, RESULT_LIMIT)
    kernel, weights, log_vacuum = detected(light, every)
    form = _complex(kernel.doubled(), anp.tile(root(weights), 2))
    kets = kets.reshape(len(counts), size, 1, -1).repeat(size, axis=2)
    rows = np.concatenate([kets, kets.swapaxes(1, 2)], axis=3).reshape(-1, 2 * len(every))
    entries = anp.reshape(fock_entries(*form, rows), (len(counts), -1))
    return anp.reshape(anp.dot(factors + 0j, entries), (size, size)) * anp.exp(log_vacuum)


def _complex(form: LoopMatrix, roots: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix and the loops, with each row scaled."""
    matrix = form.real + (0j if form.imag is None else 1j * form.imag)
    loops = 0j if form.loops_real is None else join_complex([form.loops_real, form.loops_imag])
    return matrix * anp.outer(roots, roots), loops * roots
