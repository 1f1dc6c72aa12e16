"""The runs behind the stored files. Each folder was written by the commit that it is named after.

Never write a folder again. To add one, run `python -m released.runs COMMIT` in `tests`, at that
commit.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
from scipy.stats import unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.testing import LocalCloud

FOLDER = Path(__file__).parent
RECORDS = {
    path.parent.name: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*/record.json"))
}
TRIANGLE = 0.3 * (1 - np.eye(3))
ROWS = ["1100", "0011", "1110"] * 80
PAIR = gbs.GaussianState.from_matrix([[0.1, 0.5j], [0.5j, 0]])
TRANSFER = 0.8 * np.array([[0.6, 0.8j], [0.8j, 0.6]])


def gates(r=0.5):
    gbs.Squeezing([r, 0.3], 0.2, wires=[0, 1])
    gbs.Beamsplitter(0.4, 0.1, wires=[0, 1])
    gbs.Displacement(0.2, 1.0, wires=1)


def chip():
    gbs.TwoModeSqueezing(1.0, 0, wires=[0, 4])
    gbs.Rotation(0, wires=range(8))


def state_after(*parts):
    @qml.qnode(qml.device("gbs.waw"))
    def circuit():
        for part in parts:
            part()
        return qml.state()

    return circuit()


def first_training(shots, steps, checkpoint):
    """The run in the checkpoints of ec8b854."""

    @qml.qnode(qml.device("gbs.waw", detector="threshold", seed=1), shots=shots)
    def cost(theta):
        gbs.WAW(gbs.exp_weights(theta), TRIANGLE, wires=range(3))
        return qml.expval(gbs.Clicks([0, 1]) - 2 * gbs.Clicks(2))

    options = {"steps": steps, "checkpoint": checkpoint, "progress": False}
    return gbs.train(cost, np.zeros(3), optimizer=qml.AdamOptimizer(0.05), **options)


def training(shots, steps, checkpoint):
    """Two arrays of parameters, in gates, with a held-out cost."""

    def circuit(r, weights):
        gates(r)
        gbs.WAW(gbs.exp_weights(weights), wires=[0, 1])
        return qml.expval(gbs.Clicks(0) - 2 * gbs.Clicks(1))

    cost = qml.QNode(circuit, qml.device("gbs.waw", seed=1), shots=shots)
    options = {"steps": steps, "checkpoint": checkpoint, "progress": False}
    options["validate"] = qml.QNode(circuit, qml.device("gbs.waw"))
    return gbs.train(cost, (0.5, np.zeros(2)), optimizer=qml.AdamOptimizer(0.05), **options)


def learning(checkpoint):
    return gbs.learn(ROWS, steps=4, terms=50, seed=0, checkpoint=checkpoint, progress=False)


def first_requests(cloud, journal):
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


def requests(cloud, journal):
    """The requests of the first release, then circuits of gates, mixed light and imported text."""
    simulon = gbs.backends.Remote("simulon_gaussian", cloud.connection, journal=journal)
    x8 = gbs.backends.Remote("X8", cloud.connection, journal=journal)

    def shots(backend, *parts):
        @qml.qnode(qml.device("gbs.waw", seed=1, backend=backend), shots=20)
        def circuit():
            for part in parts:
                part()
            return qml.sample()

        return circuit()

    found = [
        shots(simulon, gates),
        shots(simulon, gates, lambda: gbs.Loss(0.7, 0), lambda: gbs.WAW([0.5, 1], wires=[0, 1])),
        shots(simulon, gates, lambda: gbs.WAW([0.5, 1], wires=[0, 1]), lambda: gbs.Loss(0.7, 0)),
        shots(x8, chip),
        simulon.run("name p\nversion 1.0\nSgate(0.25) | 0\nMeasureFock() | 0", 20),
    ]
    return first_requests(cloud, journal) + [rows.tolist() for rows in found]


def things():
    """One of every type that `gbs.save` takes, and each way in which a state can be held."""
    lab = state_after(
        lambda: gbs.Squeezing([0.5, 0.7], 0, [0, 1]), lambda: gbs.Interferometer(TRANSFER, [0, 1])
    )
    shots = gbs.backends.Simulator().sample(lab, 5000, seed=1)
    quick = {"seed": 0, "restarts": 1, "steps": 3, "shots": 50, "progress": False}
    subgradient = {"optimizer": gbs.SubgradientOptimizer(0.1), "steps": 2, "progress": False}
    transfer = 0.7 * unitary_group.rvs(6, random_state=0)[:, :3]
    faulty = transfer * (1 + np.random.default_rng(0).normal(0, 0.15, (6, 3, 2)) @ [1, 1j])
    r = [1.0, 0.8, 0.6]
    wide = state_after(
        lambda: gbs.Squeezing(r, 0, range(3)), lambda: gbs.Interferometer(faulty, range(6))
    )
    clicks = {"detector": "threshold"}
    many = gbs.backends.Simulator().sample(wide, 200_000, seed=1, **clicks)
    return {
        "approximation_error": gbs.approximation_error(
            PAIR.lossy(0.3), shots=300, seed=0, progress=False
        ),
        "calibration_of_matrix": gbs.calibrate(
            many, r, transfer, matrix=True, progress=False, **clicks
        ),
        "statistics_with_triples": gbs.Statistics.from_samples(many, order=3),
        "validation_with_triples": gbs.validate(many, wide, order=3, **clicks),
        "state_of_matrix": PAIR,
        "state_filtered": PAIR.lossy(0.9).weighted([1, 0.5]).lossy([0.8, 0.7]),
        "state_of_covariance": gbs.GaussianState.from_covariance(2 * np.eye(2), mean=[1, 0.5]),
        "state_of_gates": state_after(gates, lambda: gbs.Loss(0.7, 0)),
        "state_of_chip": state_after(chip),
        "train": training(None, 2, None),
        "train_subgradient": gbs.train(gbs.nll_cost([[1, 1]], PAIR), PAIR.matrix, **subgradient),
        "fit": gbs.fit([[0, 0], [1, 1], [2, 0]], PAIR),
        "learn": learning(None),
        "calibration": gbs.calibrate(shots, [0.55, 0.65], TRANSFER),
        "validation": gbs.validate(shots, lab),
        "validation_rejected": gbs.validate(shots, lab.lossy(0.5)),
        "statistics": gbs.Statistics.from_samples(shots),
        "count_distribution": gbs.count_distribution(PAIR),
        "clique": gbs.find_clique(nx.grid_2d_graph(2, 2), **quick),
        "subgraph": gbs.densest_subgraph(nx.wheel_graph(5), 3, **quick),
        "ising": gbs.solve_ising(qml.Z("a") @ qml.Z("b"), **quick),
    }


def documented(thing):
    """The fields and properties of a result."""
    own = [name for name, x in inspect.getmembers(type(thing)) if isinstance(x, property)]
    return [field.name for field in dataclasses.fields(thing)] + own


def described(thing, then=None):
    """What a user can read off a thing, in plain lists. Of a result, the names that `then` has."""
    if isinstance(thing, gbs.GaussianState):
        return {"covariance": thing.covariance().tolist(), "mean": thing.mean().tolist()}
    if dataclasses.is_dataclass(thing):
        names = then or documented(thing)
        return {name: described(getattr(thing, name), then and then[name]) for name in names}
    if hasattr(thing, "step_and_cost"):
        return {"class": type(thing).__name__} | described(vars(thing))
    if isinstance(thing, dict):
        return {name: described(x) for name, x in thing.items()}
    if isinstance(thing, list | tuple):
        return [described(x) for x in thing]
    array = np.asarray(thing)
    return [array.real.tolist(), array.imag.tolist()] if np.iscomplexobj(array) else array.tolist()


def write(folder):
    """The files of the release that is imported, and a record of what they hold."""
    record = {"things": {}}
    for name, shots in (("exact", None), ("sampled", 200)):
        record[name] = {
            "history": training(shots, 3, folder / f"checkpoint_{name}.npz").history.tolist(),
            "unbroken": np.hstack(training(shots, 6, None).params).tolist(),
        }
    record["learn"] = learning(folder / "checkpoint_learn.npz").history.tolist()
    for name, thing in things().items():
        gbs.save(thing, folder / "saved" / f"{name}.npz")
        record["things"][name] = described(thing)
    with LocalCloud(seed=7) as running:
        record["shots"] = requests(running, folder / "journal")
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (folder / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(FOLDER / sys.argv[1])
