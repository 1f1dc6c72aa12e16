"""A click without the photons that it hides.

Spread a pulse over many detectors, and stop at the first photon (Bulmer et al., arXiv:2108.01622).
In the limit of many this is exact. Heterodyne the rest of the pulse: a mode in the state `ψ(z)`
then leaves the amplitude `ψ′(u)`, which is one row of a hafnian, however bright the mode is.
"""

import math

import numpy as np
from scipy.special import gammaln

from ..types import Array
from .compiled import vectorised


@vectorised
def radius(rng: np.random.Generator, count: int) -> tuple[float, float]:
    """`|u|`, and the intensity of the part of the pulse that follows the first of these photons."""
    intensity = rng.standard_gamma(count)
    return math.sqrt(rng.random() ** (1 / count) * intensity), intensity


@vectorised
def direction(rng: np.random.Generator, series: Array, terms: int) -> complex:
    """A point `t` on the unit circle, with a density in proportion to `|Σ series_n tⁿ|²`."""
    bound = 0.0
    for n in range(terms):
        bound += math.sqrt(series[n].real ** 2 + series[n].imag ** 2)
    while True:
        angle = 2 * math.pi * rng.random()
        point, value = complex(math.cos(angle), math.sin(angle)), 0j
        for n in range(terms - 1, -1, -1):
            value = value * point + series[n]
        value *= 1 / bound
        if not value.real**2 + value.imag**2 < rng.random():
            return point


@vectorised
def arrive(
    rng: np.random.Generator,
    count: int,
    polynomial: Array,
    degree: int,
    y: complex,
    squeeze: complex,
    work: Array,
) -> tuple[complex, float, complex]:
    """`u`, the intensity, and `ψ′ / exp` at `u`, for `ψ = polynomial · exp(squeeze·z²/2 + y·z)`."""
    size, intensity = radius(rng, count)
    gaussian, series = work[0], work[1]  # Taylor series in z / |u|
    drive, pairing = y * size, squeeze * size * size
    peak = 2 * (abs(drive) + abs(pairing))
    gaussian[0], gaussian[1], terms, largest, scale = 1, drive, 2, 1.0, 1.0
    while terms + degree < len(series) - 1:
        last = abs(gaussian[terms - 1].real) + abs(gaussian[terms - 1].imag)
        before = abs(gaussian[terms - 2].real) + abs(gaussian[terms - 2].imag)
        largest = max(largest, last)
        if terms > peak + 2 and last + before < 1e-14 * largest:
            break
        gaussian[terms] = (drive * gaussian[terms - 1] + pairing * gaussian[terms - 2]) * (
            1 / terms
        )
        terms += 1
        if largest > 1e50:
            for n in range(terms):
                gaussian[n] *= 1e-50
            largest *= 1e-50
    for n in range(terms + degree):
        series[n] = 0
    for power in range(degree + 1):
        factor = polynomial[power] * scale
        for n in range(terms):
            series[power + n] += factor * gaussian[n]
        scale *= size
    for n in range(1, terms + degree):
        series[n - 1] = series[n] * n
    point = size * direction(rng, series, terms + degree - 1)

    value, slope = 0j, 0j
    for power in range(degree, -1, -1):
        value, slope = value * point + polynomial[power], slope * point + value
    return point, intensity, slope + value * (y + squeeze * point)


def arrive_by_amplitudes(
    rng: np.random.Generator, count: int, amplitudes: Array
) -> tuple[complex, float]:
    """`u` and the intensity, from the Fock amplitudes of `ψ`."""
    size, intensity = radius(rng, count)
    levels = np.arange(1, len(amplitudes))
    with np.errstate(divide="ignore"):
        logs = np.log(amplitudes[1:] * levels) + levels * np.log(size) - gammaln(levels + 1) / 2
    series = np.exp(logs - logs.real.max())
    return size * direction(rng, series, len(series)), intensity
