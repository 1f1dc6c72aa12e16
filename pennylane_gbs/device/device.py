"""The device `gbs.waw`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.exceptions import DeviceError

from ..backends import Backend, Simulator
from ..errors import warn
from ..inputs.wires import as_wires, plain_label
from ..optics.detectors.banks import as_detector
from .circuits.circuit import Circuit
from .execution import execute, runs_later
from .gradients.differences import FiniteDifferences, SimultaneousPerturbation
from .gradients.options import ScoreOptions
from .gradients.parameter_shift import ParameterShift
from .gradients.shifting import Shifting
from .gradients.transform import score_grad
from .measurements.base import Statistic
from .measurements.cutoffs import as_cutoff
from .shots.reused import supply_for

_SHIFTINGS: dict[str, type[Shifting]] = {
    kind.name: kind for kind in (ParameterShift, FiniteDifferences, SimultaneousPerturbation)
}
_OPTIONS = ("wires", "detector", "seed", "backend", "cutoff", "reuse_samples")


class WAWDevice(Device):
    """Gaussian boson sampling with trainable weights and optics: `qml.device("gbs.waw")`.

    Args:
        wires: A number of wires or their labels. By default, those of each circuit.
        detector: "pnr" counts photons; "threshold" tells only whether there were any.
        seed: Fixes all samples. An integer, a NumPy generator or a jax key. Only "global" uses
            `np.random`, once, to draw a seed.
        backend: Where samples come from; see `gbs.backends`. By default, the exact simulator.
        cutoff: With "pnr", `qml.probs` lists counts from 0 to `cutoff - 1` on each wire; and a
            density matrix has as many levels. Give one number, or a dict with one for each wire
            that a table needs. It never affects samples or expectations.
        reuse_samples: Sample the base once, with all weights at 1, and reweight those shots later.

    >>> @qml.qnode(qml.device("gbs.waw", detector="threshold", seed=0), shots=5)
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.sample()
    >>> circuit([1.0, 1.0]).shape
    (5, 2)
    """

    def __init__(
        self,
        wires: Any = None,
        *,
        detector: str = "pnr",
        seed: Any = None,
        backend: Backend | None = None,
        cutoff: int | Mapping[Any, int] | None = None,
        reuse_samples: bool = False,
        shots: Any = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            raise DeviceError(f"Unknown option {name!r}. gbs.waw takes {', '.join(_OPTIONS)}.")
        if backend is not None and not isinstance(backend, Backend):
            kind = "class" if isinstance(backend, type) else type(backend).__name__
            raise DeviceError(
                "backend must be an instance of gbs.backends.Backend, such as "
                f"gbs.backends.Simulator() with its brackets, but got a {kind}."
            )
        if reuse_samples not in (True, False):
            raise ValueError(f"reuse_samples must be True or False, but got {reuse_samples!r}.")
        wires = plain_label(wires)
        wires = range(wires) if isinstance(wires, int) else wires
        wires = None if wires is None else as_wires(wires, "gbs.waw")
        self._cutoff = as_cutoff(cutoff, wires)
        self.supply = supply_for(backend or Simulator(), as_detector(detector), seed, reuse_samples)
        super().__init__(wires=wires, shots=shots)  # it sets the tracker, which the supply holds

    @property
    def name(self) -> str:
        return "gbs.waw"

    @property
    def detector(self) -> str:
        """ "pnr" or "threshold"."""
        return self.supply.detector.name

    @property
    def backend(self) -> Backend:
        """Where the samples come from."""
        return self.supply.backend

    @property
    def tracker(self) -> Any:
        """The `qml.Tracker`. Its shots are those that the backend gave."""
        return self.supply.tally.tracker

    @tracker.setter
    def tracker(self, tracker: Any) -> None:
        self.supply.tally.tracker = tracker

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        method = "best" if execution_config is None else execution_config.gradient_method
        return method in ("best", "backprop") or method is score_grad or bool(_shifts_by(method))

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or ExecutionConfig()
        if shifts := _shifts_by(config.gradient_method):
            config = replace(config, device_options={**config.device_options, "shifts": shifts})
        if config.gradient_method is not None and not self.supports_derivatives(config):
            raise DeviceError(
                f"gbs.waw does not support diff_method={config.gradient_method!r}. Leave the "
                "default, which is gbs.score_grad, or use one of "
                f"{', '.join(map(repr, _SHIFTINGS))}."
            )
        _gradient_of(config)
        if config.gradient_method is None:
            return config
        # PennyLane's Jacobian plumbing assumes scalar gate parameters. So results are handed back
        # as expressions in the live parameters, whose derivative is the estimator.
        return replace(
            config, gradient_method="backprop", use_device_gradient=True, grad_on_execution=False
        )

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.execute([circuits], execution_config)[0]
        config = execution_config or ExecutionConfig()
        gradient = _gradient_of(config)
        parsed = [
            Circuit(tape, self.wires, self.supply.detector, self._cutoff) for tape in circuits
        ]
        _check_honoured(config, parsed)
        _check_not_half_expanded(circuits, parsed)
        if not self.backend.follows_model and not all(tape.shots for tape in circuits):
            raise DeviceError(
                f"{type(self.backend).__name__} only gives samples, but the circuit has no shots. "
                "Set shots, or leave backend=None for the exact values of the ideal model."
            )
        with self.supply.attempt():
            self.supply.tally.report(batches=1)
            results = []
            for tape, circuit in zip(circuits, parsed, strict=True):
                self.supply.latest_shots = tape.shots.total_shots or 0
                results.append(execute(circuit, self.supply, gradient))
                self._track(tape, circuit, results[-1])
            return tuple(results)

    def _track(self, tape: Any, circuit: Circuit, result: Any) -> None:
        """Make a circuit's entry in `qml.Tracker`."""
        entry = {}
        if self.tracker.active:
            entry = {"simulations": 1, "results": result, "resources": tape.specs["resources"]}
        if runs_later(circuit):  # then each run reports its own execution and shots
            self.supply.tally.report(**entry)
        else:
            runs = math.prod(circuit.parameters.batch)
            self.supply.tally.report(sampled=bool(circuit.shots), executions=runs, **entry)


