"""What is sent is what was written, and what was paid for is kept."""

import copy
import gc
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pennylane as qml
import pytest
import systems
import xcc
from systems import draw

import pennylane_gbs as gbs
from pennylane_gbs.backends import Remote, RemoteError
from pennylane_gbs.backends.remote import outgoing
from pennylane_gbs.formats.files import archive
from pennylane_gbs.gaussian.equivalence import counting_distance
from pennylane_gbs.gaussian.state import light_of
from pennylane_gbs.testing import LocalCloud

sf = gbs.sf
ops = sf.ops
A = systems.system("positive").base


@pytest.fixture
def cloud():
    with LocalCloud(seed=1) as running:
        yield running


def measured(modes, *commands):
    program = sf.Program(modes)
    for op, wires in [*commands, (ops.MeasureFock(), range(modes))]:
        program.append(op, list(wires))
    return program


def assert_means(samples, expected):
    error = np.sqrt(samples.var(axis=0) / len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-12)


def test_inverse_gates_on_the_x8(cloud):
    halves = [
        (op, wires) for wires in ([0, 1], [4, 5]) for op in (ops.BSgate(0.5), ops.BSgate(0.5).H)
    ]
    samples = Remote("X8", cloud.connection).run(
        measured(8, (ops.S2gate(1), [0, 4]), *halves), 3000
    )
    assert_means(samples, np.sinh(1) ** 2 * (np.arange(8) % 4 == 0))


def test_programs_that_strawberry_fields_would_garble(cloud):
    unitary, r = systems.stats.unitary_group.rvs(3, random_state=1), np.array([0.1, 0.5, 0.8])
    squeezers = [(ops.Sgate(value), [k]) for k, value in enumerate(r)]
    bound = measured(1)
    bound.circuit.insert(
        0, sf.program_utils.Command(ops.Sgate(bound.params("gain")), bound.register)
    )
    bound.bind_params({"gain": 0.5})
    timed = sf.TDMProgram(N=1)
    with timed.context([0.2, 0.6]) as (p, q):
        ops.Sgate(p[0]) | q[0]
        ops.MeasureFock() | q[0]
    for program, expected in [
        (
            measured(3, *squeezers, (ops.Interferometer(unitary, mesh="triangular"), range(3))),
            abs(unitary) ** 2 @ np.sinh(r) ** 2,
        ),
        (measured(3, (ops.Pgate(1.0), [0]), (ops.CXgate(2.0), [1, 2])), [0.25, 1, 1]),
        (bound, np.sinh(0.5) ** 2),
        (timed, np.sinh([0.2, 0.6]) ** 2),
        ("Sgate(0.5) | [1]; MeasureThreshold | [1];", 1 - 1 / np.cosh(0.5)),
    ]:
        assert_means(Remote("simulon_gaussian", cloud.connection).run(program, 8000), expected)


def test_nothing_is_sent_if_the_text_is_another_circuit(cloud, monkeypatch):
    text = outgoing.blackbird_text
    monkeypatch.setattr(
        outgoing, "blackbird_text", lambda x: text(x).replace("Sgate(-0.", "Sgate(-0.1")
    )
    backend = Remote("simulon_gaussian", cloud.connection)
    with pytest.raises(ValueError, match="another state, so nothing was sent"):
        draw(A, 10, backend=backend)
    with pytest.raises(ValueError, match="cannot run as written.*r = 0.5"):
        Remote("X8", cloud.connection).run(measured(8, (ops.S2gate(0.5), [0, 4])), 10)
    assert not cloud.jobs


def test_only_what_counting_cannot_see_is_let_through():
    state = gbs.GaussianState.from_covariance(
        systems.system("mixed").cov, systems.system("mixed").mean
    )

    @qml.qnode(qml.device("gbs.waw"))
    def changed(gate):
        gbs.WAW(np.ones(3), state, range(3))
        gate()
        return qml.state()

    assert (
        counting_distance(
            light_of(state), light_of(changed(lambda: gbs.Rotation([1, 2, 3], range(3))))
        )
        < 1e-12
    )
    for gate in (lambda: gbs.Beamsplitter(1e-3, 0, [0, 1]), lambda: gbs.Displacement(1e-3, 1, 2)):
        assert counting_distance(light_of(state), light_of(changed(gate))) > 2e-4


