"""Each limit of docs/limits.md and docs/postselection.md is refused by name, before the work."""

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from optics import qnode, state_of
from scipy.stats import unitary_group

import pennylane_gbs as gbs
from pennylane_gbs.exact.hafnians import expansion, logs

Simulator = gbs.backends.Simulator
CLICKS = {"detector": "threshold"}


def mixed(modes, r=0.5, transmission=None):
    wires = range(modes)
    gates = [("Squeezing", (r, 0), wires)]
    if modes > 1:
        gates.append(("Interferometer", (unitary_group.rvs(modes, random_state=0),), wires))
    return gates + [("Loss", (transmission,), wires)] * bool(transmission)


def run(gates, measure, **device):
    return qnode(lambda: gates, measure, **device)()


def sample(gates, modes, shots=10, backend=Simulator, **options):
    return backend(**options).sample(state_of(gates, modes), shots, seed=0)


def herald(outcome):
    return [("Postselect", (outcome,), range(len(outcome)))]


def total(photons, wires):
    return [("Postselect", (None,), range(wires), {"total": photons})]


def log_prob(rows, modes, detector="pnr", size=0.5, transmission=None):
    state = gbs.GaussianState.from_matrix(systems.random_matrix(modes, "signed", size))
    return gbs.log_prob(
        rows, np.ones(modes), state.lossy(transmission) if transmission else state, detector
    )


def ising(modes):
    return gbs.Ising(np.ones(modes), 1 - np.eye(modes), range(modes))


def maximum(modes):
    return gbs.Cost(lambda n: n.max(axis=-1), range(modes), True)


def bits(rows, modes):
    return np.random.default_rng(0).integers(2, size=(rows, modes), dtype=np.int8)


def triangle(photons):
    return gbs.GaussianState.from_matrix(gbs.rescale(nx.complete_graph(3), mean_photons=photons))


