"""Rows, columns and 1 x 1 matrices, which are the only vectors and numbers that `loadmat` gives."""

import io
from pathlib import Path

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import scipy.io
from scipy.stats import unitary_group

import pennylane_gbs as gbs

R, TRANSFER = np.array([0.5, 0.7, 0.6]), 0.8 * unitary_group.rvs(4, random_state=0)[:, :3]
PAIR = np.array([[0, 0.5], [0.5, 0]])


@pytest.fixture(params=["row", "column"])
def loaded(request):
    """A function that takes named values through a `.mat` file."""

    def through_file(**values):
        scipy.io.savemat(file := io.BytesIO(), values, oned_as=request.param)
        variables = scipy.io.loadmat(file)
        return {name: variables[name] for name in values}

    return through_file


@qml.qnode(qml.device("gbs.waw"))
def light(r=R, transfer=TRANSFER):
    gbs.Squeezing(r, 0, wires=range(len(r)))
    gbs.Interferometer(transfer, wires=range(len(transfer)))
    return qml.state(), gbs.means(), gbs.covariances()


@pytest.fixture(scope="module")
def data():
    return gbs.Statistics(10**6, *light()[1:])


def test_statistics(loaded):
    given = {"shots": 1e4, "means": [0.2, np.nan], "covariances": np.eye(2), "totals": [0.7, 0.3]}
    np.testing.assert_equal(vars(gbs.Statistics(**loaded(**given))), vars(gbs.Statistics(**given)))
    assert gbs.Statistics(**loaded(shots=9, means=0.5, covariances=0.7)).means.shape == (1,)


@pytest.mark.parametrize("dark_counts", [1e-6, np.full(4, 1e-6)], ids=["one", "each"])
def test_calibrate(loaded, data, dark_counts):
    given = {"squeezing": 1.05 * R, "transfer": TRANSFER, "dark_counts": dark_counts}
    found = gbs.calibrate(data, **loaded(**given, detector="pnr", phases=0, max_iterations=30.0))
    assert found.squeezing == pytest.approx(gbs.calibrate(data, **given).squeezing)


def test_validate(loaded, data):
    given = {"dark_counts": np.full(4, 1e-4), "detector": "pnr", "rtol": 0.01}
    found = gbs.validate(data, light()[0], **loaded(**given, seed=3.0))
    assert found.p_value == gbs.validate(data, light()[0], **given, seed=3).p_value


