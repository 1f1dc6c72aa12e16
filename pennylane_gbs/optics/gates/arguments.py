"""The kinds of argument that a gate can have: their domains and shift rules."""

import numpy as np
from autograd.tracer import getval, isbox

from ...inputs.checks import as_array, as_transmission, as_weights
from ...types import Array, Tensor

ShiftTerms = tuple[tuple[complex, int], ...]
"""The pairs `(λ, k)` in a sum of terms `t^k exp(λt)`."""

_FAINT, _RARE = 1e-3, 0.5
"""A filter passes next to nothing below the first, if it passes fewer photons than the second in
all shots together."""


class Argument:
    """A finite, real argument of which nothing else is known. Subclasses state more.

    Attributes:
        is_rooted: Whether the amplitudes go with its square root, and so are steep near 0.
        shift_terms: How the amplitudes depend on a shift `t` of it, or None if there is no rule.
    """

    is_rooted = False
    shift_terms: ShiftTerms | None = None

    def __init__(self, name: str, *, real: bool = True) -> None:
        self.name, self.real = name, real

    def check(self, values: Array, gate: str) -> None:
        """Refuse values outside the domain."""
        if not np.isfinite(values).all():
            as_array(values, f"{gate}: {self.name}")

    def check_derivative(self, values: Tensor) -> None:
        """Refuse trained values at which the channel has no derivative."""

    def room(self, values: Array) -> tuple[Tensor, Tensor]:
        """How far a shift may go down and up, so that the light stays valid and about as bright."""
        return -np.inf, np.inf

    def shift_rate(self, values: Array, rates: Array) -> Array:
        """The rate of the coordinate that is shifted, when the values change at these rates."""
        return rates

    def shifted(self, values: Array, shifts: Array) -> Array:
        return values + shifts


class Angle(Argument):
    """An angle in radians. The amplitudes depend on it through `exp(i · frequency · angle)`."""

    def __init__(self, name: str, *frequencies: int) -> None:
        super().__init__(name)
        self.shift_terms = tuple((1j * frequency, 0) for frequency in frequencies)


class Linear(Argument):
    """The amplitudes are linear in it."""

    shift_terms: ShiftTerms = ((0, 0), (0, 1))

    def room(self, values: Array) -> tuple[Tensor, Tensor]:
        return -0.5, 0.5


class Gain(Linear):
    """A squeezing `r`. The amplitudes are linear in `exp(r)` and `exp(-r)`."""

    shift_terms = ((1, 0), (-1, 0))


class ThermalPhotons(Linear):
    """The mean photon number of thermal light."""

    def check(self, values: Array, gate: str) -> None:
        super().check(values, gate)
        if np.min(values) < 0:
            raise ValueError(
                f"{gate}: {self.name} must be non-negative, but got {np.min(values):.6g}. To "
                "train it, pass a positive function of a parameter, such as its exponential."
            )

    def room(self, values: Array) -> tuple[Tensor, Tensor]:
        return -values, 1 + values


class Transmission(Linear):
    """The chance that a photon survives. Amplitudes are linear in its root, which is shifted."""

    is_rooted = True

    def check(self, values: Array, gate: str) -> None:
        as_transmission(values, f"{gate}: {self.name}")

    def check_derivative(self, values: Tensor) -> None:
        check_root(values, self.name)

    def room(self, values: Array) -> tuple[Tensor, Tensor]:
        return -np.sqrt(values), 1 - np.sqrt(values)

    def shift_rate(self, values: Array, rates: Array) -> Array:
        with np.errstate(divide="ignore"):
            return rates / (2 * np.sqrt(np.where(rates != 0, values, 1)))

    def shifted(self, values: Array, shifts: Array) -> Array:
        return np.minimum((np.sqrt(values) + shifts) ** 2, 1)


class Weight(Argument):
    """A weight, which is not negative."""

    is_rooted = True

    def check(self, values: Array, gate: str) -> None:
        if not 0 <= values.min() <= values.max() < np.inf:
            for weights in np.atleast_2d(values):
                as_weights(weights, len(weights))


def check_root(values: Tensor, name: str) -> None:
    """Refuse to differentiate the square root of 0."""
    if isbox(values) and not getval(values).all():
        raise ValueError(
            f"A trained {name} is exactly 0, where the state depends on its square root and so has "
            f"no derivative. Keep each {name} positive. Only gbs.Loss and gbs.WAW after all other "
            "gates can be trained at 0, and not for the state of their own wires."
        )


def check_fires(values: Tensor, name: str, shots: int) -> None:
    """Refuse to train, from shots, a filter that a gate follows and that passes next to nothing."""
    if isbox(values) and 0 < (least := np.min(getval(values))) < min(_FAINT, _RARE / shots):
        raise ValueError(
            f"{name} is {least:.1g} and a gate follows it, so {shots:,} shots hold none of the "
            "photons that its gradient is due to. Keep it larger, put it last, or use shots=None."
        )
