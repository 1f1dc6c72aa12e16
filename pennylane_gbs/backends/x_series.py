"""Program an X-series chip: two-mode squeezers across its halves, then one unitary on both."""

from typing import Any

import numpy as np

from .._core.strawberry import strawberryfields
from ..gaussian.program_export import takagi
from ..gaussian.state import GaussianState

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

    if not state._is_matrix:
        raise refusal("it is mixed or displaced")
    if state.modes % 2 or used > half:
        raise refusal(f"it has {state.modes} modes")
    matrix = state.matrix
    across = matrix[:used, used:]
    if np.abs(matrix - np.kron([[0, 1], [1, 0]], across)).max() > _TOLERANCE:
        raise refusal("it couples modes within a half, or treats the halves differently")
    values, unitary = takagi(np.pad((across + across.T) / 2, (0, half - used)))

    sf = strawberryfields()
    program = sf.Program(2 * half)
    for k, (value, allowed) in enumerate(zip(values, _squeezers(device), strict=True)):
        nearest = [float(np.clip(np.arctanh(value), r.x, r.y)) for r in allowed.ranges]
        squeezing = min(nearest, key=lambda r: abs(np.tanh(r) - value))
        if abs(np.tanh(squeezing) - value) > _TOLERANCE:
            raise refusal(f"it needs the squeezing r = {np.arctanh(value):.6g}")
        program.append(sf.ops.S2gate(squeezing), [k, k + half])
    for start in (0, half):
        program.append(sf.ops.Interferometer(unitary), list(range(start, start + half)))
    program.append(sf.ops.MeasureFock(), list(range(2 * half)))
    return program, [*range(used), *range(half, half + used)]


def _squeezers(device: Any) -> list:
    parameters = device.gate_parameters or {}
    return [
        parameters[name] for name in sorted(parameters) if name.startswith("squeezing_amplitude")
    ]


def is_x_series(device: Any) -> bool:
    return device.default_compiler.startswith("X") and bool(_squeezers(device))
