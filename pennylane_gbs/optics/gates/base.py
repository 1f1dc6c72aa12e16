"""The contract of a gate, and the plain record of its use."""

import inspect
from collections.abc import Callable, Sequence
from enum import Enum, IntEnum
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.tracer import getval, isbox
from pennylane.operation import Operation

from ...autodiff.batches import Index, Shape, apart, batch_of, chosen, members_of
from ...autodiff.frameworks import shape_of
from ...autodiff.stacks import join
from ...inputs.checks import check_length, real_tensor
from ...inputs.hashing import HashedByBytes
from ...inputs.labels import escaped
from ...inputs.wires import as_wires
from ...types import Array, Tensor
from .arguments import Argument
from .channels import Channel

_RULES = (
    "unitary",
    "passive",
    "only_phases",
    "is_filter",
    "is_weights",
    "resets",
    "conditions",
    "sf_name",
    "broadcasts",
)


class Reach(Enum):
    """Which dark wires a gate can light: none, all if one of its wires is lit, or all."""

    NONE, SPREADS, ALL = range(3)


class Stage(IntEnum):
    """The kinds of operator on a wire, in the order in which they must come."""

    LIGHT, DARK_COUNTS, SHARED, REPORT = range(4)


class Gate(NamedTuple):
    """A gate, applied to each row of `modes` in turn. Circuits, programs and states all share it.

    Attributes:
        kind: The class that defines it, such as `Squeezing`.
        params: Its arguments in order. One that is a number may have an entry for each row.
            A batch is a leading axis, in which a number is a vector of length 1.
        modes: Shape (uses, modes of one use).
        inverse: Whether each use is undone instead.
    """

    kind: type["GaussianGate"]
    params: tuple[Tensor, ...]
    modes: Array
    inverse: bool = False

    @property
    def batch(self) -> Shape:
        return batch_of(self.params, self._ranks)

    def of(self, members: Index) -> "Gate":
        return self._replace(params=tuple(chosen(self.params, self._ranks, members)))

    @property
    def _ranks(self) -> list[int]:
        if self.kind.local:
            return [1] * len(self.params)
        return [max(rank, 1) for rank in self.kind.ranks or map(np.ndim, self.params)]


def batch_of_gates(members: Sequence[Sequence[Gate]]) -> list[Gate]:
    """One list of gates from those of all members, which differ only in their arguments."""

    def stacked(values: Sequence[Tensor]) -> Tensor:
        first = values[0]
        if all(x is first or not isbox(x) and np.array_equal(x, getval(first)) for x in values):
            return first
        stack = anp.stack(values)
        return stack if stack.ndim > 1 else stack[:, None]

    gates = []
    for alike in zip(*members, strict=True):
        by_argument = zip(*(gate.params for gate in alike), strict=True)
        gates.append(alike[0]._replace(params=tuple(map(stacked, by_argument))))
    return gates


def inverted(gates: Sequence[Gate]) -> list[Gate]:
    """The gates that undo these."""

    def backward(gate: Gate) -> Gate:
        has_uses = len(gate.modes) > 1
        params = tuple(x[..., ::-1] if has_uses and np.ndim(x) else x for x in gate.params)
        return Gate(gate.kind, params, gate.modes[::-1], not gate.inverse)

    return [backward(gate) for gate in reversed(gates)]


def unbatched(tensor: Tensor, ndim: int) -> tuple[int, ...]:
    """The shape of a parameter without its broadcasting axis."""
    shape = shape_of(tensor)
    return shape[1:] if len(shape) == ndim + 1 else shape


def check_per_wire(tensor: Tensor, wires: int, name: str) -> None:
    """Refuse anything but one entry per wire, or a batch of such vectors."""
    if unbatched(tensor, 1) != (wires,):
        check_length(shape_of(tensor), wires, name)


