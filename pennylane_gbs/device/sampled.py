"""Run a circuit with shots."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from autograd.tracer import getval
from pennylane.exceptions import DeviceError

from ..autodiff.frameworks import detach, is_live
from ..autodiff.lift import leading_framework
from ..circuits.preparation import Gates
from ..gaussian.light import Light
from ..gradients.scores.base import Scoring
from ..gradients.shifting import Point, Shifting
from ..measurements.samples import NO_DERIVATIVE, Sample
from ..measurements.weighted import Shots, ShotWeights
from ..numerics.rows import dense
from ..ops.expressions import Read
from ..sampling.records import Record
from ..sampling.schedule import Request
from ..shots.base import shifted_seeds
from ..types import Array, Tensor
from .detections import Detections
from .postselection import check_kept
from .run import Results, Run, as_vector


class SampledRun(Run):
    """A run with shots. A shot vector cuts them into `bins`."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        circuit = self.circuit
        self.sizes, self.total = list(circuit.shots), circuit.shots.total_shots
        self.rows = self.supply.rows(self.total)
        edges = [0, *(edge * self.rows // self.total for edge in accumulate(self.sizes))]
        self.bins = [slice(start, stop) for start, stop in pairwise(edges)]
        if len(set(edges)) < len(edges):
            raise DeviceError(f"{self.rows} recorded shots are too few for this shot vector.")
        live = (k for k in circuit.gate_slots if circuit.request or is_live(self.tensors[k]))
        self._scored = [] if self.shifting else list(live)
        if not circuit.statistics and leading_framework(self.tensors) == "jax":
            from ..autodiff import to_jax

            to_jax.forbid_derivative(self.tensors, NO_DERIVATIVE)

    def light(self, params: Sequence[Tensor], gates: Gates | None = None) -> Light:
        return self.supply.light(self.circuit, params, gates)

    def checked_light(self, params: Sequence[Array], gates: Gates | None = None) -> Light:
        return self.supply.checked(self.light(params, gates))

    def results(self) -> Results:
        params = [np.asarray(detach(tensor), dtype=float) for tensor in self.tensors]
        light, seed = self.to_sample(params), self.supply.next_seed()
        record = self.draw(light, seed)

        def listed(index: int, measurement: Sample) -> Any:
            values = self.listed(record, seed, index, measurement, params)
            return measurement.result(values, self.tensors)

        return self.lifted(partial(self.statistics, record, seed), self.tensors, listed)

    # Taking shots.

    def to_sample(self, params: Sequence[Array]) -> Light:
        """Check the circuit, and return the light to sample."""
        self.circuit.check_readout(params)
        light = self.light(params)
        self.supply.accept(self.circuit, params)
        return self._narrowed(light)

    def _narrowed(self, light: Light) -> Light:
        return self.supply.to_sample(light, self.circuit.measured, self.total, bool(self._scored))

    def scores_source(self, sampled: Light) -> bool:
        """Whether the gradient may involve the source of the light, and not only its filters."""
        narrowed = sampled.modes < self.circuit.modes
        hidden = sampled.transmission is not None and not self.supply.knows_lost_photons
        trains = self.circuit.preparation.may_train_source(self._scored)
        return trains or (bool(self._scored) and (narrowed or hidden))

    def request(self, sampled: Light, seed: int) -> Request:
        circuit, selected = self.circuit, []
        if circuit.selection:
            modes = circuit.measured if sampled.modes < circuit.modes else np.arange(circuit.modes)
            selected = np.flatnonzero(np.isin(modes, circuit.selection.modes)).tolist()
        for_source = self.scores_source(sampled)
        return Request(self.total, circuit.detector, seed, for_source, selected=tuple(selected))

    def draw(self, light: Light, seed: int) -> Record:
        return self.supply.draw(light, self.request(light, seed))

    def shifted_values(self, shifting: Shifting, point: Point, lights: list[Light]) -> list[Array]:
        if not self.supply.shares_noise(self.light(point.params), lights):
            shifting.check_noise(self.rows)
        try:
            with self.supply.attempt():
                narrowed = [self._narrowed(light) for light in lights]
                requests = map(self.request, narrowed, shifted_seeds(point.seed, len(lights)))
                records = self.supply.draw_shifted(narrowed, list(requests))
                pairs = zip(records, lights, strict=True)
                return [self._values(record, point.seed, x, point.params) for record, x in pairs]
        except ValueError as error:
            error.args = (
                f"A shifted circuit of the gradient failed. {error} Gates that have to move "
                "together, as on the two halves of an X8, can share a parameter: give them the "
                "very same variable, or use gbs.from_sf.",
            )
            raise

    # Results from shots.

    def statistics(self, record: Record, seed: int, *params: Tensor) -> Tensor:
        """All statistics of all bins, as one differentiable vector."""
        return self.differentiable(partial(self._values, record, seed), seed, params)

    def _values(self, record: Record, seed: int, light: Light, params: Sequence[Tensor]) -> Tensor:
        detections = Detections.of(self.circuit, record, seed, params)
        bins: Iterator[Shots] = (
            self.weighted(detections.rows(rows), light, params) for rows in self.bins
        )
        bins = map(self._selected, bins) if self.circuit.selection else bins
        return as_vector(m.estimate(shots) for shots in bins for m in self.circuit.statistics)

    def _selected(self, shots: Shots) -> Shots:
        kept = self._kept(shots.read)
        rows, weights = np.flatnonzero(kept), getval(shots.weights.each)[kept]
        effective = weights.sum() ** 2 / (weights @ weights) if weights.any() else 0
        check_kept(self.circuit, shots.params, effective + 1e-9 * bool(effective), len(kept))
        return Shots(
            lambda columns: dense(shots.read(columns))[rows],
            shots.weights.of_kept(rows) if effective > 1.1 else shots.weights,
            shots.params,
            shots.weights.mean(kept.astype(float)),
        )

    def _kept(self, read: Read) -> Array:
        selection = self.circuit.selection
        assert selection is not None
        return selection.holds(dense(read(selection.modes)))

    def weighted(self, detections: Detections, light: Light, params: Sequence[Tensor]) -> Shots:
        """The shots with their weights, which carry the gradient."""

        def as_sampled(whole: Light) -> Light:
            narrowed = len(detections.modes) < whole.modes
            return whole.marginal(detections.modes) if narrowed else whole

        light = as_sampled(light) if light.traced else light
        scoring = Scoring(
            light,
            lambda x: as_sampled(self.light(x)),
            params,
            self.circuit.detector,
            self.supply.max_terms,
        )
        dark_logs = detections.dark_logs(params)
        weights = self.supply.weigh(detections.record, scoring, self.options, dark_logs)
        return Shots(detections.reader(), weights, params)

    def listed(
        self, record: Record, seed: int, index: int, measurement: Sample, params: Sequence[Array]
    ) -> Array:
        """The shots of one bin, as a measurement lists them."""
        detections = Detections.of(self.circuit, record, seed, params).rows(self.bins[index])

        def weights() -> ShotWeights:
            return self.weighted(detections, self.light(params), params).weights

        rows = self.supply.as_fresh(weights, self.sizes[index], seed + index)
        detections = detections.rows(rows)
        if self.circuit.selection:
            kept = self._kept(detections.reader())
            check_kept(self.circuit, params, kept.sum(), len(kept))
            detections = detections.rows(np.flatnonzero(kept))
        return measurement.values(detections.reader(), params)
