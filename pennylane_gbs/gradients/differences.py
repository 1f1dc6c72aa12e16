"""`diff_method="finite-diff"` and `"spsa"`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from ..errors import warn
from ..gaussian.light import Light
from ..inputs.checks import as_count, as_generator, as_positive, check_choice
from ..types import Array
from .shifting import Plan, Point, Shifting

_STRATEGIES = ("center", "backward", "forward")


@dataclass(frozen=True)
class FiniteDifferences(Shifting):
    name, transform = "finite-diff", qml.gradients.finite_diff

    h: float | None = None
    approx_order: int = 2
    strategy: str = "center"

    def __post_init__(self) -> None:
        check_choice(self.strategy, _STRATEGIES, "strategy")
        object.__setattr__(self, "approx_order", as_count(self.approx_order, "approx_order"))
        object.__setattr__(self, "h", None if self.h is None else as_positive(self.h, "h"))

    def check_noise(self, shots: int) -> None:
        if self.h and self.h**2 * shots < 0.01:
            warn(
                f"With h={self.h:g}, the noise of {shots} shots is far larger than the "
                "differences. Take h near 0.1, or use the default diff_method."
            )

    def directions(self, point: Point) -> tuple[Array, float]:
        """Rows `d` and a number `c` such that `c Σ d dᵀ` is the identity, or is so on average."""
        return np.eye(point.size), 1.0

    def plan(self, point: Point) -> Plan:
        step = self.h or (0.1 if point.circuit.shots else 1e-5)
        bases, (directions, factor) = point.circuit.preparation.base_slots, self.directions(point)
        lights, columns = [], [np.zeros((point.size, 0))]
        for direction in directions:
            change = point.split(direction)
            change |= {k: bases[k].allowed_change(change[k]) for k in change if k in bases}
            rows = point.joined(change | {k: 0 * change[k] for k in point.twins})
            if rows.any():
                change |= {k: change[first] for k, first in point.twins.items()}
                found, coefficients = self._stencil(point, change, step)
                lights += found
                columns.append(np.outer(rows, factor * coefficients / step))
        return Plan(lights, np.hstack(columns))

    def _stencil(self, point: Point, change: dict[int, Array], step: float) -> tuple[list, Array]:
        """The finite-difference rule. At a boundary, such as full transmission, it is one-sided."""

        def light_at(distance: float) -> Light:
            params = enumerate(point.params)
            return point.light_at(
                [x + distance * change[k] if k in change else x for k, x in params]
            )

        for strategy in dict.fromkeys([self.strategy, *_STRATEGIES[1:]]):
            order = self.approx_order + (self.approx_order % 2 if strategy == "center" else 0)
            coefficients, shifts = qml.gradients.finite_diff_coeffs(1, order, strategy)
            try:
                return [light_at(shift * step) for shift in shifts], coefficients
            except ValueError as error:
                cause = error
        raise ValueError(
            f"diff_method={self.name!r} steps out of the valid arguments. {cause} Or lower h, or "
            "use the default diff_method."
        )


@dataclass(frozen=True)
class SimultaneousPerturbation(FiniteDifferences):
    name, transform, is_random = "spsa", qml.gradients.spsa_grad, True

    num_directions: int = 1
    sampler_rng: Any = None

    def directions(self, point: Point) -> tuple[Array, float]:
        count, entropy = as_count(self.num_directions, "num_directions"), [point.seed]
        if self.sampler_rng is not None:
            entropy.append(int(as_generator(self.sampler_rng).integers(2**63)))
        return np.random.default_rng(entropy).choice([-1, 1], (count, point.size)), 1 / count