class GaussianGate(HashedByBytes, Operation):
    """A subclass has to write `channel`. Each rule that it leaves out has a safe default.

    Attributes:
        arguments: The domain and the shift rule of each. By default, their names alone.
        unitary: It has an inverse, and pure light stays pure.
        passive: It adds no light.
        only_phases: It changes no count, so it is left out just before the detectors.
        is_filter: It acts on each photon alone, so it can stay apart from the light.
        is_weights: It is a filter that reweights the outcomes, which no channel does.
        conditions: It measures its mode and keeps one outcome, which no channel does.
        resets: It leaves the vacuum, and so does nothing to a mode without light.
        sf_name: The operation of Strawberry Fields that has the same arguments.
        local: Its arguments are numbers, and `channel` takes many uses at once.
        ranks: The number of axes of each argument, if it is not local. By default, `ndim_params`.
        broadcasts: It is not local, but `channel` takes a batch. Otherwise it gets each member.
        takes_batch: `gates` takes a batch. Otherwise it gets each member.
        ancillas: How many more modes it needs, which start in the vacuum and are discarded.
        stage: Whether it acts on the light, or belongs to the detectors.
    """

    kind: ClassVar[type["GaussianGate"]]
    arguments: tuple[Argument, ...] = ()
    unitary = passive = only_phases = is_filter = is_weights = resets = conditions = local = False
    broadcasts, takes_batch = False, True
    ranks: tuple[int, ...] = ()
    sf_name: str | None = None
    ancillas, stage = 0, Stage.LIGHT
    grad_method = None  # PennyLane's own shifts would move all entries of an array at once

    channel: Callable[..., Channel]
    """A static method in `autograd.numpy`. Unless the gate is local, it also gets `modes=`."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes the channel inherits no rule of the old one."""
        super().__init_subclass__(**options)
        own = vars(cls)
        if "channel" in own and hasattr(super(cls, cls), "channel"):
            for rule in set(_RULES) - set(own):
                setattr(cls, rule, getattr(GaussianGate, rule))
        if "channel" in own and "arguments" not in own:
            names = inspect.getfullargspec(cls.channel).args
            cls.arguments = tuple(map(Argument, names))
        if isinstance(own.get("ndim_params"), tuple):
            cls.ranks = own["ndim_params"]
        if own.keys() & {"channel", "arguments", *_RULES}:
            cls.kind = cls

    def __repr__(self) -> str:
        return escaped(super().__repr__())

    @property
    def reach(self) -> Reach:
        return Reach.SPREADS if self.passive else Reach.ALL

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        """What it does at these values of its data, with its wires and ancillas on these modes."""
        if not (self.local or self.ranks):  # its gate could not tell a batch from an argument
            apart(batch_of(values, [max(rank, 1) for rank in self.ndim_params]))
        return [self.across(modes, *values)]

    @classmethod
    def each(cls, modes: Sequence[int] | Array, *params: Tensor) -> Gate:
        """One use on each of these modes."""
        return Gate(cls.kind, params, np.asarray(modes, dtype=np.int64)[:, None])

    @classmethod
    def across(cls, modes: Sequence[int] | Array, *params: Tensor) -> Gate:
        """One use on all these modes."""
        return Gate(cls.kind, params, np.asarray(modes, dtype=np.int64)[None])

    @classmethod
    def check(cls, params: Sequence[Tensor]) -> None:
        """Refuse arguments outside their domains."""
        for argument, values in zip(cls.arguments, params, strict=True):
            argument.check(getval(values), cls.__name__)

    @classmethod
    def channel_of(cls, gates: Sequence[Gate]) -> Channel:
        """The stacked channels of gates of this kind. Only local ones can be several."""
        if cls.local:
            uses = [len(gate.modes) for gate in gates]
            by_argument = zip(*(gate.params for gate in gates), strict=True)
            params = [_for_each_use(uses, values) for values in by_argument]
        else:
            params = [x if isbox(x) else np.asarray(x) for x in gates[0].params]
        cls.check(params)
        if not cls.unitary:
            for gate in gates:
                for argument, values in zip(cls.arguments, gate.params, strict=True):
                    argument.check_derivative(values)
        if cls.local:
            channel = _of_uses(cls.channel, params)
        else:
            channel = _of_members(gates[0]._replace(params=tuple(params)))
        return cls.inverse_of(channel) if gates[0].inverse else channel

    @classmethod
    def inverse_of(cls, channel: Channel) -> Channel:
        if not cls.unitary:
            raise no_inverse(cls.__name__)
        return channel.inverse()

    @classmethod
    def in_parts(cls, gate: Gate) -> Gate:
        """The same gate as uses of a local one, if it consists of such. Shift rules need that."""
        return gate

    def _as_numbers(self, values: Sequence[Any], wires: Any = None) -> list[Tensor]:
        """Real arguments. Plain numbers stay as they are, so that they print well."""
        owner = type(self).__name__
        if len(values) != len(self.arguments):
            names = ", ".join(argument.name for argument in self.arguments)
            raise ValueError(f"{owner} takes the arguments {names}, and then wires=.")
        return [
            x
            if isinstance(x, Real) and not isinstance(x, bool)
            else real_tensor(x, f"{owner}: {argument.name}", wires)
            for argument, x in zip(self.arguments, values, strict=True)
        ]


