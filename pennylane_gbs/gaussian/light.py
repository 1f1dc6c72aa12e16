"""The one description of Gaussian light, whether its numbers are plain or being differentiated."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from autograd.tracer import getval, isbox

from ..autodiff.batches import Index, Shape, agreed, batch_of, chosen
from ..autodiff.frameworks import detach, framework_of, is_abstract
from ..autodiff.stacks import diagonal
from ..autodiff.tracing import derivative_order, root, with_value
from ..numerics.generating import GeneratingFunction
from ..optics.gates.base import Gate
from ..optics.gates.homodyne import log_density
from ..types import Array, Tensor
from .evolution import evolved, filter_of, on_distinct_modes, split_trailing
from .filters import Filter, Tilt, check_roots, merged_into, tilt_of
from .forms import Form, Moments, by_mode

_HAIR = 1e-14


@dataclass(frozen=True, eq=False)
class Light:
    """A source behind some filters. Users see it through `GaussianState`.

    The filters are kept apart from the source, so that a sampler can still see the graph behind
    them, and so that their gradients need no hafnian. Any of the arrays may be a batch.

    Attributes:
        source: The light before the filters, in either of its two forms.
        filters: Weights and losses, in their order.
        settings: The gates that made the source from the vacuum, if they are known. A chip can
            then be set to them.
    """

    source: Form
    filters: tuple[Filter, ...] = ()
    settings: tuple[Gate, ...] | None = None

    @cached_property
    def modes(self) -> int:
        return self.source.modes

    @cached_property
    def batch(self) -> Shape:
        return self.source.batch or batch_of(self._values, [1] * len(self.filters))

    def of(self, members: Index) -> "Light":
        if not self.batch:
            return self
        values = chosen(self._values, [1] * len(self.filters), members)
        filters = (Filter(x, old.is_loss) for x, old in zip(values, self.filters, strict=True))
        return Light(self.source.of(members), tuple(filters))

    # The arrays.

    @cached_property
    def _values(self) -> list[Tensor]:
        return [values for values, _ in self.filters]

    @cached_property
    def _arrays(self) -> list[Tensor]:
        return [*self.source.parts, *self._values]

    @cached_property
    def traced(self) -> list[Tensor]:
        """The arrays that belong to autograd, torch or jax."""
        return [x for x in self._arrays if type(x) is not np.ndarray and framework_of(x)]

    def with_traced(self, values: Sequence[Tensor]) -> "Light":
        """The light with these in place of `traced`."""
        if not self.traced:
            return self
        given, count = iter(values), len(self.source.parts)
        arrays = [next(given) if framework_of(x) else x for x in self._arrays]
        changed = any(map(framework_of, self.source.parts))
        source = self.source.with_parts(arrays[:count]) if changed else self.source
        filters = zip(arrays[count:], self.filters, strict=True)
        return Light(source, tuple(Filter(x, old.is_loss) for x, old in filters))

    @cached_property
    def _numbers(self) -> "Light":
        if any(map(is_abstract, self.traced)):
            raise ValueError("This state has no numbers yet. Use it outside of jax.jit.")
        arrays = [detach(x) for x in self.traced]
        return self.with_traced([x.astype(np.result_type(x, float), copy=False) for x in arrays])

    @property
    def detached(self) -> "Light":
        """The light at its present numbers."""
        return self._numbers if self.traced else self

    @property
    def simplified(self) -> "Light":
        """The same without the zeros that only derivatives need, so that samplers see its kind."""
        light = self.detached
        source = light.source.simplified()
        return light if source is light.source else Light(source, light.filters)

    @cached_property
    def digest(self) -> bytes:
        """A hash of the numbers. Those that are traced do not enter it."""
        arrays = self._arrays
        if not self.traced:
            simplest = self.with_loss_last
            arrays = [*simplest.before_last_loss.source.bargmann.parts, simplest.transmission]
        digest = hashlib.sha256()
        for part in arrays:
            plain = isinstance(part, np.ndarray)
            digest.update(f"{part.dtype}{part.shape}".encode() if plain else b"-")
            digest.update(np.ascontiguousarray(part + 0.0).data if plain else b"")
        return digest.digest()

    # Light made from this one. Of the frameworks, only autograd may be tracing from here on.

    def filtered(self, *filters: Filter) -> "Light":
        """The light behind more weights and losses."""
        return Light(self.source, self.filters + filters, self.settings)

    def weighted(self, weights: Tensor) -> "Light":
        return self.filtered(Filter(weights, is_loss=False))

    def applied(self, gates: Sequence[Gate]) -> "Light":
        """The light after these gates. Loss that no gate follows stays a filter."""
        light = self
        for are_weights, group in groupby(gates, lambda gate: gate.kind.is_weights):
            run = list(group)
            body, trailing = ([], run) if are_weights else split_trailing(run)
            if body:
                light = Light(evolved(light.moments, body))
            light = light.filtered(*(filter_of(gate, light.modes) for gate in trailing))
        return light

    def marginal(self, modes: Array) -> "Light":
        """The light on these modes, in this order, with the others ignored."""
        return Light(self.moments.marginal(modes))

    @property
    def merged(self) -> "Light":
        """The same light, with all its filters merged into the source."""
        return self._merged(len(self.filters))

    @property
    def with_loss_last(self) -> "Light":
        """The same light, with any loss that weights follow merged into the source."""
        inner = [k + 1 for k in range(self._end_of_weights) if self.filters[k].is_loss]
        return self._merged(max(inner, default=0))

    @cached_property
    def before_last_loss(self) -> "Light":
        """The light without the loss that follows its last weights. It has no filters."""
        if self.is_unweighted:
            return Light(self.source, (), self.settings)
        return Light(self._merged(self._end_of_weights).source)

    @cached_property
    def _end_of_weights(self) -> int:
        return max((k + 1 for k, each in enumerate(self.filters) if not each.is_loss), default=0)

    @cached_property
    def _known(self) -> dict[int, "Light"]:
        return {}

    def _merged(self, count: int) -> "Light":
        if count and count not in self._known:
            source = merged_into(self.source, self.filters[:count])
            self._known[count] = Light(source, self.filters[count:])
        return self._known[count] if count else self

    # What statistics are computed from.

    @cached_property
    def tilt(self) -> Tilt:
        """What the filters do together."""
        return tilt_of(self.filters, self.modes)

    @property
    def is_unweighted(self) -> bool:
        return self._end_of_weights == 0

    @property
    def trains_source(self) -> bool:
        """Whether more than weights and loss is being differentiated."""
        return any(map(isbox, self.source.parts))

    @cached_property
    def trains_a_zero(self) -> bool:
        """Whether a weight or a transmission is differentiated at 0, where its root is not."""
        return any(agreed(~getval(x).all(axis=-1)) for x in self._values if isbox(x))

    @property
    def off_zero(self) -> "Light":
        """The light with a hair in place of a filter that is trained at 0.

        Its moments then have a first derivative, which is right for what no phase changes.
        """
        if derivative_order(*self.traced) != 1:
            return self
        filters = [
            Filter(with_value(x, np.where(getval(x) == 0, _HAIR, getval(x))), is_loss)
            for x, is_loss in self.filters
        ]
        return Light(self.source, tuple(filters)) if self.trains_a_zero else self

    @cached_property
    def moment_generating(self) -> GeneratingFunction:
        """The `Z` for which `E[Π z_k^n_k] = Z(tilt.detected · (z - 1))`."""
        if self.is_unweighted and isinstance(self.source, Moments):
            return self.source.moment_generating
        return self.source.generating.around(self.tilt.weights)

    @property
    def photons_per_weight(self) -> Tensor:
        """`⟨n_k⟩` divided by the weight of a photon that is detected in mode k."""
        first, *others = (
            diagonal(matrix) if loops is None else diagonal(matrix) + loops**2
            for matrix, loops in self.moment_generating.sectors
        )
        return (first + others[0] if others else by_mode(first)) / 2

    @cached_property
    def log_partition(self) -> Tensor:
        return self.source.generating.log_partition(self.tilt.weights)

    @cached_property
    def moments(self) -> Moments:
        """The moments at the detectors."""
        if not self.filters and isinstance(self.source, Moments):
            return self.source
        self.check()
        check_roots(self.filters)
        generating = self.moment_generating.scaled(root(self.tilt.detected))
        return Moments(*generating.joined(), self.source.pure and self.tilt.lost is None)

    # What samplers need, in plain numbers.

    @cached_property
    def emitted(self) -> Form:
        """The weighted light before all loss."""
        if self.traced:
            return self.detached.emitted
        return self.source if self.is_unweighted else self.source.weighted(self.tilt.weights)

    @property
    def transmission(self) -> Array | None:
        """The chance that an emitted photon is detected, or None without loss."""
        return self.tilt.transmission

    @property
    def mean_photons(self) -> Array:
        kept = 1.0 if self.transmission is None else self.transmission
        return np.maximum(self.emitted.mean_photons, 0) * kept

    @property
    def is_matrix(self) -> bool:
        """Whether it is pure and undisplaced, so that one matrix describes it."""
        return self.transmission is None and self.emitted.bargmann.is_matrix

    def restricted(self, modes: Array) -> "Light":
        """The light on some modes, in rising order, when all others have the weight 0."""
        if len(modes) == self.modes:
            return self
        loss = () if self.transmission is None else (Filter(self.transmission[modes], True),)
        return Light(self.emitted.bargmann.restricted(modes), loss)

    def check(self) -> "Light":
        """Refuse unphysical light, and otherwise return it."""
        self.emitted.check()
        return self


def log_homodyne_density(light: Light, gates: Sequence[Gate]) -> Tensor:
    """The log of the joint density of the outcomes that the `Homodyne` among these gates keep."""
    total = 0.0
    waiting: list[Gate] = []
    for conditions, group in groupby(gates, lambda gate: gate.kind.conditions):
        for run in on_distinct_modes(group) if conditions else ():
            light, waiting = light.applied(waiting), list(run)
            total = total + log_density(light.moments.excess, light.moments.mean, run)
        waiting += [] if conditions else group
    return total
