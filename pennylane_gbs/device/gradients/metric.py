"""The metric for natural gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pennylane as qml

from ...autodiff.frameworks import detach, is_live
from ...exact.moments.photons import fisher
from ...gaussian.state import GaussianState
from ...inputs.wires import Columns
from ...types import Tensor
from ..circuits.preparation import Preparation
from ..circuits.steps import Step, decomposed, is_selection, steps_of
from ..ops.parameters import Parameters
from ..ops.weighting import WAW
from .transform import jacobians_in, trainable_arguments


def metric_tensor(qnode: Any) -> Callable:
    """A `metric_tensor_fn` for `qml.QNGOptimizer`, for circuits that train their weights.

    It gives a quarter of `gbs.fisher`, which is the metric of a pure state, in the QNode's own
    trainable arguments. No shots are taken. Later loss, the detectors and a trained base do not
    enter it.

    Args:
        qnode: A QNode that ends in a `WAW`, apart from any loss, and has no post-selection.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons(weights):
    ...     gbs.WAW(weights, [[0.5]], wires=0)
    ...     return qml.expval(gbs.Photons(0))
    >>> gbs.metric_tensor(photons)(qml.numpy.ones(1)).round(3)
    array([[0.222]])
    """

    def read(*args: Any, **kwargs: Any) -> tuple[list[Step], Parameters]:
        (tape, *others), _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
        if any(other.operations != tape.operations for other in others):
            raise _not_supported("is split into different ones by a transform")
        tape = decomposed(tape)
        if any(map(is_selection, tape.operations)):
            raise _not_supported("has a post-selection, whose kept shots have another metric")
        parameters = Parameters()
        steps = steps_of(tape, parameters)
        if parameters.batch:
            raise _not_supported("is broadcast")
        return steps, parameters

    def weights_of(*args: Any, **kwargs: Any) -> Tensor:
        ops = [step.op for step in read(*args, **kwargs)[0]]
        if any(is_live(array) for op in ops if not op.is_filter for array in op.data):
            raise _not_supported("trains other gates")
        return next(op.data[0] for op in ops if isinstance(op, WAW))

    def metric(*args: Any, **kwargs: Any) -> Any:
        steps, parameters = read(*args, **kwargs)
        preparation = Preparation(steps, Columns(None))
        params = [np.asarray(detach(tensor), dtype=float) for tensor in parameters.tensors]
        gates, tail = preparation.gates(params)
        if sum(gate.kind.is_weights for gate in gates + tail) != 1 or not tail:
            raise _not_supported("has no such WAW, or several")
        if not tail[0].kind.is_weights:
            raise _not_supported("has gates after it")
        modes = tail[0].modes.ravel()
        weights = np.ones(preparation.modes)
        weights[modes] = tail[0].params[0]
        base = GaussianState(preparation.machine(params, gates))
        quarter = fisher(weights, base)[np.ix_(modes, modes)] / 4
        found = jacobians_in(lambda *x: weights_of(*x, **kwargs), args, trainable_arguments(args))
        # Jᵀ (F/4) J, for the Jacobian J of the weights in each argument.
        blocks = tuple(
            np.tensordot(j, np.tensordot(quarter, j, 1), (0, 0)) for j in map(detach, found)
        )
        return blocks if len(blocks) > 1 else blocks[0]

    return metric


def _not_supported(cause: str) -> ValueError:
    return ValueError(
        f"metric_tensor is the metric in the weights of one gbs.WAW that follows all gates, but "
        f"this circuit {cause}. Use an optimizer such as qml.AdamOptimizer."
    )
