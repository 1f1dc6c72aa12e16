"""Train Gaussian boson sampling distributions in PennyLane."""

from typing import Any

from . import backends, plot
from ._core.errors import AccuracyWarning, LimitError
from ._core.strawberry import strawberryfields as _strawberryfields
from ._version import __version__
from .gaussian.likelihood import log_prob
from .gaussian.moments import fisher
from .gaussian.scaling import project, rescale
from .gaussian.state import GaussianState
from .plugin.gradient import metric_tensor, score_grad
from .plugin.observables import Clicks, Cost, Ising, Photons
from .plugin.operations import WAW, Loss
from .training.cliques import find_clique
from .training.costs import kl_cost, nll_cost
from .training.dimacs import read_dimacs
from .training.fitting import fit
from .training.ising import solve_ising
from .training.loop import train
from .training.parametrizations import SubgradientOptimizer, exp_weights, project_weights

__all__ = [
    "WAW",
    "AccuracyWarning",
    "Clicks",
    "Cost",
    "GaussianState",
    "Ising",
    "LimitError",
    "Loss",
    "Photons",
    "SubgradientOptimizer",
    "__version__",
    "backends",
    "exp_weights",
    "find_clique",
    "fisher",
    "fit",
    "kl_cost",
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
    "train",
]


def __getattr__(name: str) -> Any:
    if name == "sf":  # Strawberry Fields takes seconds to import
        return _strawberryfields()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
