"""How the solvers move the weights.

The default is the cross-entropy method (Rubinstein, 1997) on `log w`: each step multiplies a
weight by a power of how much more often its mode clicked in the best shots than in all of them.
This follows the sampled gradient of a rank-based cost, with each component divided by about its
variance. Ranks matter because the mean energy is dominated by the spread of the click count.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...inputs.checks import as_count
from ...training.parametrizations import normalised
from ...types import Array
from .weighted_base import WeightedBase

ELITE = 0.05
"""The fraction of shots that a step moves toward."""

PAPER_STEPS = 100
PAPER_STEPSIZE = 3e-4

_RATE = 1.5
_PHOTONS_A_CLICK = 3
_LOWEST_LOG = -25.0
_FLOOR = 1e-12
_OVERHEAD = 50
"""A step takes a time in proportion to its modes plus about this many."""


class Objective(Protocol):
    """A problem, and the record of what has been seen of it."""

    def observe(self, clicks: Array, searching: bool) -> tuple[Array, Array]:
        """Record a step. Returns the shots that were worth comparing, and the best of them."""

    def start(self, run: int) -> Array:
        """The logarithms of the weights with which this run begins. `-inf` rules a mode out."""

    @property
    def clicks_wanted(self) -> int:
        """About how many clicks a better answer would have."""

    @property
    def solved(self) -> bool:
        """Whether nothing better is wanted."""


def as_restarts(restarts: int | None, modes: int, polish: bool) -> int:
    """The number of restarts. Larger problems get more, until their steps get costly."""
    if restarts is not None:
        return as_count(restarts, "restarts")
    restarts = min(modes**2 // 32, 200, 2 * 10**7 // (modes**2 + 10**5))
    return max(restarts // (4 if polish else 1), 12)


def elite_by_count(clicks: Array, merits: Array, wanted: int) -> tuple[Array, Array]:
    """The shots near the wanted size, and those that stand out among their own click count."""
    counts = clicks.sum(axis=1)
    near = (counts >= min(max(wanted - 4, 3), wanted)) & (counts <= wanted + 12)
    clicks, counts, merits = clicks[near], counts[near], merits[near]
    if not len(clicks):
        return clicks, clicks
    peers = np.maximum(np.bincount(counts), 1)
    lead = merits - (np.bincount(counts, merits) / peers)[counts]
    scores = lead / (np.sqrt(np.bincount(counts, lead**2) / peers)[counts] + 1e-9)
    return clicks, clicks[(scores >= np.quantile(scores, 1 - ELITE)) & (lead > 1e-9)]


def search(sampler: WeightedBase, objective: Objective, restarts: int, steps: int) -> None:
    """Short runs from fresh weights. Each ends when it has settled on one set of modes.

    A run on a part of the modes is quicker, and counts as that part of a restart.
    """
    run, spent = 0, 0.0
    while spent < restarts:
        sampler.begin_run()
        # Reused shots seldom fall within a small part of the modes, so they get no such start.
        logs, settled = objective.start(0 if sampler.reuses_shots else run), 0
        allowed = np.isfinite(logs)
        run, spent = run + 1, spent + (allowed.sum() + _OVERHEAD) / (sampler.modes + _OVERHEAD)
        for _ in range(steps):
            wanted = max(objective.clicks_wanted, 1)
            sampler.aim(np.exp(logs) * allowed, _PHOTONS_A_CLICK * wanted, "photons")
            compared, best = objective.observe(sampler.clicks(), searching=True)
            if objective.solved:
                return
            if not len(best):
                break
            rates, smoothing = compared.mean(axis=0), 0.1 * wanted / sampler.modes
            moves = _RATE * np.log((best.mean(axis=0) + smoothing) / (rates + smoothing))
            logs = np.maximum(logs + moves - (logs + moves).max(), _LOWEST_LOG)
            settled += (best == best[0]).all() or rates.sum() ** 2 < (wanted + 1) * (rates @ rates)
            if settled == 2:
                break


def concentrate(sampler: WeightedBase, objective: Objective, answer: Array, steps: int) -> Array:
    """Train toward one outcome with the whole photon budget. Returns the last step's clicks."""
    sampler.end_search()
    logs, clean = np.zeros(sampler.modes), 0
    for _ in range(steps):
        sampler.aim(np.exp(logs), sampler.max_photons if answer.any() else 1e-4, "photons")
        clicks = sampler.clicks()
        objective.observe(clicks, searching=False)
        rates = clicks.mean(axis=0)
        clean += not rates[~answer].any()
        if clean == 2 or not answer.any():
            break
        # The modes of the answer are alike to the base, so they stay at equal weights.
        logs = np.maximum(logs - ~answer * (1 + rates), _LOWEST_LOG)
    return clicks


def follow_paper(
    sampler: WeightedBase,
    objective: Objective,
    energies: Callable[[Array], Array],
    mean_clicks: float,
    steps: int,
) -> Array:
    """Momentum on direct weights; then clip, normalise and rescale. Returns the last clicks.

    The paper gives no step size, and this one suits energies of the size of its clique cost.
    """
    sampler.begin_run()
    weights, velocity = np.full(sampler.modes, 1 / sampler.modes), np.zeros(sampler.modes)
    for _ in range(steps):
        sampler.aim(np.maximum(weights, _FLOOR), mean_clicks, "clicks")
        clicks, gradient = sampler.clicks_and_gradient(energies)
        objective.observe(clicks, searching=True)
        velocity = 0.9 * velocity + PAPER_STEPSIZE * gradient
        weights = normalised(weights - velocity)
    return clicks
