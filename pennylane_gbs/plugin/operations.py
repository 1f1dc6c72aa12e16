"""What all gates share, and the two that act on each photon alone: weights and loss."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from pennylane.operation import Operation

from ..checks import as_array, as_tensor, check_length, check_square, real_tensor
from ..frameworks import shape_of
from ..gaussian.state import GaussianState
from ..programs.gates import Gate
from ..types import Array, Tensor
from .identity import HashedByBytes, Opaque
from .wires import as_wires


def unbatched(tensor: Tensor, ndim: int) -> tuple[int, ...]:
    """The shape of a parameter without its broadcasting axis."""
    shape = shape_of(tensor)
    return shape[1:] if len(shape) == ndim + 1 else shape


class GaussianGate(HashedByBytes, Operation):
    """An operator that stands for the function of the same name in `gaussian.channels`."""

    # PennyLane's shift rules and finite differences would move all entries of an array at once.
    grad_method = None

    ancillas = 0
    """How many more modes it needs, which start in the vacuum and are discarded."""

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        """What it does at these values of its data, with its wires and ancillas on these modes."""
        return [Gate(self.name, tuple(values), modes[None])]

    def number(self, value: Any, argument: str) -> Tensor:
        """A real argument. Plain numbers stay as they are, so that they print well."""
        if isinstance(value, Real) and not isinstance(value, bool):
            return value
        return real_tensor(value, f"{type(self).__name__}: {argument}")


class Layer(GaussianGate):
    """A one-mode gate on any number of wires, with one value for all of them or one for each."""

    def __init__(self, wires: Any, **arguments: Any) -> None:
        wires = as_wires(wires, type(self).__name__)
        params = [self.number(value, name) for name, value in arguments.items()]
        for name, shape in zip(arguments, map(shape_of, params), strict=True):
            per_wire = shape[-1:] in ((), (len(wires),)) or shape[1:] == (1,)
            if len(shape) > 2 or not (per_wire or len(shape) == len(wires) == 1):
                raise ValueError(
                    f"{type(self).__name__}: {name} must be one number or have length "
                    f"{len(wires)}, but has shape {shape}. Give one entry a wire; to broadcast, "
                    f"shape (batch, {len(wires)}) or (batch, 1)."
                )
        super().__init__(*params, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        """On a single wire, a longer vector is a batch."""
        shapes = map(shape_of, self.data)
        return tuple(int(len(shape) == 2 or shape == (len(self.wires),)) for shape in shapes)

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return [Gate(self.name, tuple(values), modes[:, None])]


class WAW(GaussianGate):
    r"""Multiply the probability of the counts by :math:`\prod_k w_k^{n_k}`, and normalise.

    With a base `A`, this prepares the state with matrix `W A W`, where `W = diag(sqrt(weights))`,
    on wires that no gate has touched. Without one, it weights the light that is on the wires.
    Only the weighted state has to be physical, so weights above 1 can be valid.

    Args:
        weights: Non-negative, shape (wires,), or (batch, wires) to broadcast.
        base: A symmetric matrix `A` or a graph, used as given (see `rescale`); or a
            `GaussianState`. Both can be trained too.
        wires: One label a mode.
        mask: Which entries of a matrix are trained, as booleans of its shape. The others get the
            gradient 0. For a large graph, `mask=A != 0` trains its edges in polynomial time.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons(0))
    >>> print(photons([1.0, 2.0]).round(3))
    1.0
    """

    def __init__(
        self, weights: Any, base: Any = None, wires: Any = None, *, mask: Any = None
    ) -> None:
        if wires is None:
            raise ValueError("WAW needs wires. Without a base, name them: WAW(w, wires=range(m)).")
        wires, params = as_wires(wires, "WAW"), [real_tensor(weights, "weights")]
        modes = len(wires)
        if isinstance(base, GaussianState):
            self._hyperparameters: dict[str, Any] = {"base": base}
            modes = base.modes
            params += base.traced
        elif base is not None:
            params.append(as_tensor(base, "base"))
            modes = check_square(unbatched(params[1], 2), "base")
        if len(wires) != modes:
            raise ValueError(
                f"wires has length {len(wires)}, but base has {modes} modes. Give one wire a mode."
            )
        check_length(unbatched(params[0], 1), modes, "weights")
        if mask is not None:
            self._hyperparameters = {"mask": _as_mask(mask, base, modes)}
        super().__init__(*params, wires=wires)

    @classmethod
    def _unflatten(cls, data: Sequence[Tensor], metadata: tuple) -> "WAW":
        wires, options = metadata[0], dict(metadata[1])
        if "base" in options:
            return cls(data[0], options["base"].with_traced(data[1:]), wires)
        return cls(data[0], data[1] if data[1:] else None, wires, **options)

    @property
    def has_base(self) -> bool:
        return len(self.data) > 1 or "base" in self.hyperparameters

    @property
    def ndim_params(self) -> tuple[int, ...]:
        if "base" in self.hyperparameters:
            return 1, *(len(shape_of(array)) for array in self.data[1:])
        return (1, 2)[: len(self.data)]

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return [Gate.each("WAW", modes, values[0])]

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or "WAW"


def _as_mask(mask: Any, base: Any, modes: int) -> Opaque:
    if isinstance(mask, Opaque):
        return mask
    mask = as_array(mask, "mask", real=True) != 0
    if base is None or isinstance(base, GaussianState) or mask.shape != (modes, modes):
        raise ValueError(
            f"mask needs a matrix as the base, and its shape {(modes, modes)}, but has the shape "
            f"{mask.shape}. Give one boolean an entry."
        )
    return Opaque(mask | mask.T)


class Loss(Layer):
    """Lose each photon independently: `a → √η a + √(1 - η) b`, with `b` in the vacuum.

    Args:
        transmission: The probability `η` that a photon survives: one number, or one a wire. To
            broadcast, use shape (batch, wires).
        wires: The lossy modes.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons():
    ...     gbs.Displacement(2, 0, wires=0)
    ...     gbs.Loss(0.25, wires=0)
    ...     return qml.expval(gbs.Photons(0))
    >>> print(photons().round(3))
    1.0
    """

    def __init__(self, transmission: Any, wires: Any) -> None:
        super().__init__(wires, transmission=transmission)


class DarkCounts(Layer):
    r"""Counts that the detectors add on their own, after all other gates on their wires.

    Each detector adds :math:`n` with probability :math:`e^{-d} d^n / n!`, so a threshold detector
    clicks in the dark with probability :math:`1 - e^{-d}`. They are added in software, also to the
    shots of a real machine.

    Args:
        rate: The mean :math:`d` in a shot: one number, or shape (wires,).
        wires: The detectors.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def counts(rate):
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.DarkCounts(rate, wires=[0, 1])
    ...     return gbs.means([0, 1])
    >>> counts(0.01).round(3)
    array([1.01, 0.01])
    """

    num_params = 1

    def __init__(self, rate: Any, wires: Any) -> None:
        super().__init__(wires, rate=rate)


class Prepare(GaussianGate):
    """A state on untouched wires, as `WAW` prepares its base, but with no weights."""

    has_base = True

    def __init__(self, state: GaussianState, wires: Any) -> None:
        self._hyperparameters = {"base": state}
        super().__init__(np.ones(state.modes), *state.traced, wires=as_wires(wires, "Prepare"))

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(len(shape_of(array)) for array in self.data)

    @classmethod
    def _unflatten(cls, data: Sequence[Tensor], metadata: tuple) -> "Prepare":
        return cls(dict(metadata[1])["base"].with_traced(data[1:]), metadata[0])

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return []
