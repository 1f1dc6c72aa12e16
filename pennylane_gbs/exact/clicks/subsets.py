"""`Z` on every subset of the modes, and the Möbius transform that makes click weights of it.

Each subset extends a smaller one by a Schur complement, so the whole table costs a constant number
of operations per entry (Kaposi et al., arXiv:2109.04528). Bit k of an index is mode k.

Three compiled sweeps take the same steps, each in the order that makes it quick. That of
`subsets_compiled.py` goes depth first, in 31 digits. `z_strings.py` takes many small sets with
their gradients, and `sampling/click_table.py` one large set without.
"""

import autograd.numpy as anp
import numpy as np
from autograd.extend import defvjp, primitive

from ...autodiff.tracing import crop, gather, submatrix
from ...numerics import precision
from ...numerics.generating import GeneratingFunction, Sector, eliminate
from ...types import Array, Tensor


def sweep(sector: Sector, steps: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """`det(I - K D)` and the exponent of `Z`, on every subset of some groups of rows.

    Each group in turn is either left out, or gets its weight. That doubles the last axis, and so
    gives its index a new leading bit. It is differentiable, and works in any precision.

    Args:
        sector: Many problems side by side: shapes (rows, rows, problems) and (rows, problems).
        steps: The weight of each group.
        width: The number of rows in a group.
    """
    determinant = np.ones(sector.matrix.shape[-1], dtype=int)
    exponent = np.zeros_like(determinant)
    for group in range(len(steps)):
        weighted, factor, extra = sector, 1, 0
        for _ in range(width):
            weighted, shift, term = eliminate(weighted, steps[group : group + 1])
            factor = factor * (1 + shift)
            extra = extra + term
        left_out = crop(sector.matrix, np.s_[width:, width:])
        matrix, loops = anp.concatenate([left_out, weighted.matrix], axis=2), None
        determinant = anp.concatenate([determinant, determinant * factor])
        if sector.loops is not None:
            loops = anp.concatenate([crop(sector.loops, np.s_[width:, :]), weighted.loops], axis=1)
            exponent = anp.concatenate([exponent, exponent + extra])
        sector = Sector(matrix, loops)
    return determinant, 0 if sector.loops is None else exponent


def subset_table(generating: GeneratingFunction, weights: Tensor) -> Tensor:
    """`Z(weights on S, zero elsewhere)` for every subset S."""
    determinants: Tensor = 1
    exponents: Tensor = 0
    rows = generating.rows(np.arange(generating.modes))
    for matrix, loops in generating.sectors:
        sector = Sector(
            anp.expand_dims(submatrix(matrix, rows), 2),
            None if loops is None else anp.expand_dims(gather(loops, rows), 1),
        )
        determinant, exponent = sweep(sector, weights, generating.width)
        determinants = determinants * determinant
        exponents = exponents + exponent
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
