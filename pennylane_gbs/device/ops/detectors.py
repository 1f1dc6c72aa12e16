"""Operators that belong to the detectors, and so come after all gates on their wires."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.tracer import isbox

from ...autodiff.frameworks import is_abstract, is_live
from ...inputs.checks import as_array, as_vector, check_length, unwrapped
from ...inputs.labels import escaped
from ...inputs.wires import as_wires
from ...optics.detectors.banks import CLICKS, Bank
from ...optics.detectors.base import Detector
from ...optics.detectors.measured import Measured
from ...optics.gates.arguments import Argument
from ...optics.gates.base import GaussianGate, Layer, Stage

_MOST_BINS = 10**12
"""The most click detectors in one bank."""

_ROUNDED = 1e-5
"""How far from 1 the columns of a printed response may add up."""


class DarkCounts(Layer):
    r"""Counts that the detectors add on their own, after all gates on their wires.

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
    stage = Stage.DARK_COUNTS

    def __init__(self, rate: Any, wires: Any) -> None:
        super().__init__(rate, wires=wires)


class SharedDetector(GaussianGate):
    """Let several wires fall on one detector, as the spectral modes of one beam do.

    It reports on the first wire: the total of their photons, or a click if there is any. Nothing
    later can name the other wires, and a measurement without wires leaves them out. It comes after
    any `DarkCounts`, whose rates on these wires add up.

    Args:
        wires: The modes that the detector cannot tell apart.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def counts():
    ...     gbs.Displacement([1, 2, 3], 0, wires=[0, 1, 2])
    ...     gbs.SharedDetector([0, 1])
    ...     return gbs.means()
    >>> counts().round(3)
    array([5., 9.])
    """

    num_params, stage = 0, Stage.SHARED

    def __init__(self, wires: Any) -> None:
        super().__init__(wires=as_wires(wires, "SharedDetector"))


class Detection(GaussianGate):
    """Gives each of its wires a detector, in place of the device's photon counter."""

    num_params, stage = 0, Stage.REPORT

    def __init__(self, detectors: Sequence[Detector], wires: Any) -> None:
        self._hyperparameters = {"detectors": tuple(detectors)}
        super().__init__(wires=as_wires(wires, type(self).__name__, len(detectors)))

    @property
    def detectors(self) -> tuple[Detector, ...]:
        return self.hyperparameters["detectors"]


class Multiplexed(Detection):
    r"""Spread the light of each wire evenly over several click detectors, and count their clicks.

    Two photons in one bin give one click, so the report of :math:`n` photons has the mean
    :math:`N (1 - (1 - 1/N)^n)`. Observables and post-selections read the report. It needs
    `detector="pnr"`, and comes after any `DarkCounts` and `SharedDetector`. Dark counts are spread
    over the bins like photons, so their rate is that of the whole bank.

    Args:
        bins: The number :math:`N` of click detectors: one number, or one per wire. With 1, the wire
            has a click detector.
        wires: The detectors.

    >>> @qml.qnode(qml.device("gbs.waw"))
    ... def counts():
    ...     gbs.Displacement(2, 0, wires=[0, 1, 2])
    ...     gbs.Multiplexed([1, 8], wires=[0, 1])
    ...     return gbs.means()
    >>> counts().round(3)
    array([0.982, 3.148, 4.   ])
    """

    def __init__(self, bins: Any, wires: Any) -> None:
        wires = as_wires(wires, "Multiplexed")
        if is_abstract(bins) or isbox(bins):
            raise ValueError(
                "Multiplexed: bins is being traced or trained, but is a fixed whole number. Give a "
                "plain integer, or a list of them."
            )
        sizes = as_vector(unwrapped(bins), "Multiplexed: bins")
        if sizes.ndim:
            check_length(
                sizes.shape, len(wires), "Multiplexed: bins, which takes no batch,", "wire"
            )
        if (
            isinstance(bins, bool)
            or sizes.min() < 1
            or sizes.max() > _MOST_BINS
            or (sizes % 1).any()
        ):
            raise ValueError(
                f"Multiplexed: bins must be whole numbers from 1 to {_MOST_BINS:.0e}, but is "
                f"{bins!r:.60}. Give the number of click detectors on each wire."
            )
        each = np.broadcast_to(sizes, len(wires)).astype(int).tolist()
        super().__init__([CLICKS if size == 1 else Bank(size) for size in each], wires)

    @classmethod
    def _unflatten(cls, data: Any, metadata: tuple) -> "Multiplexed":
        return cls([bank.bins for bank in dict(metadata[1])["detectors"]], metadata[0])

    def __repr__(self) -> str:
        bins = [int(bank.most) for bank in self.detectors]
        shown = bins[0] if len(set(bins)) == 1 else bins
        return escaped(f"Multiplexed({shown}, wires={self.wires.tolist()})")


class Response(Detection):
    """A detector with a measured response.

    Observables and post-selections read its report. It stands where `Multiplexed` does, so it needs
    `detector="pnr"`, and comes after any `DarkCounts` and `SharedDetector`.

    Args:
        matrix: `matrix[k, n]` is the chance that `n` photons are reported as `k`, so each column
            adds up to 1. The last column also holds for all higher `n`. Give one matrix for all
            wires, or shape (wires, reports, photons).
        wires: The detectors.

    >>> @qml.qnode(qml.device("gbs.waw", cutoff=2))
    ... def blinking():
    ...     gbs.Displacement(1, 0, wires=0)
    ...     gbs.Response([[0.99, 0.4, 0.1], [0.01, 0.6, 0.9]], wires=0)
    ...     return qml.probs(0)
    >>> blinking().round(3)
    array([0.538, 0.462])
    """

    def __init__(self, matrix: Any, wires: Any) -> None:
        wires = as_wires(wires, "Response")
        if is_abstract(matrix) or is_live(matrix):
            raise ValueError(
                "Response: matrix is being traced or trained, but is fixed. Give a NumPy array, "
                "and train an efficiency as a gbs.Loss before it."
            )
        chances = as_array(matrix, "Response: matrix")
        if chances.shape[:-2] not in ((), (len(wires),)) or chances.ndim < 2 or not chances.size:
            raise ValueError(
                f"Response: matrix has the shape {chances.shape}. Give (reports, photons), or "
                f"({len(wires)}, reports, photons) for one matrix per wire."
            )
        sums = chances.real.sum(axis=-2, keepdims=True)
        if np.iscomplexobj(chances) or chances.min() < 0 or np.abs(sums - 1).max() > _ROUNDED:
            raise ValueError(
                "Response: each column of matrix must hold chances that add up to 1, but the sums "
                f"run from {sums.min():.7g} to {sums.max():.7g} and the least entry is "
                f"{chances.real.min():.3g}. Rows are reports and columns are photon numbers, so "
                "transpose it, add a row for all higher reports, or divide by matrix.sum(axis=0)."
            )
        each = np.broadcast_to(chances / sums, (len(wires), *chances.shape[-2:]))
        super().__init__(list(map(Measured.of, each)), wires)

    @classmethod
    def _unflatten(cls, data: Any, metadata: tuple) -> "Response":
        op = cls.__new__(cls)
        Detection.__init__(op, dict(metadata[1])["detectors"], metadata[0])
        return op

    def __repr__(self) -> str:
        return escaped(
            f"Response(reports up to {self.detectors[0].most}, wires={self.wires.tolist()})"
        )
