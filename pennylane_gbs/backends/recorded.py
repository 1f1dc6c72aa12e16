"""A lab's own shots, as a reference to reweight."""

from typing import Any

import numpy as np

from ..exact.support import refuse_clicks
from ..formats.files.samples import labelled_samples
from ..gaussian.state import GaussianState, light_of
from ..inputs.checks import counted, unwrapped
from ..inputs.labels import columns_of, positions, taken
from ..optics.detectors.banks import BY_NAME, CLICKS, COUNTER, as_detector
from ..sampling.records import COUNT
from ..types import Array
from .base import Backend


class Recorded(Backend):
    """Train on shots that were taken with all weights at 1, by reweighting them.

    Expectations use every recorded shot, whatever the QNode's `shots`; a shot vector splits them
    in its proportions. `qml.sample` draws from them by their weights. Counts need no model of the
    machine, so the circuit's base only has to be of the right size. Clicks are reweighted by the
    model, so its base and `Loss` should describe the machine. Gates before the weights stand for
    the settings at which the shots were taken, and cannot change.

    Args:
        samples: Shape (shots, modes), in any form that `read_samples` lists; or the
            `sf.Result` of a time-multiplexed program, whose time bins become the modes. Columns
            that are named as the vertices or the wires are matched by name. Otherwise column k
            belongs to the k-th wire of the `WAW`.
        detector: "pnr" if the samples are counts, "threshold" if they are clicks. By default, data
            of only 0 and 1 are taken as clicks if they are booleans or the device has threshold
            detectors. Otherwise they are counts, and are refused if they plainly are clicks.

    >>> shots = gbs.backends.Recorded([[0, 0]] * 300 + [[2, 2]] * 100)
    >>> @qml.qnode(qml.device("gbs.waw", backend=shots), shots=400)
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons(0))
    >>> print(circuit([1.0, 0.5]).round(3))
    0.154
    """

    def __init__(self, samples: Any, *, detector: str | None = None) -> None:
        samples = samples if hasattr(samples, "iloc") else getattr(samples, "samples", samples)
        if getattr(samples, "ndim", 2) == 3:
            samples = np.reshape(samples, (len(samples), -1))
        if getattr(samples, "dtype", None) == np.dtype(bool):
            detector = detector or CLICKS.name
        kind = as_detector(detector or COUNTER.name)
        table = labelled_samples(samples, kind)
        self._samples, self._labels = np.asarray(table, COUNT), columns_of(table)
        self._names: tuple | None = None
        self.recorded_shots = len(self._samples)
        self._settings = b""
        is_known = detector or self._samples.max() > 1
        self.detectors = (kind.name,) if is_known else tuple(BY_NAME)

    def sample(
        self, state: GaussianState, shots: int, *, detector: str = "pnr", seed: int | None = None
    ) -> Array:
        if state.modes != self._samples.shape[1]:
            raise ValueError(
                f"The recorded samples have {self._samples.shape[1]} modes, but the circuit's base "
                f"has {state.modes}. Give a base of the same size."
            )
        names = [state.labels] if state.labels else self._names or []
        rows = taken(self._samples, positions(self._labels, "The recorded columns", *names), axis=1)
        if len(self.detectors) > 1 and as_detector(detector).counts_photons:
            remedy = "Give the device detector='threshold'; or Recorded(samples, detector='pnr')"
            refuse_clicks(rows.mean(axis=0), len(rows), light_of(state).detached, remedy)
        return rows[: unwrapped(shots)].copy()

    def accept_names(self, vertices: tuple, wires: tuple) -> None:
        names = vertices, wires
        if self._labels and self._names not in (None, names):  # a device keeps the shots it got
            before, now = (
                positions(self._labels, "The recorded columns", *x) for x in (self._names, names)
            )
            if before != now:
                raise ValueError(
                    "The wires are in another order than when these recorded shots were first "
                    "used. Keep their order, or make a new Recorded and a new device."
                )
        self._names = names

    def accept_gates(self, settings: bytes, reweighted: bool) -> None:
        if reweighted:
            raise ValueError(
                "Recorded shots can only be reweighted at the detectors, but a gate follows these "
                "weights. Put gbs.WAW after all gates, or use a backend that prepares states."
            )
        self._settings = self._settings or settings
        if settings != self._settings:
            raise ValueError(
                "The circuit's gates have changed since these recorded shots were first used, and "
                "old shots say nothing about new gates. Keep the gates as they were when the "
                "shots were taken, or use a backend that prepares states."
            )

    def resolves_photons(self, detector: str) -> bool:
        if len(self.detectors) == 1:
            return super().resolves_photons(detector)
        return as_detector(detector).counts_photons

    def __repr__(self) -> str:
        shots, modes = self._samples.shape
        return f"<Recorded: {counted(shots, 'shot')} on {counted(modes, 'mode')}>"
