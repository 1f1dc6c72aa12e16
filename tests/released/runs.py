"""The runs behind the files in `ec8b854/`. That commit wrote them: `python runs.py`.

Never write them again with a later commit. They stand for what users have stored.
"""

import inspect
import json
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud

FOLDER = Path(__file__).parent / "ec8b854"
TRIANGLE = 0.3 * (1 - np.eye(3))


def training(shots, steps, checkpoint):
    @qml.qnode(qml.device("gbs.waw", detector="threshold", seed=1), shots=shots)
    def cost(theta):
        gbs.WAW(gbs.exp_weights(theta), TRIANGLE, wires=range(3))
        return qml.expval(gbs.Clicks([0, 1]) - 2 * gbs.Clicks(2))

    options = {"steps": steps, "checkpoint": checkpoint, "progress": False}
    return gbs.train(cost, np.zeros(3), optimizer=qml.AdamOptimizer(0.05), **options)


def requests(cloud, journal):
    """The shots of a circuit asked for twice, of a program, and of a program for the X8."""
    simulon = gbs.backends.Remote("simulon_gaussian", cloud.connection, journal=journal)

    @qml.qnode(qml.device("gbs.waw", seed=1, backend=simulon), shots=20)
    def circuit():
        gbs.WAW([1.0, 0.25], np.diag([0.5, 0.75]), wires=range(2))
        return qml.sample()

    ops, pair, chip = gbs.sf.ops, gbs.sf.Program(2), gbs.sf.Program(8)
    pair.append(ops.S2gate(0.75), [0, 1])
    pair.append(ops.MeasureFock(), [0, 1])
    chip.append(ops.S2gate(1.0), [0, 4])
    chip.append(ops.MeasureFock(), list(range(8)))
    x8 = gbs.backends.Remote("X8", cloud.connection, journal=journal)
    return [
        rows.tolist() for rows in (circuit(), circuit(), simulon.run(pair, 20), x8.run(chip, 20))
    ]


def parameters(function):
    """(name, kind, default) of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _signatures():
    methods = {
        "GaussianState": "from_matrix from_covariance from_program weighted lossy covariance mean "
        "to_program to_blackbird",
        "SubgradientOptimizer": "step step_and_cost",
        "backends.Backend": "sample",
        "backends.Simulator": "sample",
        "backends.StrawberryFields": "sample",
        "backends.Recorded": "sample",
        "backends.Remote": "sample run",
        "testing.LocalCloud": "inject heal",
    }
    others = {"__version__", "backends", "plot", "AccuracyWarning", "LimitError", "score_grad"}
    names = sorted(set(gbs.__all__) - others - {"GaussianState"})
    names += [f"plot.{name}" for name in gbs.plot.__all__]
    names += [owner for owner in methods if "." in owner]
    names += [f"{owner}.{name}" for owner, own in methods.items() for name in own.split()]
    return {name: parameters(resolve(name)) for name in names} | {
        "device": parameters(resolve("device"))
    }


def resolve(name):
    if name == "device":
        return type(qml.device("gbs.waw")).__init__
    found = gbs
    for part in name.split("."):
        found = found.__annotations__["return"] if part == "result" else getattr(found, part)
    return found.__init__ if isinstance(found, type) else found


if __name__ == "__main__":
    record = {"signatures": _signatures()}
    for name, shots in (("exact", None), ("sampled", 200)):
        record[name] = {
            "history": training(shots, 3, FOLDER / f"checkpoint_{name}.npz").history.tolist(),
            "unbroken": training(shots, 6, None).params.tolist(),
        }
    with LocalCloud(seed=7) as running:
        record["shots"] = requests(running, FOLDER / "journal")
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (FOLDER / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
