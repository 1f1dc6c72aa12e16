import jax
import numpy as np
import pennylane as qml
import pytest
import systems
import torch
from pennylane.exceptions import DeviceError
from systems import (
    FRAMEWORKS,
    MATRICES,
    NAMES,
    WEIGHTS,
    H,
    J,
    assert_unbiased,
    derivative,
    differences,
    mean_energy,
    node,
    system,
    trainable,
)

import pennylane_gbs as gbs
from pennylane_gbs.sampling import chain_rule

A = system("positive").base
LOSS = np.array([0.5, 0.9, 0.7])


def true_energy(name, weights=WEIGHTS, loss=None):
    return systems.expectation(system(name).outcomes("threshold", weights, loss), systems.energy)


def estimates(circuit, point, repeats=25):
    return [qml.grad(circuit)(trainable(point)) for _ in range(repeats)]


@pytest.mark.parametrize("loss", [None, LOSS])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", NAMES)
def test_the_gradient_is_unbiased(name, detector, loss):
    circuit = node(system(name).base, mean_energy, shots=10_000, detector=detector, loss=loss)
    truth = differences(lambda w: true_energy(name, w, loss), WEIGHTS)
    assert_unbiased(estimates(circuit, WEIGHTS), truth)


def test_the_baseline_adds_no_bias_at_three_shots():
    edge = np.array([[0, 0.6], [0.6, 0]])
    circuit = node(edge, lambda: qml.expval(gbs.Clicks([0]) + 5), shots=3)
    assert_unbiased(estimates(circuit, [1.0, 1.0], 2500), [0.36, 0.36])


def test_the_plain_form_is_the_papers_and_noisier():
    def circuit(**options):
        measure = lambda: qml.expval(gbs.Ising(H, J, range(3)) + 10)  # noqa: E731
        return node(A, measure, shots=2000, options={"gradient_kwargs": options})

    samples = systems.draw(A, 2000, WEIGHTS)
    means = systems.expectation(system("positive").counts(), lambda n: n)
    paper = (systems.energy(samples) + 10) @ (samples - means) / 2000 / WEIGHTS
    plain = estimates(circuit(baseline=False), WEIGHTS)
    assert plain[0] == pytest.approx(paper)
    assert np.var(plain, axis=0).sum() > 5 * np.var(estimates(circuit(), WEIGHTS), axis=0).sum()


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("diff_method", ["best", gbs.score_grad])
@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_frameworks_give_the_same_estimate(framework, diff_method, detector):
    features = np.array([[1.0, 0.2], [0.5, -0.3], [0.0, 1.0]])

    def make():
        measure = lambda: (mean_energy(), qml.sample())  # noqa: E731
        return node(A, measure, shots=500, detector=detector, options={"diff_method": diff_method})

    theta, circuit = np.array([0.1, 0.2]), make()
    weights = np.exp(-features @ theta)
    reference = make()
    expected = -features.T @ (weights * qml.grad(lambda w: reference(w)[0])(trainable(weights)))

    def cost(x):
        return circuit(qml.math.exp(-qml.math.dot(qml.math.convert_like(features, x), x)))[0]

    assert derivative(framework, cost, theta) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "convert", [trainable, lambda x: torch.tensor(x, requires_grad=True), jax.numpy.array]
)
def test_score_grad_on_a_qnode(convert):
    def make():
        @qml.qnode(qml.device("gbs.waw", seed=3, detector="threshold"), shots=400)
        def circuit(theta):
            gbs.WAW(
                qml.math.exp(-theta), trainable(A) if convert is trainable else A, wires=range(3)
            )
            return mean_energy(), qml.probs([0, 1])

        return circuit

    theta = np.array([0.1, 0.3, 0.2])
    results = gbs.score_grad(make())(convert(theta))
    for k, result in enumerate(results):
        circuit = make()
        expected = qml.jacobian(lambda x: circuit(x)[k])(trainable(theta))  # noqa: B023
        assert qml.math.toarray(qml.math.detach(result)) == pytest.approx(expected)


@pytest.mark.parametrize("shots", [None, 300])
def test_score_grad_on_a_tape(shots):
    ops = [gbs.WAW(trainable(WEIGHTS), A, range(3))]
    measurements = [qml.expval(gbs.Ising(trainable(H), J, range(3))), qml.var(qml.Z(0))]
    tapes, finish = gbs.score_grad(qml.tape.QuantumScript(ops, measurements, shots=shots))
    assert len(tapes) == 1
    for run in (lambda dev: dev.execute(tapes), lambda dev: qml.execute(tapes, dev)):
        (by_weights, by_fields), (_, unrelated) = finish(run(qml.device("gbs.waw", seed=1)))
        assert by_weights == pytest.approx(
            qml.grad(node(A, mean_energy, shots=shots))(trainable(WEIGHTS))
        )
        assert by_fields.shape == (3,) and (by_fields < 0).all() and not unrelated.any()


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_fields_couplings_and_coefficients_are_trainable(framework):
    def cost(x):
        def measure():
            ising = gbs.Ising(x[:3], x[3:12].reshape(3, 3), range(3))
            return qml.expval(qml.s_prod(x[12], ising))

        return node(A, measure, shots=300)(WEIGHTS)

    x = (systems.draw(A, 300, WEIGHTS) > 0).astype(float)
    expected = np.hstack(
        [-2 * x.mean(axis=0), -2 * (x.T @ x).ravel() / 300, systems.energy(x).mean()]
    )
    assert derivative(framework, cost, np.hstack([H, J.ravel(), 2])) == pytest.approx(expected)


