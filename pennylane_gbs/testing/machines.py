"""The devices behind `LocalCloud`: what they accept, and the light that they make of it."""

from typing import Any, NamedTuple

import numpy as np

from ..formats.programs.optics import Optics
from ..formats.programs.script import Script, Statement
from ..formats.programs.strawberry import strawberryfields
from ..gaussian.state import GaussianState, light_of_program
from ..inputs.checks import as_transmission, check_length, flattened, unwrapped
from ..optics.detectors.banks import BY_MEASUREMENT
from .scripts import MOST_MODES, Operation

_MESH = [(0, 1), (2, 3), (1, 2)] * 2


class Experiment(NamedTuple):
    """Checked gates, and then a detector on some of the modes."""

    gates: list[Operation]
    detector: str
    measured: list[int]

    def state(self) -> GaussianState:
        statements = [Statement(name, tuple(args), {}, tuple(on)) for name, args, on in self.gates]
        modes = 1 + max(self.measured + [max(gate.modes) for gate in self.gates])
        return GaussianState(light_of_program(Optics(Script(statements, modes))))


def _specification(target: str, modes: int, compilers: list[str], **rest: Any) -> dict[str, Any]:
    empty = {"layout": None, "gate_parameters": None}
    return {"target": target, "modes": modes, "compiler": compilers} | empty | rest


class Simulon:
    """Any Gaussian program that ends in photon detection."""

    specification = _specification("simulon_gaussian", MOST_MODES, ["gaussian"])

    def accept(self, operations: list[Operation]) -> Experiment:
        compiler = strawberryfields().compilers.compiler_db["gaussian"]
        known = {*compiler.primitives, *compiler.decompositions} - {"All"}
        gates, final = list(operations), []
        while gates and gates[-1].name in BY_MEASUREMENT:
            final.append(gates.pop())
        if len({(op.name, *op.args) for op in final}) != 1 or final[0].args:
            raise ValueError("the circuit must end in MeasureFock or in MeasureThreshold")
        for gate in gates:
            if gate.name not in known or gate.name.startswith("Measure"):
                raise ValueError(f"{gate.name} is not a Gaussian gate, or comes before the end")
        return Experiment(
            gates, BY_MEASUREMENT[final[0].name].name, sorted({k for op in final for k in op.modes})
        )


class X8:
    """Four two-mode squeezers at r = 0 or 1, one mesh on both halves, and photon counters.

    Its faults are drawn once: each squeezing is off by a relative, and each phase by an absolute,
    normal error of width `miscalibration`.
    """

    def __init__(self, transmission: Any, miscalibration: float, rng: np.random.Generator) -> None:
        self.transmission = flattened(as_transmission(unwrapped(transmission)))
        if self.transmission.ndim:
            check_length(self.transmission.shape, 8, "transmission")
        mesh = [[f"phase_{2 * k}", f"phase_{2 * k + 1}"] for k in range(len(_MESH))]
        self.layout = [
            *(Operation("S2gate", [f"squeezing_amplitude_{k}", 0.0], [k, k + 4]) for k in range(4)),
            *(
                Operation("MZgate", mesh[k], [a + shift, b + shift])
                for shift in (0, 4)
                for k, (a, b) in enumerate(_MESH)
            ),
            *(Operation("Rgate", [f"final_phase_{k}"], [k]) for k in range(8)),
            Operation("MeasureFock", [], list(range(8))),
        ]
        self.errors = miscalibration * rng.standard_normal((len(self.layout), 2))
        names = {arg for op in self.layout for arg in op.args if isinstance(arg, str)}
        ranges = {
            name: [0, 1] if "squeezing" in name else [[0, 2 * np.pi]] for name in sorted(names)
        }
        lines = ["name template_4x2_X8", "version 1.0", "target X8_01 (shots=1)", ""]
        for name, args, modes in self.layout:
            words = (f"{{{arg}}}" if isinstance(arg, str) else str(arg) for arg in args)
            lines.append(f"{name}({', '.join(words)}) | {modes}")
        self.specification = _specification(
            "X8_01",
            8,
            ["Xunitary", "Xstrict", "Xcov"],
            layout="\n".join(lines) + "\n",
            gate_parameters=ranges,
        )

    def accept(self, operations: list[Operation]) -> Experiment:
        def on(mode: int, sequence: list[Operation]) -> list:
            return [(op.name, op.modes, len(op.args)) for op in sequence if mode in op.modes]

        if len(operations) != len(self.layout) or any(
            on(k, operations) != on(k, self.layout) for k in range(8)
        ):
            raise ValueError("the circuit does not match the layout of X8_01")
        waiting, values, gates = list(operations), dict[Any, float](), []
        for slot, errors in zip(self.layout[:-1], self.errors, strict=False):
            op = waiting.pop([(op.name, op.modes) for op in waiting].index((slot.name, slot.modes)))
            for name, value in zip(slot.args, op.args, strict=True):
                _check_setting(name, value, values)
            if op.name == "S2gate":
                gates.append(op._replace(args=[op.args[0] * (1 + errors[0]), 0.0]))
            else:
                gates.append(op._replace(args=(op.args + errors[: len(op.args)]).tolist()))
        kept = np.broadcast_to(self.transmission, 8).tolist()
        gates += [Operation("LossChannel", [kept[k]], [k]) for k in range(8)]
        return Experiment(gates, "pnr", list(range(8)))


def _check_setting(name: str | float, value: Any, values: dict[Any, float]) -> None:
    if not isinstance(value, float):
        raise ValueError(f"{name} must be a real number")
    if not isinstance(name, str):
        allowed = abs(value - name) < 1e-5
    elif "squeezing" in name:
        allowed = min(abs(value), abs(value - 1)) < 1e-5
    else:
        allowed = -1e-5 < value < 2 * np.pi + 1e-5
    if not allowed or abs(values.setdefault(name, value) - value) > 1e-5:
        raise ValueError(
            f"{name} cannot be {value}: it is out of range, or differs between the halves"
        )
