"""`train`: the loop around a PennyLane optimizer."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pennylane as qml
from tqdm import tqdm

from ..device.gradients.metric import metric_tensor
from ..inputs.checks import as_count, as_generator
from .optimizers import check_arguments, check_optimizer
from .run import Run, TrainResult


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
    check_cost: bool = True,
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
        check_cost: Whether to repeat a few stored steps before going on, and to refuse the
            checkpoint of another cost. Turn it off to change the cost on purpose.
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
    run = Run(cost, params, copy.deepcopy(optimizer), as_generator(seed), checkpoint, not validate)
    if isinstance(optimizer, qml.QNGOptimizer) and isinstance(cost, qml.QNode):
        options.setdefault("metric_tensor_fn", metric_tensor(cost))

    if check_cost:
        run.check_cost(options, callback, validate)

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
