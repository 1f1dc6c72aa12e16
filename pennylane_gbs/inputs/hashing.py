"""Hashes of operators that are safe to cache by.

PennyLane hashes the printed form of an operator's data, which leaves out the middle of a large
matrix. A cache would then return another matrix's result.
"""

import hashlib
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..autodiff.frameworks import detach, is_live

_serial = itertools.count()


def unique_token() -> int:
    """A number that this process gives out once; unlike `id`, it is never reused."""
    return next(_serial)


@dataclass(frozen=True)
class Opaque:
    """A function or a program in an operator, with an identity of its own that copies keep."""

    value: Any = field(compare=False, repr=False)
    token: int = field(default_factory=unique_token)

    def __deepcopy__(self, memo: dict) -> "Opaque":
        return self


class HashedByBytes:
    """Mixin for operators, to come before the PennyLane base class."""

    name: str
    wires: Any
    data: tuple
    hyperparameters: dict

    @property
    def hash(self) -> int:
        fingerprints = [self._fingerprint(value) for value in self.data]
        return hash((self.name, self.wires, *self.hyperparameters.values(), *fingerprints))

    def __hash__(self) -> int:
        return self.hash

    def _fingerprint(self, value: Any) -> Any:
        if is_live(value):  # a result that is tied to one trace must not be served to another
            known = vars(self).get("_live", ())
            token = next((token for seen, token in known if seen is value), None)
            if token is None:
                token = unique_token()
                self._live = (*known, (value, token))
            return token
        array = np.ascontiguousarray(detach(value))
        return array.dtype.str, array.shape, hashlib.sha256(array.data).digest()
