"""Exact results and their gradients keep their digits over the whole range that the manual allows.

Each case is a circuit on two or three wires, which mpmath can follow. Its last wire may leak into
up to 97 more that are bright, and are mixed with it afterwards.
"""

from contextlib import suppress
from functools import reduce
from itertools import product

import autograd
import numpy as np
import optics
import pennylane as qml
import precise
import pytest
from mpmath import mp
from scipy.stats import unitary_group

import pennylane_gbs as gbs


class TooRare(Exception):
    """The outcome that was drawn is below the limit, so the case is drawn again."""


def assume(condition):
    if not condition:
        raise TooRare


def whole_range(test):
    """Run the test with seeded generators, and with mpmath at its many digits."""

    @pytest.mark.parametrize("seed", range(8))
    def run(seed):
        with mp.workdps(precise.DIGITS):
            rng = np.random.default_rng(seed)
            while True:
                with suppress(TooRare):
                    return test(rng)

    run.__name__ = test.__name__
    return run


def up_to(rng, most, least=1e-3):
    """The limit itself, anything below it, or something small."""
    small = np.exp(rng.uniform(np.log(least), np.log(most)))
    return rng.choice([most, rng.uniform(least, most), rng.uniform(least, most), small])


def random_gates(rng, wires, displacements, lossy, squeezing=2.0):
    def phase():
        return rng.choice([0.0, rng.uniform(0, 7), rng.uniform(0, 7)])

    gates = [("Squeezing", (up_to(rng, squeezing, squeezing / 1000), phase()), [k]) for k in wires]
    gates += [("Beamsplitter", (rng.uniform(0.1, 1.4), phase()), [k, k + 1]) for k in wires[:-1]]
    for k, most in zip(wires, displacements, strict=True):
        gates += [("Loss", (1 - up_to(rng, 0.9),), [k])] * lossy
        if most:
            gates.append(("Displacement", (up_to(rng, most, most / 1000), phase()), [k]))
    return gates


class Case:
    """A circuit, with the first argument of one of its gates as the parameter."""

    def __init__(self, rng, gates, modes, may_leak=True):
        self.gates, self.modes, self.more = gates, modes, []
        self.moving = rng.integers(len(gates))
        self.point = gates[self.moving][1][0]
        if may_leak and rng.random() < 0.5:
            self.gates = [*gates, ("Beamsplitter", (up_to(rng, 1), 0.3), [modes - 1, modes])]
            self.modes, others = modes + 1, range(modes, int(up_to(rng, 100, modes + 2)))
            self.more = [
                ("Squeezing", (2.0, rng.uniform(0, 7, len(others))), others),
                ("Displacement", (30.0, rng.uniform(0, 7, len(others))), others),
                ("Interferometer", (unitary_group.rvs(len(others), random_state=rng),), others),
            ]

    def at(self, x):
        name, args, wires = self.gates[self.moving]
        gates = list(self.gates)
        gates[self.moving] = name, (x, *args[1:]), wires
        return gates

    def form(self, x, wires):
        return precise.form_of(self.at(x), self.modes, wires)

    def check(self, measure, read, truth, last=(), relative=False, **device):
        """Compare `read(results)` and its derivative with the truth. Return the results."""
        value, slope = (x.real for x in precise.with_derivative(truth, self.point))
        node = optics.qnode(lambda x: [*self.at(x), *self.more, *last], measure, **device)
        results = node(self.point)
        scale = value if relative else np.maximum(np.abs(value), 1)
        tolerance = 1e-8 if relative else 1e-10
        assert np.max(np.abs(read(results) - value) / scale) <= tolerance
        pull, _ = autograd.make_vjp(lambda x: read(node(x)))(self.point)
        for k in {np.argmax(np.abs(slope)), np.argmax(np.abs(value))}:
            found = pull(np.eye(len(value))[k])
            assert abs(found - slope[k]) <= tolerance * max(
                abs(slope[k]), value[k] if relative else 1
            )
        return results


