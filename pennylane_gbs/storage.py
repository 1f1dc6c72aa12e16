"""`save` and `load`: states and results in the package's archive, with no pickle."""

import inspect
import os
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pennylane as qml

from .applications.experiments.approximation import ApproximationError
from .applications.experiments.calibration import Calibration
from .applications.experiments.validation import Validation
from .applications.learning.fitting import FitResult
from .applications.learning.generative import LearnResult
from .applications.solvers.cliques import CliqueResult
from .applications.solvers.densest import SubgraphResult
from .applications.solvers.ising import IsingResult
from .exact.counting import CountDistribution
from .formats.files import archive
from .formats.files.statistics import Statistics
from .gaussian.bases import fixed_light
from .gaussian.filters import Filter
from .gaussian.forms import Bargmann, Moments
from .gaussian.light import Light
from .gaussian.state import GaussianState
from .inputs.labelled import Labelled, labelled
from .optics.gates import lossy, matrices, unitary
from .optics.gates.base import Gate, GaussianGate
from .training.parametrizations import SubgradientOptimizer
from .training.run import TrainResult

_KIND, _VERSION = "state or result", 1
_THINGS: tuple[type, ...] = (
    GaussianState,
    TrainResult,
    FitResult,
    LearnResult,
    Calibration,
    Validation,
    ApproximationError,
    Statistics,
    CountDistribution,
    CliqueResult,
    IsingResult,
    SubgraphResult,
)
_RECORDS = {kind.__name__: kind for kind in (*_THINGS[1:], Bargmann, Moments, Filter)}
_GATES = {
    "WAW" if kind.is_weights else kind.__name__: kind
    for module in (unitary, lossy, matrices)
    for kind in vars(module).values()
    if isinstance(kind, type) and issubclass(kind, GaussianGate)
}
"""Files name the classes and their fields, and so none of those may be renamed."""

_OPTIMIZERS = {name: getattr(qml, name) for name in dir(qml) if name.endswith("Optimizer")}
_OPTIMIZERS["SubgradientOptimizer"] = SubgradientOptimizer


def save(thing: Any, path: str | os.PathLike, *, overwrite: bool = False) -> None:
    """Write a state or a result to a file, safely: a crash leaves the old file whole.

    Args:
        thing: A `GaussianState`, or the result of `train`, `fit`, `learn`, `validate`,
            `calibrate` or a solver.
        path: The file. It is a NumPy `.npz` archive, by any name.
        overwrite: Whether to replace any file. By default, only one that `save` wrote is replaced.

    >>> import pathlib, tempfile
    >>> state = gbs.GaussianState.from_matrix([[0, 0.5], [0.5, 0]]).lossy(0.8)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gbs.save(state, pathlib.Path(folder, "pair.npz"))
    ...     gbs.load(pathlib.Path(folder, "pair.npz")) == state
    True
    """
    if not isinstance(thing, _THINGS):
        raise ValueError(
            f"thing must be a GaussianState or a result of this package, but is a "
            f"{type(thing).__name__}. The order is gbs.save(thing, path); arrays go to numpy.save."
        )
    path = Path(path).expanduser()
    holds_data = path.is_file() and path.stat().st_size > 0
    if holds_data and not overwrite and archive.kind_of(path) != _KIND:
        raise ValueError(
            f"path: {path} exists and was not written by gbs.save, so its data would be lost. "
            "Choose another name, or pass overwrite=True."
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        archive.save(path, _KIND, _VERSION, {"thing": _plain(thing)})
    except TypeError as error:
        raise ValueError(
            f"thing cannot be saved: {error}. Labels, and the attributes of an optimizer, have to "
            "be numbers, text, arrays or tuples of those."
        ) from None


def load(path: str | os.PathLike) -> Any:
    """The state or result that `save` wrote, in this or any earlier release.

    No code in the file is run. So an optimizer of your own class comes back as a namespace of its
    attributes; PennyLane's come back as they were.

    Args:
        path: The file.

    >>> import pathlib, tempfile
    >>> result = gbs.find_clique(nx.complete_graph(3), seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gbs.save(result, pathlib.Path(folder, "clique.npz"))
    ...     gbs.load(pathlib.Path(folder, "clique.npz")).nodes
    [0, 1, 2]
    """
    path = Path(path).expanduser()
    stored = archive.load(path, _KIND, _VERSION, ("thing",))["thing"]
    try:
        return _restored(stored)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None


def _plain(value: Any) -> Any:
    """Turn a value into plain data. Each object becomes a dict of its `type` and `fields`."""
    name = type(value).__name__
    content: dict[str, Any]
    if isinstance(value, GaussianState):
        light = fixed_light(value, "thing")
        content = {"source": light.source, "filters": light.filters, "settings": light.settings}
        content |= {"labels": _storable(value.labels)} if value.labels else {}
    elif isinstance(value, Labelled):
        flag = getattr(value, "requires_grad", None)
        array = np.asarray(value) if flag is None else qml.numpy.array(value, requires_grad=flag)
        content = {"array": array, "axes": _storable(value.axes)}
    elif isinstance(value, Gate):
        content = value._asdict()
        kind = content.pop("kind")
        content["name"] = next((key for key, known in _GATES.items() if known is kind), "")
    elif _RECORDS.get(name) is type(value):
        names = inspect.signature(type(value)).parameters
        content = {key: getattr(value, key) for key in names}
    elif isinstance(value, qml.numpy.tensor):
        content = {"input_array": np.asarray(value), "requires_grad": value.requires_grad}
    elif isinstance(value, dict):
        name, content = "dict", value
    elif hasattr(value, "step_and_cost") or isinstance(value, SimpleNamespace):
        name, content = name if _OPTIMIZERS.get(name) is type(value) else "namespace", vars(value)
    elif isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    else:
        return value
    return {"type": name, "fields": {key: _plain(x) for key, x in content.items()}}


def _storable(label: Any) -> Any:
    """A vertex may be any object. Its text still matches it."""
    if isinstance(label, tuple):
        return tuple(map(_storable, label))
    return label if isinstance(label, int | float | str | np.number) else str(label)


def _restored(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_restored, value))
    if not isinstance(value, dict):
        return value
    name, content = value["type"], {key: _restored(x) for key, x in value["fields"].items()}
    if name == "dict":
        return content
    if name == "Labelled":
        return labelled(content["array"], *content["axes"])
    if name == "Gate":
        kind = _GATES.get(content.pop("name"))
        return kind and Gate(kind, **content)
    if name == "GaussianState":  # the gates of users' own classes are not kept, only their light
        if any(gate is None for gate in content["settings"] or ()):
            content["settings"] = None
        labels = content.pop("labels", ())
        return GaussianState(Light(**content), labels)
    if name in _OPTIMIZERS:
        optimizer = object.__new__(_OPTIMIZERS[name])
        vars(optimizer).update(content)
        return optimizer
    return (_RECORDS | {"tensor": qml.numpy.tensor, "namespace": SimpleNamespace})[name](**content)