GaussianGate.kind = GaussianGate


def _for_each_use(uses: list[int], values: Sequence[Tensor]) -> Tensor:
    """One argument of several gates, as one vector."""
    is_ready = len(values) == 1 and shape_of(values[0]) == (uses[0],)
    return values[0] if is_ready else join(uses, *values)


def _of_uses(channel: Callable[..., Channel], params: Sequence[Tensor]) -> Channel:
    """The channel of a local gate. To it, the members of a batch are just more uses."""
    shape = max((x.shape for x in params), key=len, default=())
    if len(shape) < 2:
        return channel(*params)
    uses = [anp.ravel(x if x.ndim > 1 else x + np.zeros(shape)) for x in params]
    *parts, lossless = channel(*uses)
    parts = [None if x is None else anp.reshape(x, (*shape, *x.shape[1:])) for x in parts]
    transform, noise, shift = map(_shared_if_equal, parts)
    return Channel(transform, noise, shift, lossless)


def _of_members(gate: Gate) -> Channel:
    """The channel of a gate that is not local."""
    kind, modes = gate.kind, gate.modes.size
    if kind.broadcasts or not gate.batch:
        return kind.channel(*gate.params, modes=modes)
    channels = []
    for member in members_of(gate):
        pairs = zip(member.params, kind.ranks, strict=True)
        params = [x if rank else anp.reshape(x, ()) for x, rank in pairs]
        channels.append(kind.channel(*params, modes=modes))
    *parts, lossless = zip(*channels, strict=True)
    stacks = (None if alike[0] is None else anp.stack(alike) for alike in parts)
    transform, noise, shift = map(_shared_if_equal, stacks)
    return Channel(transform, noise, shift, all(lossless))


def _shared_if_equal(stack: Tensor | None) -> Tensor | None:
    """The stack without its batch axis, if it is untraced and the same for all members."""
    is_equal = stack is not None and not isbox(stack) and (stack == stack[0]).all()
    return stack[0] if is_equal else stack  # type: ignore[index]


def no_inverse(name: str) -> ValueError:
    return ValueError(
        f"{name} is not unitary here, so it has no inverse and no adjoint that undoes it. Apply "
        "qml.adjoint to unitary gates only."
    )


class Layer(GaussianGate):
    """A one-mode gate on any number of wires, with one value for all of them or one for each."""

    local = True

    def __init__(self, *values: Any, wires: Any) -> None:
        wires = as_wires(wires, type(self).__name__)
        params = self._as_numbers(values, wires)
        for argument, shape in zip(self.arguments, map(shape_of, params), strict=True):
            is_batch = len(shape) == len(wires) == 1
            if len(shape) > 2 or not (is_batch or shape[-1:] in ((), (1,), (len(wires),))):
                raise ValueError(
                    f"{type(self).__name__}: {argument.name} must be one number or have length "
                    f"{len(wires)}, but has shape {shape}. Give one entry per wire; to broadcast, "
                    f"shape (batch, {len(wires)}) or (batch, 1)."
                )
        super().__init__(*params, wires=wires)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        """The rank of each argument. On a single wire, a longer vector is a batch."""
        vectors = (1,), (len(self.wires),)
        return tuple(int(shape_of(x)[-1:] in vectors) for x in self.data)

    @property
    def reach(self) -> Reach:
        return Reach.NONE if self.passive else Reach.ALL

    def gates(self, values: Sequence[Tensor], modes: Array) -> list[Gate]:
        return [self.each(modes, *values)]


class TwoModeGate(GaussianGate):
    """A gate on two wires, whose arguments are numbers."""

    local = True

    def __init__(self, *values: Any, wires: Any) -> None:
        params = self._as_numbers(values)
        for argument, shape in zip(self.arguments, map(shape_of, params), strict=True):
            if len(shape) > 1:
                raise ValueError(
                    f"{type(self).__name__}: {argument.name} must be one number, but has shape "
                    f"{shape}. To broadcast, give shape (batch,)."
                )
        super().__init__(*params, wires=as_wires(wires, type(self).__name__, 2))

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * len(self.data)