def _check_honoured(config: Any, circuits: list[Circuit]) -> None:
    """Warn of, or refuse, options of an execution that matter but that the device lacks."""
    for name in config.device_options.keys() - {"shifts"}:
        raise DeviceError(
            f"gbs.waw takes no device_options for one execution, such as {name!r}. Give its "
            f"options ({', '.join(_OPTIONS)}) to qml.device."
        )
    if config.mcm_config.postselect_mode != "fill-shots":
        return
    selected = (x for x in circuits if x.shots and x.selection)
    conditional = [each for x in selected for each in x.measurements if each.is_conditional]
    message = (
        "gbs.waw does not support postselect_mode='fill-shots': as a machine does, it discards the "
        "shots that fail a post-selection. Leave that option out, and divide the shots that you "
        "want by gbs.success_probability(); or use shots=None. Under jax.jit, also leave out "
        "mcm_method='deferred', which implies it."
    )
    if not all(isinstance(each, Statistic) for each in conditional):
        raise DeviceError(message)
    if conditional:  # their values are right, and only noisier than was asked
        warn(message)


def _check_not_half_expanded(tapes: Any, circuits: list[Circuit]) -> None:
    """Refuse what a transform leaves if it splits the batch of the gates alone."""
    for (tape, circuit), (other, following) in pairwise(zip(tapes, circuits, strict=True)):
        shared = {*map(id, circuit.batched_observables)} & {*map(id, following.batched_observables)}
        if shared and [op.name for op in tape.operations] == [op.name for op in other.operations]:
            raise DeviceError(
                "A transform such as broadcast_expand has split the batch of the gates, but left "
                "that of an observable whole. Leave it out, since gbs.waw takes batches itself. "
                "To run these circuits with all of that batch, give each a copy of the observable."
            )


def _shifts_by(method: Any) -> str | None:
    """The name of a `diff_method` that runs shifted circuits, given by name or as a transform."""
    named = (
        name for name, kind in _SHIFTINGS.items() if method is kind.transform or method == name
    )
    return next(named, None)


def _gradient_of(config: Any) -> ScoreOptions | Shifting:
    options = dict(config.gradient_keyword_arguments)
    shifts = config.device_options.get("shifts")
    return _SHIFTINGS[shifts].of(options) if shifts else ScoreOptions.of(options)
