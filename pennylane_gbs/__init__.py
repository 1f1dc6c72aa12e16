"""Train Gaussian boson sampling distributions in PennyLane."""

from typing import Any

from . import backends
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
    "__version__",
    "backends",
    "fisher",
    "log_prob",
    "metric_tensor",
    "project",
    "rescale",
    "score_grad",
]


def __getattr__(name: str) -> Any:
    if name == "sf":  # Strawberry Fields takes seconds to import
        return _strawberryfields()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
