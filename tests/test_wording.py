"""What users read: reprs, and the errors for slips that new users make."""

import networkx as nx
import numpy as np
import pennylane as qml
import pytest

import pennylane_gbs as gbs


def test_reprs_say_what_a_thing_is():
    things = {
        "<GaussianState: 1 mode, pure>": gbs.GaussianState.from_matrix([[0.5]]),
        "<Recorded: 1 shot on 2 modes>": gbs.backends.Recorded([[1, 1]]),
        "<Statistics: 1,000 shots on 1 mode>": gbs.Statistics(1000, [0.5]),
        "<kl_cost: a function of 1 weight>": gbs.kl_cost([[2]], [[0.5]]),
        "means()": gbs.means(),
        "covariances(wires=[1, 0])": gbs.covariances([1, 0]),
        "cvar(Clicks(wires=[0]), alpha=0.2)": gbs.cvar(gbs.Clicks(0), alpha=0.2),
    }
    assert list(map(repr, things.values())) == list(things)


def test_a_solver_tells_its_answer_from_what_the_shots_reached():
    result = gbs.find_clique(nx.path_graph(3), weight=[1, 2, 5], seed=0, restarts=1)
    answer, raw, state = repr(result).splitlines()
    assert answer == "<CliqueResult: 2 nodes of weight 7"
    assert raw.endswith("before any classical polish: weight 7")
    r = np.arctanh(np.linalg.norm(result.matrix, 2))
    assert state.endswith(f"with {10 * np.log10(np.exp(2 * r)):.1f} dB of squeezing>")


def test_a_fit_has_no_history_to_plot():
    with pytest.raises(ValueError, match="FitResult, which has no history"):
        gbs.plot.history(gbs.fit([[0], [2], [0]], [[0.5]]))


def test_the_subgradient_method_names_the_arguments_that_its_cost_needs():
    with pytest.raises(TypeError, match=r"calls cost\(weights, base\)"):
        gbs.SubgradientOptimizer().step(lambda weights: weights.sum(), [[0.5]])


def test_a_statement_without_its_semicolon_is_not_taken_for_a_path():
    with pytest.raises(ValueError, match="statements end in ';'"):
        gbs.GaussianState.from_program("S2gate(0.5) | [0, 1]")


def test_a_sum_over_too_many_outcomes_names_its_limit():
    @qml.qnode(qml.device("gbs.waw"))
    def brightest():
        gbs.Squeezing(1, 0, wires=range(12))
        return qml.expval(gbs.Cost(np.max, wires=range(12)))

    with pytest.raises(gbs.LimitError, match="300,000 patterns"):
        brightest()
