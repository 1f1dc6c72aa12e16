"""`diff_method="finite-diff"` and `"spsa"`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml

from ...autodiff.batches import Arrays, without_member
from ...errors import warn
from ...inputs.checks import as_count, as_generator, as_positive, check_choice
from ...types import Array
from ..circuits.members import Members
from .shifting import Point, Shifting, Shifts

_STRATEGIES = ("center", "backward", "forward")

_STEP_WITH_SHOTS, _EXACT_STEP = 0.1, 1e-5
"""The default `h`, with shots and without."""

_LEAST_SIGNAL = 0.01
"""Where `h² · shots` is below this, the noise of the shots swamps the differences."""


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
        if self.h and self.h**2 * shots < _LEAST_SIGNAL:
            warn(
                f"With h={self.h:g}, the noise of {shots} shots is far larger than the "
                "differences. Take h near 0.1, or use the default diff_method."
            )

    def directions(self, point: Point) -> tuple[Array, float]:
        """Rows `d` and a number `c` such that `c Σ d dᵀ` is the identity, or is so on average."""
        return np.eye(point.size), 1.0

    def shifts(self, point: Point) -> Shifts:
        """The gradient is `c Σ_d d · f′_d`, with `f′_d = Σ weights · f(x + shifts · h · d) / h`."""
        step = self.h or (_STEP_WITH_SHOTS if point.circuit.shots else _EXACT_STEP)
        bases = point.circuit.preparation.base_slots
        directions, factor = self.directions(point)
        # A twin moves with the slot that it follows, but has 0 in the row of the gradient.
        steps, rows = [], []
        for direction in directions:
            change = point.split(direction)
            change |= {k: bases[k].allowed_change(change[k]) for k in change if k in bases}
            row = point.joined(change | {k: 0 * change[k] for k in point.twins})
            if row.any():
                change |= {k: change[first] for k, first in point.twins.items()}
                steps.append(point.joined(change))
                rows.append(row)
        if not rows:
            return Shifts(Members.at(point.params, point.seed), np.zeros((point.size, 0)))
        stencils = self._stencils(point, np.array(steps), step)
        moves, columns = [], []
        for (weights, shifts), each, row in zip(stencils, steps, rows, strict=True):
            moves.append(np.outer(shifts * step, each))
            columns.append(np.outer(row, factor * weights / step))
        return Shifts(_moved(point, np.vstack(moves)), np.hstack(columns))

    def _stencils(self, point: Point, changes: Array, step: float) -> list[Array]:
        """The coefficients and the shifts for each change. At a boundary they are one-sided."""
        for strategy in dict.fromkeys([self.strategy, *_STRATEGIES[1:]]):
            order = self.approx_order
            if strategy == "center" and order % 2:  # central differences have even orders only
                order += 1
            stencil = qml.gradients.finite_diff_coeffs(1, order, strategy)
            try:
                point.check(_moved(point, np.kron(changes, step * stencil[1][:, None])))
            except ValueError as error:
                cause = without_member(error)
            else:
                return [stencil] * len(changes)
            if len(changes) > 1:  # the boundary may concern only some of them
                halves = np.array_split(changes, 2)
                return [each for half in halves for each in self._stencils(point, half, step)]
        raise ValueError(
            f"diff_method={self.name!r} steps out of the valid arguments. {cause} Or lower h, or "
            "use the default diff_method."
        )


def _moved(point: Point, moves: Array) -> Members:
    """A circuit for each row of changes in the trained entries."""
    changes = point.split(moves)
    params = [x + changes[k] if k in changes else x for k, x in enumerate(point.params)]
    return Members.at(Arrays(params, point.params.ranks), point.seed)


@dataclass(frozen=True)
class SimultaneousPerturbation(FiniteDifferences):
    name, transform, is_random = "spsa", qml.gradients.spsa_grad, True

    num_directions: int = 1
    sampler_rng: Any = None

    def directions(self, point: Point) -> tuple[Array, float]:
        count = as_count(self.num_directions, "num_directions")
        entropy = [point.seed]
        if self.sampler_rng is not None:
            entropy.append(int(as_generator(self.sampler_rng).integers(2**63)))
        return np.random.default_rng(entropy).choice([-1, 1], (count, point.size)), 1 / count
