"""What an experiment publishes in place of its shots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...autodiff.frameworks import detach
from ...inputs.checks import (
    as_count,
    as_symmetric,
    counted,
    flattened,
    real_tensor,
    unwrapped,
)
from ...inputs.labelled import Labels, labelled
from ...inputs.labels import columns_of, labels_of, positions_beside
from ...optics.detectors.banks import COUNTER
from ...optics.detectors.base import Detector
from ...types import Array
from .samples import as_samples, labelled_samples
from .triples import all_triples, sample_triples, triple_count


@dataclass(frozen=True, repr=False, eq=False)
class Statistics:
    """The moments of an experiment's counts or clicks. NaN marks an entry that was not measured.

    Attributes:
        shots: How many shots they come from, which sets their standard errors.
        means: Shape (modes,).
        covariances: Shape (modes, modes), or None. One triangle will do, with NaN in the other.
        totals: The fraction of shots with 0, 1, 2, … counts in total, or None.
        triples: The joint cumulant of each three modes `i < j < k`, in the order of
            `itertools.combinations`; or None. It is the mean product of their three deviations
            from their means.

    >>> gbs.Statistics.from_samples([[0, 0], [1, 1], [2, 0], [1, 1]]).totals
    array([0.25, 0.  , 0.75])
    """

    shots: int
    means: Array
    covariances: Array | None = None
    totals: Array | None = None
    triples: Array | None = None

    def __post_init__(self) -> None:
        whole = isinstance(self.shots, float) and self.shots % 1 == 0
        shots = as_count(int(self.shots) if whole else self.shots, "shots", least=2)
        labels = labels_of(self.means) or labels_of(self.covariances)
        means = labelled(_measured(self.means, "means", 1, labels), labels)
        covariances = totals = None
        if self.covariances is not None:
            covariances = _measured(self.covariances, "covariances", 2, labels)
            if covariances.shape != (len(means),) * 2:
                raise ValueError(
                    f"covariances must have the shape {(len(means),) * 2}, but has "
                    f"{covariances.shape}. Give one row and one column for each of the means."
                )
            upper, lower = (part(covariances, k).any() for part, k in ((np.triu, 1), (np.tril, -1)))
            if upper != lower and not np.isnan(covariances).any():
                raise ValueError(
                    "covariances has only zeros on one side of its diagonal. Fill that triangle "
                    "with NaN, or with the mirror image of the other."
                )
            covariances = np.where(np.isnan(covariances), covariances.T, covariances)
            as_symmetric(np.nan_to_num(covariances), "covariances")
        if self.totals is not None:
            totals = _measured(self.totals, "totals", 1)
            if np.nansum(totals) > 1.01:
                raise ValueError(
                    f"totals sums to {np.nansum(totals):.6g}, but must be fractions of the shots. "
                    "Divide it by their number."
                )
        vars(self).update(shots=shots, means=means, covariances=covariances, totals=totals)
        if self.triples is not None:
            as_count(shots, "With triples, shots", least=3)
            vars(self).update(triples=_as_triples(self.triples, len(means)))

    @classmethod
    def from_samples(cls, samples: Any, order: int = 2) -> "Statistics":
        """The statistics of some shots.

        Args:
            samples: Shots, in any form that `read_samples` lists.
            order: 3 to take the triples too.
        """
        return _of_rows(labelled_samples(samples, COUNTER), as_order(order))

    @property
    def are_bits(self) -> bool:
        """Whether the variances show that every outcome was 0 or 1."""
        if self.covariances is None:
            return False
        means, variances = np.asarray(self.means), self.covariances.diagonal()
        unbiased = variances * (1 - 1 / self.shots)
        return any(np.allclose(x, means * (1 - means), 1e-6, 0) for x in (variances, unbiased))

    def __repr__(self) -> str:
        return f"<Statistics: {counted(self.shots, 'shot')} on {counted(len(self.means), 'mode')}>"


def _measured(value: Any, name: str, rank: int, *orders: Labels) -> Array:
    array = np.array(detach(real_tensor(value, name, *orders)), dtype=float)
    array = flattened(array) if rank == 1 else array
    if array.size and np.isnan(array).all():
        raise ValueError(f"{name} holds only NaN. Give at least one measured entry.")
    if array.ndim != rank or not array.size:
        kind, each = ("a vector", "value") if rank == 1 else ("a matrix", "row")
        raise ValueError(
            f"{name} must be {kind}, but has the shape {array.shape}. Give one {each} for each "
            f"{'total' if name == 'totals' else 'mode'}."
        )
    if np.isinf(array).any() or ((array if rank == 1 else array.diagonal()) < 0).any():
        raise ValueError(f"{name} has an infinite or negative entry. Mark missing ones with NaN.")
    return array


def _as_triples(value: Any, modes: int) -> Array:
    count = triple_count(modes)
    array = np.array(detach(real_tensor(value, "triples")), dtype=float)
    if flattened(array).shape != (count,):
        raise ValueError(
            f"triples must have the shape ({count},) for {modes} modes, but has {array.shape}. "
            f"Give one for each entry of itertools.combinations(range({modes}), 3), with NaN where "
            "it was not measured."
        )
    if np.isnan(array).all():
        raise ValueError("triples holds only NaN. Give at least one measured entry, or None.")
    if np.isinf(array).any():
        raise ValueError("triples has an infinite entry. Mark missing ones with NaN.")
    return flattened(array)


def as_order(value: Any) -> int:
    order = as_count(unwrapped(value), "order")
    if order not in (2, 3):
        raise ValueError(f"order must be 2 for pairs, or 3 for triples as well, but is {order}.")
    return order


def _of_rows(rows: Array, order: int) -> Statistics:
    labels, rows = columns_of(rows), np.asarray(rows)
    shots = as_count(len(rows), "The number of samples", least=order)
    if order == 3:
        triple_count(rows.shape[1])
    means, products = rows.mean(axis=0), 0.0
    for block in np.array_split(rows, 1 + rows.size // 2**22):
        deviations = block - means
        products = products + deviations.T @ deviations
    totals = np.bincount(rows.sum(axis=1)) / shots
    covariances = np.asarray(products) / (shots - 1)
    triples = sample_triples(rows, means, covariances) if order == 3 else None
    return Statistics(shots, labelled(means, labels), covariances, totals, triples)


def as_statistics(
    data: Any,
    detector: Detector,
    name: str = "data",
    order: int = 2,
    modes: int | None = None,
    vertices: Labels = (),
) -> Statistics:
    """The statistics of shots, or given ones after a check, in the order of a model's vertices."""
    if not isinstance(data, Statistics):
        return _of_rows(as_samples(data, modes, detector, name, vertices), order)
    if np.nanmax(data.means) > detector.most:
        raise ValueError(
            f"{name} has a mean of {np.nanmax(data.means):.4g}, which no click can have. Use "
            "detector='pnr' for photon counts."
        )
    places = positions_beside(labels_of(data.means), f"The means of {name}", vertices)
    if places is None:
        return replace(data, means=np.asarray(data.means)) if labels_of(data.means) else data
    covariances, triples = data.covariances, data.triples
    if covariances is not None:
        covariances = covariances[np.ix_(places, places)]
    if triples is not None:
        each = all_triples(len(places))
        triples = triples[np.lexsort(np.sort(np.argsort(places)[each], axis=0)[::-1])]
    return Statistics(data.shots, data.means[places], covariances, data.totals, triples)
