"""Where Numba can cache nothing, each route to Strawberry Fields or The Walrus names the remedy."""

import os
import subprocess
import sys

SCRIPT = """
import numba.core.caching
import pytest

import pennylane_gbs as gbs

# Permissions do not stop root, so every folder is made to look read-only.
def read_only(locator):
    raise PermissionError

numba.core.caching._CacheLocator.ensure_cache_path = read_only

pure = gbs.GaussianState.from_matrix([[0.5]])
mixed = gbs.GaussianState.from_covariance([[2, 0], [0, 3]])
engine = lambda: gbs.backends.StrawberryFields().sample(pure, 1)
for route in (pure.to_program, mixed.to_program, pure.to_blackbird, lambda: gbs.sf, engine):
    with pytest.raises(RuntimeError, match="NUMBA_CACHE_DIR"):
        route()
"""


def test_each_route_names_numba_cache_dir():
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
