"""The names that the examples in docstrings take for granted."""

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pennylane_gbs as gbs


@pytest.fixture(autouse=True, scope="session")
def _usual_imports(doctest_namespace):
    doctest_namespace.update(gbs=gbs, np=np, nx=nx, qml=qml)
