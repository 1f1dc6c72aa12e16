"""Which of our classes computes a measurement of a tape."""

from typing import Any

from pennylane.exceptions import DeviceError
from pennylane.measurements import (
    CountsMP,
    DensityMatrixMP,
    ExpectationMP,
    ProbabilityMP,
    SampleMP,
    StateMP,
    VarianceMP,
)

from .base import Measurement, MeasurementRequest
from .expectation import Expval, Variance
from .heralding import DensityMatrix
from .probs import Probs, Totals
from .samples import Counts, Sample
from .state import State

_PENNYLANES: dict[type, type[Measurement]] = {
    ExpectationMP: Expval,
    VarianceMP: Variance,
    ProbabilityMP: Probs,
    SampleMP: Sample,
    CountsMP: Counts,
    StateMP: State,
    DensityMatrixMP: DensityMatrix,
}


def kind_of(process: Any) -> type[Measurement]:
    if isinstance(process, MeasurementRequest):
        return process.kind
    kind = _PENNYLANES.get(type(process))
    if kind is None or process.mv is not None:
        raise DeviceError(
            f"The measurement {process} is not supported. Use qml.expval, qml.var, qml.probs, "
            "qml.sample, qml.counts, qml.state, qml.density_matrix, or one of gbs.means, "
            "covariances, mmd, cvar and success_probability."
        )
    return Totals if kind is Probs and process.obs is not None else kind
