"""Program an X-series chip: two-mode squeezers across its halves, then one unitary on both."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ...formats.programs.formulas import Formula
from ...formats.programs.reading import read_program
from ...formats.programs.writing import program_of
from ...gaussian.light import Light
from ...numerics.matrices.phases import levelled
from ...numerics.matrices.takagi import takagi
from ...optics.gates.base import Gate
from ...optics.gates.matrices import Interferometer
from ...optics.gates.unitary import TwoModeSqueezing
from ...types import Array

_TOLERANCE = 1e-6
_IDLE = {"S2gate": (0.0, 0.0), "MZgate": (math.pi, math.pi), "Rgate": (0.0,)}


def x_text(state: Light, device: Any) -> str | None:
    """Blackbird that sets the chip to the state's own gates, if those fit its layout.

    Any other circuit for the same state would meet the chip's faults differently.
    """
    if state.settings is None or state.filters or not device.layout:
        return None
    layout, values = _layout(device.layout), dict[str, float]()
    if state.modes != layout.modes or any(x.kind.sf_name not in _IDLE for x in state.settings):
        return None
    pending = [use for gate in state.settings for use in _uses(gate)]
    lines = ["name gbs", "version 1.0", f"target {device.target}", ""]
    for name, slots, _, modes, _ in layout.statements:
        numbers: Any = _IDLE.get(name, ())
        first = next((gate for gate in pending if set(gate[1]) & set(modes)), None)
        if first and first[:3] == (name, modes, False):
            pending.remove(first)
            numbers = first[3] if name == "S2gate" else [x % math.tau for x in first[3]]
        for slot, number in zip(slots, numbers, strict=False):
            fixed = (
                values.setdefault(slot.operands[0], number) if isinstance(slot, Formula) else slot
            )
            if abs(fixed - number) > 1e-12:
                return None
        lines.append(f"{name}({', '.join(map(repr, numbers))}) | {list(modes)}")
    allowed = all(value in device.gate_parameters[name] for name, value in values.items())
    return "\n".join([*lines, ""]) if allowed and not pending else None


def _uses(gate: Gate) -> Iterator[tuple[Any, tuple, bool, list[float]]]:
    """The operation, modes, direction and numbers of each use of a gate."""
    for row, modes in enumerate(gate.modes.tolist()):
        numbers = [float(np.ravel(x)[row % np.size(x)]) for x in gate.params]
        yield gate.kind.sf_name, tuple(modes), gate.inverse, numbers


@cache
def _layout(text: str) -> Any:
    return read_program(text).script


def x_program(state: Light, device: Any) -> tuple[Any, list[int]]:
    """The program for a state, and the chip's mode for each of the state's."""
    half, used = len(_squeezers(device)), state.modes // 2
    levels = sorted({bound for r in _squeezers(device)[0].ranges for bound in (r.x, r.y)})

    def refusal(cause: str) -> ValueError:
        return ValueError(
            f"{device.target} cannot be programmed to this state: {cause}. The chip prepares only "
            f"A = [[0, B], [B, 0]] on up to {2 * half} modes, with B symmetric and each singular "
            f"value tanh r for r in {levels}, so general weights are out of its reach. Use such a "
            "base with qml.device(..., reuse_samples=True), which samples it once at unit weights "
            "and trains by reweighting."
        )

    if not state.is_matrix:
        raise refusal("it is mixed or displaced")
    if state.modes % 2 or used > half:
        raise refusal(f"it has {state.modes} modes")
    matrix = state.emitted.bargmann.pairs
    across = _rephased(matrix[:used, used:])
    within = max(np.abs(matrix[:used, :used]).max(), np.abs(matrix[used:, used:]).max())
    if max(within, np.abs(across - across.T).max()) > _TOLERANCE:
        raise refusal("it couples modes within a half, or treats the halves differently")
    values, unitary = takagi(np.pad((across + across.T) / 2, (0, half - used)))

    squeezings = []
    for value, allowed in zip(values, _squeezers(device), strict=True):
        nearest = [float(np.clip(np.arctanh(value), r.x, r.y)) for r in allowed.ranges]
        squeezing = min(nearest, key=lambda r: abs(np.tanh(r) - value))
        if abs(np.tanh(squeezing) - value) > _TOLERANCE:
            raise refusal(f"it needs the squeezing r = {np.arctanh(value):.6g}")
        squeezings.append(squeezing)
    halves = np.arange(2 * half).reshape(2, half)
    gates = [Gate(TwoModeSqueezing, (np.array(squeezings),), halves.T)]
    gates += [Interferometer.across(modes, unitary) for modes in halves]
    program = program_of(gates, 2 * half, "pnr", "gbs")
    return program, [*range(used), *range(half, half + used)]


def _rephased(across: Array) -> Array:
    """`B` with its columns turned so that it is symmetric, if it can be. That changes no count."""
    if np.abs(across - across.T).max() <= _TOLERANCE:
        return across
    return across * levelled(across * across.T.conj())[0]


def _squeezers(device: Any) -> list:
    parameters = device.gate_parameters or {}
    return [
        parameters[name] for name in sorted(parameters) if name.startswith("squeezing_amplitude")
    ]


def is_x_series(device: Any) -> bool:
    return device.default_compiler.startswith("X") and bool(_squeezers(device))
