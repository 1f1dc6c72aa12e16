"""The state of a training run, from one step to the next."""

import copy
import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from ..autodiff.frameworks import is_complex
from ..backends import legacy_random
from ..inputs.checks import as_array, as_tensor, counted
from ..inputs.labelled import labelled
from ..inputs.labels import are_positions, axes_of, labels_of
from ..types import Array
from .checkpoint import Checkpoint, Step, Streams, settings_of
from .optimizers import one_number, reports_cost_at_start, step
from .parametrizations import SubgradientOptimizer
from .resuming import Repeat, Repeats, continues_history, is_same_cost, is_same_validation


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


class Run:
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
        self.start, self.saved = self.params, None
        self.steps: list[Step] = []
        if self.path and self.path.exists():
            saved = self.saved = Checkpoint.load(self.path)
            self.steps = saved.steps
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

    def check_cost(
        self, options: dict[str, Any], callback: Callable | None, validate: Callable | None
    ) -> None:
        """Refuse the checkpoint of another cost, or of another validation."""
        saved = self.saved
        if saved is None or not len(saved.history):
            return
        repeat = partial(self.repeats, options=options)
        if saved.steps:
            is_same = is_same_cost(saved, repeat, callback and partial(self.call_back, callback))
        else:
            end = Step(saved.params, saved.memory, saved.generator, saved.streams, saved.users)
            is_same = continues_history(saved, end, end._replace(params=self.start), repeat)
        if not is_same:
            raise ValueError(
                f"checkpoint: {self.path} belongs to another cost, since its steps do not come out "
                "again. Give this run a checkpoint of its own; or, if you have changed the cost on "
                "purpose, pass check_cost=False."
            )
        if validate and not is_same_validation(saved, partial(self.scores, validate)):
            raise ValueError(
                f"checkpoint: the best parameters in {self.path} were chosen by another validate, "
                "since their score does not come out again. Give this run a checkpoint of its own."
            )

    def call_back(self, callback: Callable, steps: int) -> None:
        """Show a schedule the run as it was after the last step, or after the one before."""
        earlier = copy.copy(self)
        if steps < len(self.history):
            earlier.params, earlier.history = self.steps[-1].params, self.history[:steps]
        streams = Streams()
        with streams.used_by("callback"):
            callback(earlier.result())
        streams.rewind()

    def scores(self, validate: Callable, params: list[Array]) -> Repeats:
        """Validate again and again, with ever other shots. The devices stay where they were."""
        positions = self.streams.saved()
        while True:
            streams = Streams(*positions)
            with streams.used_by("validate"):
                score = self.score(validate, params)
            positions = streams.saved()
            streams.rewind()
            yield Repeat(score, np.nan, has_same_shots=False)

    def score(self, validate: Callable, params: list[Array]) -> float:
        return as_array(validate(*self.arguments(params)), "The result of validate").item()

    def repeats(self, step: Step, options: dict[str, Any]) -> Repeats:
        """Take a stored step again and again. The devices stay where they were.

        Where the stored shots can be drawn again, each repeat has them. Otherwise each has others.
        """
        optimizer = copy.copy(self.optimizer)
        vars(optimizer).update(step.memory)
        positions = step.streams, step.users
        while True:
            streams, generator = Streams(*positions), copy.deepcopy(step.generator)
            try:
                with streams.used_by("cost"):
                    params, value, _ = self.stepped(step.params, optimizer, generator, options)
                has_same_shots = (
                    step.conditions is not None and streams.conditions == step.conditions
                )
                positions = positions if has_same_shots else streams.saved()
            finally:
                streams.rewind()
            yield Repeat(value, _move(step.params, params), has_same_shots)

    def stepped(
        self, start: list[Array], optimizer: Any, generator: Any, options: dict[str, Any]
    ) -> tuple[list[Array], float, Any]:
        """The parameters after a step, the cost before it, and a copy of the optimizer after it."""
        optimizer = copy.deepcopy(optimizer)  # a step that fails must leave no trace
        random = isinstance(optimizer, qml.SPSAOptimizer)
        with legacy_random.lend(generator) if random else nullcontext():
            params, value = step(optimizer, self.cost, self.arguments(start), options)
        if not reports_cost_at_start(optimizer) and self.takes_params:
            value = self.cost_at(start, options)
        return params, np.asarray(one_number(value)).item(), optimizer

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
        before = (copy.deepcopy(self.generator), *self.streams.saved()) if self.path else None
        self.streams.new.clear()
        params, value, optimizer = self.stepped(
            self.params, self.optimizer, self.generator, options
        )
        steps = self.steps
        if before:
            generator, positions, users = before
            positions += [position for position, _ in self.streams.new]
            users += [user for _, user in self.streams.new]
            memory, move = copy.deepcopy(vars(self.optimizer)), _move(self.params, params)
            taken = Step(
                self.params,
                memory,
                generator,
                positions,
                users,
                value,
                move,
                self.streams.conditions,
            )
            steps = [*steps[:2], *steps[2:][-2:], taken]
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
        history = np.append(self.history, value)
        candidate = (self.params, float(history[-1])) if self.by_cost else None
        if validate:
            with self.streams.used_by("validate"):
                score = self.score(validate, params)
            candidate, self.validation = (params, score), np.append(self.validation, score)
        if candidate and (self.best is None or candidate[1] < self.best[1]):
            self.best = candidate
        self.params, self.history, self.optimizer, self.steps = params, history, optimizer, steps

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
                self.steps,
            )
            if write:
                self.write()

    def write(self) -> None:
        if self.path and self.unwritten:
            pending, self.unwritten = self.unwritten, None
            pending.save(self.path)


def _move(before: list[Array], after: list[Array]) -> float:
    """A sum of the changes, with uneven factors so that they do not cancel."""
    changes = np.concatenate([np.ravel(y - x) for x, y in zip(before, after, strict=True)])
    return float((changes.real + changes.imag / 2) @ (2 + np.cos(np.arange(len(changes)))))