def places_of_weight(rng, case, wire, cutoff):
    """A few photon numbers of a wire: around its mean, and anywhere."""
    husimi, mean = precise.moments(case.at(case.point), case.modes)
    photons = float(abs(mean[wire]) ** 2 + husimi[wire, wire].real - 1)
    near = photons + (1 + photons) ** 0.5 * rng.normal(0, [0.3, 1, 3])
    return np.clip([*near, rng.integers(cutoff), cutoff - 1], 0, cutoff - 1).astype(int).tolist()


def parts_at(pairs):
    rows, columns = np.array(pairs).T
    return lambda rho: qml.math.hstack(
        [f(rho[rows, columns]) for f in (qml.math.real, qml.math.imag)]
    )


def parts_of(values):
    return np.array([x.real for x in values] + [x.imag for x in values])


def assert_is_a_state(rho):
    assert np.trace(rho).real <= 1 + 1e-10
    np.linalg.cholesky(rho + 1e-10 * np.eye(len(rho)))  # which needs a positive matrix


def herald_of(rng, case, most):
    """A count of the first wire that is not too rare, and its probability."""
    count = int(up_to(rng, most + 0.5, 0.5))
    form = case.form(case.point, [0])
    while precise.entries(form, [(count, count)])[0].real < 1e-14:
        count = count * 2 // 3
        assume(count)
    return count, lambda x: precise.entries(case.form(x, [0]), [(count, count)])[0].real


@whole_range
def test_one_wire(rng):
    case = Case(rng, random_gates(rng, [0], [30], lossy=rng.random() < 0.7), 1)
    cutoff = int(up_to(rng, 1200, 10))
    levels = places_of_weight(rng, case, 0, cutoff)
    pairs = [*zip(levels, levels, strict=True), *zip(levels[1:], levels, strict=False)]

    def truth(x):
        return parts_of(precise.entries(case.form(x, [0]), pairs))

    rho = case.check(lambda: qml.density_matrix([0]), parts_at(pairs), truth, cutoff=cutoff)
    assert_is_a_state(rho)
    probs = case.check(
        lambda: qml.probs([0]), lambda p: p[levels], lambda x: truth(x)[:5], cutoff=cutoff
    )
    assert probs == pytest.approx(rho.diagonal().real, abs=1e-10)


@whole_range
def test_pure_heralds(rng):
    case = Case(rng, random_gates(rng, [0, 1], [7, 30], lossy=False), 2, may_leak=False)
    count, success = herald_of(rng, case, rng.choice([60, 60, 400]))
    cutoff, last = int(up_to(rng, 1400, 10)), [("Postselect", ([count],), [0])]
    levels = places_of_weight(rng, case, 1, cutoff)

    def truth(x):
        found = precise.amplitudes(case.form(x, [0, 1]), [(count, n) for n in levels])
        return np.abs(found) ** 2 / success(x)

    probs = case.check(lambda: qml.probs([1]), lambda p: p[levels], truth, last, cutoff=cutoff)
    assert probs.min() >= 0 and probs.sum() <= 1 + 1e-10
    case.check(
        gbs.success_probability,
        lambda p: p * np.ones(1),
        lambda x: np.array([success(x)]),
        last,
        relative=True,
    )


