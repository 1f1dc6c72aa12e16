"""`validate`: are these data from this model?"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import binom

from ...exact.counting import CountDistribution
from ...exact.moments.triples import expected_triples
from ...exact.support import refuse_clicks
from ...formats.files.statistics import Statistics, as_order, as_statistics
from ...formats.files.triples import all_triples
from ...gaussian.bases import fixed_light
from ...inputs.checks import as_generator, as_rates, unwrapped
from ...inputs.labels import labels_of
from ...optics.detectors.banks import COUNTER, as_detector
from ...types import Array
from .model_totals import model_totals
from .scatter import expected_moments
from .significance import Scores, verdict, within_chance

_ROUNDING = 1e-14
"""A smaller difference between two moments counts as none."""

_NO_TOTALS = "The model's click totals are too noisy to be trusted, so the p-value leaves them out."


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The outcome of `validate`. It prints as a table. What was not measured is NaN or None.

    Attributes:
        means: The z-score of each mean: data minus model, in standard errors.
        covariances: The z-score of each covariance, shape (modes, modes).
        totals: The z-score of the fraction of shots with each total.
        distance: The total variation distance between the two distributions of the total.
        data: The statistics of the data.
        model: The statistics that the model predicts.
        p_value: The chance that data from the model look at least this far off. None in a result
            that an early release saved.
        worst: The statistic that is furthest off: "means", "covariances", "totals", "mean total",
            "triples" or "rare events".
        mean_total: The z-score of the mean of the total.
        noise: How much of `distance` is due to noise in the model's estimated totals; 0 if they are
            exact.
        notes: Any reasons why the p-value is conservative or approximate, or leaves something out.
        triples: The z-score of each third-order cumulant, in the order of `Statistics.triples`.
    """

    means: Array
    covariances: Array | None
    totals: Array | None
    distance: float | None
    data: Statistics
    model: Statistics
    p_value: float | None = None
    worst: str = ""
    mean_total: float | None = None
    noise: float = 0.0
    notes: Sequence[str] = ()
    triples: Array | None = None

    @property
    def scores(self) -> dict[str, Array]:
        """The measured z-scores of each kind, with each pair of modes once."""
        found = {"Means": self.means, "Covariances": self.covariances}
        found |= {"Triples": self.triples, "Totals": self.totals}
        if self.covariances is not None:
            found["Covariances"] = self.covariances[np.triu_indices(len(self.means))]
        return {name: z[~np.isnan(z)] for name, z in found.items() if z is not None}

    @property
    def slopes(self) -> dict[str, float]:
        """Of data against model, for the correlations of two and of three different modes.

        Each belongs to the least-squares line through the origin, and is 1 for the right model.
        It is noisy if the correlations are no larger than their standard errors, and NaN if the
        model has none.
        """
        data, model, slopes = self.data, self.model, {}
        if data.covariances is not None and model.covariances is not None:
            pairs = np.triu_indices(len(self.means), 1)
            slopes["Covariances"] = _slope(model.covariances[pairs], data.covariances[pairs])
        if data.triples is not None and model.triples is not None:
            slopes["Triples"] = _slope(model.triples, data.triples)
        return slopes

    @property
    def consistent(self) -> bool:
        """Whether `p_value` is at least 0.001."""
        if self.p_value is not None:
            return self.p_value >= 0.001
        return all(within_chance(np.mean(z**2), len(z)) for z in self.scores.values())

    def __repr__(self) -> str:
        lines = [f"{'Statistic':<12}{'Entries':>8}{'chi^2/entry':>13}{'Mean z':>9}{'Max |z|':>9}"]
        for name, z in self.scores.items():
            finite = z[np.isfinite(z)].sum() / len(z)
            lines.append(
                f"{name:<12}{len(z):>8}{np.mean(z**2):>13.2f}{finite:>9.2f}{abs(z).max():>9.1f}"
            )
        if self.triples is not None:
            slopes = ", ".join(f"{name.lower()} {x:.3f}" for name, x in self.slopes.items())
            lines.append(f"Slope of data against model: {slopes}")
        if self.model.totals is not None:
            noise = np.sqrt(self.model.totals / (2 * np.pi * self.data.shots)).sum()
            own = f"; noise of the model's estimate: {self.noise:.2g}" if self.noise else ""
            lines.append(
                f"Total variation distance of the totals: {self.distance:.2g} "
                f"(expected from shot noise: {noise:.2g}{own})"
            )
        if self.mean_total is not None:
            lines.append(f"z-score of the mean total: {self.mean_total:.1f}")
        word, reason = "are consistent with" if self.consistent else "reject", ""
        if self.p_value is not None:
            reason = f" (p = {self.p_value:.2g})" if self.p_value >= 1e-6 else " (p < 1e-06)"
            reason += "" if self.consistent else f", mainly by their {self.worst}"
        return "\n".join(
            [*lines, *self.notes, f"These {self.data.shots:,} shots {word} the model{reason}."]
        )


def _slope(predicted: Array, measured: Array) -> float:
    predicted, measured = predicted[~np.isnan(measured)], measured[~np.isnan(measured)]
    is_flat = np.abs(predicted).max(initial=0) < _ROUNDING
    return np.nan if is_flat else float(predicted @ measured / (predicted @ predicted))


