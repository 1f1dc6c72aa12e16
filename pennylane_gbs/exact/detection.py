"""What probabilities are computed from: the light as some of the detectors see it."""

from typing import NamedTuple

import numpy as np
from autograd.tracer import isbox

from ..autodiff.batches import agreed
from ..autodiff.tracing import gather
from ..errors import LimitError
from ..gaussian.light import Light
from ..numerics.generating import GeneratingFunction, LoopMatrix
from ..types import Array, Tensor
from .fock.entries import fock_entries, rough_steps
from .fock.table import ENTRY_LIMIT
from .fock.tolerance import Tolerance
from .hafnians.expansion import TERM_LIMIT


def detected(light: Light, modes: Array | None = None) -> tuple[GeneratingFunction, Tensor, Tensor]:
    """The generating function `Z`, the weights `w` and the log of `P(vacuum)`, on `modes`.

    Lost photons and all other modes are summed over, so that `E[Π zⁿ] = Z(w z) / Z(w)`.
    """
    tilt = light.tilt
    every = np.arange(light.modes)
    modes = every if modes is None else modes
    generating, weights = light.source.fine_bargmann.generating, tilt.detected
    if tilt.lost is not None or len(modes) < light.modes:
        is_unseen = np.ones(light.modes)
        is_unseen[modes] = 0
        unseen = weights * is_unseen + (0 if tilt.lost is None else tilt.lost)
        generating = generating.around(unseen)
    if modes.tolist() != every.tolist():
        generating, weights = generating.on(modes), gather(weights, modes)
    return generating, weights, -generating.log_partition(weights)


def amplitudes(light: Light) -> LoopMatrix | None:
    """The matrix whose loop hafnians are amplitudes, if the detected state is pure."""
    source, lost = light.source.fine_bargmann, light.tilt.lost
    if not source.pure or isbox(lost) or (lost is not None and agreed(lost.any(axis=-1))):
        return None
    return LoopMatrix(source.pairs, source.loops)


def fock_steps(
    light: Light, wires: int, highest: Array, fullest: Array, is_single: bool = False
) -> float:
    """The rough cost of Fock entries, if so many wires are measured. Mixed light squares it."""
    is_pure = light.source.pure and light.tilt.lost is None and wires == light.modes
    copies = 1 if is_pure else 2
    return rough_steps(np.tile(highest, copies), np.tile(fullest, copies), is_single)


class FockForm(NamedTuple):
    """The Gaussian function whose Fock entries are those of the light on some modes.

    Attributes:
        is_pure: Whether they are amplitudes. Otherwise they are entries of the density matrix,
            and the form has the rows of all kets, and then those of all bras.
    """

    form: LoopMatrix
    log_vacuum: Tensor
    is_pure: bool

    @classmethod
    def of(cls, light: Light, modes: Array, roots: Tensor, dark: Array) -> "FockForm":
        """The form on `modes`, with the modes `dark` projected on the vacuum.

        `roots` are the square roots of the weights of `modes`.
        """
        every = np.concatenate([modes, dark]).astype(int)
        generating, _, log_vacuum = detected(light, every)
        pure_form = amplitudes(light) if len(every) == light.modes else None
        if pure_form is not None:
            return cls(pure_form.on(modes).scaled(roots), log_vacuum / 2, is_pure=True)
        generating = generating.on(np.arange(len(modes))) if len(dark) else generating
        return cls(generating.scaled(roots).doubled(), log_vacuum, is_pure=False)

    def entries(self, rows: Array, tolerance: Tolerance, remedy: str) -> Tensor:
        """The entries in these rows. The tolerance is that of probabilities."""
        if self.is_pure and tolerance.unit is not None:
            tolerance = tolerance._replace(unit=tolerance.unit**0.5)
        found = fock_entries(self.form, self.log_vacuum, rows, tolerance)
        if found is None:
            kets = rows if self.is_pure else rows[:, : rows.shape[1] // 2]
            raise self.too_many(kets.max(axis=0), remedy)
        return found

    def too_many(self, highest: Array, remedy: str) -> LimitError:
        """The refusal of entries up to these photon numbers."""
        size = 10 ** min(np.log10(highest + 1.0).sum() * (1 if self.is_pure else 2), 300)
        squared = (
            "" if self.is_pure else " Light that is lost, or on other wires, squares the size."
        )
        return LimitError(
            f"Exact results for up to {highest.sum()} photons on {np.count_nonzero(highest)} wires "
            f"need a table of {size:.2g} entries, past the limit of {ENTRY_LIMIT:.2g}, or hafnians "
            f"past the limit of {TERM_LIMIT:.0e} terms.{squared} {remedy}"
        )
