"""What the ways to run a circuit share. Each gives all statistics as one vector."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..autodiff.frameworks import is_live
from ..autodiff.stacks import flat, joined
from ..gaussian.light import Light
from ..types import Array, Tensor
from .circuits.circuit import Circuit
from .circuits.members import Members
from .gradients.options import ScoreOptions
from .gradients.shifting import Shifting
from .measurements.base import Statistic
from .shots.base import Supply


class Run(ABC):
    """One call of a circuit, for one member or for many.

    Attributes:
        shifting: The method of the gradient in the gates, if that comes from shifted circuits.
        jacobians: Those that the shifted circuits have given so far.
        is_random: Whether each member needs a seed.
        needs_numbers: Whether `prepare` and `other_result` need the members in plain numbers.
    """

    is_random, needs_numbers = True, False

    def __init__(self, circuit: Circuit, supply: Supply, gradient: ScoreOptions | Shifting) -> None:
        self.circuit, self.supply = circuit, supply
        self.options = gradient if isinstance(gradient, ScoreOptions) else ScoreOptions()
        self.shifting = gradient if isinstance(gradient, Shifting) else None
        self.jacobians: dict[tuple, Array] = {}
        parameters = circuit.parameters
        if self.shifting and any(is_live(parameters.tensors[k]) for k in circuit.gate_slots):
            self.shifting.check(circuit, [np.ones(shape) for shape in parameters.member_shapes])

    @abstractmethod
    def values(self, members: Members) -> Tensor:
        """All statistics, in one differentiable vector for each member."""

    @abstractmethod
    def checked_light(self, members: Members) -> Light:
        """The light, after refusing any that cannot be run."""

    @abstractmethod
    def shifted_values(self, shifting: Shifting, member: Members, shifts: Members) -> Array:
        """The values of the shifted circuits of one member."""

    @abstractmethod
    def other_result(self, members: Any, index: int, measurement: Any) -> Any:
        """The result of a measurement that is no statistic, for this entry of a shot vector."""

    def prepare(self, members: Members) -> None:  # noqa: B027
        """Do what has to be done for the whole batch at once, in plain numbers."""


def as_vector(statistics: Sequence[Statistic], values: Sequence[Tensor]) -> Tensor:
    """The values of each member end to end."""
    parts = []
    for statistic, value in zip(statistics, values, strict=True):
        rank = len(statistic.shape)
        parts.append(value if rank == 1 else flat(value, rank))
    return joined(parts)


def for_each(members: Members, vector: Tensor) -> Tensor:
    """The vector with a row for each member, even if they all share it."""
    return vector if vector.ndim > len(members.batch) else vector * np.ones((*members.batch, 1))
