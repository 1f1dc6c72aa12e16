"""The exact distribution of the total photon number, in one or several groups of modes.

With `w = 1 / (1 - z)`, the generating function of a total is

    G(z) = det((E + w) / w)^(-1/2) · exp(-b·(E + w)⁻¹ b / 2)

for the excess covariance `E` and the mean `b`. On the unit circle `Re w = 1/2`, so that `E + w`
has its eigenvalues in the right half-plane, and their principal roots give the right branch. A
Fourier transform then yields the probabilities, to about 1e-15 each. The circle gets so many points
that less than 1e-17 lies beyond them.
"""

import math
from collections.abc import Callable, Sequence

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.tracing import accelerated
from ..errors import LimitError
from ..types import Array, Tensor
from .forms import Moments

_WORK_LIMIT = 2e11
_ENTRY_LIMIT = 1e8


def total_distribution(light: Moments, dark_counts: Tensor, entries: int | None = None) -> Tensor:
    """The differentiable distribution of all photons and dark counts. By default, all of it."""
    mean = light.displacement
    if light.mean is None and not isbox(light.excess):
        values, vectors = np.linalg.eigvalsh(light.excess), None
    else:
        values, vectors = np.linalg.eigh(getval(light.excess))
    drives = np.zeros(len(values)) if vectors is None else getval(mean) @ vectors
    size = _reach(values, drives, getval(dark_counts))
    entries = entries or size
    size = max(size, entries)
    size += size % 2
    _check(size * len(values), 0)

    poles = _poles(size)[: size // 2]  # the other half are their conjugates
    ratios = values / poles[:, None]
    logs = np.log1p(2 * ratios.real + np.abs(ratios) ** 2) / 2 + 1j * np.angle(1 + ratios)
    resolved = 1 / (values + poles[:, None])
    generating = np.exp(
        -(logs.sum(axis=1) + resolved @ drives**2) / 2 - getval(dark_counts) / poles
    )
    turns = np.exp(-1j * np.pi * np.arange(entries) / size) * 2 / size

    def quick(*_: Array) -> tuple[Array, Callable]:
        def backward(cotangent: Array) -> list[Array | None]:
            weights = np.fft.fft(cotangent * turns, size)[: size // 2] * generating
            by_dark = -(weights @ (1 / poles)).real
            if vectors is None:
                return [None, None, by_dark]
            pulled = resolved * drives
            inner = ((pulled.T * weights) @ pulled - np.diag(weights @ resolved)).real / 2
            return [vectors @ inner @ vectors.T, -vectors @ (weights @ pulled).real, by_dark]

        return np.maximum((np.fft.fft(generating, size)[:entries] * turns).real, 0), backward

    def plain(excess: Tensor, mean: Tensor, rate: Tensor) -> Tensor:
        _check(size * len(values) ** 2, 0)
        shifted = (excess + anp.transpose(excess)) / 2 + poles[:, None, None] * np.eye(len(values))
        scales = np.exp(np.log(values + poles[:, None]).mean(axis=1))[:, None, None]
        roots = anp.linalg.det(shifted / scales) ** -0.5  # 1 in value, so on the principal branch
        exponents = -anp.sum(anp.linalg.inv(shifted) * anp.outer(mean, mean), axis=(1, 2)) / 2
        exponents = exponents - rate / poles
        moved = generating * roots * anp.exp(exponents - getval(exponents))
        waves = np.exp(-2j * np.pi * np.outer(np.arange(entries), np.arange(size // 2)) / size)
        return anp.real(turns * anp.dot(waves, moved))

    return accelerated(plain, quick)(light.excess, mean, dark_counts)


def joint_distribution(light: Moments, dark_counts: Array, groups: Sequence[Array]) -> Array:
    """The distribution of the totals in disjoint groups, one axis per group. In plain numbers."""
    sizes = []
    for group in groups:
        part = light.marginal(group)
        values, vectors = np.linalg.eigh(part.excess)
        drives = part.displacement @ vectors
        sizes.append(_reach(values, drives, dark_counts[group].sum()))
    rows = np.concatenate([np.concatenate([group, group + light.modes]) for group in groups])
    _check(math.prod(sizes), 100 * math.prod(sizes[:-1]) * (len(rows) ** 3 / 8 + 1e4))

    mean = light.displacement[rows]
    axes = [
        (2 * len(g), _poles(size), dark_counts[g].sum())
        for g, size in zip(groups, sizes, strict=True)
    ]
    table = np.fft.fftn(np.exp(_log_generating(light.excess[np.ix_(rows, rows)], mean, axes)))
    for size, counts in zip(sizes, np.indices(sizes, sparse=True), strict=True):
        table *= np.exp(-1j * np.pi * counts / size) / size
    return np.maximum(table.real, 0)


def _log_generating(excess: Array, mean: Array, axes: list[tuple[int, Array, float]]) -> Array:
    """The first group is eliminated at each of its points, which leaves a problem of this form."""
    (width, poles, dark_counts), rest = axes[0], axes[1:]
    block, own = excess[:width, :width], mean[:width]

    def log_det(matrix: Array) -> Array:
        return np.log(np.linalg.eigvals(matrix) + poles[:, None]).sum(axis=1)

    whole = log_det(block)
    logs = (width * np.log(poles) - whole) / 2 - dark_counts / poles
    if own.any():  # by the matrix determinant lemma
        logs -= np.expm1(log_det(block + np.outer(own, own)) - whole) / 2
    if not rest:
        return logs
    tables = []
    for pole, log in zip(poles, logs, strict=True):
        gain = np.linalg.solve(block + pole * np.eye(width), excess[:width, width:]).T
        left = excess[width:, width:] - gain @ excess[:width, width:]
        tables.append(log + _log_generating(left, mean[width:] - gain @ own, rest))
    return np.array(tables)


def _poles(size: int) -> Array:
    """`1 / (1 - z)` at even steps around the circle, which straddle `z = 1`."""
    return 0.5 + 0.5j / np.tan(np.pi * (np.arange(size) + 0.5) / size)


def _reach(values: Array, drives: Array, dark_counts: float) -> int:
    """A total beyond which the tail is below 1e-17, by Chernoff's bound `G(z) / zⁿ`."""
    steps = np.geomspace(1e-6, 0.97, 80) / max(np.abs(values).max(), 1e-4)  # z - 1
    gaps = 1 - np.outer(steps, values)
    logs = (steps[:, None] * drives**2 / gaps - np.log(gaps)).sum(axis=1) / 2
    return int(((logs + dark_counts * steps + 39.2) / np.log1p(steps)).min()) + 1


def _check(entries: float, work: float) -> None:
    if entries > _ENTRY_LIMIT or work > _WORK_LIMIT:
        raise LimitError(
            f"This distribution of photon totals needs {entries:.1e} numbers and {work:.1e} "
            f"steps, past the limits of {_ENTRY_LIMIT:.0e} and {_WORK_LIMIT:.0e}. Use fewer groups "
            "or dimmer light."
        )
