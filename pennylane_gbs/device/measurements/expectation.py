"""`qml.expval` and `qml.var`."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval
from pennylane.exceptions import DeviceError

from ...autodiff.batches import each_member
from ...autodiff.stacks import applied, column, inner
from ...autodiff.tracing import crop, scatter
from ...errors import LimitError
from ...exact.click_patterns import TABLE_LIMIT
from ...exact.model import Model
from ...exact.moments.polynomial import Polynomial, Terms, by_degree, multiply
from ...exact.patterns import PATTERN_LIMIT
from ...numerics.precision import warn_or_refuse
from ...types import Array, Tensor
from .base import Average, Statistic
from .weighted import Shots


class OfObservable(Statistic):
    """A statistic of one observable. Without a closed form, it is a sum over the outcomes."""

    follows_selection = True

    def check(self) -> None:
        if self.expression is None:
            raise DeviceError(f"{self.name} needs an observable, such as gbs.Photons(wires).")

    @abstractmethod
    def of_outcomes(self, values: Tensor, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """The statistic, and each outcome's term in it."""

    def enumerated(self, model: Model, reason: Any) -> Tensor:
        """The statistic as a sum over all outcomes. `reason` says why no closed form is used."""
        if model.batch and (self.sees_counts or not self.broadcasts):
            return each_member(partial(self.enumerated, reason=reason), model)
        position = np.zeros(model.light.modes, dtype=int)
        position[self.columns] = np.arange(len(self.columns))

        def summand(patterns: Array, probabilities: Tensor) -> tuple[Tensor, Array]:
            values = self.expression.values(lambda own: patterns[:, position[own]], model.params)
            result, terms = self.of_outcomes(values, probabilities)
            return result, np.abs(getval(terms))

        try:
            if self.sees_counts:
                return model.sum_over_counts(self.columns, summand)
            return model.sum_over_clicks(self.columns, summand)
        except LimitError as error:
            raise LimitError(
                f"This {self.name} cannot be computed exactly: {reason}, and its outcomes on "
                f"{len(self.columns)} wires are too many to list (the limit is {TABLE_LIMIT} "
                f"wires of clicks; or {PATTERN_LIMIT:,} patterns of counts, within the limits of "
                "exact qml.probs). Set shots to estimate it from samples, as in qml.qnode(dev, "
                "shots=1000). If the light is bright and lossy, also use "
                "backend=gbs.backends.Approximate()."
            ) from error


class Expval(OfObservable, Average):
    name, broadcasts = "qml.expval", True

    def estimate(self, shots: Shots) -> Tensor:
        return shots.weights.mean(shots.values(self.expression))

    def of_outcomes(self, values: Tensor, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        terms = probabilities * values
        return anp.sum(terms, axis=-1), terms

    def exact(self, model: Model) -> Tensor:
        return self.exact_together([self], model)[0]

    @classmethod
    def exact_together(cls, statistics: Sequence["Expval"], model: Model) -> list[Tensor]:
        """Evaluate closed forms relative to the vacuum, which keeps the digits of weak light."""
        results: list[Tensor] = [None] * len(statistics)
        closed = []  # for each closed form: its place, its vacuum value, its range of polynomials
        polynomials: list[Polynomial] = []
        for index, statistic in enumerate(statistics):
            try:
                polynomial = by_degree(statistic.expression.polynomial(model.params))
                if (found := cls.at_once(polynomial, model)) is not None:
                    results[index] = found
                    continue
                vacuum = statistic.expression.values(_no_photons, model.params)[..., 0]
                powers = cls.powers([*polynomial, Terms.constant(-vacuum)])
                model.check_closed_form(powers[-1])
            except LimitError as reason:
                results[index] = statistic.enumerated(model, reason)
            else:
                closed.append((index, vacuum, len(polynomials), len(polynomials) + len(powers)))
                polynomials += powers
        means, errors = model.polynomial_means(polynomials)
        for index, vacuum, first, stop in closed:
            results[index] = cls.of_means(vacuum, means, first)
            if not errors.any():
                continue
            size = np.maximum(abs(getval(results[index])), 1)
            error = np.max(errors[..., first:stop].sum(axis=-1) / size)
            warn_or_refuse(
                error,
                f"This {cls.name} is a small difference of large moments of the photon numbers",
                "gbs.covariances, and qml.var of a sum of gbs.Photons, keep more digits.",
            )
        return results

    @staticmethod
    def at_once(polynomial: Polynomial, model: Model) -> Tensor | None:
        """The statistic, if there is a better way to it than through the means of `powers`."""
        return None

    @staticmethod
    def powers(excess: Polynomial) -> list[Polynomial]:
        """The polynomials whose means it needs, from the observable minus its vacuum value."""
        return [excess]

    @staticmethod
    def of_means(vacuum: Tensor, means: Tensor, first: int) -> Tensor:
        """The statistic, from those means, which begin at `first`."""
        return vacuum + crop(means, (..., first))

    def photon_degree(self, params: Sequence[Array]) -> float:
        try:
            polynomial = by_degree(self.expression.polynomial(params))
        except LimitError:
            return np.inf
        count_photons = self.setting.readout.count_photons
        if any(len(silent) or not count_photons(counted) for _, silent, counted in polynomial):
            return np.inf
        return max((len(terms.counted) for terms in polynomial), default=0)


class Variance(Expval):
    name = "qml.var"
    summary_size = 2

    def estimate(self, shots: Shots) -> Tensor:
        return shots.weights.variance(shots.values(self.expression))

    def summary(self, shots: Shots) -> Tensor:
        values = shots.values(self.expression)
        return anp.stack([shots.weights.mean(values), shots.weights.variance(values)])

    def merge(self, summaries: Tensor, fractions: Array) -> Tensor:
        means, variances = summaries[:, 0], summaries[:, 1]
        return anp.dot(fractions, variances + (means - anp.dot(fractions, means)) ** 2)

    def of_outcomes(self, values: Tensor, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        deviations = values - column(inner(probabilities, values))
        return super().of_outcomes(deviations**2, probabilities)

    @staticmethod
    def at_once(polynomial: Polynomial, model: Model) -> Tensor | None:
        """A sum of counts has its variance from their covariances, which hold no large means."""
        varying = [terms for terms in polynomial if any(terms.degree)]
        if [terms.degree for terms in varying] != [(0, 1)]:
            return None
        columns, places = np.unique(varying[0].counted[0], return_inverse=True)
        factors = scatter(varying[0].coefficients, places, len(columns))
        covariances = model.covariances(columns)
        variance = inner(factors, applied(covariances, factors))
        sizes = np.abs(getval(factors))
        summed = inner(sizes, applied(np.abs(getval(covariances)), sizes))
        warn_or_refuse(
            8 * np.finfo(float).eps * np.max(summed / np.maximum(getval(variance), 1)),
            "The variance is a small difference of large covariances",
            "Use dimmer light, or shots.",
        )
        return variance

    @staticmethod
    def powers(excess: Polynomial) -> list[Polynomial]:
        return [excess, multiply(excess, excess)]

    @staticmethod
    def of_means(vacuum: Tensor, means: Tensor, first: int) -> Tensor:
        return means[..., first + 1] - means[..., first] ** 2

    def photon_degree(self, params: Sequence[Array]) -> float:
        return np.inf


def _no_photons(columns: Array) -> Array:
    return np.zeros((1, len(columns)), dtype=int)
