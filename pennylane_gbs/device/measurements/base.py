"""The contract of a measurement."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import autograd.numpy as anp
import numpy as np
from pennylane.exceptions import DeviceError
from pennylane.measurements import MeasurementProcess

from ...autodiff.batches import each_member
from ...exact.model import Model
from ...exact.selection import Selection
from ...inputs.labels import escaped
from ...inputs.wires import Columns, as_wires
from ...optics.detectors.readout import Readout
from ...types import Array, Tensor
from ..ops.binding import Binder
from ..ops.parameters import Parameters
from .cutoffs import Cutoff, cutoffs_on
from .weighted import Shots


class Setting(NamedTuple):
    """The context of a measurement. One that names no wires gets `all_wires`.

    Attributes:
        homodyne_density: A function of the parameters, if the circuit has a `Homodyne`.
    """

    parameters: Parameters
    columns: Columns
    all_wires: Sequence[Hashable]
    readout: Readout
    cutoff: Cutoff
    shots: Any
    selection: Selection | None
    homodyne_density: Callable[[Sequence[Tensor]], Tensor] | None

    def cutoffs(self, columns: Array, name: str) -> tuple[int, ...]:
        return cutoffs_on(self.cutoff, self.columns.names(columns)[1], name)


class Measurement:
    """A measurement of a tape, bound to its columns.

    Attributes:
        name: What users call it.
        sees_phases: Whether rotations just before the detectors matter to it.
        follows_selection: Whether its value without shots heeds a post-selection.
        is_conditional: Whether it is conditioned on a post-selection, and so needs kept shots.
        reads_wires: Whether it reads any detectors, apart from those of a post-selection.
        process: PennyLane's own object.
        expression: Its observable, if it has one.
    """

    name: str
    sees_phases = follows_selection = False
    is_conditional = reads_wires = True

    def __init__(self, process: Any, setting: Setting) -> None:
        self.process, self.setting = process, setting
        wires = (process.wires or setting.all_wires) if self.reads_wires else ()
        self.columns = setting.columns.locate(wires)
        binder = Binder(setting.parameters, setting.columns, setting.readout.usual)
        self.expression: Any = None if process.obs is None else binder.read(process.obs)
        self.sees_counts, self.widest = binder.sees_counts, binder.widest
        self.check()
        if setting.selection and not (setting.shots or self.follows_selection):
            raise DeviceError(
                f"{self.name} has no exact value with post-selection. For a statistic, set shots; "
                "for the heralded state, which is not Gaussian, use qml.density_matrix."
            )

    def check(self) -> None:
        """Refuse, before any shot is taken, a setting in which it has no result."""


class Statistic(Measurement, ABC):
    """A differentiable number or array, with `rank` axes over its wires."""

    rank = 0
    is_complex = False
    """Whether the third axis from the end holds the real and the imaginary part."""

    broadcasts = False
    """Whether `exact` and `estimate` take a batch. Otherwise they get each member in turn."""

    is_random = False
    """Whether its value without shots needs a seed."""

    @classmethod
    def request(cls, obs: Any = None, wires: Any = None, **options: Any) -> "MeasurementRequest":
        """What a QNode returns to ask for it. The options have to be hashable."""
        return MeasurementRequest(obs, wires, kind=cls, **options)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.columns),) * self.rank

    @abstractmethod
    def exact(self, model: Model) -> Tensor:
        """Its value without shots."""

    @classmethod
    def exact_together(cls, statistics: Sequence[Any], model: Model) -> list[Tensor]:
        """The exact values of a circuit's statistics of this class, which may share their work."""
        return [x.exact(model) if x.broadcasts else each_member(x.exact, model) for x in statistics]

    @abstractmethod
    def estimate(self, shots: Shots) -> Tensor:
        """Its value from weighted shots."""

    def photon_degree(self, params: Sequence[Array]) -> float:
        """Its degree as the mean of a polynomial in photon numbers. Shift rules need a low one."""
        return np.inf


class Average(Statistic):
    """A statistic whose estimates from parts of the shots can be merged, to save memory."""

    def summary(self, shots: Shots) -> Tensor:
        """What `merge` needs to know of one part."""
        return self.estimate(shots)

    def merge(self, summaries: Tensor, fractions: Array) -> Tensor:
        """`summaries` has one flattened row per part, which holds that fraction of the shots."""
        return anp.dot(fractions, summaries)

    @property
    def summary_size(self) -> int:
        return math.prod(self.shape)


class MeasurementRequest(MeasurementProcess):
    """PennyLane's object for a statistic that it does not have itself."""

    def __init__(
        self, obs: Any = None, wires: Any = None, *, kind: type[Statistic], **options: Any
    ) -> None:
        self.kind, self.options = kind, options
        self._shortname = kind.name.rpartition(".")[2]
        super().__init__(obs, None if wires is None else as_wires(wires, kind.name))

    def __repr__(self) -> str:
        parts = [] if self.obs is None else [repr(self.obs)]
        if self.raw_wires:
            parts.append(f"wires={self.wires.tolist()}")
        parts += [f"{name}={x}" for name, x in self.options.items() if isinstance(x, int | float)]
        return escaped(f"{self._shortname}({', '.join(parts)})")

    def _flatten(self) -> tuple:
        named = {"wires": self.raw_wires, "kind": self.kind, **self.options}
        return (self.obs, None), tuple(named.items())

    def __hash__(self) -> int:
        return hash((self.obs, self._flatten()[1]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeasurementRequest) and self._flatten() == other._flatten()

    @property
    def hash(self) -> int:
        return hash(self)

    @property
    def numeric_type(self) -> type:
        return float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (len(self.wires) or num_device_wires,) * self.kind.rank


def check_pairs(statistic: Statistic) -> None:
    """Refuse too few shots for a statistic that is estimated from pairs of them."""
    if min(statistic.setting.shots, default=3) < 3:
        raise DeviceError(f"{statistic.name} compares shots in pairs. Take at least 3.")
