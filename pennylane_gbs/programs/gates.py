"""The plain record of a gate, which circuits, programs and states all share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..types import Array, Tensor


class Gate(NamedTuple):
    """A gate, applied to each row of `modes` in turn.

    Attributes:
        name: That of the operator, such as "Squeezing".
        params: Its arguments in order. One that is a number may have an entry for each row.
        modes: Shape (applications, modes of one application).
        inverse: Whether each application is undone instead.
    """

    name: str
    params: tuple[Tensor, ...]
    modes: Array
    inverse: bool = False

    @classmethod
    def each(cls, name: str, modes: Sequence[int] | Array, *params: Tensor) -> "Gate":
        """A one-mode gate on each of these modes."""
        return cls(name, params, np.asarray(modes, dtype=np.int64)[:, None])

    @classmethod
    def across(cls, name: str, modes: Sequence[int] | Array, *params: Tensor) -> "Gate":
        """One gate on all these modes."""
        return cls(name, params, np.asarray(modes, dtype=np.int64)[None])


def inverted(gates: Sequence[Gate]) -> list[Gate]:
    """The gates that undo these."""

    def backward(gate: Gate) -> Gate:
        params = tuple(x[::-1] if len(gate.modes) > 1 and np.ndim(x) else x for x in gate.params)
        return Gate(gate.name, params, gate.modes[::-1], not gate.inverse)

    return [backward(gate) for gate in reversed(gates)]
