"""`qml.Tracker` reports the shots that the backend gave, which the backends here count too."""

import copy

import jax
import numpy as np
import pennylane as qml
import pytest
import systems

import pennylane_gbs as gbs
from pennylane_gbs.device import streamed

SHOTS, POINT = 1000, np.array([0.5])
FINITE = {"diff_method": "finite-diff"}


class Machine(gbs.backends.Backend):
    given = 0

    def sample(self, state, shots, *, detector, seed):
        self.given += shots
        return gbs.backends.Simulator().sample(state, shots, detector=detector, seed=seed)


def squeezer(x):
    gbs.Squeezing(x[..., 0], 0, wires=0)
    return qml.expval(gbs.Photons(0))


def weighted(x):
    gbs.WAW(2 * x, [[0.5]], wires=0)
    return qml.expval(gbs.Photons(0))


def node(circuit=squeezer, shots=SHOTS, backend=None, reuse=False, **options):
    dev = qml.device("gbs.waw", seed=1, backend=backend, reuse_samples=reuse)
    return qml.QNode(circuit, dev, shots=shots, **options)


def tracked(circuit, action):
    """The executions and the shots of an action."""
    with qml.Tracker(circuit.device) as tracker:
        action()
    return tracker.totals.get("executions"), tracker.totals.get("shots")


@pytest.mark.parametrize("framework", systems.FRAMEWORKS)
@pytest.mark.parametrize(
    ("method", "circuits"), [("best", 1), ("parameter-shift", 3), ("finite-diff", 3), ("spsa", 3)]
)
def test_a_gradient_counts_each_of_its_circuits_once(framework, method, circuits):
    def usage(circuit):
        return tracked(circuit, lambda: systems.derivative(framework, circuit, POINT))

    machine = Machine()
    assert usage(node(backend=machine, diff_method=method)) == (circuits, machine.given)
    assert usage(node(diff_method=method)) == (circuits, circuits * SHOTS)
    assert usage(node(shots=None, diff_method=method)) == (circuits, None)


def test_a_backward_pass_reports_to_the_tracker_of_its_time():
    torch = pytest.importorskip("torch")
    circuit = node(**FINITE)
    value = circuit(torch.tensor(POINT, requires_grad=True))
    assert tracked(circuit, value.backward) == (2, 2 * SHOTS)


def test_an_entry_for_each_tape_as_on_default_qubit():
    def history(dev, gate):
        gates = [gate(0.5), gate(np.array([0.1, 0.2, 0.3]))]
        tapes = [qml.tape.QuantumScript([x], [qml.expval(qml.Z(0))], shots=(5, 2)) for x in gates]
        with qml.Tracker(dev) as tracker:
            dev.execute(tapes)
        return [tracker.history[key] for key in ("batches", "simulations", "executions", "shots")]

    ours = history(qml.device("gbs.waw"), lambda x: gbs.Squeezing(x, 0, wires=0))
    assert ours == history(qml.device("default.qubit"), lambda x: qml.RX(x, 0))


@pytest.mark.parametrize("backend", [None, Machine()])
def test_reused_shots_count_once(backend):
    circuit = node(weighted, backend=backend, reuse=True, **FINITE)
    assert tracked(circuit, lambda: circuit(np.array([[0.5], [0.4]]))) == (2, SHOTS)
    assert tracked(circuit, lambda: systems.derivative("autograd", circuit, POINT)) == (3, 0)


def test_recorded_shots_count_as_many_as_there_are():
    circuit = node(weighted, backend=gbs.backends.Recorded([[0], [2]] * 30))
    assert tracked(circuit, lambda: [circuit(POINT), circuit(POINT)]) == (2, 60)


def test_shots_from_before_a_tracker_are_not_its_own():
    circuit = node()
    circuit(POINT)
    assert tracked(circuit, lambda: circuit(POINT)) == (1, SHOTS)


def test_a_compiled_function_counts_at_each_call():
    circuit = node()
    compiled = jax.jit(circuit)

    def twice():
        jax.block_until_ready([compiled(POINT), compiled(POINT)])

    assert tracked(circuit, twice) == tracked(circuit, twice) == (2, 2 * SHOTS)


@pytest.mark.parametrize(("method", "circuits"), [("best", 3), ("finite-diff", 9)])
@pytest.mark.parametrize("framework", ["jax", "jit"])
def test_shots_that_jax_has_redrawn_count_once(framework, method, circuits):
    circuit, batch = node(diff_method=method), np.array([[0.3], [0.4], [0.5]])
    usage = tracked(circuit, lambda: systems.derivative(framework, jax.vmap(circuit), batch))
    assert usage == (circuits, circuits * SHOTS)


def test_streamed_shots_count_once(monkeypatch):
    monkeypatch.setattr(streamed, "STREAMING_ENTRIES", 256)
    circuit = node()
    assert tracked(circuit, lambda: systems.derivative("autograd", circuit, POINT)) == (1, SHOTS)


def test_the_shots_of_a_failed_call_count():
    def never():
        gbs.Squeezing(0.5, 0, wires=0)
        gbs.Postselect([1], wires=[0])
        return qml.sample()

    circuit = node(never)
    assert tracked(circuit, lambda: pytest.raises(ValueError, circuit)) == (None, SHOTS)


def test_a_copy_of_a_device_has_its_own_tracker():
    circuit = node()
    twin = qml.QNode(squeezer, copy.deepcopy(circuit.device), shots=SHOTS)
    assert tracked(circuit, lambda: twin(POINT)) == (None, None)
