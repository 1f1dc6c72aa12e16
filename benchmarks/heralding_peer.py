"""Time MrMustard for `heralding.py`. It has its own environment, and imports no PennyLane.

Slicing `fock_array` is as quick as projecting on `Number` states, and quicker than a stellar
decomposition. With loss, it is far quicker to tabulate the pure state and to apply the attenuators
in the Fock basis than to tabulate the mixed state. That needs a further cutoff on the lost photons.
MrMustard has no bank of click detectors, so this script gives it the bank's response.
With loss in the middle it has to tabulate the mixed state, since its shorter way to one kept mode
has no gradient under jax. For many starts, the quickest of three ways counts; it refuses `vmap`.
"""

import json
import math
import operator
import sys
from functools import reduce

import jax
import jax.numpy as jnp
import mrmustard
import numpy as np
from common import seconds
from mrmustard.lab import Attenuator, BSgate, Dgate, SqueezedVacuum


def state_of(x, modes, middle=(), displacement=0):
    """`x` may be a batch."""
    x = x.T
    gates = [SqueezedVacuum(mode, x[mode], x[modes + mode]) for mode in range(modes)]
    for mode, transmission in enumerate(middle):
        gates += [Dgate(mode, displacement)] if displacement else []
        gates.append(Attenuator(mode, transmission))
    pairs = [(k, k + 1) for layer in range(modes) for k in range(layer % 2, modes - 1, 2)]
    gates += [BSgate(pair, x[k], x[k + len(pairs)]) for k, pair in enumerate(pairs, 2 * modes)]
    return reduce(operator.rshift if x.ndim == 1 else lambda a, b: a.contract(b, "zip"), gates)


def overlap(rho, cat):
    return ((rho @ cat) @ cat / jnp.trace(rho, axis1=-2, axis2=-1)).real.sum()


def lossless(reports, cat):
    shape = (*(n + 1 for n in reports), len(cat))

    def fidelity(x):
        ket = state_of(x, len(shape)).fock_array(shape)[..., *reports, :]
        return (abs(ket @ cat) ** 2 / (ket * ket.conj()).real.sum(axis=-1)).sum()

    return fidelity


def mixed(reports, cat, transmission, middle, displacement):
    shape = (*(n + 1 for n in reports), len(cat))

    def fidelity(x):
        state = state_of(x, len(shape), middle, displacement)
        for mode in range(len(shape)):
            state = state >> Attenuator(mode, transmission)
        return overlap(state.fock_array(shape * 2)[..., *reports, :, *reports, :].mT, cat)

    return fidelity


def response(report, bins, transmission, size):
    """The chance of this report, for each number of photons before the loss."""
    if bins is None:
        lost = np.maximum(np.arange(size) - report, 0)
        ways = np.array([math.comb(n, report) for n in range(size)], float)
        return ways * transmission**report * (1 - transmission) ** lost
    chances, found = np.eye(bins + 1)[0], []
    for _ in range(size):
        found.append(chances[report])
        moved = chances * transmission * (1 - np.arange(bins + 1) / bins)
        chances = chances - moved + np.roll(moved, 1)
    return np.array(found)


def lossy(reports, cat, transmission, lost, bins):
    responses = [response(n, bins, transmission, n + 1 + lost[0]) for n in reports]
    kept = math.prod(np.ix_(*responses)).ravel()
    shape = (*map(len, responses), len(cat) + lost[1])
    # The axes are the bra's output and input, and then the ket's.
    loss = Attenuator(0, transmission).fock_array((len(cat), shape[-1]) * 2)

    def fidelity(x):
        ket = state_of(x, len(shape)).fock_array(shape).reshape(*x.shape[:-1], len(kept), -1)
        return overlap(jnp.einsum("aibj,...ij->...ab", loss, (ket.conj().mT * kept) @ ket), cat)

    return fidelity


def timed(name, step, x, calls):
    """(seconds, the value and the gradient, name)"""
    values, gradient = step(x)
    results = [float(np.sum(values)), *np.ravel(gradient).tolist()]
    return seconds(lambda: jax.block_until_ready(step(x)), calls), results, name


def main():
    mrmustard.math.change_backend("jax")
    jax.config.update("jax_enable_x64", True)
    order, calls, batch_calls = json.loads(sys.argv[1])
    setting = order["reports"], jnp.array(order["cat"])
    if order["middle"]:
        fidelity = mixed(*setting, order["transmission"], order["middle"], order["displacement"])
    elif order["transmission"] == 1:
        fidelity = lossless(*setting)
    else:
        fidelity = lossy(*setting, order["transmission"], order["lost"], order["bins"])

    step, starts = jax.jit(jax.value_and_grad(fidelity)), jnp.array(order["starts"])
    ways = {"`lax.map`": jax.jit(lambda starts: jax.lax.map(step, starts))}
    if not order["middle"]:  # those tables take gigabytes at once, and far longer than a call
        ways["A loop"] = lambda starts: tuple(zip(*map(step, np.asarray(starts)), strict=True))
        ways["Its own batch"] = step
    found = [timed(name, way, starts, batch_calls) for name, way in ways.items()]
    print(json.dumps([timed("", step, jnp.array(order["point"]), calls), min(found)]))


if __name__ == "__main__":
    main()
