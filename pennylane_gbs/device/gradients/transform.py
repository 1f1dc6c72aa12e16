"""The gradient transform `score_grad`."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pennylane as qml

from ...autodiff.frameworks import framework_of, shape_of
from ...autodiff.tracing import jacobians, restrict
from ...types import Tensor
from ..circuits.steps import Differentiate
from .options import ScoreOptions


def _score_grad(tape: Any, *, argnum: Any = None, **options: Any) -> tuple[Sequence, Callable]:
    r"""The gradient :math:`E[H (n_k - \langle n_k \rangle) / w_k]`, from one run of shots.

    Use it as `diff_method=gbs.score_grad`, with options in `gradient_kwargs`; as
    `gbs.score_grad(qnode)(*args)`; or on a tape. The default `diff_method` is the same estimator.
    With `shots=None` the gradient is exact.

    Args:
        tape: A QNode or a tape.
        argnum: Which arguments of a QNode, or which trainable parameters of a tape, to
            differentiate. By default, those that require a gradient; under jax, the first.
        baseline: Subtract from each shot's `H` the mean of the others, which adds no bias and
            usually lowers the noise. `False` gives the plain form. On by default, except for the
            three approximate click scores.
        click_score: For threshold detectors. "auto" uses the hidden photon counts where they are
            known, and "exact" the score of the clicks alone; both are unbiased. "x-<x>", "max"
            and "x-<n>" are the biased approximations of Banchi, Quesada and Arrazola.

    Returns:
        For a QNode, a function that gives the Jacobian. For a tape, `(tapes, postprocessing)`.

    >>> @qml.qnode(qml.device("gbs.waw", seed=0), shots=100_000)
    ... def circuit(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons(0))
    >>> gbs.score_grad(circuit)(qml.numpy.ones(2)).round(1).tolist()  # exactly 4/9
    [0.4, 0.4]
    """
    checked = ScoreOptions.of(options)
    params = tape.get_parameters(trainable_only=False)
    chosen = list(tape.trainable_params)
    if len(chosen) == len(params):  # a tape counts everything as trainable until told otherwise
        chosen = sorted(qml.math.get_trainable_indices(params)) or chosen
    if argnum is not None:
        chosen = [chosen[k] for k in np.atleast_1d(argnum)]
    if not chosen:
        raise _nothing_to_train()
    with qml.queuing.AnnotatedQueue():  # a spare queue keeps it off the tapes of all threads
        request = Differentiate(checked, tuple(chosen))
    return [tape.copy(operations=[*tape.operations, request])], lambda results: results[0]


_score_grad.__name__ = _score_grad.__qualname__ = "score_grad"
score_grad = qml.transform(_score_grad, final_transform=True)


def _nothing_to_train() -> ValueError:
    return ValueError(
        "No argument is trainable. Pass qml.numpy.array(..., requires_grad=True), a torch tensor "
        "that requires a gradient, or a jax array."
    )


def trainable_arguments(args: Sequence[Any], argnum: Any = None) -> list[int]:
    """The positions of the arguments to differentiate, as `argnum` of `score_grad` describes."""
    if argnum is not None:
        return np.atleast_1d(argnum).tolist()
    traced = [k for k, x in enumerate(args) if framework_of(x) == "jax"][:1]
    marked = [
        k
        for k, x in enumerate(args)
        if getattr(x, "requires_grad", False) or framework_of(x) == "autograd"
    ]
    if not (traced or marked):
        raise _nothing_to_train()
    return traced or marked


def jacobians_in(function: Callable, args: Sequence[Any], chosen: list[int]) -> Sequence[Tensor]:
    """The Jacobians of a vector function in `args[chosen]`, from one call of it."""
    restricted = restrict(function, args, chosen)
    values = tuple(args[k] for k in chosen)
    framework = framework_of(values[0])
    if framework == "jax":
        import jax

        return jax.jacrev(restricted)(values)
    if framework == "torch":
        from torch.autograd.functional import jacobian

        return jacobian(lambda *x: restricted(x), values, create_graph=True)
    return jacobians(function, args, chosen)


def _on_qnode(qnode: Any, *, argnum: Any = None, argnums: Any = None, **options: Any) -> Callable:
    """Differentiate a QNode in its own framework, since PennyLane assumes scalar parameters."""
    options = qnode.gradient_kwargs | options
    ScoreOptions.of(options)
    qnode = qnode.update(diff_method=score_grad, gradient_kwargs=options)

    @wraps(qnode.func)
    def gradient(*args: Any, **kwargs: Any) -> Any:
        chosen = trainable_arguments(args, argnums if argnum is None else argnum)
        layout: list[Any] = []

        def joined(*values: Any) -> Tensor:
            leaves, structure = qml.pytrees.flatten(qnode(*values, **kwargs))
            if not all("float" in str(getattr(leaf, "dtype", "")) for leaf in leaves):
                raise ValueError(
                    "qml.sample and qml.counts have no derivative. Give score_grad a QNode that "
                    "returns qml.expval, qml.var or qml.probs."
                )
            layout[:] = structure, [shape_of(leaf) for leaf in leaves]
            return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves])

        found = jacobians_in(joined, args, chosen)
        structure, shapes = layout
        cells = []
        row = 0
        for shape in shapes:
            rows = slice(row, row + int(np.prod(shape)))
            row = rows.stop
            parts = tuple(qml.math.reshape(j[rows], shape + shape_of(j)[1:]) for j in found)
            cells.append(parts if len(parts) > 1 else parts[0])
        return qml.pytrees.unflatten(cells, structure)

    return gradient


score_grad.register(qml.QNode)(_on_qnode)
