"""Gradients from other runs of the circuit: parameter shifts, finite differences and SPSA.

None of them needs a model of the machine. Each plans some circuits, and a matrix that takes their
results to the gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError
from scipy.linalg import block_diag

from ..autodiff.tracing import jacobians, unjoin
from ..checks import as_count, as_generator, as_positive, check_choice
from ..errors import LimitError, warn
from ..frameworks import is_complex
from ..gaussian.state import GaussianState
from ..types import Array, Tensor
from .circuit import Circuit
from .estimator import ONLY_REWEIGHTED
from .polynomial import by_degree
from .shift_rules import NoRule, moved, rule_for

METHODS = {
    "parameter-shift": qml.gradients.param_shift,
    "finite-diff": qml.gradients.finite_diff,
    "spsa": qml.gradients.spsa_grad,
}
_DIFFERENCES = ("h", "approx_order", "strategy")
_OPTIONS = {
    "parameter-shift": (),
    "finite-diff": _DIFFERENCES,
    "spsa": (*_DIFFERENCES, "num_directions", "sampler_rng"),
}
_STRATEGIES = ("center", "backward", "forward")
_DEFAULT = "Use the default diff_method, which is gbs.score_grad."


class Plan(NamedTuple):
    """`gradient[k] = Σ_run matrix[k, run] · result(states[run])`, for each trained entry k."""

    states: list[GaussianState]
    matrix: Array


@dataclass(frozen=True)
class Shifting:
    """A method and its options, named as in PennyLane."""

    method: str
    h: float | None = None
    approx_order: int = 2
    strategy: str = "center"
    num_directions: int = 1
    sampler_rng: Any = None

    @classmethod
    def of(cls, method: str, options: dict[str, Any]) -> "Shifting":
        for name in options:
            if name not in _OPTIONS[method]:
                raise ValueError(
                    f"diff_method={method!r} has no option {name!r} on gbs.waw. It takes: "
                    f"{', '.join(_OPTIONS[method]) or 'none'}."
                )
        found = cls(method, **options)
        check_choice(found.strategy, _STRATEGIES, "strategy")
        as_count(found.approx_order, "approx_order")
        as_count(found.num_directions, "num_directions")
        as_positive(1 if found.h is None else found.h, "h")
        return found

    def check(self, circuit: Circuit, params: Sequence[Array]) -> None:
        """Refuse, before any shot is taken, a cost that the method has no gradient for."""
        if self.method == "parameter-shift":
            _degree(circuit, params)

    def plan(
        self, circuit: Circuit, params: Sequence[Array], live: list[int], entropy: list[int]
    ) -> Plan:
        """For the gradient in `params[live]`."""
        plan = self._planned(circuit, params, live, entropy)
        if circuit.shots and circuit.origin.reference:
            sources = {GaussianState(s.source) for s in (circuit.state(params), *plan.states)}
            if len(sources) > 1:
                raise ValueError(ONLY_REWEIGHTED)
        return plan

    def _planned(
        self, circuit: Circuit, params: Sequence[Array], live: list[int], entropy: list[int]
    ) -> Plan:
        if self.method == "parameter-shift":
            try:
                return _by_rules(circuit, params, live)
            except NoRule as cause:
                raise DeviceError(
                    f"diff_method='parameter-shift' does not apply, since {cause}. {_DEFAULT}"
                ) from None
        size = sum(params[k].size for k in live)
        if self.method == "finite-diff":
            return self._along(circuit, params, live, np.eye(size))
        extra: Any = (
            []
            if self.sampler_rng is None
            else as_generator(self.sampler_rng).integers(2**63, size=1)
        )
        signs = np.random.default_rng([*entropy, *extra]).choice(
            [-1, 1], (self.num_directions, size)
        )
        states, matrix = self._along(circuit, params, live, signs)
        return Plan(states, matrix / self.num_directions)

    def _along(
        self, circuit: Circuit, params: Sequence[Array], live: list[int], directions: Array
    ) -> Plan:
        step = self.h or (0.1 if circuit.shots else 1e-5)
        if (
            circuit.shots
            and step**2 * circuit.shots.total_shots < 0.01
            and not circuit.origin.reference
        ):
            warn(
                f"With h={step:g}, the noise of {circuit.shots.total_shots} shots is far larger "
                "than the differences. Take h near 0.1, or use the default diff_method."
            )
        states, columns = [], []
        for direction in directions:
            parts = unjoin(direction, [params[k].shape for k in live])
            for position, k in enumerate(live):  # a base has to stay symmetric
                if circuit.parameters.slots[k][:2] == ("WAW", 2):
                    parts[position] = (parts[position] + parts[position].T) / 2
            found, coefficients = self._stencil(
                circuit, params, dict(zip(live, parts, strict=True)), step
            )
            states += found
            columns.append(np.outer(direction, coefficients / step))
        return Plan(states, np.hstack(columns))

    def _stencil(
        self, circuit: Circuit, params: Sequence[Array], direction: dict[int, Array], step: float
    ) -> tuple[list[GaussianState], Array]:
        """At a boundary, such as full transmission, the differences turn to the side with room."""
        for strategy in dict.fromkeys([self.strategy, *_STRATEGIES[1:]]):
            order = self.approx_order + (self.approx_order % 2 if strategy == "center" else 0)
            coefficients, shifts = qml.gradients.finite_diff_coeffs(1, order, strategy)
            try:
                points = [
                    [
                        x + shift * step * direction[k] if k in direction else x
                        for k, x in enumerate(params)
                    ]
                    for shift in shifts
                ]
                return [_checked(circuit, point) for point in points], coefficients
            except ValueError as error:
                cause = error
        raise ValueError(
            f"diff_method={self.method!r} steps out of the valid arguments. {cause} Or lower h, or "
            "use the default diff_method."
        )


def _checked(circuit: Circuit, params: Sequence[Array]) -> GaussianState:
    state = circuit.state(params)
    return state if circuit.origin.reference else state.check()


def _degree(circuit: Circuit, params: Sequence[Array]) -> int:
    """The most photon numbers in a product that is measured."""
    degrees = [(0, 1)]
    for measurement in circuit.measurements:
        try:
            if measurement.kind == "expval" and measurement.expression is not None:
                polynomial = by_degree(measurement.expression.polynomial(params))
                degrees += [terms.degree for terms in polynomial]
            elif measurement.kind == "means" and circuit.detector == "pnr":
                continue
            elif measurement.is_statistic:
                degrees.append((1, 0))
        except LimitError:
            degrees.append((1, 0))
    if any(dark or counted > 2 for dark, counted in degrees):
        raise DeviceError(
            "diff_method='parameter-shift' is exact only for qml.expval of gbs.Photons and of "
            f"products of two of them, not for clicks, variances or other costs. {_DEFAULT}"
        )
    return max(counted for _, counted in degrees)


def _by_rules(circuit: Circuit, params: Sequence[Array], live: list[int]) -> Plan:
    """All gates that depend on one entry move together, each at the rate that it has here."""
    preparation, degree = circuit.preparation, _degree(circuit, params)
    if any(k in preparation.base_slots for k in live):
        raise NoRule("it trains a base")
    machine, tail = preparation.gates(params, checked=False)
    gates, traced = machine + tail, list[tuple[int, int]]()

    def arguments(*values: Tensor) -> Tensor:
        own = [gate for part in preparation.gates(values, checked=False) for gate in part]
        traced[:] = [
            (g, k) for g, gate in enumerate(own) for k, x in enumerate(gate.params) if isbox(x)
        ]
        if any(is_complex(own[g].params[k]) for g, k in traced):
            raise NoRule("it trains a matrix, whose entries cannot be shifted one by one")
        return anp.concatenate([np.zeros(1), *(anp.ravel(own[g].params[k]) for g, k in traced)])

    found = jacobians(arguments, params, live)
    columns = np.hstack([table.reshape(len(table), -1) for table in found])[1:].T
    if not np.isfinite(columns).all():
        raise NoRule("an argument of a gate has no finite derivative here")
    states, rules = [], []
    for column in columns:
        rates = [[np.zeros(np.shape(x)) for x in gate.params] for gate in gates]
        parts = unjoin(column, [rates[g][k].shape for g, k in traced])
        for (g, k), rate in zip(traced, parts, strict=True):
            rates[g][k] = np.asarray(rate)
        rules.append(rule_for(gates, rates, degree))
        for shift in rules[-1].shifts:
            own = [moved(gate, rate, shift) for gate, rate in zip(gates, rates, strict=True)]
            states.append(circuit.state(params, (own[: len(machine)], own[len(machine) :])))
    return Plan(states, block_diag(*(rule.coefficients[None] for rule in rules)))
