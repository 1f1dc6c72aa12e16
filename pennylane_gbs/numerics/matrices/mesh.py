"""The unitary of a rectangular mesh of beamsplitters.

Layer `l` couples the modes `(k, k + 1)` for `k = l % 2, l % 2 + 2, …` (Clements et al.,
arXiv:1603.08788). The backward sweep undoes the beamsplitters one by one, so it stores nothing.
"""

from functools import partial

import autograd.numpy as anp
import numpy as np

from ...autodiff.tracing import Function, accelerated
from ...types import Array, Tensor
from ..compiled import vectorised
from ..generating import block


def layer_sizes(modes: int, beamsplitters: int) -> list[int]:
    """The beamsplitters in each of the fewest whole layers that hold this many."""
    sizes: list[int] = []
    while beamsplitters > 0 and modes > 1:
        sizes.append((modes - len(sizes) % 2) // 2)
        beamsplitters -= sizes[-1]
    return sizes


def upper_modes(modes: int, beamsplitters: int) -> list[Array]:
    """For each layer, the first mode of each of its beamsplitters."""
    layers = range(len(layer_sizes(modes, beamsplitters)))
    return [np.arange(layer % 2, modes - 1, 2) for layer in layers]


def passive_symplectic(real: Tensor, imag: Tensor) -> Tensor:
    """What `a → (real + i·imag) a` does to the quadratures, as a stack of matrices."""
    return anp.reshape(block(real, -imag, imag, real), (-1, *[2 * real.shape[-1]] * 2))


def mesh_symplectic(theta: Tensor, phi: Tensor, modes: int) -> Tensor:
    """`passive_symplectic` of the mesh's unitary. Differentiable to any order."""
    uppers = upper_modes(modes, len(theta))
    function = accelerated(partial(_by_layers, uppers, modes), partial(_by_sweeps, uppers, modes))
    return function(theta, phi)


def _by_layers(uppers: list[Array], modes: int, theta: Tensor, phi: Tensor) -> Tensor:
    count = len(theta)
    reflected = anp.exp(1j * phi) * anp.sin(theta)
    straight = anp.concatenate([anp.cos(theta), np.ones(1)])
    across = anp.concatenate([-anp.conj(reflected), np.zeros(1), reflected])
    unitary, start = np.eye(modes, dtype=complex), 0
    for upper in uppers:
        gate, partner = np.full(modes, count), np.arange(modes)
        gate[upper] = gate[upper + 1] = start + np.arange(len(upper))
        partner[upper], partner[upper + 1] = upper + 1, upper
        side = np.where(partner < np.arange(modes), gate + count + 1, gate)
        unitary = straight[gate, None] * unitary + across[side, None] * unitary[partner]
        start += len(upper)
    return passive_symplectic(anp.real(unitary), anp.imag(unitary))


def _by_sweeps(uppers: list[Array], modes: int, theta: Array, phi: Array) -> tuple[Array, Function]:
    upper = np.concatenate([np.zeros(0, dtype=np.int64), *uppers])
    angles = np.stack([np.cos(theta), np.sin(theta), np.cos(phi), np.sin(phi)], axis=1)
    unitary = np.stack([np.eye(modes), np.zeros((modes, modes))])
    _forward(unitary, upper, angles)

    def backward(cotangent: Array) -> Array:
        gradients = np.empty((2, len(upper)))
        (xx, xp), (px, pp) = cotangent.reshape(2, modes, 2, modes).swapaxes(1, 2)
        gradient = np.ascontiguousarray(np.stack([xx + pp, px - xp]), dtype=float)
        _backward(unitary.copy(), gradient, upper, angles, gradients)
        return gradients

    return passive_symplectic(*unitary), backward


@vectorised
def _mix(matrix: Array, k: int, t: float, x: float, y: float) -> None:
    """Multiply the rows k and k + 1 by `[[t, -r̄], [r, t]]`, where `r = x + iy`."""
    a, b, c, d = matrix[0, k], matrix[1, k], matrix[0, k + 1], matrix[1, k + 1]
    for j in range(len(a)):
        ar, ai, br, bi = a[j], b[j], c[j], d[j]
        a[j] = t * ar - x * br - y * bi
        b[j] = t * ai - x * bi + y * br
        c[j] = t * br + x * ar - y * ai
        d[j] = t * bi + x * ai + y * ar


@vectorised
def _forward(unitary: Array, upper: Array, angles: Array) -> None:
    for gate in range(len(upper)):
        t, s = angles[gate, 0], angles[gate, 1]
        _mix(unitary, upper[gate], t, s * angles[gate, 2], s * angles[gate, 3])


@vectorised
def _backward(
    unitary: Array, gradient: Array, upper: Array, angles: Array, gradients: Array
) -> None:
    for gate in range(len(upper) - 1, -1, -1):
        k, t, s = upper[gate], angles[gate, 0], angles[gate, 1]
        cos, sin = angles[gate, 2], angles[gate, 3]
        _mix(unitary, k, t, -s * cos, -s * sin)
        a, b, c, d = unitary[0, k], unitary[1, k], unitary[0, k + 1], unitary[1, k + 1]
        e, f, g, h = gradient[0, k], gradient[1, k], gradient[0, k + 1], gradient[1, k + 1]
        by_t = by_x = by_y = 0.0
        for j in range(len(a)):
            by_t += e[j] * a[j] + f[j] * b[j] + g[j] * c[j] + h[j] * d[j]
            by_x += g[j] * a[j] + h[j] * b[j] - e[j] * c[j] - f[j] * d[j]
            by_y += h[j] * a[j] - g[j] * b[j] - e[j] * d[j] + f[j] * c[j]
        gradients[0, gate] = t * (cos * by_x + sin * by_y) - s * by_t
        gradients[1, gate] = s * (cos * by_y - sin * by_x)
        _mix(gradient, k, t, -s * cos, -s * sin)
