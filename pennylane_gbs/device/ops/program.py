"""`from_sf`: a Strawberry Fields program as a gate whose free parameters can be trained."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np

from ...autodiff.frameworks import shape_of
from ...formats.programs.optics import Optics
from ...formats.programs.reading import read_program
from ...inputs.checks import as_tensor
from ...inputs.hashing import Opaque
from ...inputs.labels import escaped
from ...inputs.wires import as_wires
from ...optics.detectors.banks import BY_MEASUREMENT
from ...optics.gates.base import Gate, GaussianGate, unbatched
from ...types import Array, Tensor
from .detectors import DarkCounts
from .selection import Postselect


def from_sf(program: Any) -> Callable[..., Any]:
    """A template that applies a program's gates, with its free parameters given by name.

    The program is read once, here. Its final measurements are left to the QNode, but their
    `dark_counts` become `DarkCounts`, and their `select` becomes `Postselect`. A
    `MeasureHomodyne` with `select` becomes `Homodyne`, and gates may follow it.

    Args:
        program: Anything that `GaussianState.from_program` takes.

    Returns:
        A function `template(wires=None, **values)` to call in a QNode. Each value is a number, or
        shape (batch,) to broadcast. Parameters that are bound or have a default may be left out.
        For a time-multiplexed program, `p0`, `p1`, … replace its arrays, with shape (time bins,).
        Names that Python would not take can come in a dict, as the first argument. By default the
        wires are 0, 1, …, one for each mode of `GaussianState.from_program(program)`.

    >>> pair = gbs.from_sf("name pair\\nversion 1.0\\nS2gate({r}) | [0, 1]")
    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons(r):
    ...     pair(r=r)
    ...     return qml.expval(gbs.Photons(0))
    >>> print(qml.grad(photons)(qml.numpy.array(0.5)).round(4))  # sinh 2r
    1.1752
    """
    optics = read_program(program)
    held = Opaque(optics)

    def template(
        named: Mapping[str, Any] | None = None, /, *, wires: Any = None, **values: Any
    ) -> Any:
        if not isinstance(named, Mapping | None):
            raise ValueError(f"Give the program's parameters by name. They are: {optics.names}.")
        values = {**(named or {}), **values}
        _check_names(optics, set(values))
        names = tuple(sorted(values))
        wires = range(optics.outputs) if wires is None else wires
        gates = Program(*(values[name] for name in names), wires=wires, optics=held, names=names)
        if optics.dark_counts.any():
            DarkCounts(optics.dark_counts, gates.wires)
        for mode, outcome in optics.selected.items():
            detector = BY_MEASUREMENT[optics.measured[mode]].name
            Postselect([outcome], [gates.wires[mode]], _detector=detector)
        return gates

    return template


def _check_names(optics: Optics, given: set[str]) -> None:
    faults = {"has no parameter": given - set(optics.names), "needs": optics.required - given}
    for cause, names in faults.items():
        if names:
            raise ValueError(
                f"The program {cause} {', '.join(sorted(map(str, names)))}. Its parameters are: "
                f"{', '.join(optics.names) or 'none'}."
            )


class Program(GaussianGate):
    """All gates of a program. They stay one operator, so that a free parameter stays one number."""

    def __init__(self, *values: Any, wires: Any, optics: Opaque, names: tuple[str, ...]) -> None:
        self._hyperparameters = {"optics": optics, "names": names}
        wires = as_wires(wires, "The program", self.optics.outputs)
        params = [as_tensor(value, name) for name, value in zip(names, values, strict=True)]
        self.ancillas = self.optics.modes - self.optics.outputs
        self.conditions = self.optics.conditions
        self._ranks = tuple(map(self._rank, names, params))
        super().__init__(*params, wires=wires)

    def _rank(self, name: str, value: Tensor) -> int:
        shape = self.optics.arrays.get(name, ())
        if name in self.optics.per_bin and not shape_of(value):
            return 0
        for allowed in (shape, tuple(size for size in shape if size != 1)):
            if unbatched(value, len(allowed)) == allowed:
                return len(allowed)
        raise ValueError(
            f"The program's parameter {name} must have the shape {shape}, but has "
            f"{shape_of(value)}. Only a leading axis for broadcasting may be added."
        )

    @property
    def optics(self) -> Optics:
        return self.hyperparameters["optics"].value

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return self._ranks

    @property
    def takes_batch(self) -> bool:  # type: ignore[override]
        return self.optics.has_only_numbers

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        given = {
            name: anp.reshape(value, self.optics.arrays[name])
            if name in self.optics.arrays and np.ndim(value)
            else value
            for name, value in zip(self.hyperparameters["names"], values, strict=True)
        }
        return [gate._replace(modes=modes[gate.modes]) for gate in self.optics.gates(given)]

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or "Program"

    def __repr__(self) -> str:
        names = ", ".join(self.hyperparameters["names"])
        return escaped(f"Program({names}, wires={self.wires.tolist()})")
