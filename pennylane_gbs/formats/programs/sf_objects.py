"""Read an `sf.Program`, without running, compiling, unrolling or changing it."""

from typing import Any

import numpy as np

from ...autodiff.frameworks import framework_of
from ...inputs.checks import as_array
from .faults import at
from .formulas import from_sympy, whole
from .script import Multiplexing, Script, Statement, as_modes, current_hbar
from .strawberry import strawberryfields

_OPTIONS = {
    "BipartiteGraphEmbed": ("mean_photon_per_mode",),
    "GaussianTransform": ("vacuum",),
    "Interferometer": ("mesh", "tol"),
    "MeasureFock": ("select", "dark_counts"),
    "MeasureHeterodyne": ("select",),
    "MeasureHomodyne": ("select",),
    "MeasureThreshold": ("select",),
}
"""Options that affect the light, but are not in an operation's list of parameters."""


def from_sf_program(program: Any) -> Script:
    timed = isinstance(program, strawberryfields().TDMProgram)
    circuit = program.rolled_circuit if timed and program.is_unrolled else program.circuit
    statements = [_statement(command) for command in circuit]
    values = {
        name: symbol.default if symbol.val is None else symbol.val
        for name, symbol in program.free_params.items()
    }
    kept = program.run_options.get("modes")
    if timed:
        multiplexing = _multiplexing(program)
        values = {name: x for name, x in values.items() if name not in multiplexing.arrays}
        return Script(
            statements, program.concurr_modes, current_hbar(), values, multiplexing, (), kept
        )
    deleted = [index for index, mode in program.init_reg_refs.items() if not mode.active]
    return Script(statements, len(program.reg_refs), current_hbar(), values, None, deleted, kept)


def _multiplexing(program: Any) -> Multiplexing:
    if not hasattr(program, "tdm_params"):
        raise ValueError("program is an sf.TDMProgram without a context, and so has no time bins.")
    arrays = {f"p{k}": from_sympy(np.asarray(x)) for k, x in enumerate(program.tdm_params)}
    with at(lambda: "program cannot be read"):
        shift = None if program.shift == "default" else whole(program.shift, "shift")
    crop = int(program.get_crop_value()) if program.run_options.get("crop") else 0
    return Multiplexing(tuple(program.N), arrays, len(program.tdm_params[0]), shift, crop)


def _statement(command: Any) -> Statement:
    op, modes = command.op, [mode.ind for mode in command.reg]
    name = type(op).__name__
    with at(lambda: f"program has {name} on modes {modes}"):
        if getattr(strawberryfields().ops, name, None) is not type(op):
            raise ValueError("it is not an operation of Strawberry Fields itself")
        args = tuple(as_array(x, name) if framework_of(x) else from_sympy(x) for x in op.p)
        kwargs = {option: from_sympy(getattr(op, option)) for option in _OPTIONS.get(name, ())}
        if name == "BipartiteGraphEmbed":  # it keeps only the edges
            kwargs["edges"] = True
        elif name == "Gaussian":  # it keeps the covariance for hbar = 2
            args = (args[0] * current_hbar() / 2, args[1])
        elif name == "GraphEmbed":
            args, kwargs = _embedded(op), {}
        return Statement(name, args, kwargs, as_modes(modes), getattr(op, "dagger", False))


def _embedded(op: Any) -> tuple:
    """The matrix and the mean, of which the operation keeps only a decomposition."""
    if op.identity:
        raise ValueError(
            "for the identity, Strawberry Fields forgets the mean photon number and gives the "
            "vacuum. Use an Sgate on each mode"
        )
    given, values = np.asarray(op.p[0]), np.tanh(np.abs(op.sq))
    rebuilt = (op.U * values) @ op.U.T

    def mismatch(matrix: Any) -> tuple[bool, float]:
        """Its singular values are always right. Its vectors may not be, and only break a tie."""
        own = np.linalg.svd(matrix, compute_uv=False)
        scale = values.max() / max(own[0], 1e-300)
        return not np.allclose(scale * own, values), np.abs(scale * matrix - rebuilt).max()

    traceless = given - np.trace(given) * np.eye(len(given)) / len(given)
    return min(given, traceless, key=mismatch), np.mean(np.sinh(op.sq) ** 2)
