"""`Z` on every subset of the modes, and the Möbius transform that makes click weights of it.

Each subset extends a smaller one by a Schur complement, so the whole table costs a constant number
of operations per entry (Kaposi et al., arXiv:2109.04528). Bit k of an index is mode k.
"""

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from ...autodiff.tracing import crop, gather, submatrix
from ...types import Array, Tensor
from ..arithmetic import precision
from ..generating import GeneratingFunction, Sector, eliminate


def subset_table(generating: GeneratingFunction, weights: Tensor) -> Tensor:
    """`Z(weights on S, zero elsewhere)` for every subset S. Differentiable, in any precision."""
    determinants: Tensor = 1
    exponents: Tensor = 0
    rows, width = generating.rows(np.arange(generating.modes)), generating.width
    for matrix, loops in generating.sectors:
        sector = Sector(
            anp.expand_dims(submatrix(matrix, rows), 2),
            None if loops is None else anp.expand_dims(gather(loops, rows), 1),
        )
        determinant, exponent = np.ones(1, dtype=int), np.zeros(1, dtype=int)
        for mode in range(generating.modes):
            kept, factor, extra = sector, 1, 0
            for _ in range(width):
                kept, shift, term = eliminate(kept, weights[mode : mode + 1])
                factor, extra = factor * (1 + shift), extra + term
            skipped = crop(sector.matrix, np.s_[width:, width:])
            sector = sector._replace(matrix=anp.concatenate([skipped, kept.matrix], axis=2))
            determinant = anp.concatenate([determinant, determinant * factor])
            if loops is not None:
                skipped = crop(sector.loops, np.s_[width:, :])
                sector = sector._replace(loops=anp.concatenate([skipped, kept.loops], axis=1))
                exponent = anp.concatenate([exponent, exponent + extra])
        determinants = determinants * determinant
        exponents = exponents + (0 if loops is None else exponent)
    return precision.rsqrt(determinants) * (precision.exp(exponents) if anp.ndim(exponents) else 1)


@primitive
def moebius(table: Array) -> Array:
    """Entry x becomes `Σ_{S ⊆ x} (-1)^(|x| - |S|) table[S]`, along the last axis."""
    result = table.copy()
    for bit in range(table.shape[-1].bit_length() - 1):
        halves = result.reshape(-1, 2, 1 << bit)
        halves[:, 1] -= halves[:, 0]
    return result


_BACKWARDS = np.s_[..., ::-1]
defvjp(moebius, lambda ans, table: lambda g: crop(moebius(crop(g, _BACKWARDS)), _BACKWARDS))
