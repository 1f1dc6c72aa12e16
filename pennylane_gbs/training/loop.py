"""`train`: the loop around a PennyLane optimizer."""

import copy
import inspect
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from ..autodiff.frameworks import is_complex
from ..backends import legacy_random
from ..gradients.metric import metric_tensor
from ..inputs.checks import as_array, as_count, as_generator, as_tensor, counted
from ..inputs.labelled import labelled
from ..inputs.labels import are_positions, axes_of, labels_of
from ..types import Array
from .checkpoint import Checkpoint, Streams, settings_of
from .optimizers import check_arguments, check_optimizer, one_number, reports_cost_at_start, step
from .parametrizations import SubgradientOptimizer


@dataclass(frozen=True, repr=False, eq=False)
class TrainResult:
    """The state of a training run.

    Attributes:
        params: The parameters after the last finished step, in the form that they were given.
        history: The cost at the start of each step. With Nesterov's optimizer or one of your own,
            that takes one more call of the cost per step.
        optimizer: The run's own copy of the optimizer, with what it has accumulated.
        stopped: Whether a stopping rule ended the run.
        best_params: The parameters with the lowest cost so far, or with the lowest validation cost
            if there is one. None before the first.
        best_cost: That cost. With shots, the lowest of many noisy costs is too low on average.
        validation: The value of `validate` after every `validate_every` steps.
    """

    params: Any
    history: Array
    optimizer: Any
    stopped: bool = False
    best_params: Any = None
    best_cost: float = np.inf
    validation: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def steps(self) -> int:
        """The number of finished steps."""
        return len(self.history)

    def __repr__(self) -> str:
        cost = f", cost {self.history[0]:.4g} -> {self.history[-1]:.4g}" if self.steps else ""
        early = ", stopped early" if self.stopped else ""
        return f"<TrainResult: {counted(self.steps, 'step')}{cost}{early}>"


def train(
    cost: Callable[..., Any],
    params: Any,
    *,
    optimizer: Any,
    steps: int,
    project: Callable[..., Any] | None = None,
    callback: Callable[[TrainResult], Any] | None = None,
    stop: Callable[[TrainResult], bool] | None = None,
    patience: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int = 1,
    seed: Any = None,
    progress: bool = True,
    step_options: dict[str, Any] | None = None,
    validate: Callable[..., Any] | None = None,
    validate_every: int = 1,
) -> TrainResult:
    """Minimise `cost(params)` with a PennyLane optimizer.

    If Ctrl-C, a cost that is not finite or any other error ends the run, the exception carries
    the work so far as `error.result`, and the checkpoint is brought up to date.

    Args:
        cost: A QNode, or any differentiable function that returns a number.
        params: The starting array; or a tuple of arrays, one for each argument of `cost`.
        optimizer: One of PennyLane's gradient optimizers, or SPSA, or your own with
            `step_and_cost`. It is copied, not changed.
        steps: The total number of steps, including those already in a checkpoint.
        project: Maps the parameters back to allowed ones after each step.
        callback: Called with the `TrainResult` so far after each step.
        stop: Ends the run as soon as it returns true for the `TrainResult` so far.
        patience: Ends the run when the cost has not reached a new low for this many steps.
        checkpoint: A file to save the run in. If it exists, the run goes on from it, and ends
            exactly as an unbroken one would.
        checkpoint_every: Steps between saves.
        seed: For optimizers that draw random numbers, such as SPSA. Devices have their own.
        progress: Whether to show a bar of the steps. A backend has its own option for slow
            sampling.
        step_options: Keywords for the optimizer's `step_and_cost`, such as `metric_tensor_fn`.
        validate: A cost on held-out data, which is never differentiated. `best_params` and
            `patience` then use it in place of the cost.
        validate_every: Steps between its calls.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def cost(r):
    ...     gbs.Squeezing(r, 0, wires=0)
    ...     return qml.expval((gbs.Photons(0) - 2 * qml.Identity(0)) ** 2)
    >>> result = gbs.train(cost, 1.0, optimizer=qml.AdamOptimizer(0.05), steps=100, progress=False)
    >>> print(f"{result.history[0]:.2f} -> {result.best_cost:.2f}")
    6.96 -> 3.67
    """
    options = dict(step_options or {})
    check_optimizer(optimizer, options)
    check_arguments(cost, params)
    steps, every = as_count(steps, "steps", least=0), as_count(checkpoint_every, "checkpoint_every")
    patience = None if patience is None else as_count(patience, "patience")
    period = as_count(validate_every, "validate_every") if validate else 1
    run = _Run(cost, params, copy.deepcopy(optimizer), as_generator(seed), checkpoint, not validate)
    if isinstance(optimizer, qml.QNGOptimizer) and isinstance(cost, qml.QNode):
        options.setdefault("metric_tensor_fn", metric_tensor(cost))

    def stops(result: TrainResult) -> bool:
        costs = result.validation if validate else result.history
        stale = patience and len(costs) and period * (len(costs) - 1 - costs.argmin()) >= patience
        with run.streams.used_by("stop"):
            return bool(stale or (result.steps and stop and stop(result)))

    bar = tqdm(
        total=steps, initial=len(run.history), desc="Training", ascii=True, disable=not progress
    )
    try:
        with bar, run.streams.used_by("cost"):
            run.check_best(options)
            while not (stopped := stops(run.result())) and len(run.history) < steps:
                run.step(project, options, None if (len(run.history) + 1) % period else validate)
                bar.set_postfix(cost=f"{run.history[-1]:.4g}", refresh=False)
                bar.update()
                if callback:
                    run.commit(write=False)  # the step is finished, even if the callback fails
                    with run.streams.used_by("callback"):
                        callback(run.result())
                run.commit(write=len(run.history) % every == 0)
    except BaseException as error:
        error.result = run.result()  # type: ignore[attr-defined]
        error.add_note(
            f"The {len(run.history)} finished steps are in this exception's .result"
            + (f" and in {run.path}." if run.path else " (at a prompt: sys.last_value.result).")
        )
        raise
    finally:
        run.write()
    return replace(run.result(), stopped=stopped)