@whole_range
def test_lossy_heralds(rng):
    cutoff = int(up_to(rng, 200, 10))
    case = Case(rng, random_gates(rng, [0, 1], [6, cutoff**0.5], lossy=True), 2)
    count, success = herald_of(rng, case, min(60, 1000 // cutoff))
    levels = places_of_weight(rng, case, 1, cutoff)
    pairs = [*zip(levels[:2], levels, strict=False), (levels[0], levels[2])]

    def truth(x):
        form = case.form(x, [0, 1])
        found = precise.coefficient(
            lambda z: precise.entries(precise.traced(form, z), pairs), count
        )
        return parts_of(found) / success(x)

    last = [("Postselect", ([count],), [0])]
    rho = case.check(lambda: qml.density_matrix([1]), parts_at(pairs), truth, last, cutoff=cutoff)
    assert_is_a_state(rho)


@whole_range
def test_heralds_of_clicks(rng):
    weak = 10 ** -rng.uniform(0, 3.4)
    gates = random_gates(
        rng, [0, 1, 2], [weak * rng.integers(2), 0, 0], rng.random() < 0.5, 2 * weak
    )
    cutoff = int(up_to(rng, 60, 5))
    case = Case(rng, gates + random_gates(rng, [2], [cutoff**0.5], lossy=False), 3)
    levels = places_of_weight(rng, case, 2, cutoff)
    pairs, clicks = list(zip(levels, [*levels[:2], *levels[:3]], strict=True)), [1, rng.integers(2)]

    def joint(x, read):
        form, total = case.form(x, [0, 1, 2]), 0
        for zs in product(*(range(click + 1) for click in clicks)):
            total += (-1) ** (sum(clicks) - sum(zs)) * read(reduce(precise.traced, zs, form))
        return total

    def success(x):
        return np.array([joint(x, lambda form: precise.traced(form, 1)).real])

    def truth(x):
        return parts_of(joint(x, lambda form: precise.entries(form, pairs))) / success(x)

    def rate(x):
        return 1 - np.array([joint(x, lambda form: precise.traced(form, 0)).real]) / success(x)

    assume(success(case.point)[0] > 1e-14)
    options = {
        "last": [("Postselect", (clicks,), [0, 1])],
        "detector": "threshold",
        "cutoff": cutoff,
    }
    assert_is_a_state(
        case.check(lambda: qml.density_matrix([2]), parts_at(pairs), truth, **options)
    )
    case.check(lambda: gbs.means([2]), lambda x: x, rate, **options)
    case.check(gbs.success_probability, lambda p: p * np.ones(1), success, relative=True, **options)


@whole_range
def test_conditional_moments(rng):
    case = Case(rng, random_gates(rng, [0, 1, 2], [7, 30, 30], lossy=rng.random() < 0.5), 3)
    count, _ = herald_of(rng, case, 60)

    def truth(x):
        form, step = case.form(x, [1, 2, 0]), mp.mpf(10) ** -40

        def cumulants(*steps):
            rest = reduce(precise.traced, (mp.exp(step * k) for k in steps), form)
            return mp.log(precise.entries(rest, [(count, count)])[0].real)

        both, first, second, none = (cumulants(*k) for k in ((1, 1), (1, 0), (0, 1), (0, 0)))
        variance = first - 2 * none + cumulants(-1, 0)
        return np.array([(first - none) * step, variance, both - first - second + none]) / step**2

    case.check(
        lambda: (gbs.means([1]), qml.var(gbs.Photons(1)), gbs.covariances([1, 2])),
        lambda found: qml.math.stack([found[0][0], found[1], found[2][0, 1]]),
        truth,
        [("Postselect", ([count],), [0])],
    )


@whole_range
def test_totals(rng):
    weak = rng.choice([1, 1, 0.01])
    gates = random_gates(rng, [0, 1], [7 * weak, 5 * weak], rng.random() < 0.5, 2 * weak)
    case, total = Case(rng, gates, 2), int(up_to(rng, 100 * weak + 4, 1))

    def chance(x, weight=1):
        form = case.form(x, [0, 1])
        return precise.coefficient(
            lambda z: reduce(precise.traced, (z * weight, z), form), total
        ).real

    assume(chance(case.point) > 1e-14)
    last, step = [("Postselect", (None,), [0, 1], {"total": total})], mp.mpf(10) ** -25
    case.check(
        gbs.success_probability,
        lambda p: p * np.ones(1),
        lambda x: np.array([chance(x)]),
        last,
        relative=True,
    )
    case.check(
        lambda: gbs.means([0]),
        lambda x: x,
        lambda x: np.array([mp.log(chance(x, 1 + step) / chance(x)) / step]),
        last,
    )
