"""The part of a gradient that no score can give.

Shots say nothing about outcomes that cannot occur yet, and little about those that hardly do. That
is so at four boundaries, and near them:

- a weight or a transmission of 0, where a mode never fires;
- a transmission of 1, where no photon is lost;
- a rate of 0, where there is no dark count;
- light that is pure in some modes, where no photon comes without its partner.

This file finds them, and takes those directions out of what the score sees. `device.companions`
puts them back.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.batches import Arrays
from ...autodiff.stacks import product
from ...autodiff.tracing import with_value
from ...gaussian.filters import Filter
from ...gaussian.forms import Bargmann
from ...gaussian.light import Light
from ...types import Array, Tensor
from .scores.base import Scoring
from .scores.zeros import moves

_NEAR, _ENOUGH_EVENTS = 0.02, 100
"""A boundary is near within this distance, unless so many shots would show its new outcomes."""

_BLIND, _FEW_EVENTS = 0.01, 5
"""The same for where a score is far off in most runs."""

_DIM = 2e-3
"""A weight is near 0 only below this, since training makes many weights small, and such a weight
takes further shots."""

_SHARE_OF_EVENTS = 1 / 3
"""Dim modes are raised until about this share of the shots has a photon in one of them."""

_WORTH_RAISING = 30
"""A dim mode is raised only if that makes it this many times as bright."""

_FAINT = 1e-12
"""Stands in for a weight of 0, so that the derivative there can be read off its logarithm."""


def near(shots: int) -> float:
    """The distance within which a boundary gets companions."""
    return min(_NEAR, _ENOUGH_EVENTS / shots)


def blind(shots: int) -> float:
    """The distance within which a derivative is refused, if it cannot have companions."""
    return min(_BLIND, _FEW_EVENTS / shots)


def dim_modes(light: Light, distance: float) -> Tensor:
    """The modes of light, which may be a batch, on which a trained filter is near 0."""
    least = min(distance, _DIM)
    trained = [getval(values) < least for values, _ in light.filters if isbox(values)]
    return reduce(np.logical_or, trained, np.zeros(light.modes, dtype=bool))


def is_nearly_pure(light: Light, distance: float, shots: int) -> Tensor:
    """For each member, whether its thermal block is trained, and is near 0 in some direction."""
    if not light.trains_source or not isbox(thermal := light.source.bargmann.thermal):
        return np.False_
    # Dim light has a small block wherever it is, so the distance is relative to its pairs.
    pairs = np.square(np.abs(getval(light.source.bargmann.pairs))).sum(axis=-1).max(axis=-1)
    return np.linalg.eigvalsh(getval(thermal))[..., 0] < np.maximum(distance * pairs, blind(shots))


def held(values: Tensor, where: Array) -> Tensor:
    """The values, with no derivative in these entries."""
    return anp.where(where, getval(values), values) if where.any() else values


# Weights and loss.


def transmission_of(light: Light) -> Tensor:
    """The chance that an emitted photon is detected, as a function of the filters."""
    weights, detected, _, transmission = light.tilt
    is_lit = getval(weights) > 0
    return with_value(detected / anp.where(is_lit, weights, 1.0) * is_lit, transmission)


def with_filters_held(light: Light, dim: Array, clear: Array) -> Light:
    """The same light, without derivatives on the `dim` modes and in the loss of `clear` ones."""
    filters = [Filter(held(light.tilt.weights, dim), is_loss=False)]
    if light.transmission is not None:
        filters.append(Filter(held(transmission_of(light), dim | clear), is_loss=True))
    return Light(light.source, tuple(filters))


def worth_raising(light: Light, dim: Array) -> Array:
    """Those `dim` modes that would fire far more often in a nearby state."""
    plain = light.detached
    could_have = np.minimum(_SHARE_OF_EVENTS / dim.sum(), plain.photons_per_weight)
    return dim & (could_have > _WORTH_RAISING * plain.mean_photons)


def raised(light: Light, dim: Array) -> Light:
    """Nearby light in plain numbers, in which the `dim` modes fire. It is under twice as likely."""
    plain = light.detached
    wanted = _SHARE_OF_EVENTS / dim.sum() / np.maximum(plain.photons_per_weight, _FAINT)
    scale = 1.0
    while True:
        filters = []
        for values, is_loss in light.filters:
            numbers = getval(values)
            if isbox(values) and is_loss:  # both fates of a photon have to occur
                least = np.minimum(wanted / np.maximum(plain.tilt.weights, _FAINT), 1 / 4)
                numbers = np.where(dim, np.clip(numbers, scale * least, 1 - scale / 4), numbers)
            elif isbox(values):
                numbers = np.maximum(numbers, dim * scale * np.minimum(wanted, 1))
            filters.append(Filter(numbers, is_loss))
        nearby = Light(plain.source, tuple(filters))
        with suppress(ValueError):  # it is not physical
            if nearby.check().log_partition - plain.log_partition < np.log(2):
                return nearby
        scale /= 2


def just_inside(light: Light, dim: Array) -> Light:
    """The light a hair off its boundary, with derivatives only in the filters of `dim` modes."""
    filters = []
    for values, is_loss in light.filters:
        if isbox(values):
            inside = np.clip(getval(values), _FAINT, 1 - _FAINT if is_loss else np.inf)
            values = anp.where(dim, with_value(values, inside), getval(values))
        filters.append(Filter(values, is_loss))
    return Light(light.detached.source, tuple(filters))


# Pure light that starts to be mixed.
#
# A change `dC` of the thermal block adds `Σ_jk dC_jk a_j† ρ a_k` to the state. Since
# `H(n) a_j† = a_j† H(n + e_j)`, the derivative of a mean is
#
#     d⟨H⟩ = Σ_j d_j E[u_j (H(n + e_j) - H(n))] + Cov(H, Σ_j w_j u_j),
#     u_j(n) = Re Σ_k dC_jk ⟨n| ρ a_k a_j† |n⟩ / P(n),
#
# for the weights `d` of a detected photon and `w` of an emitted one. And `u_j` is `dC_jj` plus an
# ordinary score: that of the substitution `z_j → z_j + Σ_k conj(dC_jk) z_k / 2` in the Bargmann
# function, which keeps pure light pure. So every sampler's own score gives it.


def pure_directions(light: Light, distance: float) -> Array:
    """The projector on the directions in which the thermal block is near 0."""
    values, vectors = np.linalg.eigh(getval(light.source.bargmann.thermal))
    vectors = vectors[:, values < distance]
    return vectors @ vectors.conj().T


def mixing(source: Bargmann, projector: Array) -> Tensor:
    """Zeros whose derivative is `dC` in these directions."""
    return product(projector, product(with_value(source.thermal, 0j * projector), projector))


def starts_to_mix(scoring: Scoring, projector: Array, slots: Sequence[int]) -> bool:
    """Whether the parameters in these slots move the thermal block in those directions."""
    return moves(lambda source: [mixing(source, projector)], scoring, slots)


def without_mixing(light: Light, projector: Array) -> Light:
    """The light whose score gives all of the gradient but the sum over added photons."""
    source = light.source.bargmann
    change = mixing(source, projector)
    source = replace(source, thermal=source.thermal - change)
    return Light(_substituted(source, getval(light.tilt.weights)[:, None] * change), light.filters)


def for_added_photon(scoring: Scoring, mode: int, row: Tensor) -> Scoring:
    """The scoring whose score, with `∂ log Z`, is `u_j - dC_jj`. `row` is that row of `dC`."""
    plain = scoring.light.detached

    def light_at(params: Sequence[Tensor]) -> Light:
        change = anp.outer(np.arange(plain.modes) == mode, params[0])
        return Light(_substituted(plain.source.bargmann, change), plain.filters)

    params = Arrays([row], [1])
    return replace(scoring, light=light_at(params), light_at=light_at, params=params)


def _substituted(source: Bargmann, change: Tensor) -> Bargmann:
    """The source with `z + conj(change) z / 2` in place of `z`, to first order in the change."""
    pairs, thermal, loops = source.parts
    step = anp.conj(change) / 2
    moved = product(getval(pairs), step)
    pairs = pairs + moved + anp.transpose(moved)
    if thermal is not None and getval(thermal).any():
        moved = product(getval(thermal), anp.conj(step))
        thermal = thermal + moved + anp.conj(anp.transpose(moved))
    else:
        thermal = None
    return Bargmann(pairs, thermal, None if loops is None else loops + anp.dot(getval(loops), step))
