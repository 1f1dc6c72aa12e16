"""The covariance and mean that a Strawberry Fields or Blackbird program prepares."""

import copy
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.text import read_lines
from ..types import Array
from .strawberry import strawberryfields

_HINT = "A base is made of Gaussian preparations, gates and loss, and perhaps a final measurement."


class Prepared(NamedTuple):
    """A state for hbar = 2, and the loss that ends the program, if any."""

    cov: Array
    mean: Array
    transmission: Array | None


def prepared_by(source: Any) -> Prepared:
    """Run a copy of the program on the Gaussian engine. `source` is left as it is."""
    sf = strawberryfields()
    program = as_program(source)
    modes = None
    if isinstance(program, sf.TDMProgram):  # one mode for each time bin
        program = copy.deepcopy(program)
        program.roll()
        program.space_unroll(shots=1)
        modes = [r.ind for c in program.circuit if _is_measurement(c.op) for r in c.reg]
    if modes is None:
        modes = [index for index, register in program.reg_refs.items() if register.active]

    gates, transmission = _without_final_loss(_gates(program), len(program.reg_refs))
    runnable = sf.Program(len(program.reg_refs))
    for op, indices in gates:
        runnable.append(op, indices)
    state = sf.Engine("gaussian").run(runnable, compile_options={"warn_connected": False}).state
    rows = np.concatenate([modes, np.add(modes, len(program.reg_refs))])
    cov, mean = state.cov() * 2 / state.hbar, state.means() * (2 / state.hbar) ** 0.5
    kept = None if (transmission[modes] == 1).all() else transmission[modes]
    return Prepared(cov[np.ix_(rows, rows)], mean[rows], kept)


def as_program(source: Any) -> Any:
    """An `sf.Program` from itself, or from Blackbird: a file, text or a parsed program."""
    sf = strawberryfields()
    import antlr4
    import blackbird

    if isinstance(source, sf.Program):
        return source
    if not isinstance(source, str | os.PathLike | blackbird.BlackbirdProgram):
        raise ValueError(
            "program must be an sf.Program, the path of a Blackbird file or Blackbird text, but "
            f"got a {type(source).__name__}."
        )
    name, text, folder = "program", source, Path.cwd()
    if isinstance(source, os.PathLike) or (isinstance(source, str) and "\n" not in source):
        name, folder = os.fspath(source), Path(source).expanduser().parent
        text = "\n".join(read_lines(Path(source)))
    if isinstance(text, str) and not re.search(r"^\s*name\s.*^\s*version\s", text, re.M | re.S):
        raise ValueError(
            f"{name} is not a Blackbird program: it lacks the lines 'name' and 'version'."
        )
    try:
        parsed: Any = copy.deepcopy(text)
        if isinstance(text, str):
            parsed = blackbird.listener.parse(antlr4.InputStream(text + "\n"), cwd=str(folder))
        if not parsed.is_template():
            return sf.io.to_program(parsed)
    except Exception as error:  # the parser raises whatever it runs into
        blackbird.listener._VAR.clear()  # noqa: SLF001
        blackbird.listener._PARAMS.clear()  # noqa: SLF001
        raise ValueError(f"{name} is not a valid Blackbird program: {error}") from None
    raise _unbound(parsed.parameters)


def _unbound(names: Any) -> ValueError:
    return ValueError(
        f"program has unbound parameters: {', '.join(sorted(map(str, names)))}. Give them values, "
        "for example with program.bind_params."
    )


def _is_measurement(op: Any) -> bool:
    return isinstance(op, strawberryfields().ops.Measurement)


def _gates(program: Any) -> list[tuple[Any, list[int]]]:
    """Copies of the operations before the measurements, with numbers for parameters."""
    sf, gates, measured = strawberryfields(), [], set[int]()
    compiler = sf.compilers.compiler_db["gaussian"]
    for command in program.circuit:
        op, indices = copy.copy(command.op), [register.ind for register in command.reg]
        name = type(op).__name__
        if name in ("_New_modes", "_Delete"):
            continue
        if measured & set(indices) or op.measurement_deps:
            raise ValueError(f"program has {name} after a measurement that it depends on. {_HINT}")
        if _is_measurement(op):
            if op.select is not None or np.any(getattr(op, "dark_counts", None)):
                raise ValueError(f"program has {name} with select or dark_counts. {_HINT}")
            measured.update(indices)
            continue
        if name not in compiler.primitives and name not in compiler.decompositions:
            raise ValueError(
                f"program has {name} on modes {indices}, which is not Gaussian. {_HINT}"
            )
        try:
            op.p = [_plain(value) for value in sf.parameters.par_evaluate(op.p)]
        except sf.parameters.ParameterError:
            symbols = {s for value in op.p for s in getattr(value, "free_symbols", ())}
            raise _unbound(s.name for s in symbols if s.val is None and s.default is None) from None
        if name == "GraphEmbed" and op.identity:
            raise ValueError(
                "program has GraphEmbed of the identity, which Strawberry Fields turns into the "
                "vacuum. Use an Sgate on each mode."
            )
        if name == "Gaussian":  # its decomposition gets some diagonal covariances wrong
            op.decomp, op.p[0] = False, op.p[0].copy()
        gates.append((op, indices))
    return gates


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return array if array.ndim else array.item()


def _without_final_loss(gates: list, modes: int) -> tuple[list, Array]:
    transmission, touched, kept = np.ones(modes), set[int](), []
    for op, indices in reversed(gates):
        if type(op).__name__ == "LossChannel" and indices[0] not in touched:
            transmission[indices] *= op.p[0]
        else:
            touched.update(indices)
            kept.append((op, indices))
    return kept[::-1], transmission
