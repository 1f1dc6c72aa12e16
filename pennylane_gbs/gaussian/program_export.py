"""Strawberry Fields programs that prepare a given state.

They use squeezers and interferometers directly. `GraphEmbed` would rescale the matrix, and neither
it nor `Gaussian` survives being saved as Blackbird.
"""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.inputs import DETECTORS, check_choice
from .._core.strawberry import strawberryfields
from .._core.types import Array
from .kernel import Kernel

if TYPE_CHECKING:
    from .state import GaussianState


def takagi(matrix: Array) -> tuple[Array, Array]:
    """`matrix = U diag(values) Uᵀ` with `U` unitary and falling values, however degenerate."""
    modes = len(matrix)
    values, vectors = np.linalg.eigh(
        Kernel.of(matrix.real, matrix.imag, None, None).joined().matrix
    )
    values, vectors = values[::-1][:modes], vectors[:, ::-1][:, :modes]
    # Eigenvectors near zero may be multiples of one another by i; any orthonormal ones will do.
    unitary, triangle = np.linalg.qr(vectors[:modes] + 1j * vectors[modes:])
    return np.maximum(values, 0), unitary * np.exp(1j * np.angle(triangle.diagonal()))


def program_of(state: "GaussianState", detector: str | None, name: str) -> Any:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name must be a Blackbird identifier, but got {name!r}. Use a letter, followed by "
            "letters, digits and underscores."
        )
    state._check()
    sf, modes = strawberryfields(), list(range(state.modes))
    program, ops, light = sf.Program(state.modes, name=name), sf.ops, state._lossless

    def each(gate: Any, *columns: Array) -> None:
        for mode, args in enumerate(np.column_stack(columns).tolist()):
            program.append(gate(*args), [mode])

    if state._thermal is None:
        complex_ = np.iscomplexobj(state._pairs)
        values, unitary = takagi(state._pairs) if complex_ else np.linalg.eigh(state._pairs)
        squeezing = -np.arctanh(values)
    else:
        occupations, first, squeezing, unitary = _mixed(light.covariance())
        each(ops.Thermal, occupations)
        program.append(ops.Interferometer(first), modes)
    each(ops.Sgate, squeezing)
    program.append(ops.Interferometer(unitary.astype(complex)), modes)
    if state._loops is not None:
        alpha = light.mean().reshape(2, -1).T @ [0.5, 0.5j]
        each(ops.Dgate, np.abs(alpha), np.angle(alpha))
    if state._transmission is not None:
        each(ops.LossChannel, state._transmission)
    if detector is not None:
        counting = check_choice(detector, DETECTORS, "detector") == "pnr"
        program.append(ops.MeasureFock() if counting else ops.MeasureThreshold(), modes)
    return program


def _mixed(cov: Array) -> tuple[Array, Array, Array, Array]:
    """Thermal occupations, an interferometer, squeezers and another (Williamson, Bloch-Messiah)."""
    from thewalrus.decompositions import williamson

    modes = len(cov) // 2
    diagonal, symplectic = williamson(cov)
    # The symplectic matrix is a passive one, then the positive one of a pure state.
    husimi = (symplectic @ symplectic.T + np.eye(len(cov))) / 2
    kernel = np.eye(len(cov)) - np.linalg.inv(husimi)
    values, last = takagi(kernel[:modes, :modes] + 1j * kernel[:modes, modes:])
    stretch = np.arctanh(values)
    passive = np.block([[last.real, -last.imag], [last.imag, last.real]])
    rest = np.exp(np.concatenate([-stretch, stretch]))[:, None] * (passive.T @ symplectic)
    left, _, right = np.linalg.svd(rest[:modes, :modes] + 1j * rest[modes:, :modes])
    return np.maximum(diagonal.diagonal()[:modes] - 1, 0) / 2, left @ right, -stretch, last
