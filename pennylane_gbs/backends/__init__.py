"""Where samples come from. Pass one as `qml.device("gbs.waw", backend=...)`."""

from .base import Backend
from .simulator import Simulator

__all__ = ["Backend", "Simulator"]
