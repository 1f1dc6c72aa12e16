"""The text that is sent to a device. It is read back first, so no other circuit is paid for."""

import copy
from typing import Any, NamedTuple

import numpy as np

from ...formats.programs.optics import Optics
from ...formats.programs.reading import read_program
from ...formats.programs.strawberry import strawberryfields
from ...formats.programs.writing import blackbird_text
from ...gaussian.equivalence import counting_distance
from ...gaussian.light import Light
from ...gaussian.state import GaussianState, light_of_program
from ...optics.detectors.banks import BY_MEASUREMENT, COUNTER
from ...optics.detectors.base import Detector
from .x_series import is_x_series, x_program, x_text

_TOLERANCE = 5e-5
"""The relative tolerance of the moments. It allows for a chip's rounding of its settings."""


class Outgoing(NamedTuple):
    """Blackbird text, how many modes it measures, and which of those columns were asked for."""

    text: str
    measured: int
    columns: list[int]
    detector: Detector = COUNTER


class Detected(NamedTuple):
    """All that decides a program's samples."""

    state: Light
    detectors: list[tuple[str, float]]

    @classmethod
    def of(cls, optics: Optics, skipped: int = 0) -> "Detected":
        modes = sorted(optics.measured)[skipped:]
        state = light_of_program(optics).marginal(np.array(modes, dtype=int))
        return cls(state, [(optics.measured[k], optics.dark_counts[k]) for k in modes])

    def matches(self, other: "Detected", tolerance: float = _TOLERANCE) -> bool:
        same = self.detectors == other.detectors
        return same and counting_distance(self.state, other.state) <= tolerance


def for_state(state: Light, device: Any) -> Outgoing:
    """A program that counts the photons of a state."""
    columns, chip = list(range(state.modes)), is_x_series(device)
    if chip:
        text = x_text(state, device)
    else:
        text = _compiled(GaussianState(state).to_program(detector="pnr"), device)
    if text is None:
        program, columns = x_program(state, device)
        text = _compiled(program, device)
    sent = Detected.of(read_program(text)).state
    if counting_distance(state, sent.marginal(np.array(columns))) > _TOLERANCE:
        raise ValueError(
            f"Compiling this state for {device.target} gave another state, so nothing was sent. "
            "The fault is the Strawberry Fields compiler's; a slightly different state may pass."
        )
    return Outgoing(text, sent.modes, columns)


def for_program(program: Any, device: Any) -> Outgoing:
    """The program as Strawberry Fields compiles it; or, if that changes it, one for its state."""
    optics = read_program(program)
    optics.refuse_selection()
    kinds = set(optics.measured.values())
    if not kinds or optics.conditions or kinds - BY_MEASUREMENT.keys():
        raise ValueError(
            "program must end in MeasureFock or MeasureThreshold, and in nothing else. A machine "
            "cannot select the outcome of a MeasureHomodyne."
        )
    written, timing = Detected.of(optics), optics.script.multiplexing
    skipped = timing.crop if timing else 0
    try:
        text = _compiled(program, device)
        sent = read_program(text)
        if written.matches(Detected.of(sent, skipped)):
            return Outgoing(text, len(sent.measured), list(range(skipped, len(sent.measured))))
        cause = f"Compiling it for {device.target} gives another state."
    except ValueError as error:
        cause = str(error)

    try:
        if len(kinds) > 1 or optics.dark_counts.any():
            raise ValueError("Its mixed detectors or dark counts cannot be sent in another way.")
        mended = for_state(light_of_program(optics), device)
    except ValueError as error:
        raise ValueError(
            f"The program cannot run as written, so nothing was sent. {cause} {error}"
        ) from None
    columns = [mended.columns[k] for k in sorted(optics.measured)]
    return mended._replace(columns=columns, detector=BY_MEASUREMENT[kinds.pop()])


def _compiled(program: Any, device: Any) -> str:
    """Compile a program to text. Journal entries are found by that text, so it must not change."""
    sf = strawberryfields()
    try:
        sf.compilers.compiler_db[device.default_compiler].reset_circuit()  # it keeps a layout
        compiled = copy.deepcopy(program)  # compiling locks a program
        compiled = compiled.compile(device=device, warn_connected=False)
        for command in compiled.circuit:  # Blackbird drops the .H, which S2gate compiles into
            if getattr(command.op, "dagger", False):
                command.op = op = command.op.H
                op.p = [-op.p[0], *op.p[1:]]
        compiled.name = "gbs"
        text = blackbird_text(compiled)
        if '"' in text:
            raise ValueError("Some of its numbers would be sent as quoted text.")
        return text
    except Exception as error:  # the compilers raise whatever they run into
        raise ValueError(
            f"The program does not compile for {device.target}: {error} If the device has fixed "
            "settings, take samples of a program that it accepts with Remote.run, and train on "
            "them with gbs.backends.Recorded."
        ) from None
