"""Companions: further rows beside the shots, which carry the gradient at a boundary.

A companion weighs 0, so no value sees it. Only its weight has a derivative. Most are a shot with
one photon more or less, and come with the shot itself at the opposite weight. So the gradient is a
mean of differences such as `H(n + e_j) - H(n)`. `gradients.boundaries` has the formulas.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.batches import agreed, apart
from ..autodiff.tracing import derivative_order, gather, with_value
from ..gaussian.filters import Filter
from ..gaussian.light import Light
from ..numerics.rows import dense
from ..optics.detectors.banks import CLICKS
from ..sampling.records import CountRecord, Record, thin
from ..types import Array, Tensor
from .circuits.members import Members
from .detections import Detections
from .drawing import Drawing
from .gradients import boundaries
from .gradients.estimator import log_power
from .gradients.options import APPROXIMATIONS
from .gradients.scores.base import Scoring
from .gradients.scores.clicks import log_observed
from .measurements.weighted import Outcomes, ReusedWeights, Shots
from .shots.plan import Plan
from .shots.reused import Reused

_STREAM = 3
"""The stream of a call's seed that companions use."""

_MOST_GROUPS = 64
"""The most modes that get an added photon in one call. Each takes a score of its own."""


class Rows(NamedTuple):
    """Companions: what reaches the detectors, and weights of 0 that have a derivative."""

    arrivals: Array
    weights: Tensor


class Boundaries(NamedTuple):
    """Where the trained numbers of a circuit may be near a boundary. Each can be a batch.

    Attributes:
        dim: For each mode, whether a weight or a transmission is near 0.
        clear: Whether its whole transmission is near 1.
        quiet: Whether its rate of dark counts is near 0.
        pure: Whether the thermal block is near 0 in some direction.
        slots: The parameters that could move that block.
    """

    dim: Array
    clear: Array
    quiet: Array
    pure: Tensor
    slots: list[int]

    @classmethod
    def within(
        cls,
        distance: float,
        shots: int,
        drawing: Drawing,
        plan: Plan,
        scoring: Scoring,
        rates: Tensor,
    ) -> "Boundaries":
        preparation, light = drawing.circuit.preparation, scoring.light
        slots, lossy = preparation.trained_losses(scoring.params)
        dim = boundaries.dim_modes(light, distance)
        clear = quiet = np.zeros(light.modes, dtype=bool)
        if any(isbox(values) and is_loss for values, is_loss in light.filters):
            clear = np.isin(plan.modes, lossy) & (light.tilt.transmission > 1 - distance)  # type: ignore[operator]
        if isbox(rates):
            trained = np.isin(plan.modes, preparation.trained_dark_modes(scoring.params))
            quiet = trained & (getval(rates) < distance)
        pure = boundaries.is_nearly_pure(light, distance, shots) if slots else np.False_
        return cls(dim, clear, quiet, pure, slots)

    @property
    def any(self) -> Array:
        """For each member, whether it has one."""
        return (self.dim | self.clear | self.quiet).any(axis=-1) | self.pure


def weighted_shots(
    drawing: Drawing, plan: Plan, seen: Detections, scoring: Scoring, members: Members, first: int
) -> tuple[Shots, Shots | None]:
    """The shots from number `first` on; and near a boundary, the same with their companions."""
    circuit, count = drawing.circuit, seen.record.shots
    rates = circuit.dark_counts(members.params)
    rates = None if rates is None else gather(rates, plan.modes)
    order = derivative_order(*scoring.light.traced, rates)
    distance = boundaries.near(count) if order == 1 else boundaries.blind(count)
    found = Boundaries.within(distance, count, drawing, plan, scoring, rates) if order else None
    if found is None or not agreed(found.any):
        scoring = replace(scoring, dark_logs=seen.dark_logs(rates))
        weights = drawing.supply.weigh(plan, seen.record, scoring, drawing.options)
        return Shots(seen.outcomes(), weights, members.params), None
    apart(members.batch)
    stream = np.random.SeedSequence(int(members.seeds), spawn_key=(0, _STREAM, first))
    companions = _Companions(drawing, plan, seen, scoring, members, np.random.default_rng(stream))
    return companions.shots(found, rates, distance, order)


def with_companions(
    estimate: Callable[[Shots], Tensor], shots: Shots, more: Shots | None
) -> Tensor:
    """An estimate from the shots, with the derivative that their companions add."""
    values = estimate(shots)
    return values if more is None else values + with_value(estimate(more), np.zeros(values.shape))


