"""Run a circuit without shots."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from autograd.tracer import getval

from ..autodiff.frameworks import is_staged
from ..circuits.preparation import Gates
from ..gaussian.bases import side_by_side
from ..gaussian.light import Light
from ..gradients.shifting import Point, Shifting
from ..measurements.base import Statistic
from ..measurements.exact.conditioned import SUCCESS_ERROR, Conditioned
from ..measurements.exact.model import Model
from ..numerics.arithmetic.precision import PROMISED
from ..types import Array, Tensor
from .jit import SEED_WORDS, packed_seed, unpacked_seed
from .run import Results, Run, as_vector


class ExactRun(Run):
    def light(self, params: Sequence[Tensor], gates: Gates | None = None) -> Light:
        return self.circuit.light(params, gates)

    def checked_light(self, params: Sequence[Array], gates: Gates | None = None) -> Light:
        return self.light(params, gates).check()

    def results(self) -> Results:
        def state(_: int, measurement: Any) -> Any:
            return measurement.result(self.light, self.tensors)

        parts = [*self.circuit.statistics, *([self.shifting] if self.shifting else [])]
        is_random = any(part.is_random for part in parts)
        if not (is_random and is_staged(self.tensors)):
            seed = self.supply.next_seed() if is_random else 0
            return self.lifted(partial(self._statistics, seed), self.tensors, state)

        from ..autodiff import to_jax

        def fresh_seed(*_: Array) -> Array:
            return packed_seed(self.supply.next_seed())

        def statistics(*args: Tensor) -> Tensor:
            return self._statistics(unpacked_seed(getval(args[-1])), *args[:-1])

        packed = to_jax.at_run_time(fresh_seed, self.tensors, (SEED_WORDS,))
        return self.lifted(statistics, [*self.tensors, packed], state)

    def _statistics(self, seed: int, *params: Tensor) -> Tensor:
        values = partial(self._values, seed, partial(self._nudged, params))
        return self.differentiable(values, seed, params)

    def shifted_values(self, shifting: Shifting, point: Point, lights: list[Light]) -> list[Array]:
        return [self._values(point.seed, tuple, light, point.params) for light in lights]

    def _values(
        self, seed: int, nudged: Callable, light: Light, params: Sequence[Tensor]
    ) -> Tensor:
        """All statistics. `nudged` gives the lights that show the rounding of this one, if any."""
        circuit = self.circuit
        circuit.check_readout(params)
        setting = (
            self._with_idle(light),
            circuit.dark_counts(params),
            circuit.detector,
            params,
            seed,
        )
        model = Model(*setting)
        if circuit.selection:
            divides = any(statistic.is_conditional for statistic in circuit.statistics)
            promised = PROMISED if divides else SUCCESS_ERROR
            model = Conditioned(*setting, circuit.selection, promised, nudged)
        values: dict[Statistic, Tensor] = {}
        for kind in dict.fromkeys(map(type, circuit.statistics)):
            alike: list[Any] = [
                statistic for statistic in circuit.statistics if type(statistic) is kind
            ]
            values.update(zip(alike, alike[0].exact_together(alike, model), strict=True))
        return as_vector(values[statistic] for statistic in circuit.statistics)

    def _with_idle(self, light: Light) -> Light:
        modes = np.arange(light.modes)
        return side_by_side([(light.check(), modes)], light.modes + self.circuit.idle)

    def _nudged(self, params: Sequence[Tensor]) -> Iterator[Light]:
        """The light twice more, with its parameters moved by one and two units in the last place.

        A parameter of 1 stays, since a transmission below it makes other light.
        """
        numbers = [getval(x) for x in params]
        for _ in range(2):
            numbers = [np.where(x == 1, x, np.nextafter(x, 0)) for x in numbers]
            yield self._with_idle(self.light(numbers))
