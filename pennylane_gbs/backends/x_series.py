"""Program an X-series chip: two-mode squeezers across its halves, then one unitary on both."""

from typing import Any

import numpy as np

from ..gaussian.decompositions import takagi
from ..gaussian.state import GaussianState
from ..programs.gates import Gate
from ..programs.writing import program_of
from ..types import Array

_TOLERANCE = 1e-6


def x_program(state: GaussianState, device: Any) -> tuple[Any, list[int]]:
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
    matrix = state.matrix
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
    gates = [Gate("TwoModeSqueezing", (np.array(squeezings),), halves.T)]
    gates += [Gate.across("Interferometer", modes, unitary) for modes in halves]
    program = program_of(gates, 2 * half, "pnr", "gbs")
    return program, [*range(used), *range(half, half + used)]


def _rephased(across: Array) -> Array:
    """`B` with its columns turned so that it is symmetric, if it can be. No count sees that."""
    if np.abs(across - across.T).max() <= _TOLERANCE:
        return across
    phases, ratios = np.ones(len(across), dtype=complex), across.T * across.conj()
    fixed = np.arange(len(across)) == 0
    while not fixed.all():  # along the strongest links, B_ij d_j = B_ji d_i
        links = np.where(np.outer(fixed, ~fixed), np.abs(ratios), -1)
        i, j = np.unravel_index(links.argmax(), links.shape)
        phases[j], fixed[j] = phases[i] * np.exp(1j * np.angle(ratios[i, j])), True
    return across * phases


def _squeezers(device: Any) -> list:
    parameters = device.gate_parameters or {}
    return [
        parameters[name] for name in sorted(parameters) if name.startswith("squeezing_amplitude")
    ]


def is_x_series(device: Any) -> bool:
    return device.default_compiler.startswith("X") and bool(_squeezers(device))
