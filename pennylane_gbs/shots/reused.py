"""Shots that are taken once, at unit weights, and reweighted ever after."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..autodiff.tracing import derivative_order
from ..backends.approximate import Approximate
from ..backends.base import Backend
from ..backends.simulator import Simulator
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..errors import warn
from ..gates.base import Gate
from ..gaussian.light import Light
from ..gradients.options import ScoreOptions
from ..gradients.reweighting import ONLY_REWEIGHTED, at_unit_weights, reweighted
from ..gradients.scores.base import Scoring
from ..inputs.sizes import check_sample_entries
from ..measurements.weighted import ShotWeights
from ..sampling.records import ClickRecord, Record, thin
from ..sampling.schedule import Request
from ..types import Array, Tensor
from .base import Supply
from .fresh import Machine, Simulated, ask


class Reused(Supply):
    """The reference shots come from the backend, and are kept for each light that was asked for."""

    heeds_selection = False
    """Whether a post-selection can change the shots that the backend gives."""

    def __init__(self, backend: Backend, detector: str, seed: Any) -> None:
        super().__init__(backend, detector, seed)
        self._references: dict[tuple, Record] = {}

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        """The circuit's light. Only the last weights and the loss after them can be reweighted."""
        machine, tail = gates or circuit.preparation.gates(params)
        return circuit.preparation.machine(params, machine).merged.applied(tail)

    def checked(self, light: Light) -> Light:
        """A lossy chip allows weights that its model does not, so `draw` decides."""
        return light

    def draw(self, light: Light, request: Request) -> Record:
        check_sample_entries(self.rows(request.shots), light.modes)
        reference = Light(light.source, settings=light.settings)
        if light.settings is None:  # a copy, since a base may share memory with the user's array
            reference = reference.weighted(np.ones(light.modes))
        thinned = light.transmission is not None and self.backend.resolves_photons(self.detector)
        if not thinned:
            reference = reference.filtered(*at_unit_weights(light).filters)
        shots, detector = self.rows(request.shots), "pnr" if thinned else self.detector
        selected = request.selected if self.heeds_selection else ()
        # Counts are wanted behind clicks too, since they reweight cheaply.
        request = Request(
            shots, detector, self.seed_number(0), wants_counts=True, selected=selected
        )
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
            return self.backend.simulate(reference, request)
        return Machine(self.backend, request.detector, 0).draw(reference, request)

    def weigh(
        self, record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor
    ) -> ShotWeights:
        if order := derivative_order(*scoring.light.traced, dark_logs):
            options.check(scoring, order, fresh=False)
        return reweighted(scoring.light, options.known(record, self.detector), dark_logs)

    def as_fresh(self, weights: Callable[[], ShotWeights], shots: int, seed: int) -> slice | Array:
        """Rows that are drawn from the reference shots by their weights."""
        chances = weights().each
        if shots == len(chances) and np.ptp(chances) <= 1e-12 * chances[0]:
            return slice(None)
        return np.random.default_rng(seed).choice(len(chances), shots, p=chances)

    def shares_noise(self, light: Light, shifted: Sequence[Light]) -> bool:
        """Other weights only reweight the shots, but another loss takes other photons."""
        if len({Light(each.source).digest for each in (light, *shifted)}) > 1:
            raise ValueError(ONLY_REWEIGHTED)
        kept: Any = light.transmission
        return all(np.all(each.transmission == kept) for each in shifted)


class Replayed(Reused):
    """The reference shots were recorded before, at settings that cannot change."""

    def rows(self, shots: int) -> int:
        return self.backend.recorded_shots or shots

    def light(self, circuit: Circuit, params: Sequence[Tensor], gates: Gates | None) -> Light:
        gates = self._as_recorded(gates or circuit.preparation.gates(params))
        return super().light(circuit, params, gates)

    def _as_recorded(self, gates: Gates) -> Gates:
        """Of counts, only a loss that comes last is a further one. Any other is the machine's."""
        machine, tail = gates
        weights = [k for k, gate in enumerate(tail) if gate.kind.is_weights]
        inner = [k for k in range(max(weights, default=0)) if k not in weights]
        if not inner or not self.backend.resolves_photons(self.detector):
            return gates
        changed = next((k for k in weights if _are_not_unit(tail[k])), len(tail))
        if inner[-1] > changed:
            warn(
                "A gbs.Loss stands between weights, and those before it are not 1. It is taken as "
                "a further loss of the recorded photons. If it is the machine's own, put all "
                "weights after it; if not, put it last."
            )
        end = max((k + 1 for k in inner if k < changed), default=0)
        return Gates(machine + tail[:end], tail[end:])

    def accept(self, circuit: Circuit, params: Sequence[Array]) -> None:
        gates = (
            circuit.preparation.base_settings(params) + circuit.preparation.gates(params).machine
        )
        digest = hashlib.sha256()
        for kind, values, modes, inverse in gates:
            numbers = [np.ravel(x + np.zeros(len(modes)) + 0j) for x in values]
            digest.update(f"{kind.__name__} {inverse} {modes.tolist()}".encode())
            digest.update(np.concatenate([np.zeros(0), *numbers]).tobytes())
        reweighted = any(gate.kind.is_weights and _are_not_unit(gate) for gate in gates)
        self.backend.accept_gates(digest.digest(), reweighted)

    def _take(self, reference: Light, request: Request) -> Record:
        return next(ask(self.backend, [reference], request.shots, request.detector, [request.seed]))

    def shares_noise(self, light: Light, shifted: Sequence[Light]) -> bool:
        """The loss behind recorded clicks is the machine's own, and so cannot be shifted."""
        if not self.backend.resolves_photons(self.detector):
            light, *shifted = (at_unit_weights(each).merged for each in (light, *shifted))
        return super().shares_noise(light, shifted)


class ReusedUnlessLossy(Reused):
    """Reused shots of the approximate backend.

    Reweighting across a loss needs the photons before it, and that backend is only accurate after
    it. So light that ends in a loss is sampled anew, though always from the same seed.
    """

    heeds_selection = True

    def __init__(self, backend: Backend, detector: str, seed: Any) -> None:
        super().__init__(backend, detector, seed)
        self._fresh = Simulated(backend, detector, 0)
        self._fresh.tally = self.tally

    @property
    def knows_lost_photons(self) -> bool:
        return False

    def draw(self, light: Light, request: Request) -> Record:
        if light.transmission is None:
            return super().draw(light, request)
        return self._fresh.draw(light, request._replace(seed=self.seed_number(0)))

    def weigh(
        self, record: Record, scoring: Scoring, options: ScoreOptions, dark_logs: Tensor
    ) -> ShotWeights:
        if scoring.light.transmission is None:
            return super().weigh(record, scoring, options, dark_logs)
        return self._fresh.weigh(record, scoring, options, dark_logs)

    def shares_noise(self, light: Light, shifted: Sequence[Light]) -> bool:
        return light.transmission is None and super().shares_noise(light, shifted)


def _are_not_unit(weights: Gate) -> bool:
    return bool(np.any(getval(weights.params[0]) != 1))


def supply_for(backend: Backend, detector: str, seed: Any, reuse: bool) -> Supply:
    if backend.recorded_shots is not None:
        return Replayed(backend, detector, seed)
    if reuse and isinstance(backend, Approximate) and backend.follows_model:
        return ReusedUnlessLossy(backend, detector, seed)
    if reuse:
        return Reused(backend, detector, seed)
    return (Simulated if backend.follows_model else Machine)(backend, detector, seed)
