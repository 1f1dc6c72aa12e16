"""A script as gates on numbered pulses of light."""

from collections.abc import Mapping
from dataclasses import replace

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from ...autodiff.frameworks import is_complex
from ...inputs.checks import as_array
from ...inputs.sizes import check_modes
from ...optics.gates.base import Gate, inverted
from ...types import Tensor
from .faults import at
from .formulas import Values, names_in, parts_of, whole_array
from .meanings import MEANINGS, MEASUREMENTS, NOT_GAUSSIAN, SELECTED_QUADRATURE, Site
from .script import Script, Statement, arguments_of
from .unrolling import DELETE, NEW, Detector, called, described, unroll

_AXES = {"MeasureX": 0.0, "MeasureP": np.pi / 2}
"""Short names of homodyne measurements, with their angles."""


class Optics:
    """What a program does to the light. Its outputs are the modes from 0; all others are discarded.

    Attributes:
        outputs: Those of a plain program are the modes that it does not delete. Those of a
            time-multiplexed one are the pulses that it measures, rail by rail and in time order.
        modes: The outputs and the modes that are discarded.
        measured: The name of the measurement on each output that has one.
        dark_counts: The mean dark counts on each output.
        selected: The outcome on each output that is post-selected.
        conditions: Whether it selects the outcome of a homodyne measurement.
        defaults: The value of each parameter that has one.
        required: The free parameters that have none.
        arrays: The parameters that are arrays, with their shapes.
        per_bin: Those of them that fill the time bins, for which one number will do.
        has_only_numbers: Whether no array depends on a parameter. Each may then be a column of
            numbers, for a batch.
    """

    def __init__(self, script: Script) -> None:
        self.script = script = _with_homodyne_gates(script)
        self.conditions = any(x.name == SELECTED_QUADRATURE for x in script.statements)
        timing = script.multiplexing
        check_modes(script.modes, "The program")
        self._check_statements()
        uses, outputs, measurements, self.modes = unroll(script)
        if script.kept is not None:
            with at(lambda: "program has the run option modes"):
                outputs = [outputs[k] for k in dict.fromkeys(script.kept)]
        if not outputs:
            raise ValueError("program leaves no mode to measure.")

        order = list(dict.fromkeys([*outputs, *range(self.modes)]))
        place, self.outputs = np.argsort(order), len(outputs)
        self._uses = [use._replace(pulses=place[use.pulses]) for use in uses]
        self._bins = timing.bins if timing else 1
        found = [measurements.pop(pulse, Detector()) for pulse in outputs]
        self.measured = {k: each.name for k, each in enumerate(found) if each.name}
        self.dark_counts = np.array([each.dark_counts for each in found])
        self.selected = {k: each.select for k, each in enumerate(found) if each.select is not None}
        if any(each.select is not None for each in measurements.values()):
            raise ValueError(
                "program has select on a mode that crop or modes leaves out. Keep that mode."
            )

        tables = dict(timing.arrays) if timing else {}
        arguments = [*arguments_of(script.statements), *tables.values()]
        self.defaults = {name: x for name, x in script.values.items() if x is not None}
        self.required = names_in(*arguments) - {*self.defaults, *tables}
        self.arrays = {name: np.shape(x) for name, x in self.defaults.items() if np.ndim(x)}
        self.arrays |= {
            whole_array(x): x.operands[0] for x in parts_of(arguments) if whole_array(x)
        }
        self.arrays |= dict.fromkeys(tables, (timing.bins,)) if timing else {}
        self.per_bin = {whole_array(table) for table in tables.values()} - {""}
        self.names = sorted({*script.values, *self.required, *tables})
        gates = (x for x in script.statements if x.name in MEANINGS)
        in_matrices = names_in(*arguments_of([x for x in gates if not MEANINGS[x.name].modes]))
        has_arrays = any(x.function in ("[]", "array", "shaped") for x in parts_of(arguments))
        self.has_only_numbers = not (self.arrays or has_arrays or in_matrices)

    def gates(self, given: Mapping[str, Tensor]) -> list[Gate]:
        """At these values of the parameters, which autograd may be tracing."""
        if missing := self.required - set(given):
            raise ValueError(
                f"program has unbound parameters: {', '.join(sorted(missing))}. Give them values, "
                "with program.bind_params or gbs.from_sf(program)(name=value)."
            )
        values = {name: as_array(x, name) for name, x in self.defaults.items()} | dict(given)
        arrays = {}
        for name, table in (
            self.script.multiplexing.arrays.items() if self.script.multiplexing else ()
        ):
            arrays[name] = anp.ravel(given[name] if name in given else Values(values).of(table))
        gates, whole = [], dict[int, list[Gate]]()
        in_all_bins = Values(values | arrays)
        is_batch = self.has_only_numbers and any(map(np.ndim, given.values()))
        for index, first, pulses, lit in self._uses:
            statement, site = self.script.statements[index], Site(pulses, self.script.hbar, lit)
            if MEANINGS[statement.name].modes is None:
                in_bin = {name: array[first] for name, array in arrays.items()}
                gates += _gates_of(
                    statement, site, Values(values | in_bin) if arrays else in_all_bins
                )
                continue
            if index not in whole:  # its arguments in all bins at once
                whole[index] = _gates_of(statement, site, in_all_bins, self._bins, is_batch)
            for kind, params, _, inverse in whole[index]:
                own = tuple(x[first : first + len(pulses)] if x.ndim == 1 else x for x in params)
                gates.append(Gate(kind, own, pulses, inverse))
        return gates

    def refuse_selection(self) -> None:
        if self.selected:
            raise ValueError(
                "program has a measurement with select, and the state that this heralds is not "
                "Gaussian. Leave it out, or use gbs.from_sf, which applies gbs.Postselect."
            )

    def refuse_dark_counts(self) -> None:
        if self.dark_counts.any():
            raise ValueError(
                "program has MeasureFock with dark_counts, which belong to the detectors and not "
                "to the light. Leave them out, or use gbs.from_sf, which applies gbs.DarkCounts."
            )

    def _check_statements(self) -> None:
        for statement in self.script.statements:
            name = statement.name
            if name in NOT_GAUSSIAN:
                raise ValueError(
                    f"{described(statement)}, which is not Gaussian. A state is made of Gaussian "
                    "preparations, gates and channels, and perhaps a final measurement."
                )
            with at(lambda statement=statement: described(statement)):  # type: ignore[misc]
                if name not in (*MEANINGS, *MEASUREMENTS, *NEW, *DELETE):
                    raise ValueError("there is no such operation")
                wanted = MEANINGS[name].modes if name in MEANINGS else None
                if wanted not in (None, len(statement.modes)):
                    raise ValueError(f"it acts on {wanted} at a time")
                if statement.inverse and name not in MEANINGS:
                    raise ValueError("it has no inverse")
                if self.script.multiplexing and name in NEW + DELETE:
                    raise ValueError("that is not supported in a time-multiplexed program")


