"""The package's own errors and warnings."""

import inspect
import warnings
from types import FrameType
from typing import Any

_PLUMBING = ("pennylane_gbs", "pennylane", "autograd", "torch", "jax", "functools", "contextlib")


class LimitError(ValueError):
    """The request is valid, but needs more work or memory than a stated limit allows.

    Attributes:
        biased_samples: If a bright shot ended a run, the shots that were finished; otherwise None.
            They lack the brightest shots, and so do not follow the state's distribution.

    >>> try:
    ...     gbs.Squeezing(0.1, 0, wires=range(10**6))
    ... except gbs.LimitError as error:
    ...     print("max_modes" in str(error))
    True
    """

    biased_samples: Any = None


class RemoteError(RuntimeError):
    """A remote job could not be sent, followed or fetched.

    >>> from pennylane_gbs.testing import LocalCloud
    >>> state = gbs.GaussianState.from_matrix([[0.5]])
    >>> with LocalCloud() as cloud:
    ...     cloud.inject("failed")
    ...     try:
    ...         gbs.backends.Remote("simulon_gaussian", cloud.connection).sample(state, 10)
    ...     except gbs.backends.RemoteError:
    ...         print("The job failed")
    The job failed
    """


class AccuracyWarning(UserWarning):
    """A result was returned, but it is less reliable than it looks.

    Python's `warnings` module can turn these into errors, or silence them:

    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=gbs.AccuracyWarning):
    ...     gbs.fit([[0, 0], [1, 1]], [[0, 0.5], [0.5, 0]]).unidentified
    [0, 1]
    """


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _PLUMBING:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
