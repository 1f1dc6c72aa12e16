"""The arrays on a tape, as one list of real tensors."""

from collections.abc import Sequence
from typing import NamedTuple

from ..autodiff.frameworks import shape_of
from ..autodiff.lift import join_complex, split_complex
from ..types import Tensor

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

    def batch(self) -> list[list[Tensor]]:
        """The parameters of each broadcast circuit, if there is broadcasting."""
        shapes = [shape_of(tensor) for tensor in self.tensors]
        wide = [len(shape) > slot.ndim for shape, slot in zip(shapes, self.slots, strict=True)]
        sizes = {shape[0] for shape, batched in zip(shapes, wide, strict=True) if batched}
        if len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"Broadcast parameters have batch sizes {sorted(sizes)}. Give them one common, "
                "positive size."
            )
        return [
            [x[row] if batched else x for x, batched in zip(self.tensors, wide, strict=True)]
            for row in range(max(sizes, default=0))
        ]


def values_at(places: Sequence[Place], params: Sequence[Tensor]) -> list[Tensor]:
    """The arrays at these places."""
    return [join_complex([params[k] for k in place]) for place in places]
