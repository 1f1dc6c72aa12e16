"""`WAW`, which weights a base or the light on some wires."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import getval, isbox

from ...autodiff.frameworks import detach, is_abstract, shape_of
from ...autodiff.tracing import with_value
from ...gaussian.bases import of_matrix
from ...gaussian.light import Light
from ...gaussian.state import GaussianState, light_of, on_wires
from ...inputs.checks import as_array, as_tensor, check_square, real_tensor
from ...inputs.hashing import Opaque
from ...inputs.labels import are_positions, is_shuffled, labels_of, vertices_on
from ...inputs.wires import as_wires
from ...optics.gates.base import Gate, GaussianGate, Reach, check_per_wire, unbatched
from ...optics.gates.lossy import Weights
from ...types import Array, Tensor


class WAW(GaussianGate):
    r"""Multiply the probability of the counts by :math:`\prod_k w_k^{n_k}`, and normalise.

    With a base `A`, this prepares the state with matrix `W A W`, where `W = diag(sqrt(weights))`,
    on wires that no gate has touched. Without one, it weights the light that is on the wires.
    Only the weighted state has to be physical, so weights above 1 can be valid.

    Args:
        weights: Non-negative, shape (wires,), or (batch, wires) to broadcast. Unless they have
            labels, they are in the order of the wires, which then has to be that of the base.
        base: A symmetric matrix `A` or a graph, used as given (see `rescale`); or a
            `GaussianState`. Both can be trained too.
        wires: One label per mode. If they are a graph's vertices, in any order, each vertex goes
            to the wire of its name.
        mask: Which entries of a matrix are trained, as booleans of its shape. The others get the
            gradient 0. For a large graph, `mask=A != 0` trains its edges in polynomial time.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def photons(weights):
    ...     gbs.WAW(weights, [[0, 0.5], [0.5, 0]], wires=[0, 1])
    ...     return qml.expval(gbs.Photons(0))
    >>> print(photons([1.0, 2.0]).round(3))
    1.0
    """

    is_filter = True

    def __init__(
        self, weights: Any, base: Any = None, wires: Any = None, *, mask: Any = None
    ) -> None:
        if wires is None:
            raise ValueError("WAW needs wires. Without a base, name them: WAW(w, wires=range(m)).")
        wires = as_wires(wires, "WAW")
        modes, labels, vertices = len(wires), labels_of(base), vertices_on(base, wires.labels)
        params = [real_tensor(weights, "weights", vertices, wires.labels)]
        if vertices != labels and not (labels_of(weights) or is_shuffled(labels)):
            _check_needs_no_order(params[0])
        self._hyperparameters: dict[str, Any] = {}
        if isinstance(base, GaussianState):
            base = self._hyperparameters["base"] = on_wires(base, wires.labels)
            modes = base.modes
            params += light_of(base).traced
        elif base is not None:
            params.append(as_tensor(base, "base", wires.labels))
            modes = check_square(unbatched(params[1], 2), "base")
        if len(wires) != modes:
            raise ValueError(
                f"wires has length {len(wires)}, but base has {modes} modes. Give one wire per "
                "mode."
            )
        check_per_wire(params[0], modes, "weights")
        if mask is not None:
            self._hyperparameters["mask"] = _as_mask(mask, base, modes, vertices, wires.labels)
        if not are_positions(labels):  # so that columns of shots can be matched with them
            self._hyperparameters["vertices"] = vertices
        super().__init__(*params, wires=wires)

    @classmethod
    def _unflatten(cls, data: Sequence[Tensor], metadata: tuple) -> "WAW":
        wires, options = metadata[0], dict(metadata[1])
        vertices, base = options.pop("vertices", None), data[1] if len(data) > 1 else None
        if "base" in options:
            base = _with_traced(options.pop("base"), data[1:])
        op = cls(data[0], base, wires, **options)
        if vertices:
            op.hyperparameters["vertices"] = vertices
        return op

    @property
    def has_base(self) -> bool:
        return len(self.data) > 1 or "base" in self.hyperparameters

    @property
    def ndim_params(self) -> tuple[int, ...]:
        if "base" in self.hyperparameters:
            return 1, *(len(shape_of(array)) for array in self.data[1:])
        return (1, 2)[: len(self.data)]

    @property
    def reach(self) -> Reach:
        return Reach.ALL if self.has_base else Reach.NONE

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return [Weights.each(modes, values[0])]

    def base_light(self, values: Sequence[Tensor]) -> Light:
        """The base, at these values of its arrays."""
        if "base" in self.hyperparameters:
            return light_of(self.hyperparameters["base"]).with_traced(values)
        (matrix,) = values
        if "mask" in self.hyperparameters and isbox(matrix):
            matrix = with_value(matrix * self.hyperparameters["mask"].value, getval(matrix))
        return of_matrix(matrix)

    def allowed_change(self, change: Array) -> Array:
        """The part of a change of its data that is trained. A matrix stays symmetric."""
        if change.ndim < 2:
            return change
        mask = self.hyperparameters.get("mask")
        return (change + change.T) / 2 * (1 if mask is None else mask.value)

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or self.name


def _as_mask(mask: Any, base: Any, modes: int, *orders: Any) -> Opaque:
    if isinstance(mask, Opaque):
        return mask
    mask = as_array(as_tensor(mask, "mask", *orders), "mask", real=True) != 0
    if base is None or isinstance(base, GaussianState) or mask.shape != (modes, modes):
        raise ValueError(
            f"mask needs a matrix as the base, and its shape {(modes, modes)}, but has the shape "
            f"{mask.shape}. Give one boolean per entry."
        )
    return Opaque(mask | mask.T)


def _with_traced(state: GaussianState, values: Sequence[Tensor]) -> GaussianState:
    return GaussianState(light_of(state).with_traced(values))


class Prepare(WAW):
    """A state on untouched wires, as `WAW` prepares its base, but with no weights."""

    def __init__(self, state: GaussianState, wires: Any) -> None:
        super().__init__(np.ones(state.modes), GaussianState(light_of(state)), wires)

    @classmethod
    def _unflatten(cls, data: Sequence[Tensor], metadata: tuple) -> "Prepare":
        return cls(_with_traced(dict(metadata[1])["base"], data[1:]), metadata[0])

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return []


def _check_needs_no_order(weights: Tensor) -> None:
    """A gate reads plain weights by wire, but `project_weights` and its kin read them by vertex."""
    is_fixed = not is_abstract(weights) and not qml.math.requires_grad(weights)
    if not is_fixed or np.ptp(np.atleast_1d(detach(weights)), axis=-1).any():
        raise ValueError(
            "weights have no labels, and the wires put the vertices of base in another order, so "
            "it is unclear whether they go by wire or by vertex. Use wires=list(graph), make the "
            "graph with its vertices in the order of the wires, or give a pandas Series."
        )
