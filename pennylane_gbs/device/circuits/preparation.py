"""From the gates on a tape to the state that they prepare."""

import operator
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pennylane.exceptions import DeviceError

from ...autodiff.tracing import embedded
from ...gaussian.bases import side_by_side
from ...gaussian.evolution import discarding, split_trailing, without_idle_resets
from ...gaussian.light import Light, log_homodyne_density
from ...inputs.checks import as_rates
from ...inputs.sizes import check_modes
from ...inputs.wires import Columns
from ...optics.detectors.banks import NamedBank
from ...optics.detectors.base import Detector
from ...optics.detectors.readout import Readout
from ...optics.gates.arguments import check_fires
from ...optics.gates.base import Gate, Stage
from ...types import Tensor
from ..ops.parameters import values_at
from ..ops.weighting import WAW
from .layout import layout_of
from .steps import Step


class Gates(NamedTuple):
    """The gates of a circuit, in two parts.

    Attributes:
        machine: All that has to be set on hardware.
        tail: The last weights and the loss after them, which can be applied to shots in software.
    """

    machine: list[Gate]
    tail: list[Gate]


class Preparation:
    """Makes the light of a circuit at any parameters.

    Args:
        shots: The number of shots that derivatives are estimated from, or 0 for exact ones.
        keep_phases: Whether rotations just before the detectors matter. No count can see them.

    Attributes:
        detection: The steps that belong to the detectors, each with its modes.
    """

    def __init__(
        self, steps: list[Step], columns: Columns, shots: int = 0, keep_phases: bool = False
    ) -> None:
        if not steps:
            raise DeviceError(
                "The circuit prepares no state. Begin it with gbs.WAW or a gate such as "
                "gbs.Squeezing."
            )
        allowed = None if columns.allowed is None else tuple(columns.allowed)
        self.layout = layout_of(tuple(step.footprint for step in steps), allowed)
        columns.index = dict(self.layout.index)
        self.modes = len(self.layout.index)
        check_modes(self.modes, "The circuit")
        located = list(zip(steps, self.layout.modes, strict=True))
        self.detection = [(step, own) for step, own in located if step.op.stage]
        self._dark = [(step, own) for step, own in located if step.op.stage is Stage.DARK_COUNTS]
        optical = [(step, own) for step, own in located if not step.op.stage]
        # A base is on wires of its own, so it can be prepared and weighted before all else.
        self._bases = [(step, own) for step, own in optical if step.has_base]
        others = [pair for pair in optical if not pair[0].has_base] if self._bases else optical
        self._steps = self._bases + others
        self.columns = columns
        for step, _ in self._bases:
            vertices = step.op.hyperparameters.get("vertices", ())
            columns.vertices.update(zip(step.op.wires, vertices, strict=False))
        self._shots, self._keep_phases = shots, keep_phases
        self._checked: dict[int, tuple[list, Light]] = {}

    @property
    def has_state(self) -> bool:
        """Whether a base is a `GaussianState`, whose numbers may not be among the parameters."""
        return any("base" in step.op.hyperparameters for step, _ in self._bases)

    @property
    def base_slots(self) -> dict[int, WAW]:
        """The parameters that belong to a base, each with its operator."""
        return {k: step.op for step, _ in self._bases for place in step.places[1:] for k in place}

    def trained_losses(self, params: Sequence[Tensor]) -> tuple[list[int], list[int]]:
        """The trained parameters that can lose light or add noise, and the modes of their gates."""
        slots: list[int] = []
        modes: list[int] = []
        for step, own in self._steps:
            places = step.places[1:] if isinstance(step.op, WAW) else step.places  # not weights
            trained = [k for place in places for k in place if isbox(params[k])]
            if trained and not step.op.unitary:
                slots, modes = slots + trained, modes + own.tolist()
        return slots, modes

    def trained_dark_modes(self, params: Sequence[Tensor]) -> list[int]:
        return [k for step, own in self._dark if isbox(params[step.places[0][0]]) for k in own]

    @property
    def conditions(self) -> bool:
        """Whether a homodyne measurement is among the gates."""
        return any(step.op.conditions for step, _ in self._steps)

    @property
    def detector_slots(self) -> set[int]:
        """The parameters that are dark counts."""
        return {step.places[0][0] for step, _ in self._dark}

    def readout(self, usual: NamedBank) -> Readout:
        """The detectors, on a device that has this kind."""
        unusual: list[tuple[int, Detector]] = []
        for step, own in self.detection:
            if step.op.stage is Stage.REPORT:
                if not usual.counts_photons:
                    raise DeviceError(
                        f"gbs.{step.op.name} needs the photon numbers, but the device has detector="
                        f"{usual.name!r}. Use detector='pnr', and gbs.Multiplexed(1, wires) for "
                        "wires that have a plain click detector."
                    )
                unusual += zip(own.tolist(), step.op.detectors, strict=True)
        return Readout(usual, self.layout.shared, tuple(unusual))

    def dark_counts(self, params: Sequence[Tensor], modes: int) -> Tensor:
        """The mean dark counts on each mode, or None if no gate adds any."""
        total = None
        for step, own in self._dark:
            rates = step.as_columns(values_at(step.places, params))[0] * np.ones(len(own))
            for member in np.atleast_2d(getval(rates)):
                as_rates(member, len(own), "DarkCounts: rate")
            total = embedded(rates, own, modes, 1) + (0.0 if total is None else total)
        return total

    def may_train_source(self, live: Collection[int]) -> bool:
        """Whether these parameters can move more than weights and loss."""
        only_filters = all(step.op.is_filter for step, _ in self._steps)
        return bool(live) and not (only_filters and self.base_slots.keys().isdisjoint(live))

    def _in_order(self, params: Sequence[Tensor]) -> list[Gate]:
        gates: list[Gate] = []
        for step, modes in self._steps:
            gates += step.gates(params, modes)
        return without_idle_resets(gates) + discarding(self.modes, self.layout.total)

    def gates(self, params: Sequence[Tensor]) -> Gates:
        body, trailing = split_trailing(self._in_order(params), with_phases=not self._keep_phases)
        for gate in body if self._shots else ():
            for argument, values in zip(gate.kind.arguments, gate.params, strict=False):
                if argument.is_rooted:
                    check_fires(values, f"A trained value of {argument.name}", self._shots)
        for gate in trailing:
            if gate.kind.only_phases:  # it is left out, but must not hide a NaN
                gate.kind.check(gate.params)
        filters = [gate for gate in trailing if gate.kind.is_filter]
        first = next((k for k, gate in enumerate(filters) if gate.kind.is_weights), 0)
        return Gates(body + filters[:first], filters[first:])

    def base_settings(self, params: Sequence[Tensor]) -> list[Gate]:
        """The gates that are known to have made the bases."""
        return [gate for step, _ in self._bases for gate in self._base(step, params).settings or ()]

    def machine(self, params: Sequence[Tensor], gates: list[Gate]) -> Light:
        """The bases, after the machine's gates."""
        bases = [(self._base(step, params), modes) for step, modes in self._bases]
        light = side_by_side(bases, self.layout.total)
        for values, _ in light.filters if self._shots and gates else ():
            check_fires(values, "A trained weight or transmission of the base", self._shots)
        light = light.applied(gates)
        has_settings = not (bases or light.filters or any(gate.kind.conditions for gate in gates))
        return replace(light, settings=tuple(gates)) if has_settings else light

    def homodyne_density(self, params: Sequence[Tensor]) -> Tensor:
        """The joint density of the outcomes of all `Homodyne` gates."""
        return anp.exp(log_homodyne_density(self.machine(params, []), self._in_order(params)))

    def _base(self, step: Step, params: Sequence[Tensor]) -> Light:
        """The light of a base. An untrained base is cached, since checking it costs O(modes²)."""
        arrays = [params[k] for place in step.places[1:] for k in place]
        known = self._checked.get(id(step))
        if known and all(map(operator.is_, arrays, known[0])):
            return known[1]
        light = step.op.base_light(values_at(step.places[1:], params))
        if not any(map(isbox, arrays)):
            self._checked[id(step)] = arrays, light
        return light
