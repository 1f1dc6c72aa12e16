"""The arrays on a tape, as one list of real tensors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from ...autodiff.batches import Arrays, Shape
from ...autodiff.frameworks import is_staged, shape_of
from ...autodiff.lift import join_complex, split_complex
from ...types import Tensor

Place = list[int]
"""Where an array is among the tensors: its real part, and perhaps its imaginary part."""


class Slot(NamedTuple):
    """A real parameter: its name, its rank without broadcasting, and its index on the tape."""

    name: str
    ndim: int
    origin: int


class Parameters:
    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self.slots: list[Slot] = []
        self._origin = 0

    def add(self, tensor: Tensor, name: str, ndim: int) -> Place:
        """Take the next array of the tape."""
        parts = split_complex(tensor)
        self.tensors += parts
        self.slots += [Slot(name, ndim, self._origin)] * len(parts)
        self._origin += 1
        return list(range(len(self.tensors) - len(parts), len(self.tensors)))

    def skip(self, count: int) -> None:
        """Pass over arrays of the tape that have no effect."""
        self._origin += count

    def twins(self) -> dict[int, int]:
        """For each tensor that is the very object of an earlier slot, the first such slot."""
        first: dict[tuple, int] = {}
        pairs = enumerate(zip(self.tensors, self.slots, strict=True))
        found = [first.setdefault((id(tensor), slot.ndim), k) for k, (tensor, slot) in pairs]
        return {k: earlier for k, earlier in enumerate(found) if earlier != k}

    # What follows is read once all arrays are taken.

    @cached_property
    def ranks(self) -> list[int]:
        return [slot.ndim for slot in self.slots]

    @cached_property
    def batch(self) -> Shape:
        pairs = zip(map(shape_of, self.tensors), self.ranks, strict=True)
        sizes = {shape[0] for shape, rank in pairs if len(shape) > rank}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"Broadcast parameters have batch sizes {sorted(sizes)}. Give them one common, "
                "positive size."
            )
        return tuple(sizes)

    @cached_property
    def are_staged(self) -> bool:
        return is_staged(self.tensors)

    @property
    def member_shapes(self) -> list[Shape]:
        pairs = zip(map(shape_of, self.tensors), self.ranks, strict=True)
        return [shape[len(shape) - rank :] for shape, rank in pairs]

    def at(self, values: Sequence[Tensor]) -> Arrays:
        return Arrays(values, self.ranks)


def values_at(places: Sequence[Place], params: Sequence[Tensor]) -> list[Tensor]:
    """The arrays at these places."""
    return [
        params[place[0]] if len(place) == 1 else join_complex([params[k] for k in place])
        for place in places
    ]
