"""One step of any of PennyLane's optimizers, with what they differ in evened out."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from ..autodiff.lift import split_complex
from ..frameworks import is_complex
from .parametrizations import SubgradientOptimizer

_FOR_QUBITS = ("Adaptive", "QNSPSA", "RiemannianGradient", "Rotoselect", "ShotAdaptive")
_COST_AT_THE_START = (
    qml.GradientDescentOptimizer,
    qml.QNGOptimizer,
    qml.SPSAOptimizer,
    SubgradientOptimizer,
)


def check_optimizer(optimizer: Any, options: dict[str, Any]) -> None:
    if not hasattr(optimizer, "step_and_cost") or isinstance(optimizer, type):
        raise ValueError(
            f"optimizer must be a PennyLane optimizer, such as qml.AdamOptimizer(0.1), but got "
            f"{optimizer!r}."
        )
    name = type(optimizer).__name__
    for_qubits = tuple(getattr(qml, f"{kind}Optimizer", ()) for kind in _FOR_QUBITS)
    if isinstance(optimizer, for_qubits) or name.endswith("QJIT"):
        raise ValueError(
            f"optimizer: {name} needs qubit circuits or jax, and is not supported. Use one that "
            "follows the gradient, such as qml.AdamOptimizer or qml.QNGOptimizer."
        )
    if isinstance(optimizer, qml.RotosolveOptimizer) and not {"nums_frequency", "spectra"} & {
        *options
    }:
        raise ValueError(
            f"optimizer: {name} needs a cost that is a short Fourier series in each parameter, "
            "which that of weights or squeezing is not. Use qml.AdamOptimizer; or, if yours is "
            "one, give nums_frequency or spectra in step_options."
        )


def check_arguments(cost: Callable, params: Any) -> None:
    """A list is one array, which is a common slip for a cost of several."""
    if not isinstance(params, list) or not any(map(np.ndim, params)):
        return
    try:
        inspect.signature(cost.func if isinstance(cost, qml.QNode) else cost).bind(0)
        several = len(set(map(np.shape, params))) > 1
    except TypeError:
        several = True
    except ValueError:  # it has no signature
        several = False
    if several:
        raise ValueError(
            "params is a list, which is taken as one array. For a cost of several arrays, give "
            "them as a tuple: tuple(params)."
        )


def reports_cost_at_start(optimizer: Any) -> bool:
    """Nesterov's reports the cost at a point ahead, and a class of the user's own may do anything."""
    return all(
        any(
            getattr(type(optimizer), name, None) is getattr(x, name, None)
            for x in _COST_AT_THE_START
        )
        for name in ("step_and_cost", "compute_grad")
    )


def one_number(value: Any, name: str) -> float:
    if isinstance(value, tuple | list | dict) or np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(_not_a_number(name))
    return float(np.asarray(value).item())


def _not_a_number(name: str) -> str:
    return (
        f"{name} must return one real number. If a QNode returns several, wrap it in a function "
        "that picks or combines them."
    )


def step(optimizer: Any, cost: Callable, args: list[Any], options: dict) -> tuple[list, Any]:
    """The next parameters and the cost. Complex arrays reach the optimizer as two real ones.

    Autograd's complex gradient is the conjugate of the steepest direction, so PennyLane's
    optimizers would climb in the imaginary part.
    """
    whole = isinstance(optimizer, SubgradientOptimizer)
    split = [is_complex(x) and x.requires_grad and not whole for x in args]
    if any(split) and (options or isinstance(optimizer, qml.QNGOptimizer)):
        raise ValueError(
            "params is complex, which QNGOptimizer and step_options do not support. Pass the real "
            "and imaginary parts as two arrays, and join them in the cost."
        )

    def joined(parts: Any) -> list[Any]:
        return [x[0] + 1j * x[1] if two else x for x, two in zip(parts, split, strict=True)]

    parts = [
        qml.numpy.array(split_complex(x)) if two else x for x, two in zip(args, split, strict=True)
    ]
    objective = (lambda *parts: cost(*joined(parts))) if any(split) else cost
    try:
        new, value = optimizer.step_and_cost(objective, *parts, **options)
    except (TypeError, ValueError) as error:
        if "scalar" not in str(error).lower() or not _was_raised_by_library(error):
            raise
        raise ValueError(_not_a_number("cost")) from error
    return [np.asarray(x) for x in joined(new if len(args) > 1 else [new])], value


def _was_raised_by_library(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].startswith(("pennylane._grad", "pennylane.optimize"))
