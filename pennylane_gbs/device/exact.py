"""Run a circuit without shots."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
from autograd.tracer import isbox

from ..autodiff.batches import Arrays, check_room, in_parts, numbered
from ..autodiff.tracing import derivative_order, linearise
from ..exact.conditioned import Conditioned
from ..exact.model import Model
from ..exact.postselected import SUCCESS_ERROR
from ..exact.selection import Selection
from ..gaussian.bases import side_by_side
from ..gaussian.light import Light
from ..numerics.precision import PROMISED, warn_or_refuse
from ..types import Array, Tensor
from .circuits.members import Members
from .gradients.shifting import Shifting
from .measurements.base import Statistic
from .run import Run, as_vector, for_each

_DIM_HERALD = 1e-3
"""With fewer mean photons than this on a herald, its probability may be very steep."""

_ROUNDING = 2e-15
"""About the relative error of each term of a conditional gradient."""


class ExactRun(Run):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        parts = [*self.circuit.statistics, *([self.shifting] if self.shifting else [])]
        self.is_random = any(part.is_random for part in parts)
        self.divides = any(statistic.is_conditional for statistic in self.circuit.statistics)

    def values(self, members: Members) -> Tensor:
        selection = self.circuit.selection
        check_room(members.batch, self.circuit.entries)
        self.circuit.check_readout(members.params)
        light = self.checked_light(members)
        values = self._values_of(members, light)
        order = derivative_order(*members.params) if selection and self.divides else 0
        if selection and order and selection.fewest_photons(light) ** order < _DIM_HERALD:
            self._check_steepness(members, selection, order)
        return values

    def _values_of(self, members: Members, light: Light) -> Tensor:
        circuit, params = self.circuit, members.params
        dark_counts = circuit.dark_counts(params)
        readout, seeds = circuit.readout, members.seeds
        if circuit.selection:
            promised = PROMISED if self.divides else SUCCESS_ERROR
            nudged = partial(self._nudged, members)
            model: Model = Conditioned(
                light, dark_counts, readout, params, seeds, circuit.selection, promised, nudged
            )
        else:
            model = Model(light, dark_counts, readout, params, seeds)
        values: dict[Statistic, Tensor] = {}
        for kind in dict.fromkeys(map(type, circuit.statistics)):
            alike: list[Any] = [each for each in circuit.statistics if type(each) is kind]
            values.update(zip(alike, alike[0].exact_together(alike, model), strict=True))
        ordered = [values[statistic] for statistic in circuit.statistics]
        return for_each(members, as_vector(circuit.statistics, ordered))

    def checked_light(self, members: Members) -> Light:
        """The light, with the idle wires in the vacuum."""
        light = self.circuit.light(members.params, members.gates).check()
        return side_by_side([(light, np.arange(light.modes))], light.modes + self.circuit.idle)

    def shifted_values(self, shifting: Shifting, member: Members, shifts: Members) -> Array:
        """The shifts keep the member's seed, so that random Z strings cancel in differences."""
        return in_parts(self.values, shifts)

    def other_result(self, members: Any, index: int, measurement: Any) -> Any:
        """`qml.state()`. A `GaussianState` is one state, so a batch gives a list."""
        parameters = self.circuit.parameters
        states = []
        for tensors, naming in numbered(parameters.at(parameters.tensors)):
            with naming:
                states.append(measurement.result(self.circuit.light, tensors))
        return states if parameters.batch else states[0]

    def _check_steepness(self, members: Members, selection: Selection, order: int) -> None:
        """Tell if a conditional gradient loses digits.

        It is `∂(J / P) = ∂J / P - (J / P) ∂ log P`, for the success probability `P`. Behind a
        transmission of `η` both terms are of the size `1 / η`, and their difference is not. Each
        further derivative loses that factor again.
        """

        def log_success(moved: Members, light: Light) -> Tensor:
            return anp.log(selection.probability(light, self.circuit.dark_counts(moved.params)))

        def mixture(moved: Members, light: Light) -> Tensor:
            """Uneven factors keep the gradients of probabilities from cancelling."""
            values = anp.ravel(self._values_of(moved, light))
            return values * np.cos(np.arange(len(values)))

        errors = _ROUNDING * self._slopes(log_success, members) ** order
        if errors.max() <= PROMISED:
            return
        slopes = self._slopes(mixture, members)
        size = np.abs(mixture(members.detached, self.checked_light(members.detached))).max()
        sizes = slopes * (slopes / max(size, 1e-300)) ** (order - 1)  # of such a derivative
        error = np.max(errors / np.maximum(sizes, 1))
        warn_or_refuse(
            error,
            "So little light reaches a post-selected detector that the derivative is a small "
            "difference of large terms",
            "The values are not affected. Use brighter light, or do not train what makes it dim.",
        )

    def _slopes(self, function: Callable[[Members, Light], Tensor], members: Members) -> Array:
        """The size of the derivative of a function's sum, in each number that is trained."""

        def total(*numbers: Tensor) -> Tensor:
            moved = members._replace(params=Arrays(numbers, members.params.ranks))
            return anp.sum(function(moved, self.checked_light(moved)))

        trained = [k for k, x in enumerate(members.params) if isbox(x)]
        pull, _ = linearise(total, members.detached.params, trained)
        return np.abs(np.concatenate([np.ravel(slope) for slope in pull(1.0)]))

    def _nudged(self, members: Members) -> Iterator[Light]:
        """The light twice more, with its parameters moved by one and two units in the last place.

        A parameter of 1 stays, since a transmission below it makes other light.
        """
        members = members.detached
        for turn in range(2):
            numbers = [np.where(x == 1, x, np.nextafter(x, 0)) for x in members.params]
            members = members._replace(params=Arrays(numbers, members.params.ranks))
            light = self.checked_light(members)
            if self.circuit.preparation.has_state:
                parts = [x if x is None else _jittered(x, turn) for x in light.source.parts]
                light = Light(light.source.with_parts(parts), light.filters)
            yield light


def _jittered(array: Array, turn: int) -> Array:
    """The array with its last bits moved unevenly. A symmetric matrix stays so."""
    places = np.arange(1, array.shape[-1] + 1)
    is_matrix = array.shape[-2:] == 2 * places.shape
    return array * (1 + 4e-16 * np.cos(turn + (np.outer(places, places) if is_matrix else places)))