QUICK = {"seed": 0, "shots": 50, "steps": 2, "restarts": 1, "max_photons": 20, "progress": False}
GRAPH = nx.to_numpy_array(nx.lollipop_graph(3, 1))
CALLS = {
    "rescale": (gbs.rescale, {"matrix": PAIR, "mean_photons": 2}),
    "log_prob": (gbs.log_prob, {"samples": [[1, 1], [0, 0]], "weights": [1, 0.5], "base": PAIR}),
    "state": (
        lambda cov, mean, weights, transmission: (
            gbs.GaussianState.from_covariance(cov, mean)
            .weighted(weights)
            .lossy(transmission)
            .mean()
        ),
        {"cov": 2 * np.eye(4), "mean": [1, 2, 3, 4], "weights": [1, 0.5], "transmission": 0.7},
    ),
    "cvar": (lambda alpha: gbs.cvar(gbs.Clicks(0), alpha).options["alpha"], {"alpha": 0.2}),
    "project": (gbs.project, {"matrix": 4 * PAIR, "bound": 0.9}),
    "project_weights": (gbs.project_weights, {"weights": [1, 2], "base": PAIR, "mean_clicks": 1}),
    "count_distribution": (
        lambda **given: gbs.count_distribution(**given).probs,
        {"state": PAIR, "dark_counts": [0.1, 0.2], "rtol": 0.01},
    ),
    "target": (
        lambda **given: gbs.kl_cost(**given, detector="threshold")([1.0, 1.0]),
        {"samples": [0.6, 0, 0, 0.4], "base": PAIR},
    ),
    "exp_weights": (
        lambda **given: gbs.exp_weights(**given).ravel(),  # a row is a batch of one
        {"theta": [0.1, 0.2], "features": PAIR},
    ),
    "Recorded": (
        lambda samples, shots: gbs.backends.Recorded(samples).sample(
            gbs.GaussianState.from_matrix(PAIR), shots
        ),
        {"samples": [[1, 1], [2, 2], [0, 0]], "shots": 2},
    ),
    "Postselect": (
        lambda outcome: gbs.Postselect(outcome, [0, 1]).hyperparameters["outcome"],
        {"outcome": [1, 2]},
    ),
    "solve_ising": (
        lambda **given: gbs.solve_ising(**given).energy,
        {"h": [1, -1], "J": PAIR, **QUICK},
    ),
    "weighted clique": (
        lambda **given: gbs.find_clique(**given).nodes,
        {"graph": GRAPH, "weight": [1, 1, 1, 5], **QUICK},
    ),
    "clique of a size": (
        lambda **given: gbs.find_clique(**given).nodes,
        {"graph": GRAPH, "size": 3, **QUICK},
    ),
    "densest_subgraph": (
        lambda **given: gbs.densest_subgraph(**given).nodes,
        {"graph": GRAPH, "size": 3, **QUICK},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_functions(name, loaded):
    function, given = CALLS[name]
    np.testing.assert_allclose(function(**loaded(**given)), function(**given), strict=True)


def test_a_fraction_is_still_no_count():
    with pytest.raises(ValueError, match="shots must be a whole number.*10.5"):
        gbs.Statistics(np.array([[10.5]]), [0.5])


COLUMN = np.array([[0.2], [0.5], [0.7]])


@pytest.mark.parametrize(
    ("gate", "arguments"),
    [
        (gbs.Squeezing, (COLUMN, 0)),
        (gbs.Squeezing, (0.5, COLUMN)),
        (gbs.Displacement, (COLUMN, 0)),
        (gbs.Rotation, (COLUMN,)),
        (gbs.Loss, (COLUMN,)),
        (gbs.ThermalLoss, (0.5, COLUMN)),
        (gbs.DarkCounts, (COLUMN,)),
    ],
)
def test_a_column_in_a_gate_is_a_batch(gate, arguments):
    @qml.qnode(qml.device("gbs.waw"))
    def photons(*arguments):
        gbs.Displacement(1, 0, wires=range(3))
        gate(*arguments, wires=range(3))
        return gbs.means()

    found = photons(*arguments)
    squares = [np.tile(x, 3) if x is COLUMN else x for x in arguments]
    assert found == pytest.approx(photons(*squares))


def test_a_column_of_another_length_can_only_be_a_batch():
    assert gbs.Squeezing(COLUMN, 0, wires=range(2)).batch_size == 3


def test_a_column_of_angles_for_a_mesh():
    assert gbs.Mesh(COLUMN, 0, wires=range(3)).batch_size == 3
    with pytest.raises(ValueError, match=r"batch of 3 meshes.*\(3,\)"):
        gbs.Mesh(COLUMN, 0, wires=range(4))


@pytest.mark.parametrize(
    "call",
    [
        lambda: gbs.WAW(COLUMN, wires=range(3)),
        lambda: gbs.Ising(COLUMN, np.eye(3), wires=range(3)),
    ],
)
def test_a_column_that_can_be_no_batch_is_refused_by_its_shape(call):
    with pytest.raises(ValueError, match=r"shape \(3, 1\). Flatten it"):
        call()


@pytest.mark.parametrize(
    ("squeezing", "transfer", "message"),
    [
        (R, "transfer.npy", "transfer must hold numbers.*'transfer.npy'.*read it first"),
        (R, Path("transfer.mat"), "transfer must hold numbers.*'transfer.mat'.*read it first"),
        (R, {"T": TRANSFER}, r"transfer must hold numbers.*named entries \['T'\]"),
        (R[:2], TRANSFER, "squeezing has length 2, but transfer has 3 inputs.*vacuum.$"),
        (R[:2], np.eye(4), "squeezing has length 2, but transfer has 4 inputs.*two-mode squeezer"),
        (R, TRANSFER[:2], "the 4 modes of data.*one row per detector"),
        (0.5, TRANSFER, r"squeezing must be a vector.*shape \(\). Give one for each input.$"),
        (0 * R, TRANSFER, "squeezing has no entry but 0"),
    ],
    ids=range(8),
)
def test_calibrate_names_the_true_cause(squeezing, transfer, message, data):
    with pytest.raises(ValueError, match=message):
        gbs.calibrate(data, squeezing, transfer)


def test_a_two_mode_squeezer_is_two_inputs_before_a_beamsplitter():
    @qml.qnode(qml.device("gbs.waw"))
    def pair():
        gbs.TwoModeSqueezing(0.5, 0, wires=[0, 1])
        return qml.state()

    state = light([0.5, -0.5], np.array([[1, 1], [-1, 1]]) / 2**0.5)[0]
    assert state.covariance() == pytest.approx(pair().covariance())
