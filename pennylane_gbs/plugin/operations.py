"""The gates of a GBS circuit."""

from typing import Any

from pennylane.operation import Operation
from pennylane.wires import Wires

from .._core.frameworks import shape_of
from .._core.inputs import as_tensor, check_length, check_square
from .._core.types import Tensor
from ..gaussian.model import real_tensor
from ..gaussian.state import GaussianState
from .identity import HashedByBytes


def as_wires(wires: Any, owner: str) -> Wires:
    """At least one wire."""
    if wires is None or not len(wires := Wires(wires)):
        raise ValueError(f"{owner} needs at least one wire. Give wires=range(modes), or labels.")
    return wires


def unbatched(tensor: Tensor, ndim: int) -> tuple[int, ...]:
    """The shape of a parameter without its broadcasting axis."""
    shape = shape_of(tensor)
    return shape[1:] if len(shape) == ndim + 1 else shape


class WAW(HashedByBytes, Operation):
    """Prepare the Gaussian state with matrix `W A W`, where `W = diag(sqrt(weights))`.

    This multiplies the probability of the counts `n` by `Π weights_k^n_k`. Only the weighted state
    has to be physical, so weights above 1 can be valid.

    Args:
        weights: Non-negative, shape (modes,), or (batch, modes) to broadcast.
        base: A symmetric matrix `A` or a graph, used as given (see `rescale`); or a
            `GaussianState`. A matrix can be trained too.
        wires: One label a mode.
    """

    # PennyLane's shift rules and finite differences would move all entries of an array at once.
    grad_method = None

    def __init__(self, weights: Any, base: Any, wires: Any) -> None:
        wires, params = as_wires(wires, "WAW"), [real_tensor(weights, "weights")]
        if isinstance(base, GaussianState):
            self._hyperparameters, modes = {"base": base}, base.modes
        else:
            params.append(as_tensor(base, "base"))
            modes = check_square(unbatched(params[1], 2), "base")
        if len(wires) != modes:
            raise ValueError(
                f"wires has length {len(wires)}, but base has {modes} modes. Give one wire a mode."
            )
        check_length(unbatched(params[0], 1), modes, "weights")
        super().__init__(*params, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (1, 2)[: len(self.data)]

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or "WAW"


class Loss(HashedByBytes, Operation):
    """Lose photons after the weights, each one independently.

    Args:
        transmission: The probability that a photon survives: one number, or one a wire. To
            broadcast, use shape (batch, wires).
        wires: The lossy modes.
    """

    num_params = 1
    grad_method = None

    def __init__(self, transmission: Any, wires: Any) -> None:
        wires, transmission = as_wires(wires, "Loss"), real_tensor(transmission, "transmission")
        if (shape := shape_of(transmission)) and unbatched(transmission, 1) != (len(wires),):
            raise ValueError(
                f"transmission must be one number or have length {len(wires)}, but has shape "
                f"{shape}. Give one entry a wire; to broadcast, shape (batch, {len(wires)})."
            )
        super().__init__(transmission, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (min(len(shape_of(self.data[0])), 1),)
