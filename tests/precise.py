"""Exact results of a few modes in mpmath, by closed forms that the package does not use.

A form `(A, b, c)` stands for `⟨z̄|ρ|y⟩ = c · exp(b·x + x·Ax/2)`, where `x` is all `z`, then all
`y`. Call everything inside `mp.workdps(DIGITS)`.
"""

import numpy as np
from mpmath import mp

DIGITS = 500


def moments(gates, modes):
    """`Q = ⟨{ξ, ξ†}⟩/2 + 1/2` and the mean of `ξ = (a, a†)`, for gates as in `optics`."""
    cov, mean = mp.eye(2 * modes) / 2, mp.zeros(2 * modes, 1)
    for name, args, wires in gates:
        first, second = (*map(mp.mpf, args), 0)[:2]
        i, j, phase = wires[0], wires[-1], mp.expj(second)
        keep, swap, noise = mp.eye(modes), mp.zeros(modes), mp.zeros(2 * modes)
        if name == "Squeezing":
            keep[i, i], swap[i, i] = mp.cosh(first), -phase * mp.sinh(first)
        elif name == "TwoModeSqueezing":
            keep[i, i] = keep[j, j] = mp.cosh(first)
            swap[i, j] = swap[j, i] = phase * mp.sinh(first)
        elif name == "Beamsplitter":
            keep[i, i] = keep[j, j] = mp.cos(first)
            keep[j, i], keep[i, j] = phase * mp.sin(first), -mp.sin(first) / phase
        elif name == "Displacement":
            mean[i] += first * phase
            mean[i + modes] += first / phase
        else:
            assert name in ("Loss", "ThermalLoss")
            keep[i, i] = mp.sqrt(first)
            noise[i, i] = noise[i + modes, i + modes] = (1 - first) * (second + 0.5)
        whole = mp.zeros(2 * modes)
        whole[:modes, :modes], whole[modes:, modes:] = keep, keep.conjugate()
        whole[:modes, modes:], whole[modes:, :modes] = swap, swap.conjugate()
        cov, mean = whole * cov * whole.H + noise, whole * mean
    return cov + mp.eye(2 * modes) / 2, mean


def part(matrix, rows, columns=(0,)):
    return mp.matrix([[matrix[i, j] for j in columns] for i in rows])


def swapped(size):
    return mp.matrix(np.roll(np.eye(size), size // 2, axis=0).tolist())


def form_of(gates, modes, wires):
    """The form of these wires, in this order."""
    husimi, mean = moments(gates, modes)
    rows = [*wires, *(wire + modes for wire in wires)]
    inverse, mean = part(husimi, rows, rows) ** -1, part(mean, rows)
    vacuum = mp.exp(-(mean.H * inverse * mean)[0] / 2) * mp.sqrt(mp.det(inverse))
    return (mp.eye(len(rows)) - inverse) * swapped(len(rows)), inverse * mean, vacuum


def traced(form, z):
    """`Tr[ρ zⁿ]` over the first mode. Of the last mode, that is a number."""
    matrix, loops, factor = form
    own = [0, len(loops) // 2]
    rest = [row for row in range(len(loops)) if row not in own]
    gap = mp.eye(2) - z * swapped(2) * part(matrix, own, own)
    gain, drive = gap**-1 * z * swapped(2), part(loops, own)
    factor *= mp.exp((drive.T * gain * drive)[0] / 2) / mp.sqrt(mp.det(gap))
    if not rest:
        return factor
    link = part(matrix, rest, own)
    return (
        part(matrix, rest, rest) + link * gain * link.T,
        part(loops, rest) + link * gain * drive,
        factor,
    )


def hermite(square, linear, most):
    """The Taylor coefficients of `exp(linear · x + square · x²/2)`."""
    terms = [mp.mpf(1), linear]
    for n in range(2, most + 1):
        terms.append((linear * terms[-1] + square * terms[-2]) / n)
    return terms


def entries(form, pairs):
    """The Fock entries of a form of two variables, at these pairs of photon numbers."""
    matrix, loops, factor = form
    left, right = (hermite(matrix[k, k], loops[k], max(x[k] for x in pairs)) for k in range(2))
    links = hermite(0, matrix[0, 1], max(map(min, pairs)))
    sums = (
        mp.fdot(links[: min(m, n) + 1], map(mp.fmul, left[m::-1], right[n::-1])) for m, n in pairs
    )
    roots = (mp.sqrt(mp.factorial(m) * mp.factorial(n)) for m, n in pairs)
    return np.array([factor * x * root for x, root in zip(sums, roots, strict=True)])


def amplitudes(form, pairs):
    """Those of a pure form of two modes, up to a common phase."""
    matrix, loops, factor = form
    return entries((matrix[:2, :2], loops[:2, 0], mp.sqrt(factor)), pairs)


def coefficient(function, count):
    """That of `z^count`, from a circle so small that later terms are below 1e-60."""
    points = count + 1
    radius = mp.mpf(10) ** (-60 / points) / 1000
    circle = [radius * mp.expjpi(mp.mpf(2 * k) / points) for k in range(points)]
    return sum(function(z) / z**count for z in circle) / points


def with_derivative(function, x):
    """The value and the derivative, as doubles."""
    step = mp.mpf(10) ** -20
    above, below = function(mp.mpf(x) + step), function(mp.mpf(x) - step)
    return (np.array(y, dtype=complex) for y in ((above + below) / 2, (above - below) / (2 * step)))