class _Companions:
    """Those of one circuit. Everything is by the columns of its record."""

    def __init__(
        self,
        drawing: Drawing,
        plan: Plan,
        seen: Detections,
        scoring: Scoring,
        members: Members,
        rng: np.random.Generator,
    ) -> None:
        self.drawing, self.supply, self.options = drawing, drawing.supply, drawing.options
        self.plan, self.seen, self.scoring, self.members = plan, seen, scoring, members
        self.light, self.count, self.rng = scoring.light, seen.record.shots, rng
        self.is_measured = np.isin(plan.modes, drawing.circuit.measured)
        self.can_count = self.supply.backend.resolves_photons(self.supply.detector.name)

    def shots(
        self, found: Boundaries, rates: Tensor, distance: float, order: int
    ) -> tuple[Shots, Shots | None]:
        dim, clear, quiet = self._dim(found.dim), self._clear(found.clear), found.quiet
        projector = None
        if found.pure:
            projector = boundaries.pure_directions(self.light, distance)
            if not boundaries.starts_to_mix(self.scoring, projector, found.slots):
                projector = None
        if order > 1 and (projector is not None or (dim | clear | quiet).any()):
            raise ValueError(
                "Shots give only first derivatives at or near a boundary: a weight or a rate of "
                "dark counts of 0, a transmission of 0 or 1, a lossless Interferometer, a cold "
                "bath or a pure covariance. Move away from it, train a gbs.Mesh, or use shots=None."
            )
        clear = clear & ~dim

        def for_the_score(light: Light) -> Light:
            if dim.any() or clear.any():
                light = boundaries.with_filters_held(light, dim, clear)
            return light if projector is None else boundaries.without_mixing(light, projector)

        scoring = replace(
            self.scoring,
            light=for_the_score(self.light),
            light_at=lambda params: for_the_score(self.scoring.light_at(params)),
            dark_logs=self.seen.dark_logs(boundaries.held(rates, quiet)),
        )
        weights = self.supply.weigh(self.plan, self.seen.record, scoring, self.options)
        shots, shares = (
            Shots(self.seen.outcomes(), weights, self.members.params),
            getval(weights.each),
        )
        rows = [
            *self._with_dark_count(quiet & self.is_measured, rates, shares),
            *self._with_photon_lost(clear & self.is_measured, shares),
            *self._with_photon_added(projector, shares),
            *self._of_raised_light(dim),
        ]
        return shots, self._joined(shares, rows) if rows else None

    def _joined(self, shares: Array, rows: list[Rows]) -> Shots:
        """The shots give way to the companions, so that the weights still add up to 1."""
        changes = anp.concatenate([each.weights for each in rows])
        weights = anp.concatenate([shares * (1 - anp.sum(changes)), changes])
        own = self.seen.outcomes()
        seed = int(self.rng.integers(2**63))  # one for all, so that differences are less noisy
        tables = [self.seen.reported(each.arrivals, seed).outcomes().table for each in rows]
        outcomes = Outcomes(np.concatenate([dense(own.table), *tables]), own.places)
        return Shots(outcomes, ReusedWeights(weights), self.members.detached.params)

    def _dim(self, candidates: Array) -> Array:
        if self.options.click_score in APPROXIMATIONS:  # the paper's own, wherever they are defined
            candidates = candidates & (getval(self.light.tilt.detected) == 0)
        if not candidates.any():
            return candidates
        return boundaries.worth_raising(self.light, candidates)

    def _clear(self, candidates: Array) -> Array:
        """Clicks cannot be thinned. So without counts, the score has to do."""
        if self.can_count or not candidates.any():
            return candidates
        highest = getval(boundaries.transmission_of(self.light))[candidates].max()
        if highest > 1 - boundaries.blind(self.count):
            raise _needs_counts("1")
        return candidates & False

    # One photon more or less.

    def _moved(self, before: Array, columns: Array, step: int, weights: Tensor) -> list[Rows]:
        after = before.copy()
        after[np.arange(len(before)), columns] += step
        weights = with_value(weights, np.zeros(len(before)))
        return [Rows(after, weights), Rows(before, -weights)]

    def _in_turn(self, modes: Array) -> Array:
        """One of these modes for each shot."""
        return np.resize(self.rng.permutation(modes), self.count)

    def _with_dark_count(self, quiet: Array, rates: Tensor, shares: Array) -> list[Rows]:
        """`∂⟨H⟩/∂rate_j = E[H(n + e_j) - H(n)]`."""
        if not quiet.any():
            return []
        columns = self._in_turn(np.flatnonzero(quiet))
        return self._moved(
            self.seen.arrivals, columns, 1, quiet.sum() * shares * gather(rates, columns)
        )

    def _with_photon_lost(self, clear: Array, shares: Array) -> list[Rows]:
        """`∂⟨H⟩/∂ log η_j = E[n_j (H(n) - H(n - e_j))]`. Each shot loses one photon at random."""
        if not clear.any():
            return []
        seen = self.seen
        has_counts = self.scoring.detector.counts_photons or not self.supply.is_repeatable
        if not has_counts:
            record, shares = self._drawn(self.light.detached, np.zeros_like(clear))
            seen = self._detections(record)
        tallies = np.cumsum(dense(seen.record.detected) * clear, axis=1)
        totals = tallies[:, -1]
        columns = (tallies > (self.rng.random(len(totals)) * totals)[:, None]).argmax(axis=1)
        logs = anp.log(anp.where(clear, boundaries.transmission_of(self.light), 1.0))
        lit = np.flatnonzero(totals)
        weights = -(totals * shares)[lit] * gather(logs, columns[lit])
        return self._moved(seen.arrivals[lit], columns[lit], -1, weights)

    def _with_photon_added(self, projector: Array | None, shares: Array) -> list[Rows]:
        """The sum over `d_j u_j (H(n + e_j) - H(n))`. Each shot takes one `j`."""
        if projector is None or not self.is_measured.any():
            return []
        change = boundaries.mixing(self.light.source.bargmann, projector)
        modes = np.flatnonzero(self.is_measured)
        columns = np.sort(self._in_turn(self.rng.permutation(modes)[:_MOST_GROUPS]))
        record = self.options.known(self.seen.record.dense(), self.scoring.detector)
        scores = []
        for mode, start, size in zip(
            *np.unique(columns, return_index=True, return_counts=True), strict=True
        ):
            scoring = boundaries.for_added_photon(self.scoring, mode, change[mode])
            logs = self.plan.score(record.rows(slice(start, start + size)), scoring)
            scores.append(logs + scoring.light.log_partition + anp.real(change[mode, mode]))
        weights = len(modes) * shares * getval(self.light.tilt.detected)[columns]
        return self._moved(self.seen.arrivals, columns, 1, weights * anp.concatenate(scores))

    # Shots of other light.

    def _of_raised_light(self, dim: Array) -> list[Rows]:
        """Shots in which the `dim` modes fire, each with the ratio of its two probabilities."""
        if not dim.any():
            return []
        light, nearby = boundaries.just_inside(self.light, dim), boundaries.raised(self.light, dim)
        moves_loss = any(isbox(values) and is_loss for values, is_loss in light.filters)
        if moves_loss and not self.can_count:
            raise _needs_counts("0")
        record, shares = self._drawn(nearby, dim if self.can_count else dim & False)
        log_ratios = _log_unnormalised(record, light, dim) - _log_unnormalised(record, nearby, dim)
        weights = shares * anp.exp(log_ratios)
        if self.supply.backend.follows_model:
            weights = weights * np.exp(nearby.log_partition - self.light.detached.log_partition)
        else:
            weights = weights / getval(weights).sum()
        return [Rows(self._detections(record).arrivals, with_value(weights, 0 * shares))]

    def _drawn(self, light: Light, with_lost: Array) -> tuple[Record, Array]:
        """New shots and their weights: counts if possible, with the lost photons of some modes."""
        weights, _, _, transmission = light.tilt
        filters = [Filter(weights, is_loss=False)]
        if transmission is not None:
            filters.append(Filter(np.where(with_lost, 1.0, transmission), is_loss=True))
        sampled, seed = (
            Light(light.source, tuple(filters), light.settings),
            int(self.rng.integers(2**63)),
        )
        shots = self.drawing.request.shots if isinstance(self.supply, Reused) else self.count
        record, shares = self.supply.counts_of(sampled, shots, seed)
        if transmission is not None and with_lost.any():
            record = thin(record.detected, np.where(with_lost, transmission, 1.0), self.rng)
        return record, shares

    def _detections(self, record: Record) -> Detections:
        seed = self.rng.integers(2**63, dtype=np.uint64)
        members = self.members._replace(origins=np.array(seed))
        return Detections.of(self.drawing.circuit, self.plan.modes, record, members)


def _log_unnormalised(record: Record, light: Light, dim: Array) -> Tensor:
    """`log(Z P)` of each shot, up to what does not depend on the filters of the `dim` modes."""
    if not isinstance(record, CountRecord):
        return log_observed(light, record.detected, CLICKS) + light.log_partition
    logs = log_power(record.detected * dim, light.tilt.detected)
    if record.lost is None or light.tilt.lost is None:
        return logs
    return logs + log_power(record.lost * dim, light.tilt.lost)


def _needs_counts(boundary: str) -> ValueError:
    return ValueError(
        f"A transmission at or near {boundary} cannot be trained from a machine's clicks, which "
        "say nothing about the photons that it starts to move. Start well away from it, use a "
        "backend that counts photons, or use shots=None."
    )
