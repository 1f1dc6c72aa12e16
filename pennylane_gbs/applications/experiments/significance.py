"""The chance that data from a model look as far off as some data do.

The z-scores are strongly correlated, and far from normal where events are rare. So a pool of shots
is simulated once, and many experiments are drawn from it. Each is compared with the pool, as the
data are with the model. What is too rare for the pool is covered by Markov's inequality.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...errors import LimitError
from ...formats.files.triples import all_triples
from ...gaussian.light import Light
from ...numerics.rows import distinct_rows
from ...optics.detectors.banks import CLICKS, NamedBank
from ...optics.detectors.dark_counts import with_dark_counts
from ...sampling.base import Limits, Request, Sampler
from ...sampling.choice import choose
from ...sampling.moment_matching import MomentMatching
from ...sampling.schedule import Job, available_cores
from ...types import Array

_EXPERIMENTS, _TAIL = 500, 0.08
_FEWEST_EVENTS = 30
"""A statistic is simulated only if the pool has this many events for it."""

_POOL = 20_000
"""Shots that the pool should have, if the data have many."""

_FOR_RARE = 0.05
"""The part of the error rate that goes to the rare entries."""

_FOR_TRIPLES, _MOST_TRIPLES = 0.2, 1000
"""The part that goes to the triples, and how many of them are simulated."""

NAMES = ("means", "covariances", "totals", "mean total")


class Scores(NamedTuple):
    """z-scores, with NaN for what was not measured.

    `noise` is the part of each total's variance that comes from the model's own estimate of it.
    """

    means: Array
    covariances: Array
    totals: Array
    mean_total: float
    noise: Array
    triples: Array | None


class Verdict(NamedTuple):
    p_value: float
    worst: str
    notes: list[str]


def chance_bound(entries: int) -> float:
    """A χ² per entry that is seldom exceeded by chance.

    It is the bound of Laurent and Massart at 1e-4, with half the entries taken as independent.
    """
    return 1 + 8.5 / entries**0.5 + 36 / entries


def within_chance(reduced_chi_square: float, entries: int) -> bool:
    return bool(reduced_chi_square <= chance_bound(entries))


def verdict(
    scores: Scores,
    light: Light,
    detector: NamedBank,
    dark_counts: Array,
    shots: int,
    rng: np.random.Generator,
) -> Verdict:
    observed = (*scores[:3], np.array([scores.mean_total]))
    measured = tuple((~np.isnan(z)).tobytes() for z in observed)
    setting = (
        dark_counts.tobytes(),
        shots,
        measured,
        scores.noise.tobytes(),
        int(rng.integers(2**63)),
    )
    triples = b"" if scores.triples is None else (~np.isnan(scores.triples)).tobytes()
    common, simulated, is_exact, third = _under_the_model(light, detector, *setting, triples)
    tested = [k for k, own in enumerate(common) if own.any()]
    chances, notes = {}, []
    if tested:
        each = [
            _tail(column, x)
            for column, x in zip(simulated.T, _squares(observed, common), strict=True)
        ]
        chances[NAMES[tested[int(np.argmin(each))]]] = _least(simulated, min(each)) / (
            1 - _FOR_RARE
        )
    others = [~own for own in common]
    others[1] = np.triu(others[1], detector == CLICKS)
    rare = np.concatenate([z[~np.isnan(z) & own] for z, own in zip(observed, others, strict=True)])
    if len(rare):
        bound = 1 / max(np.mean(rare**2), 1e-300)
        chances["rare events"] = bound / (_FOR_RARE if tested else 1)
    if scores.triples is not None:
        if len(third.chosen):
            chance = _tail(third.squares, float(np.mean(scores.triples[third.chosen] ** 2)))
            chances = {name: x / (1 - _FOR_TRIPLES) for name, x in chances.items()}
            chances["triples"] = chance / _FOR_TRIPLES
        notes += _left_out(len(third.chosen), np.sum(~np.isnan(scores.triples)), detector)
    if not tested:
        notes.append("All events are rare, so the p-value is only a conservative bound.")
    if 2 in tested and scores.noise[common[2]].mean() > 0.2:
        notes.append(
            "The model's totals are noisy estimates, which makes the p-value conservative. A lower "
            "rtol takes more time, and tests them more sharply."
        )
    if not is_exact:
        notes.append("The p-value comes from experiments that the approximate sampler simulated.")
    worst = min(chances, key=lambda name: chances[name])
    return Verdict(float(min(chances[worst], 1)), worst, notes)


def _left_out(used: int, measured: int, detector: NamedBank) -> list[str]:
    if used == measured:
        return []
    if used:
        return [f"The p-value uses {used:,} of the triples, drawn from those that are not rare."]
    cause = "their events are too rare"
    if detector.counts_photons:
        cause = "those of counts have tails too heavy"
    return [f"The p-value leaves the triples out, since {cause} for it to keep its error rate."]


class _Triples(NamedTuple):
    """Those that the p-value uses, and their mean square z-score in each experiment."""

    chosen: Array = np.zeros(0, int)
    squares: Array = np.zeros(0)


def _simulated_triples(
    rows: Array, shots: int, measured: Array, rng: np.random.Generator
) -> _Triples:
    """To first order, a cumulant is the mean of `y_i y_j y_k - C_jk y_i - C_ik y_j - C_ij y_k`."""
    chosen = rng.permutation(np.flatnonzero(measured))[:_MOST_TRIPLES]
    y = (rows - rows.mean(axis=0)).T.astype(np.float32, "C")
    pairs, unusual = y @ y.T / len(rows), np.abs(y) > 0.5
    i, j, k = all_triples(len(y))[:, chosen]
    terms = y[i] * y[j] * y[k]
    for a, b, other in ((i, j, k), (i, k, j), (j, k, i)):
        terms -= pairs[a, b, None] * y[other]
    events = np.sum(unusual[i] & unusual[j] & unusual[k], axis=1)
    is_common = (events >= _FEWEST_EVENTS) & (terms.std(axis=1) > 1e-5)
    if not is_common.any():
        return _Triples()
    terms = terms[is_common] / terms[is_common].std(axis=1, keepdims=True)
    tallies = rng.multinomial(shots, np.full(len(rows), 1 / len(rows)), _EXPERIMENTS)
    z = terms @ ((tallies - shots / len(rows)) / shots**0.5).astype(np.float32).T
    return _Triples(chosen[is_common], np.mean(z**2, axis=0))


@lru_cache(1)
def _under_the_model(
    light: Light,
    detector: NamedBank,
    dark_counts: bytes,
    shots: int,
    measured: tuple,
    noise: bytes,
    seed: int,
    triples: bytes,
) -> tuple[list[Array], Array, bool, _Triples]:
    """The common entries, their `_squares` in each experiment, whether shots were exact; triples.

    Arrays come as bytes, so that many data sets can be tested against one simulation.
    """
    rng, known = np.random.default_rng(seed), [np.frombuffer(x, bool) for x in measured]
    rows, is_exact = _simulated(light, detector, np.frombuffer(dark_counts), shots, rng)
    pool = _Pool(rows, shots, len(known[2]), bool(known[1].any()))
    common = [
        own.reshape(seen.shape) & seen for own, seen in zip(known, pool.is_common, strict=True)
    ]
    common[1] = np.triu(common[1], detector == CLICKS)  # a click's variance follows from its mean
    simulated = [_squares(z, common) for z in pool.experiments(np.frombuffer(noise), rng)]
    third = _Triples()
    if triples and not detector.counts_photons:
        third = _simulated_triples(rows[:_POOL], shots, np.frombuffer(triples, bool), rng)
    return common, np.array(simulated), is_exact, third


def _squares(scores: tuple[Array, ...], common: list[Array]) -> list[float]:
    return [np.mean(z[own] ** 2) for z, own in zip(scores, common, strict=True) if own.any()]


def _tail(simulated: Array, value: float) -> float:
    """`P(simulated ≥ value)`. Beyond the largest few, the tail is taken as exponential."""
    edge = np.quantile(simulated, 1 - _TAIL)
    beyond = simulated[simulated > edge * (1 + 1e-6)]
    if value <= edge * (1 + 1e-6) or not len(beyond):
        return max(float(np.mean(simulated >= value * (1 - 1e-6))), 1 / len(simulated))
    return float(len(beyond) / len(simulated) * np.exp(-(value - edge) / np.mean(beyond - edge)))


def _least(simulated: Array, least: float) -> float:
    """The probability that the smallest p-value of several statistics is this low."""
    ranks = len(simulated) - np.argsort(np.argsort(simulated, axis=0), axis=0)
    found = float(np.mean(ranks.min(axis=1) / len(simulated) <= least))
    return max(found, least) if found > 0.03 else min(least * simulated.shape[1], 0.03)


def _simulated(
    light: Light, detector: NamedBank, dark_counts: Array, shots: int, rng: np.random.Generator
) -> tuple[Array, bool]:
    """As many shots as are useful and affordable, and whether they are exact."""
    seconds = float(np.clip(0.5 * (light.modes / 60) ** 3, 0.5, 15))
    wanted = int(np.clip(30 * shots, 2000, max(5e6 / light.modes, 5000)))
    sampler: Sampler | None = None
    with suppress(LimitError):
        (sampler,) = choose(light, Request(wanted, detector), Limits(max_photons=1e9))
    if sampler is None or sampler.seconds * min(wanted, _POOL) > 2 * seconds:
        sampler = MomentMatching(light, Limits(max_photons=1e9))
    size = min(wanted, max(int(seconds / sampler.seconds), 1000))
    seeds, request = [int(rng.integers(2**63))], Request(size, detector)
    (record,) = Job([sampler], seeds, request, available_cores(), None, False).draw(0, size)
    photons = with_dark_counts(record.dense().detected, dark_counts, rng)
    return detector.report(photons), not isinstance(sampler, MomentMatching)


class _Pool:
    """Simulated shots, with the means and variances of all that is measured of them."""

    def __init__(self, rows: Array, shots: int, totals: int, with_pairs: bool) -> None:
        affordable = max(int(1e8 / (rows.shape[1] ** 2 + 2000)), _POOL)
        distinct, self.index = distinct_rows(rows)
        if min(shots, len(distinct)) > affordable:
            distinct, self.index = distinct_rows(rows[:affordable])
        counts = np.bincount(self.index)
        self.shots, self.chances, self.with_pairs = shots, counts / counts.sum(), with_pairs
        self.totals = np.minimum(distinct.sum(axis=1), totals).astype(np.int64)
        self.fractions = np.bincount(self.totals, self.chances, totals + 1)
        self.centred = centred = (distinct - self.chances @ distinct).astype(np.float32)
        weighted = centred.T * self.chances.astype(np.float32)
        self.pairs = weighted @ centred
        variances = self.pairs.diagonal()
        by_pair = (weighted * centred.T) @ centred**2 - self.pairs**2
        by_pair = by_pair + (np.outer(variances, variances) + self.pairs**2) / (shots - 1)
        spreads = (
            variances,
            by_pair,
            (self.fractions * (1 - self.fractions))[:-1],
            self.pairs.sum()[None],
        )
        self.errors = [np.sqrt(np.maximum(x.astype(float), 1e-300) / shots) for x in spreads]

        unusual = (np.abs(centred) > 0.5).astype(np.float32)
        together = (unusual.T * counts.astype(np.float32)) @ unusual
        events = (
            together.diagonal(),
            together,
            (self.fractions * counts.sum())[:-1],
            np.trace(together)[None],
        )
        self.is_common = [
            (x >= _FEWEST_EVENTS) & (y > 1e-9) for x, y in zip(events, spreads, strict=True)
        ]

    def experiments(self, noise: Array, rng: np.random.Generator) -> Iterator[tuple[Array, ...]]:
        """The z-scores of each. The errors of the model's totals rise and fall together."""
        for _ in range(_EXPERIMENTS):
            if self.shots < len(self.centred):
                drawn = self.index[rng.integers(len(self.index), size=self.shots)]
                rows, weights = self.centred[drawn], np.float32(1 / self.shots)
                fractions: Array = (
                    np.bincount(self.totals[drawn], None, len(self.fractions)) / self.shots
                )
                means = np.full(self.shots, weights) @ rows
                pairs = rows.T @ rows * weights - self.pairs if self.with_pairs else 0
            else:
                found = rng.multinomial(self.shots, self.chances) / self.shots
                changes = (found - self.chances).astype(np.float32)
                fractions = np.bincount(self.totals, found, len(self.fractions))
                means = changes @ self.centred
                pairs = (self.centred.T * changes) @ self.centred if self.with_pairs else 0
            pairs = (
                (pairs - np.outer(means, means) + self.pairs / self.shots)
                * self.shots
                / (self.shots - 1)
            )
            totals = (fractions - self.fractions)[:-1] / self.errors[2]
            totals = totals * np.sqrt(1 - noise) + rng.normal() * np.sqrt(noise) * rng.choice(
                [-1, 1], len(noise)
            )
            yield (
                means / self.errors[0],
                pairs / self.errors[1],
                totals,
                means.sum() / self.errors[3],
            )
