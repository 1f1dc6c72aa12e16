"""`qml.state`, which gives a `GaussianState`."""

from collections.abc import Callable, Sequence
from typing import Any

import autograd.numpy as anp
import numpy as np
from pennylane.exceptions import DeviceError

from ...autodiff.frameworks import detach, is_live
from ...autodiff.lift import lift
from ...gaussian.bases import side_by_side
from ...gaussian.forms import Moments
from ...gaussian.light import Light
from ...gaussian.state import GaussianState
from ...types import Tensor
from .base import Measurement


class State(Measurement):
    name, sees_phases = "qml.state", True

    def check(self) -> None:
        if self.setting.shots or self.process.wires:
            raise DeviceError(
                "qml.state() is not supported with shots. It gives the exact GaussianState of all "
                "wires, so use it with shots=None."
            )

    def result(self, light_at: Callable[[Sequence], Light], tensors: Sequence[Tensor]) -> Any:
        """The state on all wires, in their order. It is traced if the tensors are."""
        modes = len(self.columns)

        def ordered(*params: Tensor) -> Light:
            light = light_at(params).check()
            return side_by_side([(light, np.argsort(self.columns)[: light.modes])], modes)

        if not any(map(is_live, tensors)):  # copies, so that it shares no memory with the caller
            return GaussianState(ordered(*(np.array(detach(x), dtype=float) for x in tensors)))

        def moments(*params: Tensor) -> Tensor:
            found = ordered(*params).moments
            return anp.vstack([found.excess, found.displacement])

        both = lift(moments, tensors, (2 * modes + 1, 2 * modes))
        return GaussianState(Light(Moments(both[:-1], both[-1])))
