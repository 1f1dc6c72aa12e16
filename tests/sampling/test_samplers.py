import _thread
import re
import threading

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from systems import NAMES, WEIGHTS, draw, fit_p_value, random_matrix, system

import pennylane_gbs as gbs
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.optics.detectors.banks import as_detector
from pennylane_gbs.sampling import chain_rule, conditional
from pennylane_gbs.sampling.base import Limits, Purpose, Request
from pennylane_gbs.sampling.blocks import Blocks
from pennylane_gbs.sampling.chain_rule import ChainRule
from pennylane_gbs.sampling.choice import choose
from pennylane_gbs.sampling.click_table import ClickTable
from pennylane_gbs.sampling.first_arrival import FirstArrival
from pennylane_gbs.sampling.loop_soup import LoopSoup, has_removable_phases

LOSS = np.array([0.5, 1.0, 0.8])
state_of = gbs.GaussianState.from_matrix


def exact(matrix, cutoff, loops=None):
    table = systems.fock_probabilities(matrix, cutoff, loops)
    if loops is None:
        return table * np.sqrt(np.linalg.det(np.eye(len(matrix)) - matrix @ matrix.conj()).real)
    return table / table.sum()


@pytest.mark.parametrize("loss", [None, LOSS])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", NAMES)
def test_samples_follow_brute_force(name, detector, loss):
    samples = draw(system(name).base, 200_000, WEIGHTS, detector=detector, loss=loss)
    assert fit_p_value(samples, system(name).outcomes(detector, transmission=loss)) > 1e-3


def test_the_statistic_catches_a_cutoff_and_a_small_bias():
    matrix = random_matrix(3, "positive", 0.8)
    table, samples = exact(matrix, 30), draw(matrix, 200_000)
    assert fit_p_value(samples[samples.sum(axis=1) < 24], table) < 1e-6
    assert fit_p_value(draw(matrix * 1.01, 200_000), table) < 1e-6


@pytest.mark.parametrize("kind", ["positive", "signed", "complex"])
def test_bright_states_keep_their_tails(kind):
    matrix = random_matrix(3, kind, 0.9, seed=5)
    assert fit_p_value(draw(matrix, 100_000), exact(matrix, 40)) > 1e-3


@pytest.mark.parametrize("kind", ["positive", "complex"])
def test_six_modes(kind):
    matrix = random_matrix(6, kind, 0.6, seed=2)
    assert fit_p_value(draw(matrix, 200_000), exact(matrix, 6)) > 1e-3


@pytest.mark.parametrize("name", ["signed", "displaced", "mixed"])
def test_heterodyned_loss(name, monkeypatch):
    monkeypatch.setattr(chain_rule, "_THINNING_SECONDS", 0)
    samples = draw(system(name).base, 200_000, WEIGHTS, loss=LOSS)
    assert fit_p_value(samples, system(name).counts(transmission=LOSS)) > 1e-3


def test_the_stable_recurrence_gives_the_same_shots(monkeypatch):
    base = system("displaced").base
    quick = draw(base, 1500, 1.3 * WEIGHTS)
    monkeypatch.setattr(conditional, "count", lambda *args: (args[5], 0, 0j))
    assert np.array_equal(draw(base, 1500, 1.3 * WEIGHTS), quick)


@pytest.mark.parametrize("name", ["signed", "complex"])
def test_the_sieve_gives_the_same_shots(name, monkeypatch):
    matrix = gbs.rescale(random_matrix(9, name, 1), mean_photons=6)
    by_table = draw(matrix, 300)
    monkeypatch.setattr(conditional, "TABLE_ENTRIES", 1)
    monkeypatch.setattr("pennylane_gbs.sampling.recurrence._conditional", None)
    assert by_table.sum(axis=1).max() > 20 and np.array_equal(draw(matrix, 300), by_table)


def test_a_bright_amplitude_squeezed_state():
    """Its polynomials cancel badly. A beam splitter keeps the total, whose moments are known."""
    mix = np.kron(np.eye(2), [[0.8, -0.6], [0.6, 0.8]])
    cov, mean = mix @ np.diag([0.2, 1, 5, 1]) @ mix.T, mix @ [20.0, 0, 0, 0]
    totals = draw(gbs.GaussianState.from_covariance(cov, mean), 1500).sum(axis=1)
    variance = (0.2**2 + 5**2 - 2) / 8 + 0.2 * 100
    assert abs(totals.mean() - 100.8) < 4 * np.sqrt(variance / 1500)
    assert totals.var() == pytest.approx(variance, rel=0.2)


