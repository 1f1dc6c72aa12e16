"""A gradient in the gates from shifted circuits. Those of one member run as one batch."""

import hashlib
from contextlib import nullcontext
from functools import partial

import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.batches import Arrays, among, check_room, each_member, in_parts, without_member
from ..autodiff.tracing import derivative_order, with_jacobian
from ..inputs.sizes import check_result_entries
from ..types import Array, Tensor
from .circuits.members import Members
from .gradients.shifting import Point, Shifting
from .run import Run

_MAX_JACOBIANS, _MAX_JACOBIAN_ENTRIES = 4096, 2**22
"""What a run keeps of earlier Jacobians. Under `jax.jit`, one run serves all calls."""


def values_of_all(run: Run, members: Members) -> Tensor:
    """`run.values` of a whole batch, with the derivative that was asked for."""
    check_result_entries(members.seeds.size, run.circuit.result_entries)
    return in_parts(
        partial(_with_shifts, run, run.shifting) if run.shifting else run.values, members
    )


def _with_shifts(run: Run, shifting: Shifting, members: Members) -> Tensor:
    """`run.values`, with this derivative in the gates. It is found only if it is used."""
    params = members.params
    live = [k for k in run.circuit.gate_slots if isbox(params[k])]
    if live and derivative_order(*params) > 1:
        raise ValueError(
            f"diff_method={shifting.name!r} gives first derivatives only. Use the default "
            "diff_method for higher ones."
        )
    others = Arrays([getval(x) if k in live else x for k, x in enumerate(params)], params.ranks)
    values = run.values(members._replace(params=others))
    size = values.shape[-1]
    is_batch = bool(run.circuit.parameters.batch)

    def change(member: Members) -> Tensor:
        """Zeros, whose derivative in the gates is the Jacobian from the shifted circuits."""

        def jacobian() -> Array:
            with among([int(member.numbers)]) if is_batch else nullcontext():
                return _jacobian(run, shifting, member.detached, live, size)

        return with_jacobian(np.zeros(size), jacobian, *(member.params[k] for k in live))

    return values + each_member(change, members) if live else values


def _jacobian(run: Run, shifting: Shifting, member: Members, live: list[int], size: int) -> Array:
    """The Jacobian of one member in `live`. It is cached, since jax asks once for each result."""
    digest = hashlib.sha256(b"".join(x.tobytes() for x in member.params)).digest()
    request = (int(member.seeds), tuple(live), digest)
    if request in run.jacobians:
        return run.jacobians[request]

    def check(shifts: Members) -> None:
        in_parts(partial(_checked, run), shifts)

    point = Point(run.circuit, member.params, live, _twins(run, live), check, int(member.seeds))
    shifts, matrix = shifting.shifts(point)
    count = matrix.shape[1]  # of shifted circuits
    tally = run.supply.tally
    try:
        values = run.shifted_values(shifting, member, shifts) if count else np.zeros((0, size))
    except ValueError as error:
        error.args = (without_member(error),)
        raise
    tally.report(batches=1)
    tally.report(sampled=bool(run.circuit.shots), simulations=count, executions=count)
    room = min(_MAX_JACOBIANS, _MAX_JACOBIAN_ENTRIES // max(point.size * size, 1))
    if len(run.jacobians) > room:
        del run.jacobians[next(iter(run.jacobians))]  # the oldest
    run.jacobians[request] = matrix @ values
    return run.jacobians[request]


def _checked(run: Run, shifts: Members) -> Array:
    check_room(shifts.batch, run.circuit.entries)
    run.checked_light(shifts)
    return np.zeros(shifts.batch)


def _twins(run: Run, live: list[int]) -> dict[int, int]:
    """Gate arguments that are the same tensor. Bases are left out, since masks may differ."""
    free = set(live) - run.circuit.preparation.base_slots.keys()
    return {k: first for k, first in run.circuit.parameters.twins().items() if {k, first} <= free}
