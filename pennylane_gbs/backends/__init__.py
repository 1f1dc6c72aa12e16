"""Where samples come from. Pass one as `qml.device("gbs.waw", backend=...)`."""

from ..errors import RemoteError
from .approximate import Approximate
from .base import Backend
from .local_engine import StrawberryFields
from .recorded import Recorded
from .remote.backend import Remote
from .simulator import Simulator

__all__ = [
    "Approximate",
    "Backend",
    "Recorded",
    "Remote",
    "RemoteError",
    "Simulator",
    "StrawberryFields",
]