LASER = [("Displacement", (1100, 0), [0])]
SAMPLERS = {
    "the loop soup's photons": (lambda: Simulator().sample(triangle(2e6), 1), r"limit of 1e\+06"),
    "classical light's photons": (lambda: sample(LASER, 1), r"limit of 1e\+06"),
    "approximate photons": (
        lambda: sample(mixed(4, 0.5, 0.5) + LASER, 4, backend=gbs.backends.Approximate),
        r"limit of 1e\+06",
    ),
    "the click table's modes": (
        lambda: Simulator(max_terms=2**10).sample(
            state_of(mixed(23, 1.5), 23), 10, detector="threshold"
        ),
        "clicks on 23 modes, past the photon limit",
    ),
    "the chain rule's terms": (lambda: sample(mixed(60, 0.8), 60), r"1.1e\+12 terms per shot"),
    "shots of over 120 photons": (lambda: sample(mixed(8, 2), 8), r"reach about \d{3} photons"),
    "500 photons in a group": (
        lambda: sample([*mixed(2), ("Displacement", (23, 1), [0])], 2),
        r"reach about 5\d\d photons",
    ),
    "the photons of any state": (lambda: run(mixed(1, 11.1), gbs.means), r"limit of 1e\+09"),
    "modes": (lambda: gbs.Squeezing(0.1, 0, range(50_001)), "limit of 50,000"),
    "entries of samples": (lambda: Simulator().sample(triangle(1), 10**10), r"2e\+10 entries"),
}
EXACT = {
    "terms of a product": (
        lambda: run(mixed(120), lambda: qml.var(ising(120))),
        r"terms, past the limit of 3e\+07",
    ),
    "steps of a product": (
        lambda: run(mixed(70), lambda: qml.var(ising(70))),
        r"steps, past the limit of 3e\+08",
    ),
    "factors of a product": (
        lambda: run(mixed(21), lambda: qml.expval(qml.prod(*map(qml.Z, range(21))))),
        "more than 12 factors",
    ),
    "probs of clicks": (lambda: run(mixed(21), qml.probs, **CLICKS), "limit is 20 wires"),
    "totals of clicks": (
        lambda: run(mixed(21), lambda: qml.probs(op=gbs.Clicks(range(21)))),
        "limit of 20",
    ),
    "cvar of clicks": (lambda: run(mixed(21), lambda: gbs.cvar(ising(21), 0.1)), "20 wires"),
    "a Cost of clicks": (
        lambda: run(mixed(21), lambda: qml.expval(maximum(21)), **CLICKS),
        "20 wires",
    ),
    "numbers of totals": (
        lambda: gbs.count_distribution(state_of(mixed(4, 2.5), 4), [[0], [1], [2]]),
        r"limits of 1e\+08",
    ),
    "steps of totals": (
        lambda: gbs.count_distribution(
            state_of(mixed(300, 0.3), 300), np.arange(300).reshape(3, -1)
        ),
        r"and 2e\+11",
    ),
    "estimated totals of clicks": (
        lambda: gbs.count_distribution(state_of(mixed(30), 30), np.arange(30)[:, None], **CLICKS),
        r"limit of 4e\+06 entries",
    ),
    "strings of mmd": (
        lambda: run(mixed(200), lambda: gbs.mmd(bits(9, 200), 0.1, terms=10**7), **CLICKS),
        r"limit of 2e\+08 numbers",
    ),
    "comparisons of mmd": (
        lambda: run(
            [("Displacement", (0.8, 0), range(64))],
            lambda: gbs.mmd(bits(400_000, 64), 3),
            shots=200_000,
            **CLICKS,
        ),
        r"limit of 1e\+11 steps",
    ),
    "entries of probs": (lambda: run(mixed(2), qml.probs, cutoff=1800), r"limit of 3e\+06"),
    "the table of probs": (
        lambda: run(mixed(21, 0.5, 0.9), qml.probs, cutoff=2),
        r"21 detectors.*2e\+10 steps. Lower the cutoff",
    ),
    "a Cost of counts": (lambda: run(mixed(8), lambda: qml.expval(maximum(8))), "300,000"),
    "log_prob of counts": (lambda: log_prob([[1] * 32], 32), r"size 32 .* 2e\+07 terms"),
    "log_prob of mixed counts": (
        lambda: log_prob([[1] * 16], 16, transmission=0.5),
        r"2e\+07 terms",
    ),
    "log_prob of clicks": (lambda: log_prob([[1] * 25], 25, "threshold"), "24 clicks"),
    "log_prob of many rows of clicks": (
        lambda: log_prob([np.roll([1] * 24 + [0] * 16, k) for k in range(40)], 40, "threshold"),
        r"5.4e\+08 terms",
    ),
    "log_prob of faint clicks": (lambda: log_prob([[1] * 19], 19, "threshold", 1e-3), "18 clicks"),
    "modes with triples": (
        lambda: gbs.Statistics.from_samples(bits(5, 301), order=3),
        "limit of 300 modes",
    ),
    "sampled probs": (lambda: run(mixed(27), qml.probs, shots=5, **CLICKS), r"2\^26"),
}
SELECTIONS = {
    "kept patterns": (
        lambda: run(mixed(40) + total(8, 40), gbs.success_probability, **CLICKS),
        "300,000 patterns",
    ),
    "kept patterns times outcomes": (
        lambda: run(mixed(22) + total(2, 20), lambda: qml.probs([20, 21]), cutoff=130),
        r"probabilities, past the limit of 3e\+06",
    ),
    "a herald's photons": (
        lambda: run(mixed(31, 0.9) + herald([1] * 30), gbs.success_probability),
        "30 detectors on 30 wires.*post-select fewer wires and photons",
    ),
    "a herald's clicks": (
        lambda: run(mixed(26, 1.5) + herald([1] * 25), gbs.success_probability, **CLICKS),
        "24 clicks.*post-select fewer",
    ),
    "clicks with dark counts": (
        lambda: run(
            [*mixed(21), ("DarkCounts", (0.1,), range(21)), *total(1, 21)],
            gbs.success_probability,
            **CLICKS,
        ),
        "limit is 20 wires",
    ),
    "evaluations of the success": (
        lambda: run(mixed(70, 0.2) + total(1, 69), gbs.covariances, **CLICKS),
        "limit of 2000",
    ),
    "states of a herald of counts": (
        lambda: run(mixed(9, 1.5, 0.9) + herald([7] * 8), gbs.success_probability),
        "56 in all, from 8 detectors.*post-select fewer",
    ),
    "states of a herald of banks": (
        lambda: run(
            [*mixed(11, 1), ("Multiplexed", (10,), range(10)), *herald([4] * 10)],
            gbs.success_probability,
        ),
        "40 in all, from 10 detectors.*post-select fewer",
    ),
    "entries of a density matrix": (
        lambda: run(mixed(1), lambda: qml.density_matrix([0]), cutoff=2049),
        "limit of 4,194,304",
    ),
    "the table of a density matrix": (
        lambda: run(
            mixed(3, [1.2, 1.5, 2], 0.9) + herald([60, 60]),
            lambda: qml.density_matrix([2]),
            cutoff=1000,
        ),
        r"1,000,000 entries.*2\^26 numbers.*Lower the cutoff",
    ),
    "steps of a sum": (
        lambda: run(
            mixed(13, 1.5) + herald([1] * 12),
            lambda: qml.density_matrix([12]),
            cutoff=1100,
            **CLICKS,
        ),
        r"2e\+10 steps. Lower the cutoff",
    ),
}
LIMITS = SAMPLERS | EXACT | SELECTIONS


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_refused_by_name(name, monkeypatch):
    def expand(rows, support, limit):
        plan = unwatched(rows, support, limit)
        assert plan is not None, "The refusal came only after the work."
        return plan

    unwatched = expansion.expand
    monkeypatch.setattr(expansion, "expand", expand)
    monkeypatch.setattr(logs, "expand", expand)
    call, words = LIMITS[name]
    with pytest.raises(gbs.LimitError, match=words):
        call()


def test_a_success_that_no_double_holds_is_not_divided_by():
    gates = [("TwoModeSqueezing", (1e-4, 0), [0, 1])]
    assert run(gates + herald([36]), gbs.means) == pytest.approx([36, 36])
    with pytest.raises(ValueError, match="too rare to tell from 0"):
        run(gates + herald([38]), gbs.means)


@pytest.mark.parametrize("row", [[1] * 14, [3, 1, 4, 2, 5], [12, 9]])
@pytest.mark.parametrize("has_loops", [False, True])
def test_the_forecast_of_an_expansion_is_near_and_never_far_above(row, has_loops):
    row = np.array(row)
    support = np.ones((len(row) + 1, len(row)), bool)
    support[-1] = has_loops
    plan = expansion.expand(row[None], support, 10**7)
    counted = plan.terms + sum(size for size, _ in plan.levels.values())
    assert 0.25 * counted < expansion.dense_terms(row, has_loops) < 1.2 * counted
