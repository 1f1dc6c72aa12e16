"""Shots that are taken once, at unit weights, and reweighted ever after."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from autograd.tracer import getval

from ...autodiff.batches import agreed, among
from ...autodiff.tracing import derivative_order, with_value
from ...backends.approximate import Approximate
from ...backends.base import Backend
from ...backends.simulator import Simulator
from ...gaussian.light import Light
from ...inputs.sizes import check_sample_entries
from ...optics.detectors.banks import COUNTER, NamedBank
from ...optics.gates.base import Gate
from ...sampling.base import Purpose, Request
from ...sampling.records import ClickRecord, Record, thin
from ...types import Array, Tensor
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..gradients.options import ScoreOptions
from ..gradients.reweighting import ONLY_REWEIGHTED, at_unit_weights, log_ratios, reweighted
from ..gradients.scores.base import Scoring
from ..measurements.weighted import ShotWeights
from .base import Supply
from .machine import Machine, ask
from .plan import Plan
from .simulated import Simulated

_EQUAL_WEIGHTS = 1e-12
"""Weights of shots that differ by no more than this fraction count as equal."""


class Reused(Supply):
    """The reference shots come from the backend, and are kept for each light that was asked for."""

    heeds_selection = False
    """Whether a post-selection can change the shots that the backend gives."""

    def __init__(self, backend: Backend, detector: NamedBank, seed: Any) -> None:
        super().__init__(backend, detector, seed)
        self._references: dict[tuple, Record] = {}

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light. Only the last weights and the loss after them can be reweighted."""
        machine, tail = gates or circuit.preparation.gates(params)
        return circuit.preparation.machine(params, machine).merged.applied(tail)

    def checked(self, light: Light) -> Light:
        """A lossy chip allows weights that its model does not, so `draw` decides."""
        return light

    def plan(self, light: Light, measured: Array, request: Request, options: ScoreOptions) -> Plan:
        return Plan(request, np.arange(light.modes), (), Record, log_ratios)

    def draw(self, plan: Plan, seeds: Sequence[int], lights: Iterable[Light]) -> list[Record]:
        records = []
        for k, light in enumerate(lights):
            with among([k]) if len(seeds) > 1 else nullcontext():
                records.append(self._reference_for(light, plan.request))
        return records

    def _reference_for(self, light: Light, request: Request) -> Record:
        """The shots of this light at unit weights, which are taken only the first time.

        If the backend counts photons, they are taken before the loss and then thinned in software.
        """
        check_sample_entries(self.rows(request.shots), light.modes)
        reference = Light(light.source, settings=light.settings)
        if light.settings is None:  # a copy, since a base may share memory with the user's array
            reference = reference.weighted(np.ones(light.modes))
        is_lossy = light.transmission is not None
        thinned = is_lossy and self.backend.resolves_photons(self.detector.name)
        if not thinned:
            reference = reference.filtered(*at_unit_weights(light).filters)
        shots = self.rows(request.shots)
        detector = COUNTER if thinned else self.detector
        selected = request.selected if self.heeds_selection else ()
        request = Request(shots, detector, Purpose.REWEIGHTING, selected)
        name = reference.digest, request
        if name not in self._references:
            self._references[name] = self.tally.counted(self._take(reference, request))
        record = self._references[name]
        if self.backend.follows_model or isinstance(record, ClickRecord):
            light.check()
        if not thinned:
            return record
        return thin(record.detected, light.transmission, np.random.default_rng([self.key, 0]))

    def _take(self, reference: Light, request: Request) -> Record:
        try:
            reference.check()
        except ValueError as error:
            raise ValueError(
                f"reuse_samples=True samples the base at unit weights, which fails. {error}"
            ) from None
        if isinstance(self.backend, Simulator) and self.backend.follows_model:
            return self.backend.simulate(reference, request, self.fixed_seed)
        return self._ask(reference, request)

    def _ask(self, reference: Light, request: Request) -> Record:
        seeds = [self.fixed_seed]
        return next(ask(self.backend, [reference], request.shots, request.detector, seeds))

    def weigh(
        self, plan: Plan, record: Record, scoring: Scoring, options: ScoreOptions
    ) -> ShotWeights:
        if order := derivative_order(*scoring.light.traced, scoring.dark_logs):
            options.check(scoring, order, fresh=False)
        record = options.known(record, self.detector)
        logs = plan.score(record, scoring)
        logs = logs if scoring.dark_logs is None else logs + with_value(scoring.dark_logs, 0)
        return reweighted(logs, record, scoring.light, self.backend.follows_model)

    def as_fresh(self, weights: Callable[[], ShotWeights], shots: int, seed: int) -> slice | Array:
        """Rows that are drawn from the reference shots by their weights."""
        chances = weights().each
        if shots == len(chances) and np.ptp(chances) <= _EQUAL_WEIGHTS * chances[0]:
            return slice(None)
        return np.random.default_rng(seed).choice(len(chances), shots, p=chances)

    def shares_noise(self, light: Light, shifted: Iterable[Light]) -> bool:
        """Shifted weights reweight the same shots, but a shifted loss removes other photons."""
        source = Light(light.source).digest
        has_same_loss = True
        for each in shifted:
            if Light(each.source).digest != source:
                raise ValueError(ONLY_REWEIGHTED)
            has_same_loss &= bool(np.all(each.transmission == light.transmission))
        return has_same_loss


