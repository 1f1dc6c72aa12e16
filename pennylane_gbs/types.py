"""Type aliases."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
"""A concrete NumPy array."""

Tensor = Any
"""An array that autograd, torch or jax may be tracing."""

Table = Any
"""A NumPy array or a SciPy sparse array, with one row per shot."""
