"""The cells of the series: patterns of photon numbers, and Fock entries of the kept modes."""

import math
from typing import NamedTuple

import numpy as np

from ...numerics.rows import places_in, remembered, rows_below
from ...types import Array

SHARE = 5 / 16
"""The weight of the detectors' equation. With 0.1 or 1, some displaced heralds are unstable."""

PATTERN_LIMIT = 2**22
"""The most patterns in a series."""


class Patterns(NamedTuple):
    """Some patterns and all below them, in the order of their totals.

    Attributes:
        totals: Shape (patterns,).
        below: The pattern with one photon fewer in each detector, or -1: (patterns, detectors).
        above: The same with one photon more.
        given: Where each of the given patterns stands.
        reach: How far back `below` reads at most.
    """

    totals: Array
    below: Array
    above: Array
    given: Array
    reach: int


@remembered
def box_of(levels: tuple[int, ...]) -> Patterns:
    """All patterns below these levels. The first detector is the leading digit of `given`."""
    numbers = np.arange(math.prod(levels))
    strides = np.array([math.prod(levels[k + 1 :]) for k in range(len(levels))], int)
    photons = numbers[:, None] // strides % np.array(levels, int)
    return _in_order(photons, numbers[:, None] - strides, numbers)


@remembered
def patterns_below(rows: Array) -> Patterns | None:
    """These distinct patterns and all below them. None if those are past the limit."""
    levels = tuple((rows.max(axis=0) + 1).tolist())
    size = math.prod(levels)
    if size <= PATTERN_LIMIT and (rows + 1 == levels).all(axis=1).any():
        box = box_of(levels)
        return box._replace(
            given=box.given[np.ravel_multi_index(rows.T, levels) if levels else [0]]
        )
    if (photons := rows_below(rows, 4 * PATTERN_LIMIT // max(len(levels), 4))) is None:
        return None
    below = [
        places_in(photons, np.maximum(photons - one, 0)) for one in np.eye(len(levels), dtype=int)
    ]
    return _in_order(photons, np.transpose(below), places_in(photons, rows))


def _in_order(photons: Array, below: Array, given: Array) -> Patterns:
    totals = photons.sum(axis=1)
    order = np.argsort(totals, kind="stable")
    places = np.argsort(order)
    has_photon = photons[order] > 0
    below = np.where(has_photon, places[below[order] * has_photon], -1).astype(np.int32)
    patterns, detectors = np.nonzero(has_photon)
    above = np.full(below.shape, -1, np.int32)
    above[below[patterns, detectors], detectors] = patterns
    reach = (patterns - below[patterns, detectors]).max(initial=0)
    return Patterns(totals[order], below, above, places[given], int(reach))


class Entries(NamedTuple):
    """The Fock entries of `F` and those of `u`, each in the order of their degrees.

    Without a displacement, `F` has only those of even degree, and `u` only the odd ones. An *axis*
    is a kept ket or bra. An entry without a photon on an axis has the root 0 there.

    Attributes:
        places: Where each entry of `F` lies in the flattened density matrix.
        degrees: Its number of photons on all axes.
        mirrors: The entry with its kets and bras exchanged.
        in_u: The entry of `u` with one photon fewer on each axis, shape (entries, axes).
        roots: The root of its own photon number on each axis, in the same shape.
        in_f, u_roots: The same from each entry of `u` to those of `F`.
    """

    places: Array
    degrees: Array
    mirrors: Array
    in_u: Array
    roots: Array
    in_f: Array
    u_roots: Array


@remembered
def entries_of(cutoffs: tuple[int, ...], is_displaced: bool) -> Entries:
    size, levels = math.prod(cutoffs), cutoffs * 2
    strides = np.array([math.prod(levels[k + 1 :]) for k in range(len(levels))], np.int32)
    photons = np.arange(size**2, dtype=np.int32)[:, None] // strides % np.array(levels, np.int32)
    degrees = photons.sum(axis=1)
    order = np.argsort(degrees, kind="stable")
    of_f, of_u = (order if is_displaced else order[degrees[order] % 2 == k] for k in (0, 1))
    numbers = np.zeros(size**2, np.uint32)
    numbers[of_f], numbers[of_u] = np.arange(len(of_f)), np.arange(len(of_u))

    def lowered(places: Array) -> tuple[Array, Array]:
        has_photon = photons[places] > 0
        return numbers[(places[:, None] - strides) * has_photon], np.sqrt(
            photons[places], dtype=float
        )

    mirrors = numbers[of_f % size * size + of_f // size]
    return Entries(of_f, degrees[of_f], mirrors, *lowered(of_f), *lowered(of_u))