def test_an_x8_program_is_set_as_written_and_shifted_in_one_batch(monkeypatch):
    lines = [f"S2gate(1.0) | [{k}, {k + 4}]" for k in (0, 2)]
    lines += [
        f"MZgate({{{name}}}, 0.5) | [{k + h}, {k + h + 1}]"
        for h in (0, 4)
        for name, k in (("a", 0), ("b", 1))
    ]
    template = gbs.from_sf(
        "\n".join(["name x", "version 1.0", *lines, "MeasureFock() | [0, 1, 2, 3, 4, 5, 6, 7]"])
    )

    def circuit(x):
        template(a=x[0], b=x[1])
        return qml.expval(gbs.Photons(2))

    point = systems.trainable([1.0, -2.0])
    with LocalCloud(seed=1, transmission=0.5) as cloud:
        device = qml.device("gbs.waw", backend=Remote("X8", cloud.connection), seed=1)
        queued, status = [], xcc.Job.status.fget
        monkeypatch.setattr(
            xcc.Job, "status", property(lambda job: queued.append(len(cloud.jobs)) or status(job))
        )
        found = qml.grad(qml.QNode(circuit, device, shots=30_000, diff_method="parameter-shift"))(
            point
        )
        assert found == pytest.approx(
            qml.grad(qml.QNode(circuit, qml.device("gbs.waw")))(point) / 2, abs=0.02
        )
        assert set(queued) == {1, len(cloud.jobs)} == {1, 5}
        assert cloud.jobs[0].circuit.count("MZgate(1.0, 0.5)") == 2


def test_a_journal_serves_only_its_host(cloud, tmp_path):
    first = draw(A, 50, backend=Remote("simulon_gaussian", cloud.connection, journal=tmp_path))
    with LocalCloud(seed=2) as other:
        named = other.connection
        named = xcc.Connection(named.refresh_token, host="localhost", port=named.port, tls=False)
        assert not np.array_equal(
            first, draw(A, 50, backend=Remote("simulon_gaussian", named, journal=tmp_path))
        )
        assert len(other.jobs) == 1
    hosts = {
        archive.load(path, "journal entry", 2, ("host",))["host"] for path in tmp_path.iterdir()
    }
    assert hosts == {"127.0.0.1", "localhost"}


def test_an_old_entry_is_found_although_its_digits_have_changed(cloud, tmp_path):
    paid = draw(A, 50, backend=Remote("simulon_gaussian", cloud.connection, journal=tmp_path))
    (path,) = tmp_path.iterdir()
    shutil.move(path, tmp_path / re.sub(r"@\w+", "", path.name))
    backend = Remote("simulon_gaussian", cloud.connection, journal=tmp_path)
    assert np.array_equal(draw(A * (1 + 1e-14), 50, backend=backend), paid) and len(cloud.jobs) == 1
    for base, shots in ((A * (1 + 1e-14), 50), (A * 1.0001, 50), (A, 51)):
        draw(base, shots, backend=backend, seed=2)
    assert len(cloud.jobs) == 4


def test_a_pending_job_that_the_server_has_forgotten(cloud, tmp_path):
    cloud.inject("503", on="status", times=99)
    with pytest.raises(RemoteError):
        draw(
            A, 10, backend=Remote("simulon_gaussian", cloud.connection, journal=tmp_path, retries=0)
        )
    cloud.heal()
    cloud._service.jobs.clear()  # noqa: SLF001
    with pytest.warns(gbs.AccuracyWarning, match="no longer knows"):
        backend = Remote("simulon_gaussian", cloud.connection, journal=tmp_path)
        assert draw(A, 10, backend=backend).shape == (10, 3)


def test_finished_jobs_leave_nothing_behind(cloud):
    def alive():
        gc.collect()
        return sum(type(x) in (xcc.Job, xcc.Device) for x in gc.get_objects())

    before, backend = alive(), Remote("simulon_gaussian", cloud.connection)
    cloud.inject("lost reply")
    for seed in range(3):
        draw(A, 10, backend=backend, seed=seed)
    assert alive() == before


def test_a_copy_of_a_device_shares_its_executor():
    with ThreadPoolExecutor(1) as pool:
        device = qml.device("gbs.waw", seed=1, backend=gbs.backends.Simulator(executor=pool))
        tape = qml.tape.QuantumScript([gbs.WAW(np.ones(3), A, range(3))], [qml.sample()], shots=50)
        twin = copy.deepcopy(device)
        assert np.array_equal(twin.execute(tape), device.execute(tape))
