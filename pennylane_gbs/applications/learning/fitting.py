"""`fit`: weights from data, with standard errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import warn
from ...exact.support import can_occur, refuse_clicks
from ...formats.files.samples import as_samples
from ...formats.files.statistics import Statistics, as_statistics
from ...gaussian.bases import fixed_light
from ...gaussian.light import Light
from ...gaussian.state import GaussianState, light_of
from ...inputs.checks import as_count, check_length, counted
from ...inputs.labelled import labelled
from ...inputs.labels import labels_of
from ...optics.detectors.banks import COUNTER, as_detector
from ...training.parametrizations import as_features
from ...types import Array
from .newton import Problem, scaled_eigh

_UNBOUNDED = 30
"""A standard error of `log w` beyond which the data set no bound on a weight."""

_STRAY = 0.01
"""The share of the shots with photons that may be left out as impossible."""

_FOR_LOSS = (
    "For lossy data, use a base such as gbs.GaussianState.from_matrix(A).lossy(transmission)"
)


@dataclass(frozen=True, repr=False, eq=False)
class FitResult:
    """The outcome of `fit`.

    Attributes:
        weights: The fitted weights of the base as it was given, in its order and with its labels.
        stderr: Their standard errors, which are infinite for weights that the data cannot
            determine. For a mode that never fires, it is the weight at which one photon would be
            expected there in the whole data set.
        state: The fitted state.
        theta: The parameters in `weights = exp(-features @ theta)`.
        theta_stderr: Their standard errors.
        iterations: The number of Newton steps.
        converged: Whether the last step was below a thousandth of a standard error. Only a result
            that an early release saved can have False.
        silent: The modes that never fire in the data.
        unidentified: The modes whose weights the data cannot determine.
        impossible: The rows that the model cannot produce, which were left out.
    """

    weights: Array
    stderr: Array
    state: GaussianState
    theta: Array
    theta_stderr: Array
    iterations: int
    converged: bool
    silent: list[int]
    unidentified: list[int]
    impossible: list[int]

    @property
    def matrix(self) -> Array:
        """The fitted, physical `W A W`. A mixed or displaced base has only `state`."""
        return self.state.matrix

    def __repr__(self) -> str:
        status = "converged" if self.converged else "not converged"
        notes = {
            "silent mode": self.silent,
            "unidentified weight": self.unidentified,
            "impossible row": self.impossible,
        }
        extra = "".join(f", {counted(len(found), name)}" for name, found in notes.items() if found)
        weights, steps = counted(len(self.weights), "weight"), counted(self.iterations, "step")
        return f"<FitResult: {weights}, {status} in {steps}{extra}>"


def fit(
    samples: Any,
    base: Any,
    *,
    detector: str | None = None,
    features: Any = None,
    max_iterations: int = 100,
) -> FitResult:
    """The weights of `base` that explain `samples`, by Newton's method. No shots are taken.

    Counts get the maximum-likelihood weights. Clicks get the weights that reproduce each mode's
    click rate, which needs no exponential work. Silent modes, unidentified weights and a few
    impossible rows each raise an `AccuracyWarning` and are listed in the result. Over 1% of
    impossible rows are refused, and so is a fit that does not converge.

    Args:
        samples: Shape (rows, modes), in any form that `read_samples` lists; or `Statistics`.
        base: A symmetric matrix, a graph or a `GaussianState`, physical or not.
        detector: "pnr" for counts, "threshold" for clicks. By default counts, but shots that
            plainly are clicks are refused.
        features: Shape (modes, d), to fit `theta` in `weights = exp(-features @ theta)`.
        max_iterations: The most Newton steps.

    >>> gbs.fit([[0], [2], [0], [0], [0], [0]], [[0.25]]).weights.round(3)
    array([2.])
    """
    kind, labels = COUNTER if detector is None else as_detector(detector), labels_of(base)
    state, most = fixed_light(base).merged, as_count(max_iterations, "max_iterations")
    features = None if features is None else as_features(features, state.modes, labels)
    if isinstance(samples, Statistics):
        data = as_statistics(samples, kind, "samples", vertices=labels)
        means, count = data.means, data.shots
        check_length(means.shape, state.modes, "samples.means")
        if np.isnan(means).any():
            raise ValueError(
                "samples lacks the mean of a mode, but fit needs them all. Measure it."
            )
        possible, only_bits = np.ones(0, dtype=bool), data.are_bits
        if detector is None and only_bits:
            refuse_clicks(means, count, state)
        if kind.counts_photons:
            _check_totals(data, state)
    else:
        rows = as_samples(samples, state.modes, kind, vertices=labels)
        possible, only_bits = can_occur(rows, state, kind), rows.max() == 1
        if detector is None and only_bits:
            refuse_clicks(rows.mean(axis=0), len(rows), state)
        _report_impossible(possible, rows, detector is None and only_bits)
        count = int(possible.sum())
        means = rows.sum(axis=0, where=possible[:, None]) / count
    if not means.any():
        raise ValueError(
            "samples holds no photon that the model explains, so there is nothing to fit."
        )

    # Without features, a silent mode is best explained by the weight 0, and drops out.
    free = np.flatnonzero(means) if features is None else np.arange(state.modes)
    problem = Problem(state.restricted(free), means[free], kind, features)
    solution = problem.solve(count, most)
    if not solution.converged:
        raise ValueError(
            f"The fit has not converged after {solution.iterations} iterations. Raise "
            "max_iterations; or the data lie beyond what the base can reach, so check the base "
            "and the detector."
        )
    weights, stderr = np.zeros(state.modes), np.zeros(state.modes)
    weights[free] = np.exp(problem.logs(solution.theta))
    theta_stderr, relative = _errors(count * solution.information, features)
    # Data on the edge of what the base can reach drive weights toward 0 or infinity.
    stderr[free] = weights[free] * np.where(relative < _UNBOUNDED, relative, np.inf)
    theta = solution.theta
    if len(free) < state.modes:
        with np.errstate(divide="ignore"):
            stderr = np.where(
                means > 0, stderr, 1 / (count * state.weighted(weights).photons_per_weight)
            )
            theta, theta_stderr = -np.log(weights), stderr / weights

    result = FitResult(
        labelled(weights, labels),
        stderr,
        GaussianState(state.weighted(weights).merged, labels),
        labelled(theta, labels) if features is None else theta,
        theta_stderr,
        solution.iterations,
        solution.converged,
        *(np.flatnonzero(flags).tolist() for flags in (means == 0, np.isinf(stderr), ~possible)),
    )
    if detector is None and only_bits:  # the fitted light says more than the base did
        refuse_clicks(means, count, light_of(result.state))
    _report(result, features is None)
    return result


def _errors(information: Array, features: Array | None) -> tuple[Array, Array]:
    """The standard errors of `theta` and of `log w`; infinite along the null space."""
    values, vectors = scaled_eigh(information)
    known = values > 1e-9

    def along(directions: Array) -> Array:
        squares = directions**2
        lost = squares[:, ~known].sum(axis=1) > 1e-10 * squares.sum(axis=1)
        return np.where(lost, np.inf, np.sqrt(squares[:, known] @ (1 / values[known])))

    return along(vectors), along(vectors if features is None else features @ vectors)


def _listed(indices: list[int]) -> str:
    return ", ".join(map(str, indices[:10])) + (", ..." if len(indices) > 10 else "")


def _check_totals(data: Statistics, base: Light) -> None:
    odd = 0.0 if data.totals is None else np.nansum(data.totals[1::2])
    if odd and base.is_matrix and odd > _STRAY * np.nansum(data.totals[1:]):  # type: ignore[index]
        raise ValueError(
            f"samples has an odd total in {odd:.1%} of its shots, but the base emits photons in "
            f"pairs. {_FOR_LOSS}."
        )


def _report_impossible(possible: Array, rows: Array, may_be_clicks: bool) -> None:
    """Leaving many out would bias the fit, since the brighter shots are the ones that lose most."""
    if possible.all():
        return
    impossible = np.flatnonzero(~possible).tolist()
    message = (
        f"The model cannot produce {len(impossible)} of the {len(rows)} rows of samples "
        f"({_listed(impossible)}): their photons cannot be paired along the base's edges. "
        f"{_FOR_LOSS}" + ("; for clicks, pass detector='threshold'." if may_be_clicks else ".")
    )
    if len(impossible) > _STRAY * rows.any(axis=1).sum():
        raise ValueError(message)
    warn(f"{message} These rows were left out of the fit.")


def _report(result: FitResult, direct: bool) -> None:
    if result.silent:
        fate = "Their weights are 0." if direct else "Their weights follow from the features alone."
        warn(f"The modes {_listed(result.silent)} never fire in samples. {fate}")
    if result.unidentified:
        warn(
            f"The weights of the modes {_listed(result.unidentified)} cannot be identified: other "
            "values explain the data as well, as on a bipartite graph. Their standard errors are "
            "infinite. Tie such weights together with features, or take more data."
        )