def _with_homodyne_gates(script: Script) -> Script:
    """Make a gate of each selected quadrature. In a time bin, it still takes its pulse away."""
    if not any(statement.name in ("MeasureHomodyne", *_AXES) for statement in script.statements):
        return script
    statements = []
    for statement in script.statements:
        if statement.name in _AXES and (statement.args or statement.kwargs):
            args = (_AXES[statement.name], *statement.args)
            statement = statement._replace(name="MeasureHomodyne", args=args)
        given = dict(zip(("phi", "select"), statement.args, strict=False), **statement.kwargs)
        if statement.name == "MeasureHomodyne" and given.get("select") is not None:
            statements.append(statement._replace(name=SELECTED_QUADRATURE))
            statements += [statement] if script.multiplexing else []
        else:
            statements.append(statement)
    return replace(script, statements=statements)


def _gates_of(
    statement: Statement,
    site: Site,
    values: Values,
    bins: int | None = None,
    is_batch: bool = False,
) -> list[Gate]:
    """With `bins`, the arguments are numbers, or have one entry for each of so many time bins."""
    with at(lambda: described(statement)):
        _, args, kwargs, *_ = statement.with_values(values)
        gates = called(MEANINGS[statement.name].gates, site, *args, **kwargs)
        gates = [_checked(gate, bins, is_batch) for gate in gates]
    if statement.inverse:
        return inverted(gates) if gates[1:] else [gates[0]._replace(inverse=True)]
    return gates


def _checked(gate: Gate, bins: int | None, is_batch: bool) -> Gate:
    """Real arguments where they have to be, and one number for each application."""
    params = []
    for argument, value in zip(gate.kind.arguments, gate.params, strict=True):
        plain = np.asarray(getval(value))
        is_number = plain.shape in ((), (bins,)) or (is_batch and plain.shape[1:] == (1,))
        if plain.dtype.kind not in "biufc" or (bins and not is_number):
            raise ValueError(f"{getval(value)!r} is not a number")
        if is_complex(plain) and argument.real:
            if np.abs(plain.imag).max() > 1e-14:
                raise ValueError("its arguments must be real; give an amplitude and a phase")
            value = anp.real(value)
        params.append(value if isbox(value) else value + np.float64(0))
    return gate._replace(params=tuple(params))