def test_variances_and_probabilities_have_unbiased_gradients():
    def truth(weights):
        table = system("positive").counts(weights)
        mean, square = (
            systems.expectation(table, lambda n, p=p: systems.energy(n) ** p) for p in (1, 2)
        )
        return np.append(table.sum(axis=(1, 2))[:3], square - mean**2)

    circuit = node(
        A, lambda: (qml.probs([0]), qml.var(gbs.Ising(H, J, range(3)))), shots=5000, cutoff=3
    )
    found = [np.vstack(gbs.score_grad(circuit)(trainable(WEIGHTS))) for _ in range(25)]
    assert_unbiased(found, differences(truth, WEIGHTS))


@pytest.mark.parametrize("detector", ["pnr", "threshold"])
def test_sampled_second_derivatives(detector):
    def make():
        return node(A, mean_energy, shots=40_000, detector=detector)

    truth = differences(
        lambda w: differences(lambda v: true_energy("positive", v), w, 1e-4), WEIGHTS, 1e-4
    )
    circuit = make()
    found = [derivative("autograd", circuit, WEIGHTS, order=2) for _ in range(12)]
    assert_unbiased(found, truth)
    for framework in FRAMEWORKS[1:]:
        assert derivative(framework, make(), WEIGHTS, order=2) == pytest.approx(found[0])


@pytest.mark.parametrize("heterodyned", [False, True])
@pytest.mark.parametrize(
    ("name", "detector"), [("positive", "pnr"), ("complex", "pnr"), ("mixed", "threshold")]
)
def test_weights_and_transmission_together(name, detector, heterodyned, monkeypatch):
    if heterodyned:
        monkeypatch.setattr(chain_rule, "_THINNING_SECONDS", 0)

    @qml.qnode(qml.device("gbs.waw", detector=detector, seed=2), shots=30_000)
    def circuit(x):
        gbs.WAW(x[:3], system(name).base, range(3))
        gbs.Loss(x[3:], range(3))
        return mean_energy()

    point = np.hstack([WEIGHTS, LOSS])
    assert_unbiased(
        estimates(circuit, point), differences(lambda x: true_energy(name, x[:3], x[3:]), point)
    )


@pytest.mark.parametrize("loss", [None, LOSS])
@pytest.mark.parametrize("detector", ["pnr", "threshold"])
@pytest.mark.parametrize("name", MATRICES)
def test_the_matrix_is_trainable(name, detector, loss):
    direction = systems.random_matrix(3, "complex" if name == "complex" else "signed", 0.3, seed=9)

    def cost(shots, seed):
        def of(x):
            base = system(name).base * x[0] + direction * x[1]
            return node(base, mean_energy, shots=shots, seed=seed, detector=detector, loss=loss)(
                WEIGHTS
            )

        return of

    found = [qml.grad(cost(10_000, seed))(trainable([1.0, 0.0])) for seed in range(20)]
    assert_unbiased(found, differences(cost(None, 0), [1.0, 0.0]))


def test_click_scores():
    def gradient(score):
        options = {"gradient_kwargs": {"click_score": score}}
        return node(A, mean_energy, shots=20_000, detector="threshold", options=options)

    assert_unbiased(
        estimates(gradient("exact"), WEIGHTS),
        differences(lambda w: true_energy("positive", w), WEIGHTS),
    )
    table = system("positive").outcomes("threshold")
    x = systems.patterns(table)
    n, p = systems.expectation(system("positive").counts(), lambda n: n), table.ravel() @ x
    for name, scores in {
        "x-<x>": x - p,
        "max": np.maximum(n * (x - 1), x - n),
        "x-<n>": x - n,
    }.items():
        assert_unbiased(
            estimates(gradient(name), WEIGHTS), table.ravel() * systems.energy(x) @ scores / WEIGHTS
        )