class Replayed(Reused):
    """The reference shots were recorded before, at settings that cannot change."""

    def rows(self, shots: int) -> int:
        return self.backend.recorded_shots or shots

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        gates = self._as_recorded(gates or circuit.preparation.gates(params))
        return super().light(circuit, params, gates)

    def _as_recorded(self, gates: Gates) -> Gates:
        """Decide which losses belong to the machine, so that its recorded counts include them.

        A loss after the last weights is applied in software, and removes photons from the record.
        An earlier one is the machine's own, which no weights other than 1 can precede.
        """
        machine, tail = gates
        weights = [k for k, gate in enumerate(tail) if gate.kind.is_weights]
        inner_losses = [k for k in range(max(weights, default=0)) if k not in weights]
        if not inner_losses or not self.backend.resolves_photons(self.detector.name):
            return gates
        first_changed = next((k for k in weights if _are_not_unit(tail[k])), len(tail))
        if inner_losses[-1] > first_changed:
            raise ValueError(
                "A gbs.Loss stands between weights, and those before it are not 1, so recorded "
                "shots cannot tell whose loss it is. If it is the machine's own, put all weights "
                "after it. If it is a further loss, put it last."
            )
        end = inner_losses[-1] + 1
        return Gates(machine + tail[:end], tail[end:])

    def accept(self, circuit: Circuit, params: Sequence[Array]) -> None:
        super().accept(circuit, params)
        preparation = circuit.preparation
        self.backend.accept_names(*preparation.columns.names(range(circuit.modes)))
        gates = preparation.base_settings(params) + preparation.gates(params).machine
        digest = hashlib.sha256()
        for kind, values, modes, inverse in gates:
            # Broadcast and made complex, so that equal settings hash alike however they are given.
            numbers = [np.ravel(x + np.zeros(len(modes)) + 0j) for x in values]
            digest.update(f"{kind.__name__} {inverse} {modes.tolist()}".encode())
            digest.update(np.concatenate([np.zeros(0), *numbers]).tobytes())
        reweighted = any(gate.kind.is_weights and _are_not_unit(gate) for gate in gates)
        self.backend.accept_gates(digest.digest(), reweighted)

    def _take(self, reference: Light, request: Request) -> Record:
        return self._ask(reference, request)

    def shares_noise(self, light: Light, shifted: Iterable[Light]) -> bool:
        """The loss behind recorded clicks is the machine's own, and so cannot be shifted."""
        if not self.backend.resolves_photons(self.detector.name):
            light = at_unit_weights(light).merged
            shifted = (at_unit_weights(each).merged for each in shifted)
        return super().shares_noise(light, shifted)


class ReusedUnlessLossy(Reused):
    """Reused shots of the approximate backend.

    Reweighting across a loss needs the photons before it, and that backend is only accurate after
    it. So light that ends in a loss is sampled anew, though always from the same seed.
    """

    heeds_selection = True

    def __init__(self, backend: Backend, detector: NamedBank, seed: Any) -> None:
        super().__init__(backend, detector, seed)
        self._fresh = Simulated(backend, detector, 0)
        self._fresh.tally = self.tally

    def plan(self, light: Light, measured: Array, request: Request, options: ScoreOptions) -> Plan:
        if light.transmission is None:
            return super().plan(light, measured, request, options)
        return self._fresh.plan(light, np.arange(light.modes), request, options)

    def draw(self, plan: Plan, seeds: Sequence[int], lights: Iterable[Light]) -> list[Record]:
        if plan.score is log_ratios:
            return super().draw(plan, seeds, lights)
        return self._fresh.draw(plan, [self.fixed_seed] * len(seeds), lights)

    def weigh(
        self, plan: Plan, record: Record, scoring: Scoring, options: ScoreOptions
    ) -> ShotWeights:
        weigh = super().weigh if plan.score is log_ratios else self._fresh.weigh
        return weigh(plan, record, scoring, options)

    def shares_noise(self, light: Light, shifted: Iterable[Light]) -> bool:
        return light.transmission is None and super().shares_noise(light, shifted)


def _are_not_unit(weights: Gate) -> bool:
    """Whether any of the gate's weights differs from 1."""
    return bool(agreed((np.atleast_1d(getval(weights.params[0])) != 1).any(axis=-1)))


def supply_for(backend: Backend, detector: NamedBank, seed: Any, reuse: bool) -> Supply:
    if backend.recorded_shots is not None:
        return Replayed(backend, detector, seed)
    if reuse and isinstance(backend, Approximate) and backend.follows_model:
        return ReusedUnlessLossy(backend, detector, seed)
    if reuse:
        return Reused(backend, detector, seed)
    return (Simulated if backend.follows_model else Machine)(backend, detector, seed)
