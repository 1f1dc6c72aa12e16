"""One step of a PennyLane optimizer, behind one interface."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval

from ..autodiff.frameworks import is_complex
from ..autodiff.lift import split_complex
from .parametrizations import SubgradientOptimizer

_FOR_QUBITS = ("Adaptive", "QNSPSA", "RiemannianGradient", "Rotoselect")
_NEED_THE_QNODE = (qml.RotosolveOptimizer, qml.ShotAdaptiveOptimizer)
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
            "and a cost of weights or squeezing is not one. Use qml.AdamOptimizer; or, if yours "
            "is one, give nums_frequency or spectra in step_options."
        )


def check_arguments(cost: Callable, params: Any) -> None:
    """Refuse a list of arrays for a cost of several arguments, which needs a tuple."""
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
    """Whether the reported cost is that before the step. Nesterov's is not; a user's may not be."""
    return all(
        any(
            getattr(type(optimizer), name, None) is getattr(x, name, None)
            for x in _COST_AT_THE_START
        )
        for name in ("step_and_cost", "compute_grad")
    )


def one_number(value: Any) -> Any:
    """The value of a cost, if it is one."""
    several = isinstance(value, tuple | list | dict) or value is None
    if several or np.size(getval(value)) != 1:
        raise ValueError(
            f"cost must return one number, but gave {getval(value)!r:.60}. If a QNode returns "
            "several, wrap it in a function that picks or combines them."
        )
    return value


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

    def checked(*parts: Any, **keywords: Any) -> Any:
        return one_number(cost(*joined(parts), **keywords))

    own_class = not type(optimizer).__module__.startswith("pennylane")
    needs_the_cost_itself = own_class or isinstance(optimizer, _NEED_THE_QNODE)
    objective = cost if whole or (needs_the_cost_itself and not any(split)) else checked
    new, value = optimizer.step_and_cost(objective, *parts, **options)
    return [np.asarray(x) for x in joined(new if len(args) > 1 else [new])], value
