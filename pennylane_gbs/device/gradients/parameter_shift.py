"""`diff_method="parameter-shift"`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.exceptions import DeviceError
from scipy.linalg import block_diag

from ...autodiff.frameworks import is_complex
from ...autodiff.tracing import jacobians, unjoin
from ...optics.gates.base import Gate
from ...types import Array, Tensor
from ..circuits.circuit import Circuit
from ..circuits.members import Members
from ..circuits.preparation import Gates
from .shift_rules import NoRule, moved, rule_for
from .shifting import Point, Shifting, Shifts

_DEFAULT = "Use the default diff_method, which is gbs.score_grad."


@dataclass(frozen=True)
class ParameterShift(Shifting):
    name, transform = "parameter-shift", qml.gradients.param_shift

    def check(self, circuit: Circuit, params: Sequence[Array]) -> None:
        _degree(circuit, params)

    def shifts(self, point: Point) -> Shifts:
        """Gates that share a tensor move together if a short rule allows that."""
        with suppress(NoRule):
            if point.twins:
                return _by_rules(point)
        try:
            return _by_rules(point._replace(twins={}))
        except NoRule as cause:
            raise DeviceError(
                f"diff_method='parameter-shift' does not apply, since {cause}. {_DEFAULT}"
            ) from None


def _degree(circuit: Circuit, params: Sequence[Array]) -> int:
    """The most photon numbers in a product that is measured."""
    if circuit.preparation.conditions:
        raise DeviceError(
            "diff_method='parameter-shift' has no rule for a circuit with gbs.Homodyne, whose "
            f"light is not linear in the gates. {_DEFAULT}"
        )
    degree = max([1, *(statistic.photon_degree(params) for statistic in circuit.statistics)])
    if degree > 2 or circuit.selection:
        raise DeviceError(
            "diff_method='parameter-shift' is exact only for qml.expval of gbs.Photons and of "
            f"products of two of them, not for clicks, gbs.Multiplexed, variances, other costs or "
            f"post-selection. {_DEFAULT}"
        )
    return degree


def _by_rules(point: Point) -> Shifts:
    """All gates that depend on one entry move together, each at the rate that it has here."""
    degree = _degree(point.circuit, point.params)
    machine, tail = point.circuit.preparation.gates(point.params)
    gates = machine + tail
    shifted, rules = [], []
    for rates in _rates(point, gates):
        rule = rule_for(gates, rates, degree)
        rules.append(rule)
        for shift in rule.shifts:
            own = [moved(gate, rate, shift) for gate, rate in zip(gates, rates, strict=True)]
            shifted.append(Gates(own[: len(machine)], own[len(machine) :]))
    return Shifts(
        Members.at(point.params, point.seed, shifted),
        block_diag(*(rule.coefficients[None] for rule in rules)),
    )


def _rates(point: Point, gates: list[Gate]) -> Iterator[list[list[Array]]]:
    """For each trained entry, the derivative of each argument of each gate."""
    preparation = point.circuit.preparation
    if not preparation.base_slots.keys().isdisjoint(point.live):
        raise NoRule("it trains a base")
    traced: list[tuple[int, int]] = []  # the gate and the argument of each array that moves

    def arguments(*params: Tensor) -> Tensor:
        """Those arrays in one vector, after a 0 that keeps it from being empty."""
        tied = [params[point.twins.get(k, k)] for k in range(len(params))]
        machine, tail = preparation.gates(tied)
        own = [gate.params for gate in machine + tail]
        traced[:] = [(g, k) for g, row in enumerate(own) for k, x in enumerate(row) if isbox(x)]
        if any(is_complex(own[g][k]) for g, k in traced):
            raise NoRule("it trains a matrix, whose entries cannot be shifted one by one")
        return anp.concatenate([np.zeros(1), *(anp.ravel(own[g][k]) for g, k in traced)])

    found = jacobians(arguments, point.params, point.live)
    columns = np.hstack([table.reshape(len(table), -1) for table in found])[1:].T
    if not np.isfinite(columns).all():
        raise NoRule("an argument of a gate has no finite derivative here")
    for column in columns:
        rates = [[np.zeros(np.shape(x)) for x in gate.params] for gate in gates]
        parts = unjoin(column, [rates[g][k].shape for g, k in traced])
        for (g, k), rate in zip(traced, parts, strict=True):
            rates[g][k] = np.asarray(rate)
        yield rates