class _Run:
    """The changing state of `train`, and the last consistent copy of it."""

    def __init__(
        self, cost: Callable, params: Any, optimizer: Any, generator: Any, path: Any, by_cost: bool
    ) -> None:
        self.several = isinstance(params, tuple)
        given = params if self.several else (params,)
        self.trainable = [not isinstance(x, qml.numpy.tensor) or x.requires_grad for x in given]
        self.params = [as_array(x, "params").copy() for x in given]
        self.axes = [() if are_positions(labels_of(x)) else axes_of(x) for x in given]
        self.complex = [is_complex(as_tensor(x, "params")) for x in given]
        if not any(self.trainable):
            raise ValueError(
                "params has requires_grad=False, so nothing can train. Drop that flag."
            )
        self.cost, self.optimizer, self.generator = cost, optimizer, generator
        self.history, self.streams, self.settings = np.zeros(0), Streams(), settings_of(optimizer)
        self.takes_params = not isinstance(optimizer, SubgradientOptimizer)
        self.by_cost, self.validation = by_cost, np.zeros(0)
        self.best: tuple[list[Array], float] | None = None
        self.best_is_in_doubt = False
        self.path = None if path is None else Path(path).expanduser()
        self.unwritten: Checkpoint | None = None
        if self.path and self.path.exists():
            saved = Checkpoint.load(self.path)
            saved.restore(optimizer, self.params, self.path)
            self.params, self.history, self.generator = saved.params, saved.history, saved.generator
            self.streams, self.validation = Streams(saved.streams, saved.users), saved.validation
            if by_cost == (not len(saved.validation)):  # else it was the best by another measure
                self.best = saved.best
            self.best_is_in_doubt = saved.users is None and not reports_cost_at_start(optimizer)
        elif self.path:  # a path that cannot be written fails before any shot is spent
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.commit(write=True)

    def arguments(self, params: list[Array]) -> list[Any]:
        arrays = [
            qml.numpy.array(np.array(x, complex if wide else None), requires_grad=flag)
            for x, flag, wide in zip(params, self.trainable, self.complex, strict=True)
        ]
        return [labelled(x, *axes) for x, axes in zip(arrays, self.axes, strict=True)]

    def cost_at(self, params: list[Array], options: dict[str, Any]) -> float:
        """The cost. An optimizer passes on to it any options that it does not know."""
        known = inspect.signature(self.optimizer.step_and_cost).parameters
        keywords = {name: value for name, value in options.items() if name not in known}
        return np.asarray(one_number(self.cost(*self.arguments(params), **keywords))).item()

    def check_best(self, options: dict[str, Any]) -> None:
        """Recompute the best cost of an old checkpoint, which holds what the optimizer reported."""
        if self.best_is_in_doubt and self.best and self.by_cost and self.takes_params:
            self.best = self.best[0], self.cost_at(self.best[0], options)

    def result(self) -> TrainResult:
        def as_given(params: list[Array]) -> Any:
            return tuple(self.arguments(params)) if self.several else self.arguments(params)[0]

        best, lowest = (as_given(self.best[0]), self.best[1]) if self.best else (None, np.inf)
        history, validation = self.history.copy(), self.validation.copy()
        return TrainResult(
            as_given(self.params), history, self.optimizer, False, best, lowest, validation
        )

    def step(
        self, project: Callable | None, options: dict[str, Any], validate: Callable | None
    ) -> None:
        optimizer = copy.deepcopy(self.optimizer)  # a step that fails must leave no trace
        random = isinstance(optimizer, qml.SPSAOptimizer)
        with legacy_random.lend(self.generator) if random else nullcontext():
            params, value = step(optimizer, self.cost, self.arguments(self.params), options)
        if not reports_cost_at_start(optimizer) and self.takes_params:
            value = self.cost_at(self.params, options)
        for name, values in (("cost", [value]), ("gradient", params)):
            if not all(np.isfinite(x).all() for x in values):
                raise FloatingPointError(
                    f"The {name} is NaN or infinite at step {len(self.history) + 1}. Lower the "
                    "step size, or keep the parameters in range with project=."
                )
        if project:
            projected = project(*params)
            projected = projected if len(params) > 1 else [projected]
            params = [as_array(x, "The result of project") for x in projected]
            if [x.shape for x in params] != [np.shape(x) for x in self.params]:
                raise ValueError("project must return arrays of the shapes that it was given.")
        history = np.append(self.history, np.asarray(one_number(value)).item())
        candidate = (self.params, float(history[-1])) if self.by_cost else None
        if validate:
            with self.streams.used_by("validate"):
                score = as_array(validate(*self.arguments(params)), "The result of validate").item()
            candidate, self.validation = (params, score), np.append(self.validation, score)
        if candidate and (self.best is None or candidate[1] < self.best[1]):
            self.best = candidate
        self.params, self.history, self.optimizer = params, history, optimizer

    def commit(self, write: bool) -> None:
        if self.path:
            memory, generator = copy.deepcopy((vars(self.optimizer), self.generator))
            streams, users = self.streams.saved()
            self.unwritten = Checkpoint(
                self.params,
                self.history,
                type(self.optimizer).__name__,
                self.settings,
                memory,
                generator,
                streams,
                self.best,
                self.validation,
                users,
            )
            if write:
                self.write()

    def write(self) -> None:
        if self.path and self.unwritten:
            pending, self.unwritten = self.unwritten, None
            pending.save(self.path)
