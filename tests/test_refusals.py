"""Where a result would be wrong, there is none."""

import warnings

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optics import qnode
from systems import derivative, trainable

import pennylane_gbs as gbs


def right_or_refused(compute, truth):
    """A value is as good as promised, or as its warning says; an error has to be a limit."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = compute()
        except gbs.LimitError:
            return "refused"
    stated = [float(str(x.message).split("about ")[1].split(". ")[0]) for x in caught]
    assert found == pytest.approx(truth, rel=(error := 3 * max(stated, default=1e-10)), abs=error)
    return "warned" if stated else "silent"


@given(st.floats(0.5, 12), st.integers(1, 8), st.floats(0, 3), st.booleans())
def test_squeezing_that_is_undone(r, parts, phi, mixes):
    there = [("Squeezing", (r / parts, phi), [0])] * parts
    back = [("Squeezing", (-r / parts, phi), [0])] * parts
    between = [("Beamsplitter", (x, 0.2), [0, 1]) for x in (0.6, -0.6)] * mixes
    gates = [("Squeezing", (0.3, 0), [0]), *there, *between, *back]
    node = qnode(lambda: gates, lambda: qml.expval(gbs.Photons(0)))
    outcome = right_or_refused(node, np.sinh(0.3) ** 2)
    assert outcome == "silent" or r > 2.5


def test_bright_light_that_stays_bright_is_no_fault():
    gates = [("Squeezing", (4, 0.3), [0])] * 2 + [("Beamsplitter", (np.pi / 4, 0), [0, 1])]
    assert qnode(lambda: gates, gbs.means)() == pytest.approx(np.sinh(8) ** 2 / 2, rel=1e-12)


@pytest.mark.parametrize(("eta", "outcome"), [(0.1, "silent"), (1e-5, "warned"), (1e-8, "refused")])
def test_a_second_derivative_behind_a_dim_herald(eta, outcome):
    """Behind one photon, the other mode has `(1 + x) / (1 - x)`, for `x = (1 - η) tanh² r`."""

    def gates(eta):
        herald = [("Loss", (eta,), [0]), ("Postselect", ([1],), [0])]
        return [("TwoModeSqueezing", (2, 0), [0, 1]), *herald]

    node = qnode(gates, lambda: qml.expval(gbs.Photons(1)))
    truth = 4 * np.tanh(2) ** 4 / (1 - (1 - eta) * np.tanh(2) ** 2) ** 3
    assert right_or_refused(lambda: derivative("autograd", node, eta, order=2), truth) == outcome


class Lossy(gbs.backends.Backend):
    def __init__(self, transmission):
        self.transmission = transmission

    def sample(self, state, shots, *, detector, seed):
        return gbs.backends.Simulator().sample(state.lossy(self.transmission), shots, seed=seed)


def test_a_gradient_in_the_gates_of_a_machine_that_misses_its_model():
    def gradient(transmission):
        gates = lambda a: [("Displacement", (a, 0), [0])]  # noqa: E731
        node = qnode(
            gates, lambda: qml.expval(gbs.Photons(0)), 100_000, backend=Lossy(transmission)
        )
        return qml.grad(node)(trainable(1.0))

    with pytest.raises(ValueError, match="differ from the model's by 50%.*parameter-shift"):
        gradient(0.5)
    with pytest.warns(gbs.AccuracyWarning, match="by [456]%"):
        assert gradient(0.95) == pytest.approx(1.9, rel=0.05)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("is_model", [True, False])
def test_reweighting_without_a_variance(is_model, seed):
    base = gbs.rescale(nx.complete_graph(4), mean_photons=2)
    shots = gbs.backends.Simulator().sample(base, 20_000, seed=seed)

    def photons(weight, model=base, **device):
        gates = lambda: [("WAW", ([weight] * 4, model), range(4))]  # noqa: E731
        return qnode(gates, lambda: qml.expval(gbs.Photons(range(4))), **device)()

    recorded = {"backend": gbs.backends.Recorded(shots), "shots": 100}
    model = base if is_model else 0 * base
    assert photons(1.03, model, **recorded) == pytest.approx(photons(1.03), rel=0.1)
    with pytest.raises(ValueError, match="infinite variance"):
        photons(1.25, model, **recorded)


def test_the_engine_is_refused_where_its_cut_matters():
    bright = gbs.GaussianState.from_matrix(gbs.rescale(nx.path_graph(2), mean_photons=5.2))
    with pytest.raises(gbs.LimitError, match="5.2 photons would come out near 3.2.*tolerance="):
        gbs.backends.StrawberryFields().sample(bright, 3)