def test_independent_blocks_get_their_own_samplers():
    matrix = linalg.block_diag([[0, 0.5], [0.5, 0]], random_matrix(3, "complex", 0.5))
    order = np.array([2, 0, 3, 1, 4])
    matrix = matrix[np.ix_(order, order)]
    assert isinstance(
        choose(light_of(state_of(matrix)), Request(1000, as_detector("pnr")), Limits())[0], Blocks
    )
    loss = np.linspace(0.5, 1, 5)
    table = systems.lose(exact(matrix, 13), loss)
    assert fit_p_value(draw(matrix, 100_000, loss=loss), table) > 1e-3


@given(st.integers(0, 10**6), st.integers(1, 7), st.floats(0.3, 1))
def test_diagonal_phases_are_seen_through(seed, modes, density):
    rng = np.random.default_rng(seed)
    matrix = np.triu(rng.random((modes, modes)) < density) + np.eye(modes, k=1)
    matrix = (matrix + matrix.T) * random_matrix(modes, "positive", 0.4, seed)
    phases = np.exp(2j * np.pi * rng.random(modes))
    assert has_removable_phases(light_of(state_of(matrix * np.outer(phases, phases))).emitted)


def test_the_choice_of_sampler():
    graph = gbs.rescale(nx.gnp_random_graph(40, 0.3, seed=1), mean_photons=4)
    phases = np.exp(1j * np.arange(40))
    signed = random_matrix(10, "signed", 0.5)
    for state, detector, kind in [
        (state_of(graph), "threshold", LoopSoup),
        (state_of(graph * np.outer(phases, phases)), "pnr", LoopSoup),
        (state_of(graph).lossy(0.5), "pnr", LoopSoup),
        (state_of(signed), "threshold", ClickTable),
        (state_of(signed), "pnr", ChainRule),
        (state_of(random_matrix(40, "signed", 0.3)), "threshold", ChainRule),
    ]:
        assert isinstance(
            choose(light_of(state), Request(1000, as_detector(detector)), Limits())[0], kind
        )


@pytest.mark.parametrize(
    ("modes", "clicks", "for_values", "for_gradients"),
    [
        (12, 5, ClickTable, ClickTable),
        (18, 1, ClickTable, ChainRule),
        (18, 7, ClickTable, FirstArrival),
        (18, 14, ClickTable, ClickTable),
        (22, 7, FirstArrival, FirstArrival),
    ],
)
def test_a_gradient_leaves_the_click_table_sooner(modes, clicks, for_values, for_gradients):
    light = light_of(state_of(gbs.rescale(random_matrix(modes, "signed", 1), mean_clicks=clicks)))
    simulator = gbs.backends.Simulator()
    for purpose, kind in [(Purpose.VALUES, for_values), (Purpose.FILTERS, for_gradients)] * 2:
        request = Request(1000, as_detector("threshold"), purpose)
        assert type(simulator.samplers_for(light, request)[0]) is kind


def test_a_large_graph_has_the_right_moments():
    matrix = gbs.rescale(nx.gnp_random_graph(150, 0.1, seed=2), mean_photons=20)
    samples = draw(matrix, 40_000)
    means = np.diag(np.linalg.inv(np.eye(150) - matrix @ matrix)) - 1
    scores = (samples.mean(axis=0) - means) / samples.std(axis=0) * 200
    assert np.abs(scores).max() < 4.5


def test_clicks_beyond_the_table():
    matrix = gbs.rescale(random_matrix(30, "signed", 1), mean_clicks=3)
    samples = draw(matrix, 20_000, detector="threshold")
    table = systems.node(matrix, lambda: qml.probs([3, 11, 20, 29]), detector="threshold")(
        np.ones(30)
    )
    assert fit_p_value(samples[:, [3, 11, 20, 29]], table.reshape((2,) * 4)) > 1e-3


