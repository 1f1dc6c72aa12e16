import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import systems
from systems import (
    FRAMEWORKS,
    WEIGHTS,
    derivative,
    differences,
    mean_energy,
    node,
    system,
    trainable,
)

import pennylane_gbs as gbs

A = system("positive").base
START = np.full(3, 0.2)
OPTIMIZERS = {
    "momentum": lambda: qml.NesterovMomentumOptimizer(0.05),
    "adam": lambda: qml.AdamOptimizer(0.03),
    "rmsprop": lambda: qml.RMSPropOptimizer(0.01),
    "spsa": lambda: qml.SPSAOptimizer(maxiter=12),
}


def make_cost(**device):
    circuit = node(A, lambda: qml.expval(gbs.Photons(range(3))), shots=300, **device)
    return lambda theta: circuit(gbs.exp_weights(theta))


def run(cost, optimizer=None, steps=12, params=START, **options):
    optimizer = optimizer or qml.AdamOptimizer(0.03)
    return gbs.train(
        cost, params, optimizer=optimizer, steps=steps, **{"progress": False} | options
    )


@pytest.mark.parametrize("optimizer", [qml.GradientDescentOptimizer, qml.AdamOptimizer])
def test_a_complex_matrix_trains_as_its_two_parts(optimizer, tmp_path):
    def cost(matrix):
        return node(matrix, mean_energy)(WEIGHTS)

    start, options = system("complex").base, {"checkpoint": tmp_path / "run.npz"}
    parts = run(lambda x, y: cost(x + 1j * y), optimizer(0.01), 6, (start.real, start.imag))
    run(cost, optimizer(0.01), 3, start, **options)
    whole = run(cost, optimizer(0.01), 6, start, **options)
    assert np.all(np.diff(whole.history) < 0)
    assert np.allclose(whole.params, parts.params[0] + 1j * parts.params[1])
    with pytest.raises(ValueError, match="params is complex"):
        run(cost, qml.QNGOptimizer(), 1, start)


def failing(cost, at, error):
    """Fails in call number `at`, after its shots were drawn."""
    calls = []

    def wrapped(theta):
        value = cost(theta)
        calls.append(None)
        if len(calls) == at and error:
            raise error
        return value * np.nan if len(calls) == at else value

    return wrapped


def test_the_loop_is_the_optimizers_own(capsys):
    cost, optimizer, theta, history = make_cost(), qml.AdamOptimizer(0.03), trainable(START), []
    for _ in range(12):
        theta, value = optimizer.step_and_cost(cost, theta)
        history.append(value)
    given, seen = qml.AdamOptimizer(0.03), []
    result = run(make_cost(), given, callback=lambda r: seen.append(r.steps))
    assert np.array_equal(result.params, theta) and np.array_equal(result.history, history)
    assert seen == list(range(1, 13)) and given.accumulation is None and result.optimizer.t == 12
    assert capsys.readouterr().err == ""
    run(make_cost(), progress=True)
    assert "12/12" in capsys.readouterr().err


def test_stopping_projection_and_several_arguments():
    assert run(make_cost(), stop=lambda result: result.steps == 4).steps == 4
    flat = run(lambda x: 0 * x.sum(), patience=3)
    assert flat.stopped and flat.steps == 4
    result = run(
        lambda a, b: ((a - b) ** 2).sum(),
        qml.GradientDescentOptimizer(0.4),
        params=([0.0, 0.0], qml.numpy.array(5.0, requires_grad=False)),
        project=lambda a, b: (np.minimum(a, [9, 2]), b),
    )
    assert np.hstack(result.params) == pytest.approx([5, 2, 5])


def test_natural_gradients_need_no_setup():
    circuit = node(A, lambda: qml.expval(gbs.Photons(range(3))))
    result = run(circuit, qml.QNGOptimizer(0.02), params=WEIGHTS)
    assert result.history[-1] < result.history[0] / 3


@pytest.mark.parametrize("reuse", [False, True])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_resumed_run_ends_as_an_unbroken_one(name, reuse, tmp_path):
    before = np.random.get_state()[1].copy()
    whole = run(make_cost(reuse_samples=reuse), OPTIMIZERS[name](), seed=5)
    path = tmp_path / "deep" / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        cost = failing(make_cost(reuse_samples=reuse), 8, KeyboardInterrupt)
        run(cost, OPTIMIZERS[name](), seed=5, checkpoint=path, checkpoint_every=5)
    resumed = run(make_cost(reuse_samples=reuse, seed=None), OPTIMIZERS[name](), checkpoint=path)
    assert np.array_equal(resumed.params, whole.params) and np.array_equal(
        resumed.history, whole.history
    )
    assert np.array_equal(np.random.get_state()[1], before)
    assert [file.name for file in path.parent.iterdir()] == ["run.npz"]