def validate(
    data: Any,
    state: Any,
    *,
    detector: str | None = None,
    dark_counts: Any = 0,
    seed: Any = 0,
    rtol: float | None = None,
    order: int = 2,
) -> Validation:
    r"""Compare an experiment's moments and totals with a model, and give a p-value.

    Each z-score is :math:`(\text{data} - \text{model}) / \sigma`, with the model's own standard
    error for this many shots. For data from the model they have mean 0 and variance 1, and are
    normal where events are not rare. Totals that are expected in under 10 shots get the z-score of
    their binomial mid-p value. The p-value allows for all that, and for their correlations: it
    comes from 500 simulated experiments. Below 0.01 it is extrapolated, so trust only its order of
    magnitude.

    Args:
        data: Shots, in any form that `read_samples` lists; or `Statistics`.
        state: The model: a `GaussianState`, or the matrix of one.
        detector: "pnr" for counts, "threshold" for clicks. By default counts, but shots that
            plainly are clicks are refused.
        dark_counts: The mean dark counts of each detector: one number, or shape (modes,).
        seed: Fixes the simulation.
        rtol: The noise of the model's click totals on over 20 modes, as in `count_distribution`.
            By default 0.002 to 0.005, by the number of shots.
        order: 3 to take third-order correlations from the shots too. Those of `Statistics` are
            always compared. The report says if the p-value leaves them out.

    >>> pair = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]])
    >>> data = gbs.Statistics(10_000, means=[0.27, 0.26])
    >>> gbs.validate(data, pair).consistent, gbs.validate(data, pair.lossy(0.8)).consistent
    (False, True)
    """
    kind, order = COUNTER if detector is None else as_detector(unwrapped(detector)), as_order(order)
    light, labels = fixed_light(state, "state").check(), labels_of(state)
    data = as_statistics(data, kind, order=order, modes=light.modes, vertices=labels)
    if order == 3 and data.triples is None:
        raise ValueError(
            "order is 3, but data is Statistics without triples. Pass the shots, or give "
            "Statistics its triples."
        )
    if len(data.means) != light.modes:
        raise ValueError(
            f"data has {len(data.means)} modes, but state has {light.modes}. Give one row per "
            "shot and one column per mode."
        )
    rates = as_rates(dark_counts, light.modes, order=labels)
    if detector is None and data.are_bits:
        refuse_clicks(data.means, data.shots, light)
    means, matrix, by_mean, by_pair = expected_moments(light, kind, rates, data.shots)
    pairs = None if data.covariances is None else _z(data.covariances - matrix, by_pair)
    totals = distance = predicted = None
    notes: list[str] = []
    all_totals, noise, own_noise = np.zeros(0), np.zeros(0), 0.0
    if data.totals is not None:
        found, is_reliable = model_totals(light, kind, rates, data.shots, seed, rtol)
        unseen = 0.0 if abs(np.nansum(data.totals) - 1) < 1e-6 else np.nan
        padding = 0, max(len(found.probs) - len(data.totals), 0)
        fractions = np.pad(data.totals, padding, constant_values=unseen)
        all_totals, distance = _compare_totals(fractions, data.shots, found)
        totals = all_totals[: len(data.totals)]
        if not is_reliable:
            all_totals, notes = all_totals * np.nan, [_NO_TOTALS]
        predicted = np.maximum(found.probs, 0) / max(np.maximum(found.probs, 0).sum(), 1)
        parts = found.stderr**2 / (
            found.stderr**2 + predicted * (1 - predicted) / data.shots + 1e-300
        )
        noise = np.pad(parts, (0, len(all_totals) - len(parts)))
        own_noise = float(found.stderr.sum() / np.sqrt(2 * np.pi))
    third = triples = None
    if data.triples is not None:
        third, by_triple = expected_triples(
            light, kind, rates, all_triples(light.modes), data.shots
        )
        triples = _z(data.triples - third, by_triple)
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    model = Statistics(data.shots, np.maximum(means, 0), (matrix + matrix.T) / 2, predicted, third)
    by_mode = _z(data.means - means, by_mean)
    mean_total = float(_z((data.means - means).sum(), max(matrix.sum(), 0) / data.shots))
    scores = Scores(
        by_mode,
        np.full(matrix.shape, np.nan) if pairs is None else pairs,
        all_totals,
        mean_total,
        noise,
        triples,
    )
    p_value, worst, more = verdict(scores, light, kind, rates, data.shots, as_generator(seed))
    known = None if np.isnan(mean_total) else mean_total
    return Validation(
        by_mode,
        pairs,
        totals,
        distance,
        data,
        model,
        p_value,
        worst,
        known,
        own_noise,
        notes + more,
        triples,
    )


def _z(differences: Array, variances: Array) -> Array:
    """z-scores. They are infinite for outcomes that the model cannot produce."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.abs(differences) < _ROUNDING, 0.0, differences / np.sqrt(variances))


def _compare_totals(fractions: Array, shots: int, found: CountDistribution) -> tuple[Array, float]:
    probs, errors = (
        np.pad(x, (0, len(fractions)))[: len(fractions)] for x in (found.probs, found.stderr)
    )
    probs, counts = probs.clip(0, 1), np.rint(fractions * shots)
    z = _z(fractions - probs, probs * (1 - probs) / shots + errors**2)
    generous = (probs + errors).clip(0, 1)
    tie = binom.pmf(counts, shots, generous) / 2
    below, above = binom.cdf(counts - 1, shots, generous), binom.sf(counts, shots, generous)
    exact = np.where(below < above, ndtri(below + tie), -ndtri(above + tie))
    measured = ~np.isnan(fractions)
    distance = np.abs(fractions - probs)[measured].sum()
    if abs(np.nansum(fractions) - 1) < 1e-6:  # so no shot had any other total
        distance += max(1 - probs[measured].sum(), 0)
    return np.where(measured & (probs * shots < 10), exact, z), float(distance / 2)
