"""A weighted, lossy state whose parameters autograd may be tracing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox

from .._core.frameworks import shape_of
from .._core.inputs import as_tensor, check_length, check_square
from .._core.lift import split_complex
from .._core.types import Array, Tensor
from .kernel import Bargmann, Kernel, block
from .state import GaussianState, as_state


@dataclass(frozen=True, eq=False)
class Model:
    """Weights, the base's matrix in real and imaginary parts, and the loss that follows.

    `base` holds the same matrix as plain numbers, and the parts of a mixed or displaced base.
    """

    weights: Tensor
    real: Tensor
    imag: Tensor | None
    base: GaussianState
    transmission: Tensor = None

    @classmethod
    def of(
        cls, weights: Tensor, base: GaussianState | Sequence[Tensor], transmission: Tensor = None
    ) -> "Model":
        """From a state, or from a matrix as `[real]` or `[real, imaginary]`."""
        parts = [] if isinstance(base, GaussianState) else base
        if not isinstance(base, GaussianState):
            base = getval(parts[0]) + 1j * getval(parts[1]) if parts[1:] else getval(parts[0])
        state = as_state(base)
        real, imag = state._pairs.real, state._pairs.imag if np.iscomplexobj(state._pairs) else None
        if any(map(isbox, parts)):
            real, imag, *_ = *((part + anp.transpose(part)) / 2 for part in parts), None
        return cls(weights, real, imag, state, transmission)

    @property
    def modes(self) -> int:
        return self.base.modes

    @property
    def trains_matrix(self) -> bool:
        return isbox(self.real) or isbox(self.imag)

    @cached_property
    def state(self) -> GaussianState:
        """The state at the present numbers. It is not yet known to be physical."""
        weighted = self.base.weighted(getval(self.weights))
        return weighted if self.transmission is None else weighted.lossy(getval(self.transmission))

    @cached_property
    def kernel(self) -> Kernel:
        """The kernel of the base."""
        return Kernel.of(self.real, self.imag, self.base._thermal, self.base._loops)

    @cached_property
    def seen(self) -> Tensor:
        """The weight of each photon that reaches a detector."""
        return self.weights if self.transmission is None else self.weights * self.transmission

    @cached_property
    def light(self) -> Kernel:
        """The kernel for which `E[Π z_k^n_k] = Z(seen · (z - 1))`."""
        return self.kernel.around(self.weights)

    @cached_property
    def log_partition(self) -> Tensor:
        return self.kernel.log_partition(self.weights)

    def padded(self, extra: int) -> "Model":
        """The model with this many more modes, in the vacuum."""

        def pad(part: Tensor | None, fill: float = 0.0) -> Tensor | None:
            if part is None:
                return None
            if anp.ndim(part) == 1:
                return anp.concatenate([part, np.full(extra, fill)])
            side = np.zeros((self.modes, extra))
            return block(part, side, side.T, np.zeros((extra, extra)))

        if not extra:
            return self
        base = GaussianState(*map(pad, self.base._parts))  # type: ignore[arg-type]
        return Model(
            pad(self.weights, 1.0),
            pad(self.real),
            pad(self.imag),
            base,
            pad(self.transmission, 1.0),
        )

    def detected(self, modes: Array | None = None) -> tuple[Kernel, Tensor, Tensor]:
        """(kernel, weights, log of the vacuum probability) of what detectors on `modes` see."""
        modes = np.arange(self.modes) if modes is None else modes
        kernel, log_vacuum = self.kernel, -self.log_partition
        if self.transmission is not None or len(modes) < self.modes:
            unseen = self.weights - self.seen * np.isin(np.arange(self.modes), modes)
            kernel, log_vacuum = kernel.around(unseen), log_vacuum + kernel.log_partition(unseen)
        if np.array_equal(modes, np.arange(self.modes)):
            return kernel, self.seen, log_vacuum
        return kernel.on(modes), self.seen[modes], log_vacuum

    def amplitudes(self) -> Bargmann | None:
        """The matrix whose loop hafnians are amplitudes, if the detected state is pure."""
        if self.base._thermal is not None or self.transmission is not None:
            return None
        loops = self.base._loops
        if loops is None:
            return Bargmann(self.real, self.imag)
        return Bargmann(self.real, self.imag, loops.real, loops.imag)


def as_base(base: Any) -> tuple[GaussianState | Tensor, int]:
    """A base as a state or a square tensor, and its number of modes."""
    if isinstance(base, GaussianState):
        return base._absorbed, base.modes
    matrix = as_tensor(base, "base")
    return matrix, check_square(shape_of(matrix), "base")


def real_tensor(value: Any, name: str) -> Tensor:
    """A tensor whose type is not complex."""
    tensor = as_tensor(value, name)
    if len(split_complex(tensor)) > 1:
        raise ValueError(f"{name} must be real, but has a complex type. Pass its real part.")
    return tensor


def model_arguments(weights: Any, base: Any) -> tuple[list[Tensor], Any, int]:
    """(real tensors, the function that makes a checked `Model` of them, modes), for `lift`."""
    base, modes = as_base(base)
    weights = real_tensor(weights, "weights")
    check_length(shape_of(weights), modes, "weights")

    def build(weights: Tensor, *parts: Tensor) -> Model:
        model = Model.of(weights, parts or base)
        model.state._check()
        return model

    return (
        [weights, *([] if isinstance(base, GaussianState) else split_complex(base))],
        build,
        modes,
    )