def test_a_killed_process_resumes(tmp_path):
    code = f"""
import os, numpy as np, pennylane as qml, pennylane_gbs as gbs
@qml.qnode(qml.device("gbs.waw", seed=1), shots=300)
def cost(theta):
    gbs.WAW(gbs.exp_weights(theta), np.array({A.tolist()}), wires=range(3))
    return qml.expval(gbs.Photons(range(3)))
gbs.train(cost, {START.tolist()}, optimizer=qml.AdamOptimizer(0.03), steps=12, checkpoint="run.npz",
          callback=lambda result: result.steps == 7 and os.kill(os.getpid(), 9))
"""
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode
        == -9
    )
    steps = []
    resumed = run(
        make_cost(), checkpoint=tmp_path / "run.npz", callback=lambda r: steps.append(r.steps)
    )
    assert steps[0] == 7 and np.array_equal(resumed.params, run(make_cost()).params)


@pytest.mark.parametrize(
    ("error", "raised"),
    [(KeyboardInterrupt, KeyboardInterrupt), (OSError, OSError), (None, FloatingPointError)],
)
def test_failures_keep_the_work(error, raised):
    with pytest.raises(raised) as caught:
        run(failing(make_cost(), 6, error))
    assert np.array_equal(caught.value.result.params, run(make_cost(), steps=5).params)
    assert caught.value.result.optimizer.t == 5 and ".result" in caught.value.__notes__[0]


def test_a_changed_step_size_is_honoured_on_resuming(tmp_path):
    first = run(make_cost(), steps=3, checkpoint=tmp_path / "run")
    later = run(make_cost(), qml.AdamOptimizer(0), steps=6, checkpoint=tmp_path / "run")
    assert later.optimizer.t == 6 and np.allclose(later.params, first.params)


