"""Train Gaussian boson sampling distributions in PennyLane."""

from typing import Any

from . import backends, plot
from ._version import __version__
from .applications.experiments.approximation import approximation_error
from .applications.experiments.calibration import calibrate
from .applications.experiments.validation import validate
from .applications.learning.costs import kl_cost, nll_cost
from .applications.learning.fitting import fit
from .applications.learning.generative import learn
from .applications.solvers.cliques import find_clique
from .applications.solvers.densest import densest_subgraph
from .applications.solvers.ising import solve_ising
from .device.gradients.metric import metric_tensor
from .device.gradients.transform import score_grad
from .device.measurements.cvar import cvar
from .device.measurements.heralding import heralded_states, homodyne_density, success_probability
from .device.measurements.mmd import mmd
from .device.measurements.moments import covariances, means
from .device.ops.detectors import DarkCounts, Multiplexed, Response, SharedDetector
from .device.ops.observables import Clicks, Cost, Ising, Photons
from .device.ops.program import from_sf
from .device.ops.selection import Postselect
from .device.ops.weighting import WAW
from .errors import AccuracyWarning, LimitError
from .exact.counting import count_distribution
from .exact.likelihood import log_prob
from .exact.moments.photons import fisher
from .exact.wigner import wigner
from .formats.files.dimacs import read_dimacs
from .formats.files.samples import read_samples
from .formats.files.statistics import Statistics
from .formats.programs.strawberry import strawberryfields as _strawberryfields
from .gaussian.state import GaussianState
from .inputs.sizes import limits
from .numerics.matrices.scaling import project, rescale
from .optics.gates.homodyne import Homodyne
from .optics.gates.lossy import Loss, ThermalLoss
from .optics.gates.matrices import GaussianTransform, Interferometer, Mesh
from .optics.gates.unitary import Beamsplitter, Displacement, Rotation, Squeezing, TwoModeSqueezing
from .storage import load, save
from .training.loop import train
from .training.parametrizations import SubgradientOptimizer, exp_weights, project_weights

__all__ = [
    "AccuracyWarning",
    "Beamsplitter",
    "Clicks",
    "Cost",
    "densest_subgraph",
    "Statistics",
    "calibrate",
    "validate",
    "count_distribution",
    "DarkCounts",
    "covariances",
    "cvar",
    "means",
    "mmd",
    "learn",
    "load",
    "save",
    "read_samples",
    "Displacement",
    "GaussianState",
    "GaussianTransform",
    "Homodyne",
    "Interferometer",
    "Ising",
    "LimitError",
    "Loss",
    "Mesh",
    "Multiplexed",
    "Response",
    "heralded_states",
    "homodyne_density",
    "SharedDetector",
    "Photons",
    "Postselect",
    "Rotation",
    "Squeezing",
    "SubgradientOptimizer",
    "ThermalLoss",
    "TwoModeSqueezing",
    "WAW",
    "__version__",
    "approximation_error",
    "backends",
    "exp_weights",
    "find_clique",
    "fisher",
    "fit",
    "from_sf",
    "kl_cost",
    "limits",
    "log_prob",
    "metric_tensor",
    "nll_cost",
    "plot",
    "project",
    "project_weights",
    "read_dimacs",
    "rescale",
    "score_grad",
    "solve_ising",
    "success_probability",
    "train",
    "wigner",
]


def __getattr__(name: str) -> Any:
    if name == "sf":  # Strawberry Fields takes seconds to import
        return _strawberryfields()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
