"""What all ways to run a circuit share: one vector of statistics, with its derivative."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.frameworks import is_live
from ..autodiff.lift import join_complex, lift
from ..autodiff.tracing import derivative_order, unjoin, with_jacobian
from ..circuits.circuit import Circuit
from ..circuits.preparation import Gates
from ..gaussian.light import Light
from ..gradients.options import ScoreOptions
from ..gradients.shifting import Point, Shifting
from ..measurements.base import Statistic
from ..shots.base import Supply
from ..types import Array, Tensor
from .tape_jacobians import jacobian_cells

Results = list[list[Any]]
"""One row per shot count, and one cell per measurement."""

_MAX_JACOBIANS, _MAX_JACOBIAN_ENTRIES = 4096, 2**22
"""What a run keeps of earlier Jacobians. Under `jax.jit`, one run serves all calls."""


class Run(ABC):
    """One set of parameters, and the one run of shots that serves all its measurements."""

    def __init__(
        self,
        circuit: Circuit,
        supply: Supply,
        gradient: ScoreOptions | Shifting,
        tensors: list[Tensor],
    ) -> None:
        self.circuit, self.supply, self.tensors = circuit, supply, tensors
        self.options = gradient if isinstance(gradient, ScoreOptions) else ScoreOptions()
        self.shifting = gradient if isinstance(gradient, Shifting) else None
        self._jacobians: dict[tuple, Array] = {}
        if self.shifting and any(is_live(tensors[k]) for k in circuit.gate_slots):
            self.shifting.check(circuit, [np.ones(np.shape(x)) for x in tensors])

    @abstractmethod
    def results(self) -> Results: ...

    @abstractmethod
    def light(self, params: Sequence[Tensor], gates: Gates | None = None) -> Light: ...

    @abstractmethod
    def checked_light(self, params: Sequence[Array], gates: Gates | None = None) -> Light: ...

    @abstractmethod
    def shifted_values(self, shifting: Shifting, point: Point, lights: list[Light]) -> list[Array]:
        """The statistics of each shifted circuit."""

    def differentiable(
        self, values: Callable[[Light, Sequence], Tensor], seed: int, params: Sequence[Tensor]
    ) -> Tensor:
        """`values(light, params)`, with the derivative in the gates that was asked for."""
        live = [k for k in self.circuit.gate_slots if isbox(params[k])]
        if self.shifting is None or not live:
            return values(self.light(params), params)
        if derivative_order(*params) > 1:
            raise ValueError(
                f"diff_method={self.shifting.name!r} gives first derivatives only. Use the "
                "default diff_method for higher ones."
            )
        numbers = [getval(x) for x in params]
        others = [numbers[k] if k in live else x for k, x in enumerate(params)]
        value = values(self.light(numbers), others)
        point = Point(self.circuit, numbers, live, self._twins(live), self.checked_light, seed)
        jacobian = partial(self._shifted_jacobian, self.shifting, point, len(value))
        return with_jacobian(value, jacobian, *(params[k] for k in live))

    def _twins(self, live: list[int]) -> dict[int, int]:
        """Gate arguments that are the same tensor. Bases are left out, since masks may differ."""
        free = set(live) - self.circuit.preparation.base_slots.keys()
        return {
            k: first for k, first in self.circuit.parameters.twins().items() if {k, first} <= free
        }

    def _shifted_jacobian(self, shifting: Shifting, point: Point, size: int) -> Array:
        """The Jacobian from shifted circuits.

        It is cached, since jax asks once per result, and each time for all members of a `vmap`.
        """
        digest = hashlib.sha256(b"".join(x.tobytes() for x in point.params)).digest()
        request = (point.seed, tuple(point.live), digest)
        if request not in self._jacobians:
            lights, matrix = shifting.plan(point)
            values = self.shifted_values(shifting, point, lights)
            self.supply.tally.report(batches=1)
            self.supply.tally.report(
                sampled=bool(self.circuit.shots), simulations=len(lights), executions=len(lights)
            )
            room = min(_MAX_JACOBIANS, _MAX_JACOBIAN_ENTRIES // max(point.size * size, 1))
            if len(self._jacobians) > room:
                del self._jacobians[next(iter(self._jacobians))]  # the oldest
            self._jacobians[request] = matrix @ np.reshape(values, (len(lights), size))
        return self._jacobians[request]

    def lifted(self, statistics: Callable, tensors: list[Tensor], other: Callable) -> Results:
        """All results, in the framework of the tensors.

        Args:
            statistics: Gives all statistics as one vector, from the parameters.
            other: Gives any other result, from the number of its shot count and its measurement.
        """
        bins = self.circuit.shots.num_copies or 1
        shapes = [statistic.shape for statistic in self.circuit.statistics] * bins
        if not shapes:
            cells = []
        elif self.circuit.request is None:
            cells = unjoin(lift(statistics, tensors, (sum(map(math.prod, shapes)),)), shapes)
        else:
            cells = jacobian_cells(self.circuit, statistics, tensors, shapes)
        pairs = zip(cells, self.circuit.statistics * bins, strict=True)
        found = (join_complex([cell[0], cell[1]]) if m.is_complex else cell for cell, m in pairs)
        return [
            [
                next(found) if isinstance(m, Statistic) else other(k, m)
                for m in self.circuit.measurements
            ]
            for k in range(bins)
        ]


def as_vector(values: Iterable[Tensor]) -> Tensor:
    return anp.concatenate([anp.ravel(value) for value in values])
