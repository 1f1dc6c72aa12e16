"""Gates that prepare a given state.

They are squeezers and interferometers. Strawberry Fields' `GraphEmbed` would rescale the matrix,
and neither it nor `Gaussian` survives being saved as Blackbird.

A remote job is found again by a hash of its text, so no digit of the results here may change.
"""

import numpy as np

from ..formats.programs.strawberry import needing_numba_cache
from ..numerics.matrices.takagi import takagi
from ..optics.gates.base import Gate
from ..optics.gates.lossy import Loss, Thermal
from ..optics.gates.matrices import Interferometer
from ..optics.gates.unitary import Displacement, Squeezing
from ..types import Array
from .forms import Bargmann, Moments


def gates_for(light: Bargmann, moments: Moments, transmission: Array | None) -> list[Gate]:
    """The gates that make this light, given in both its forms, and then lose some of it."""
    modes, gates = np.arange(light.modes), []
    if light.pure:
        decompose = takagi if np.iscomplexobj(light.pairs) else np.linalg.eigh
        values, unitary = decompose(light.pairs)
        squeezing = -np.arctanh(values)
    else:
        cov = moments.excess + moments.excess.T + np.eye(2 * light.modes)
        occupations, first, squeezing, unitary = _mixed(cov)
        gates.append(Thermal.each(modes, occupations))
        gates.append(Interferometer.across(modes, first))
    gates.append(Squeezing.each(modes, squeezing))
    gates.append(Interferometer.across(modes, unitary.astype(complex)))
    if light.loops is not None:
        alpha = (2**0.5 * moments.mean).reshape(2, -1).T @ [0.5, 0.5j]
        gates.append(Displacement.each(modes, np.abs(alpha), np.angle(alpha)))
    if transmission is not None:
        gates.append(Loss.each(modes, transmission))
    return gates


def _mixed(cov: Array) -> tuple[Array, Array, Array, Array]:
    """Thermal occupations, an interferometer, squeezers and another (Williamson, Bloch-Messiah)."""
    with needing_numba_cache():
        from thewalrus.decompositions import williamson

    modes = len(cov) // 2
    diagonal, symplectic = williamson(cov)
    # The symplectic matrix is a passive one, then the positive one of a pure state.
    husimi = (symplectic @ symplectic.T + np.eye(len(cov))) / 2
    matrix = np.eye(len(cov)) - np.linalg.inv(husimi)
    values, last = takagi(matrix[:modes, :modes] + 1j * matrix[:modes, modes:])
    stretch = np.arctanh(values)
    passive = np.block([[last.real, -last.imag], [last.imag, last.real]])
    rest = np.exp(np.concatenate([-stretch, stretch]))[:, None] * (passive.T @ symplectic)
    left, _, right = np.linalg.svd(rest[:modes, :modes] + 1j * rest[modes:, :modes])
    return np.maximum(diagonal.diagonal()[:modes] - 1, 0) / 2, left @ right, -stretch, last
