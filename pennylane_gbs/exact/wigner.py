"""`wigner`: the Wigner function of a density matrix, in any framework."""

from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import shape_of
from ..autodiff.lift import as_real, lift
from ..inputs.checks import as_array, as_tensor, check_square, real_tensor
from ..numerics.wigner import wigner_function
from ..types import Array, Tensor

_ASYMMETRY = 1e-4
"""How far from Hermitian a matrix may be, relative to its largest entry."""


def wigner(rho: Any, x: Any, p: Any) -> Tensor:
    r"""The Wigner function :math:`W(x, p)` of one mode, for :math:`\hbar = 2`.

    The vacuum has the variance 1, and a coherent state is centred on :math:`x + ip = 2\alpha`. The
    integral of :math:`W` is the trace of `rho`, so a trace below 1 shows too low a cutoff.

    Args:
        rho: A density matrix in the Fock basis, as `qml.density_matrix` gives for one wire: shape
            (cutoff, cutoff), or (batch, cutoff, cutoff).
        x: Positions, in any shape.
        p: Momenta, in a shape that broadcasts against that of `x`.

    Returns:
        Real numbers in the common shape of `x` and `p`, after any batch axis. They are
        differentiable in all three arguments.

    >>> (2 * np.pi * gbs.wigner(np.diag([0, 1]), [0, 1], 0)).round(3)  # one photon
    array([-1.,  0.])
    """
    if hasattr(rho, "to_program"):
        raise ValueError(
            "rho must be a density matrix, not a GaussianState. Return qml.density_matrix([wire]) "
            "from the circuit, in place of qml.state()."
        )
    rho, x, p = as_tensor(rho, "rho"), real_tensor(x, "x"), real_tensor(p, "p")
    batch = shape_of(rho)[:1] if len(shape_of(rho)) == 3 else ()
    check_square(shape_of(rho)[len(batch) :], "rho", "level")
    try:
        shape = np.broadcast_shapes(shape_of(x), shape_of(p))
    except ValueError:
        raise ValueError(
            f"x and p must broadcast, but have the shapes {shape_of(x)} and {shape_of(p)}. For a "
            "grid, pass x and p[:, None]."
        ) from None
    parts, rejoin = as_real([rho])

    def function(x: Tensor, p: Tensor, *parts: Tensor) -> Tensor:
        (matrix,) = rejoin(parts)
        check_hermitian(as_array(getval(matrix), "rho"))
        as_array(getval(x), "x")
        as_array(getval(p), "p")
        points = (anp.ravel(each + np.zeros(shape)) for each in (x, p))
        return anp.reshape(wigner_function(matrix, *points), batch + shape)

    return lift(function, [x, p, *parts], batch + shape)


def check_hermitian(rho: Array) -> None:
    if np.abs(rho - rho.conj().mT).max() > _ASYMMETRY * np.abs(rho).max():
        raise ValueError(
            "rho must be Hermitian. For a state vector, pass np.outer(psi, psi.conj())."
        )
