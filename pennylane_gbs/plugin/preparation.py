"""From the gates on a tape to the state that they prepare."""

import hashlib
import operator
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox
from pennylane.exceptions import DeviceError

from ..autodiff.tracing import place, with_value
from ..checks import as_rates
from ..gaussian.bases import of_matrix, side_by_side
from ..gaussian.evolution import (
    FILTERS,
    check_finite,
    discarding,
    split_trailing,
    without_idle_resets,
)
from ..gaussian.state import GaussianState
from ..programs.gates import Gate, inverted
from ..types import Array, Tensor
from . import boundaries
from .operations import DarkCounts, GaussianGate
from .parameters import Parameters, Place, values_at
from .pennylane_gates import PennyLaneGate, is_pennylanes
from .wires import Columns


class Step(NamedTuple):
    """A gate of the tape: ours, or one with the same interface."""

    op: Any
    places: list[Place]
    inverse: bool


def as_step(op: Any, parameters: Parameters) -> Step | None:
    """None if the operator is no Gaussian gate."""
    inverse = False
    while isinstance(op, qml.ops.op_math.Adjoint):
        op, inverse = op.base, not inverse
    if not isinstance(op, GaussianGate):
        if not is_pennylanes(op, *PennyLaneGate.NAMES):
            return None
        op = PennyLaneGate(op)
    ranks = zip(op.data, op.ndim_params, strict=True)
    return Step(op, [parameters.add(array, op.name, ndim) for array, ndim in ranks], inverse)


class Preparation:
    """The gates of a circuit, in two parts.

    The machine is all that has to be set on hardware. The tail is the last weights and the loss
    after them, which can be applied to the machine's shots in software.

    Args:
        shots: How many shots derivatives will come from, which cannot give them all; or 0.
        keep_phases: Whether rotations just before the detectors matter. No count can see them.
    """

    def __init__(
        self, steps: list[Step], columns: Columns, shots: int, keep_phases: bool = False
    ) -> None:
        if not steps:
            raise DeviceError(
                "The circuit prepares no state. Begin it with gbs.WAW or a gate such as "
                "gbs.Squeezing."
            )
        touched = dict.fromkeys(wire for step in steps for wire in step.op.wires)
        if _has_base(steps[0]) and len(steps[0].op.wires) == len(touched):
            self.modes = len(columns.locate(touched))
        else:
            self.modes = len(columns.locate(columns.in_natural_order(touched)))
        located, self._total = [], self.modes
        for step in steps:
            modes = columns.locate(step.op.wires)
            if step.op.ancillas:
                modes = np.append(modes, self._total + np.arange(step.op.ancillas))
                self._total += step.op.ancillas
            located.append((step, modes))
        _check_untouched(located, self._total)
        self._detectors = _detectors_among(located, self._total)
        located = [pair for pair in located if not isinstance(pair[0].op, DarkCounts)]
        # A base is on wires of its own, so it can be prepared and weighted before all else.
        self._bases = [pair for pair in located if _has_base(pair[0])]
        self._steps = self._bases + [pair for pair in located if not _has_base(pair[0])]
        self._shots, self._keep_phases = shots, keep_phases
        self._checked: dict[int, tuple[list, GaussianState]] = {}

    @property
    def base_slots(self) -> set[int]:
        """The parameters that belong to a base."""
        return {k for step, _ in self._bases for place in step.places[1:] for k in place}

    @property
    def detector_slots(self) -> set[int]:
        """The parameters that are dark counts."""
        return {step.places[0][0] for step, _ in self._detectors}

    def dark_counts(self, params: Sequence[Tensor], modes: int) -> Tensor:
        """The mean dark counts on each of so many modes, or None if no gate adds any."""
        total = None
        for step, own in self._detectors:
            rates = values_at(step.places, params)[0] * np.ones(len(own))
            as_rates(getval(rates), len(own), "DarkCounts: rate")
            if self._shots:
                boundaries.check_dark_counts(rates, self._shots)
            total = place(rates, (own,), (modes,)) + (0.0 if total is None else total)
        return total

    def may_train_source(self, live: Collection[int]) -> bool:
        """Whether these parameters can move more than weights and loss."""
        only_filters = all(step.op.name in FILTERS for step, _ in self._steps)
        return bool(live) and not (only_filters and self.base_slots.isdisjoint(live))

    def gates(
        self, params: Sequence[Tensor], checked: bool = True
    ) -> tuple[list[Gate], list[Gate]]:
        """Those of the machine, and those of the tail. `checked` is for the score's boundaries."""
        gates: list[Gate] = []
        for (op, places, inverse), modes in self._steps:
            own = op.gates(values_at(places, params), modes)
            if inverse and op.ancillas:
                raise ValueError("A program that discards light has no adjoint.")
            gates += inverted(own) if inverse else own
        gates = without_idle_resets(gates) + discarding(self.modes, self._total)
        if self._shots and checked:
            gates = [boundaries.visible(gate, self._shots) for gate in gates]
        body, trailing = split_trailing(
            gates, FILTERS + (() if self._keep_phases else ("Rotation",))
        )
        for gate in trailing:
            if gate.name == "Rotation":
                check_finite(gate.name, gate.params)
        filters = [gate for gate in trailing if gate.name in FILTERS]
        first = next((k for k, gate in enumerate(filters) if gate.name == "WAW"), 0)
        return body + filters[:first], filters[first:]

    def settings(self, params: Sequence[Tensor]) -> list[Gate]:
        """The machine's gates, after those that are known to have made its bases."""
        bases = (step.op.hyperparameters.get("base") for step, _ in self._bases)
        earlier = [gate for base in bases if base is not None for gate in base.settings or ()]
        return earlier + self.gates(params)[0]

    def machine(self, params: Sequence[Tensor], gates: list[Gate]) -> GaussianState:
        """The bases, after the machine's gates."""
        bases = [(self._base(step, params), modes) for step, modes in self._bases]
        state = side_by_side(bases, self._total).applied(gates)
        return state if bases or state.filters else replace(state, settings=tuple(gates))

    def _base(self, step: Step, params: Sequence[Tensor]) -> GaussianState:
        state = step.op.hyperparameters.get("base")
        if state is not None:
            state = state.with_traced(values_at(step.places[1:], params))
            if self._shots:
                boundaries.check_base(state, self._shots)
            return state
        parts = [params[k] for k in step.places[1]]
        known = self._checked.get(id(step))
        if known and all(map(operator.is_, parts, known[0])):  # checking costs O(modes²)
            return known[1]
        (matrix,), mask = values_at(step.places[1:], params), step.op.hyperparameters.get("mask")
        if mask is not None and isbox(matrix):
            matrix = with_value(matrix * mask.value, getval(matrix))
        state = of_matrix(matrix)
        if not any(map(isbox, parts)):
            self._checked[id(step)] = parts, state
        return state


