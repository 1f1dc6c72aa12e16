"""Operators that belong to the detectors, and so come after all gates on their wires."""

from typing import Any

from autograd.tracer import getval, isbox

from ..errors import warn
from ..gates.arguments import Argument
from ..gates.base import Layer
from ..types import Tensor


class DarkCounts(Layer):
    r"""Counts that the detectors add on their own, after all other gates on their wires.

    Each detector adds :math:`n` with probability :math:`e^{-d} d^n / n!`, so a threshold detector
    clicks in the dark with probability :math:`1 - e^{-d}`. They are added in software, also to the
    shots of a real machine.

    Args:
        rate: The mean :math:`d` in a shot: one number, or shape (wires,).
        wires: The detectors.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def counts(rate):
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.DarkCounts(rate, wires=[0, 1])
    ...     return gbs.means([0, 1])
    >>> counts(0.01).round(3)
    array([1.01, 0.01])
    """

    arguments = (Argument("rate"),)

    def __init__(self, rate: Any, wires: Any) -> None:
        super().__init__(rate, wires=wires)


def check_dark_counts(rates: Tensor, shots: int) -> None:
    """Refuse or warn if too few shots hold a dark count to give the gradient of their rate."""
    if isbox(rates) and not getval(rates).all():
        raise ValueError(
            "DarkCounts: a trained rate is exactly 0, where shots say nothing of its derivative. "
            "Start it above 0, or use shots=None."
        )
    if isbox(rates) and getval(rates).min() * shots < 3:
        warn(
            f"A trained rate of dark counts gives fewer than 3 of them in {shots} shots, so its "
            "gradient is mostly noise. Take more shots, or use shots=None."
        )