class TestHardInputs:
    def test_one_bright_edge(self):
        samples = draw(gbs.rescale([[0, 1], [1, 0]], mean_photons=10), 100_000)
        assert np.array_equal(*samples.T)
        assert fit_p_value(samples[:, :1], stats.geom.pmf(np.arange(1, 100), 1 / 6)) > 1e-3

    @pytest.mark.parametrize("table_modes", [0, 22])
    def test_bright_triangle(self, table_modes):
        matrix = gbs.rescale(nx.complete_graph(3), mean_photons=6)
        assert matrix[0, 1] == pytest.approx(0.4597008434, abs=1e-10)
        backend = gbs.backends.Simulator(max_table_modes=table_modes)
        samples = draw(matrix, 200_000, detector="threshold", backend=backend)
        assert samples.mean(axis=0) == pytest.approx(0.60668011, abs=0.005)
        assert samples.all(axis=1).mean() == pytest.approx(0.4404435598, abs=0.005)

    def test_the_identity_is_squeezed_light(self):
        samples = draw(0.5 * np.eye(4), 50_000)
        assert not (samples % 2).any()
        assert samples.mean(axis=0) == pytest.approx(1 / 3, abs=0.02)
        assert draw(gbs.rescale(np.eye(3), mean_photons=2), 20_000).mean() == pytest.approx(
            2 / 3, 0.05
        )

    def test_singular_graph_with_an_isolated_vertex(self):
        graph = nx.path_graph(3)
        graph.add_node(3)
        matrix = gbs.rescale(graph, mean_clicks=1.5)
        assert fit_p_value(draw(matrix, 50_000), exact(matrix, 14)) > 1e-3

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    def test_zero_matrix(self, detector):
        assert not draw(np.zeros((3, 3)), 100, detector=detector).any()

    def test_degenerate_complex_matrices(self):
        unitary = stats.unitary_group.rvs(3, random_state=1)
        noise = 1e-10j * random_matrix(4, "signed", 1)
        for matrix in [
            unitary @ np.diag([0.6, 0.6, 0]) @ unitary.T,
            0.3 * nx.to_numpy_array(nx.cycle_graph(4)) + noise,
        ]:
            assert fit_p_value(draw(matrix, 50_000), exact(matrix, 14)) > 1e-3

    def test_small_displacements(self):
        matrix = gbs.rescale(nx.gnp_random_graph(8, 0.6, seed=0), mean_photons=3)
        cov, _ = systems.quadratures(matrix, np.zeros(8))
        mean = np.repeat([0.2, 0], 8)
        samples = draw(gbs.GaussianState.from_covariance(cov, mean), 5000)
        assert abs(samples.sum(axis=1).mean() - 3.08) < 4 * samples.sum(axis=1).std() / 5000**0.5

    @pytest.mark.parametrize("seed", range(6))
    def test_many_shots_and_seeds(self, seed):
        matrix = random_matrix(3, "complex", 0.7, seed)
        assert fit_p_value(draw(matrix, 50_000, seed=seed), exact(matrix, 20)) > 1e-4

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("name", ["positive", "signed"])
    def test_seeds(self, name, detector):
        before = np.random.get_state()[1].copy()
        a, b, c, d = (
            draw(system(name).base, 5000, seed=s, detector=detector) for s in (0, 0, 1, 2)
        )
        assert np.array_equal(a, b)
        assert abs(np.corrcoef(c.sum(axis=1), d.sum(axis=1))[0, 1]) < 0.06
        assert np.array_equal(np.random.get_state()[1], before)

    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("kind", ["positive", "signed"])
    def test_almost_unphysical(self, kind, detector):
        with pytest.raises(gbs.LimitError, match="photon limit"):
            draw(random_matrix(4, kind, 1 - 1e-13), 10, detector=detector)


def test_limits_refuse_and_can_be_moved():
    edge = gbs.rescale([[0, 1], [1, 0]], mean_photons=2e6)
    with pytest.raises(gbs.LimitError, match="max_photons"):
        draw(edge, 1)
    assert draw(edge, 3, backend=gbs.backends.Simulator(max_photons=3e6)).sum() > 1e4
    with pytest.raises(gbs.LimitError, match="max_terms"):
        draw(gbs.rescale(random_matrix(60, "signed", 1), mean_photons=60), 1000)
    with pytest.raises(gbs.LimitError, match="max_terms"):
        draw(random_matrix(8, "signed", 0.7), 1000, backend=gbs.backends.Simulator(max_terms=10))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_refusal_in_mid_run_keeps_the_shots_and_names_a_limit_that_does(threads, monkeypatch):
    forecast = chain_rule.forecast  # a forecast that is far too hopeful
    monkeypatch.setattr(chain_rule, "forecast", lambda *args: forecast(*args)._replace(terms=1))
    matrix = gbs.rescale(random_matrix(10, "signed", 1), mean_photons=3)

    def run(limit):
        return draw(matrix, 5000, backend=gbs.backends.Simulator(max_terms=limit, threads=threads))

    with pytest.raises(gbs.LimitError, match="biased subset") as caught:
        run(3000)
    kept = caught.value.biased_samples
    whole = run(float(re.search(r"max_terms=([^)]+)", str(caught.value))[1]))
    assert 0 < len(kept) < 5000 and kept.shape[1] == 10
    assert threads > 1 or np.array_equal(kept, whole[: len(kept)])


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_run_answers_ctrl_c(threads, ctrl_c):
    edge = gbs.rescale([[0, 1], [1, 0]], mean_photons=1e5)
    backend = gbs.backends.Simulator(threads=threads)
    draw(edge, 1, backend=backend)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        draw(edge, 20_000, backend=backend)  # a minute's work