def test_bad_checkpoints(tmp_path):
    path = tmp_path / "run.npz"
    run(make_cost(), steps=2, checkpoint=path)
    good = path.read_bytes()
    with pytest.raises(ValueError, match="another run"):
        run(make_cost(), qml.MomentumOptimizer(), checkpoint=path)
    for damaged in (b"", b"text", good[:200], good[:-9], good[:300] + b"?" + good[301:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            run(make_cost(), checkpoint=path)
        assert path.read_bytes() == damaged
    header = json.dumps({"kind": "checkpoint", "version": 3}).encode()
    np.savez(path, header=np.frombuffer(header, dtype=np.uint8))
    with pytest.raises(ValueError, match="newer release"):
        run(make_cost(), checkpoint=path)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_feature_weights(framework):
    features, theta = np.arange(6.0).reshape(3, 2) / 5, np.array([0.3, -0.1])
    jacobian = derivative(framework, lambda x: gbs.exp_weights(x, features), theta)
    assert jacobian == pytest.approx(-np.exp(-features @ theta)[:, None] * features)


def test_direct_weights_are_clipped_normalised_and_rescaled():
    graph = nx.to_numpy_array(nx.complete_graph(4))
    weights = gbs.project_weights([2, -1, 1, 1], graph, mean_clicks=2)
    assert weights / weights[2] == pytest.approx([2, 0, 1, 1])
    assert node(graph, lambda: qml.expval(gbs.Clicks(range(4))))(weights) == pytest.approx(2)
    cost = node(graph, lambda: qml.expval(gbs.Clicks(0) - gbs.Clicks(1)))
    result = run(
        cost,
        qml.GradientDescentOptimizer(0.01),
        8,
        weights,
        project=lambda w: gbs.project_weights(w, graph, mean_clicks=2),
    )
    assert result.history[-1] < result.history[0] - 0.1
    assert node(graph, lambda: qml.expval(gbs.Clicks(range(4))))(result.params) == pytest.approx(2)


def test_the_subgradient_method_learns_the_matrix():
    @qml.qnode(qml.device("gbs.waw", detector="threshold", seed=1), shots=500)
    def cost(weights, base):
        gbs.WAW(weights, base, wires=range(4))
        return qml.expval(gbs.Ising([1, 1, -1, -1], np.zeros((4, 4)), wires=range(4)))

    result = run(cost, gbs.SubgradientOptimizer(1.0, bound=0.9), 60, 0.2 * (1 - np.eye(4)))
    assert np.linalg.norm(result.params, 2) == pytest.approx(0.9) and result.params[0, 1] > 0.85
    assert result.history[-1] < -1.4


class TestDataCosts:
    @pytest.mark.parametrize("framework", FRAMEWORKS)
    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("name", ["signed", "mixed"])
    def test_values_and_gradients(self, name, detector, framework):
        data = systems.draw(system(name).base, 300, detector=detector)
        rows, counts = np.unique(data, axis=0, return_counts=True)

        def divergence(weights):
            return (
                counts
                @ np.log(counts / 300 / system(name).outcomes(detector, weights)[tuple(rows.T)])
                / 300
            )

        cost = gbs.kl_cost(data, system(name).base, detector=detector)
        assert derivative(framework, cost, WEIGHTS) == pytest.approx(
            differences(divergence, WEIGHTS), abs=1e-6
        )
        assert cost(WEIGHTS / 2) == pytest.approx(divergence(WEIGHTS / 2))
        likelihood = gbs.log_prob(data, WEIGHTS, system(name).base, detector).mean()
        assert gbs.nll_cost(data, system(name).base, detector=detector)(WEIGHTS) == pytest.approx(
            -likelihood
        )

    @pytest.mark.parametrize(
        ("detector", "score"), [("pnr", "exact"), ("threshold", "exact"), ("threshold", "x-<x>")]
    )
    def test_training_from_weak_light_recovers_the_weights(self, detector, score):
        base, truth = gbs.rescale(nx.complete_graph(5), mean_photons=2), np.linspace(0.4, 1, 5)
        cost = gbs.kl_cost(
            systems.draw(base, 20_000, truth, detector=detector),
            base,
            detector=detector,
            click_score=score,
        )
        result = run(
            lambda theta: cost(gbs.exp_weights(theta)),
            qml.GradientDescentOptimizer(1.5),
            120,
            np.full(5, 5.0),
        )
        assert gbs.exp_weights(result.params) == pytest.approx(truth, abs=0.06)

    @pytest.mark.parametrize("framework", FRAMEWORKS)
    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    def test_a_trained_matrix(self, detector, framework):
        data = systems.draw(A, 100, detector=detector)
        fixed = gbs.nll_cost(data, A, detector=detector)
        truth = differences(lambda x: -gbs.log_prob(data, WEIGHTS, A * x, detector).mean(), 0.9)
        for cost in (
            lambda matrix: gbs.kl_cost(data, matrix, detector=detector)(WEIGHTS),
            lambda matrix: fixed(WEIGHTS, matrix),
        ):
            found = derivative(framework, lambda x, f=cost: f(qml.math.convert_like(A, x) * x), 0.9)
            assert found == pytest.approx(truth, rel=1e-5)

    @pytest.mark.parametrize(
        ("detector", "score"), [("pnr", "exact"), ("threshold", "exact"), ("threshold", "x-<x>")]
    )
    def test_the_subgradient_method_learns_from_data(self, detector, score):
        data = systems.draw(A, 5000, WEIGHTS, detector=detector)
        cost = gbs.kl_cost(data, A, detector=detector, click_score=score)
        result = run(cost, gbs.SubgradientOptimizer(1.5), 60, A / 2)
        assert np.allclose(result.params, A * np.sqrt(np.outer(WEIGHTS, WEIGHTS)), atol=0.02)

    def test_impossible_rows_are_named(self):
        with pytest.raises(ValueError, match="2 of the 3 rows"):
            gbs.kl_cost([[1, 0, 0], [1, 0, 0], [1, 1, 0]], A)(WEIGHTS)


class TestReusedSamples:
    @pytest.mark.parametrize("loss", [None, [0.6, 0.8, 1]])
    @pytest.mark.parametrize("detector", ["pnr", "threshold"])
    @pytest.mark.parametrize("name", ["positive", "complex", "mixed"])
    def test_values_and_gradients(self, name, detector, loss):
        weights = np.array([0.5, 1.2, 0.8])
        exact = node(system(name).base, mean_energy, loss=loss)
        found = []
        for seed in range(12):
            circuit = node(
                system(name).base,
                mean_energy,
                shots=30_000,
                loss=loss,
                detector=detector,
                reuse_samples=True,
                seed=seed,
            )
            found.append([circuit(weights), *qml.grad(circuit)(trainable(weights))])
        systems.assert_unbiased(found, np.array([exact(weights), *differences(exact, weights)]))
        assert circuit(weights) == found[-1][0]

    def test_samples_follow_the_weights(self):
        samples = systems.draw(A, 100_000, np.array([0.3, 1, 0.6]), reuse_samples=True)
        assert systems.fit_p_value(samples[:8000], system("positive").counts([0.3, 1, 0.6])) > 1e-3

    def test_a_collapse_is_reported(self):
        base = gbs.rescale(np.eye(20), mean_photons=20)
        with pytest.raises(ValueError, match="effective sample size is only"):
            systems.draw(base, 1000, np.full(20, 0.1), reuse_samples=True)
        with pytest.warns(gbs.AccuracyWarning, match="effective sample size is under 2%"):
            systems.draw(base, 20_000, np.full(20, 0.5), reuse_samples=True)

    @pytest.mark.parametrize("seed", range(5))
    def test_ratios_without_a_variance_are_refused(self, seed):
        """On an edge `a`, the ratios have the tail index `log w / -log a`: 0.85, then 0.22."""
        edge = np.array([[0, 0.8], [0.8, 0]])
        with pytest.raises(ValueError, match="infinite variance"):
            systems.draw(edge, 2000, np.full(2, 1.21), reuse_samples=True, seed=seed)
        systems.draw(edge, 2000, np.full(2, 1.05), reuse_samples=True, seed=seed)

    def test_the_base_must_be_physical(self):
        with pytest.raises(ValueError, match="unit weights"):
            systems.draw(4 * A, 10, WEIGHTS / 4, reuse_samples=True)
