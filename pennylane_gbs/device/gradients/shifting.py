"""Gradients from other runs of the circuit, which need no model of the machine.

Each method lists some circuits, and a matrix that takes their results to the gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...autodiff.batches import Arrays
from ...autodiff.tracing import unjoin
from ...types import Array
from ..circuits.circuit import Circuit
from ..circuits.members import Members


class Point(NamedTuple):
    """Where a gradient is taken.

    Attributes:
        params: All parameters of the circuit, of which those in the slots `live` are trained.
        twins: Live slots that hold the very tensor of an earlier one, and can move with it.
        check: Refuses shifted circuits that cannot be run.
    """

    circuit: Circuit
    params: Arrays
    live: list[int]
    twins: dict[int, int]
    check: Callable[[Members], None]
    seed: int

    @property
    def size(self) -> int:
        return sum(self.params[k].size for k in self.live)

    def split(self, vector: Array) -> dict[int, Array]:
        """A vector over all trained entries, by slot."""
        parts = unjoin(vector, [self.params[k].shape for k in self.live])
        return dict(zip(self.live, parts, strict=True))

    def joined(self, parts: dict[int, Array]) -> Array:
        return np.concatenate([np.ravel(parts[k]) for k in self.live])


class Shifts(NamedTuple):
    """`gradient[k] = Σ_run matrix[k, run] · result(circuits[run])`, for each trained entry k.

    A twin's gradient is counted with the slot that it follows, and its own rows are 0.
    """

    circuits: Members
    matrix: Array


@dataclass(frozen=True)
class Shifting(ABC):
    """A method. Its fields are its options, named as in PennyLane."""

    name: ClassVar[str]
    transform: ClassVar[Any]
    is_random: ClassVar[bool] = False

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Shifting":
        known = [option.name for option in fields(cls)]
        for name in options.keys() - known:
            raise ValueError(
                f"diff_method={cls.name!r} has no option {name!r} on gbs.waw. It takes: "
                f"{', '.join(known) or 'none'}."
            )
        return cls(**options)

    def check(self, circuit: Circuit, params: Sequence[Array]) -> None:  # noqa: B027
        """Refuse, before any shot is taken, a cost that the method has no gradient for."""

    def check_noise(self, shots: int) -> None:  # noqa: B027
        """Called if each shifted circuit has its own noise, from this many shots."""

    @abstractmethod
    def shifts(self, point: Point) -> Shifts: ...