@pytest.mark.parametrize(
    "optimizer",
    [
        qml.GradientDescentOptimizer(0.3),
        qml.MomentumOptimizer(0.1),
        qml.NesterovMomentumOptimizer(0.1),
        qml.AdamOptimizer(0.1),
        qml.AdagradOptimizer(0.3),
        qml.RMSPropOptimizer(0.05),
        qml.SPSAOptimizer(maxiter=25, a=1.0),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_optimizers_train_with_one_run_a_step(optimizer):
    np.random.seed(0)  # SPSA draws from the global generator
    circuit, exact = (
        node(A, lambda: qml.expval(gbs.Photons(range(3))), shots=s) for s in (2000, None)
    )
    theta = trainable(np.zeros(3))
    with qml.Tracker(circuit.device) as tracker:
        for _ in range(25):
            theta = optimizer.step(lambda x: circuit(qml.math.exp(-x)), theta)
    assert tracker.totals["executions"] == (50 if isinstance(optimizer, qml.SPSAOptimizer) else 25)
    assert exact(np.exp(-theta)) < 0.4 * exact(np.ones(3))


def test_torch_layer():
    @qml.qnode(qml.device("gbs.waw", seed=1), shots=1000)
    def circuit(inputs, theta):
        gbs.WAW(torch.sigmoid(inputs + theta), A, wires=range(3))
        return [qml.expval(gbs.Clicks(k)) for k in range(3)]

    layer = qml.qnn.TorchLayer(circuit, {"theta": 3}, init_method=torch.nn.init.zeros_)
    output = layer(torch.ones(4, 3))
    output.sum().backward()
    assert output.shape == (4, 3) and output.dtype == torch.float32
    assert (layer.theta.grad > 0).all()


def test_jit_draws_new_samples_on_every_call():
    circuit = node(A, qml.sample, shots=100)
    for call in (jax.jit(lambda: circuit(WEIGHTS)), lambda f=jax.jit(circuit): f(WEIGHTS)):  # noqa: B008
        first, second = call(), call()
        assert first.dtype.kind == "i" and not np.array_equal(first, second)


def test_jax_in_single_precision_with_vmap():
    with jax.enable_x64(False):
        batch = jax.numpy.array([WEIGHTS, WEIGHTS / 2])
        found = jax.jit(jax.vmap(jax.grad(node(A, mean_energy, shots=50_000))))(batch)
    truth = [differences(lambda w: true_energy("positive", w), w) for w in (WEIGHTS, WEIGHTS / 2)]
    assert found.dtype == np.float32 and np.allclose(found, truth, atol=0.02)


class TestUnsupportedDerivativesRaise:
    @pytest.mark.parametrize("framework", FRAMEWORKS)
    def test_samples(self, framework):
        circuit = node(A, lambda: qml.sample(gbs.Photons(0)), shots=10)
        with pytest.raises(ValueError, match="no derivative"):
            derivative(framework, lambda w: circuit(w).sum() + w.sum(), WEIGHTS)

    @pytest.mark.parametrize("framework", FRAMEWORKS[:3])
    def test_a_cost_that_closes_over_a_parameter(self, framework):
        def cost(w):
            return node(A, lambda: qml.expval(gbs.Cost(lambda n: w[0] * n[0], 0)), shots=10)(w)

        with pytest.raises(
            (ValueError, jax.errors.UnexpectedTracerError), match="trainable parameter|tracer"
        ):
            derivative(framework, cost, WEIGHTS)

    @pytest.mark.parametrize("method", ["parameter-shift", "hadamard"])
    def test_other_methods(self, method):
        with pytest.raises(DeviceError, match="score_grad"):
            circuit = node(A, mean_energy, shots=10, options={"diff_method": method})
            qml.grad(circuit)(trainable(WEIGHTS))

    @pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
    @pytest.mark.parametrize("name", ["finite_diff", "spsa_grad", "param_shift"])
    def test_other_transforms(self, name):
        def lossy(transmission):
            gbs.WAW(WEIGHTS, A, wires=range(3))
            gbs.Loss(transmission, wires=range(3))
            return mean_energy()

        transform, circuit = getattr(qml.gradients, name), node(A, mean_energy)
        with pytest.raises(ValueError, match="Cannot differentiate"):
            transform(circuit)(trainable(WEIGHTS))
        with pytest.raises(ValueError, match="Cannot differentiate"):
            transform(qml.QNode(lossy, circuit.device))(trainable(WEIGHTS / 2))

    @pytest.mark.parametrize("framework", FRAMEWORKS)
    @pytest.mark.parametrize("function", [gbs.project, lambda x: gbs.rescale(x, mean_photons=1)])
    def test_functions_of_plain_numbers(self, function, framework):
        with pytest.raises(ValueError, match="derivative would be lost"):
            derivative(framework, lambda matrix: node(function(matrix), mean_energy)(WEIGHTS), A)

    def test_unknown_option(self):
        with pytest.raises(ValueError, match="baseline"):
            gbs.score_grad(node(A, mean_energy, shots=10), base_line=False)

    def test_second_derivative_of_an_approximation(self):
        options = {"gradient_kwargs": {"click_score": "max"}}
        circuit = node(A, mean_energy, shots=10, detector="threshold", options=options)
        with pytest.raises(ValueError, match="first derivatives"):
            derivative("autograd", circuit, WEIGHTS, order=2)
