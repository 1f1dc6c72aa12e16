"""The largest arrays that are attempted. Anything larger is refused before it is allocated."""

from dataclasses import dataclass

from ..errors import LimitError

PHOTON_LIMIT = 1e9
"""Brighter states are so close to unphysical that rounding their matrix changes the result."""


@dataclass(slots=True)
class SizeLimits:
    """The limits in `gbs.limits`. Assign to one to change it for the whole process.

    Attributes:
        max_modes: The most modes in a state. One real matrix of 50,000 modes takes 20 GB.
        max_sample_entries: The most shots × modes that are held at once, at 8 bytes each.
        max_result_entries: The most numbers in the results of a batch, likewise.

    >>> gbs.limits.max_modes
    50000
    """

    max_modes: int = 50_000
    max_sample_entries: float = 2e10
    max_result_entries: float = 2**28


limits = SizeLimits()


def check_modes(modes: int, name: str) -> None:
    """Refuse a state whose dense matrix could not be held."""
    if modes > limits.max_modes:
        raise LimitError(
            f"{name} has {modes:,} modes, past the limit of {limits.max_modes:,}: one dense matrix "
            f"of that size takes {8e-9 * modes**2:,.0f} GB. Use fewer modes, or raise "
            "gbs.limits.max_modes."
        )


def check_sample_entries(shots: int, modes: int) -> None:
    """Refuse a table of samples that could not be held."""
    if shots * modes > limits.max_sample_entries:
        raise LimitError(
            f"{shots:,} shots on {modes} modes would take {8e-9 * shots * modes:,.0f} GB, past the "
            f"limit of {limits.max_sample_entries:.3g} entries. Take fewer shots a call, return "
            "only statistics such as qml.expval, or raise gbs.limits.max_sample_entries."
        )


def check_result_entries(members: int, entries: int) -> None:
    """Refuse a batch whose results could not be held."""
    if members * entries > limits.max_result_entries:
        raise LimitError(
            f"The results of a batch of {members:,} would take {8e-9 * members * entries:,.1f} GB, "
            f"past the limit of {limits.max_result_entries:.3g} entries. Take a smaller batch or "
            "cutoff, or raise gbs.limits.max_result_entries."
        )