def settings_of(gates: Sequence[Gate]) -> tuple[bytes, bool]:
    """A hash of the gates, and whether weights other than 1 are among them."""
    digest = hashlib.sha256()
    for name, params, modes, inverse in gates:
        numbers = [np.ravel(getval(x) + np.zeros(len(modes)) + 0j) for x in params]
        digest.update(f"{name} {inverse} {modes.tolist()}".encode())
        digest.update(np.concatenate([np.zeros(0), *numbers]).tobytes())
    weights = [getval(gate.params[0]) for gate in gates if gate.name == "WAW"]
    return digest.digest(), any(np.any(values != 1) for values in weights)


def _has_base(step: Step) -> bool:
    return getattr(step.op, "has_base", False)


def _detectors_among(located: list[tuple[Step, Array]], modes: int) -> list[tuple[Step, Array]]:
    found = [pair for pair in located if isinstance(pair[0].op, DarkCounts)]
    ended = np.zeros(modes, dtype=bool)
    for step, own in located if found else ():
        if isinstance(step.op, DarkCounts):
            ended[own] = True
            if step.inverse:
                raise DeviceError("gbs.DarkCounts has no adjoint. Apply it outside of qml.adjoint.")
        elif ended[own].any():
            raise DeviceError(
                f"{step.op.name} follows gbs.DarkCounts, or a program with dark_counts, on the "
                f"wire {step.op.wires[int(ended[own].argmax())]!r}. Dark counts arise in the "
                "detectors, so put them last."
            )
    return found


def _check_untouched(located: list[tuple[Step, Array]], modes: int) -> None:
    if not any(_has_base(step) for step, _ in located[1:]):
        return
    touched = np.zeros(modes, dtype=bool)
    for step, own in located:
        if _has_base(step) and touched[own].any():
            raise DeviceError(
                "A wire takes only one gbs.WAW with a base, before any other gate, but the wire "
                f"{step.op.wires[int(touched[own].argmax())]!r} already holds light. To weight "
                "that light, leave the base out: gbs.WAW(weights, wires=...)."
            )
        touched[own] = True
